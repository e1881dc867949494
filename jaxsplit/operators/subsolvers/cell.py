"""What the sub-solvers for one stiff cell share: the field as a small system of equations."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import (
    cast,
    complex_dtype,
    entries,
    from_real_parts,
    in_precision,
    is_complex,
    real_dtype,
    real_parts,
)
from ..._jax.types import Numeric, PyTree, StateFunction
from ..._jax.unstable import is_traced
from ...jaxprs.entries import Value, apart, entry_of
from ...numerics.stiff.elimination import Unknowns
from ...numerics.stiff.system import System, small_system
from ...staging.traced import Traced
from .protocol import SolvedField

MOST_UNKNOWNS = 512
_LARGEST_TABLE = 2048


class Table:
    """What is known ahead of an array that a field holds, such as a stoichiometric matrix.

    Its values are data, but which reaction touches which species shapes the program. So this is a
    part of the compile cache's key: all of an array of integers, and the zeros of a matrix.
    """

    def __init__(self, values: np.ndarray) -> None:
        self.is_whole = values.dtype.kind in "biu"
        self.known = values.copy() if self.is_whole else values != 0
        self._key = self.is_whole, values.shape, self.known.dtype, self.known.tobytes()

    @classmethod
    def of(cls, x: Numeric) -> "Table | None":
        """The table of `x`, or None if nothing of use is known."""
        kind = getattr(x.dtype, "kind", "?")
        is_table = kind in "biu" and x.ndim > 0 or kind in "fc" and x.ndim > 1
        if not is_table or x.size > _LARGEST_TABLE or is_traced(x):
            return None
        table = cls(np.asarray(x))
        return table if table.is_whole or table.known.mean() < 0.5 else None

    def filled_from(self, x: jax.Array) -> Value:
        """The array `x`, with numbers in place of the entries that are known."""
        if self.is_whole:
            return self.known.astype(x.dtype)
        rows = np.ndenumerate(self.known)
        return apart((entry_of(x, k) if held else x.dtype.type(0) for k, held in rows), x.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def tables_of(f: StateFunction) -> tuple[Table | None, ...]:
    return tuple(map(Table.of, _held_arrays(f)))


def _held_arrays(f: StateFunction) -> list[Numeric]:
    nodes = jax.tree.leaves(f, lambda x: isinstance(x, Traced))
    traced = (x for x in nodes if isinstance(x, Traced))
    return [array for x in traced for array in (*x.function.data, *x.captured.arrays)]


def times_for(y: PyTree, t: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`t` and `h` in the precision of `y`, which may be less than that of the whole state."""
    h = in_precision(h, real_dtype(y))
    return jnp.asarray(t).astype(h.dtype), h


class CellField(SolvedField):
    """Base class for the bound operator of a sub-solver that needs the field's derivatives."""

    tables: tuple[Table | None, ...]  # `tables_of(f)`, from before its arrays were traced.
    label: str

    def system(
        self, t: jax.Array, y: PyTree, args: PyTree, source: PyTree, solves: bool
    ) -> tuple[System, Unknowns, Callable[[Unknowns], PyTree]]:
        """The field as a system, its unknowns for `y`, and the state for other unknowns.

        Under real steps a field need not be analytic, so real and imaginary parts are unknowns.
        """
        self._require_small(y)
        slope, dtype = self.slope(args, source), real_dtype(y)
        dtype, like = (complex_dtype(dtype), y) if is_complex(t) else (dtype, real_parts(y))

        def uniform(state: PyTree) -> PyTree:
            parts = state if is_complex(t) else real_parts(state)
            return jax.tree.map(lambda x: x.astype(dtype), parts)

        def restored(parts: PyTree) -> PyTree:
            return cast(parts, y) if is_complex(t) else from_real_parts(cast(parts, like), y)

        pairs = zip(_held_arrays(self.f), self.tables, strict=True)
        known = {id(x): functools.partial(table.filled_from, x) for x, table in pairs if table}
        start = uniform(y)
        system = small_system(lambda t, z: uniform(slope(t, restored(z))), t, start, known, solves)
        return system, system.unknowns(start), lambda new: restored(system.state(new))

    def _require_small(self, y: PyTree) -> None:
        if entries(y) > MOST_UNKNOWNS:
            raise ValueError(
                f"The sub-solver of {self.label} needs the Jacobian of its field, but the state "
                f"has {entries(y)} entries, and the limit is {MOST_UNKNOWNS}. If the term acts on "
                "each cell of a grid by itself, write it for one cell and wrap it in js.Pointwise. "
                "If it is linear, use js.Linear or js.Affine."
            )
