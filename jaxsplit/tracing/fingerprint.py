"""Tell whether two traces are the same computation."""

import hashlib
import itertools
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .transforms import is_traced
from .trees import is_array

# These hold their derivative rules as Python functions, which are new in each trace.
_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}


class Fingerprint:
    """There is one object for each computation, so comparing two is immediate."""

    def __init__(self, has_rules: bool) -> None:
        self.has_rules = has_rules  # It leaves out some custom derivative rules.
        self.facts: dict[Any, Any] = {}  # What analyses have found out about the computation.


_known: weakref.WeakValueDictionary[Any, Fingerprint] = weakref.WeakValueDictionary()
_of_inner: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, *more: Any) -> Fingerprint:
    """That of the operations, literals and input types of `jaxpr`, and of the values in `more`."""
    inputs = *jaxpr.constvars, *jaxpr.invars
    numbers = itertools.count()
    names: dict[Any, int] = dict(zip(inputs, numbers, strict=False))
    inner: list[Fingerprint] = []

    def atom(x: Any) -> Any:
        return (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else names[x]

    def line(eqn: JaxprEqn) -> Any:
        params = eqn.params
        if eqn.primitive.name in _WITH_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        operands = tuple(map(atom, eqn.invars))
        names.update(zip(eqn.outvars, numbers, strict=False))
        return eqn.primitive, operands, *((k, as_key(x, inner)) for k, x in params.items())

    lines, outputs = tuple(map(line, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
    key = len(jaxpr.constvars), tuple(x.aval for x in inputs), lines, outputs, as_key(more, inner)
    has_rules = any(x.has_rules for x in inner) or any(
        eqn.primitive.name in _WITH_RULES for eqn in jaxpr.eqns
    )
    return _known.setdefault(key, Fingerprint(has_rules))


def as_key(x: Any, inner: list[Fingerprint] | None = None) -> Any:
    """A hashable stand-in for `x`. What cannot be compared equals nothing, and so compiles again.

    The fingerprints of any jaxprs in `x` are added to `inner`.
    """
    if x is None or type(x) in (bool, int, str):
        return type(x), x
    if isinstance(x, tuple | list):
        return type(x), *(as_key(item, inner) for item in x)
    if isinstance(x, slice):
        return slice, x.start, x.stop, x.step
    if is_array(x) or isinstance(x, float | complex):
        return _digest(x)
    if hasattr(x, "eqns"):
        if x not in _of_inner:  # The arrays that an inner `jit` captured are part of its code.
            _of_inner[x] = fingerprint(getattr(x, "jaxpr", x), *getattr(x, "consts", ()))
        if inner is not None:
            inner.append(_of_inner[x])
        return _of_inner[x]
    try:
        hash(x)
    except TypeError:
        return object()
    return type(x), x


def _digest(x: Any) -> Any:
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return object()
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return x.dtype, _digest(jax.random.key_data(x))
    values = np.asarray(x)
    return values.shape, values.dtype, hashlib.sha256(values.tobytes()).digest()
