"""Lift one primitive that holds no other code. One without a rule is refused."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.derivatives import frozen
from ..._jax.trees import complex_dtype, is_complex
from ..._jax.types import Numeric
from ..._jax.unstable.jaxprs import JaxprEqn, apply_primitive, inner_jaxprs, name_of, type_of
from ..primitives import Is, has
from . import functions, switches, transforms
from .values import (
    Pair,
    Real,
    UnliftableError,
    Value,
    as_complex,
    by_parts,
    deciding,
    is_floating,
    is_lifted,
    mean,
    plain,
    real_part,
    sides,
    sizes,
    times_i,
)

_OF_REAL_VALUES = switches.RULES | functions.RULES
_OF_PAIRS: dict[str, Callable[..., Value]] = {
    "real": lambda z: Real(real_part(z)),
    "imag": lambda z: Real(times_i(mean(z.w.conj(), -z.u))),
    "conj": lambda z: Pair(z.w.conj(), z.u.conj(), z.real, z.is_real),
    "abs": switches.modulus,
    "sign": switches.direction,
    "eq": lambda a, b: jnp.logical_and(*map(jnp.equal, sides(a), sides(b))),
    "ne": lambda a, b: jnp.logical_or(*map(jnp.not_equal, sides(a), sides(b))),
}
_DTYPES = "preferred_element_type", "out_dtype"


def lift_primitive(eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    """The lifted results of `eqn`, of whose operands `xs` at least one is lifted."""
    results = _continued(eqn, xs)
    size = _size(eqn, xs) if len(results) == 1 and isinstance(results[0], Real) else None
    return results if size is None else [dataclasses.replace(results[0], size=size)]


def _size(eqn: JaxprEqn, xs: list[Value]) -> jax.Array | None:
    """The `size` of the result, if that is a magnitude or made of magnitudes alone."""
    name = name_of(eqn)
    if (known := sizes(xs)) is not None:
        return apply_primitive(eqn, *known)[0]
    if name == "abs":
        return jnp.maximum(*map(abs, frozen(sides(xs[0]))))
    squares = name == "square" or name == "mul" and xs[0] is xs[1]
    if squares or name == "integer_pow" and eqn.params["y"] % 2 == 0:
        return apply_primitive(eqn, *(abs(frozen(x.value)) for x in xs))[0]
    return None


def _continued(eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    name, params = name_of(eqn), eqn.params
    pairs = [x for x in xs if isinstance(x, Pair)]
    if any(not is_floating(x.u) for x in pairs):  # The pivots of a complex LU differ by side.
        return _on_both_sides(eqn, xs)
    if name == "fft":
        return [transforms.fft(*xs, **params)]
    if name == "convert_element_type":
        return [_converted(xs[0], params["new_dtype"])]
    if name == "complex":
        return [Pair(*(a + times_i(b) for a, b in zip(*map(sides, xs), strict=True)))]
    takes_complex = any(is_complex(x.aval) for x in eqn.invars)
    if name in (rules := _OF_PAIRS if takes_complex else _OF_REAL_VALUES):
        return [rules[name](*xs)]
    if has(name, Is.FLAT):
        return apply_primitive(eqn, *(map(plain, xs) if "debug" in name else deciding(xs)))
    if not takes_complex and (results := _of_real_values(eqn, xs)):
        return results
    _require_analytic(eqn, takes_complex)
    if takes_complex:
        return _on_both_sides(eqn, xs)
    return [Real(x) if is_floating(x) else x for x in _on_complex(eqn, list(map(as_complex, xs)))]


def _of_real_values(eqn: JaxprEqn, xs: list[Value]) -> list[Value] | None:
    """The results by a rule that does better than the primitive on complex operands, or None."""
    name, places = name_of(eqn), [k for k, x in enumerate(xs) if is_lifted(x)]
    if has(name, Is.PIECEWISE_LINEAR):
        return switches.piecewise_linear(lambda *parts: apply_primitive(eqn, *parts), xs)
    if name == "integer_pow" or name == "mul" and xs[0] is xs[1]:
        return [functions.whole_power(xs[0], eqn.params.get("y", 2))]
    if has(name, Is.BILINEAR) and len(places) == 1 or name == "div" and places == [0]:
        k = places[0]
        return [
            Real(by_parts(lambda x: apply_primitive(eqn, *xs[:k], x, *xs[k + 1 :])[0], xs[k].value))
        ]
    return [functions.quotient(*xs)] if name == "div" else None


def _require_analytic(eqn: JaxprEqn, takes_complex: bool) -> None:
    name = name_of(eqn)
    holds_code = any(inner.eqns for inner in inner_jaxprs(eqn))
    liftable = has(name, Is.ANALYTIC) and not has(name, Is.UNLIFTABLE)
    if not liftable or holds_code and "scatter-" not in name:
        raise UnliftableError(
            name + " of complex values" * (takes_complex and not has(name, Is.CALLBACK))
        )


def _on_both_sides(eqn: JaxprEqn, xs: list[Value]) -> list[Value]:
    """An analytic primitive of complex values acts on u and on w alike."""
    if eqn.params.get("conjugate_a") and isinstance(xs[0], Pair | Real):
        xs = [_OF_PAIRS["conj"](Pair(*sides(xs[0]))), *xs[1:]]
        eqn = eqn.replace(params={**eqn.params, "conjugate_a": False})
    both = zip(*map(sides, xs), strict=True)
    results = zip(eqn.outvars, *(_on_complex(eqn, list(side)) for side in both), strict=True)
    return [Real(u) if type_of(var).dtype.kind == "f" else Pair(u, w) for var, u, w in results]


def _on_complex(eqn: JaxprEqn, xs: list[Numeric]) -> list[jax.Array]:
    """The primitive of `eqn` on complex operands, where it may have been traced for real ones."""
    params = dict(eqn.params)
    for key in _DTYPES:
        if params.get(key) is not None and jnp.issubdtype(params[key], jnp.floating):
            params[key] = complex_dtype(params[key])
    if not is_complex(eqn.invars[0].aval) and "conjugate_a" in params:
        params["conjugate_a"] = False
    try:
        if name_of(eqn) == "scatter-mul":  # Its jaxpr multiplies the original type.
            del params["update_jaxpr"], params["update_consts"]
            return [jax.lax.scatter_mul(*xs, **params)]
        return apply_primitive(eqn.replace(params=params), *xs)
    except (TypeError, NotImplementedError) as error:
        raise UnliftableError(name_of(eqn)) from error


def _converted(x: Value, dtype: np.dtype) -> Value:
    if jnp.issubdtype(dtype, jnp.complexfloating):
        u, w = (side.astype(dtype) for side in sides(x))
        return Pair(u, w, is_real=isinstance(x, Real) or x.is_real)
    if not jnp.issubdtype(dtype, jnp.floating):
        is_test = dtype == jnp.bool_ and isinstance(x, Real)
        return x.value != 0 if is_test else deciding([x])[0].astype(dtype)
    if jnp.finfo(dtype).bits < 32:
        raise UnliftableError(f"a conversion to {jnp.dtype(dtype).name}")
    x = x if isinstance(x, Real) else Real(real_part(x))
    wanted = complex_dtype(dtype)
    return x if x.value.dtype == wanted else Real(x.value.astype(wanted))
