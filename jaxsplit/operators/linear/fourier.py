"""Linear terms that are diagonal in Fourier space."""

import functools
import operator
from collections import Counter
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import broadcasts, whole_number
from ..._jax.trees import (
    all_complex,
    complexify,
    is_complex,
    is_huge,
    real_dtype,
)
from ..._jax.types import PyTree
from ...numerics.products.spectral import Axes
from ...staging.traced import Traced
from ..binding.binder import direct_context
from ..binding.defaults import note_order
from ..context import Context, Omission
from ..protocol import Operator, Traits
from .coefficient import Coefficient, CoefficientLike, as_given, bind_coefficient, takes_time
from .exponential import Exponential, LinearKind
from .modes import Multiplier
from .realness import (
    Test,
    array_is_even,
    array_keeps_real,
    function_passes,
    generic_symbol,
    has_an_odd_change,
    has_no_branches,
)

_LINE_UP = "A symbol lines up with the last axes, so write k[:, None] for the one before them."


class Fourier(LinearKind):
    """The term that multiplies each Fourier mode by `symbol`, advanced exactly.

    `symbol` is an array in `fftn` order, or a function of `(args)` or of `(t, args)` that returns
    one. It broadcasts against each array of the state. **By default every axis of the symbol is
    transformed.** `axes` names the state's axes to transform instead, and `ndim` is short for the
    last so many. Along the others the symbol may vary, as with a species or a velocity.

    A real state stays real if symbol(-k) = conj(symbol(k)), as for diffusion and advection.

    >>> x, k = 2 * jnp.pi * jnp.arange(16) / 16, jnp.fft.fftfreq(16, 1 / 16)
    >>> print(f"{js.solve([js.Fourier(-k**2)], (0, 1), jnp.cos(x), steps=1).y[0]:.8f}")
    0.36787944
    """

    symbol: CoefficientLike
    ndim: int | None
    _real_field: bool | None  # None until `args` or the state are known.
    _named_axes: tuple[int, ...] | None = None  # Private, since a subclass may have its own `axes`.

    def __init__(
        self,
        symbol: CoefficientLike,
        ndim: int | None = None,
        *,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        if isinstance(symbol, dict):
            raise TypeError(
                "A symbol is one array. Give each key its own js.Part(key, js.Fourier(...))."
            )
        if ndim is not None and axes is not None:
            raise ValueError(f"Give a Fourier either ndim or axes, got {ndim=} and {axes=}.")
        self.symbol = as_given("symbol", symbol)
        self.ndim = None if ndim is None else whole_number("ndim", ndim)
        self._named_axes = None if axes is None else tuple(map(operator.index, np.atleast_1d(axes)))
        known = not callable(symbol) and axes is None and np.ndim(self.symbol) >= (ndim or 1)
        last_axes = tuple(range(-(self.ndim or np.ndim(self.symbol)), 0)) if known else ()
        self._real_field = array_keeps_real(self.symbol, last_axes) if known else None

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(balance_rank=2)

    @property
    def exact(self) -> bool:
        return not takes_time(self.symbol)

    def flow(self, t: jax.Array, h: jax.Array, y: PyTree, args: PyTree, prepared: PyTree) -> PyTree:
        bound, h = self._for_values(t, y, args), jnp.asarray(h)
        note_order(bound.flow_order)
        return bound.flow(t, h, y, args, bound.prepare(h, y, args))

    def field(self, t: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._for_values(t, y, args).field(t, y, args)

    def result_like(self, context: Context) -> PyTree:
        symbol, like = bind_coefficient(context, "symbol", self.symbol)
        axes = self._axes(context, like.shape)
        if all_complex(context.y) or self._keeps_real_in(context, symbol, axes) is not False:
            return context.y
        return complexify(context.y)

    def bind_to(self, context: Context) -> Operator:
        symbol, like = bind_coefficient(context, "symbol", self.symbol)
        axes = self._axes(context, like.shape)
        real = tuple(not is_complex(x) for x in jax.tree.leaves(context.y))
        is_sure = functools.partial(self._surely, array_keeps_real, context, axes)
        if any(real):
            context.findings.stays_real += (is_sure,)
        if any(real) and context.differentiated:
            context.findings.omissions += self._omissions(context, symbol, axes)
        context.findings.transforms = True
        is_in_doubt = any(real) and context.needs_field and not is_sure()
        # To make sure takes time in each call, but the check of a huge symbol would take memory.
        may_be_even = any(real) and is_huge(context.y) and not is_complex(like)
        is_even = may_be_even and self._surely(array_is_even, context, axes)
        generator = Multiplier(symbol, axes, real, is_in_doubt, is_even)
        is_plain = not is_complex(like) and (is_even or not any(real))
        return Exponential.of(context, generator, exact=self.exact, is_plain=is_plain)

    def _axes(self, context: Context, shape: tuple[int, ...]) -> Axes:
        """The axes to transform, counted from the end, for a symbol of this shape."""
        named, leaves = self._named_axes, jax.tree.leaves(context.y)
        for leaf in leaves:
            if len(shape) < (0 if named else self.ndim or 1) or not broadcasts(shape, leaf.shape):
                raise ValueError(
                    f"{context.label} has a symbol of shape {shape}, but needs one that matches "
                    f"the last axes of the state, whose shape is {leaf.shape}. "
                    + _hint(shape, leaf.shape, self.ndim)
                )
        if named is None:
            return tuple(range(-(self.ndim or len(shape)), 0))
        choices = {tuple(sorted(a - x.ndim * (a >= 0) for a in named)) for x in leaves}
        axes, rank = min(choices), min(x.ndim for x in leaves)
        if len(choices) > 1 or not axes or len(set(axes) & set(range(-rank, 0))) < len(axes):
            raise ValueError(
                f"{context.label} has axes={named}, but needs distinct axes of the state, whose "
                f"shapes are {[x.shape for x in leaves]}. If ranks differ, count from the end."
            )
        varies = {axis for axis in range(-len(shape), 0) if shape[axis] > 1}
        if varies and varies.isdisjoint(axes) and any(leaves[0].shape[a] > 1 for a in axes):
            raise ValueError(
                f"{context.label} has a symbol of shape {shape}, which is constant along "
                f"axes={named}. {_LINE_UP} For a plain rate, use js.Diagonal."
            )
        return axes

    def _for_values(self, t: jax.Array, y: PyTree, args: PyTree) -> Operator:
        """The operator for a direct call. Unlike binding, it reads `args` to keep y real or not."""
        symbol, context = Coefficient.of(self.symbol), direct_context(y, args, "Fourier")
        axes = self._axes(context, jnp.asarray(symbol(t, args)).shape)
        keeps = not all_complex(y) and self._keeps_real(axes, real_dtype(y), args) is not False
        real = tuple(keeps and not is_complex(x) for x in jax.tree.leaves(y))
        return Exponential.of(context, Multiplier(symbol, axes, real))

    def _keeps_real(self, axes: Axes, dtype: np.dtype, args: PyTree) -> bool | None:
        """Whether the symbol keeps a real field real. None if only the running solve can tell."""
        if callable(self.symbol):
            return function_passes(array_keeps_real, Coefficient.of(self.symbol), axes, dtype, args)
        return array_keeps_real(self.symbol, axes) if self._real_field is None else self._real_field

    def _keeps_real_in(self, context: Context, symbol: Coefficient, axes: Axes) -> bool | None:
        """`_keeps_real` for the bound `symbol`."""
        if not callable(self.symbol):
            return self._keeps_real(axes, real_dtype(context.y), None)
        return self._passes(array_keeps_real, context, symbol.value, axes)

    def _passes(self, test: Test, context: Context, traced: Traced, axes: Axes) -> bool | None:
        """The `test` of a symbol that is a function. Its trace remembers the answer."""
        symbol, dtype = Coefficient.of(self.symbol), real_dtype(context.y)
        question = functools.partial(function_passes, test, symbol, axes, dtype)
        return traced.recall((test, axes), lambda: context.arguments.eval_shape(question)).value

    def _omissions(self, context: Context, symbol: Coefficient, axes: Axes) -> tuple[Omission, ...]:
        """The part that a derivative misses if the state stays real at special parameters only."""
        warning = (
            f"{context.label} seems to keep a real state real only at special values of its "
            "parameters. If so, this derivative leaves out its imaginary part. Pass a complex y0."
        )
        if self._keeps_real_in(context, symbol, axes) is not None:
            is_odd = not callable(self.symbol) and has_an_odd_change(self.symbol, axes)
            return (lambda: warning,) if is_odd else ()
        function, t = Coefficient.of(self.symbol), jnp.asarray(0.618, real_dtype(context.y))
        found = context.arguments.eval_shape(lambda x: generic_symbol(jnp.asarray(function(t, x))))
        if (sample := found.value) is None:
            return ()
        return (lambda: "" if array_keeps_real(sample(), axes) else warning,)

    def _surely(self, test: Test, context: Context, axes: Axes) -> bool:
        """Whether the symbol passes the `test`, whatever is in `args`."""
        if not callable(self.symbol):  # It may have been replaced since `_real_field` was set.
            return bool(test(self.symbol, axes))
        context = context.for_real_steps()
        times = [context.time] * takes_time(self.symbol)
        trace = context.trace(self.symbol, *times, context.arguments)
        return has_no_branches(trace) and bool(self._passes(test, context, trace.function, axes))


def _hint(symbol: tuple[int, ...], state: tuple[int, ...], ndim: int | None) -> str:
    """The likely cause of a symbol that does not fit the state."""
    if len(symbol) < (ndim or 1):
        return f"It needs {ndim=} axes." if symbol else "For a plain rate, use js.Diagonal."
    if len(symbol) > len(state):
        return "The symbol has more axes than the state."
    if Counter(n for n in symbol if n > 1) <= Counter(state[-len(symbol) :]):
        return 'It is transposed. If it comes from meshgrid, pass indexing="ij".'
    if any(broadcasts((*symbol, *[1] * k), state) for k in range(1, len(state))):
        return _LINE_UP
    if all(m in (1, n, n // 2 + 1) for m, n in zip(symbol[::-1], state[::-1], strict=False)):
        return "Use fftfreq, not rfftfreq, for the wavenumbers."
    return "It needs one wavenumber for each grid point."
