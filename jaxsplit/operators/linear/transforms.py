"""Which axes of the state a `js.Fourier` transforms, and how, with the checks of its shapes."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..._checks import broadcasts, known_name
from ..._jax.memory import remembered
from ..._jax.types import Axes, Numeric, Shape
from ..._jax.unstable.tracing import is_traced
from ...numerics.products.spectral import from_modes, to_modes
from ...numerics.products.walls import WALL_TRANSFORMS, Walls, from_wall_modes, to_wall_modes
from ..context import Context
from .symbols import Matrices, Numbers, SymbolKind

_LINE_UP = "A symbol lines up with the last axes, so write k[:, None] for the one before them."


class Transforms(NamedTuple):
    """The transforms of one solve, and the kind of symbol that acts between them."""

    periodic: Axes  # Those that get an FFT, counted from the end and in order.
    walls: Walls
    kind: SymbolKind

    def modes(self, x: jax.Array, real: bool) -> jax.Array:
        """The modes of `x`. If it is `real`, an FFT keeps half of them."""
        return to_modes(to_wall_modes(self.walls, x), self.periodic, real)

    def values(self, modes: jax.Array, real_shape: Shape | None) -> jax.Array:
        """The array with these `modes`. A real one needs its shape."""
        return from_wall_modes(self.walls, from_modes(modes, self.periodic, real_shape))


class Request(NamedTuple):
    """The keywords of a `js.Fourier` that concern its transforms."""

    ndim: int | None
    axes: Axes | None
    transform: str | tuple[str, ...]
    coupled: bool

    def fitted(self, context: Context, symbol: Shape) -> Transforms:
        """The transforms for a symbol of this shape, on the state of the `context`."""
        grids = [x.shape for x in jax.tree.leaves(context.y)]
        kind: SymbolKind = Numbers()
        if self.coupled:
            kind = _matrices(context, symbol, grids)
            symbol, grids = symbol[2:], [x[1:] for x in grids]
        for grid in grids:
            self._require_fit(context, symbol, grid)
        if self.axes is None:
            axes = tuple(range(-(self.ndim or len(symbol)), 0))
        else:
            axes = _named_axes(context, self.axes, min(map(len, grids)))
            _require_variation(context, self.axes, axes, symbol)
        pairs = sorted(zip(axes, self._names(context, len(axes)), strict=True))
        if any(name == "dct1" and x[axis] < 2 for axis, name in pairs for x in grids):
            raise ValueError(
                f"{context.label} needs two points or more for 'dct1': one on each wall."
            )
        walls = tuple(pair for pair in pairs if pair[1] != "fft")
        return Transforms(tuple(axis for axis, name in pairs if name == "fft"), walls, kind)

    def _require_fit(self, context: Context, symbol: Shape, grid: Shape) -> None:
        if len(symbol) < (0 if self.axes else self.ndim or 1) or not broadcasts(symbol, grid):
            what = "has a symbol whose grid is" if self.coupled else "has a symbol"
            raise ValueError(
                f"{context.label} {what} of shape {symbol}, but needs one that matches the last "
                f"axes of the state, whose {'grid' if self.coupled else 'shape'} is {grid}. "
                + _hint(symbol, grid, self.ndim)
            )

    def _names(self, context: Context, count: int) -> tuple[str, ...]:
        if isinstance(self.transform, str):
            return (self.transform,) * count
        if len(self.transform) != count:
            raise ValueError(
                f"{context.label} has transform={self.transform}, but transforms {count} axes. "
                "Give one name for each, or say with axes= which are meant."
            )
        return self.transform


def as_transform(given: str | Sequence[str]) -> str | tuple[str, ...]:
    """The checked `transform` argument."""
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"transform is a name such as 'dct', or one for each axis, got {given!r}.")
    names = tuple(known_name("transform", name, ["fft", *WALL_TRANSFORMS]) for name in names)
    return names[0] if isinstance(given, str) else names


def warn_of_periodic_wavenumbers(context: Context, symbol: Numeric, walls: Walls) -> None:
    """Warn if an array has the symmetry of `fftfreq` along an axis that lies between walls."""

    def is_mirrored(axis: int) -> bool:
        sizes = np.abs(np.moveaxis(np.asarray(symbol), axis, 0))
        return bool((sizes[1] != sizes[2]).any() and np.allclose(sizes[1:], sizes[:0:-1], 1e-6, 0))

    if callable(symbol) or is_traced(symbol) or not getattr(symbol, "is_fully_addressable", True):
        return
    for axis, name in walls:
        is_long = np.ndim(symbol) >= -axis and symbol.shape[axis] > 3
        if is_long and remembered([symbol], ("mirrored", axis), partial(is_mirrored, axis)):
            first = "1" if name.startswith("dst") else "0"
            context.warn(
                f"The symbol of {context.label} seems to come from fftfreq, but {name!r} has the "
                f"wavenumbers pi j / length, with j rising from {first}."
            )


def _matrices(context: Context, symbol: Shape, states: list[Shape]) -> Matrices:
    if len({len(x) for x in states}) > 1 or any(symbol[:2] != 2 * x[:1] or not x for x in states):
        raise ValueError(
            f"{context.label} is coupled, so it needs a symbol of shape (m, m, *grid) and a state "
            f"of shape (m, *grid). Their shapes are {symbol} and {' and '.join(map(str, states))}. "
            "Stack the m fields in one array."
        )
    return Matrices(symbol[0], len(states[0]) - 1, context.tune_for)


def _named_axes(context: Context, named: Axes, grid_rank: int) -> Axes:
    """The `named` axes of the state, counted from the end. They have to lie in its grid."""
    leaves = jax.tree.leaves(context.y)
    choices = {tuple(a - x.ndim * (a >= 0) for a in named) for x in leaves}
    axes = min(choices)
    is_ambiguous = len(set(map(frozenset, choices))) > 1
    if is_ambiguous or not axes or len(set(axes) & set(range(-grid_rank, 0))) < len(axes):
        is_coupled = grid_rank < min(x.ndim for x in leaves)
        hint = (
            "The first holds the fields." if is_coupled else "If ranks differ, count from the end."
        )
        raise ValueError(
            f"{context.label} has axes={named}, but needs distinct axes of the state, whose "
            f"shapes are {[x.shape for x in leaves]}. {hint}"
        )
    return axes


def _require_variation(context: Context, named: Axes, axes: Axes, symbol: Shape) -> None:
    varies = {axis for axis in range(-len(symbol), 0) if symbol[axis] > 1}
    state = jax.tree.leaves(context.y)[0].shape
    if varies and varies.isdisjoint(axes) and any(state[axis] > 1 for axis in axes):
        raise ValueError(
            f"{context.label} has a symbol of shape {symbol}, which is constant along "
            f"axes={named}. {_LINE_UP} For a plain rate, use js.Diagonal."
        )


def _hint(symbol: Shape, state: Shape, ndim: int | None) -> str:
    """The likely cause of a symbol that does not fit the state."""
    if len(symbol) < (ndim or 1):
        return f"It needs {ndim=} axes." if symbol else "For a plain rate, use js.Diagonal."
    is_square = len(symbol) > 1 and symbol[0] == symbol[1]
    if is_square and len(symbol) == len(state) + 1 and broadcasts(symbol[1:], state):
        return "The symbol has more axes than the state. If it couples fields, pass coupled=True."
    if len(symbol) > len(state):
        return "The symbol has more axes than the state."
    if Counter(n for n in symbol if n > 1) <= Counter(state[-len(symbol) :]):
        return 'It is transposed. If it comes from meshgrid, pass indexing="ij".'
    if any(broadcasts((*symbol, *[1] * k), state) for k in range(1, len(state))):
        return _LINE_UP
    if all(m in (1, n, n // 2 + 1) for m, n in zip(symbol[::-1], state[::-1], strict=False)):
        return "Use fftfreq, not rfftfreq, for the wavenumbers."
    return "It needs one wavenumber for each grid point."
