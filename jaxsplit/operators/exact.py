"""Operators given by their flow."""

from collections.abc import Callable

import jax

from .._checks import require_signature
from .._trees import PyTree
from .base import Operator, Setting


class Exact(Operator):
    """A term with a known flow: `flow(t, h, y, args)` is `y` advanced from `t` by `h`.

    It is taken to have no error, so two flows may be joined into one. `field(t, y, args)`, the
    right-hand side, is optional and lets studies compute a reference without splitting.
    `analytic=True` skips the check that complex methods make.

    >>> decay = js.Exact(lambda t, h, y, args: jnp.exp(-h) * y)
    >>> print(f"{js.solve([decay], (0, 1), 1.0, steps=1).y:.8f}")
    0.36787944
    """

    function: Callable[..., PyTree]
    vector_field: Callable[..., PyTree] | None
    analytic: bool = False
    exact = True

    def __init__(
        self,
        flow: Callable[..., PyTree],
        field: Callable[..., PyTree] | None = None,
        *,
        analytic: bool = False,
    ) -> None:
        self.function, self.vector_field, self.analytic = flow, field, analytic

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self.function(t, h, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return (self.vector_field or super().field)(t, y, args)

    def _sample(self, setting: Setting) -> PyTree:
        require_signature(setting.label, self.function, "t, h, y, args")
        return super()._sample(setting)
