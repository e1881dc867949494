"""Which singular mass matrices a `js.Linear` takes, and how it refuses the others.

If M is singular, some combinations of the equations M y' = A y + s are constraints. The system has
*index 1* if those determine the rest of the state: that is, if M becomes regular once each of its
zero rows is replaced by that row of A. Only the Radau methods can step such a system.
"""

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.memory import remembered
from ..._jax.trees import full_precision, scale
from ..._jax.types import PyTree
from ..._jax.unstable.tracing import eagerly, without_a_mesh
from ..._status import Flowed, Status, status_unless, worst
from ...numerics.linear_solves.solver import ByInverse, LinearSolver
from ...numerics.products.storage import (
    AsArray,
    Matrix,
    as_dense,
    in_precision_of,
    matrix_sum,
    row_sums,
    with_rows_scaled,
)
from ..bound import Bound, BoundWrapper
from ..context import Context
from .generator import Generator
from .pencil import Pencil, fastest_rate, solver_for_sum

_MOST_ROTATED = 256  # In a larger sparse M, only a zero row is recognised as a constraint.


def with_mass_checked(context: Context, bound: Bound, pencil: Pencil, obstacle: str) -> Bound:
    """`bound`, once its mass is known to be allowed. If only the solve can tell, each flow checks.

    The `obstacle` says why this flow cannot take a singular M of index 1. It is "" if it can.
    """
    if pencil.mass.is_regular:
        return bound
    is_singular = pencil.mass.is_regular is False
    if obstacle and is_singular:
        raise ValueError(f"{context.label} has a singular mass matrix, {obstacle}")
    solver = None if obstacle else solver_for_sum(pencil.mass.matrix, pencil.matrix)
    if solver and is_singular and pencil.matrix.concrete is not None:
        _require_index_one(context, solver, pencil)
        return _MaybeSingular(bound, pencil, solver, is_checked=True)
    return _MaybeSingular(bound, pencil, solver, is_checked=False)


class _MaybeSingular(BoundWrapper):
    """A linear operator whose mass matrix is not known to be regular."""

    pencil: Pencil
    solver: LinearSolver | None  # For M - hA. None if M has to be regular.
    is_checked: bool

    @property
    def generator(self) -> Generator | None:
        return self.operator.generator

    def source_at(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self.operator.source_at(t, y, args)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        if self.pencil.mass.is_regular is False:
            raise NotImplementedError("A js.Linear with a singular mass has no vector field.")
        return self.operator.field(t, y, args)

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        prepared = self.operator.prepare(h, y, args)
        if self.is_checked:
            return prepared, None
        mass, args = frozen(self.pencil.mass), frozen(args)
        if self.solver is None:
            fine = mass.solver.is_regular(mass.factored_for(args))
        else:
            values = (frozen(x.value(None, args)) for x in (mass.matrix, self.pencil.matrix))
            fine = _has_index_one(self.solver, *values)
        return prepared, status_unless(fine, Status.SINGULAR_MASS)

    def advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree, source: PyTree
    ) -> Flowed:
        y, status = self.operator.advance(t, h, y, args, prepared[0], source)
        return y, worst(status, prepared[1])


def _require_index_one(context: Context, solver: LinearSolver, pencil: Pencil) -> None:
    terms = pencil.mass.matrix, pencil.matrix

    def answer() -> bool:
        with eagerly(), without_a_mesh():
            values = (in_precision_of(x.concrete, x.like.dtype) for x in terms)
            return bool(_has_index_one(solver, *values))

    arrays = jax.tree.leaves([x.concrete for x in terms])
    if not remembered(arrays, ("index", pencil.matrix.like), answer):
        raise ValueError(
            f"{context.label} has a singular mass matrix, and its constraints do not determine the "
            "rest of the state. So the index is above 1, or there is no unique solution. Reduce "
            f"the index to 1. In a sparse matrix of over {_MOST_ROTATED} rows, each constraint "
            "also has to be a zero row of the mass."
        )


@jax.jit
def _has_index_one(solver: LinearSolver, mass: Matrix, matrix: Matrix) -> jax.Array:
    """Whether the index is 0 or 1. The `solver` is that for sums of the two."""
    if mass.shape[0] <= _MOST_ROTATED or isinstance(solver, ByInverse):
        solver = ByInverse(AsArray())
        mass, matrix = _with_zero_rows(as_dense(mass), as_dense(matrix))
    is_constraint = (row_sums(mass) == 0).astype(jnp.finfo(mass.dtype).dtype)
    replaced = matrix_sum([mass, with_rows_scaled(matrix, is_constraint)])
    return solver.is_regular(solver.factor(replaced))


def _with_zero_rows(mass: jax.Array, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same equations in other combinations, so that each constraint is a zero row of M."""
    # Each equation gets entries of size 1 or less, or else its rounding could swamp another.
    sizes, rates = row_sums(mass), row_sums(matrix)
    fastest = fastest_rate(mass, matrix)
    mass = scale(1 / jnp.where(sizes > 0, sizes, 1)[:, None], mass)
    units = jnp.where(sizes > 0, fastest * sizes, rates)
    matrix = scale(1 / jnp.where(units > 0, units, 1)[:, None], matrix)
    left, rounding = jnp.linalg.svd(mass)[0], 4 * len(mass) * jnp.finfo(mass.dtype).eps

    def combined(rows: jax.Array) -> jax.Array:
        with jax.numpy_dtype_promotion("standard"):
            new = jnp.matmul(left.conj().T, rows, precision=full_precision(rows))
        return jnp.where(abs(new) > rounding * abs(rows).sum(axis=0, keepdims=True), new, 0)

    return combined(mass), combined(matrix)
