"""Steps under error control across one flow of a small system. Under `vmap` each cell has its own.

Positions s and step sizes ds are fractions of the flow, so they are real when the flow is not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.control import checkpointed, in_groups, repeat
from ..._jax.derivatives import differentiated_as, frozen, hoisted, with_infinite_derivative
from ..._jax.tangents import generic_direction, push_forward
from ..._jax.transforms import any_lane, vary_like
from ..._jax.trees import select
from ..._jax.types import Numeric, PyTree
from ...jaxprs.forward_rules import with_forward_rule
from ..nonnegative import clipped
from ..sizes import NEGLIGIBLE, TANGENT_SLACK, completed, larger, largest, rounding_of
from .elimination import Unknowns
from .rosenbrock import Estimated

_GROUP = 32  # Reverse mode stores a state every step, every 32 steps and every 1024.
MOST_TRIALS = _GROUP**3
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR, _STRETCH = 0.9, 0.1, 10.0, 1.05

Step = Callable[[jax.Array, jax.Array, Unknowns], Estimated]  # From s, ds and the unknowns.


class Goal(NamedTuple):
    """What each step has to meet."""

    rtol: Numeric
    atol: Unknowns | None  # By default, rtol / 1000 of the size of each unknown.


class Crossed(NamedTuple):
    """The outcome of a flow."""

    y: Unknowns
    ok: jax.Array
    ds: jax.Array  # The step with which a flow like this one should start.


class _Walk(NamedTuple):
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


def adaptive_flow(step: Step, y: Unknowns, ds: jax.Array, goal: Goal, nonnegative: bool) -> Crossed:
    """`y` advanced from s = 0 to 1, with a first trial of `ds`.

    A derivative is that of the accepted steps, which are then short enough for it too.
    """
    value, derivative = (functools.partial(x, nonnegative) for x in (_for_value, _for_derivative))
    return differentiated_as(value, derivative)(hoisted(step, ds, ds, y), y, ds, goal)


def _for_value(nonnegative: bool, step: Step, y: Unknowns, ds: jax.Array, goal: Goal) -> Crossed:
    judge = _Judge(y, goal, nonnegative)

    def trial(walk: _Walk) -> _Walk:
        new = step(walk.s, walk.end - walk.s, walk.y)
        return judge.after(walk, new.y, judge.ratio(walk, new))

    walk = jax.lax.while_loop(lambda x: any_lane(x.goes_on), trial, _start(step, y, ds))
    return Crossed(walk.y, walk.s == 1, walk.opening)


def _start(step: Step, y: Unknowns, ds: jax.Array) -> _Walk:
    is_finite = functools.reduce(jnp.logical_and, (jnp.isfinite(x).all() for x in y))
    # Under `vmap` all of these have lanes from the start, which spares JAX tracing the loop again.
    s, ds = jnp.where(is_finite, 0, jnp.zeros_like(ds)), jnp.where(is_finite, ds, 0)
    return vary_like(_Walk(s, ds, y, list(map(abs, y)), ds, s.astype(np.int32)), (step, y, ds))


class _Judge:
    """Accepts or rejects the trials of a flow from `start`, and chooses their lengths."""

    def __init__(self, start: Unknowns, goal: Goal, nonnegative: bool) -> None:
        self.goal, self.nonnegative, sizes = goal, nonnegative, list(map(abs, start))
        # This bounds the work on the far tails of a plume.
        self.negligible = NEGLIGIBLE * largest(sizes) + float(jnp.finfo(sizes[0].dtype).tiny)
        sizes = completed([jnp.where(x > self.negligible, x, 0) for x in sizes])
        self.least = functools.reduce(jnp.minimum, (x.min() for x in sizes))

    def ratio(self, walk: _Walk, new: Estimated) -> jax.Array:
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

    def after(self, walk: _Walk, new: Unknowns, ratio: jax.Array) -> _Walk:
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


def _for_derivative(
    nonnegative: bool, moving: PyTree, step: Step, y: Unknowns, ds: jax.Array, goal: Goal
) -> Crossed:
    """The flow in a loop of bounded length, which reverse mode needs.

    A walk with no derivative finds each accepted step, which is then taken again. So a rejected
    trial is never differentiated, and a pass that recomputes the walk makes the same decisions.
    """
    still, start, ds, goal = frozen((step, y, ds, goal))
    judge = _Judge(start, goal, nonnegative)
    trial = functools.partial(_varied_trial, still, generic_direction(still, moving[0]), judge)
    retaken = checkpointed(lambda s, end, y: judge.kept(y, step(s, end - s, y).y))

    def one_step(carry: tuple[_Walk, Unknowns]) -> tuple[_Walk, Unknowns]:
        walk, y = carry

        def is_waiting(new: _Walk) -> jax.Array:
            return new.goes_on & (new.s == walk.s)

        new = jax.lax.while_loop(
            lambda x: any_lane(is_waiting(x)), lambda x: select(is_waiting(x), trial(x), x), walk
        )
        return new, select(new.s > walk.s, retaken(walk.s, new.s, y), y)

    walk = _start(still, start, ds)
    carry = vary_like((walk._replace(variations=_Variations.at(start)), y), walk)
    spans = 1, _GROUP, _GROUP**2
    walk, y = repeat(*in_groups(one_step, MOST_TRIALS, 1, spans, lambda x: x[0].goes_on), carry)
    # The solve may take its status from the plain flow, so a failure has to show in the derivative.
    return Crossed(with_infinite_derivative(y, walk.s < 1, (step, y)), walk.s == 1, walk.opening)


class _Variations(NamedTuple):
    """Two small changes of the solution, along the first axis, whose errors limit the steps too.

    One comes from a change of the start, and one from a change of what else is differentiated.
    Steps that suit a state at rest need not suit either.
    """

    y: Unknowns
    sizes: Unknowns  # The largest magnitude of each entry so far.

    @classmethod
    def at(cls, y: Unknowns) -> "_Variations":
        changes = generic_direction([x.astype(y[0].dtype) for x in completed(list(map(abs, y)))])
        starts = [jnp.stack([x, 0 * x]) for x in changes]
        return cls(starts, list(map(abs, starts)))


def _varied_trial(step: Step, direction: PyTree, judge: _Judge, walk: _Walk) -> _Walk:
    """A trial that is judged by the errors of its variations too."""

    def trial(step: Step, y: Unknowns) -> Estimated:
        return with_forward_rule(step, walk.s, walk.end - walk.s, y)

    def varied(old: _Variations, forcing: jax.Array) -> tuple[Estimated, PyTree]:
        forced = jax.tree.map(lambda x: forcing.astype(x.dtype) * x, direction)
        new, change = push_forward(trial, (step, walk.y), (forced, old.y))
        # No step mends a variation that is not finite, and it is loud.
        ends, errors = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), change[:2])
        sizes = larger(old.sizes, list(map(abs, ends)))
        return new, (_Variations(ends, sizes), _relative_error(errors, sizes, walk.sizes))

    old = walk.variations
    new, (ends, errors) = jax.vmap(varied, out_axes=(None, 0))(old, jnp.arange(2))
    of_state = judge.ratio(walk, new)
    ratio = jnp.maximum(of_state, errors.max() / (TANGENT_SLACK * judge.goal.rtol))
    walked = judge.after(walk, new.y, ratio)
    y, sizes = select(walked.s > walk.s, ends, old)
    # As for the unknowns, an entry that leaves 0 takes its first size from a rejected trial.
    pairs = zip(sizes, ends.sizes, strict=True)
    sizes = [jnp.where((x == 0) & (of_state <= 1), guess, x) for x, guess in pairs]
    return walked._replace(variations=_Variations(y, sizes))


def _relative_error(errors: Unknowns, sizes: Unknowns, of_unknowns: Unknowns) -> jax.Array:
    """The largest error of a variation's entry over its size, unless that is mere rounding."""
    units = completed(of_unknowns)
    top = largest([size / unit for size, unit in zip(sizes, units, strict=True)])
    noise, rows = rounding_of(top), zip(errors, sizes, units, strict=True)
    return largest([jnp.where(abs(x) > noise * unit, abs(x) / size, 0) for x, size, unit in rows])
