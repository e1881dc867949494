"""Work along the axes of a tiled array, with no device ever holding the whole of it.

Before a transform or a product along an axis that is divided among devices, they *exchange* blocks
(an all-to-all), after which that axis is whole and another is divided. A *route* lists the stages.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .deadlock import by_lines, must_keep_ffts_small
from .sharding import Names, Spread, Tiled, as_spec, is_spread
from .types import Axes, PyTree
from .unstable.tracing import identity_primitive


class Exchange(NamedTuple):
    """The mesh axes `names` stop dividing the axis `source`, and divide `target` instead."""

    names: Names
    source: int
    target: int
    lengths: tuple[int, int]  # Of those two axes, without padding.

    def forward(self, x: jax.Array) -> jax.Array:
        return _exchanged(x, self.names, self.source, self.target, self.lengths[0])

    def backward(self, x: jax.Array) -> jax.Array:
        return _exchanged(x, self.names, self.target, self.source, self.lengths[1])


def _exchanged(x: jax.Array, names: Names, source: int, target: int, length: int) -> jax.Array:
    counts = [jax.lax.axis_size(names) if axis == target else 1 for axis in range(x.ndim)]
    x = jax.lax.all_to_all(_padded(x, counts), names, target, source, tiled=True)
    return jax.lax.slice_in_dim(x, 0, min(length, x.shape[source]), axis=source)


def _padded(x: jax.Array, counts: Sequence[int]) -> jax.Array:
    """`x` with zeros at the end of each axis, up to a multiple of its count."""
    widths = [(0, -length % count) for length, count in zip(x.shape, counts, strict=True)]
    return jnp.pad(x, widths) if any(after for _, after in widths) else x


class Transform(NamedTuple):
    """An FFT along `axes` that are whole. With a `real_length`, the last of them is real."""

    axes: Axes
    real_length: int | None

    def forward(self, x: jax.Array) -> jax.Array:
        if not must_keep_ffts_small(x):
            return (jnp.fft.rfftn if self.real_length else jnp.fft.fftn)(x, axes=self.axes)
        x = by_lines(jnp.fft.rfft if self.real_length else jnp.fft.fft, x, self.axes[-1])
        return functools.reduce(functools.partial(by_lines, jnp.fft.fft), self.axes[:-1], x)

    def backward(self, x: jax.Array) -> jax.Array:
        if must_keep_ffts_small(x):
            x = functools.reduce(functools.partial(by_lines, jnp.fft.ifft), self.axes[:-1], x)
            to_real = functools.partial(jnp.fft.irfft, n=self.real_length)
            return by_lines(to_real if self.real_length else jnp.fft.ifft, x, self.axes[-1])
        if not self.real_length:
            return jnp.fft.ifftn(x, axes=self.axes)
        lengths = [*(x.shape[axis] for axis in self.axes[:-1]), self.real_length]
        return jnp.fft.irfftn(x, lengths, self.axes)


class Route(NamedTuple):
    """Stages that each device applies to its block of an array, from `start` to `end`."""

    spread: Spread
    start: Tiled
    end: Tiled
    stages: tuple[Exchange | Transform, ...] = ()

    def forward(self, x: jax.Array) -> jax.Array:
        return self._run([stage.forward for stage in self.stages], self.start, self.end, x)

    def backward(self, x: jax.Array) -> jax.Array:
        return self._run([stage.backward for stage in self.stages[::-1]], self.end, self.start, x)

    def _run(
        self, stages: list[Callable[[jax.Array], jax.Array]], start: Tiled, end: Tiled, x: jax.Array
    ) -> jax.Array:
        def on_a_block(x: jax.Array) -> jax.Array:
            return functools.reduce(lambda x, stage: stage(x), stages, x)

        given, made = as_spec(start.tiling), as_spec(end.tiling)
        # XLA pads an uneven axis in the same way, so neither this padding nor the cut moves data.
        x = _padded(x, list(map(self.spread.devices, start.tiling)))
        x = jax.shard_map(on_a_block, mesh=self.spread.mesh, in_specs=given, out_specs=made)(x)
        return jax.lax.slice(x, (0,) * x.ndim, end.shape)

    def with_exchange(self, source: int, later: Axes = (), never: Axes = ()) -> "Route | None":
        """This route, and then an exchange that makes `source` whole. None if no axis has room.

        The axes `never` are not divided for that, and `later` only if no other can be.
        """
        shape, tiling = self.end
        names, count = tiling[source], self.spread.devices(tiling[source])

        def has_room(axis: int) -> bool:
            if tiling[axis]:  # Padding would land in the middle of an axis that is divided already.
                return shape[axis] % (count * self.spread.devices(tiling[axis])) == 0
            return shape[axis] >= count

        # A stack of fields has to end in the same tiling as one field, so new axes come last.
        done = [axis for x in self.stages if isinstance(x, Transform) for axis in x.axes]
        new_axes = len(shape) - len(self.spread.nearest(self.start.shape).shape)

        def cost(axis: int) -> tuple[float, ...]:
            padding = -shape[axis] % count / shape[axis]
            return axis < new_axes, axis in later, axis not in done, padding, bool(tiling[axis])

        others = [axis for axis in range(len(shape)) if axis not in (source, *never)]
        if (target := min(filter(has_room, others), key=cost, default=None)) is None:
            return None
        moved = list(tiling)
        moved[source], moved[target] = (), tiling[target] + names
        stage = Exchange(names, source, target, (shape[source], shape[target]))
        return self._replace(end=Tiled(shape, tuple(moved)), stages=(*self.stages, stage))

    def with_transform(self, axes: Axes, real: bool) -> "Route":
        shape = list(self.end.shape)
        stage = Transform(axes, shape[axes[-1]] if real else None)
        shape[axes[-1]] = shape[axes[-1]] // 2 + 1 if real else shape[axes[-1]]
        return self._replace(
            end=self.end._replace(shape=tuple(shape)), stages=(*self.stages, stage)
        )


def route_to_modes(spread: Spread, start: Tiled, axes: Axes, real: bool) -> Route | None:
    """The route of an FFT, or None if there is none.

    The modes stay in the tiling of the last stage, and the inverse starts from there. So a product
    with a symbol takes two exchanges for each mesh axis.
    """
    route: Route | None = Route(spread, start, start)
    while route and axes:
        whole = tuple(axis for axis in axes if not route.end.tiling[axis])
        if not whole or real and axes[-1] not in whole:  # A real axis has to come first.
            route = route.with_exchange(axes[-1], later=axes)
        else:
            route = route.with_transform(whole, real)
            axes, real = tuple(axis for axis in axes if axis not in whole), False
    return route


def route_to_whole(spread: Spread, start: Tiled, axes: Axes) -> Route | None:
    """The route after which all of `axes` are whole at once, or None if there is none."""
    route: Route | None = Route(spread, start, start)
    for axis in axes:
        if route and route.end.tiling[axis]:
            route = route.with_exchange(axis, never=axes)
    return route


def _mark_batched(
    operands: Sequence[jax.Array], batch_axes: Sequence[int], **params: PyTree
) -> tuple[jax.Array, int]:
    return _mark(jnp.moveaxis(operands[0], batch_axes[0], 0), **params), 0


def _mark_transposed(
    cotangent: jax.Array, _: object, ends: bool, **params: PyTree
) -> list[jax.Array]:
    return [_mark(cotangent, ends=not ends, **params)]


_mark = identity_primitive("whole_axes", batch=_mark_batched, transpose=_mark_transposed)


def made_whole(axes: Axes, y: PyTree, is_local: bool = False) -> PyTree:
    """`y`, marked for work that couples the entries along `axes`. `tiled_again` ends that.

    In a solve on several devices, `jaxprs/distribute.py` turns both marks into exchanges. Work
    that `is_local` couples only neighbours, and needs no gather even if there is no route.
    """
    return _marked(axes, y, ends=False, gathers=not is_local)


def tiled_again(axes: Axes, y: PyTree) -> PyTree:
    """The result `y` of work on what `made_whole` returned, back in the tiling of the state."""
    return _marked(axes, y, ends=True, gathers=False)


def _marked(axes: Axes, y: PyTree, **params: bool) -> PyTree:
    def leaf(x: jax.Array) -> jax.Array:
        return _mark(x, axes=tuple(axis % x.ndim - x.ndim for axis in axes), **params)

    return jax.tree.map(leaf, y) if is_spread() else y
