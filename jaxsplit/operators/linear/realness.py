"""Whether a Fourier symbol keeps a real state real, as far as that can be known before a solve."""

import functools
import math
import random
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.devices import fits_one_device
from ..._jax.hermitian import mirrored
from ..._jax.memory import remembered
from ..._jax.sharding import with_automatic_sharding
from ..._jax.trees import is_complex, is_inexact, nbytes
from ..._jax.types import Numeric, PyTree, Shaped
from ..._jax.unstable.tracing import concrete_array, eagerly, is_traced
from ...jaxprs.dataflow import STATE, Marks, Use, union
from ...jaxprs.primitives import Is
from ...numerics.products.spectral import Axes, is_hermitian, with_axes
from ...staging.generic import IsParameter, Sample, generic_change, generic_value
from ...staging.traced import Trace
from .coefficient import Coefficient

_COPIES = 8  # The test holds about so many arrays of the symbol's size.
_BRANCHES = "a branch"
Test = Callable[[Numeric, Axes], bool | None]  # Such as `array_keeps_real`.


def array_keeps_real(symbol: Numeric, axes: Axes) -> bool | None:
    """Whether an array keeps a real field real. None if it has no value yet.

    A complex one that is differentiated has to do so nearby too, or its derivative is cut short.
    """
    if (values := concrete_array(symbol)) is None:
        return None
    if np.iscomplexobj(values) and has_an_odd_change(symbol, axes):
        return False

    def answer() -> bool:
        if not isinstance(values, jax.Array) or len(values.sharding.device_set) == 1:
            return bool(_is_hermitian(np.asarray(values), axes))
        with eagerly():  # One device, or one process, may be unable to hold all of it.
            return bool(_is_hermitian_where_it_lies(values, axes))

    return remembered([values], ("real", axes), answer)


def has_an_odd_change(symbol: Numeric, axes: Axes) -> bool:
    """Whether an array is being differentiated in a direction that would not keep a field real."""
    if not (is_traced(symbol) and _can_be_tried(symbol)):
        return False
    change = generic_change(symbol, _parameters_of(symbol))
    return change is not None and array_keeps_real(change, axes) is False


def generic_symbol(symbol: Numeric) -> Sample | None:
    """A symbol that has no value yet, for generic values of the parameters that it depends on."""
    return generic_value(symbol, _parameters_of(symbol)) if _can_be_tried(symbol) else None


def _parameters_of(symbol: Shaped) -> IsParameter:
    """An input that is as long as an axis of the symbol may be wavenumbers, and not be free."""
    lengths, size = set(symbol.shape) - {1}, math.prod(symbol.shape)
    return lambda x: (
        jnp.issubdtype(x.dtype, jnp.floating)
        and lengths.isdisjoint(x.shape)
        and math.prod(x.shape) < size
    )


def _can_be_tried(symbol: Shaped) -> bool:
    return fits_one_device(_COPIES * nbytes(symbol))


def _is_hermitian(values: Numeric, axes: Axes) -> Numeric:
    xp = jnp if isinstance(values, jax.Array) else np
    values = with_axes(values + 0.0, axes)
    with np.errstate(invalid="ignore"):  # A symbol that is not finite fails later, by that name.
        return (
            is_hermitian(values, mirrored(values, axes, xp), axes, xp) | ~xp.isfinite(values).all()
        )


@functools.partial(jax.jit, static_argnums=1)
def _is_hermitian_where_it_lies(values: jax.Array, axes: Axes) -> jax.Array:
    return with_automatic_sharding(lambda x: _is_hermitian(x, axes), values, lambda _: jax.P())


def array_is_even(symbol: Numeric, axes: Axes) -> bool:
    """Whether an array is known to be real, and the same at k and -k, also at the highest modes."""
    if not np.ndim(symbol):  # It may be a Python number, which has no dtype.
        return not np.iscomplexobj(symbol)
    if is_traced(symbol) or is_complex(symbol) or not _can_be_tried(symbol):
        return False
    if isinstance(symbol, jax.Array) and len(symbol.sharding.device_set) > 1:
        return False

    def answer() -> bool:
        values = with_axes(np.asarray(symbol) + 0.0, axes)
        with np.errstate(invalid="ignore"):
            return bool(is_hermitian(values, mirrored(values, axes, np), (), np))

    return remembered([symbol], ("even", axes), answer)


def function_passes(
    test: Test, symbol: Coefficient, axes: Axes, dtype: np.dtype, args: PyTree
) -> bool | None:
    """The `test` for a function of `args`.

    Dtypes cannot depend on values, so it is tried at a generic time and generic scalar parameters.
    """
    chance = random.Random(0)

    def generic(x: PyTree) -> PyTree:
        if not (is_traced(x) and is_inexact(x) and x.ndim == 0):
            return x
        value = chance.uniform(0.5, 1) * (1 + 0.5j if is_complex(x) else 1)
        return jnp.asarray(value, None if x.weak_type else x.dtype)

    like = jax.eval_shape(lambda: jnp.asarray(symbol(jnp.zeros((), dtype), args)))
    if not _can_be_tried(like):
        return None
    with jax.ensure_compile_time_eval():
        t, args = jnp.asarray(0.618, dtype), jax.tree.map(generic, args)
        return test(jnp.asarray(symbol(t, args)), axes)


def has_no_branches(trace: Trace) -> bool:
    """Whether the function is analytic in its arguments, with no switch and no branch cut.

    Then what holds at generic values holds at all.
    """
    arguments = [Marks({STATE})] * len(trace.counts)
    return _BRANCHES not in union(trace.follow(_branches, *arguments))


def _branches(use: Use) -> Marks:
    is_linear = any(map(use.has, (Is.LINEAR, Is.BILINEAR, Is.REAL_LINEAR)))
    is_rational = is_linear or use.name in ("div", "integer_pow", "square")
    is_smooth = is_rational or use.has(Is.ANALYTIC) and "c" not in use.takes
    return union(use.marks) | (set() if is_smooth and use.gives in "fc" else {_BRANCHES})
