"""Run a jaxpr on lifted values, by choosing the rule for each equation."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from ..._jax.derivatives import frozen
from ..._jax.types import PyTree
from ..._jax.unstable.jaxprs import (
    Code,
    Jaxpr,
    JaxprEqn,
    Operand,
    called_code,
    mixed_arithmetic,
    name_of,
    run_equation,
    without_dead_code,
)
from ..dataflow import STATE, Marks
from ..domains import domain_of
from ..evaluate import evaluate
from ..primitives import Is, has, names_in
from . import derivatives, functions, loops, tables
from .loops import Run
from .rules import lift_primitive
from .switches import piecewise_linear
from .values import Pair, Real, Value, is_lifted, plain, sides

# The rules for equations that hold code. Each gets `_run`, with which to lift that code.
_HOLDERS: dict[str, Callable[[Run, JaxprEqn, list[Value]], list[Value]]] = {
    "scan": loops.scan,
    "cond": loops.cond,
    "checkpoint": loops.checkpoint,
    "custom_jvp_call": derivatives.forward_rule,
    "jax.expandable": derivatives.forward_rule,
    "custom_vjp_call": derivatives.reverse_rule,
    "custom_linear_solve": derivatives.linear_solve,
    "jax.interp": tables.interpolated,
    "jax.ndtr": lambda run, eqn, xs: [functions.normal_distribution(*xs)],
    "jax.bit_scaling": lambda run, eqn, xs: piecewise_linear(
        functools.partial(run_equation, eqn), xs
    ),
    "shard_map": lambda run, eqn, xs: lift_primitive(eqn, xs),  # Refused: it cannot be inlined.
}
_ARITHMETIC: dict[str, Callable[..., jax.Array]] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
}


def lift(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """The continuation of `function`, at pytrees that hold a `Real` or a `Pair` for some arrays.

    The function itself sees real and complex arrays in their place. Its result holds a `Real` or a
    `Pair` for each floating array that depends on them.
    """
    return derivatives.lift_function(_run, function, *inputs)


def _run(
    code: Code, inputs: Sequence[Value], plain_inputs: Sequence[jax.Array] | None = None
) -> list[Value]:
    """The lifted results of `code`.

    A `while` loop also needs the values that the plain code would have, so code that holds one is
    run on `plain_inputs` as well. By default those are the real parts of the inputs.
    """
    code = without_dead_code(code)  # What no result needs is no reason to refuse.
    makers = {var: eqn for eqn in code.jaxpr.eqns for var in eqn.outvars}
    plain_values: dict[Operand, jax.Array] = {}
    if "while" in names_in(code.jaxpr):
        plain_inputs = plain_inputs or frozen(list(map(plain, inputs)))
        plain_values.update(zip(code.jaxpr.invars, plain_inputs, strict=True))
    needs_nan = _looks_for_nan(code.jaxpr, inputs)

    def rule(eqn: JaxprEqn, read: Callable[[Operand], Value]) -> list[Value]:
        xs, plain_xs = list(map(read, eqn.invars)), []
        if not any(map(is_lifted, xs)):
            return run_equation(eqn, *xs)
        if plain_values:
            operands = zip(eqn.invars, xs, strict=True)
            plain_xs = [plain_values[var] if is_lifted(x) else frozen(x) for var, x in operands]
        if arithmetic := mixed_arithmetic(eqn, makers):  # As one operation, it needs no conjugate.
            name, terms = arithmetic
            u, w = map(_ARITHMETIC[name], *(sides(read(x)) for x in terms))
            results: list[Value] = [Pair(u, w)]
        elif _reads_a_sign_bit(eqn, code.jaxpr):
            results = run_equation(eqn, *map(plain, xs))
        else:
            results = _lift_equation(eqn, xs, plain_xs)
        if needs_nan and has(name_of(eqn), Is.BRANCH_CUT) and isinstance(results[0], Real):
            is_outside = jnp.isnan(run_equation(eqn, *frozen(list(map(plain, xs))))[0])
            results = [Real(jnp.where(is_outside, jnp.nan, results[0].value))]
        if plain_xs:  # An effect must not happen twice.
            again = (
                frozen(list(map(plain, results))) if eqn.effects else run_equation(eqn, *plain_xs)
            )
            plain_values.update(zip(eqn.outvars, again, strict=True))
        return results

    return evaluate(code, inputs, rule)


def _looks_for_nan(jaxpr: Jaxpr, inputs: Sequence[Value]) -> bool:
    """Whether the code relies on NaN outside the real domain of one of its functions.

    Other code is continued there, because a complex step may stray across the edge and return.
    """
    if not any(has(name_of(eqn), Is.BRANCH_CUT) for eqn in jaxpr.eqns):
        return False
    return domain_of(jaxpr, [Marks({STATE} if is_lifted(x) else ()) for x in inputs]).is_tested


def _lift_equation(eqn: JaxprEqn, xs: list[Value], plain_xs: list[jax.Array]) -> list[Value]:
    name = name_of(eqn)
    if name == "while":
        return loops.while_loop(_run, eqn, xs, plain_xs)
    if name in _HOLDERS:
        return _HOLDERS[name](_run, eqn, xs)
    return _run(called_code(eqn), xs, plain_xs) if has(name, Is.CALL) else lift_primitive(eqn, xs)


def _reads_a_sign_bit(eqn: JaxprEqn, jaxpr: Jaxpr) -> bool:
    """Whether `eqn` takes a value's bits only for its sign, as `copysign` does.

    Other bits could be turned back into the value, without its lift.
    """
    if name_of(eqn) != "bitcast_convert_type":
        return False
    users = [x for x in jaxpr.eqns if any(var is eqn.outvars[0] for var in x.invars)]
    return set(map(name_of, users)) == {"shift_right_arithmetic"}
