"""Whether code that was traced on complex values is analytic as it stands."""

from collections.abc import Sequence
from typing import NamedTuple

from .._jax.trees import is_complex
from .._jax.unstable.jaxprs import ClosedJaxpr
from ..jaxprs.dataflow import STATE, TIME, Marks, Use, follow, union
from ..jaxprs.primitives import Is, has, names_in
from .rules import traced_rules
from .traced import Trace

_UNKNOWN = "the primitive "  # Starts the mark of a primitive that is not in the table.
_CAST, _TABLE = "a cast to real", "a table"
OVERRIDE = (
    "If it is analytic all the same, pass analytic=True to js.Field or js.Exact "
    "(or set analytic = True on your own operator) to skip this check."
)

# What an argument of a traced function can be.
OF_TIME, OF_STATE, CONSTANT = Marks({TIME}), Marks({STATE}), Marks()


class Verdict(NamedTuple):
    """The uses of the time or the state in a trace that speak against its being analytic."""

    faults: list[str]  # Uses that are not analytic for certain.
    unknown: list[str]  # Primitives that the table does not know.

    def warning(self, label: str) -> str:
        """What to tell the user if the code of this `label` runs with its `unknown` primitives."""
        return (
            f"{label} might not be analytic: it takes {', '.join(self.unknown)}, which cannot be "
            "checked or lifted. If so, a complex method loses its order: use a real one. "
            + OVERRIDE
        )


def analytic_marks(trace: Trace, *arguments: Marks | Sequence[Marks]) -> tuple[Marks, ...]:
    """For each result: what it depends on, and each use of those that is not analytic."""
    return trace.follow(_rule, *arguments)[: len(trace.output.data)]


def check_analytic(trace: Trace, *arguments: Marks | Sequence[Marks]) -> Verdict:
    """The verdict on a trace whose arguments are `OF_TIME`, `OF_STATE` or `CONSTANT`."""
    uses = union(analytic_marks(trace, *arguments)) - {STATE, TIME}
    unknown = {use for use in uses if use.startswith(_UNKNOWN)}
    return Verdict(sorted(uses - unknown), sorted(unknown))


def has_analytic_rules(trace: Trace) -> bool:
    """Whether each custom derivative in `trace` is analytic too."""

    def is_analytic(rule: ClosedJaxpr) -> bool:
        inputs = [OF_STATE if is_complex(x) else CONSTANT for x in rule.in_avals]
        results = zip(follow(rule.jaxpr, inputs, _rule), rule.out_avals, strict=True)
        return all(marks <= OF_STATE for marks, x in results if is_complex(x))

    def answer() -> bool:
        rules = traced_rules(trace.jaxpr)
        return rules is not None and all(map(is_analytic, rules))

    return trace.fact("analytic rules", answer)


def follows_the_dtype(real: Trace, complex_: Trace, *arguments: Marks) -> bool:
    """Whether code that reads its input's dtype means something else for a complex one.

    `z.astype(y.dtype)` takes a real part only for a real y, and `normal(key, dtype=y.dtype)` draws
    other numbers.
    """

    def answer() -> bool:
        draws = {names_in(x.jaxpr).count("random_bits") for x in (real, complex_)}
        return len(draws) > 1 or _CAST in union(real.follow(_casts, *arguments))

    return complex_.fact(("dtype", real.function.key, arguments), answer)


def _casts(use: Use) -> Marks:
    drops = use.name == "convert_element_type" and (use.takes, use.gives) == ("c", "f")
    return union(use.marks) | ({_CAST} if drops else set())


def reads_a_table(trace: Trace, *arguments: Marks) -> bool:
    """Whether the state picks entries of a constant array, other than by `jnp.interp`."""
    return _TABLE in union(trace.follow(_lookups, *arguments, whole=Is.KINK))


def _lookups(use: Use) -> Marks:
    marks = union(use.marks)
    picks = use.has(Is.LOOKUP) and not use.marks[0] and STATE in marks
    return marks | ({_TABLE} if picks and use.gives in "fc" else set())


def _rule(use: Use) -> Marks:
    marks, name = union(use.marks), use.name
    if use.has(Is.EQUALITY):
        return Marks()
    if use.has(Is.ORDERING):
        # A switch in time costs a real method the same order, so it is no reason to refuse.
        return Marks({"a comparison of the state"} if STATE in marks else ())
    if name in ("convert_element_type", "fft") and use.gives != "c":
        name = "real"
    if use.params.get("conjugate_a") and use.marks[0]:
        name = "conj"
    if not has(name, Is.ANALYTIC) and "c" in use.takes:
        name = name if has(name, Is.NOT_ANALYTIC) or use.gives == "f" else _UNKNOWN + name
        return marks | {f"{name} of {STATE if STATE in marks else TIME}"}
    return marks
