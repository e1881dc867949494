"""Moving a term's value at the start of each step over to the linear operator.

If u_t = Lu + f(u) holds u at a boundary, f(u) does not vanish there, and the flow of f alone
leaves values that the flow of L cannot take smoothly. That costs every method its order. With
q = f(u) at the step's start, u_t = [Lu + q] + [f(u) - q] has no such mismatch at first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jax.trees import cast
from ..._jax.types import PyTree, StateFunction
from ..bound import Bound
from ..context import Context
from ..field import as_operator
from ..parts import confined_to
from ..protocol import Operator, Traits, traits_of
from .wrapper import Wrapper


def balanced(operator: Operator | StateFunction) -> Operator:
    """A term whose value at each step's start goes to the linear operator, as a source.

    That keeps the order with Dirichlet values, and keeps a steady state steady. `operator` is a
    function, a `Field` or a linear operator, also inside `Part` or `Pointwise`. An `Exact` is
    solved from its field, by a sub-solver. A `Flow` or a `Split` is refused.

    The value goes to the list's first `Affine` or `Linear` with a source, or else to a `Linear`,
    `Fourier` or `Diagonal`, in that order. With none, the call is refused. One inside a `Part`
    takes its part, and the next takes from the rest. If all operators are `Diagonal`, or all
    `Fourier` on the same axes, they commute, and the balance is left out.

    >>> terms = [js.Diagonal(-50.0), js.balanced(lambda t, y, args: 50 * y**2)]
    >>> print(f"{js.solve(terms, (0, 0.1), 1.0, steps=2).y:.12f}")
    1.000000000000
    """
    if not (callable(operator) or isinstance(operator, Operator)):
        raise TypeError(f"balanced takes a function or an operator, got {type(operator).__name__}.")
    return Balanced(as_operator(operator))


class Balanced(Wrapper):
    """Marks `operator` as one that gives up its value. A `Balance` then moves that value."""

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(gives_balance=True, binds_to_pairs=True)

    def bind_to(self, context: Context) -> Operator:
        if not (context.forced or context.needs_field):  # A scheme of fields needs no balance.
            raise ValueError(
                f"{context.label} hides js.balanced from the solver. Put js.balanced on the "
                "outside, so that it is an entry of the list of operators."
            )
        return super().bind_to(context)


def givers_and_takers(
    traits: Sequence[Traits], labels: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The places of the balanced operators, and of all that could take the value, best first."""
    givers = [k for k, x in enumerate(traits) if x.gives_balance]
    if not givers:
        return [], []
    takers = [k for k, x in enumerate(traits) if x.takes_balance and k not in givers]
    if not takers:
        raise ValueError(
            f"{labels[givers[0]]} is balanced, but no operator of its list can take its value. "
            "Give the linear term as js.Linear, js.Affine, js.Diagonal or js.Fourier."
        )
    return givers, sorted(takers, key=lambda k: traits[k].balance_rank)


def split_exactly(operators: Sequence[Bound], context: Context) -> bool:
    """Whether all operators are linear terms that commute, and have no source.

    A balance would then only add an error, and a limit on the step.
    """
    generators = [operator.generator for operator in operators]
    families = {x.family(context.state) if x and x.is_diagonal else None for x in generators}
    if None in families or len(families) > 1:
        return False

    def sources(t: jax.Array, y: PyTree, args: PyTree) -> list[PyTree]:
        return [operator.source_at(t, y, args) for operator in operators]

    inputs = context.time, context.state, context.arguments
    return not context.tracer(sources, *inputs, rules=False).output.data


class Balance(NamedTuple):
    """The places of the operators that give up their value, and of those that take it in turn.

    Each taker takes what is left of the value on its part of the state.
    """

    givers: tuple[int, ...]
    takers: tuple[int, ...]

    def sources(
        self, bound: Sequence[Bound], t: jax.Array, y: PyTree, args: PyTree
    ) -> dict[int, PyTree]:
        """For the step from `y`: the source of each operator that has one. They sum to 0."""
        sources = dict.fromkeys(self.givers + self.takers, jax.tree.map(jnp.zeros_like, y))
        for giver in self.givers:
            rest = cast(bound[giver].field(t, y, args), y)
            for taker in self.takers:
                share = confined_to(traits_of(bound[taker]).part, rest)
                sources[taker] = jax.tree.map(jnp.add, sources[taker], share)
                sources[giver], rest = (
                    jax.tree.map(jnp.subtract, x, share) for x in (sources[giver], rest)
                )
        return sources
