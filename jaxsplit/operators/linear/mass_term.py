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
from .exponential import Exponential
from .generator import Generator
from .implicit import Implicit, Rational
from .matrices import generator_with_mass
from .pencil import Mass, Pencil, solver_for_sum
from .singular import with_mass_checked


class MassTerm(NamedTuple):
    """The equation M y' = A y + s(t) along some `axes` of the state."""

    pencil: Pencil
    axes: Axes
    source: StateFunction | None
    has_timed_source: bool

    def bound(self, context: Context, subsolver: str | None, exact: bool) -> Bound:
        """The bound operator. If it is `exact`, two of its flows may be joined."""
        method = COLLOCATIONS[subsolver] if subsolver else None
        if method is None:
            generator = generator_with_mass(context, self.pencil, self.axes)
            bound = self._exponential(context, generator, exact)
        else:
            bound = self._implicit(context, method)
        return with_mass_checked(context, bound, self.pencil, self._obstacle(context, method))

    def _exponential(self, context: Context, generator: Generator, exact: bool) -> Bound:
        source = self.source and Partial(_over_mass, self.pencil.mass, self.axes, self.source)
        return Exponential.of(context, generator, source, self.has_timed_source, exact)

    def _implicit(self, context: Context, method: Collocation) -> Bound:
        remedy = "'radau-5', or no sub-solver," if method.order < 5 else "no sub-solver"
        context.warn_if_lower(method.order, "The sub-solver", remedy)
        # The rule for what depends on time need not be better than the step.
        context = context.replace(order=min(context.order or method.order, method.order))
        solver = solver_for_sum(self.pencil.mass.matrix, self.pencil.matrix)
        rational = Rational(self.pencil, solver, self.axes, method)
        whole = self._exponential(context, rational, exact=False)
        if self.pencil.timed:
            return whole
        return Implicit(whole, rational, self.source, self.has_timed_source)

    def _obstacle(self, context: Context, method: Collocation | None) -> str:
        """Why this flow cannot take a singular mass, or "" if it can."""
        if method is None or not method.is_l_stable:
            return "which only subsolver='radau-5' or 'radau-3' can take, if its index is 1."
        if self.pencil.timed:
            return "so its matrix cannot depend on time. Its source can."
        if context.needs_field:
            return "and so no right-hand side for this method. Use a splitting, such as 'strang'."
        return ""


def _over_mass(
    mass: Mass, axes: Axes, source: StateFunction, t: jax.Array, y: PyTree, args: PyTree
) -> PyTree:
    return cast(along_whole(axes, mass.inverse(args), source(t, y, args)), y)
