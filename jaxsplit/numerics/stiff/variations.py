"""Error control for the derivatives of one cell, by small changes that travel with its state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.tangents import generic_direction, push_forward
from ..._jax.trees import select
from ..._jax.types import PyTree
from ...jaxprs.forward_rules import with_forward_rule
from ..sizes import TANGENT_SLACK, completed, larger, largest, rounding_of
from .elimination import Unknowns
from .rosenbrock import Estimated
from .walk import Judge, Step, Walk


class Variations(NamedTuple):
    """Two small changes of the solution, along the first axis, whose errors limit the steps too.

    One comes from a change of the start, and one from a change of what else is differentiated.
    Steps that suit a state at rest need not suit either.
    """

    y: Unknowns
    sizes: Unknowns  # The largest magnitude of each entry so far.

    @classmethod
    def at(cls, y: Unknowns) -> "Variations":
        changes = generic_direction([x.astype(y[0].dtype) for x in completed(list(map(abs, y)))])
        starts = [jnp.stack([x, 0 * x]) for x in changes]
        return cls(starts, list(map(abs, starts)))


def varied_trial(step: Step, direction: PyTree, judge: Judge, walk: Walk) -> Walk:
    """A trial that is judged by the errors of its variations too."""

    def trial(step: Step, y: Unknowns) -> Estimated:
        return with_forward_rule(step, walk.s, walk.end - walk.s, y)

    def varied(old: Variations, forcing: jax.Array) -> tuple[Estimated, PyTree]:
        forced = jax.tree.map(lambda x: forcing.astype(x.dtype) * x, direction)
        new, change = push_forward(trial, (step, walk.y), (forced, old.y))
        # No step mends a variation that is not finite, and it is loud.
        ends, errors = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), change[:2])
        sizes = larger(old.sizes, list(map(abs, ends)))
        return new, (Variations(ends, sizes), _relative_error(errors, sizes, walk.sizes))

    old = walk.variations
    new, (ends, errors) = jax.vmap(varied, out_axes=(None, 0))(old, jnp.arange(2))
    of_state = judge.ratio(walk, new)
    ratio = jnp.maximum(of_state, errors.max() / (TANGENT_SLACK * judge.goal.rtol))
    walked = judge.after(walk, new.y, ratio)
    y, sizes = select(walked.s > walk.s, ends, old)
    # As for the unknowns, an entry that leaves 0 takes its first size from a rejected trial.
    pairs = zip(sizes, ends.sizes, strict=True)
    sizes = [jnp.where((x == 0) & (of_state <= 1), guess, x) for x, guess in pairs]
    return walked._replace(variations=Variations(y, sizes))


def _relative_error(errors: Unknowns, sizes: Unknowns, of_unknowns: Unknowns) -> jax.Array:
    """The largest error of a variation's entry over its size, unless that is mere rounding."""
    units = completed(of_unknowns)
    top = largest([size / unit for size, unit in zip(sizes, units, strict=True)])
    noise, rows = rounding_of(top), zip(errors, sizes, units, strict=True)
    return largest([jnp.where(abs(x) > noise * unit, abs(x) / size, 0) for x, size, unit in rows])
