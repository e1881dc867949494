"""The flows of a step as constants, and the shape of the loop over them."""

import functools
import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._jax.control import anew, checkpointed, scan_flows
from ...._jax.sequences import by_repeats, cycles_for, written_out
from ...._jax.transforms import vary_like
from ...._jax.trees import LARGE, entries, is_complex, is_huge, select, take
from ...._jax.types import Numeric, PyTree
from ...._jax.unstable.tracing import is_traced
from ...._status import Flowed, Status, StatusCode, worst
from ....jaxprs.structure import Structure, structure
from ....methods.method import Method

# The most flows that are written out, which costs compile time.
_POINTWISE, _ON_A_GPU = 20, 12


class FlowRow(NamedTuple):
    """The constants of a flow, or of several along the first axis."""

    offset: Numeric  # The operator's own clock at the start, in steps.
    size: Numeric
    slot: Numeric  # The place of its size among those that its operator prepares for.
    number: Numeric  # Its place in the step.

    def at(self, place: int | slice) -> "FlowRow":
        return FlowRow(*(column[place] for column in self))


class FlowTable(NamedTuple):
    flows: FlowRow  # The method's own, and then its last joined with the next step's first.
    distinct_sizes: list[Numeric]  # For each operator.


class Start(NamedTuple):
    """What all flows of a step share."""

    t: jax.Array
    h: jax.Array
    y: PyTree
    args: PyTree
    prepared: PyTree
    memory: PyTree


Advance = Callable[[FlowRow, PyTree], Flowed]  # Takes one flow of one operator.
Advances = Mapping[int, Advance]  # By the operator's place in the list.


def flow_table(method: Method, dtype: np.dtype, joins: bool, sharing: Container[int]) -> FlowTable:
    """The constants of a method's flows. With `joins`, the joined flow is prepared for too.

    The operators in `sharing` prepare only for the upper one of two conjugate sizes.
    """
    sequence, coefficients = np.array(method.sequence), method.coefficients
    traced = is_traced(coefficients)
    xp: ModuleType = jnp if traced else np
    coefficients = xp.asarray(coefficients)
    term = np.array([k for k, x in enumerate(method._terms.flows) for _ in x.sequence])
    same = (sequence[:, None] == sequence) & (term[:, None] == term)
    earlier = np.tril(same, -1).astype(coefficients.dtype)
    offsets = xp.append((earlier * coefficients[None]).sum(axis=1), -coefficients[-1])
    sizes = xp.append(coefficients, coefficients[0] + coefficients[-1])
    owners = np.append(sequence, sequence[0] if joins else -1)
    slots, distinct = np.zeros(len(owners), np.int32), []
    for k in range(method.n_operators):
        places = np.flatnonzero(owners == k)
        of_operator = sizes[places]
        if k in sharing:
            of_operator = xp.where(of_operator.imag < 0, of_operator.conj(), of_operator)
        keys = places if traced else of_operator.round(15)
        _, first, slots[places] = np.unique(keys, return_index=True, return_inverse=True)
        distinct.append(of_operator[first].astype(dtype))
    numbers = np.arange(len(owners), dtype=np.int32)
    return FlowTable(FlowRow(offsets.astype(dtype), sizes.astype(dtype), slots, numbers), distinct)


def conjugate_if(condition: Numeric, prepared: PyTree, t: jax.Array) -> PyTree:
    """What an operator in `sharing` has prepared, for the flow of a step from `t`."""
    sign = anew(jnp.where(condition, -1, 1).astype(t.real.dtype), t.real)

    def leaf(x: jax.Array) -> jax.Array:
        return jax.lax.complex(x.real, sign.astype(x.real.dtype) * x.imag) if is_complex(x) else x

    return jax.tree.map(leaf, prepared)


def run_flows(
    advances: Advances,
    sequence: Sequence[int],
    flows: FlowRow,
    y: PyTree,
    tune_for: str,
    fuses: bool,
) -> Flowed:
    """The flows in turn, in the shape that suits the device. Flow k is operator `sequence[k]`'s.

    Unless it `fuses`, even pointwise flows get a loop.
    """
    if len(sequence) == 1:
        return written_out(advances, sequence, flows, y)
    if _are_pointwise(advances, flows, y):
        if not fuses:
            return by_repeats(advances, sequence, flows, y, 0)
        # On a CPU newer XLA is faster with a kernel for each flow. Older XLA ignores the barrier.
        return written_out(advances, sequence, flows, y, barrier=tune_for == "cpu")
    if tune_for == "gpu" or fuses and is_huge(y):  # A loop would hold one more copy of the state.
        return by_repeats(advances, sequence, flows, y, _ON_A_GPU)
    # A switch copies the state for each flow, but it keeps stencils from fusing with one another.
    if entries(y) >= LARGE and sum(not x.stores for x in _structures(advances, flows, y)) < 2:
        return by_repeats(advances, sequence, flows, y, 0)
    return _switched(advances, sequence, flows, y)


def run_terms(
    advances: Advances,
    sequences: Sequence[Sequence[int]],
    flows: FlowRow,
    y: PyTree,
    tune_for: str,
    fuses: bool,
) -> tuple[list[PyTree], StatusCode]:
    """For a sum: the result of each sequence from `y`. Their `flows` follow one another."""
    edges = np.cumsum([0, *map(len, sequences)])
    are_pointwise = _are_pointwise(advances, flows, y)
    if are_pointwise and not fuses:
        return _terms_in_cycles(advances, sequences, flows, y)
    if tune_for == "cpu" and not are_pointwise:
        return _switched_terms(advances, sequences, edges, flows, y)
    rows = [flows.at(slice(*ends)) for ends in itertools.pairwise(edges)]
    run = functools.partial(run_flows, advances, y=y, tune_for=tune_for, fuses=fuses)
    results, statuses = zip(*map(run, sequences, rows), strict=True)
    return list(results), functools.reduce(worst, statuses)


def _are_pointwise(advances: Advances, flows: FlowRow, y: PyTree) -> bool:
    """Whether the flows are few, and all pointwise."""
    structures = _structures(advances, flows, y)
    return len(flows.slot) <= _POINTWISE and all(x.pointwise for x in structures)


def _structures(advances: Advances, flows: FlowRow, y: PyTree) -> Iterator[Structure]:
    def of(advance: Advance) -> Structure:
        return structure(lambda _, y: advance(flows.at(0), y)[0], 0.0, y)

    return map(of, advances.values())


def _switched_terms(
    advances: Advances,
    sequences: Sequence[Sequence[int]],
    edges: np.ndarray,
    flows: FlowRow,
    y: PyTree,
) -> tuple[list[PyTree], StatusCode]:
    """A scan over the terms, so that each operator compiles once. Short ones end in idle flows."""
    idle, width = max(advances) + 1, max(map(len, sequences))
    choices = np.array([[*x, *[idle] * (width - len(x))] for x in sequences], np.int32)
    places = np.minimum(edges[:-1, None] + np.arange(width), edges[-1] - 1)
    branches = [advances.get(k, _stand_still) for k in range(idle + 1)]
    rows = choices, jax.tree.map(lambda x: x[places], flows)
    results, statuses = jax.lax.map(lambda row: _scan_of_switch(branches, row[0], row[1], y), rows)
    each = [take(results, k) for k in range(len(sequences))]
    return each, None if statuses is None else statuses.max()


def _terms_in_cycles(
    advances: Advances, sequences: Sequence[Sequence[int]], flows: FlowRow, y: PyTree
) -> tuple[list[PyTree], StatusCode]:
    """All terms as one scan with no switch. A trip takes a cycle of flows, some for nothing."""
    cycles = cycles_for(sequences)
    is_taken = cycles.calls >= 0
    rows = jax.tree.map(lambda x: x[np.maximum(cycles.calls, 0)], flows)
    rows = rows._replace(size=rows.size * is_taken.astype(rows.size.dtype))

    @checkpointed
    def trip(latest: PyTree, row: tuple[jax.Array, jax.Array, FlowRow]) -> tuple[PyTree, Flowed]:
        (is_first, wanted, flows), status = row, None
        latest = select(is_first, y, latest)
        for place, k in enumerate(cycles.cycle):
            new, of_flow = advances[k](flows.at(place), latest)
            latest = new if is_taken[:, place].all() else select(wanted[place], new, latest)
            status = worst(
                status, None if of_flow is None else jnp.where(wanted[place], of_flow, 0)
            )
        return latest, (latest, status)

    is_first = np.isin(np.arange(len(is_taken)), [0, *cycles.ends + 1])
    results, statuses = jax.lax.scan(trip, vary_like(y, y), (is_first, is_taken, rows))[1]
    return [take(results, k) for k in cycles.ends], None if statuses is None else statuses.max()


def _stand_still(flow: FlowRow, y: PyTree) -> Flowed:
    return y, None


def _switched(advances: Advances, sequence: Sequence[int], flows: FlowRow, y: PyTree) -> Flowed:
    used, choices = np.unique(sequence, return_inverse=True)
    return _scan_of_switch([advances[k] for k in used], choices.astype(np.int32), flows, y)


def _scan_of_switch(
    advances: Sequence[Advance], choices: Numeric, flows: FlowRow, y: PyTree
) -> Flowed:
    """The flows as a scan of a switch. That compiles each operator once, and stores each result."""
    statuses = (jax.eval_shape(advance, flows.at(0), y)[1] for advance in advances)
    fine = None if all(status is None for status in statuses) else np.int32(Status.OK)

    def branch(k: int, flow: FlowRow, y: PyTree) -> Flowed:
        y, status = advances[k](flow, y)
        return y, vary_like(fine if status is None else status, y)

    # Without the checkpoint, reverse mode would store the intermediates of all branches each time.
    @checkpointed
    def one(y: PyTree, row: tuple[jax.Array, FlowRow]) -> Flowed:
        branches = [functools.partial(branch, k) for k in range(len(advances))]
        return jax.lax.switch(row[0], branches, row[1], y)

    return scan_flows(one, y, (choices, flows))
