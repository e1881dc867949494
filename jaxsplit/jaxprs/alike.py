"""Run a field on the stacks of a state. If it treats their arrays alike, it runs once for each.

That is so for a field such as `jax.tree.map(f, y)`, in which each result reads only its own array.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._jax.stacking import Stacking
from .._jax.trees import cast
from .._jax.types import Numeric, PyTree, StateFunction
from .._jax.unstable.jaxprs import Code, Literal, Operand, one_result, run_jaxpr
from .primitives import Is, contains


class _Formula(NamedTuple):
    """How a value is computed."""

    number: int  # The same for values that differ only in which arrays of a stack they read.
    reads: frozenset[int]  # The places of the state's arrays that it depends on.


def field_on_stacks(
    stacking: Stacking, field: StateFunction, t: Numeric, stacks: list[jax.Array], args: PyTree
) -> list[jax.Array]:
    """The stacks of `field`'s result."""

    def of_leaves(leaves: list[jax.Array]) -> list[jax.Array]:
        y = jax.tree.unflatten(stacking.structure, leaves)
        return jax.tree.leaves(cast(field(t, y, args), y))

    # Without the barrier, a sub-solver would find the arrays, and write out its stages for each.
    leaves = jax.tree.leaves(stacking.unstacked(jax.lax.optimization_barrier(stacks)))
    code = Code.of(jax.make_jaxpr(of_leaves)(leaves))
    if not _treats_alike(code, stacking.groups):
        return stacking.stacked(run_jaxpr(*code, *leaves))

    def of_group(group: Sequence[int], stack: jax.Array) -> jax.Array:
        of_first = functools.partial(run_jaxpr, *one_result(code, group[0]))

        def of_row(row: jax.Array) -> jax.Array:
            return of_first(*(row if k == group[0] else None for k in range(len(leaves))))[0]

        return jax.vmap(of_row)(stack) if len(group) > 1 else of_row(stack)

    return list(map(of_group, stacking.groups, stacks))


def _treats_alike(code: Code, groups: Sequence[Sequence[int]]) -> bool:
    """Whether each result reads only its own input, by one formula for a whole group."""
    if contains(
        code.jaxpr, Is.UNMASKABLE
    ):  # A callback must see each array, and may refuse `vmap`.
        return False
    results = _formulas(code, groups)
    are_apart = all(formula.reads <= {k} for k, formula in enumerate(results))
    return are_apart and all(len({results[k].number for k in group}) == 1 for group in groups)


def _formulas(code: Code, groups: Sequence[Sequence[int]]) -> list[_Formula]:
    """The formula of each result."""
    jaxpr, numbers = code.jaxpr, dict[Hashable, int]()

    def formula(key: Hashable, reads: frozenset[int] = frozenset()) -> _Formula:
        return _Formula(numbers.setdefault(key, len(numbers)), reads)

    def read(operand: Operand) -> _Formula:
        if isinstance(operand, Literal):
            return formula((operand.aval, np.asarray(operand.val).tobytes()))
        return known.get(operand) or formula(operand)

    known = {jaxpr.invars[k]: formula(group[0], frozenset({k})) for group in groups for k in group}
    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        key = eqn.primitive, tuple(eqn.params.items()), tuple(x.number for x in operands)
        reads = frozenset[int]().union(*(x.reads for x in operands))
        known.update({var: formula((key, k), reads) for k, var in enumerate(eqn.outvars)})
    return list(map(read, jaxpr.outvars))
