"""Tell whether two traces are the same computation."""

import hashlib
import itertools
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from .._jax.trees import is_array
from .._jax.types import Numeric, PyTree
from .._jax.unstable.jaxprs import (
    Code,
    Jaxpr,
    Literal,
    Operand,
    Var,
    called_jaxpr,
    equations,
    is_jaxpr,
    name_of,
    type_of,
)
from .._jax.unstable.tracing import eagerly, is_traced
from ..jaxprs.primitives import Is, row_of


class Fingerprint:
    """The identity of a computation. There is one object for each, so comparing is immediate."""

    def __init__(self, has_rules: bool) -> None:
        self.has_rules = has_rules  # It leaves out some custom derivative rules.
        self.facts: dict[Hashable, Any] = {}  # What analyses have found out about the computation.


_known: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_of_inner: weakref.WeakKeyDictionary[Hashable, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr, *more: object) -> Fingerprint:
    """The fingerprint of the operations, literals and input types of `jaxpr`, and of `more`."""
    inputs = *jaxpr.constvars, *jaxpr.invars
    numbers = itertools.count()
    names: dict[Var, int] = dict(zip(inputs, numbers, strict=False))
    inner: list[Fingerprint] = []

    def operand(x: Operand) -> Hashable:
        if not isinstance(x, Literal):
            return names[x]
        return type_of(x).dtype, type_of(x).shape, np.asarray(x.val).tobytes()

    # The key is one flat tuple, which is quick to hash. A primitive starts each equation.
    key: list[object] = [len(jaxpr.constvars), *(x.aval for x in inputs)]
    has_rules = False
    for eqn in jaxpr.eqns:
        params, row = eqn.params, row_of(name_of(eqn))
        if Is.CUSTOM_RULE in row.properties:  # The rule is a function that is new in each trace.
            params, has_rules = {"code": called_jaxpr(eqn)}, True
        key += eqn.primitive, *map(operand, eqn.invars)
        for name, value in params.items():
            if value is not None and name not in row.incidental:
                key += name, as_key(value, inner)
        for variable in eqn.outvars:
            names[variable] = next(numbers)
    key += "results", *map(operand, jaxpr.outvars), as_key(more, inner)
    return _known.setdefault(tuple(key), Fingerprint(has_rules or any(x.has_rules for x in inner)))


def numbers_differ(first: Code, second: Code) -> bool:
    """Whether two traces differ in a literal or in a constant that has a value."""

    def numbers(code: Code) -> list[Numeric]:
        operands = (x for eqn in equations(code.jaxpr) for x in eqn.invars)
        literals = (x.val for x in (*operands, *code.jaxpr.outvars) if isinstance(x, Literal))
        return [*code.constants, *literals]

    pairs = zip(numbers(first), numbers(second), strict=False)
    return any(a is not b and not is_traced((a, b)) and _digest(a) != _digest(b) for a, b in pairs)


def as_key(x: PyTree, inner: list[Fingerprint] | None = None) -> object:
    """A hashable stand-in for `x`. What cannot be compared equals nothing, and so compiles again.

    The fingerprints of any jaxprs in `x` are added to `inner`.
    """
    if x is None or type(x) in (bool, int, str):
        return type(x), x
    if isinstance(x, (tuple, list)):
        return type(x), *[as_key(item, inner) for item in x]
    if isinstance(x, slice):
        return slice, x.start, x.stop, x.step
    if is_array(x) or isinstance(x, float | complex):
        return _digest(x)
    if is_jaxpr(x):
        if x not in _of_inner:
            # The arrays that an inner `jit` captured are part of its code. Tracers are operands.
            jaxpr, constants = Code.of(x)
            _of_inner[x] = fingerprint(jaxpr, *(None if is_traced(c) else c for c in constants))
        if inner is not None:
            inner.append(_of_inner[x])
        return _of_inner[x]
    try:
        hash(x)
    except TypeError:
        return object()
    return type(x), x


def _digest(x: Numeric) -> Hashable:
    if is_traced(x) or not getattr(x, "is_fully_addressable", True):
        return object()
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        with eagerly():
            return x.dtype, _digest(jax.random.key_data(x))
    values = np.asarray(x)
    return values.shape, values.dtype, hashlib.sha256(values.tobytes()).digest()
