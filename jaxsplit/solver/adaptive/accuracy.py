"""What an adaptive solve asks of each step: its longest length, and its largest error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.trees import select
from ..._jax.types import PyTree
from ...numerics.sizes import (
    TANGENT_SLACK,
    Sizes,
    above_rounding,
    error_ratio,
    larger,
    largest,
    rounding_of,
    sizes_of,
)
from ..events.segments import Segments
from ..schemes.lone_flows import Shown
from ..schemes.scheme import LoneFlow, Scheme
from ..times.tolerance import Tolerance
from .stencils import has_stencils
from .survey import Flows, Survey, short_time, survey, tangent_sizes

_AUDIT_SLACK = 5
_NEGLIGIBLE = 0.01  # As a share of the tolerance.
Values = tuple[PyTree, PyTree, PyTree]  # The error, the start and the end of a step.


class Scales(NamedTuple):
    """The largest values so far, or those that the survey expects if they are larger."""

    sizes: Sizes
    tangent: jax.Array  # The tangent of a differentiated solve, as a multiple of the sizes.
    on_grids: jax.Array | None  # As in `Survey`.


class Accuracy:
    """Measures the errors of one solve's trials against its tolerances."""

    def __init__(
        self, shown: Shown, times: Tolerance, y0: PyTree, args: PyTree, segments: Segments | None
    ) -> None:
        self.times, self.args, self.segments = frozen(times), args, segments
        self.rtol, self.atol = self.times.rtol, self.times.atol
        self.reads_time, self.transforms = shown.reads_time, shown.transforms
        self.grids, self.mixed = shown.mixing.grids, shown.mixing.lengths
        lengths = {n for x in jax.tree.leaves(y0) for n in x.shape}
        self.in_doubt = sorted((lengths & self.mixed) - self.grids)  # Grids, or lists of species.
        self.max_ds = self.times.timed_max_ds if self.reads_time else self.times.max_ds

    def survey(self, scheme: Scheme, y0: PyTree) -> Survey:
        """The time scales and sizes that the solve should expect."""
        (scheme, args, y0), segments = frozen((scheme, self.args, y0)), self.segments
        weight = None if segments is None else lambda s: segments.spread(s)[1]
        flows = self._flows(scheme, args, y0)
        found = survey(flows, y0, self.reads_time, self.grids, weight)
        if not self.in_doubt:
            return frozen(found)
        on_grids = has_stencils(flows, y0, largest(found.sizes), self.in_doubt)
        sizes = select(on_grids, sizes_of(found.sizes, self.mixed), found.sizes)
        return frozen(found._replace(sizes=sizes, on_grids=on_grids))

    def with_tangent(self, scheme: Scheme, scales: Scales, y0: PyTree, rate: jax.Array) -> Scales:
        """The first scales under `jax.jvp`. The tangent's is 0 if nothing moves at all."""
        flows = self._flows(scheme, self.args, y0)
        sizes, idle = tangent_sizes(flows, y0, self.reads_time, self.grids, rate)
        tangent = _multiple(sizes, scales.sizes)
        return scales._replace(tangent=jnp.where((tangent == 0) & ~idle, 1, tangent))

    def judge(
        self,
        scales: Scales,
        values: Values,
        tangents: Values | None,
        shortest: jax.Array,
        audit: jax.Array,
    ) -> tuple[jax.Array, Scales, jax.Array]:
        """A step's error ratio, which passes at 1 or less, the next scales, and any collapse.

        Where a tiny component sets off all at once, even the `shortest` step errs by as much as it
        holds. Such a step is measured against the largest component instead.

        An `audit` errs by what long steps miss of a fast balance. That does not add up, so it is
        held only to `rtol` times the sizes, with some slack.
        """
        top, (_, start, end) = largest(scales.sizes), values
        unit = jnp.where(audit, self.rtol, self.times.unit_atol)
        default = [unit * jnp.minimum(jnp.where(shortest, top, x), 1) for x in scales.sizes]
        atol = self.atol or above_rounding(default, start, self.transforms)
        ratio, tangent = self._ratio(scales, values, atol), scales.tangent
        if tangents is not None:
            tangents = _where_finite(tangents)
            atol = [tangent * x for x in larger(default, self.atol or default)]
            atol = above_rounding(atol, tangents[1], self.transforms)
            of_tangent = self._ratio(scales, tangents, atol) / TANGENT_SLACK
            ratio = jnp.maximum(ratio, jnp.where(shortest, 0, of_tangent))
            reached = sizes_of(tangents[2], self.grids)
            tangent = jnp.maximum(tangent, _multiple(reached, scales.sizes))
        moving = jax.tree.map(jnp.not_equal, start, end)
        before, after = (sizes_of(y, self.grids, moving) for y in (start, end))
        sizes = larger(scales.sizes, after)
        ratio = jnp.where(audit, ratio / _AUDIT_SLACK, ratio)
        scales = scales._replace(sizes=sizes, tangent=tangent)
        return ratio, scales, self._collapses(sizes, before, after)

    def change(self, scales: Scales, start: PyTree, end: PyTree) -> jax.Array:
        """How far apart two states are, in units that are negligible but more than rounding."""
        atol = self.atol or [self.times.unit_atol * jnp.minimum(x, 1) for x in scales.sizes]
        ratio = self._ratio(scales, (jax.tree.map(jnp.subtract, end, start), start, end), atol)
        return ratio / jnp.maximum(_NEGLIGIBLE, rounding_of(1 / self.rtol))

    def _ratio(self, scales: Scales, values: Values, atol: Sizes) -> jax.Array:
        ratio = error_ratio(values, self.rtol, atol, self.grids)
        if scales.on_grids is None:
            return ratio
        return jnp.where(scales.on_grids, error_ratio(values, self.rtol, atol, self.mixed), ratio)

    def _collapses(self, sizes: Sizes, before: Sizes, after: Sizes) -> jax.Array:
        """Whether a step all but wipes out a component, as one far beyond its time scale does."""
        rows = zip(sizes, before, after, self.atol or [0] * len(sizes), strict=True)
        lost = [
            (new < 1e-3 * old) & (old > _AUDIT_SLACK * self.rtol * size) & (old > atol)
            for size, old, new, atol in rows
        ]
        return jnp.stack([x.any() for x in lost]).any()

    def _flows(self, scheme: Scheme, args: PyTree, y0: PyTree) -> Flows:
        t0, length = self.times.t0, self.times.length
        flows = scheme.lone_flows(short_time(length.dtype) * length, y0, args)

        def at(flow: LoneFlow, s: jax.Array, y: PyTree) -> PyTree:
            return flow(t0 + (self.segments.spread(s)[0] if self.segments else s) * length, y)

        return [functools.partial(at, flow) for flow in flows]


def _multiple(sizes: Sizes, of: Sizes) -> jax.Array:
    """The largest ratio of an entry of `sizes` to the same entry of `of`."""
    return largest([a / b for a, b in zip(sizes, of, strict=True)])


def _where_finite(step: Values) -> PyTree:
    """A step's tangents with 0 where they are not finite. No step mends that, and it is loud."""
    finite = jax.tree.map(lambda error, _, end: jnp.isfinite(error) & jnp.isfinite(end), *step)
    return tuple(jax.tree.map(lambda ok, x: jnp.where(ok, x, 0), finite, part) for part in step)
