"""What the sub-solvers for one stiff cell share: the field as a small system of equations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import (
    cast,
    entries,
    from_real_parts,
    in_precision,
    is_complex,
    real_dtype,
    real_parts,
)
from ..._jax.types import Numeric, PyTree, StateFunction
from ..._jax.unstable.tracing import is_traced
from ...jaxprs.entries import Value, apart, entry_of
from ...numerics.stiff.elimination import Unknowns
from ...numerics.stiff.system import small_system
from ...staging.traced import Traced
from ..context import Context
from .protocol import SolvedField, Subsolver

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


class CellSubsolver(Subsolver):
    """Base class for a sub-solver that needs the derivatives of a small field."""

    def field_context(self, context: Context) -> Context:
        return super().field_context(context).replace(differentiated=True)

    def remedy(self, order: int) -> str:
        """A stiff sub-solver of this order, since an explicit one would not suit the term."""
        if order > 4:
            return "js.Field(f, 'rodas4', rtol=...) with a tight tolerance"
        return f"subsolver='rodas{max(order, 3)}'"


class CellField(SolvedField):
    """Base class for the bound operator of a `CellSubsolver`."""

    tables: tuple[Table | None, ...]  # `tables_of(f)`, from before its arrays were traced.
    label: str


class Cell:
    """One flow of a `field` as a `system`, whose times and unknowns all have one dtype.

    Under real steps a field need not be analytic, so real and imaginary parts are unknowns.
    `solves` is as for `small_system`.
    """

    def __init__(
        self,
        field: CellField,
        t: jax.Array,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
        source: PyTree,
        solves: bool,
    ) -> None:
        _require_small(field.label, y)
        self.like, self.h = y, in_precision(h, real_dtype(y))
        self.t, slope = jnp.asarray(t).astype(self.h.dtype), field.slope(args, source)
        pairs = zip(_held_arrays(field.f), field.tables, strict=True)
        known = {id(x): functools.partial(table.filled_from, x) for x, table in pairs if table}

        def on_parts(t: jax.Array, parts: PyTree) -> PyTree:
            return self._parts(slope(t, self._whole(parts)))

        self.system = small_system(on_parts, self.t, self._parts(y), known, solves)
        self.start = self.system.unknowns(self._parts(y))

    def state(self, unknowns: Unknowns) -> PyTree:
        return self._whole(self.system.state(unknowns))

    def for_each_unknown(self, arrays: list[Numeric]) -> Unknowns:
        """Real `arrays` with the shapes of the state's. Both parts of an entry get its value."""
        pairs = zip(arrays, jax.tree.leaves(self.like), strict=True)
        is_split = not is_complex(self.h)
        return self.system.unknowns([[x, x] if is_complex(y) and is_split else x for x, y in pairs])

    def _parts(self, y: PyTree) -> PyTree:
        parts = y if is_complex(self.h) else real_parts(y)
        return jax.tree.map(lambda x: x.astype(self.h.dtype), parts)

    def _whole(self, parts: PyTree) -> PyTree:
        return cast(parts if is_complex(self.h) else from_real_parts(parts, self.like), self.like)


def _require_small(label: str, y: PyTree) -> None:
    if entries(y) > MOST_UNKNOWNS:
        raise ValueError(
            f"The sub-solver of {label} needs the Jacobian of its field, but the state has "
            f"{entries(y)} entries, and the limit is {MOST_UNKNOWNS}. If the term acts on each "
            "cell of a grid by itself, write it for one cell and wrap it in js.Pointwise. If it is "
            "linear, use js.Linear or js.Affine."
        )
