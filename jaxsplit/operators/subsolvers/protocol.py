"""What `js.Field` needs from a sub-solver."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.trees import cast
from ..._jax.types import PyTree, StateFunction
from ...numerics.runge_kutta.tableau import cheapest_name
from ..bound import Bound
from ..context import Context

Tolerances = tuple[float, PyTree] | None  # (rtol, atol), or None for equal substeps.


class Stepping(NamedTuple):
    """How a field is to be advanced over one flow."""

    substeps: int  # With tolerances, the first trial is no longer than one of these.
    tolerances: Tolerances
    y: PyTree  # The shapes of the state between steps.
    tune_for: str
    label: str  # How messages name the operator.
    paired: bool = False  # Flows get the pair (y, its conjugate).
    nonnegative: bool = False  # Adaptive steps are to retry if an entry turns negative.


class Subsolver(abc.ABC):
    """A way to advance a right-hand side. `as_subsolver` makes one from what the user gave."""

    adapts = False  # Whether it can choose its own steps.
    holds_users_code = False  # Whether its flow has to be traced, for the compile cache to see.

    @abc.abstractmethod
    def nodes(self) -> Sequence[float]:
        """The times at which a step evaluates the field, as fractions of that step."""

    @abc.abstractmethod
    def solving(self, f: StateFunction, stepping: Stepping) -> Bound:
        """The bound operator that advances the traced field `f`."""

    def field_context(self, context: Context) -> Context:
        """The context in which the field has to be traced for this sub-solver."""
        if context.clock.jumps and not all(-1e-12 < c < 1 + 1e-12 for c in self.nodes()):
            return context.replace(clock=context.clock._replace(overshoots=True))
        return context

    def stability(self, z: np.ndarray) -> np.ndarray:
        """The factor by which one step multiplies y, if y' = ly and `z` is the step times l."""
        raise TypeError("Only a named sub-solver or a js.Tableau has a known stability function.")

    def remedy(self, order: int) -> str:
        """What to use in its place to reach this order, for a warning."""
        return f"subsolver={cheapest_name(order)!r}" if order <= 10 else "a higher one"


class SolvedField(Bound):
    """Base class for the bound operator of a sub-solver."""

    f: StateFunction

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return cast(self.f(t, y, args), y)

    def slope(self, args: PyTree, source: PyTree) -> Callable[[jax.Array, PyTree], PyTree]:
        """The field plus any `source`, as a function of (t, y)."""
        if source is None:
            return lambda t, y: self.field(t, y, args)
        return lambda t, y: jax.tree.map(jnp.add, self.field(t, y, args), source)
