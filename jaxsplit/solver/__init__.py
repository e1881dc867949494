"""A solve: check the call, lay out the times, step, loop and report.

The names here are all that studies may use.
"""

from .adaptive.survey import short_time, survey
from .call import Call, as_operators, require_one_control
from .datasets import Variable, variables
from .events.jumps import in_order
from .events.segments import Segments
from .initial_state import as_state, warn_if_truncated
from .integration import Integration, integrate, solution_specs
from .keys import as_keys
from .margins import margins_of
from .plan import Lanes, Outline, Plan, make_plan, outline
from .problem import Problem
from .resuming.identity import Identity
from .resuming.windows import Window, WindowedSolve
from .schemes.lookup import as_integrator
from .schemes.scheme import Integrator
from .schemes.terms import settle, total_field
from .solution import Solution
from .solve import Program, checked, program_for
from .work import evaluations_of

__all__ = [
    "Call",
    "Identity",
    "Integration",
    "Integrator",
    "Lanes",
    "Outline",
    "Plan",
    "Problem",
    "Program",
    "Segments",
    "Solution",
    "Variable",
    "Window",
    "WindowedSolve",
    "as_integrator",
    "as_keys",
    "as_operators",
    "as_state",
    "checked",
    "evaluations_of",
    "in_order",
    "integrate",
    "make_plan",
    "margins_of",
    "outline",
    "program_for",
    "require_one_control",
    "solution_specs",
    "settle",
    "short_time",
    "survey",
    "total_field",
    "variables",
    "warn_if_truncated",
]
