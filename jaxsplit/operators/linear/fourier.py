"""Linear terms that are diagonal in Fourier space."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import whole_number
from ..._jax.trees import (
    all_complex,
    complexify,
    is_complex,
    is_huge,
    real_dtype,
)
from ..._jax.types import PyTree, Shape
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
from .transforms import Request, Transforms, as_transform, warn_of_periodic_wavenumbers


class Fourier(LinearKind):
    """The term that multiplies each Fourier mode by `symbol`, advanced exactly.

    `symbol` is an array in `fftn` order, or a function of `(args)` or of `(t, args)` that returns
    one. It broadcasts against each array of the state. **By default every axis of the symbol is
    transformed.** `axes` names the state's axes to transform instead, and `ndim` is short for the
    last so many. Along the others the symbol may vary, as with a species or a velocity.

    `transform` is "fft" for a periodic axis. Between walls, "dct" gives no flux and "dst" holds
    the value 0, on a grid of cell centres. "dct1" and "dst1" do so on a grid of nodes. There the
    symbol's wavenumbers rise in steps of pi / length, from 0 for cosines and from one step for
    sines. A tuple names a transform for each axis.

    If it is `coupled`, the symbol has shape `(m, m, *grid)`, and multiplies the m fields of a state
    of shape `(m, *grid)` as a matrix. Its first two axes are never transformed.

    A real state stays real if symbol(-k) = conj(symbol(k)), as for diffusion and advection. The odd
    part of the symbol is then set to zero at the highest mode of an even grid. Dtypes cannot depend
    on traced values, so these cases need care, and a complex `y0` serves them all:

    - A function is tried on a generic time and generic scalar parameters, and a traced array is
      assumed to keep the state real. If either does not, the solve fails with `STATE_NOT_REAL`.
    - `-k**2 * (1 + 1j * a)` keeps the state real at a = 0, but has a complex derivative there. The
      state becomes complex if `a` is a scalar in `args`, or if `grad` sees a complex symbol outside
      `jit`. Otherwise the derivative warns that it lacks its imaginary part.
    - An array with a value for each mode is taken to keep its symmetry in a derivative.

    >>> x, k = 2 * jnp.pi * jnp.arange(16) / 16, jnp.fft.fftfreq(16, 1 / 16)
    >>> print(f"{js.solve([js.Fourier(-k**2)], (0, 1), jnp.cos(x), steps=1).y[0]:.8f}")
    0.36787944
    """

    symbol: CoefficientLike
    ndim: int | None
    _real_field: bool | None  # None until `args` or the state are known.
    # These are private, since a subclass may have its own `axes`, `transform` or `coupled`.
    _named_axes: tuple[int, ...] | None = None
    _transform: str | tuple[str, ...] = "fft"
    _is_coupled: bool = False

    def __init__(
        self,
        symbol: CoefficientLike,
        ndim: int | None = None,
        *,
        axes: int | Sequence[int] | None = None,
        transform: str | Sequence[str] = "fft",
        coupled: bool = False,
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
        self._transform, self._is_coupled = as_transform(transform), bool(coupled)
        is_usual = axes is None and self._transform == "fft" and not coupled
        known = is_usual and not callable(symbol) and np.ndim(self.symbol) >= (ndim or 1)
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
        axes = self._transforms(context, like.shape).periodic
        if all_complex(context.y) or self._keeps_real_in(context, symbol, axes) is not False:
            return context.y
        return complexify(context.y)

    def bind_to(self, context: Context) -> Operator:
        symbol, like = bind_coefficient(context, "symbol", self.symbol)
        transforms = self._transforms(context, like.shape)
        warn_of_periodic_wavenumbers(context, self.symbol, transforms.walls)
        axes = transforms.periodic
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
        generator = Multiplier(symbol, transforms, real, is_in_doubt, is_even)
        is_plain = generator.is_diagonal and not is_complex(like) and (is_even or not any(real))
        return Exponential.of(context, generator, exact=self.exact, is_plain=is_plain)

    def _transforms(self, context: Context, shape: Shape) -> Transforms:
        """The transforms for a symbol of this shape."""
        request = Request(self.ndim, self._named_axes, self._transform, self._is_coupled)
        return request.fitted(context, shape)

    def _for_values(self, t: jax.Array, y: PyTree, args: PyTree) -> Operator:
        """The operator for a direct call. Unlike binding, it reads `args` to keep y real or not."""
        symbol, context = Coefficient.of(self.symbol), direct_context(y, args, "Fourier")
        transforms = self._transforms(context, jnp.asarray(symbol(t, args)).shape)
        axes = transforms.periodic
        keeps = not all_complex(y) and self._keeps_real(axes, real_dtype(y), args) is not False
        real = tuple(keeps and not is_complex(x) for x in jax.tree.leaves(y))
        return Exponential.of(context, Multiplier(symbol, transforms, real))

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
