"""Run code on a small state entry by entry, so that its trace shows which entry reads which.

An array is held as a NumPy array of objects, each a traced scalar or a known number. Indexing and
stacking then leave no trace, and nor does a product with a known 0. Any primitive that has no rule
here gets whole arrays, so that all its results read all its operands. That is always right.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.types import Numeric
from .._jax.unstable.jaxprs import (
    Code,
    JaxprEqn,
    Operand,
    apply_primitive,
    called_code,
    name_of,
    run_equation,
    type_of,
)
from .._jax.unstable.tracing import eagerly, is_traced, without_a_mesh
from .evaluate import evaluate
from .primitives import Is, has, row_of

Value: TypeAlias = Numeric  # A whole array, or an array of objects that holds one apart.
Results: TypeAlias = list[Value] | None  # None if an equation needs whole arrays after all.
_MOST_ENTRIES = 2048  # An equation that would trace more scalars than this gets whole arrays.


def by_entries(code: Code, inputs: Sequence[Value]) -> list[Value]:
    """The results of `code`, some of whose inputs are `apart`. `entries_of` reads a result."""
    return evaluate(code, inputs, _equation)


def apart(entries: Iterable[Numeric], shape: Sequence[int]) -> np.ndarray:
    """The array of this shape with these scalars as its entries, in C order."""
    array = np.empty(shape, object)
    for index, entry in zip(np.ndindex(*shape), entries, strict=True):
        array[index] = entry
    return array


def entries_of(x: Value) -> list[Numeric]:
    """The scalars in `x`, in C order."""
    if _is_apart(x):
        return list(x.flat)
    if not is_traced(x):
        return list(np.asarray(x).flat)
    return [entry_of(x, index) for index in np.ndindex(*x.shape)]


def entry_of(x: jax.Array, index: tuple[int, ...]) -> jax.Array:
    if not index:
        return x
    return jax.lax.squeeze(jax.lax.slice(x, index, [k + 1 for k in index]), range(x.ndim))


def whole(x: Value) -> Numeric:
    """`x` as an ordinary array."""
    if not _is_apart(x):
        return x
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else x[()]


def _is_apart(x: Value) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def _is_known(x: Value) -> bool:
    return not (_is_apart(x) or is_traced(x))


def _equals(x: Value, number: int) -> bool:
    return _is_known(x) and bool(x == number)


def _as_apart(x: Value) -> np.ndarray:
    return x if _is_apart(x) else apart(entries_of(x), np.shape(x))


def _equation(eqn: JaxprEqn, read: Callable[[Operand], Value]) -> Sequence[Value]:
    name, xs = name_of(eqn), list(map(read, eqn.invars))
    xs = [
        np.asarray(x, type_of(var).dtype) if isinstance(x, int | float | complex) else x
        for x, var in zip(xs, eqn.invars, strict=True)
    ]
    if name in ("jit", "jax.ndtr"):
        return by_entries(called_code(eqn), xs)
    sizes = [np.prod(type_of(x).shape) for x in (*eqn.invars, *eqn.outvars)]
    if all(0 < size <= _MOST_ENTRIES for size in sizes):
        if any(map(_is_apart, xs)) and (results := _of_entries(name, eqn, xs)):
            return results
        if all(map(_is_known, xs)) and _can_run_now(name):
            return _now(eqn, *xs)
    return run_equation(eqn, *map(whole, xs))


def _can_run_now(name: str) -> bool:
    is_plain = has(name, Is.POINTWISE) or has(name, Is.MOVE) or name == "iota"
    return is_plain and name != "pvary"  # That one needs the `shard_map` round it.


def _now(eqn: JaxprEqn, *xs: Numeric) -> list[np.ndarray]:
    with eagerly(), without_a_mesh():
        return list(map(np.asarray, apply_primitive(eqn, *xs)))


def _of_entries(name: str, eqn: JaxprEqn, xs: list[Value]) -> Results:
    if has(name, Is.POINTWISE):
        shape = type_of(eqn.outvars[0]).shape
        columns = (np.broadcast_to(_as_apart(x), shape).flat for x in xs)
        return [apart((_on_scalars(name, eqn, *row) for row in zip(*columns, strict=True)), shape)]
    if has(name, Is.MOVE):
        return _moved(name, eqn, xs)
    if len({type_of(x).dtype for x in (*eqn.invars[::2], eqn.invars[-1], *eqn.outvars)}) > 1:
        return None
    rule = _SUMS_AND_PRODUCTS.get(name)
    return rule(eqn, *xs) if rule and type_of(eqn.outvars[0]).dtype.kind in "fc" else None


def _on_scalars(name: str, eqn: JaxprEqn, *xs: Numeric) -> Numeric:
    dtype = type_of(eqn.outvars[0]).dtype
    if name == "select_n" and _is_known(xs[0]):
        return xs[1 + int(xs[0])]
    if name == "pow" and _equals(xs[1], 0):
        return dtype.type(1)
    if name == "pow" and _equals(xs[1], 1):
        return xs[0]
    if name in ("add", "mul") and all(x.dtype == dtype for x in xs):
        return _add(*xs) if name == "add" else _multiply(*xs)
    if all(map(_is_known, xs)) and _can_run_now(name):
        return _now(eqn, *xs)[0][()]
    return apply_primitive(eqn, *xs)[0]


def _add(a: Numeric, b: Numeric) -> Numeric:
    return b if _equals(a, 0) else a if _equals(b, 0) else a + b


def _subtract(a: Numeric, b: Numeric) -> Numeric:
    return _add(a, -b)


def _multiply(a: Numeric, b: Numeric) -> Numeric:
    if _equals(a, 0) or _equals(b, 1):
        return a
    return b if _equals(b, 0) or _equals(a, 1) else a * b


def _moved(name: str, eqn: JaxprEqn, xs: list[Value]) -> Results:
    """The results of a primitive that only moves entries, found by moving their numbers."""
    places, dtype = row_of(name).linear_in or range(len(xs)), type_of(eqn.outvars[0]).dtype
    if dtype.kind not in "fc" or not all(_is_known(x) or k in places for k, x in enumerate(xs)):
        return None
    entries, numbers = list[Numeric](), {}
    for k in places:
        numbers[k] = len(entries) + np.arange(np.size(xs[k])).reshape(np.shape(xs[k]))
        entries += entries_of(xs[k])

    def moved(first: int) -> list[np.ndarray]:
        operands = (
            np.asarray(first + numbers[k], dtype) if k in numbers else x for k, x in enumerate(xs)
        )
        return [x.real - first for x in _now(eqn, *operands)]

    # A lookup that is out of bounds may give a constant, which does not move with the numbers.
    if not all(map(np.array_equal, results := moved(0), moved(1))):
        return None
    return [apart((entries[int(k)] for k in x.flat), x.shape) for x in results]


def _scattered(
    combine: Callable[[Numeric, Numeric], Numeric],
    eqn: JaxprEqn,
    x: Value,
    indices: Value,
    updates: Value,
) -> Results:
    """`x.at[indices].add(updates)` or the like. Its transpose shows where each update goes."""
    if not _is_known(indices):
        return None
    dtype, entries = type_of(eqn.outvars[0]).dtype, entries_of(x)
    numbers = np.arange(1, len(entries) + 1).reshape(np.shape(x)).astype(dtype)
    with eagerly(), without_a_mesh():
        blank = np.zeros(np.shape(updates), dtype)
        _, pull_back = jax.vjp(lambda new: apply_primitive(eqn, numbers, indices, new)[0], blank)
        targets = abs(np.asarray(pull_back(numbers)[0])).astype(int)
    for target, update in zip(targets.flat, entries_of(updates), strict=True):
        if target:  # An update that is out of bounds is dropped.
            entries[target - 1] = combine(entries[target - 1], update)
    return [apart(entries, np.shape(x))]


def _reduced(combine: Callable[[Numeric, Numeric], Numeric], eqn: JaxprEqn, x: Value) -> Results:
    shape, axes = type_of(eqn.outvars[0]).shape, eqn.params["axes"]
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(int(np.prod(shape)), -1)
    return [apart((functools.reduce(combine, row) for row in rows), shape)]


def _dot(eqn: JaxprEqn, a: Value, b: Value) -> Results:
    summed, batch = eqn.params["dimension_numbers"]

    def as_rows(side: int, x: Value) -> np.ndarray:
        """`x` with three axes: the batch, what is kept, and what is summed."""
        kept = [k for k in range(np.ndim(x)) if k not in (*summed[side], *batch[side])]
        groups = [list(batch[side]), kept, list(summed[side])]
        lengths = [int(np.prod([np.shape(x)[k] for k in group])) for group in groups]
        return _as_apart(x).transpose(sum(groups, [])).reshape(lengths)

    shape = type_of(eqn.outvars[0]).shape
    if np.prod([*shape, *(np.shape(a)[k] for k in summed[0])]) > 16 * _MOST_ENTRIES:
        return None
    sums = (
        functools.reduce(_add, map(_multiply, row, column))
        for rows, columns in zip(as_rows(0, a), as_rows(1, b), strict=True)
        for row in rows
        for column in columns
    )
    return [apart(sums, shape)]


_SUMS_AND_PRODUCTS: dict[str, Callable[..., Results]] = {
    "scatter-add": functools.partial(_scattered, _add),
    "scatter-sub": functools.partial(_scattered, _subtract),
    "reduce_sum": functools.partial(_reduced, _add),
    "reduce_prod": functools.partial(_reduced, _multiply),
    "dot_general": _dot,
}
