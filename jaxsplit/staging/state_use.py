"""How traced code uses the state: as a polynomial, through switches, or within a real domain."""

from typing import NamedTuple

from ..jaxprs.dataflow import STATE, Marks, Use, follow, union
from ..jaxprs.domains import Domain, domain_of
from ..jaxprs.primitives import Is
from ..jaxprs.structure import is_polynomial
from .timing import MARK_OF, input_names
from .traced import Trace

_SWITCH = "switch"


class StateUse(NamedTuple):
    is_polynomial: bool
    switches: bool  # It compares or rounds the state. It may be continuous all the same.
    domain: Domain  # In the state and the time.


def state_use(trace: Trace, parameters: tuple[str, ...]) -> StateUse:
    """How a function of these parameters uses the state."""

    def answer() -> StateUse:
        names, jaxpr = input_names(trace, parameters), trace.jaxpr
        inputs = [Marks({MARK_OF[name]} if name in MARK_OF else ()) for name in names]
        switches = _SWITCH in union(follow(jaxpr, inputs, _rule, whole=Is.SEALED))
        return StateUse(is_polynomial(jaxpr, inputs), switches, domain_of(jaxpr, inputs))

    return trace.fact(("state", parameters), answer)


def _rule(use: Use) -> Marks:
    marks = union(use.marks)
    rounds = use.name == "convert_element_type" and use.takes == "f" and use.gives in ("i", "u")
    return marks | {_SWITCH} if (use.has(Is.SWITCH) or rounds) and STATE in marks else marks
