"""Operator splitting in JAX, for any number of operators, with real or complex coefficients."""

from . import _moved, problems  # noqa: F401
from ._status import Status
from .methods.catalogue import get_method, list_methods
from .methods.combinators import compose, raise_order, triple_jump
from .methods.design import design_method
from .methods.method import Method
from .methods.sums import extrapolate, weighted_sum
from .methods.theory import bch, bch_coefficients, order_residuals, two_stage_method
from .numerics.runge_kutta.tableau import Tableau
from .operators.exact import Exact, Flow
from .operators.field import Field
from .operators.linear.affine import Affine
from .operators.linear.diagonal import Diagonal
from .operators.linear.fourier import Fourier
from .operators.linear.matrix import Linear
from .operators.noise import Noise
from .operators.protocol import Operator
from .operators.wrappers.balanced import balanced
from .operators.wrappers.conjugate import with_conjugate
from .operators.wrappers.part import Part
from .operators.wrappers.pointwise import Pointwise
from .operators.wrappers.wrapper import Wrapper
from .solver.events.event import Event
from .solver.problem import Problem
from .solver.solution import Solution, SolveError
from .solver.solve import solve
from .solver.split import Split
from .studies.choosing.choice import Choice
from .studies.choosing.choose import choose
from .studies.convergence.measure import convergence
from .studies.convergence.study import Study
from .studies.fitting.fit import Fit, fit
from .studies.fitting.sensitivity import Sensitivity, sensitivity
from .studies.recording.record import record
from .studies.stability import amplification, plot_stability
from .studies.sweeps.sweep import sweep

__version__ = "0.2.0"

__all__ = [
    "Affine",
    "Choice",
    "Diagonal",
    "Event",
    "Exact",
    "Field",
    "Fit",
    "Flow",
    "Fourier",
    "Linear",
    "Method",
    "Noise",
    "Operator",
    "Part",
    "Pointwise",
    "Problem",
    "Sensitivity",
    "Solution",
    "SolveError",
    "Split",
    "Status",
    "Study",
    "Tableau",
    "Wrapper",
    "amplification",
    "balanced",
    "bch",
    "bch_coefficients",
    "choose",
    "compose",
    "convergence",
    "design_method",
    "extrapolate",
    "fit",
    "get_method",
    "list_methods",
    "order_residuals",
    "plot_stability",
    "problems",
    "raise_order",
    "record",
    "sensitivity",
    "solve",
    "sweep",
    "triple_jump",
    "two_stage_method",
    "weighted_sum",
    "with_conjugate",
]
