"""End a step at each switch or kink that the state meets, as at a threshold on one entry.

No error estimate can be trusted across one: all the stages of a step and of its halves may lie on
the same side, or on both sides of a pulse. So a trial in which a margin changes sign is rejected,
and the next ones close in on its root by the secant method.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import add_scaled
from ..._jax.types import Numeric, PyTree
from ..margins import Margins
from .foresight import Moment

_PIECES = 8  # A step is searched in so many. It grows less, and so cannot outgrow a period.
_SHORTEST = 16  # The least limit, in resolutions of the time.
_SECANT_TRIES = 10  # By so many tries at one root, each rejection at least halves the step.
# After so many tries with no root, only a step's ends count: a line may cut across a fast orbit.
# Lone kinks get no more in all, since error control learns of one that comes again and again.
_FEW_TRIES = 24
_MOST_TRIES = 84  # A margin that takes more is rounding noise, and a step may cross it.


class Approach(NamedTuple):
    """The `Control.approach` of a solve whose operators have margins."""

    limit: Numeric  # On the next step, as a fraction of the span. Infinite if no root is near.
    tries: Numeric  # The trials that were spent since the last root, or on lone kinks in all.

    @classmethod
    def none(cls, like: jax.Array) -> "Approach":
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros((), np.int32))


class Verdict(NamedTuple):
    """What the margins show of a trial."""

    overshoots: jax.Array
    approach: Approach  # For the next trial.


class RootWatch:
    """Follows the `margins` of one solve along the line from a trial's start to its end."""

    def __init__(self, margins: Margins, args: PyTree) -> None:
        self.margins, self.args = frozen((margins.function, args))
        self.are_lone_kinks = margins.are_lone_kinks
        self.most_tries = _FEW_TRIES if self.are_lone_kinks else _MOST_TRIES

    def verdict(
        self,
        old: Approach,
        step: tuple[Moment, Moment],
        ds: jax.Array,
        change: jax.Array,
        resolution: jax.Array,
    ) -> Verdict:
        """The verdict on a `step` of `ds`, whose `change` is as `Accuracy.change` gives it.

        A step may pass a root by a negligible change, and so aims at half of one.
        """
        old, step, ds, change = frozen((old, step, ds, change))
        slack = jnp.minimum(jnp.maximum(1 / change, 2 * _SHORTEST * resolution / ds), 1)
        shares = jnp.append(jnp.linspace(0, 1 - slack, _PIECES + 1), jnp.ones_like(slack))
        values = jax.vmap(functools.partial(self._on_the_line, step))(shares)
        has_crossed = jnp.sign(values[0]) * values[-1] < 0
        is_followed = (old.tries < _FEW_TRIES) | has_crossed & (old.tries < self.most_tries)
        roots = jnp.where(is_followed[None], _roots(shares, values), jnp.inf)
        root, overshoots = roots.min(), jnp.isfinite(roots[:-1]).any()

        least_cut = jnp.exp2(jnp.minimum(old.tries - _SECANT_TRIES, -1).astype(ds.dtype))
        again = jnp.minimum(root + slack / 2, 1 - least_cut)
        is_closing_in = jnp.isfinite(old.limit) & jnp.isinf(root) & (old.tries < self.most_tries)
        further = _next_root(values[_PIECES // 2], values[-1]) * (1 - shares[_PIECES // 2])
        share = jnp.where(overshoots, again, jnp.where(is_closing_in, further + slack / 2, jnp.inf))
        tries = old.tries + (overshoots | is_closing_in).astype(np.int32)
        if not self.are_lone_kinks:
            tries = jnp.where(has_crossed.any() & ~overshoots, 0, tries)
        return Verdict(overshoots, Approach(jnp.maximum(share * ds, _SHORTEST * resolution), tries))

    def _on_the_line(self, step: tuple[Moment, Moment], share: jax.Array) -> jax.Array:
        start, end = step
        t, y = add_scaled(start, share, jax.tree.map(jnp.subtract, end, start))
        return self.margins(t, y, self.args)


def _roots(shares: jax.Array, values: jax.Array) -> jax.Array:
    """Between each two `shares`: about where each margin changes sign, or infinity."""
    before, after = values[:-1], values[1:]
    crosses = (jnp.sign(before) * after <= 0) & (before != 0)
    roots = shares[:-1, None] + jnp.diff(shares)[:, None] * before / (before - after)
    return jnp.where(crosses & jnp.isfinite(roots), roots, jnp.inf)


def _next_root(before: jax.Array, after: jax.Array) -> jax.Array:
    """How far beyond `after` a margin would reach 0, in units of the way from `before`."""
    distance = after / (before - after)
    return jnp.where(distance > 0, distance, jnp.inf).min()
