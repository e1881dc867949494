"""The partial derivatives of code whose inputs and results are scalars, where they are not 0.

An equation counts as reading all its operands, whatever it does. So the pattern of a Jacobian may
hold an entry that is 0, but it never lacks one that is not.
"""

import collections
import functools
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp

from .._jax.types import Numeric
from .._jax.unstable.jaxprs import (
    Code,
    JaxprEqn,
    Literal,
    Operand,
    Var,
    inner_jaxprs,
    name_of,
    run_equations,
)
from .forward_rules import with_forward_rule
from .rewrite import Rewrite, rewritten

Place = tuple[int, int]  # The number of a result, and that of an input.


class WithoutStops(Rewrite):
    """Leaves out `stop_gradient`. A Jacobian that shapes a step has to be that of the values."""

    def concerns(self, eqn: JaxprEqn) -> bool:
        return name_of(eqn) == "stop_gradient"

    def replace(self, eqn: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        return operands


class Partials:
    """The values and the derivatives of `code`, which must have no effects."""

    def __init__(self, code: Code) -> None:
        self.code, self.jaxpr = code, code.jaxpr
        self._reads: dict[Var, set[int]] = collections.defaultdict(set)
        self._reads.update({var: {k} for k, var in enumerate(self.jaxpr.invars)})
        for eqn in self.jaxpr.eqns:
            read = set[int]().union(*(self._reads[x] for x in _variables(eqn.invars)))
            self._reads.update(dict.fromkeys(eqn.outvars, read))

    @property
    def pattern(self) -> set[Place]:
        """The places of the derivatives that may not be 0."""
        results = enumerate(self.jaxpr.outvars)
        return {(i, j) for i, x in results if not isinstance(x, Literal) for j in self._reads[x]}

    def values(self, inputs: Sequence[Numeric]) -> list[jax.Array]:
        return run_equations(self.jaxpr.eqns, self._given(inputs), self.jaxpr.outvars)

    def with_derivatives(
        self, inputs: Sequence[Numeric], wanted: Collection[Place]
    ) -> tuple[list[jax.Array], dict[Place, jax.Array]]:
        """The results, and the `wanted` derivatives, which must be in the pattern."""
        operands = (x for eqn in self.jaxpr.eqns for x in eqn.invars)
        known = self._given(inputs)
        read = dict.fromkeys(_variables([*operands, *self.jaxpr.outvars]))
        made = [x for x in read if x not in known]
        known.update(zip(made, run_equations(self.jaxpr.eqns, known, made), strict=True))
        derivatives: dict[Place, jax.Array] = {}
        for j in sorted({j for _, j in wanted}):
            places = sorted(place for place in wanted if place[1] == j)
            column = self._column(j, [self.jaxpr.outvars[i] for i, _ in places], known)
            derivatives.update(zip(places, column, strict=True))
        results = self.jaxpr.outvars
        return run_equations([], {x: known[x] for x in _variables(results)}, results), derivatives

    def _given(self, inputs: Sequence[Numeric]) -> dict[Var, Numeric]:
        variables = [*self.jaxpr.constvars, *self.jaxpr.invars]
        return dict(zip(variables, [*self.code.constants, *inputs], strict=True))

    def _column(self, j: int, results: list[Operand], known: dict[Var, Numeric]) -> list[jax.Array]:
        """The derivatives of `results` by input j, through only the equations between them."""
        source, needed, between = self.jaxpr.invars[j], set(_variables(results)), list[JaxprEqn]()
        for eqn in reversed(self.jaxpr.eqns):
            if not needed.isdisjoint(eqn.outvars) and j in self._reads[eqn.outvars[0]]:
                between.insert(0, eqn)
                needed.update(_variables(eqn.invars))
        read = (x for eqn in between for x in _variables(eqn.invars))
        held = {x: known[x] for x in read if j not in self._reads[x]}

        def of_source(x: jax.Array) -> list[jax.Array]:
            return run_equations(between, held | {source: x}, results)

        # The general way takes three more traces, which add up over the columns of a mechanism.
        is_plain = not any(inner_jaxprs(eqn) or WithoutStops().concerns(eqn) for eqn in between)
        general = functools.partial(with_forward_rule, rewritten(of_source, WithoutStops()))
        at = known[source]
        return jax.jvp(of_source if is_plain else general, (at,), (jnp.ones_like(at),))[1]


def _variables(operands: Sequence[Operand]) -> list[Var]:
    return [x for x in operands if not isinstance(x, Literal)]
