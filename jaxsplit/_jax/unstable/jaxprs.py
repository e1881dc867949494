"""Reading and running jaxprs, in any version of JAX."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.extend.core
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    DebugInfo,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxprs_in_params,
)
from jax.interpreters.partial_eval import dce_jaxpr

from ..types import Numeric, PyTree

Operand: TypeAlias = Var | Literal
_UNNAMED = DebugInfo("jaxsplit", "part of a trace", None, None)


# Reading a jaxpr


class Code(NamedTuple):
    """A jaxpr with the values of its constants. JAX 0.10 has two classes for this, and 0.11 one."""

    jaxpr: Jaxpr
    constants: Sequence[Numeric]

    @classmethod
    def of(cls, jaxpr: Jaxpr | ClosedJaxpr) -> "Code":
        return cls(jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else cls(jaxpr, ())


class Recording(NamedTuple):
    """The equations that have led to a tracer."""

    jaxpr: Jaxpr  # It has no constants.
    known: Sequence[Numeric]  # Its first inputs. They may be tracers of an outer transformation.


def recording_of(x: Numeric) -> Recording | None:
    """The recording of `x`, if `jit` or the like is making one."""
    if not hasattr(getattr(x, "_trace", None), "to_jaxpr"):
        return None
    jaxpr, constants = x._trace.to_jaxpr([x], _UNNAMED, None)
    return Recording(only_what_results_need(Code(without_constants(jaxpr), [])).jaxpr, constants)


def without_constants(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, which takes its constants as its first inputs, and holds no value of theirs."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, debug_info=_UNNAMED)


def is_jaxpr(x: object) -> bool:
    return isinstance(x, Jaxpr | ClosedJaxpr)


def inner_jaxprs(eqn: JaxprEqn) -> list[Jaxpr]:
    """The bodies, branches and the like that an equation holds, or that JAX expands it to."""
    if hasattr(eqn.params.get("_prim"), "expand"):
        return [called_code(eqn).jaxpr]
    return list(jaxprs_in_params(eqn.params))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of `jaxpr`, including those inside its calls and loops."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def type_of(operand: Operand) -> jax.core.ShapedArray:
    """The shape and dtype of an operand or a result."""
    return operand.aval  # type: ignore[return-value]


def is_ref(operand: Operand) -> bool:
    """Whether an operand is a mutable array, which an equation may write to."""
    return isinstance(operand.aval, jax.ref.AbstractRef)


_OLD_NAMES = {"pjit": "jit", "remat2": "checkpoint", "copy_p": "copy"}
# Functions of JAX that we treat as a whole: their private names, and their first parameters.
_WHOLE_FUNCTIONS = {"_interp": ("x", "xp", "fp"), "ndtr": ("x",)}
_BIT_SCALINGS = {"Frexp", "Ldexp"}


def name_of(eqn: JaxprEqn) -> str:
    """The name by which the table of primitives knows an equation, in any version of JAX.

    That is its primitive's name, or one of "jax.interp", "jax.ndtr", "jax.bit_scaling" (`frexp`
    and `ldexp`) and "jax.expandable" (any other that newer JAX expands late, as `custom_root`).
    """
    if hasattr(late := eqn.params.get("_prim"), "expand"):
        return "jax.bit_scaling" if type(late).__name__ in _BIT_SCALINGS else "jax.expandable"
    name = _OLD_NAMES.get(eqn.primitive.name, eqn.primitive.name)
    called = eqn.params.get("name") if name == "jit" else None
    if called in _WHOLE_FUNCTIONS and len(eqn.outvars) == 1:
        about, first = inner_jaxprs(eqn)[0].debug_info, _WHOLE_FUNCTIONS[called]
        is_jax = (about.func_filename or "").startswith(os.path.dirname(jax.__file__) + os.sep)
        if is_jax and (about.arg_names or ())[: len(first)] == first:
            return "jax." + called.lstrip("_")
    return name


def is_logaddexp(eqn: JaxprEqn) -> bool:
    """Whether `eqn` is the call of `logaddexp`, as in softplus, whose kinks cancel."""
    is_custom = name_of(eqn) == "custom_jvp_call"
    return is_custom and "logaddexp" in called_jaxpr(eqn).debug_info.func_name


def called_code(eqn: JaxprEqn) -> Code:
    """The code that a call runs."""
    return Code.of(called_jaxpr(eqn))


def called_jaxpr(eqn: JaxprEqn) -> Jaxpr | ClosedJaxpr:
    """`called_code` as JAX's own object."""
    if (late := eqn.params.get("_prim")) is None:
        return next(filter(is_jaxpr, eqn.params.values()))

    def expand(*xs: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(late.expand(*jax.tree.unflatten(late.in_tree, xs)))

    return jax.make_jaxpr(expand)(*(x.aval for x in eqn.invars))


def carried_by_scan(eqn: JaxprEqn) -> range:
    """The places of the carry among a scan's operands. Versions differ in how they state them."""
    body = eqn.params["jaxpr"].jaxpr

    def unsliced(outer: Sequence[Operand], inner: Sequence[Operand]) -> int:
        return sum(type_of(a).shape == type_of(b).shape for a, b in zip(outer, inner, strict=True))

    end = unsliced(eqn.invars, body.invars)
    return range(end - unsliced(eqn.outvars, body.outvars), end)


class While(NamedTuple):
    """The parts of a `while_loop`. Its operands are the constants of each, and then the carry."""

    test: Code
    body: Code
    test_constants: slice
    body_constants: slice
    carry: slice

    @classmethod
    def of(cls, eqn: JaxprEqn) -> "While":
        test, body = (Code.of(eqn.params[f"{x}_jaxpr"]) for x in ("cond", "body"))
        middle, end = eqn.params["cond_nconsts"], len(eqn.invars) - len(eqn.outvars)
        return cls(test, body, slice(middle), slice(middle, end), slice(end, None))


def mixed_arithmetic(
    eqn: JaxprEqn, makers: Mapping[Var, JaxprEqn]
) -> tuple[str, list[Operand]] | None:
    """The name and operands of z * r, z / r, z + r, z - r or r - z, if `eqn` ends one of those.

    Newer JAX traces a complex z with a real r as complex(Re z * r, Im z * r) and the like, which
    must not be mistaken for a use of the parts. `makers` gives the equation of each variable.
    """

    def made(operand: Operand) -> tuple[str, list[Operand]]:
        maker = None if isinstance(operand, Literal) else makers.get(operand)
        return (maker.primitive.name, list(maker.invars)) if maker else ("", [])

    def same(a: Operand, b: Operand) -> bool:
        return a is b or isinstance(a, Literal) and isinstance(b, Literal) and a.val == b.val

    def is_zero(operand: Operand) -> bool:
        name, operands = made(operand)
        operand = operands[0] if name == "broadcast_in_dim" else operand
        return isinstance(operand, Literal) and not np.any(operand.val)

    parts = list(eqn.invars)
    if eqn.primitive.name == "add":  # A sparse product is complex(a, 0) + complex(0, b).
        (first, a), (second, b) = map(made, parts)
        if not (first == second == "complex" and is_zero(a[1]) and is_zero(b[0])):
            return None
        parts = [a[0], b[1]]
    elif eqn.primitive.name != "complex":
        return None
    (name, operands), (other_name, others) = map(made, parts)
    if name not in ("mul", "div", "add", "sub"):
        return None
    for place, operand in enumerate(operands):
        part, whole = made(operand)
        if name in ("mul", "div"):
            alike = other_name == name and same(operands[1 - place], others[1 - place])
            imaginary = others[place] if alike and (name, place) != ("div", 1) else None
        elif (name, place) == ("sub", 1):
            imaginary = others[0] if other_name == "neg" else None
        else:
            imaginary = parts[1]
        if part == "real" and imaginary is not None and made(imaginary) == ("imag", whole):
            return name, [*operands[:place], *whole, *operands[place + 1 :]]
    return None


def inputs_read(jaxpr: Jaxpr, count: int) -> list[bool]:
    """For each input: whether one of the first `count` results, or an effect, depends on it."""
    return dce_jaxpr(jaxpr, [k < count for k in range(len(jaxpr.outvars))])[1]


def inputs_used(jaxpr: Jaxpr) -> list[bool]:
    """For each input: whether it is a result, or an operand of any equation."""
    operands = [*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars)]
    used = {x for x in operands if isinstance(x, Var)}
    return [x in used for x in jaxpr.invars]


def without_dead_code(code: Code) -> Code:
    """`code` with the same inputs, but only the equations that a result or an effect needs."""
    jaxpr = dce_jaxpr(code.jaxpr, [True] * len(code.jaxpr.outvars), instantiate=True)[0]
    return Code(jaxpr, code.constants)


def only_what_results_need(code: Code) -> Code:
    """`without_dead_code`, and also without the equations that stand only for their effects."""
    needed, kept = {x for x in code.jaxpr.outvars if isinstance(x, Var)}, []
    for eqn in reversed(code.jaxpr.eqns):
        if not needed.isdisjoint(eqn.outvars):
            needed.update(x for x in eqn.invars if isinstance(x, Var))
            kept.append(eqn)
    effects = set().union(*(eqn.effects for eqn in kept))
    return Code(code.jaxpr.replace(eqns=kept[::-1], effects=effects), code.constants)


def one_result(code: Code, k: int) -> Code:
    """`code` with the same inputs, but only result k and the equations that it needs."""
    jaxpr = code.jaxpr.replace(outvars=[code.jaxpr.outvars[k]], debug_info=_UNNAMED)
    return only_what_results_need(Code(jaxpr, code.constants))


# Running a jaxpr


def run_jaxpr(jaxpr: Jaxpr, constants: Sequence[Numeric], *inputs: Numeric) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)


def run_equations(
    eqns: Sequence[JaxprEqn], known: Mapping[Var, Numeric], wanted: Sequence[Operand]
) -> list[jax.Array]:
    """The `wanted` results of some equations, from the values of the variables that they read."""
    return run_jaxpr(Jaxpr([], list(known), wanted, eqns, debug_info=_UNNAMED), [], *known.values())


def run_equation(eqn: JaxprEqn, *operands: Numeric) -> list[jax.Array]:
    """The results of one equation, from a value for each of its operands."""
    inputs, outputs = ([Var(x.aval) for x in side] for side in (eqn.invars, eqn.outvars))
    known = dict(zip(inputs, operands, strict=True))
    return run_equations([eqn.replace(list(inputs), outputs)], known, outputs)


def with_inner_code(
    eqn: JaxprEqn,
    run: Callable[..., list[jax.Array]],
    retype: Callable[[PyTree], PyTree] = lambda aval: aval,
) -> JaxprEqn:
    """`eqn`, with the trace of `run(code, *inputs)` for each body, branch and the like.

    Each input has `retype` of the type that it had.
    """

    def retraced(held: PyTree) -> PyTree:
        if isinstance(held, tuple) and any(map(is_jaxpr, held)):
            return getattr(held, "_make", tuple)(map(retraced, held))
        if not is_jaxpr(held):
            return held
        code = Code.of(held)
        types = (retype(x.aval) for x in code.jaxpr.invars)
        new = jax.make_jaxpr(lambda *xs: run(code, *xs))(*types)
        return new if isinstance(held, ClosedJaxpr) else new.jaxpr

    return eqn.replace(params={name: retraced(x) for name, x in eqn.params.items()})


def without_shardings(eqn: JaxprEqn, run: Callable[..., list[jax.Array]]) -> JaxprEqn:
    """`eqn` with no sharding among its parameters. `run` is as for `with_inner_code`."""

    def unsharded(aval: PyTree) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    params = with_inner_code(eqn, run, unsharded).params
    named = (name for name, x in params.items() if isinstance(x, jax.NamedSharding))
    return eqn.replace(params={**params, **dict.fromkeys(named)})


def apply_primitive(eqn: JaxprEqn, *operands: Numeric) -> list[jax.Array]:
    """The primitive of `eqn` with its parameters, on operands that may be of other types."""
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]
