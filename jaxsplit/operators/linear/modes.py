"""The generator of a `js.Fourier`, on the grid and on the modes."""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.hermitian import mirrored, of_a_real_field
from ..._jax.trees import (
    all_complex,
    complexify,
    is_complex,
    real_dtype,
    require_room_for_imaginary,
    scale,
    weighted_sum,
)
from ..._jax.types import PyTree, Shape
from ..._status import Flowed, Status, StatusCode, status_unless
from ...numerics.exponentials.phi import decays_little, exp_less_one_where, phis
from ...numerics.products.spectral import (
    Axes,
    half,
    is_hermitian,
    multiply_modes,
)
from .coefficient import Coefficient
from .generator import Basis, Generator, StoredPhis, When


class Multiplier(StoredPhis):
    """The product of each Fourier mode of the state with a symbol."""

    coefficient: Coefficient
    axes: Axes
    real: tuple[bool, ...]  # For each array: it is real between steps, and has to stay so.
    # The symbol may turn out not to keep it so, and `product` has no status with which to say that.
    is_in_doubt: bool = False
    is_even: bool = False  # It is known to be real and even, and so needs no check and no mending.
    commutes = True
    is_diagonal = True

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    def family(self, y: PyTree) -> Hashable:
        return "Fourier", self.axes

    def plus(self, other: Generator, dtype: np.dtype) -> Generator | None:
        if not isinstance(other, Multiplier):
            return None
        total, is_even = (
            self.coefficient.plus(other.coefficient, dtype),
            self.is_even & other.is_even,
        )
        return dataclasses.replace(self, coefficient=total, is_even=is_even)

    def in_own_basis(self, y: PyTree) -> tuple[Basis, Generator]:
        leaves = jax.tree.leaves(y)
        lengths = (tuple(x.shape[axis] for axis in self.axes) for x in leaves)
        basis = _FourierBasis(self.axes, self.real, tuple(lengths))
        return basis, _OnModes(self.coefficient, self.axes, self.real, is_even=self.is_even)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        symbols, status = self._checked_symbols(when, y, args)
        if self.is_in_doubt:
            symbols = jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), symbols)
        return self._multiplied({real: [x] for real, x in symbols.items()}, [y])

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        return self._factors(lambda z: phis(z, count), when, h, y, args)

    def prepare_change(self, h: jax.Array, y: PyTree, args: PyTree) -> tuple[jax.Array, PyTree]:
        """The state is kept on the grid, and so in all modes or in none.

        The rounding of the FFTs, which would add up too, then falls on the change alone.
        """
        exponents, status = self._factors(lambda z: [z], When.never(h), h, y, args)
        keeps = jnp.stack([decays_little(z).all() for z in jax.tree.leaves(exponents)]).all()
        return keeps, (jax.tree.map(lambda z: exp_less_one_where(keeps, z), exponents), status)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        factors, status = prepared
        return self._multiplied(factors, vectors), status

    def factor(self, when: When, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._factors(lambda z: [1 / (1 - z)], when, h, y, args)

    def solve(self, when: When, h: jax.Array, b: PyTree, args: PyTree, factors: PyTree) -> Flowed:
        return self.phi_sum(when, h, [b], args, factors)

    def _factors(
        self,
        functions: Callable[[jax.Array], list[jax.Array]],
        when: When,
        h: jax.Array,
        y: PyTree,
        args: PyTree,
    ) -> tuple[dict[bool, list[jax.Array]], StatusCode]:
        """Some `functions` of h times the symbol, and a status."""
        symbols, status = self._checked_symbols(when, y, args)
        if is_complex(h) and any(self.real):
            require_room_for_imaginary(h, y)
        symbols = complexify(symbols) if is_complex(h) else symbols
        return jax.tree.map(lambda symbol: functions(scale(h, symbol)), symbols), status

    def _checked_symbols(
        self, when: When, y: PyTree, args: PyTree
    ) -> tuple[dict[bool, jax.Array], StatusCode]:
        """The symbol for real arrays (True) and that for complex ones, if there are any."""

        def value(when: When) -> jax.Array:
            symbol = self.coefficient.array(when, args, real_dtype(y))
            return jax.lax.broadcast_to_rank(symbol, max(symbol.ndim, -self.axes[0]))

        symbol = twin = value(when)
        symbols = {} if all(self.real) else {False: symbol}
        if not any(self.real):
            return symbols, None
        if self.is_even:
            return {**symbols, True: self._for_real_arrays(symbol, y)}, None
        if self.timed and is_complex(when.times):
            twin = value(when._replace(times=when.times.conj()))
        mirror = mirrored(twin, self.axes, jnp)
        fine = is_hermitian(symbol, mirror, self.axes, jnp) | ~jnp.isfinite(symbol).all()
        # On an even grid the highest mode has no partner, and an odd derivative of it is zero.
        symbols[True] = self._for_real_arrays((symbol + mirror) / 2, y)
        return symbols, status_unless(fine, Status.STATE_NOT_REAL)

    def _for_real_arrays(self, symbol: jax.Array, y: PyTree) -> jax.Array:
        return half(symbol, self.axes) if self._takes_half(y) else symbol

    def _takes_half(self, y: PyTree) -> bool:
        """Whether real arrays get real transforms. Under complex steps they are complex too."""
        return not all_complex(y)

    def _multiplied(self, factors: dict[bool, list[jax.Array]], vectors: list[PyTree]) -> PyTree:
        rows = zip(self.real, *map(jax.tree.leaves, vectors), strict=True)
        leaves = [multiply_modes(factors[real], xs, self.axes, real) for real, *xs in rows]
        return jax.tree.unflatten(jax.tree.structure(vectors[0]), leaves)


class _OnModes(Multiplier):
    """A Fourier multiplier that acts on the modes of a `_FourierBasis`, where it is diagonal."""

    def _takes_half(self, y: PyTree) -> bool:
        return True

    def _multiplied(self, factors: dict[bool, list[jax.Array]], vectors: list[PyTree]) -> PyTree:
        rows = zip(self.real, *map(jax.tree.leaves, vectors), strict=True)
        leaves = [weighted_sum(factors[real], modes) for real, *modes in rows]
        return jax.tree.unflatten(jax.tree.structure(vectors[0]), leaves)


class _FourierBasis(Basis):
    """The modes of each array along `axes`. A real array has half of them."""

    axes: Axes
    real: tuple[bool, ...]
    lengths: tuple[Shape, ...]  # Of each array's `axes`.

    def encode(self, y: PyTree) -> PyTree:
        return self._each(
            y,
            lambda x, _: jnp.fft.rfftn(x, axes=self.axes),
            lambda x: jnp.fft.fftn(x, axes=self.axes),
        )

    def decode(self, z: PyTree) -> PyTree:
        return self._each(
            z,
            lambda x, lengths: jnp.fft.irfftn(x, lengths, self.axes),
            lambda x: jnp.fft.ifftn(x, axes=self.axes),
        )

    def cleaned(self, z: PyTree) -> PyTree:
        """Drop the parts of modes that no real field has. Nothing sees them, but they may grow."""
        return self._each(
            z, lambda x, lengths: of_a_real_field(x, self.axes, lengths[-1]), lambda x: x
        )

    def halved(self, z: PyTree) -> list[bool]:
        return list(self.real)

    def _each(
        self,
        tree: PyTree,
        if_real: Callable[[jax.Array, Shape], jax.Array],
        if_complex: Callable[[jax.Array], jax.Array],
    ) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        rows = zip(leaves, self.real, self.lengths, strict=True)
        return jax.tree.unflatten(
            structure, [if_real(x, n) if r else if_complex(x) for x, r, n in rows]
        )
