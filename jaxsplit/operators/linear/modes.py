"""The generator of a `js.Fourier`, on the grid and on the modes."""

from collections.abc import Callable, Hashable

import equinox as eqx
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
)
from ..._jax.types import PyTree, Shape
from ..._status import Flowed, Status, StatusCode, status_unless
from ...numerics.exponentials.phi import decays_little, exp_less_one_where
from ...numerics.products.spectral import (
    half,
    is_hermitian,
    with_axes,
)
from .coefficient import Coefficient
from .generator import Basis, Generator, StoredPhis, When
from .symbols import converted
from .transforms import Transforms


class Multiplier(StoredPhis):
    """The product of each Fourier mode of the state with a symbol."""

    coefficient: Coefficient
    transforms: Transforms = eqx.field(static=True)
    real: tuple[bool, ...]  # For each array: it is real between steps, and has to stay so.
    # The symbol may turn out not to keep it so, and `product` has no status with which to say that.
    is_in_doubt: bool = False
    is_even: bool = False  # It is known to be real and even, and so needs no check and no mending.

    @property
    def is_diagonal(self) -> bool:
        return self.transforms.kind.is_diagonal

    @property
    def timed(self) -> bool:
        return self.coefficient.timed

    def family(self, y: PyTree) -> Hashable:
        return "Fourier", self.transforms.periodic, self.transforms.walls

    def plus(self, other: Generator, dtype: np.dtype) -> Generator | None:
        if not isinstance(other, Multiplier):
            return None
        wider = other if self.is_diagonal else self
        kind = wider.transforms.kind
        first, second = (converted(x.coefficient, x.transforms.kind, kind) for x in (self, other))
        is_even = self.is_even and other.is_even
        return Multiplier(
            first.plus(second, dtype), wider.transforms, self.real, self.is_in_doubt, is_even
        )

    def in_own_basis(self, y: PyTree) -> tuple[Basis, Generator]:
        pairs = zip(jax.tree.leaves(y), self.real, strict=True)
        basis = _FourierBasis(
            self.transforms, tuple(x.shape if real else None for x, real in pairs)
        )
        return basis, _OnModes(self.coefficient, self.transforms, self.real, is_even=self.is_even)

    def product(self, when: When, y: PyTree, args: PyTree) -> PyTree:
        symbols, status = self._checked_symbols(when, y, args)
        if self.is_in_doubt:
            symbols = jax.tree.map(lambda x: jnp.where(status == 0, x, jnp.nan), symbols)
        return self._multiplied({real: [x] for real, x in symbols.items()}, [y])

    def prepare(self, when: When, h: jax.Array, y: PyTree, args: PyTree, count: int) -> PyTree:
        return self._factors(lambda z: self.transforms.kind.phis(z, count), when, h, y, args)

    def prepare_change(
        self, h: jax.Array, y: PyTree, args: PyTree
    ) -> tuple[jax.Array | None, PyTree]:
        """The state is kept on the grid, and so in all modes or in none.

        The rounding of the FFTs, which would add up too, then falls on the change alone.
        """
        if not self.is_diagonal:
            return super().prepare_change(h, y, args)
        exponents, status = self._factors(lambda z: [z], When.never(h), h, y, args)
        keeps = jnp.stack([decays_little(z).all() for z in jax.tree.leaves(exponents)]).all()
        return keeps, (jax.tree.map(lambda z: exp_less_one_where(keeps, z), exponents), status)

    def phi_sum(
        self, when: When, h: jax.Array, vectors: list[PyTree], args: PyTree, prepared: PyTree
    ) -> Flowed:
        factors, status = prepared
        return self._multiplied(factors, vectors), status

    def factor(self, when: When, h: jax.Array, y: PyTree, args: PyTree) -> PyTree:
        return self._factors(lambda z: [self.transforms.kind.resolvent(z)], when, h, y, args)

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
        axes, kind = self.transforms.periodic, self.transforms.kind

        def value(when: When) -> jax.Array:
            return with_axes(kind.shaped(self.coefficient.array(when, args, real_dtype(y))), axes)

        symbol = twin = value(when)
        symbols = {} if all(self.real) else {False: symbol}
        if not any(self.real):
            return symbols, None
        if self.is_even:
            return {**symbols, True: self._for_real_arrays(symbol, y)}, None
        if self.timed and is_complex(when.times):
            twin = value(when._replace(times=when.times.conj()))
        mirror = mirrored(twin, axes, jnp)
        fine = is_hermitian(symbol, mirror, axes, jnp) | ~jnp.isfinite(symbol).all()
        # On an even grid the highest mode has no partner, and an odd derivative of it is zero.
        symbols[True] = self._for_real_arrays((symbol + mirror) / 2, y)
        return symbols, status_unless(fine, Status.STATE_NOT_REAL)

    def _for_real_arrays(self, symbol: jax.Array, y: PyTree) -> jax.Array:
        return half(symbol, self.transforms.periodic) if self._takes_half(y) else symbol

    def _takes_half(self, y: PyTree) -> bool:
        """Whether real arrays get real transforms. Under complex steps they are complex too."""
        return not all_complex(y)

    def _multiplied(self, factors: dict[bool, list[jax.Array]], vectors: list[PyTree]) -> PyTree:
        rows = zip(self.real, *map(jax.tree.leaves, vectors), strict=True)
        leaves = [self._of_arrays(factors[real], xs, real) for real, *xs in rows]
        return jax.tree.unflatten(jax.tree.structure(vectors[0]), leaves)

    def _of_arrays(self, factors: list[jax.Array], xs: list[jax.Array], real: bool) -> jax.Array:
        """The sum over k of `xs[k]`, with its modes multiplied by `factors[k]`."""
        transforms, is_halved = self.transforms, real and not is_complex(xs[0])
        xs = xs if real else complexify(xs)
        modes = transforms.kind.weighted_sum(factors, [transforms.modes(x, is_halved) for x in xs])
        return transforms.values(modes, xs[0].shape if is_halved else None)


class _OnModes(Multiplier):
    """A Fourier multiplier that acts on the modes of a `_FourierBasis`, each by itself."""

    def _takes_half(self, y: PyTree) -> bool:
        return True

    def _of_arrays(self, factors: list[jax.Array], xs: list[jax.Array], real: bool) -> jax.Array:
        return self.transforms.kind.weighted_sum(factors, xs)


class _FourierBasis(Basis):
    """The modes of each array. A real array has half of those of an FFT."""

    transforms: Transforms = eqx.field(static=True)
    real_shapes: tuple[Shape | None, ...] = eqx.field(static=True)  # None for a complex array.

    def encode(self, y: PyTree) -> PyTree:
        return self._each(lambda x, shape: self.transforms.modes(x, shape is not None), y)

    def decode(self, z: PyTree) -> PyTree:
        return self._each(self.transforms.values, z)

    def cleaned(self, z: PyTree) -> PyTree:
        """Drop the parts of modes that no real field has. Nothing sees them, but they may grow."""
        axes = self.transforms.periodic

        def leaf(x: jax.Array, shape: Shape | None) -> jax.Array:
            return of_a_real_field(x, axes, shape[axes[-1]]) if shape and axes else x

        return self._each(leaf, z)

    def halved(self, z: PyTree) -> list[bool]:
        return [bool(shape and self.transforms.periodic) for shape in self.real_shapes]

    def _each(
        self, function: Callable[[jax.Array, Shape | None], jax.Array], tree: PyTree
    ) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        return jax.tree.unflatten(structure, list(map(function, leaves, self.real_shapes)))
