"""Whether code may leave the real domain of a function such as `sqrt`, `log` or `arcsin`.

Real code then gives NaN. Its continuation gives a number, as if nothing had happened.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._jax.unstable.jaxprs import Jaxpr
from .dataflow import STEP, Marks, Use, follow, union
from .primitives import Is

_SIGNED, _CUT, _TESTED = "may be negative", "may be outside", "tested for NaN"
_NEVER_NEGATIVE = {"abs", "square", "exp", "logistic", "cosh", "sqrt", "rsqrt"}
_KEEP_THE_SIGN = {"add", "mul", "div", "pow", "integer_pow", "reduce_sum"}
_FOR_ANY_POSITIVE = {"sqrt", "rsqrt", "pow", "log", "log2", "log1p", "log2p1"}


class Domain(NamedTuple):
    may_be_left: bool
    is_tested: bool  # The code looks for the NaN that it would then get, as `nan_to_num` does.


def domain_of(jaxpr: Jaxpr, inputs: Sequence[Marks]) -> Domain:
    """What `jaxpr` does with its marked inputs.

    An operand that depends on a flow's `STEP` does not count, since no state is to blame for it.
    """
    marks = union(follow(jaxpr, [x and x | {_SIGNED} for x in inputs], _rule))
    return Domain(_CUT in marks, _TESTED in marks)


def _rule(use: Use) -> Marks:
    marks, first = union(use.marks), use.marks[0]
    is_inside = use.name in _FOR_ANY_POSITIVE and _SIGNED not in first
    if use.has(Is.BRANCH_CUT) and first and STEP not in first and not is_inside:
        marks |= {_CUT}
    if _CUT in marks and (use.name == "is_finite" or use.name == "ne" and use.is_of_itself):
        marks |= {_TESTED}
    is_even_power = use.name == "integer_pow" and use.params["y"] % 2 == 0
    if use.name in _NEVER_NEGATIVE or is_even_power or use.name == "mul" and use.is_of_itself:
        return marks - {_SIGNED}
    # The sign of a constant is unknown, but that of an exponent does not matter.
    is_known = all(use.marks[: 1 if use.name == "pow" else None])
    copies = use.has(Is.MOVE) or use.has(Is.COPY) and use.name not in ("real", "imag")
    keeps = is_known and (use.name in _KEEP_THE_SIGN or copies)
    return marks if keeps else marks | {_SIGNED}
