"""Refuse operators that would silently lose order under complex steps."""

from collections.abc import Sequence

from .dataflow import STATE, TIME, Marks, Use, union
from .traced import Trace

_NOT_ANALYTIC = {"abs", "conj", "real", "imag", "sign", "max", "min", "clamp", "sort"}
_NOT_ANALYTIC |= {"reduce_max", "reduce_min", "cummax", "cummin"}
_NOT_ANALYTIC |= {"qr", "geqrf", "geqp3", "cholesky", "svd", "eigh", "schur", "hessenberg"}
_ORDERINGS = {"lt", "le", "gt", "ge"}
_EQUALITIES = {"eq", "ne", "is_finite"}
_OVERRIDE = (
    "If it is analytic all the same, pass analytic=True to js.Field or js.Exact "
    "(or set analytic = True on your own operator) to skip this check."
)

# What an argument of a traced function can be.
OF_TIME, OF_STATE, CONSTANT = Marks({TIME}), Marks({STATE}), Marks()
OF_CONJUGATE = Marks({STATE, f"conj of {STATE}"})


def analytic_marks(trace: Trace, *arguments: Marks | Sequence[Marks]) -> tuple[Marks, ...]:
    """For each result: what it depends on, and each use of those that is not analytic."""
    return trace.follow(_rule, *arguments)[: len(trace.output.data)]


def require_analytic(label: str, trace: Trace, *arguments: Marks | Sequence[Marks]) -> None:
    if faults := union(analytic_marks(trace, *arguments)) - {STATE, TIME}:
        raise ValueError(
            f"{label} is not analytic: it takes {', '.join(sorted(faults))}, so a complex method "
            "would silently lose its order. Use a real method, or write terms such as |u|^2 as "
            "u * ubar and wrap the whole operator in js.with_conjugate. Where .real only drops the "
            f"rounding of an FFT, apply it only `if not jnp.iscomplexobj(u)`. {_OVERRIDE}"
        )


def _rule(use: Use) -> Marks:
    marks, name = union(use.marks), use.name
    if name in _EQUALITIES:
        return Marks()
    if name in _ORDERINGS:
        # A switch in time costs a real method the same order, so it is no reason to refuse.
        return Marks({"a comparison of the state"} if STATE in marks else ())
    if name in ("convert_element_type", "fft") and use.gives != "c":
        name = "real"
    if name in _NOT_ANALYTIC and "c" in use.takes:
        return marks | {f"{name} of {STATE if STATE in marks else TIME}"}
    return marks
