"""An operator on a part of the state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._trees import PyTree, complexify, is_array, is_complex
from .base import Operator, Setting
from .field import as_operator


class Part(Operator):
    """`operator` applied to one part of the state, while the rest stands still.

    `where` is a key or index into a dict, tuple, list or the first axis of an array, or a
    function that picks a subtree, such as `lambda y: y.velocity`. The operator sees only that part.

    >>> decay = js.Part("u", lambda t, u, args: -u)
    >>> print(js.solve([decay], (0, 1), {"u": 1.0, "v": 2.0}, steps=8).y["v"])
    2.0
    """

    where: Any
    operator: Operator

    def __init__(self, where: Any, operator: Any) -> None:
        self.where, self.operator = where, as_operator(operator)

    @property
    def exact(self) -> bool:
        return self.operator.exact

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.prepare(h, self._get(y), args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._advance(t, h, y, args, prepared)[0]

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        still = jax.tree.map(jnp.zeros_like, y)
        return self._set(still, self.operator.field(t, self._get(y), args))

    def _get(self, y: PyTree) -> PyTree:
        return self.where(y) if callable(self.where) else y[self.where]

    def _set(self, y: PyTree, part: PyTree) -> PyTree:
        if is_array(y):
            y = complexify(y) if is_complex(part) else y
            return jnp.asarray(y).at[self.where].set(part.astype(y.dtype))
        return eqx.tree_at(self._get, y, part)

    def _narrow(self, setting: Setting) -> Setting:
        y = setting.y
        try:
            if is_array(y):
                range(len(y))[self.where]  # JAX would clamp an index that is out of range.
            return setting._replace(y=self._get(y))
        except (LookupError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{setting.label} asks for the part {self.where!r}, which a state of shapes "
                f"{jax.tree.map(jnp.shape, y)} does not have."
            ) from error

    def _sample(self, setting: Setting) -> PyTree:
        part = self.operator._sample(self._narrow(setting))
        return self._set(setting.y, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), part))

    def _bind(self, setting: Setting) -> Operator:
        return Part(self.where, self.operator._bind(self._narrow(setting)))

    def _order(self) -> int | None:
        return self.operator._order()

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        part, fault = self.operator._advance(t, h, self._get(y), args, prepared)
        return self._set(y, part), fault
