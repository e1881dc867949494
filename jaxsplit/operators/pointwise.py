"""An operator on each grid cell by itself."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._checks import whole_number
from .._trees import PyTree, promote
from .base import Operator, Setting
from .field import as_operator


class Pointwise(Operator):
    """`operator` applied to each cell of the grid formed by the last `ndim` axes of the state.

    The operator sees one cell: the state without those axes. With an implicit sub-solver, each
    cell gets a small solve of its own, so time and memory are linear in the grid. `cell_args`
    names the entries of the dict `args` that vary over the grid and are handed out by cell.

    >>> swap = js.Pointwise(lambda t, y, args: jnp.stack([y[1], -y[0]]))
    >>> js.solve([swap], (0, 1), jnp.ones((2, 100)), steps=8).y.shape
    (2, 100)
    """

    operator: Operator
    ndim: int
    cell_args: tuple[str, ...]

    def __init__(self, operator: Any, ndim: int = 1, *, cell_args: Sequence[str] = ()) -> None:
        self.operator, self.ndim = as_operator(operator), whole_number("ndim", ndim)
        self.cell_args = (cell_args,) if isinstance(cell_args, str) else tuple(cell_args)

    @property
    def exact(self) -> bool:
        return self.operator.exact

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._each_cell(lambda y, args: self.operator.prepare(h, y, args), y, args)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return self._advance(t, h, y, args, prepared)[0]

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._each_cell(lambda y, args: self.operator.field(t, y, args), y, args)

    def _each_cell(self, function: Callable[..., Any], y: PyTree, args: PyTree, *more: Any) -> Any:
        def on_cell(y: PyTree, varying: dict[str, Any], *more: Any) -> Any:
            return function(y, {**args, **varying} if varying else args, *more)

        mapped = on_cell
        for _ in range(self.ndim):
            mapped = jax.vmap(mapped, in_axes=-1, out_axes=-1)
        return mapped(y, {name: args[name] for name in self.cell_args}, *more)

    def _narrow(self, setting: Setting) -> Setting:
        """The setting of the first cell."""
        args = setting.args
        if self.cell_args and not (isinstance(args, dict) and set(self.cell_args) <= set(args)):
            raise ValueError(f"{setting.label} needs a dict of args that holds {self.cell_args}.")
        gridded = setting.y, {name: args[name] for name in self.cell_args}
        grids = {jnp.shape(x)[-self.ndim :] for x in jax.tree.leaves(gridded)}
        if len(grids) != 1 or len(min(grids)) != self.ndim:
            raise ValueError(
                f"{setting.label} needs arrays that share their last {self.ndim} axes, but the "
                f"state and cell_args have shapes {jax.tree.map(jnp.shape, gridded)}."
            )
        y, varying = jax.tree.map(lambda x: x[(..., *[0] * self.ndim)], gridded)
        return setting._replace(y=y, args={**args, **varying} if varying else args)

    def _sample(self, setting: Setting) -> PyTree:
        return promote(setting.y, self.operator._sample(self._narrow(setting)))

    def _bind(self, setting: Setting) -> Operator:
        bound = self.operator._bind(self._narrow(setting))
        return Pointwise(bound, self.ndim, cell_args=self.cell_args)

    def _order(self) -> int | None:
        return self.operator._order()

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        def advance(y: PyTree, args: PyTree, prepared: PyTree) -> Any:
            return self.operator._advance(t, h, y, args, prepared)

        y, faults = self._each_cell(advance, y, args, prepared)
        return y, faults.max()
