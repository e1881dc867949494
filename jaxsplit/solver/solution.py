"""What a solve returns, and how it reports failure."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._display import html_table, text_table
from .._jax.types import PyTree
from .._jax.unstable.tracing import is_traced
from .._status import Status
from .datasets import as_dataset

if TYPE_CHECKING:
    import xarray

_CAUSES = {
    Status.NON_FINITE: (
        "the next step gave NaN or infinity. Use more steps, or an exact or implicit flow for a "
        "stiff operator, and check that the operators, any stop_when and any event are defined "
        "there"
    ),
    Status.SUBSOLVER_FAILED: (
        "an operator's flow failed, as when a sub-solver does not converge or runs out of steps, "
        "or a sparse or affine term is too stiff for its step or not finite. Use more steps or "
        "substeps, or loosen the sub-solver's tolerance. For a stiff js.Linear, pass "
        "subsolver='radau-5', 'radau-3' or 'crank-nicolson'. Those fail if M - hA is nearly "
        "singular in this precision, or an iterative solve does not converge. With "
        "nonnegative=True, an adaptive sub-solver also fails if its own term leads below 0"
    ),
    Status.MAX_STEPS: (
        "it needs more steps than max_steps allows. Raise max_steps, loosen rtol or use a method "
        "of higher order. If fast terms balance each other, give them to one operator with an "
        "exact or implicit flow. If an entry is mere rounding, give it an atol. With "
        "nonnegative=True, the steps also stall where the equation leads below 0"
    ),
    Status.STEP_UNDERFLOW: (
        "the step size underflowed. The solution may blow up there, or an operator may be "
        "undefined; if not, loosen rtol and atol"
    ),
    Status.INVALID_INPUT: (
        "a traced input was invalid. Check that y0 and t_span are finite, that steps, dt and the "
        "tolerances are positive and usable, that save_at is in order and within the span, that "
        "jumps and events hold no NaN, that a span with noise runs forward, and that y0 suits "
        "nonnegative"
    ),
    Status.STATE_NOT_REAL: (
        "a traced Fourier symbol does not keep a real state real. Pass a complex y0"
    ),
    Status.NEGATIVE: (
        "the next step made an entry negative, which nonnegative=True forbids. Use more steps, or "
        "give a fast loss to js.Field(f, 'rodas4', rtol=...). If no step is short enough, the "
        "equation on this grid leads below 0, as a spectral derivative does at a sharp front"
    ),
    Status.MAX_EVENTS: (
        "an event would fire more often than max_events allows, or again at once. Raise "
        "max_events. If the firings pile up, as when a ball comes to rest, no number is enough: "
        "stop the solve before then, or let the action change the motion for good"
    ),
    Status.OUTSIDE_DOMAIN: (
        "an operator has no real value there, as when it takes the root or the logarithm of a "
        "negative number. If the solution should come to rest at the edge, write the term so, as "
        "in sqrt(maximum(y, 0)). Otherwise stop there with stop_when, or use more steps"
    ),
    Status.FLOW_NOT_EXACT: (
        "a flow that is declared exact differs from its two halves, and this method's error "
        "estimate cannot see that error. Give it as js.Flow(step, order) in place of js.Exact, or "
        "set flow_order in place of exact on a kind of your own"
    ),
    Status.SINGULAR_MASS: (
        "a js.Linear has a singular mass matrix that it cannot take. That needs a splitting, a "
        "constant matrix, subsolver='radau-5' or 'radau-3', and constraints of index 1, which in "
        "a large sparse matrix have to be zero rows of the mass"
    ),
    Status.IMPULSE_IN_FLOW: (
        "a flow changes the state all at once at one of the jumps. No flow is taken across a jump, "
        "so that change would be lost. Give it as events=[js.Event(times, action)]"
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of a solve, as a pytree. Sweeps and `vmap` add leading axes to every field.

    Attributes:
        y, t: The state and time at the end. After a failure, NaN and the last good time.
        ys, ts: The saves and their times, or None. A save that was not reached is NaN.
        steps, rejected: The numbers of accepted and rejected steps.
        ok, status: Whether the solve succeeded, and its `Status` code.
        stopped: Whether `stop_when` or an event ended it. Then `y` and `t` are that point.
        event_times: Row k holds the times at which event k fired, padded with NaN.
    """

    y: PyTree
    t: jax.Array
    ys: PyTree
    ts: jax.Array | None
    steps: jax.Array
    rejected: jax.Array
    ok: jax.Array
    status: jax.Array
    stopped: jax.Array | bool = False
    event_times: jax.Array | None = None

    @property
    def message(self) -> str:
        """How the solve ended, with the remedy if it failed."""
        status, t, steps = np.asarray(self.status), np.asarray(self.t), np.asarray(self.steps)
        if not status.any():
            stopped = np.count_nonzero(self.stopped)
            if status.ndim:
                more = f", and {stopped} stopped" * bool(stopped)
                return f"All {status.size} solves succeeded{more}."
            return f"The solve stopped at t = {t:.9g}." if stopped else "The solve succeeded."
        lane = tuple(np.argwhere(status)[0].tolist())
        subject = "The solve"
        if status.ndim:
            subject = (
                f"{np.count_nonzero(status)} of {status.size} solves failed. Lane {list(lane)}"
            )
        cause = _CAUSES.get(status[lane].item(), f"an operator gave the status {status[lane]}")
        return f"{subject} failed at t = {t[lane]:.9g}, after {steps[lane]} good steps: {cause}."

    def to_xarray(self) -> "xarray.Dataset":
        """The saves as a dataset with a dimension `t`, as `js.record` would store them.

        A lone array is the variable `y`, and others have their names in the state. A batch adds the
        dimensions `batch_0` and so on, and a coordinate `ts` if its lanes have different times.
        """
        if self.ts is None:
            raise ValueError("This solution has no saves. Pass save_at to the solve.")
        return as_dataset(self.ts, self.ys)

    def _rows(self) -> list[list[str]]:
        def brief(x: jax.Array) -> str:
            if x.size > 6 or is_traced(x):
                return f"{x.dtype}{list(x.shape)}"
            return " ".join(np.array2string(np.asarray(x)).split())

        fields = {name: getattr(self, name) for name in ("y", "t", "ys", "ts", "steps", "rejected")}
        shown = {name: jax.tree.map(brief, x) for name, x in fields.items() if x is not None}
        return [[name, str(value).replace("'", "")] for name, value in shown.items()]

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return f"{self.message}\n{text_table(['field', 'value'], self._rows())}"

    def _repr_html_(self) -> str:
        return html_table(self.message, ["field", "value"], self._rows())


class SolveError(RuntimeError):
    """A solve failed while running. `solution` holds what it reached, earlier saves included."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution
