"""Take the scalars that never change out of a loop's body. XLA gives each a kernel in each trip."""

import collections
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from .._jax.types import PyTree
from .._jax.unstable.jaxprs import Jaxpr, JaxprEqn, Literal, Operand, Var, run_equations, type_of


def with_scalars_ahead(function: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """`function`, with each floating scalar that depends on no argument computed now."""
    closed, shape = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*example)
    jaxpr = closed.jaxpr
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    ahead, inside = _ahead_and_inside(jaxpr)
    made = {x for eqn in inside for x in eqn.outvars}.union(constants, jaxpr.invars)
    read = _variables([*(x for eqn in inside for x in eqn.invars), *jaxpr.outvars])

    # One array of each type, because a kernel can take only so many operands.
    by_type = collections.defaultdict(list)
    for x in dict.fromkeys(read):
        if x not in made:
            by_type[x.aval].append(x)
    scalars = [x for group in by_type.values() for x in group]
    values = iter(run_equations(ahead, constants, scalars))
    packed = [jnp.stack([next(values) for _ in group]) for group in by_type.values()]

    def call(*xs: PyTree) -> PyTree:
        values = [*(x[k] for x in packed for k in range(len(x))), *jax.tree.leaves(xs)]
        known = constants | dict(zip([*scalars, *jaxpr.invars], values, strict=True))
        results = run_equations(inside, known, jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(shape), results)

    return call


def _ahead_and_inside(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations that can run ahead, and those that stay. A constant array is in both."""
    varying, ahead, inside = set(jaxpr.invars), [], []
    for eqn in jaxpr.eqns:
        varies = eqn.effects or not varying.isdisjoint(_variables(eqn.invars))
        if varies:
            varying.update(eqn.outvars)
        else:
            ahead.append(eqn)
        if varies or not all(map(_is_floating_scalar, eqn.outvars)):
            inside.append(eqn)
    return ahead, inside


def _variables(operands: Sequence[Operand]) -> list[Var]:
    return [x for x in operands if not isinstance(x, Literal)]


def _is_floating_scalar(x: Var) -> bool:
    return getattr(x.aval, "shape", None) == () and jnp.issubdtype(type_of(x).dtype, jnp.inexact)
