"""The series in Faber's polynomials that gives a matrix's exponential from its products alone.

The series depends on the matrix and the step, but not on the state. So a flow is linear, takes no
inner product, and has a sound derivative also at rest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.countdown import Length
from ..._jax.derivatives import frozen, hoisted
from ..._jax.transforms import vary_like
from ..._jax.trees import (
    all_complex,
    all_real,
    combination,
    complex_dtype,
    complexify,
    is_complex,
    scale,
    select,
)
from ..._jax.types import PyTree
from ..sizes import largest
from .clenshaw import Loops, Product, Series, shift_factors, sum_series
from .ellipse import MOST_SUBSTEPS, MOST_TERMS, Ellipse, coefficients
from .spectrum import estimate, probe_like, units

_ROUNDS = 8  # A guessed ellipse is tested at most this often, and widened after each failure.
_GROWTH = 8  # A polynomial that grows by more has met an eigenvalue outside the ellipse.


class _Plan(NamedTuple):
    """A `Series` without its table of coefficients."""

    ellipse: Ellipse
    terms: jax.Array
    substeps: jax.Array


def known_loops(loops: Loops, ellipse: Ellipse, sizes: Sequence[complex], eps: float) -> Loops:
    """`loops`, with static lengths that suffice for flows over these step `sizes` or shorter ones.

    `ellipse` holds the matrix's spectrum. If a flow needs too many substeps, `loops` is unchanged.
    """
    whole = [ellipse.scaled(np.complex128(1.001 * size)).not_tiny(1, np) for size in sizes]
    counts = [x.substeps(eps, np) for x in whole]
    if not max(counts) <= MOST_SUBSTEPS:
        return loops
    parts = [x.scaled(1 / n) for x, n in zip(whole, counts, strict=True)]
    terms = max(x.terms(eps, np) for x in [*parts, Ellipse(*np.zeros(4)).not_tiny(1, np)])
    most = math.ceil(max(counts)), int(min(terms + 1, MOST_TERMS))
    return loops._replace(substeps=Length(most[0], True), terms=Length(most[1], True))


def series_on(ellipse: Ellipse, h: jax.Array, count: int, loops: Loops) -> Series:
    """The series for exp(hA) and `count` phi functions, given an `ellipse` around A's spectrum."""
    return _with_table(_plan(_times_step(ellipse, frozen(h)), loops), count)


def series_for(product: Product, like: PyTree, h: jax.Array, count: int, loops: Loops) -> Series:
    """The series for exp(hA) and `count` phi functions, if A is known only by its `product`.

    `like` is a state that the product accepts. An ellipse is guessed, and then widened until its
    last polynomial stays bounded on a probe. If it never does, the series has 0 substeps.
    """
    probe, h = probe_like(like), frozen(h)
    probe = vary_like(probe, (h, product(probe)))  # A trace of the product keeps its input's type.
    frozen_product = frozen(hoisted(product, probe))
    sizes = units(frozen_product, probe, h)
    guess = _times_step(estimate(_in_units(frozen_product, sizes), probe), h)
    if is_complex(h) and not all_complex(probe):
        probe = complexify(probe)
        frozen_product = frozen(hoisted(product, probe))
    product = _in_units(frozen_product, sizes)

    def widen(carry: tuple[Ellipse, jax.Array, jax.Array]) -> tuple[Ellipse, jax.Array, jax.Array]:
        whole, _, rounds = carry
        plan = _plan(whole, loops)
        growth = _growth(product, h, plan, probe, loops)
        factor = jnp.minimum(jnp.nan_to_num(growth, nan=jnp.inf) ** (1.5 / plan.terms), 4)
        wider = Ellipse(*_cast_like(whole.widened(factor.astype(whole.flatness.dtype)), whole))
        fits = (growth <= _GROWTH) | (plan.substeps == 0)
        return select(fits, whole, wider), fits, rounds + 1

    with jax.numpy_dtype_promotion("standard"):
        start = vary_like((guess, np.False_, 0), guess)
        whole, fits, _ = jax.lax.while_loop(lambda x: ~x[1] & (x[2] < _ROUNDS), widen, start)
    plan = _plan(whole, loops)
    return _with_table(plan._replace(substeps=jnp.where(fits, plan.substeps, 0)), count)


def _in_units(product: Product, sizes: PyTree) -> Product:
    """The product with D^-1 A D for D = diag(sizes), which has the same eigenvalues as A."""

    def balanced(x: PyTree) -> PyTree:
        image = product(jax.tree.map(scale, sizes, x))
        return jax.tree.map(lambda size, z: z / size.astype(z.dtype), sizes, image)

    return balanced


def _times_step(ellipse: Ellipse, h: jax.Array) -> Ellipse:
    """The ellipse for hA from the ellipse for A, in the precision of `h`."""
    dtype = h.dtype if all_real(ellipse) else complex_dtype(h.dtype)
    template = Ellipse(*(np.zeros((), x) for x in (dtype, dtype, h.real.dtype, dtype)))
    with jax.numpy_dtype_promotion("standard"):
        turn = jnp.where(abs(h) > 0, jnp.sign(h), 1)
        return _cast_like(_cast_like(ellipse, template).scaled(h).not_tiny(turn, jnp), template)


def _cast_like(ellipse: Ellipse, template: Ellipse) -> Ellipse:
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(y.dtype), ellipse, template)


def _plan(whole: Ellipse, loops: Loops) -> _Plan:
    """Choose the numbers of terms and of substeps, from the ellipse for the `whole` flow.

    Both are 0 if either exceeds its bound in `loops`.
    """
    eps = float(np.finfo(whole.flatness.dtype).eps)
    substeps = jnp.ceil(whole.substeps(eps, jnp))
    part = whole.scaled((1 / substeps).astype(whole.end.dtype))
    terms = part.terms(eps, jnp)
    in_reach = (substeps <= loops.substeps.most) & (terms <= loops.terms.most)
    counts = (jnp.where(in_reach, x, 0).astype(np.int32) for x in (terms, substeps))
    return _Plan(part, *counts)


def _with_table(plan: _Plan, count: int) -> Series:
    wanted = np.arange(MOST_TERMS, dtype=np.int32)[:, None] < plan.terms
    table = jnp.where(wanted, coefficients(plan.ellipse, count), 0)
    return Series(plan.ellipse, table, plan.terms, plan.substeps)


def _growth(product: Product, h: jax.Array, plan: _Plan, x: PyTree, loops: Loops) -> jax.Array:
    """The factor by which the plan's last Faber polynomial enlarges `x`, or infinity on NaN.

    Growth that one product with the shifted matrix already gives is not counted, up to a limit.
    """
    # Faber's polynomial of degree n is U(n) - flatness U(n - 2), in those of the second kind.
    below_last, q = plan.terms - 1 - np.arange(MOST_TERMS, dtype=np.int32), plan.ellipse.flatness
    column = jnp.where(below_last == 0, 1, jnp.where(below_last == 2, -q, 0))
    shift = shift_factors(h, plan.ellipse, plan.substeps)
    polynomial = Series(plan.ellipse, column[:, None], plan.terms, plan.substeps)
    last = sum_series(product, Loops(loops.tune_for), shift, polynomial, [x])
    first = combination(shift, [product(x), x])
    last_size, x_size, first_size = (
        largest([abs(z) for z in jax.tree.leaves(y)]) for y in (last, x, first)
    )
    return jnp.where(jnp.isnan(last_size), jnp.inf, last_size / jnp.clip(first_size, x_size, 64))
