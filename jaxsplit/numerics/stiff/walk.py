"""Error control for one cell: where it stands in a flow, and how its trials are judged.

Positions s and step sizes ds are fractions of the flow, so they are real when the flow is not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.transforms import vary_like
from ..._jax.trees import select
from ..._jax.types import Numeric, PyTree
from ..nonnegative import clipped
from ..sizes import NEGLIGIBLE, completed, largest, rounding_of
from .elimination import Unknowns
from .rosenbrock import Estimated

MOST_TRIALS = 2**15
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR, _STRETCH = 0.9, 0.1, 10.0, 1.05

Step = Callable[[jax.Array, jax.Array, Unknowns], Estimated]  # From s, ds and the unknowns.


class Goal(NamedTuple):
    """What each step has to meet."""

    rtol: Numeric
    atol: Unknowns | None  # By default, rtol / 1000 of the size of each unknown.


class Walk(NamedTuple):
    """Where a cell stands between two trials."""

    s: jax.Array
    ds: jax.Array  # The next step to try.
    y: Unknowns
    sizes: Unknowns  # The largest magnitude of each unknown so far.
    # The step that the first accepted one recommended. Other operators upset the fast unknowns
    # before each flow, so the last step of one flow is too long for the start of the next.
    opening: jax.Array
    trials: jax.Array
    variations: PyTree = None

    @property
    def goes_on(self) -> jax.Array:
        return (self.s < 1) & (self.s + self.ds > self.s) & (self.trials < MOST_TRIALS)

    @property
    def end(self) -> jax.Array:
        """Where the next trial ends. It leaves no sliver before the end of the flow."""
        return jnp.where(self.s + _STRETCH * self.ds < 1, self.s + self.ds, 1)


def first_step(y: Unknowns, change: Unknowns, goal: Goal) -> jax.Array:
    """A first ds, over which no unknown would change by its size at the rate `change`.

    A stiff method can damp what it steps far over, such as a rotation, and estimate no error.
    """
    sizes = completed([abs(x) for x in y])
    if goal.atol is not None:
        sizes = [x + atol for x, atol in zip(sizes, goal.atol, strict=True)]
    speed = largest([abs(x) / size for x, size in zip(change, sizes, strict=True)])
    return 1 / jnp.minimum(speed, 1 / NEGLIGIBLE**0.5)


def first_walk(step: Step, y: Unknowns, ds: jax.Array) -> Walk:
    is_finite = functools.reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in y))
    # Under `vmap` all of these have lanes from the start, which spares JAX tracing the loop again.
    s, ds = jnp.where(is_finite, 0, jnp.zeros_like(ds)), jnp.where(is_finite, ds, 0)
    return vary_like(Walk(s, ds, y, list(map(abs, y)), ds, s.astype(np.int32)), (step, y, ds))


class Judge:
    """Accepts or rejects the trials of a flow from `start`, and chooses their lengths."""

    def __init__(self, start: Unknowns, goal: Goal, nonnegative: bool) -> None:
        self.goal, self.nonnegative, sizes = goal, nonnegative, list(map(abs, start))
        # This bounds the work on the far tails of a plume.
        self.negligible = NEGLIGIBLE * largest(sizes) + float(jnp.finfo(sizes[0].dtype).tiny)
        sizes = completed([jnp.where(x > self.negligible, x, 0) for x in sizes])
        self.least = functools.reduce(jnp.minimum, (x.min() for x in sizes))

    def ratio(self, walk: Walk, new: Estimated) -> jax.Array:
        """A trial's largest error over its tolerance, or infinity if it failed in another way."""
        (rtol, atol), sound, shares = self.goal, new.sound, []
        atol = atol or [1e-3 * rtol * size for size in walk.sizes]
        for old, end, error, size, least in zip(walk.y, *new[:2], walk.sizes, atol, strict=True):
            allowed = least + rtol * jnp.maximum(abs(old), abs(end)) + self.negligible
            shares.append(abs(error) / allowed)
            sound &= jnp.isfinite(end).all()
            if self.nonnegative:
                sound &= ((old < 0) | (end >= -rounding_of(size) - self.negligible)).all()
        return jnp.where(sound, largest(shares), jnp.inf)

    def after(self, walk: Walk, new: Unknowns, ratio: jax.Array) -> Walk:
        """The walk after a trial. A cell that does not go on stays as it is."""
        # The estimate grows at most as ds^4. Only this root is read, because XLA stores a root, but
        # would compute the ratio again for each reader.
        excess, goes_on = jnp.sqrt(jnp.sqrt(ratio)), walk.goes_on
        passed = goes_on & (excess <= 1)
        factor = jnp.minimum(_SAFETY / excess, _MOST_FACTOR)
        ds = (walk.end - walk.s) * jnp.where(factor > _LEAST_FACTOR, factor, _LEAST_FACTOR)
        # A flow that is over in one step may be a sliver, which says little of the next one.
        opening = jnp.where(walk.end == 1, jnp.maximum(ds, walk.ds), ds)
        return walk._replace(
            s=jnp.where(passed, walk.end, walk.s),
            ds=jnp.where(goes_on, ds, walk.ds),
            y=select(passed, self.kept(walk.y, new), walk.y),
            sizes=[self._grown(*pair, passed) for pair in zip(walk.sizes, new, strict=True)],
            opening=jnp.where(passed & (walk.s == 0), opening, walk.opening),
            trials=walk.trials + goes_on.astype(np.int32),
        )

    def kept(self, old: Unknowns, new: Unknowns) -> Unknowns:
        """The result of an accepted step, without what rounding has made negative."""
        if not self.nonnegative:
            return new
        return [jnp.where(a < 0, b, clipped(b)) for a, b in zip(old, new, strict=True)]

    def _grown(self, size: jax.Array, new: jax.Array, passed: jax.Array) -> jax.Array:
        """An unknown's size after a trial.

        One that leaves 0 as a high power of time errs by all it holds, however short the step. So
        it takes its first size from a rejected trial, though none above that of another unknown.
        """
        guess = jnp.where(abs(new) < self.least, abs(new), self.least)
        guess = jnp.where(size > self.negligible, 0, guess)
        return jnp.maximum(size, jnp.where(passed, abs(new), guess))
