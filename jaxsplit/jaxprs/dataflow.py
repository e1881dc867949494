"""Follow marks, such as "depends on the state", from the inputs of a jaxpr to its results.

Every analysis is a `Rule` for this walk. It says which marks the results of one primitive get.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .._jax.types import Shape
from .._jax.unstable.jaxprs import (
    Jaxpr,
    JaxprEqn,
    Literal,
    Operand,
    called_code,
    inner_jaxprs,
    is_ref,
    mixed_arithmetic,
    name_of,
)
from .primitives import Is, has, row_of

Marks = frozenset[str]
STATE, TIME, STEP = "the state", "time", "the step"


class Use(NamedTuple):
    """One use of a primitive, as a rule sees it."""

    name: str
    marks: Sequence[Marks]  # For each operand.
    takes: str  # The NumPy kind of each operand's dtype, such as "cf".
    gives: str  # The kind of the first result's.
    params: Mapping[str, Any] = {}
    shapes: Sequence[Shape] = ()  # Of each operand, and then of the first result.
    is_of_itself: bool = False  # It has two operands that are the same, as in x * x or x != x.

    def has(self, wanted: Is) -> bool:
        return has(self.name, wanted)


Rule = Callable[[Use], Marks]


def union(marks: Sequence[Marks]) -> Marks:
    return Marks().union(*marks)


def follow(
    jaxpr: Jaxpr, inputs: Sequence[Marks], rule: Rule, whole: Is = Is.UNKNOWN
) -> list[Marks]:
    """The marks of each result of `jaxpr`, from those of its inputs. Its constants' may come first.

    `rule` is asked only when an operand is marked. The walk enters calls without asking, except
    for calls that have one of the properties in `whole`.
    """
    return _Walk(rule, whole).through(jaxpr, inputs)[0]


class _Walk(NamedTuple):
    rule: Rule
    whole: Is

    def through(self, jaxpr: Jaxpr, inputs: Sequence[Marks]) -> tuple[list[Marks], Marks]:
        """The marks of each result, and the marks of all that is written to a mutable array."""
        constants = jaxpr.constvars if len(inputs) > len(jaxpr.invars) else ()
        known: dict[Operand, Marks] = dict(zip([*constants, *jaxpr.invars], inputs, strict=True))
        written = Marks()

        def read(operand: Operand) -> Marks:
            return Marks() if isinstance(operand, Literal) else known.get(operand, Marks())

        makers = {var: eqn for eqn in jaxpr.eqns for var in eqn.outvars}
        for eqn in jaxpr.eqns:
            operands, refs = list(map(read, eqn.invars)), list(filter(is_ref, eqn.invars))
            if not any(operands) or not (eqn.outvars or refs):
                continue
            if arithmetic := mixed_arithmetic(eqn, makers):
                name, terms = arithmetic
                use = Use(name, list(map(read, terms)), _kinds(terms), "c", {}, _shapes(terms, eqn))
                known[eqn.outvars[0]] = self.rule(use)
                continue
            results, stored = self._equation(eqn, operands)
            known.update(zip(eqn.outvars, results, strict=True))
            for ref in refs:
                known[ref], written = read(ref) | stored, written | stored
        return list(map(read, jaxpr.outvars)), written

    def _equation(self, eqn: JaxprEqn, operands: list[Marks]) -> tuple[list[Marks], Marks]:
        name = name_of(eqn)
        if has(name, Is.CALL) and not row_of(name).properties & self.whole:
            called = called_code(eqn).jaxpr
            if len(called.invars) == len(operands):
                return self.through(called, operands)
        kinds = _kinds(eqn.invars), _kinds(eqn.outvars[:1])
        is_of_itself = len(operands) == 2 and eqn.invars[0] is eqn.invars[1]
        use = Use(name, operands, *kinds, eqn.params, _shapes(eqn.invars, eqn), is_of_itself)
        marks = self.rule(use)
        for jaxpr, inputs in _held_code(eqn, use):
            results, written = self.through(jaxpr, inputs)
            marks |= union(results) | written
        return [marks] * len(eqn.outvars), marks


def _kinds(operands: Sequence[Operand]) -> str:
    return "".join(getattr(getattr(x.aval, "dtype", None), "kind", "?") for x in operands)


def _shapes(operands: Sequence[Operand], eqn: JaxprEqn) -> list[Shape]:
    return [getattr(x.aval, "shape", ()) for x in (*operands, *eqn.outvars[:1])]


def _held_code(eqn: JaxprEqn, use: Use) -> list[tuple[Jaxpr, list[Marks]]]:
    """The jaxprs in `eqn` that make its results, each with the marks of its inputs."""
    operands, everything, held = list(use.marks), union(use.marks), inner_jaxprs(eqn)
    if use.has(Is.SEALED):
        return []
    if use.name == "cond":
        return [(branch, operands[1:]) for branch in held]
    if use.name == "custom_linear_solve":  # The product defines the result, however that is found.
        product, count = eqn.params["jaxprs"].matvec.jaxpr, eqn.params["const_lengths"].matvec
        return [(product, operands[:count] + [everything] * (len(product.invars) - count))]
    if use.name == "while":
        held = [eqn.params["body_jaxpr"].jaxpr]
    # Counters stay unmarked. Any floating value may hold the state after a few turns.
    return [(x, [everything if _kinds([v]) in "fc" else Marks() for v in x.invars]) for x in held]
