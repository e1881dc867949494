"""An ellipse around a matrix's eigenvalues: a bound from its entries, or a guess from products."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..._jax.transforms import vary_like
from ..._jax.trees import (
    added,
    cast,
    combination,
    complexify,
    full_precision,
    is_complex,
    is_huge,
    real_dtype,
    scale,
    select,
)
from ..._jax.types import Numeric, PyTree
from ..products.sparse import Entries, to_scipy
from ..sizes import largest, scattered
from .ellipse import Ellipse

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_POWERS, _ARNOLDI, _LANCZOS = 8, 16, 48  # The number of steps of each iteration.
_UNEVEN = 16  # An entry that outgrows the others by a larger factor gets its own unit.
_MARGIN = 0.02  # The fraction of a spectrum's width that Arnoldi's steps miss at each end.


def segment(given: Entries | np.ndarray | jax.Array) -> Ellipse | None:
    """A line segment, as a flat ellipse, that surely holds the spectrum of a concrete matrix.

    The result is None unless the matrix is finite, and is Hermitian or skew-Hermitian apart from a
    multiple of the identity.
    """
    matrix, eps = to_scipy(given), np.finfo(np.result_type(given.dtype, np.float32)).eps
    if not np.isfinite(matrix.data).all():
        return None
    adjoint = matrix.conj().T
    hermitian = ((matrix + adjoint) / 2).tocsr()
    along, across = _gershgorin(hermitian), _gershgorin(((matrix - adjoint) / 2).tocsr(), np.imag)
    widths = along[1] - along[0], across[1] - across[0]
    if not min(widths) <= 16 * eps * max(widths):
        return None
    slowest = _top_ritz_value(hermitian, along[1]) if widths[0] > widths[1] else along[0]
    return Ellipse.in_box(np.ones((), matrix.dtype)[()], along, across, slowest, np)


def _gershgorin(
    matrix: "csr_array", part: Callable[[np.ndarray], np.ndarray] = np.real
) -> tuple[float, float]:
    """Lower and upper bounds on this `part` of the eigenvalues, from Gershgorin's discs.

    Each is the tighter of two: from the plain discs, and from discs with weights under which a very
    long row counts by the square root of its length.
    """
    diagonal, sizes = matrix.diagonal(), abs(matrix)
    radii = np.maximum(sizes @ np.ones(len(diagonal)) - abs(diagonal), 0)
    weights = np.sqrt(np.where(radii > 0, radii, 1))
    candidates = np.stack([radii, sizes @ weights / weights - abs(diagonal)])
    return (part(diagonal) - candidates).min(1).max(), (part(diagonal) + candidates).max(1).min()


def _top_ritz_value(matrix: "csr_array", bound: float) -> float:
    """A lower bound on a Hermitian matrix's largest eigenvalue, capped at `bound`.

    Lanczos's method finds it, starting from a constant vector.
    """
    vector = np.full(matrix.shape[0], matrix.shape[0] ** -0.5)
    previous, diagonal, off_diagonal = 0 * vector, [], [0.0]
    for _ in range(_LANCZOS):
        new = matrix @ vector - off_diagonal[-1] * previous
        diagonal.append(np.vdot(vector, new).real)
        new = new - diagonal[-1] * vector
        off_diagonal.append(float(np.linalg.norm(new)))
        if off_diagonal[-1] <= 1e-12 * abs(matrix.data).max():
            break
        previous, vector = vector, new / off_diagonal[-1]
    ritz_values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
    return min(ritz_values[-1], bound)


def probe_like(y: PyTree) -> PyTree:
    """A state shaped like `y` that has a share of every mode, and a large one of the smoothest."""
    leaves, structure = jax.tree.flatten(y)
    seeds = jnp.arange(1, len(leaves) + 1, dtype=real_dtype(y))
    rough = [0.5 + scattered(x, seeds[k]) for k, x in enumerate(leaves)]
    return jax.tree.unflatten(structure, rough)


def units(product: Callable[[PyTree], PyTree], probe: PyTree, h: jax.Array) -> PyTree:
    """A unit for each entry of the state, in which the matrix of `product` is balanced.

    The unit is 1, or the far larger size that powers of the matrix give the entry, as they do to a
    wave's velocity. In these units the matrix's norm is near its spectral radius, or 1 / h if that
    is more.
    """

    def power(carry: tuple[PyTree, PyTree], height: jax.Array) -> tuple[PyTree, jax.Array]:
        x = product(carry[0])
        top = largest([abs(z) for z in jax.tree.leaves(x)])
        x = jax.tree.map(functools.partial(scale, 1 / jnp.where(top > 0, top, 1)), x)
        sizes = jax.tree.map(lambda z: jnp.nan_to_num(scale(height, abs(z)), posinf=0), x)
        return (x, jax.tree.map(jnp.maximum, carry[1], sizes)), jnp.log(top)

    def run(before: tuple[PyTree, jax.Array], _: None) -> tuple[tuple[PyTree, jax.Array], None]:
        """The first run finds the heights of the powers, and the second uses them."""
        zeros = jax.tree.map(lambda x: jnp.zeros_like(x.real), probe)
        (_, sizes), log_growths = jax.lax.scan(power, (probe, zeros), before[1])
        log_rate = jnp.maximum(log_growths[_POWERS // 2 :].mean(), -jnp.log(abs(h)))
        return (sizes, jnp.exp(jnp.cumsum(log_growths - log_rate)).astype(before[1].dtype)), None

    blank = jax.tree.map(jnp.real, probe), np.zeros(_POWERS, real_dtype(probe))
    sizes = jax.lax.scan(run, vary_like(blank, probe), length=2)[0][0]
    return jax.tree.map(lambda size: jnp.where(size > _UNEVEN, size, 1), sizes)


def estimate(product: Callable[[PyTree], PyTree], probe: PyTree) -> Ellipse:
    """A guess at an ellipse around the spectrum of `product`, which may be too tight.

    The guess comes from the numerical range of a small Arnoldi matrix, started from `probe`.
    """
    with jax.numpy_dtype_promotion("standard"):
        small = (_three_terms if is_huge(probe) else _arnoldi)(product, probe)
        unit = jnp.where(small.any(), abs(small).max(), 1)
        small = jnp.nan_to_num(small / unit)
        ellipse, radius = _around_range(small), 1.2 * _spectral_radius(small)
        # Entries in different units, as in a wave equation, put the range far beyond the spectrum.
        circle = Ellipse(radius, radius, 0, 0)
        return Ellipse(*select(4 * radius < abs(ellipse.radius), circle, ellipse)).scaled(unit)


def _arnoldi(product: Callable[[PyTree], PyTree], probe: PyTree) -> jax.Array:
    """The square Hessenberg matrix of Arnoldi's method, padded with zeros after a breakdown."""
    start, unravel = ravel_pytree(probe)
    count, noise = min(_ARNOLDI, len(start)), _noise(start)

    def step(basis: jax.Array, k: Numeric) -> tuple[jax.Array, jax.Array]:
        image = ravel_pytree(product(unravel(basis[k])))[0].astype(start.dtype)
        column = jnp.matmul(basis, image.conj(), precision=full_precision(basis)).conj()
        new = image - jnp.matmul(column, basis, precision=full_precision(basis))
        length = jnp.where(_norm(new) > noise * _norm(image), _norm(new), 0)
        new = jnp.where(length > 0, new / length, 0)
        return basis.at[k + 1].set(new), column.at[k + 1].set(length.astype(new.dtype))

    basis = jnp.zeros((count + 1, len(start)), start.dtype).at[0].set(start / _norm(start))
    _, columns = jax.lax.scan(step, vary_like(basis, product(probe)), np.arange(count))
    return columns.T[:count]


def _three_terms(product: Callable[[PyTree], PyTree], probe: PyTree) -> jax.Array:
    """`_arnoldi` in little memory: each vector is made orthogonal to the last two only.

    That is exact for a symmetric or a skew matrix, and gives a rougher guess for any other.
    """

    def dot(a: PyTree, b: PyTree) -> jax.Array:
        return added(jax.tree.leaves(jax.tree.map(lambda x, z: (x.conj() * z).sum(), a, b)))

    def length_and_direction(x: PyTree) -> tuple[jax.Array, PyTree]:
        length = _norm(jnp.stack(list(map(_norm, jax.tree.leaves(x)))))
        return length, jax.tree.map(
            lambda z: jnp.where(length > 0, z / length, 0).astype(z.dtype), x
        )

    def step(last: tuple[PyTree, PyTree], _: None) -> tuple[tuple[PyTree, PyTree], jax.Array]:
        image = cast(product(last[1]), probe)
        shares = jnp.stack([dot(x, image) for x in last])
        length, new = length_and_direction(added([image, combination(-shares, last)]))
        is_noise = length <= _noise(shares) * _norm(shares)
        new = jax.tree.map(lambda z: jnp.where(is_noise, 0, z), new)
        return (last[1], new), jnp.append(shares, jnp.where(is_noise, 0, length))

    first = jax.tree.map(jnp.zeros_like, probe), length_and_direction(probe)[1]
    above, on, below = jax.lax.scan(step, vary_like(first, product(probe)), length=_ARNOLDI)[1].T
    return jnp.diag(above[1:], 1) + jnp.diag(on) + jnp.diag(below[:-1], -1)


def _noise(like: jax.Array) -> float:
    """The share of a product below which what is new in it counts as rounding."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


def _norm(x: jax.Array) -> jax.Array:
    """The 2-norm, scaled so that no square overflows."""
    top = jnp.where(x.any(), abs(x).max(), 1)
    return top * jnp.sqrt(jnp.sum(abs(x / top) ** 2))


def _around_range(small: jax.Array) -> Ellipse:
    """The ellipse inscribed in a box around the numerical range of `small`, with a margin."""
    turn = jnp.ones((), small.dtype)
    if is_complex(small):  # Turn the box to lie along the longer axis of the eigenvalues.
        moment = jnp.sum(small * small.T) - jnp.sum(jnp.eye(len(small)) * small) ** 2 / len(small)
        turn = jnp.exp(0.5j * jnp.angle(moment))
    turned = complexify(small / turn)
    # eigvalsh takes the Hermitian part.
    lows, highs = jnp.linalg.eigvalsh(jnp.stack([turned, -1j * turned]))[:, [0, -1]].T
    margins = _MARGIN * (highs - lows)
    # The spectrum of a decaying flow usually ends at 0, and any room beyond that costs substeps.
    decays = (highs[0] < 0.1 * margins[0]) & (turn.real > 0.1)
    end = jnp.where(decays, jnp.clip(0, highs[0], highs[0] + margins[0]), highs[0] + margins[0])
    across = lows[1] - margins[1], highs[1] + margins[1]
    return Ellipse.in_box(turn, (lows[0] - margins[0], end), across, highs[0], jnp)


def _spectral_radius(small: jax.Array) -> jax.Array:
    """An estimate of the spectral radius by the power method.

    The first steps on the Arnoldi matrix `small` equal those on the large matrix that it came from.
    """

    def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        x = jnp.matmul(small, x, precision=full_precision(x))
        return scale(1 / jnp.where(x.any(), _norm(x), 1), x), _norm(x)

    start = vary_like(jnp.eye(len(small), dtype=small.dtype)[0], small)
    return jnp.exp(jnp.log(jax.lax.scan(step, start, length=_ARNOLDI - 1)[1][-8:]).mean())
