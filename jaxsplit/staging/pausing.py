"""Run a traced program in short pieces, between which Python can act on Ctrl-C.

Nothing can stop a compiled program, and a callback in its loop would slow it. So the trace is cut
at the loops that hold a `pause_point`. The innermost of those runs some trips at a time. The loops,
branches and calls around it run in Python, and the code between them is compiled as it stands.
Nothing is traced or compiled twice, and what the lanes of a batch share stays shared.
"""

import collections
import functools
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from .._jax.control import PAUSE
from .._jax.deadlock import guarded_jit
from .._jax.threads import stop_if_abandoned
from .._jax.trees import take
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import (
    Code,
    Jaxpr,
    JaxprEqn,
    Literal,
    Operand,
    Var,
    While,
    called_code,
    carried_by_scan,
    equations,
    inner_jaxprs,
    name_of,
    run_equations,
    run_jaxpr,
    type_of,
    without_dead_code,
)
from .._jax.unstable.tracing import settings, under_transformation

_PIECE_SECONDS = 0.2
_MOST_GROWTH = 8  # From one piece to the next, since later work may be slower.
_CALLS = "jit", "closed_call", "checkpoint", "custom_jvp_call", "custom_vjp_call"

Run = Callable[..., Sequence[Numeric]]  # From flat inputs to flat results.
# Compiles a function for inputs of these types. It may overwrite those at the given places.
Compiler = Callable[[Run, Sequence[jax.ShapeDtypeStruct], Sequence[int]], Run]


def needs_plain_jit() -> bool:
    """Whether the caller is being traced or debugged, or has set a mesh."""
    debugging = any(settings()[f"jax_{x}"] for x in ("disable_jit", "debug_nans"))
    return debugging or under_transformation() or not jax.sharding.get_abstract_mesh().empty


def reads_an_explicit_mesh(jaxpr: Jaxpr) -> bool:
    """Whether an input or a constant lies on a mesh with explicit axes, even one of one device.

    Such a program cannot be cut. It takes those axes as automatic, but what one piece hands to the
    next would have them explicit again.
    """
    shardings = (getattr(x.aval, "sharding", None) for x in (*jaxpr.constvars, *jaxpr.invars))
    return any(x and x.mesh.explicit_axes for x in shardings)


def pausing_jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`jax.jit` with pauses, for a function that uses one device, or several by `shard_map`."""
    plain, whole = jax.jit(function), guarded_jit(function)
    programs: dict[object, tuple[Run, PyTree]] = {}

    def call(*inputs: PyTree) -> PyTree:
        if needs_plain_jit():
            return whole(*inputs)
        traced = plain.trace(*inputs)
        if reads_an_explicit_mesh(traced.jaxpr.jaxpr):
            return whole(*inputs)
        if traced.jaxpr not in programs:
            run = in_pieces(Code.of(traced.jaxpr), lambda f, _, donated: guarded_jit(f, donated))
            programs[traced.jaxpr] = run, jax.tree.structure(traced.out_info)
        run, structure = programs[traced.jaxpr]
        return structure.unflatten(run(*jax.tree.leaves(inputs)))

    return call


def next_piece(size: int, took: float, seconds: float = _PIECE_SECONDS) -> int:
    """The size of a piece for so many `seconds`, after one of `size` that `took` so long."""
    return int(np.clip(size * min(seconds / max(took, 1e-9), _MOST_GROWTH), 1, 2**30))


def in_pieces(code: Code, compiler: Compiler) -> Run:
    """A function that runs `code`, and pauses."""
    return _program(without_dead_code(code), compiler)


class _Stage(NamedTuple):
    run: Run
    inputs: Sequence[Operand]
    results: Sequence[Var]


def _program(code: Code, compiler: Compiler, spent: int = 0) -> Run:
    """`code` in stages. It may overwrite its last `spent` inputs, and the caller its results."""
    jaxpr = code.jaxpr
    mine = set(jaxpr.invars[len(jaxpr.invars) - spent :])  # Arrays that nobody else holds.
    stages, start = list[_Stage](), 0
    for k in (k for k, eqn in enumerate(jaxpr.eqns) if _pauses(eqn)):
        eqn = jaxpr.eqns[k]
        # A loop overwrites its carry, so the stage before it hands over arrays of their own.
        held = len(eqn.invars) - len(eqn.outvars) * (name_of(eqn) == "while")
        later = [*eqn.invars[:held], *(x for e in jaxpr.eqns[k + 1 :] for x in e.invars)]
        before = jaxpr.eqns[start:k]
        carry = _add_plain(
            stages, before, eqn.invars[held:], [*later, *jaxpr.outvars], mine, compiler
        )
        stages.append(_Stage(_control(eqn, compiler), [*eqn.invars[:held], *carry], eqn.outvars))
        mine.update(eqn.outvars)
        start = k + 1
    results = _add_plain(stages, jaxpr.eqns[start:], jaxpr.outvars, [], mine, compiler)

    def run(*inputs: Numeric) -> list[Numeric]:
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*code.constants, *inputs], strict=True)
        )
        for stage in stages:
            values = (_literal(x) if isinstance(x, Literal) else known[x] for x in stage.inputs)
            known.update(zip(stage.results, stage.run(*values), strict=True))
        return [known[x] for x in results]

    return run


def _add_plain(
    stages: list[_Stage],
    eqns: Sequence[JaxprEqn],
    handed: Sequence[Operand],
    later: Sequence[Operand],
    mine: set[Var],
    compiler: Compiler,
) -> list[Var]:
    """Add a stage for `eqns`, and return variables that hold unshared copies of `handed`.

    The stage also keeps what is read `later`.
    """
    needed, made = set(_variables(later)), [x for eqn in eqns for x in eqn.outvars]
    is_free = [x for x in _variables(handed) if x in mine and x not in needed]
    if not eqns and len(is_free) == len(handed):
        return is_free
    kept, copies = [x for x in made if x in needed], [Var(x.aval) for x in handed]
    read, inside = _variables([*(x for eqn in eqns for x in eqn.invars), *handed]), set(made)
    inputs, wanted = [x for x in read if x not in inside], [*kept, *handed]

    def jaxsplit_solve(*values: jax.Array) -> list[jax.Array]:
        return run_equations(eqns, dict(zip(inputs, values, strict=True)), wanted)

    # JAX warns of a donated array unless a result of its type can take its place.
    room, donated = collections.Counter(map(_type, wanted)), []
    for k, x in enumerate(inputs):
        if x in mine and x not in needed and room[_type(x)] and type_of(x).size > 1:
            room[_type(x)] -= 1
            donated.append(k)
    stages.append(
        _Stage(compiler(jaxsplit_solve, list(map(_type, inputs)), donated), inputs, kept + copies)
    )
    mine.update(kept)
    return copies


def _control(eqn: JaxprEqn, compiler: Compiler) -> Run:
    """A loop, branch or call that `_pauses`."""
    if name_of(eqn) == "while":
        loop = While.of(eqn)
        if any(map(_pauses, loop.body.jaxpr.eqns)):
            return _trip_by_trip(loop, compiler)
        return _some_trips_at_a_time(loop, list(map(_type, eqn.invars)), compiler)
    if name_of(eqn) == "cond":
        branches = [_program(Code.of(x), compiler) for x in eqn.params["branches"]]
        return lambda index, *operands: branches[_shared(index)](*operands)
    if name_of(eqn) == "shard_map":
        return _on_each_device(eqn, compiler)
    return _program(_as_while(eqn) if name_of(eqn) == "scan" else called_code(eqn), compiler)


def _trip_by_trip(loop: While, compiler: Compiler) -> Run:
    test = _program(loop.test, compiler)
    body = _program(loop.body, compiler, spent=len(loop.body.jaxpr.outvars))

    def run(*operands: Numeric) -> Sequence[Numeric]:
        carry: Sequence[Numeric] = operands[loop.carry]
        while _shared(test(*operands[loop.test_constants], *carry)[0]):
            carry = body(*operands[loop.body_constants], *carry)
        return carry

    return run


def _some_trips_at_a_time(
    loop: While, types: list[jax.ShapeDtypeStruct], compiler: Compiler
) -> Run:
    def jaxsplit_solve(trips: jax.Array, *operands: jax.Array) -> list[jax.Array]:
        def test(carry: Sequence[jax.Array]) -> jax.Array:
            return run_jaxpr(*loop.test, *operands[loop.test_constants], *carry)[0]

        _, carry = jax.lax.while_loop(
            lambda x: (x[0] > 0) & test(x[1]),
            lambda x: (x[0] - 1, run_jaxpr(*loop.body, *operands[loop.body_constants], *x[1])),
            (trips, list(operands[loop.carry])),
        )
        return [test(carry), *carry]

    donated = [k + 1 for k in range(len(types))[loop.carry] if types[k].size > 1]
    piece = compiler(jaxsplit_solve, [jax.ShapeDtypeStruct((), np.int32), *types], donated)

    def run(*operands: Numeric) -> Sequence[Numeric]:
        constants, carry, trips = operands[: loop.carry.start], list(operands[loop.carry]), 1
        while True:
            stop_if_abandoned()
            start = time.perf_counter()
            goes_on, *carry = piece(np.int32(trips), *constants, *carry)
            if not np.asarray(goes_on).any():
                return carry
            trips = next_piece(trips, time.perf_counter() - start)

    return run


def _on_each_device(eqn: JaxprEqn, compiler: Compiler) -> Run:
    """A `shard_map`. Between its pieces, each value has a first axis with a row for each device."""
    mesh, body = eqn.params["mesh"], Code.of(eqn.params["jaxpr"])
    rows, whole = PartitionSpec(mesh.axis_names), PartitionSpec()

    def mapped(function: Run, in_specs: PyTree, out_specs: PyTree) -> Run:
        return jax.shard_map(
            function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )

    def for_each_row(
        function: Run, types: Sequence[jax.ShapeDtypeStruct], donated: Sequence[int]
    ) -> Run:
        def of_one_row(*values: jax.Array) -> tuple[jax.Array, ...]:
            results = function(
                *(x.reshape(like.shape) for x, like in zip(values, types, strict=True))
            )
            return tuple(x[None] for x in results)

        def jaxsplit_solve(*values: jax.Array) -> Sequence[Numeric]:
            # A constant, or the number of trips, has no rows.
            specs = (
                rows if x.ndim > like.ndim else whole for x, like in zip(values, types, strict=True)
            )
            return mapped(of_one_row, tuple(specs), rows)(*values)

        return compiler(jaxsplit_solve, types, donated)

    enter = jax.jit(mapped(lambda *xs: tuple(x[None] for x in xs), eqn.params["in_specs"], rows))
    leave = jax.jit(mapped(lambda *xs: tuple(x[0] for x in xs), rows, eqn.params["out_specs"]))
    program = _program(body, for_each_row)
    return lambda *operands: leave(*program(*enter(*operands)))


def _shared(decision: Numeric) -> int:
    """A loop's test or a branch's index. If it has a row for each device, they have to agree."""
    (value,) = np.unique(np.asarray(decision))
    return int(value)


def _as_while(eqn: JaxprEqn) -> Code:
    """A scan as a `while_loop`, which can stop after any trip."""
    body, carried, length = Code.of(eqn.params["jaxpr"]), carried_by_scan(eqn), eqn.params["length"]

    def scan(*operands: jax.Array) -> list[jax.Array]:
        def trip(state: PyTree) -> PyTree:
            done, carry, stacks = state
            row = length - 1 - done if eqn.params["reverse"] else done
            rows = take(operands[carried.stop :], row)
            results = run_jaxpr(*body, *operands[: carried.start], *carry, *rows)
            write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            stacks = list(map(write, stacks, results[len(carried) :]))
            return done + 1, results[: len(carried)], stacks

        stacks = [jnp.empty_like(_type(x)) for x in eqn.outvars[len(carried) :]]
        first = np.int32(0), list(operands[carried.start : carried.stop]), stacks
        _, carry, stacks = jax.lax.while_loop(lambda state: state[0] < length, trip, first)
        return [*carry, *stacks]

    return Code.of(jax.make_jaxpr(scan)(*map(_type, eqn.invars)))


def _pauses(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is a loop that holds a pause point, or a branch or a call that holds one."""
    if name_of(eqn) in ("while", "scan"):
        return any(map(_is_marked, inner_jaxprs(eqn)))
    inner = inner_jaxprs(eqn) if name_of(eqn) in ("cond", "shard_map", *_CALLS) else []
    return any(_pauses(x) for jaxpr in inner for x in jaxpr.eqns)


def _is_marked(jaxpr: Jaxpr) -> bool:
    return any(eqn.primitive.name == PAUSE for eqn in equations(jaxpr))


def _variables(operands: Sequence[Operand]) -> list[Var]:
    """The distinct operands that are no literals, in order."""
    return list(dict.fromkeys(x for x in operands if not isinstance(x, Literal)))


def _type(operand: Operand) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(type_of(operand).shape, type_of(operand).dtype)


def _literal(operand: Literal) -> np.ndarray:
    return np.asarray(operand.val, type_of(operand).dtype)
