"""Helpers for pytrees of arrays, all explicit about dtypes."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .types import Numeric, PyTree, Shaped, TreeStructure

FEW = 16  # An axis up to this long holds separate quantities. A longer one is taken for a grid.
LARGE = 2**14  # From this many entries, running time matters more than compile time.
_HUGE = 2**18  # From this many, memory matters more than either.
_ARRAYS = np.ndarray, np.generic, jax.Array


def is_array(x: object) -> bool:
    return isinstance(x, _ARRAYS)


def is_complex(x: Numeric) -> bool:
    return getattr(x.dtype, "kind", None) == "c"


def is_inexact(x: Numeric) -> bool:
    """Whether `x` is a floating or complex array. Any other leaf may be given."""
    return is_array(x) and jnp.issubdtype(x.dtype, jnp.inexact)


def all_real(tree: PyTree) -> bool:
    return not any(map(is_complex, jax.tree.leaves(tree)))


def all_complex(tree: PyTree) -> bool:
    return all(map(is_complex, jax.tree.leaves(tree)))


def abstract(x: Numeric) -> jax.ShapeDtypeStruct:
    """The shape and dtype that `x` has under `jit`, wherever it is placed."""
    if isinstance(x, jax.ShapeDtypeStruct):
        return x
    kind = jax.typeof(x)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def real_dtype(tree: PyTree) -> np.dtype:
    """The widest real precision among the leaves."""
    return np.result_type(*(np.finfo(x.dtype).dtype for x in jax.tree.leaves(tree)))


def same_structure(a: PyTree, b: PyTree) -> bool:
    return len({jax.tree.structure(a), jax.tree.structure(b)}) == 1


def entries(tree: PyTree) -> int:
    return sum(x.size for x in jax.tree.leaves(tree))


def is_huge(tree: PyTree) -> bool:
    return entries(tree) >= _HUGE


def nbytes(tree: PyTree) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def in_precision(x: Numeric, dtype: DTypeLike) -> jax.Array:
    """`x` with the precision of `dtype`, real or complex as it was."""
    x = jnp.asarray(x)
    return x.astype(complex_dtype(dtype) if is_complex(x) else jnp.finfo(dtype).dtype)


def full_precision(x: Shaped) -> jax.lax.Precision:
    """The setting with which a matrix product keeps all the digits of arrays like `x`.

    A GPU rounds only single precision. In double, JAX 0.12.2 on a CPU can take twice as long if it
    is asked for the highest.
    """
    return jax.lax.Precision.DEFAULT if jnp.finfo(x.dtype).bits == 64 else jax.lax.Precision.HIGHEST


def cast(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` with the dtypes of `like`. It refuses to drop an imaginary part."""

    def leaf(x: ArrayLike, y: Shaped) -> jax.Array:
        x = jnp.asarray(x)
        require_room_for_imaginary(x, y)
        return x.astype(y.dtype)

    return jax.tree.map(leaf, tree, like)


def require_room_for_imaginary(x: Numeric, y: PyTree) -> None:
    """Refuse a complex `x` for a state `y` that has a real array."""
    if is_complex(x) and not all_complex(y):
        raise TypeError(
            "A real state was given a complex step or value, and would lose its imaginary part. "
            "Start from a complex y0, or let the operator's result_like say that it is complex."
        )


def complexify(tree: PyTree) -> PyTree:
    """`tree`, of arrays or of their shapes, with every leaf complex."""

    def leaf(x: Shaped) -> Shaped:
        if isinstance(x, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(x.shape, complex_dtype(x.dtype))
        return x.astype(complex_dtype(x.dtype))

    return jax.tree.map(leaf, tree)


def project(tree: PyTree, like: PyTree) -> PyTree:
    """Drop the imaginary part of each leaf that is real in `like`."""
    return jax.tree.map(lambda x, y: x if is_complex(y) else x.real, tree, like)


def promote(tree: PyTree, result: PyTree) -> PyTree:
    """Make each leaf complex that is complex in `result`."""
    return jax.tree.map(lambda x, r: complexify(x) if is_complex(r) else x, tree, result)


def conjugate(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, tree)


def real_parts(tree: PyTree) -> PyTree:
    """`tree` with a pair of real arrays for each complex one."""
    return jax.tree.map(lambda x: (x.real, x.imag) if is_complex(x) else x, tree)


def from_real_parts(parts: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, p: jax.lax.complex(*p) if is_complex(x) else p, like, parts)


def by_parts(function: Callable[..., jax.Array], *xs: jax.Array) -> jax.Array:
    """A real, linear `function` of complex arrays, from their real and imaginary parts."""
    return jax.lax.complex(*jax.vmap(function)(*(jnp.stack([x.real, x.imag]) for x in xs)))


def scale(factor: Numeric, x: jax.Array) -> jax.Array:
    """`factor * x` in the dtype of `x`. A real factor costs no complex product."""
    if is_complex(x) and not is_complex(factor):
        factor = in_precision(factor, x.dtype)
        return jax.lax.complex(factor * x.real, factor * x.imag)
    require_room_for_imaginary(factor, x)
    return factor.astype(x.dtype) * x


def add_scaled(y: PyTree, factor: jax.Array, direction: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a + scale(factor, b), y, direction)


def added(trees: Iterable[PyTree]) -> PyTree:
    """The sum of pytrees of one structure."""
    return jax.tree.map(lambda x, *rest: sum(rest, x), *trees)


def padded(x: jax.Array, halo: int) -> jax.Array:
    """`x` with `halo` zeros at both ends of its last axis."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(halo, halo)]) if halo else x


def combination(factors: Sequence[jax.Array] | Numeric, trees: Sequence[PyTree]) -> PyTree:
    """The sum of each tree times its factor. Spare factors are ignored."""
    total = jax.tree.map(functools.partial(scale, factors[0]), trees[0])
    for k in range(1, len(trees)):
        total = add_scaled(total, factors[k], trees[k])
    return total


def weighted_sum(factors: Sequence[Numeric], xs: Sequence[jax.Array]) -> jax.Array:
    """`combination` of arrays, with factors that line up with their last axes."""
    return combination([jax.lax.broadcast_to_rank(x, xs[0].ndim) for x in factors], xs)


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(_where, condition), if_true, if_false)


def _where(condition: ArrayLike, a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.where`. That is a call of its own, which takes JAX far longer to differentiate."""
    kind, test = jax.typeof(a), jax.typeof(condition)
    if kind == jax.typeof(b) and (test.shape, test.dtype) == ((), bool) and not kind.weak_type:
        return jax.lax.select_n(condition, b, a)
    return jnp.where(condition, a, b)


def take(tree: PyTree, index: ArrayLike) -> PyTree:
    """Row `index` of every leaf. An index out of range gives the nearest row."""
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), tree)


def all_finite(tree: PyTree, tune_for: str | None = None) -> jax.Array:
    """Whether every entry is finite.

    A CPU would compute an array a second time to test its entries, but not for a dot product.
    """

    def leaf(x: jax.Array) -> jax.Array:
        if tune_for == "cpu" and x.size > FEW:
            weights = jnp.full_like(x, 0.5 / x.size)  # So small that the sum cannot overflow.
            x = jnp.tensordot(jax.lax.stop_gradient(x), weights, x.ndim)
        return jnp.isfinite(x).all()

    return functools.reduce(jnp.logical_and, map(leaf, jax.tree.leaves(tree)))


def nan_like(tree: PyTree) -> PyTree:
    """NaN in every floating leaf, and zero in the others."""
    return jax.tree.map(lambda x: jnp.full_like(x, jnp.nan if is_inexact(x) else 0), tree)


def up_to(like: PyTree, tree: PyTree) -> list[PyTree]:
    """The subtree of `tree` at each leaf of `like`."""
    structure: TreeStructure = jax.tree.structure(like)
    return structure.flatten_up_to(tree)


def with_leaves(tree: PyTree, new: Mapping[int, PyTree]) -> PyTree:
    """`tree` with the leaves at some places replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [new.get(k, x) for k, x in enumerate(leaves)])
