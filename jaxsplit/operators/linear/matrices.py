"""The two ways to the flow of a `Linear`: its whole exponential, or a series of its products."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..._jax.exchanges import made_whole, tiled_again
from ..._jax.memory import remembered
from ..._jax.trees import (
    FEW,
    added,
    cast,
    complex_dtype,
    complexify,
    is_complex,
    real_dtype,
    scale,
)
from ..._jax.types import Axes, PyTree
from ..._status import Flowed, Status, status_unless
from ...numerics.exponentials import clenshaw, faber
from ...numerics.exponentials.clenshaw import Loops
from ...numerics.exponentials.ellipse import Ellipse
from ...numerics.exponentials.expm import expm
from ...numerics.exponentials.spectrum import segment
from ...numerics.products.axes import Groups, along, along_whole, dense_in_turn, flattened, restored
from ...numerics.products.storage import Matrix, as_dense
from ..context import Context
from .bound_matrix import BoundMatrix, Multiplying, Product
from .coefficient import Coefficient
from .generator import Generator, StoredPhis, When
from .pencil import Pencil

_SMALL = 32  # Up to so many rows, a dense exponential is cheaper than a guess at the spectrum.


def generator_of(
    context: Context, matrix: BoundMatrix, groups: Groups, needs_phis: bool
) -> Generator:
    """The generator of a matrix. Without `needs_phis`, it is asked only for its exponential."""
    # The exponential of a sum over axes is a product, but its other phi functions are not.
    may_be_dense = len(groups) == 1 or not needs_phis
    if matrix.is_dense and may_be_dense:
        return Dense(matrix.coefficient, groups, context.tune_for)
    bounds = _known_segment(matrix.concrete)
    if bounds is None and matrix.size <= _SMALL and may_be_dense:
        return Dense(_dense_coefficient(_densified, matrix), groups, context.tune_for)
    ellipse, loops = _known_ahead(context, bounds and bounds.scaled(len(groups)))
    halo = matrix.storage.halo if len(groups) == 1 and context.tune_for == "cpu" else 0
    loops = loops._replace(real=not is_complex(matrix.like), halo=halo)
    is_narrow = matrix.storage.lies_within(FEW)
    return _Series(matrix.packed_ahead(), groups, matrix.size, ellipse, loops, is_narrow)


def generator_with_mass(context: Context, pencil: Pencil, axes: Axes) -> Generator:
    """The generator M^-1 A on one group of axes, with exact phi functions."""
    size = pencil.matrix.size
    if pencil.matrix.is_dense or pencil.mass.matrix.is_dense or size <= _SMALL:
        quotient = _dense_coefficient(Pencil.quotient, pencil)
        return _DenseQuotient(quotient, (axes,), context.tune_for, pencil)
    return _Series(pencil, (axes,), size, None, Loops(context.tune_for, real=pencil.is_real), False)


class Dense(StoredPhis):
    """A dense matrix, whose exponential is computed whole."""

    coefficient: Coefficient
    groups: Groups
    tune_for: str

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    def family(self, y: PyTree) -> Hashable:
        return family_of(self.groups, y)

    def plus(self, other: Generator, dtype: np.dtype) -> Generator | None:
        if not isinstance(other, Dense):
            return None
        return Dense(self.coefficient.plus(other.coefficient, dtype), self.groups, self.tune_for)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        matrix = self.coefficient.array(when, args, real_dtype(y))
        return added(dense_in_turn((group,), matrix, y) for group in self.groups)

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        if count and len(self.groups) > 1:
            raise ValueError("Phi functions of a sum over axes need a context with `needs_field`.")
        return expm(self._times(h, when, y, args), self.tune_for, count)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        terms = map(functools.partial(dense_in_turn, self.groups), prepared, vectors)
        return cast(added(terms), vectors[0]), None

    def factor(self, when: When, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        """The inverse, unless the matrix is a sum over axes, whose inverse is no such product."""
        if len(self.groups) > 1:
            return None
        matrix = self._times(h, when, y, args)
        return jnp.linalg.inv(jnp.eye(len(matrix), dtype=matrix.dtype) - matrix)

    def solve(self, when: When, h: jax.Array, b: PyTree, args: PyTree, factors: PyTree) -> Flowed:
        if factors is None:
            return super().solve(when, h, b, args, factors)
        return self.phi_sum(when, h, [b], args, [factors])

    def _times(self, h: jax.Array, when: When, y: PyTree, args: PyTree) -> jax.Array:
        matrix = self.coefficient.array(when, args, real_dtype(y))
        return scale(h, complexify(matrix) if is_complex(h) else matrix)


class _DenseQuotient(Dense):
    """M^-1 A. A lone product is far cheaper by the two matrices than by their quotient."""

    pencil: Pencil

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return along_whole(self.groups[0], self.pencil.product_at(when, args), y)


class _Series(Generator):
    """A matrix whose exponential is only ever applied, as a series of its products."""

    matrix: Multiplying
    groups: Groups
    size: int
    ellipse: Ellipse | None  # None if it has to be guessed.
    loops: Loops
    is_narrow: bool  # A band so narrow that devices need only the edges of each other's blocks.

    @property
    def timed(self) -> bool:
        return self.matrix.timed

    def family(self, y: PyTree) -> Hashable:
        return family_of(self.groups, y)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return self._summed(self.matrix.product_at(when, args), y)

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        if self.ellipse is not None:
            return faber.series_on(self.ellipse, h, count, self.loops)
        like = jnp.zeros(self.size, real_dtype(y))
        like = like if self.loops.real else complexify(like)
        product = self.matrix.product_at(when, args)
        return faber.series_for(product, like, len(self.groups) * h, count, self.loops)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        product, (axes, *others) = self.matrix.product_at(when, args), self.groups
        if others:
            whole = functools.partial(self._summed, product)
            y, fine = clenshaw.advance(whole, h, prepared, vectors, self.loops)
        else:
            whole = functools.partial(jax.tree.map, product)
            flat = flattened(axes, made_whole(axes, vectors, self.is_narrow))
            y, fine = clenshaw.advance(whole, h, prepared, flat, self.loops)
            y = tiled_again(axes, restored(axes, y, vectors[0]))
        return y, status_unless(fine, Status.SUBSOLVER_FAILED)

    def _summed(self, product: Product, y: PyTree) -> PyTree:
        """The sum over the groups of the `product` along each."""

        def term(axes: tuple[int, ...]) -> PyTree:
            if self.is_narrow and len(axes) == 1:
                return along(axes, product, y)
            return along_whole(axes, product, y)

        return added(map(term, self.groups))


def family_of(groups: Groups, y: PyTree) -> Hashable:
    """The family of a dense or sparse matrix. Its axes are counted from the end."""
    rank = jax.tree.leaves(y)[0].ndim
    return "Linear", frozenset(tuple(axis % rank - rank for axis in group) for group in groups)


def _densified(matrix: BoundMatrix, when: When | None, args: PyTree) -> jax.Array:
    return as_dense(matrix.value(when, args))


def _dense_coefficient(array_of: Callable[..., jax.Array], matrix: Multiplying) -> Coefficient:
    """The coefficient whose value is `array_of(matrix, when, args)`."""
    function = Partial(_at_a_time, Partial(array_of, matrix))
    return Coefficient(function if matrix.timed else Partial(array_of, matrix, None), matrix.timed)


def _at_a_time(array_at: Callable[..., jax.Array], t: jax.Array, args: PyTree) -> jax.Array:
    return array_at(When.at(t), args)


def _known_segment(matrix: Matrix | None) -> Ellipse | None:
    if matrix is None:
        return None
    return remembered(jax.tree.leaves(matrix), ("segment", matrix.shape), lambda: segment(matrix))


def _known_ahead(context: Context, ellipse: Ellipse | None) -> tuple[Ellipse | None, Loops]:
    """From a sure bound on the spectrum: the ellipse to use, and loops of known length."""
    loops, dtype = Loops(context.tune_for), real_dtype(context.y)
    if ellipse is None:
        return None, loops
    if context.sizes is not None:
        eps = float(np.finfo(dtype).eps)
        loops = faber.known_loops(loops, ellipse, context.sizes, eps)
    # A loose bound costs more substeps than a guess would, unless it saves a GPU its waits.
    loose = (ellipse.end - ellipse.slowest).real > 0.04 * abs(ellipse.radius)
    if loose and not (context.tune_for == "gpu" and loops.terms.known):
        return None, Loops(context.tune_for)
    dtypes = [complex_dtype(dtype) if np.iscomplexobj(x) else dtype for x in ellipse]
    return Ellipse(*map(np.asarray, ellipse, dtypes)), loops
