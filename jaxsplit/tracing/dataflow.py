"""Read a jaxpr: list its primitives, and follow marks from its inputs to its outputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

Marks = frozenset[str]


class Use(NamedTuple):
    """One use of a primitive."""

    name: str
    marks: Sequence[Marks]  # Those of each operand.
    takes: str  # The NumPy kind of each operand's dtype, such as "cf".
    gives: str  # That of the first result.


Rule = Callable[[Use], Marks]

STATE, TIME = "the state", "time"
_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"}
_CALLS |= {"checkpoint", "remat2"}


def union(marks: Sequence[Marks]) -> Marks:
    return Marks().union(*marks)


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """All those of `jaxpr`, and of its calls and loops."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def primitives(jaxpr: Any) -> list[str]:
    return [eqn.primitive.name for eqn in equations(jaxpr)]


def evaluate_part(whole: Any, inputs: Any, eqns: Any, outputs: Any, *values: Any) -> list[Any]:
    """Run some equations of the jaxpr `whole`, from these values of the variables `inputs`."""
    part = Jaxpr([], inputs, outputs, eqns, debug_info=whole.debug_info.with_unknown_names())
    return jax.core.eval_jaxpr(part, [], *values)


def follow(jaxpr: Any, inputs: Sequence[Marks], rule: Rule) -> list[Marks]:
    """The marks of each output of `jaxpr`, given those of each input.

    `rule` gives the marks of a primitive's results from those of its operands. It is asked only
    when an operand is marked.
    """
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Marks:
        return Marks() if isinstance(atom, Literal) else known.get(atom, Marks())

    makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
    for eqn in jaxpr.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if not any(operands) or not eqn.outvars:
            continue
        if whole := _by_parts(eqn, makers):
            name, atoms = whole
            known[eqn.outvars[0]] = rule(Use(name, list(map(read, atoms)), _kinds(atoms), "c"))
        else:
            known.update(zip(eqn.outvars, _results(eqn, operands, rule), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _kinds(atoms: Sequence[Any]) -> str:
    return "".join(getattr(getattr(atom.aval, "dtype", None), "kind", "?") for atom in atoms)


def _by_parts(eqn: JaxprEqn, makers: dict[Any, JaxprEqn]) -> tuple[str, list[Any]] | None:
    """The name and operands of z * r, z / r, z + r, z - r or r - z, if `eqn` ends one of those.

    Newer JAX versions trace a complex z with a real r as complex(Re z * r, Im z * r) and the
    like, which must not be mistaken for a use of the parts.
    """

    def made(atom: Any) -> tuple[str, list[Any]]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        return (maker.primitive.name, list(maker.invars)) if maker else ("", [])

    def same(a: Any, b: Any) -> bool:
        return a is b or isinstance(a, Literal) and isinstance(b, Literal) and a.val == b.val

    if eqn.primitive.name != "complex":
        return None
    (name, operands), (other_name, others) = map(made, eqn.invars)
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
            imaginary = eqn.invars[1]
        if part == "real" and imaginary is not None and made(imaginary) == ("imag", whole):
            return name, [*operands[:place], *whole, *operands[place + 1 :]]
    return None


def _results(eqn: JaxprEqn, operands: list[Marks], rule: Rule) -> list[Marks]:
    inner = [getattr(x, "jaxpr", x) for x in eqn.params.values() if hasattr(x, "eqns")]
    if eqn.primitive.name in _CALLS and len(inner[0].invars) == len(operands):
        return follow(inner[0], operands, rule)
    marks = rule(Use(eqn.primitive.name, operands, _kinds(eqn.invars), _kinds(eqn.outvars[:1])))
    if eqn.primitive.name in ("scan", "cond", "while"):
        marks |= _control_flow(eqn, operands, rule)
    return [marks] * len(eqn.outvars)


def _control_flow(eqn: JaxprEqn, operands: list[Marks], rule: Rule) -> Marks:
    """The marks that arise in branches or in a loop's body, which may feed itself."""
    if eqn.primitive.name == "cond":
        branches = (follow(b.jaxpr, operands[1:], rule) for b in eqn.params["branches"])
        return union([union(marks) for marks in branches])
    body = eqn.params["body_jaxpr" if eqn.primitive.name == "while" else "jaxpr"].jaxpr
    everything = union(operands)
    # Counters stay unmarked. Any floating value may hold the state after a few turns.
    inputs = [everything if _kinds([v]) in "fc" else Marks() for v in body.invars]
    return union(follow(body, inputs, rule))
