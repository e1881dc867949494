"""Linear terms that are given by their action."""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from ..._jax.trees import cast
from ..._jax.types import PyTree, StateFunction
from ...numerics.exponentials import clenshaw
from ...staging.linearity import Linearity, linearity
from ..binding.functions import bind_function, is_lifted_form
from ..context import Context
from ..protocol import Operator, Traits, function_name
from ..unchanged import with_zeros
from .exponential import Exponential, LinearKind
from .generator import When
from .series import ByProducts


class Affine(LinearKind):
    """The term `f(t, y, args)` = A(t) y + s(t), advanced by its exponential, with no matrix.

    Write it as any other function, such as a stencil with its boundary values. Each flow takes
    some tens of evaluations, and is stable for a step of any size. An `f` that cannot be shown to
    be affine in `y` is refused.

    >>> def heat(t, u, args):
    ...     return 100 * jnp.diff(jnp.pad(u, 1, constant_values=(0.0, 1.0)), 2)
    >>> js.solve([js.Affine(heat)], (0, 1), jnp.zeros(3), steps=1).y.round(9).tolist()
    [0.25, 0.5, 0.75]
    """

    f: StateFunction

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(binds_to_pairs=True, name=function_name(self.f))

    def __check_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(
                f"Affine takes a function f(t, y, args), got {type(self.f).__name__}. Give a "
                "matrix to js.Linear."
            )

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return with_zeros(self.f, t, y, args)

    def result_like(self, context: Context) -> PyTree:
        return context.result_of(self.f, "t, y, args")

    def bind_to(self, context: Context) -> Operator:
        function = bind_function(context, self.f, "t, y, args")
        is_lifted = is_lifted_form(function)
        as_called = context.for_real_steps() if is_lifted else context
        if (use := linearity(as_called.trace_on_state(self.f, "t, y, args"))).faults:
            raise ValueError(
                f"{context.label} is not affine in y, or cannot be shown to be: it takes "
                f"{', '.join(use.faults)} of the state. Give js.Affine only terms of the form "
                "A(t) y + s(t), and list the others as a plain function."
            )
        use = use._replace(takes_parts=use.takes_parts and not is_lifted)
        action = _Action(clenshaw.Loops(context.tune_for), function, use)
        source = Partial(_at_zero, function, use.reads_time)
        return Exponential.of(context, action, source, use.reads_time)


def _at_zero(f: StateFunction, reads_time: bool, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    """The source s(t), which is the value of `f` at y = 0."""
    time = t if reads_time else jnp.zeros_like(t)
    return cast(f(time, jax.tree.map(jnp.zeros_like, y), args), y)


class _Action(ByProducts):
    """The linear part of an affine function."""

    f: Callable[..., PyTree]
    linearity: Linearity

    @property
    def timed(self) -> bool:
        return self.linearity.timed

    @property
    def takes_parts(self) -> bool:
        return self.linearity.takes_parts

    def family(self, y: PyTree) -> Hashable:
        return "Affine"

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        """A y as a derivative of `f`, since f(y) - f(0) would lose the digits of a small y."""

        def at(t: jax.Array) -> PyTree:
            zeros = jax.tree.map(jnp.zeros_like, y)
            return jax.jvp(lambda y: cast(self.f(t, y, args), y), (zeros,), (y,))[1]

        return when.mean(at)
