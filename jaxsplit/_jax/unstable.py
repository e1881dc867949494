"""Every use of JAX's less stable interfaces, and everything that differs between its versions.

No other file imports from `jax.core`, `jax.extend` or `jax.interpreters`, or matches a private
name of JAX's. `tests/_jax/test_unstable.py` tests each function here by itself, so that a new
version of JAX which breaks one fails there, plainly.
"""

import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeAlias

import jax
import jax.extend.core
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import (
    ClosedJaxpr,
    DebugInfo,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    jaxprs_in_params,
)
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from .types import Numeric, PyTree

Operand: TypeAlias = Var | Literal
# In these versions, large FFTs on a CPU can wait for each other forever. See `deadlock.py`.
FFTS_CAN_HANG = (0, 11, 1) <= jax.__version_info__ < (0, 12, 1)


def on_one_device(device: PyTree) -> jax.sharding.Sharding:
    """The sharding of an array that lies whole on `device`. JAX 0.12.2 deprecates the class."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


# Tracing and settings


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer."""
    kinds = set(map(type, jax.tree_util.tree_leaves(tree)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)


def concrete_array(x: Numeric) -> Numeric | None:
    """The value of `x` if it has one yet. It has under a bare `grad`, but not under `jit`."""
    try:
        return jax.extend.core.concrete_or_error(None, x)
    except jax.errors.ConcretizationTypeError:
        return None


def peek(x: Numeric) -> np.ndarray | None:
    """`concrete_array`, on the host."""
    return None if (value := concrete_array(x)) is None else np.asarray(value)


def sample_tangent(x: Numeric, most: int) -> Numeric | None:
    """Under a bare `grad` or `jvp`: how `x` changes with a generic change of the parameters.

    Parameters of more than `most` entries are held. None if `x` is not differentiated, or if its
    change has no value yet.
    """
    if not isinstance(getattr(x, "tangent", None), jax.Array | np.ndarray):
        return None
    tangent, chance = x.tangent, np.random.default_rng(0)
    with eagerly():
        if hasattr(getattr(tangent, "_trace", None), "to_jaxpr"):
            return _recorded_tangent(tangent, most, chance)
        if not isinstance(axis := getattr(tangent, "batch_dim", None), int):
            return concrete_array(tangent)
        rows = concrete_array(tangent.val)  # `jacfwd` has one for each parameter.
        if rows is None or rows.shape[axis] > most:
            return None
        return np.moveaxis(np.asarray(rows), axis, -1) @ chance.uniform(1, 2, rows.shape[axis])


def _recorded_tangent(tangent: PyTree, most: int, chance: np.random.Generator) -> Numeric | None:
    """Run the linear map from the parameters to `tangent`, as reverse mode has recorded it."""
    jaxpr, constants = tangent._trace.to_jaxpr([tangent], _UNNAMED, None)
    if is_traced(constants):
        return None
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    types = map(type_of, inputs[len(constants) :])
    changes = [(chance.uniform(1, 2, x.shape) * (x.size <= most)).astype(x.dtype) for x in types]
    flat = Code(Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, debug_info=_UNNAMED), [])
    try:
        return run_jaxpr(*without_dead_code(flat), *constants, *changes)[0]
    except (TypeError, NotImplementedError):  # A `custom_vjp` cannot run forward.
        return None


def eagerly() -> AbstractContextManager[None]:
    """A block whose operations run at once, even if a transformation is tracing the caller."""
    return jax.core.eval_context()


def without_a_mesh() -> AbstractContextManager[None]:
    """Inside `eagerly`: a block in which new arrays belong to no mesh that the caller has set."""
    try:
        return jax.set_mesh(None)
    except ValueError:  # JAX refuses wherever an axis has a name, as inside `shard_map`.
        return nullcontext()


def under_transformation() -> bool:
    """Whether `jit`, `vmap`, `grad` or the like is tracing the caller."""
    return jax.extend.core.get_opaque_trace_state(convention="flax") != _state_of_no_trace()


@functools.cache
def _state_of_no_trace() -> object:
    with eagerly():
        return jax.extend.core.get_opaque_trace_state(convention="flax")


def under_vmap() -> bool:
    """Whether `vmap` is tracing the caller. One outside the nearest `jit` may go unseen."""
    with jax.extend.core.take_current_trace() as trace:
        while trace is not None and type(trace).__name__ != "BatchTrace":
            trace = getattr(trace, "parent_trace", None)
        return trace is not None


def settings() -> Mapping[str, object]:
    """JAX's options by name, such as "jax_disable_jit", as this thread sees them."""
    return jax.config.values


def is_symbolic_zero(tangent: object) -> bool:
    """Whether a rule with `symbolic_zeros=True` was told that this input does not move."""
    return isinstance(tangent, SymbolicZero)


# Primitives of our own


def identity_primitive(
    name: str,
    batch: Callable[..., tuple[jax.Array, int | None]] | None = None,
    jvp: Callable[..., tuple[jax.Array, jax.Array]] | None = None,
    transpose: Callable[..., list[jax.Array]] | None = None,
) -> Callable[..., jax.Array]:
    """A function that returns its first operand, and has these rules under transformations.

    Keywords become its parameters, which each rule gets too.
    `batch(operands, axes)` gives the result and its axis; by default the axis is kept.
    `jvp(primals, tangents)` gives the result and its tangent. `transpose` makes it linear.
    """
    primitive = Primitive(f"jaxsplit_{name}")
    primitive.def_impl(lambda x, *others, **params: x)
    primitive.def_abstract_eval(lambda x, *others, **params: x)
    mlir.register_lowering(primitive, lambda context, x, *others, **params: [x])
    if batch:
        batching.primitive_batchers[primitive] = batch
    else:
        batching.defvectorized(primitive)
    if jvp:
        ad.primitive_jvps[primitive] = jvp
    if transpose:
        ad.deflinear2(primitive, transpose)
    return primitive.bind


def batch_axis_first(x: jax.Array, axis: int | None, size: int) -> jax.Array:
    """For a batching rule: `x` with its batch axis first, which is new if `axis` is None."""
    return batching.bdim_at_front(x, axis, size)


# Reading a jaxpr


class Code(NamedTuple):
    """A jaxpr with the values of its constants. JAX 0.10 has two classes for this, and 0.11 one."""

    jaxpr: Jaxpr
    constants: Sequence[Numeric]

    @classmethod
    def of(cls, jaxpr: Jaxpr | ClosedJaxpr) -> "Code":
        return cls(jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else cls(jaxpr, ())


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


# Running a jaxpr

_UNNAMED = DebugInfo("jaxsplit", "part of a trace", None, None)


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
