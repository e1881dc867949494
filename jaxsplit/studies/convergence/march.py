"""Stepping a flat real system with SciPy: by DOP853, and by Radau once it turns out stiff."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_MOST_EVALUATIONS = {"DOP853": 2_000_000, "Radau": 60_000}
_PATIENCE = 100_000  # The evaluations that a stiff system may cost DOP853.
_MOST_RESTARTS = 1000  # More switches are chatter, and their steps are short anyway.
_HOP = 1000  # In roundings of the time.
_STEPS_PER_CHECK = 100  # Between two checks for stiffness, and two reports of progress.
_MOST_IMPLICIT_UNKNOWNS = 512  # Radau factorises dense matrices.
# Radau's tolerances are this much looser: they bound an error of order 3, but it has order 5.
_RADAU_SLACK = 400

_VectorFunction = Callable[[float, np.ndarray], ArrayLike]  # Of (t, y).
_HostFunction = Callable[[float, np.ndarray], np.ndarray]
_Interpolant = Callable[[float], np.ndarray]  # The state at a time within one step.


class TooStiffError(RuntimeError):
    """No unsplit solver would finish soon."""


class Leg(NamedTuple):
    """The part of the span from one jump to the next.

    The field is given times within [low, high] only, so that it never sees across a jump.
    """

    start: float
    end: float
    low: float
    high: float


class System(NamedTuple):
    """The problem y' = slope(t, y) for a real vector y, which is `start` on the first leg."""

    slope: _VectorFunction
    jacobian: _VectorFunction
    margins: _VectorFunction | None  # They change sign where the field switches, if it does.
    legs: list[Leg]
    start: np.ndarray


class StepControl(NamedTuple):
    """The keywords that set the steps of SciPy's solvers."""

    rtol: float
    atol: np.ndarray
    max_step: float


class March:
    """One integration of a system up to the time `end`, restarted at each jump.

    A `patient` march makes no check for stiffness, so DOP853 goes on until its evaluations run out.
    """

    def __init__(self, system: System, end: float, control: StepControl, patient: bool) -> None:
        self.system, self.end, self.control, self.patient = system, end, control, patient
        self.direction = np.sign(system.legs[-1].end - system.legs[0].start)
        self.solver_name, self.steps, self.remaining_legs = "DOP853", 0, iter(system.legs)
        self.restarts = 0
        # The states of the last step, if the solver has since gone back to a switch in it.
        self.before_the_switch: _Interpolant | None = None
        self._next_leg(system.start)

    @np.errstate(invalid="ignore")  # SciPy's error norm can underflow in the tail of a pulse.
    def state_at(self, t: float, report: Callable[[float], None]) -> np.ndarray:
        """Step on to `t` and return the state there. Now and then, `report` gets the time."""
        while (t - self.solver.t) * self.direction > 0:
            if self.solver.status == "finished":
                self._next_leg(self.solver.y)
            elif self.steps % _STEPS_PER_CHECK == _STEPS_PER_CHECK - 1:
                report(self.solver.t)
                self._switch_to_radau_if_stiff()
            self._step()
        if t == self.solver.t:
            return self.solver.y
        return (self.before_the_switch or self.solver.dense_output())(t)

    def _step(self) -> None:
        solver, self.steps, self.before_the_switch = self.solver, self.steps + 1, None
        if solver.nfev > _MOST_EVALUATIONS[self.solver_name]:
            raise TooStiffError(self._failure(f"{self.solver_name} needs too many steps"))
        if not np.isfinite(solver.f).all():
            raise RuntimeError(self._failure("the field is not finite"))
        t, y, slope = solver.t, solver.y, solver.f
        if not (cause := solver.step()):
            # All its stages may have missed a pulse between two switches, and then agreed.
            if self._switches(t, y, solver.t, solver.y):
                self._restart_at_a_switch(solver.dense_output(), t, solver.t)
            return
        # A switch may be too sharp for any step. Then one of Euler's, of some roundings, passes it.
        hop = self.direction * _HOP * np.spacing(abs(t))
        if not self._switches(t, y, t + hop, y + hop * slope):
            raise RuntimeError(self._failure(cause))
        self._restart_at_a_switch(lambda time: y + (time - t) * slope, t, t + hop)

    def _switches(self, t: float, y: np.ndarray, later: float, state: np.ndarray) -> bool:
        """Whether the field is on another branch at the `later` time and its `state`."""
        if self.system.margins is None or self.restarts >= _MOST_RESTARTS:
            return False
        margins = self._on_leg(self.system.margins)
        return bool(((margins(t, y) > 0) != (margins(later, state) > 0)).any())

    def _restart_at_a_switch(self, state_at: _Interpolant, start: float, end: float) -> None:
        """Start the solver again just beyond the first switch after `start`."""
        before, y = start, state_at(start)
        while before != (middle := (before + end) / 2) != end:
            has_switched = self._switches(start, y, middle, state_at(middle))
            before, end = (before, middle) if has_switched else (middle, end)
        self.restarts, self.before_the_switch = self.restarts + 1, state_at
        self._start_solver(end, state_at(end))

    def _failure(self, cause: str) -> str:
        return (
            f"No reference could be computed beyond t = {self.solver.t:.6g}: "
            f"{cause.rstrip('.')}. Pass reference=, or shorten the span."
        )

    def _next_leg(self, y: np.ndarray) -> None:
        self.leg = next(self.remaining_legs)
        self._start_solver(self.leg.start, y)

    def _start_solver(self, t: float, y: np.ndarray) -> None:
        from scipy.integrate import DOP853, Radau

        end = min(self.leg.end, self.end, key=lambda t: self.direction * t)
        field, options = self._on_leg(self.system.slope), self.control._asdict()
        if self.solver_name == "Radau":
            options |= {name: _RADAU_SLACK * options[name] for name in ("rtol", "atol")}
            options["jac"] = self._on_leg(self.system.jacobian)
        self.solver = (Radau if self.solver_name == "Radau" else DOP853)(
            field, t, y, end, **options
        )

    def _on_leg(self, function: _VectorFunction) -> _HostFunction:
        """Wrap `function` so that its time is clipped to the window of the present leg."""
        low, high = self.leg.low, self.leg.high
        return lambda t, y: np.asarray(function(min(max(float(t), low), high), y))

    def _switch_to_radau_if_stiff(self) -> None:
        """Switch if DOP853 has far to go and stability limits its step, or raise if Radau cannot.

        A step of DOP853 takes 12 evaluations. Stability limits h if h * spectral radius > 1.
        """
        solver, h = self.solver, self.solver.step_size
        if (
            h is None
            or self.solver_name == "Radau"
            or self.patient
            or 12 * abs(self.end - solver.t) < _PATIENCE * h
        ):
            return
        if not h * _fastest_rate(self._on_leg(self.system.slope), solver.t, solver.y) > 1:
            return
        if not self._can_be_implicit():
            raise TooStiffError(self._failure("the problem is too stiff for an explicit solver"))
        self.solver_name = "Radau"
        self._start_solver(solver.t, solver.y)

    def _can_be_implicit(self) -> bool:
        if self.solver.n > _MOST_IMPLICIT_UNKNOWNS:
            return False
        try:
            jacobian = self._on_leg(self.system.jacobian)(self.solver.t, self.solver.y)
        except (TypeError, ValueError, NotImplementedError):  # The field has no derivative.
            return False
        return bool(np.isfinite(jacobian).all())


@np.errstate(all="ignore")
def _fastest_rate(field: _HostFunction, t: float, y: np.ndarray) -> float:
    """The Jacobian's spectral radius, by power iteration on finite differences."""
    slope, nudge = field(t, y), 1e-8 * np.linalg.norm(y)
    v = np.random.default_rng(0).normal(size=y.shape)
    rates = []
    for _ in range(8):
        v = field(t, y + v * (nudge / np.linalg.norm(v))) - slope
        rates.append(np.linalg.norm(v) / nudge)
    return float(np.sqrt(rates[-1] * rates[-2]))  # An oscillator alternates between two rates.
