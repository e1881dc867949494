"""What an adaptive solve asks of each step: its longest length, and its largest error."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.types import PyTree
from ...numerics.sizes import (
    TANGENT_SLACK,
    Sizes,
    above_rounding,
    error_ratio,
    larger,
    largest,
    sizes_of,
)
from ..events.segments import Segments
from ..schemes.lone_flows import shown_by_flows
from ..schemes.scheme import LoneFlow, Scheme
from ..times.tolerance import Tolerance
from .survey import Flows, Survey, short_time, survey, tangent_sizes

_AUDIT_SLACK = 5
Values = tuple[PyTree, PyTree, PyTree]  # The error, the start and the end of a step.


class Scales(NamedTuple):
    """The largest values so far, or those that the survey expects if they are larger."""

    sizes: Sizes
    tangent: jax.Array  # The tangent of a differentiated solve, as a multiple of the sizes.


class Accuracy:
    """Measures the errors of one solve's trials against its tolerances."""

    def __init__(
        self, scheme: Scheme, times: Tolerance, y0: PyTree, args: PyTree, segments: Segments | None
    ) -> None:
        self.times, self.args, self.segments = frozen(times), args, segments
        self.rtol, self.atol = self.times.rtol, self.times.atol
        self.reads_time, self.transforms = shown_by_flows(scheme, times.t0, y0, args)
        self.max_ds = self.times.timed_max_ds if self.reads_time else self.times.max_ds

    def survey(self, scheme: Scheme, y0: PyTree) -> Survey:
        """The time scales and sizes that the solve should expect."""
        (scheme, args, y0), segments = frozen((scheme, self.args, y0)), self.segments
        weight = None if segments is None else lambda s: segments.spread(s)[1]
        return frozen(survey(self._flows(scheme, args, y0), y0, self.reads_time, weight))

    def with_tangent(self, scheme: Scheme, scales: Scales, y0: PyTree, rate: jax.Array) -> Scales:
        """The first scales under `jax.jvp`. The tangent's is 0 if nothing moves at all."""
        flows = self._flows(scheme, self.args, y0)
        sizes, idle = tangent_sizes(flows, y0, self.reads_time, rate)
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
        ratio, tangent = error_ratio(values, self.rtol, atol), scales.tangent
        if tangents is not None:
            tangents = _where_finite(tangents)
            atol = [tangent * x for x in larger(default, self.atol or default)]
            atol = above_rounding(atol, tangents[1], self.transforms)
            of_tangent = error_ratio(tangents, self.rtol, atol) / TANGENT_SLACK
            ratio = jnp.maximum(ratio, jnp.where(shortest, 0, of_tangent))
            tangent = jnp.maximum(tangent, _multiple(sizes_of(tangents[2]), scales.sizes))
        moving = jax.tree.map(jnp.not_equal, start, end)
        before, after = sizes_of(start, moving), sizes_of(end, moving)
        sizes = larger(scales.sizes, after)
        ratio = jnp.where(audit, ratio / _AUDIT_SLACK, ratio)
        return ratio, Scales(sizes, tangent), self._collapses(sizes, before, after)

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
