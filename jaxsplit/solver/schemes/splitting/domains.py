"""Notice that a complex method has taken a real state out of an operator's real domain.

Real steps would give NaN there. Complex ones give the operator an imaginary part at the real state,
drop that, and go on. A little of it is harmless, as in tails that rounding takes just below 0, so
it is added up over the steps.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...._jax.derivatives import frozen
from ...._jax.trees import complexify, is_complex, scale
from ...._jax.types import PyTree
from ...._status import Status, status_unless
from ....numerics.sizes import Sizes, larger, sizes_of
from ....operators.bound import Bound
from .complex_steps import Widening

_HARMLESS = 1e-3  # The imaginary changes may add up to this share of a component's size.
_LEAST_SIZE = 1e-6  # A component that has yet to grow counts as this share of its array.
_TAIL = 0.01  # On a grid, they do not count below this share of the largest real change.


class Tally(NamedTuple):
    """For each component of the state's real arrays, over the steps so far."""

    sizes: Sizes
    dropped: Sizes  # The sum of its imaginary changes.


def first_tally(y: PyTree) -> Tally:
    zeros = list(map(jnp.zeros_like, sizes_of(_on_real_arrays(y, y))))
    return Tally(zeros, zeros)


class DomainCheck(NamedTuple):
    """The test of some operators, under the `widening` of a complex method."""

    operators: Sequence[Bound]
    widening: Widening

    def before_a_step(
        self, tally: Tally, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree
    ) -> tuple[Tally, jax.Array]:
        """The next tally and a status, from the operators at the real `t` and `y`."""
        operators, (sizes, dropped), t, h, y, args = frozen((self.operators, tally, t, h, y, args))
        sizes = larger(sizes, sizes_of(_on_real_arrays(y, y)))
        for operator in operators:
            wide = _change(operator, complexify(t), complexify(h), self.widening.widened(y), args)
            change = _on_real_arrays(self.widening.projected(wide, complexify(y))[0], y)
            real, imaginary = (sizes_of(list(map(part, change))) for part in (jnp.real, jnp.imag))
            rows = zip(dropped, real, imaginary, change, strict=True)
            dropped = [
                total + jnp.where((b.shape == x.shape) | (b > _TAIL * a), b, 0)
                for total, a, b, x in rows
            ]
        limits = (_HARMLESS * jnp.maximum(x, _LEAST_SIZE * x.max(initial=0)) for x in sizes)
        is_outside = jnp.stack([(a > b).any() for a, b in zip(dropped, limits, strict=True)]).any()
        return Tally(sizes, dropped), status_unless(~is_outside, Status.OUTSIDE_DOMAIN)


def _on_real_arrays(tree: PyTree, y: PyTree) -> list[jax.Array]:
    """The leaves of `tree` in whose places the state `y` is real."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(y), strict=True)
    return [leaf for leaf, x in pairs if not is_complex(x)]


def _change(operator: Bound, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
    """About what a flow of `h` adds to `y`. The field costs less, if the operator has one."""
    try:
        return jax.tree.map(functools.partial(scale, h.real), operator.field(t, y, args))
    except NotImplementedError:
        new = operator.flow(t, h, y, args, operator.prepare(h, y, args))
        return jax.tree.map(jnp.subtract, new, y)
