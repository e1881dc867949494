"""Linear terms that are diagonal in Fourier space."""

import functools
import random
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import whole_number
from .._status import Status, status_unless
from ..numerics.spectral import is_hermitian, multiply_modes, symmetrised
from ..tracing.transforms import is_traced, peek
from ..tracing.trees import (
    PyTree,
    all_complex,
    complexify,
    in_precision,
    is_complex,
    is_inexact,
    real_dtype,
    require_room_for_imaginary,
    scale,
)
from .base import Bound, Operator
from .context import Context, evaluate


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
        bound = self._for_values(y, args)
        return bound.flow(t, h, y, args, bound.prepare(h, y, args))

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._for_values(y, args).field(t, y, args)

    def result_like(self, context: Context) -> PyTree:
        symbol, like = context.coefficient("symbol", self.symbol)
        shape = like.shape
        for leaf in jax.tree.leaves(context.y):
            pairs = zip(shape[::-1], leaf.shape[::-1], strict=False)
            if not (self.ndim or 1) <= len(shape) <= leaf.ndim or any(
                size not in (1, wanted) for size, wanted in pairs
            ):
                raise ValueError(
                    f"{context.label} has a symbol of shape {shape}, but needs one that matches "
                    f"the last axes of the state, whose shape is {leaf.shape}. Use fftfreq, not "
                    "rfftfreq, for the wavenumbers."
                )
        if all_complex(context.y):
            return context.y
        real = self._real_field
        if real is None:
            answer = functools.partial(context.arguments.eval_shape, self._keeps_real)
            real = symbol.recall(("real", self.ndim), answer).value
        return context.y if real else complexify(context.y)

    def bind_to(self, context: Context) -> Operator:
        symbol, like = context.coefficient("symbol", self.symbol)
        real = tuple(not is_complex(x) for x in jax.tree.leaves(context.y))
        return _BoundFourier(symbol, self.ndim or like.ndim, real, bool(self.exact))

    def _for_values(self, y: PyTree, args: PyTree) -> Operator:
        symbol = jnp.asarray(evaluate(self.symbol, args))
        keeps = not all_complex(y) and self._keeps_real(args)
        real = tuple(keeps and not is_complex(x) for x in jax.tree.leaves(y))
        return _BoundFourier(symbol, self.ndim or symbol.ndim, real)

    def _looks_real(self, symbol: Any) -> bool:
        """Whether a real field stays real. A symbol with no value yet is checked as it runs."""
        values = peek(symbol)
        if values is None or not np.isfinite(values).all() or values.ndim < (self.ndim or 1):
            return True
        return bool(is_hermitian(values + 0.0, self.ndim or values.ndim, np))

    def _keeps_real(self, args: PyTree) -> bool:
        if self._real_field is not None:
            return self._real_field
        # Dtypes cannot depend on values, so the symbol is tried on generic scalar parameters.
        chance = random.Random(0)

        def generic(x: Any) -> Any:
            if not (is_traced(x) and is_inexact(x) and x.ndim == 0):
                return x
            value = chance.uniform(0.5, 1) * (1 + 0.5j if is_complex(x) else 1)
            return jnp.asarray(value, None if x.weak_type else x.dtype)

        with jax.ensure_compile_time_eval():
            return self._looks_real(self.symbol(jax.tree.map(generic, args)))


class _BoundFourier(Bound):
    symbol: Any
    ndim: int
    real: tuple[bool, ...]  # For each array: it is real between steps, and has to stay so.
    exact: bool = True

    def prepare(self, h: jax.Array, y: PyTree, args: PyTree) -> tuple[dict[bool, jax.Array], Any]:
        symbols, status = self._checked_symbols(y, args)
        if is_complex(h) and any(self.real):
            require_room_for_imaginary(h, y)
        symbols = complexify(symbols) if is_complex(h) else symbols
        return jax.tree.map(lambda symbol: jnp.exp(scale(h, symbol)), symbols), status

    def flow_with_status(
        self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree
    ) -> tuple[PyTree, Any]:
        factors, status = prepared
        return self._multiplied(factors, y), status

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._multiplied(self._checked_symbols(y, args)[0], y)

    def _checked_symbols(self, y: PyTree, args: PyTree) -> tuple[dict[bool, jax.Array], Any]:
        """The symbol for real arrays (True) and that for complex ones, if there are any."""
        symbol = in_precision(evaluate(self.symbol, args), real_dtype(y))
        symbols = {} if all(self.real) else {False: symbol}
        if not any(self.real):
            return symbols, None
        fine = is_hermitian(symbol, self.ndim, jnp) | ~jnp.isfinite(symbol).all()
        # Real transforms leave out half of the modes.
        modes = symbol.shape[-1] if all_complex(y) else symbol.shape[-1] // 2 + 1
        symbols[True] = symmetrised(symbol, self.ndim)[..., :modes]
        return symbols, status_unless(fine, Status.STATE_NOT_REAL)

    def _multiplied(self, factors: dict[bool, jax.Array], y: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(y)
        pairs = zip(leaves, self.real, strict=True)
        return jax.tree.unflatten(
            structure, [multiply_modes(factors[real], x, self.ndim, real) for x, real in pairs]
        )
