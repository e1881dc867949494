"""Custom derivative rules, written out, so that a fingerprint can tell them apart."""

import jax

from .._jax.trees import is_inexact
from .._jax.types import PyTree
from .._jax.unstable.jaxprs import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    equations,
    name_of,
    run_equations,
)
from .._jax.unstable.tracing import is_traced
from ..jaxprs.primitives import Is, has


def traced_rules(jaxpr: Jaxpr, depth: int = 2) -> list[ClosedJaxpr] | None:
    """The trace of each rule in `jaxpr`, and of the rules in those, to derivatives of this order.

    None if a rule cannot be traced here, or reads a tracer from outside.
    """
    rules: list[ClosedJaxpr] = []
    for eqn in equations(jaxpr):
        if not has(name_of(eqn), Is.CUSTOM_RULE):
            continue
        try:
            rule = _traced_rule(eqn)
        except Exception:  # A derivative that is really taken will raise it again.
            return None
        deeper = traced_rules(rule.jaxpr, depth - 1) if depth > 1 else []
        if deeper is None or is_traced(rule.consts):
            return None
        rules += [rule, *deeper]
    return rules


def _traced_rule(eqn: JaxprEqn) -> ClosedJaxpr:
    inputs = list(dict.fromkeys(x for x in eqn.invars if not isinstance(x, Literal)))
    closure = eqn.invars[: eqn.params.get("num_consts", 0)]

    def derivative(*values: jax.Array) -> PyTree:
        def function(moving: dict[int, jax.Array]) -> list[jax.Array]:
            known = {x: moving.get(k, values[k]) for k, x in enumerate(inputs)}
            return list(filter(is_inexact, run_equations([eqn], known, eqn.outvars)))

        free = (k for k, x in enumerate(inputs) if not any(x is held for held in closure))
        point = {k: values[k] for k in free if is_inexact(values[k])}
        if name_of(eqn) != "custom_vjp_call":
            return jax.jvp(function, (point,), (point,))
        result, pull_back = jax.vjp(function, point)
        return result, pull_back(result)

    return jax.make_jaxpr(derivative)(*(x.aval for x in inputs))
