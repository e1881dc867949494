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
    in_precision,
    is_complex,
    real_dtype,
    scale,
)
from ..._jax.types import PyTree
from ..._jax.unstable.tracing import eagerly, is_traced, without_a_mesh
from ..._status import Flowed, Status, status_unless
from ...numerics.exponentials import clenshaw, faber
from ...numerics.exponentials.clenshaw import Loops
from ...numerics.exponentials.ellipse import Ellipse
from ...numerics.exponentials.expm import expm
from ...numerics.exponentials.spectrum import segment
from ...numerics.products.axes import Groups, along, dense_in_turn, flattened, restored
from ...numerics.products.sparse import Entries, Packing, packing_for, packing_for_traced
from ..context import Context
from .coefficient import Coefficient, CoefficientLike
from .generator import Generator, StoredPhis, When

Product = Callable[[jax.Array], jax.Array]


def generator_of(
    context: Context,
    matrix: Coefficient,
    like: Entries | jax.ShapeDtypeStruct,
    groups: Groups,
    needs_phis: bool,
) -> Generator:
    """The generator of a bound `matrix` with the shapes `like`.

    Without `needs_phis`, it is asked for no phi function but the exponential.
    """
    if not isinstance(like, Entries) and (len(groups) == 1 or not needs_phis):
        return Dense(matrix, groups, context.tune_for)
    # The exponential of a sum over axes is a product, but its other phi functions are not.
    ellipse, loops = _known_ahead(context, matrix.value, len(groups))
    packing = None
    if not isinstance(like, Entries):
        form = Partial(_dense_product)
    elif callable(matrix.value):
        answer = functools.partial(_packing_of, context, matrix)
        packing, places = matrix.value.recall("packing", answer)
        form = Partial(_sparse_product, packing, places)
    else:
        packing, packed = _packed(matrix.value, real_dtype(context.y))
        matrix, form = Coefficient(packed, False), Partial(_packed_product, packing)
    halo = packing.halo if packing and len(groups) == 1 and context.tune_for == "cpu" else 0
    loops = loops._replace(real=not is_complex(like), halo=halo)
    is_narrow = packing is not None and packing.is_banded and packing.halo <= FEW
    return _Series(matrix, form, groups, like.shape[0], ellipse, loops, is_narrow)


class Dense(StoredPhis):
    """A dense matrix, whose exponential is computed whole."""

    coefficient: Coefficient
    groups: Groups
    tune_for: str

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    def family(self, y: PyTree) -> Hashable:
        return _family(self.groups, y)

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


class _Series(Generator):
    """A matrix whose exponential is only ever applied, as a series of its products."""

    coefficient: Coefficient
    form: Callable[..., Product]  # From (coefficient, when, args), for the last axis.
    groups: Groups
    size: int
    ellipse: Ellipse | None  # None if it has to be guessed.
    loops: Loops
    is_narrow: bool  # A band so narrow that devices need only the edges of each other's blocks.

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    def family(self, y: PyTree) -> Hashable:
        return _family(self.groups, y)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        return self._summed(self.form(self.coefficient, when, args), y)

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        if self.ellipse is not None:
            return faber.series_on(self.ellipse, h, count, self.loops)
        like = jnp.zeros(self.size, real_dtype(y))
        like = like if self.loops.real else complexify(like)
        product = self.form(self.coefficient, when, args)
        return faber.series_for(product, like, len(self.groups) * h, count, self.loops)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        product, (axes, *others) = self.form(self.coefficient, when, args), self.groups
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
            return tiled_again(axes, along(axes, product, made_whole(axes, y)))

        return added(map(term, self.groups))


def _family(groups: Groups, y: PyTree) -> Hashable:
    """The family of a dense or sparse matrix. Its axes are counted from the end."""
    rank = jax.tree.leaves(y)[0].ndim
    return "Linear", frozenset(tuple(axis % rank - rank for axis in group) for group in groups)


def _dense_product(matrix: Coefficient, when: When, args: PyTree) -> Product:
    value = when.mean(lambda t: jnp.asarray(matrix(t, args)))
    return lambda x: dense_in_turn(((-1,),), in_precision(value, x.dtype), x)


def _packed_product(packing: Packing, packed: Coefficient, when: When, args: PyTree) -> Product:
    return functools.partial(packing.product, packed.value)


def _sparse_product(
    packing: Packing | None, places: jax.Array | None, matrix: Coefficient, when: When, args: PyTree
) -> Product:
    if packing is not None:
        values = when.mean(lambda t: matrix(t, args).values)
        return functools.partial(packing.product, packing.pack(values, places))
    parts = [matrix(t, args) for t in when.times]
    values = [scale(w, x.values + 0.0) for w, x in zip(when.weights, parts, strict=True)]
    packing = packing_for_traced(jnp.concatenate([x.indices for x in parts]), parts[0].shape[0])
    return functools.partial(packing.product, packing.pack(jnp.concatenate(values), None))


def _packing_of(context: Context, matrix: Coefficient) -> tuple[Packing | None, jax.Array | None]:
    """The packing of a function's matrix, if its indices depend on neither the time nor `args`."""
    found: list[PyTree] = [None, None]

    def look(t: jax.Array, data: list[PyTree]) -> None:
        with jax.ensure_compile_time_eval():
            entries = matrix(t, context.arguments._replace(data=data).value)
        if not is_traced(entries.indices):
            found[:] = packing_for(np.asarray(entries.indices), entries.shape[0])

    jax.eval_shape(look, context.time, context.arguments.data)
    return _on_device(tuple(found))


def _packed(matrix: Entries, dtype: np.dtype) -> tuple[Packing, PyTree]:
    """The packing of a constant sparse matrix and its packed values, kept from call to call."""
    size = matrix.shape[0]
    if is_traced(matrix.indices):
        packing = packing_for_traced(matrix.indices, size)
        return packing, packing.pack(matrix.values, None)

    def arranged() -> tuple[Packing, PyTree]:
        packing, places = packing_for(np.asarray(matrix.indices), size)
        return _on_device(packing), places

    def packed() -> PyTree:
        entry_dtype = complex_dtype(dtype) if is_complex(matrix) else dtype
        return _on_device([x.astype(entry_dtype) for x in packing.pack(matrix.values, places)])

    packing, places = remembered([matrix.indices], ("packing", size), arranged)
    if is_traced(matrix.values):
        return packing, packing.pack(matrix.values, places)
    return packing, remembered([matrix.indices, matrix.values], ("packed", size, dtype), packed)


def _on_device(tree: PyTree) -> PyTree:
    with eagerly(), without_a_mesh():  # They are kept for later calls, whose mesh may be another.
        return jax.tree.map(jnp.asarray, tree)


def _known_ahead(
    context: Context, matrix: CoefficientLike, count: int
) -> tuple[Ellipse | None, Loops]:
    """For the sum of `count` copies of a concrete matrix: an ellipse, and loops of known length."""
    loops = Loops(context.tune_for)
    if callable(matrix) or is_traced(matrix):
        return None, loops
    bounds = remembered(jax.tree.leaves(matrix), ("segment", matrix.shape), lambda: segment(matrix))
    if bounds is None:
        return None, loops
    ellipse, dtype = bounds.scaled(count), real_dtype(context.y)
    if context.sizes is not None:
        eps = float(np.finfo(dtype).eps)
        loops = faber.known_loops(loops, ellipse, context.sizes, eps)
    # A loose bound costs more substeps than a guess would, unless it saves a GPU its waits.
    loose = (ellipse.end - ellipse.slowest).real > 0.04 * abs(ellipse.radius)
    if loose and not (context.tune_for == "gpu" and loops.terms.known):
        return None, Loops(context.tune_for)
    dtypes = [complex_dtype(dtype) if np.iscomplexobj(x) else dtype for x in ellipse]
    return Ellipse(*map(np.asarray, ellipse, dtypes)), loops
