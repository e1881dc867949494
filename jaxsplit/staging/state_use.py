"""How traced code uses the state: as a polynomial, through switches, or within a real domain."""

import math
from typing import NamedTuple

from .._jax.trees import FEW
from ..jaxprs.dataflow import STATE, Marks, Use, follow, union
from ..jaxprs.domains import Domain, domain_of
from ..jaxprs.primitives import Is
from ..jaxprs.structure import is_polynomial
from .timing import MARK_OF, input_names
from .traced import Trace

_SWITCH, _BRANCH_OF_FEW, _NESTED = "switch", "branch of few", "nested"


class StateUse(NamedTuple):
    is_polynomial: bool
    switches: bool  # It compares or rounds the state. It may be continuous all the same.
    branches_on_few: bool  # It has a switch or a kink in a few numbers that depend on the state.
    has_lone_kinks: bool  # It has no switch of the state, and no such kink leads into another.
    domain: Domain  # In the state and the time.


def state_use(trace: Trace, parameters: tuple[str, ...]) -> StateUse:
    """How a function of these parameters uses the state."""

    def answer() -> StateUse:
        names, jaxpr = input_names(trace, parameters), trace.jaxpr
        inputs = [Marks({MARK_OF[name]} if name in MARK_OF else ()) for name in names]
        marks = union(follow(jaxpr, inputs, _rule, whole=Is.SEALED))
        branching = _SWITCH in marks, _BRANCH_OF_FEW in marks, marks.isdisjoint({_SWITCH, _NESTED})
        return StateUse(is_polynomial(jaxpr, inputs), *branching, domain_of(jaxpr, inputs))

    return trace.fact(("state", parameters), answer)


def _rule(use: Use) -> Marks:
    marks = union(use.marks)
    rounds = use.name == "convert_element_type" and use.takes == "f" and use.gives in ("i", "u")
    switches = use.has(Is.SWITCH) or rounds
    if STATE not in marks or not (switches or use.has(Is.KINK)):
        return marks
    is_of_few = "f" in use.takes and math.prod(use.shapes[-1]) <= FEW
    found = {_SWITCH: switches, _BRANCH_OF_FEW: is_of_few, _NESTED: _BRANCH_OF_FEW in marks}
    return marks | set(filter(found.get, found))
