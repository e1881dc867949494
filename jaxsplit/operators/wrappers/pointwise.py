"""An operator on each grid cell by itself."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ..._checks import whole_number
from ..._jax.trees import promote
from ..._jax.types import PyTree, StateFunction
from ..binding.binder import bind
from ..bound import Bound, BoundWrapper, Remembering, Resumed
from ..context import Context
from ..field import as_operator
from ..protocol import Operator
from .view import View


class Pointwise(View):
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

    def __init__(
        self, operator: Operator | StateFunction, ndim: int = 1, *, cell_args: Sequence[str] = ()
    ) -> None:
        self.operator, self.ndim = as_operator(operator), whole_number("ndim", ndim)
        self.cell_args = (cell_args,) if isinstance(cell_args, str) else tuple(cell_args)

    def _around(self, inner: Bound) -> Bound:
        return _BoundPointwise(inner, self.ndim, self.cell_args)

    def result_like(self, context: Context) -> PyTree:
        return promote(context.y, self._narrow(context).result_like(self.operator))

    def bind_to(self, context: Context) -> Operator:
        return self._around(bind(self._narrow(context), self.operator, context.sizes))

    def _narrow(self, context: Context) -> Context:
        """The context of one cell."""

        def cell(gridded: PyTree, pick: Callable[[PyTree], PyTree]) -> PyTree:
            grids = {np.shape(x)[-self.ndim :] for x in jax.tree.leaves((context.y, gridded))}
            if len(grids) != 1 or len(min(grids)) != self.ndim:
                shapes = jax.tree.map(np.shape, (context.y, gridded))
                raise ValueError(
                    f"{context.label} needs arrays that share their last {self.ndim} axes, but the "
                    f"state and cell_args have shapes {shapes}."
                )
            return jax.tree.map(pick, gridded)

        def cell_args(args: PyTree) -> PyTree:
            if not (isinstance(args, dict) and set(self.cell_args) <= set(args)):
                raise ValueError(
                    f"{context.label} needs a dict of args that holds {self.cell_args}."
                )
            varying = {name: args[name] for name in self.cell_args}
            return {**args, **cell(varying, lambda x: x[(..., *[0] * self.ndim)])}

        y = cell(context.y, lambda x: x.update(shape=x.shape[: -self.ndim]))
        arguments = context.arguments.eval_shape(cell_args) if self.cell_args else context.arguments
        return context.replace(y=y, arguments=arguments)


class _BoundPointwise(BoundWrapper, Remembering):
    ndim: int
    cell_args: tuple[str, ...]

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._each_cell(lambda y, args: self.operator.prepare(h, y, args), y, args)

    def first_memory(self, y: PyTree) -> PyTree:
        return self._over_the_grid(self.operator.first_memory)(y)

    def resume(
        self,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        prepared: PyTree,
        source: PyTree,
        memory: PyTree,
    ) -> Resumed:
        flow = functools.partial(self.operator.resume, t, h)
        y, statuses, memory = self._each_cell(flow, y, args, prepared, source, memory)
        return y, None if statuses is None else statuses.max(initial=0), memory

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._each_cell(lambda y, args: self.operator.field(t, y, args), y, args)

    def _each_cell(
        self, function: Callable[..., PyTree], y: PyTree, args: PyTree, *more: PyTree
    ) -> PyTree:
        def on_cell(y: PyTree, varying: dict[str, PyTree], *more: PyTree) -> PyTree:
            return function(y, {**args, **varying} if varying else args, *more)

        return self._over_the_grid(on_cell)(y, {name: args[name] for name in self.cell_args}, *more)

    def _over_the_grid(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """`function` of one cell, mapped over the last axes of its inputs and results.

        A CPU vectorises only along the last axis, which may be short, so the grid is made flat. But
        that could gather a state that lies on several devices.
        """
        if self.ndim > 1 and jax.device_count() == 1:
            return functools.partial(_on_a_flat_grid, jax.vmap(function, -1, -1), self.ndim)
        for axis in range(-1, -self.ndim - 1, -1):
            function = jax.vmap(function, in_axes=axis, out_axes=axis)
        return function


def _on_a_flat_grid(function: Callable[..., PyTree], ndim: int, *inputs: PyTree) -> PyTree:
    grid = jax.tree.leaves(inputs)[0].shape[-ndim:]
    results = function(
        *jax.tree.map(lambda x: x.reshape(*x.shape[:-ndim], math.prod(grid)), inputs)
    )
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], *grid), results)
