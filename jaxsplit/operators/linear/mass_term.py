"""Choose the flow of a `js.Linear` that has a mass matrix or a sub-solver."""

from typing import NamedTuple

import jax
from jax.tree_util import Partial

from ..._jax.trees import cast
from ..._jax.types import Axes, PyTree, StateFunction
from ...numerics.products.axes import along_whole
from ...numerics.runge_kutta.collocation import COLLOCATIONS, Collocation
from ..bound import Bound
from ..context import Context
from .bound_matrix import BoundMatrix
from .exponential import Exponential
from .implicit import Implicit, Rational, warn_if_order_is_lost
from .matrices import generator_with_mass
from .pencil import Mass, Pencil, solver_for_sum
from .singular import with_mass_checked


class MassTerm(NamedTuple):
    """The equation M y' = A y + s(t) along some `axes` of the state."""

    mass: BoundMatrix
    matrix: BoundMatrix
    axes: Axes
    source: StateFunction | None
    has_timed_source: bool

    def bound(self, context: Context, subsolver: str | None, exact: bool) -> Bound:
        """The bound operator. If it is `exact`, two of its flows may be joined."""
        method = COLLOCATIONS[subsolver] if subsolver else None
        solves_with_mass = method is None or context.needs_field or self.matrix.timed
        mass = Mass.of(self.mass) if solves_with_mass else Mass.seldom_solved(self.mass)
        pencil = Pencil(mass, self.matrix)
        source = self.source and Partial(_over_mass, mass, self.axes, self.source)
        if method is None:
            generator = generator_with_mass(context, pencil, self.axes)
            bound: Bound = Exponential.of(context, generator, source, self.has_timed_source, exact)
        else:
            rational = Rational(pencil, solver_for_sum(self.mass, self.matrix), self.axes, method)
            bound = self._implicit(context, rational, source)
        return with_mass_checked(context, bound, pencil, self._obstacle(context, method))

    def _implicit(
        self, context: Context, rational: Rational, source: StateFunction | None
    ) -> Bound:
        """The flow by one implicit step. The `source` is M^-1 s(t)."""
        order = rational.order
        warn_if_order_is_lost(context, rational)
        # The rule for what depends on time need not be better than the step.
        context = context.replace(order=min(context.order or order, order))
        whole = Exponential.of(context, rational, source, self.has_timed_source)
        if rational.timed:
            return whole
        return Implicit(whole, rational, self.source, self.has_timed_source)

    def _obstacle(self, context: Context, method: Collocation | None) -> str:
        """Why this flow cannot take a singular mass, or "" if it can."""
        if method is None or not method.is_l_stable:
            return "which only subsolver='radau-5' or 'radau-3' can take, if its index is 1."
        if self.matrix.timed:
            return "so its matrix cannot depend on time. Its source can."
        if context.needs_field:
            return "and so no right-hand side for this method. Use a splitting, such as 'strang'."
        return ""


def _over_mass(
    mass: Mass, axes: Axes, source: StateFunction, t: jax.Array, y: PyTree, args: PyTree
) -> PyTree:
    return cast(along_whole(axes, mass.inverse(args), source(t, y, args)), y)
