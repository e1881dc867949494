"""Refuse operators that would silently lose order under complex steps."""

from collections.abc import Callable

import jax

from .._trees import PyTree
from .dataflow import STATE, TIME, Marks, Use, output_marks, union

_NOT_ANALYTIC = {"abs", "conj", "real", "imag", "sign", "max", "min", "clamp", "sort"}
_NOT_ANALYTIC |= {"reduce_max", "reduce_min", "cummax", "cummin"}
_NOT_ANALYTIC |= {"qr", "geqrf", "geqp3", "cholesky", "svd", "eigh", "schur", "hessenberg"}
_ORDERINGS = {"lt", "le", "gt", "ge"}
_EQUALITIES = {"eq", "ne", "is_finite"}
_OVERRIDE = (
    "If it is analytic all the same, pass analytic=True to js.Field or js.Exact "
    "(or set analytic = True on your own operator) to skip this check."
)


def require_analytic(
    label: str, function: Callable[[jax.Array, PyTree], PyTree], t: jax.Array, y: PyTree
) -> None:
    try:
        faults = output_marks(function, t, y, _rule) - {STATE, TIME}
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"{label} fails on the complex time and state that a complex method gives it: "
            f"{error}\nUse a real method, or write it with analytic functions only."
        ) from error
    if faults:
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
