"""Lift loops and branches. `run(code, values)` lifts the code that they hold."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from ..._jax.trees import select
from ..._jax.types import PyTree
from ..._jax.unstable.jaxprs import Code, JaxprEqn, called_code, carried_by_scan
from ..dataflow import STATE, Marks, Use, follow, union
from .values import UnliftableError, Value, as_lifted, is_lifted

Run = Callable[[Code, Sequence[Value]], list[Value]]
Flags = list[bool]


def reached(code: Code, lifted: Flags) -> Flags:
    """Which results may depend on a lifted input."""
    inputs = [Marks({STATE} if flag else ()) for flag in lifted]
    return list(map(bool, follow(code.jaxpr, inputs, _any_operand)))


def _any_operand(use: Use) -> Marks:
    return union(use.marks)


def lifted_where(flags: Flags, xs: Sequence[Value]) -> list[Value]:
    return [as_lifted(x) if flag else x for flag, x in zip(flags, xs, strict=True)]


def _carried(body: Code, xs: Sequence[Value], first: int, count: int) -> Flags:
    """Which inputs of a loop's body are lifted in some turn. `count` from `first` are carried."""
    flags = list(map(is_lifted, xs))
    while True:
        results = enumerate(reached(body, flags)[:count], first)
        if not (new := [k for k, flag in results if flag and not flags[k]]):
            return flags
        flags = [flag or k in new for k, flag in enumerate(flags)]


def scan(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    body, carried = Code.of(eqn.params["jaxpr"]), carried_by_scan(eqn)
    first, end, count = carried.start, carried.stop, len(carried)
    flags = _carried(body, xs, first, count)[first:end]

    def turn(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
        results = run(body, [*xs[:first], *carry, *row])
        return lifted_where(flags, results[:count]), results[count:]

    options = {key: eqn.params[key] for key in ("length", "reverse", "unroll")}
    carry, rows = jax.lax.scan(turn, lifted_where(flags, xs[first:end]), xs[end:], **options)
    return [*carry, *rows]


def while_loop(run: Run, eqn: JaxprEqn, xs: list[Value], real: list[jax.Array]) -> list[Value]:
    """A lifted `while` loop. `real` holds the operands that the plain code would have.

    A lifted residual can have a small real part long before it is small. So if the test reads a
    lifted value, the loop also goes on while it would from `real`.
    """
    test, body = Code.of(eqn.params["cond_jaxpr"]), Code.of(eqn.params["body_jaxpr"])
    middle = eqn.params["cond_nconsts"]
    first = middle + eqn.params["body_nconsts"]
    flags = _carried(body, xs[middle:], first - middle, len(xs) - first)[first - middle :]
    watched = reached(test, [*map(is_lifted, xs[:middle]), *flags])[0]

    def goes_on(carry: list[Value], constants: list[Value]) -> jax.Array:
        return _unlifted(run(test, [*constants[:middle], *carry])[0])

    def either(both: tuple[PyTree, PyTree]) -> jax.Array:
        return goes_on(both[0], xs) | (goes_on(both[1], real) if watched else False)

    def turn(both: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, twin = both
        if watched:
            twin = select(goes_on(twin, real), run(body, [*real[middle:first], *twin]), twin)
        return lifted_where(flags, run(body, [*xs[middle:first], *carry])), twin

    start = lifted_where(flags, xs[first:]), real[first:] if watched else None
    return jax.lax.while_loop(either, turn, start)[0]


def cond(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    (index, *operands), jaxprs = xs, list(map(Code.of, eqn.params["branches"]))
    each = (reached(jaxpr, list(map(is_lifted, operands))) for jaxpr in jaxprs)
    flags = list(map(any, zip(*each, strict=True)))
    branches = [lambda x=x: lifted_where(flags, run(x, operands)) for x in jaxprs]
    if (platforms := eqn.params.get("branches_platforms")) is None:
        return jax.lax.switch(jnp.asarray(_unlifted(index)), branches)
    pairs = zip(platforms, branches, strict=True)
    return jax.lax.platform_dependent(**{k: f for names, f in pairs for k in names or ["default"]})


def checkpoint(run: Run, eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    options = {"prevent_cse": bool(eqn.params["prevent_cse"]), "policy": eqn.params["policy"]}
    return jax.checkpoint(lambda xs: run(called_code(eqn), xs), **options)(xs)


def _unlifted(x: Value) -> jax.Array:
    if is_lifted(x):
        raise UnliftableError("a branch on the pivots of a complex matrix")
    return x
