"""Linear terms that are diagonal in Fourier space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import require_signature, whole_number
from .._status import Status
from .._tracing import is_traced, peek
from .._trees import PyTree, complexify, in_precision, is_complex, is_inexact, real_dtype, scale
from .base import NO_FAULT, Operator, Setting, blaming


class Fourier(Operator):
    """The term that multiplies each Fourier mode by `symbol`, advanced exactly.

    `symbol` is an array in `fftn` order, or a function of `args` that returns one. It acts on
    the last `symbol.ndim` axes of each array of the state. With `ndim`, only the last `ndim` axes
    are transformed, and the symbol's other axes can give each species its own values.

    A real state stays real if symbol(-k) = conj(symbol(k)), as for diffusion and advection.

    >>> x, k = 2 * jnp.pi * jnp.arange(16) / 16, jnp.fft.fftfreq(16, 1 / 16)
    >>> print(f"{js.solve([js.Fourier(-k**2)], (0, 1), jnp.cos(x), steps=1).y[0]:.8f}")
    0.36787944
    """

    symbol: Any
    ndim: int | None
    _real_field: bool | None  # None until `args` are known.
    exact = True
    analytic = True

    def __init__(self, symbol: Any, ndim: int | None = None) -> None:
        if isinstance(symbol, dict):
            raise TypeError(
                "A symbol is one array. Give each key its own js.Part(key, js.Fourier(...))."
            )
        self.symbol = jnp.asarray(symbol) if isinstance(symbol, list | tuple) else symbol
        self.ndim = None if ndim is None else whole_number("ndim", ndim)
        self._real_field = None if callable(symbol) else self._looks_real(self.symbol)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        bound = self._for_state(y, args)
        return bound.flow(t, h, y, args, bound.prepare(h, y, args))

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._for_state(y, args).field(t, y, args)

    def _values(self, args: PyTree) -> Any:
        return self.symbol(args) if callable(self.symbol) else self.symbol

    def _looks_real(self, symbol: Any) -> bool:
        """Whether a real field stays real. A symbol with no value yet is checked as it runs."""
        values = peek(symbol)
        if values is None or not np.isfinite(values).all() or values.ndim < (self.ndim or 1):
            return True
        return bool(_is_hermitian(values + 0.0, self.ndim or values.ndim, np))

    def _keeps_real(self, args: PyTree) -> bool:
        if self._real_field is not None:
            return self._real_field
        # Dtypes cannot depend on values, so the symbol is tried on generic scalar parameters.
        random = np.random.default_rng(0)

        def generic(x: Any) -> Any:
            if not (is_traced(x) and is_inexact(x) and x.ndim == 0):
                return x
            value = random.uniform(0.5, 1) * (1 + 0.5j if is_complex(x) else 1)
            return jnp.asarray(value, None if x.weak_type else x.dtype)

        with jax.ensure_compile_time_eval():
            return self._looks_real(self.symbol(jax.tree.map(generic, args)))

    def _sample(self, setting: Setting) -> PyTree:
        if callable(self.symbol):
            require_signature(f"The symbol of {setting.label}", self.symbol, "args")
        with blaming(setting.label):
            shape = jax.eval_shape(lambda: self._values(setting.args)).shape
        for leaf in jax.tree.leaves(setting.y):
            pairs = zip(shape[::-1], leaf.shape[::-1], strict=False)
            if not (self.ndim or 1) <= len(shape) <= leaf.ndim or any(
                size not in (1, wanted) for size, wanted in pairs
            ):
                raise ValueError(
                    f"{setting.label} has a symbol of shape {shape}, but needs one that matches "
                    f"the last axes of the state, whose shape is {leaf.shape}. Use fftfreq, not "
                    "rfftfreq, for the wavenumbers."
                )
        return setting.y if self._keeps_real(setting.args) else complexify(setting.y)

    def _bind(self, setting: Setting) -> Operator:
        return self._for_state(setting.y, setting.args)

    def _for_state(self, y: PyTree, args: PyTree) -> "_Spectral":
        symbol = in_precision(self._values(args), real_dtype(y))
        ndim = self.ndim or symbol.ndim
        real = not all(map(is_complex, jax.tree.leaves(y))) and self._keeps_real(args)
        if not real:
            return _Spectral(symbol, ndim, False, NO_FAULT)
        valid = _is_hermitian(symbol, ndim, jnp) | ~jnp.isfinite(symbol).all()
        fault = jnp.where(valid, 0, Status.STATE_NOT_REAL.value).astype(np.int32)
        if all(not is_complex(x) for x in jax.tree.leaves(y)):
            # On an even grid the highest mode has no partner, and an odd derivative of it is zero.
            symbol = (symbol + _mirrored(symbol, ndim, jnp)) / 2
        return _Spectral(symbol, ndim, True, fault)


class _Spectral(Operator):
    """A `Fourier` operator whose symbol has been evaluated."""

    symbol: jax.Array
    ndim: int
    real: bool
    fault: Any
    exact = True

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> jax.Array:
        symbol = self._modes(y)
        return jnp.exp(scale(h, complexify(symbol) if is_complex(h) else symbol))

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        return jax.tree.map(self._multiplier(prepared), y)

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(self._multiplier(self._modes(y)), y)

    def _advance(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        return self.flow(t, h, y, args, prepared), self.fault

    def _modes(self, y: PyTree) -> jax.Array:
        """The symbol, without the half that real transforms leave out if all are real."""
        halve = self.real and not any(map(is_complex, jax.tree.leaves(y)))
        return self.symbol[..., : self.symbol.shape[-1] // 2 + 1] if halve else self.symbol

    def _multiplier(self, factors: jax.Array) -> Callable[[jax.Array], jax.Array]:
        axes = tuple(range(-self.ndim, 0))

        def apply(x: jax.Array) -> jax.Array:
            wide = jax.lax.broadcast_to_rank(factors, x.ndim)
            if is_complex(x) or not self.real:
                return jnp.fft.ifftn(scale(wide, jnp.fft.fftn(x, axes=axes)), axes=axes)
            modes = scale(wide[..., : x.shape[-1] // 2 + 1], jnp.fft.rfftn(x, axes=axes))
            return jnp.fft.irfftn(modes, x.shape[-self.ndim :], axes)

        return apply


def _mirrored(symbol: Any, ndim: int, xp: Any) -> Any:
    """conj(symbol(-k))."""
    axes = tuple(range(-ndim, 0))
    return xp.roll(xp.flip(symbol, axes), (1,) * ndim, axes).conj()


def _is_hermitian(symbol: Any, ndim: int, xp: Any) -> Any:
    """Whether symbol(-k) = conj(symbol(k)) to rounding, for all modes that have a partner."""
    paired = np.ones(symbol.shape, bool)
    for axis in range(-ndim, 0):
        if symbol.shape[axis] % 2 == 0:
            np.moveaxis(paired, axis, 0)[symbol.shape[axis] // 2] = False
    gap = symbol - _mirrored(symbol, ndim, xp)
    eps, size = float(jnp.finfo(symbol.dtype).eps), xp.abs(symbol)
    # A stiff symbol is huge at high modes, which must not hide a real term at the low ones.
    noise = 100 * eps * size + xp.minimum(4 * eps * size.max(), 0.01 * eps**0.5)
    return ((xp.abs(gap) <= noise) | ~paired).all()
