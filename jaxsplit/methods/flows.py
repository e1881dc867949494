"""A method as a list of flows, and its two other forms: a table, and a list of sweeps.

A flow advances one operator over a fraction of the step, which is its coefficient.
A sweep is one Lie-Trotter pass over the operators, forward (1..N) or backward (N..1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.types import Numeric
from .._jax.unstable.tracing import is_traced

_ROUNDING = 4 * np.finfo(float).eps


class Flows(NamedTuple):
    """Flow k advances operator `sequence[k]` by `coefficients[k]` times the step."""

    sequence: tuple[int, ...]
    coefficients: Numeric


class Terms(NamedTuple):
    """A weighted sum of lists of flows, each of which starts from the same state."""

    flows: tuple[Flows, ...]
    weights: Numeric


class Sweeps(NamedTuple):
    """Sweep k covers `weights[k]` times the step, and runs from N to 1 if `backward[k]`."""

    weights: Numeric
    backward: tuple[bool, ...]


def merged(sequence: Sequence[int], coefficients: Numeric) -> Flows:
    """The flows without zeros, and with neighbouring flows of one operator joined.

    Traced coefficients have no value to compare with zero, so none of them is dropped.
    """
    traced = is_traced(coefficients)
    operators: list[int] = []
    kept: list[Numeric] = []
    for operator, coefficient in zip(sequence, coefficients, strict=True):
        if operators and operators[-1] == operator:
            operators.pop()
            last = kept.pop()
            coefficient = coefficient + last if traced else _cancelling_sum(coefficient, last)
        if traced or coefficient != 0:
            operators.append(int(operator))
            kept.append(coefficient)
    if traced:
        return Flows(tuple(operators), jnp.stack(kept))
    values = np.array(kept, dtype=complex)
    return Flows(tuple(operators), values if values.imag.any() else values.real.copy())


def _cancelling_sum(a: complex, b: complex) -> complex:
    """a + b, where a part that cancels to rounding is exactly zero."""
    total, noise = complex(a + b), _ROUNDING * max(abs(a), abs(b))
    return complex(*(0.0 if abs(part) <= noise else part for part in (total.real, total.imag)))


def expanded(sums: Sequence[Terms], weights: Numeric) -> Terms:
    """The weighted sum of `sums` as one sum, whose weights are outer weight times inner weight."""
    outer = weights[np.repeat(range(len(sums)), [len(terms.flows) for terms in sums])]
    outer, inner = in_common_dtype([outer, concatenate([terms.weights for terms in sums])])
    all_flows = tuple(flows for terms in sums for flows in terms.flows)
    return Terms(all_flows, concatenate([outer * inner]))


def concatenate(arrays: list[Numeric]) -> Numeric:
    """`arrays` end to end. Unless it is traced, the result is read-only, and real if it can be."""
    if is_traced(arrays):
        return jnp.concatenate(in_common_dtype(arrays))
    values = np.concatenate(arrays)
    values = values if values.imag.any() else values.real.copy()
    values.flags.writeable = False
    return values


def in_common_dtype(arrays: list[Numeric]) -> list[Numeric]:
    """`arrays` in the widest of their dtypes, and as JAX's if any is traced."""
    dtype = np.result_type(*(x.dtype for x in arrays))
    if is_traced(arrays):
        return [jnp.asarray(x).astype(jax.dtypes.canonicalize_dtype(dtype)) for x in arrays]
    return [np.asarray(x, dtype) for x in arrays]


def from_table(table: Numeric) -> Flows:
    """The flows of a table of shape (stages, operators), read row by row."""
    rows, columns = table.shape
    return merged(list(range(columns)) * rows, table.reshape(-1))


def to_table(flows: Flows, n_operators: int) -> Numeric:
    """The table of shape (stages, operators) that holds `flows` in the fewest rows."""
    columns = np.array(flows.sequence)
    rows = np.cumsum(np.diff(columns, prepend=-1) <= 0)
    shape, dtype = (rows[-1] + 1, n_operators), flows.coefficients.dtype
    if is_traced(flows.coefficients):
        return jnp.zeros(shape, dtype).at[rows, columns].set(flows.coefficients)
    table = np.zeros(shape, dtype)
    table[rows, columns] = flows.coefficients
    table.flags.writeable = False
    return table


def from_sweeps(sweeps: Sweeps, n_operators: int) -> Flows:
    """The flows that `sweeps` take over `n_operators` operators."""
    forward = list(range(n_operators))
    sequence = [k for backward in sweeps.backward for k in (forward[::-1] if backward else forward)]
    return merged(sequence, np.repeat(sweeps.weights, n_operators))


def to_sweeps(flows: Flows, n_operators: int, forward: Sequence[int]) -> Sweeps | None:
    """The sweeps that make up `flows`, or None if none do or there are under three operators.

    A forward sweep takes the operators in the order of their first appearance in `forward`.
    """
    numbering = {operator: k for k, operator in enumerate(dict.fromkeys(forward))}
    if n_operators < 3 or not len(numbering) == len(set(flows.sequence)) == n_operators:
        return None
    sequence = tuple(numbering[operator] for operator in flows.sequence)
    # Sweeps merge only at their ends, so operator 1 shows each sweep's weight and direction.
    places = [k for k, operator in enumerate(sequence) if operator == 1]
    sweeps = Sweeps(flows.coefficients[places], tuple(sequence[k - 1] != 0 for k in places))
    rebuilt = from_sweeps(sweeps, n_operators)
    same = rebuilt.sequence == sequence and np.allclose(
        rebuilt.coefficients, flows.coefficients, rtol=0, atol=1e-14
    )
    return sweeps if same else None
