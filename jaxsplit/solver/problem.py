"""An initial value problem as one object."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax

from .._jax.trees import is_array
from .._jax.types import PyTree
from .call import Call
from .resuming.stepper import Stepper
from .solution import Solution
from .solve import solve

_WHOLE_ARGS = (
    "args= replaces the problem's args whole. To change some and keep the rest, pass "
    "args=problem.args | {...}."
)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Problem:
    """The operators, span, initial state and parameters of y' = F1 + ... + FN.

    It is a pytree whose functions are static, so it can pass through `jax.jit` and `jax.grad`.
    `dataclasses.replace` makes a changed copy.

    >>> problem = js.Problem([lambda t, y, args: args * y], (0.0, 1.0), 1.0, args=-1.0)
    >>> print(f"{problem.solve(steps=1000).y:.6f}")
    0.367880
    """

    operators: Sequence[PyTree]  # As for `solve`: functions `f(t, y, args)`, or `Operator`s.
    t_span: PyTree
    y0: PyTree
    args: PyTree = None

    def solve(self, **keywords: Any) -> Solution:
        """`js.solve` on this problem. `t_span`, `y0` or `args` given here replace its own whole."""
        problem = {"t_span": self.t_span, "y0": self.y0, "args": self.args}
        try:
            return solve(self.operators, **(problem | keywords))
        except KeyError as error:
            if "args" in keywords and isinstance(self.args, dict):
                error.add_note(_WHOLE_ARGS)
            raise

    def stepper(self, **keywords: Any) -> Stepper:
        """A solve that goes on step by step, with the keywords of `js.solve` but those for saves.

        With `dt` or `rtol`, the span may end at infinity. `max_steps` bounds each call.

        >>> stepper = js.Problem([js.Diagonal(-1.0)], (0, jnp.inf), 1.0).stepper(dt=0.1)
        >>> state = stepper.advance(stepper.step(stepper.init()), 2.0)
        >>> print(f"{state.y:.6f} after {state.steps} steps")
        0.135335 after 20 steps
        """
        throw = keywords.pop("throw", True)
        return Stepper(self._call(keywords), throw)

    def _call(self, keywords: dict[str, Any]) -> Call:
        """The call of `solve` with these keywords, which do not include `throw`."""
        for name in keywords.keys() - set(Call._fields[1:]):
            raise TypeError(f"{name!r} is not a keyword of js.solve.")
        problem = {"t_span": self.t_span, "y0": self.y0, "args": self.args}
        return Call(self.operators, **(problem | keywords))

    def tree_flatten(self) -> tuple[PyTree, Hashable]:
        leaves, structure = jax.tree.flatten(self.operators)
        arrays = [x if is_array(x) else None for x in leaves]
        others = tuple(None if is_array(x) else x for x in leaves)
        return (arrays, self.t_span, self.y0, self.args), (structure, others)

    @classmethod
    def tree_unflatten(cls, static: PyTree, children: PyTree) -> "Problem":
        (structure, others), (arrays, *rest) = static, children
        leaves = [x if other is None else other for x, other in zip(arrays, others, strict=True)]
        return cls(jax.tree.unflatten(structure, leaves), *rest)
