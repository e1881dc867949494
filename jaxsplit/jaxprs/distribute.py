"""The rewrites for a state on several devices. XLA by itself would gather it for every FFT."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import jax
from jax.lax import FftType

from .._jax.exchanges import Route, route_to_modes, route_to_whole
from .._jax.sharding import Spread, Tiled, replicated
from .._jax.types import Shape
from .._jax.unstable.jaxprs import (
    Jaxpr,
    JaxprEqn,
    Literal,
    Operand,
    inner_jaxprs,
    name_of,
    run_equation,
    type_of,
)
from .._warnings import warn
from .primitives import Is, has
from .rewrite import Rewrite

_MARK = "jaxsplit_whole_axes"  # What `made_whole` and `tiled_again` leave in a trace.


@dataclasses.dataclass(frozen=True)
class Distribute(Rewrite):
    """Run each FFT, and each product that asks for whole axes, by exchanges between devices."""

    spread: Spread
    # The devices may well share a batch and not the state. Then a product needs no exchange, and
    # the state's tiling is not the user's mistake.
    may_be_a_batch: bool

    def concerns(self, eqn: JaxprEqn) -> bool:
        name = name_of(eqn)
        if has(name, Is.CUSTOM_RULE):  # The rule may hold an FFT, even if the function does not.
            return any(map(_is_grid, eqn.invars))
        return name == "fft" or name == _MARK and not self.may_be_a_batch

    def tracing(self) -> contextlib.AbstractContextManager[object]:
        return jax.sharding.use_abstract_mesh(self.spread.mesh)

    def replace(self, eqn: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        is_fft = eqn.primitive.name == "fft"
        kind = eqn.params.get("fft_type")
        backward = kind in (FftType.IFFT, FftType.IRFFT) if is_fft else eqn.params["ends"]
        shape = type_of((eqn.outvars if backward else eqn.invars)[0]).shape
        start, rank = Tiled(shape, self.spread.tiling_for(shape)), len(shape)
        if not any(start.tiling) or 0 in shape:
            return run_equation(eqn, *operands)
        route: Route | None
        if is_fft:
            axes = tuple(range(rank - len(eqn.params["fft_lengths"]), rank))
            route = route_to_modes(self.spread, start, axes, kind in (FftType.RFFT, FftType.IRFFT))
        else:
            route = route_to_whole(self.spread, start, tuple(rank + x for x in eqn.params["axes"]))
        if route is None and eqn.params.get("gathers", True):
            self._warn_of_gathering("An FFT" if is_fft else "A js.Linear", shape)
        if route is None or not route.stages:
            return run_equation(eqn, *operands)
        return [(route.backward if backward else route.forward)(operands[0])]

    def _warn_of_gathering(self, what: str, shape: Shape) -> None:
        """Warn, unless the array is no larger than one device's share of the state."""
        state = self.spread.nearest(shape)
        count = self.spread.devices(sum(state.tiling, ()))
        if self.may_be_a_batch or math.prod(shape) * count <= math.prod(state.shape):
            return
        warn(
            f"{what} on an array of shape {shape} gathers all of it on each of {count} devices. To "
            "act along a sharded axis, it needs another axis to shard meanwhile: a whole one with "
            "an entry for each device, or a sharded one that all devices divide evenly. Shard y0 "
            "along an axis that it does not act on, or over fewer devices, or leave y0 on one."
        )


@dataclasses.dataclass(frozen=True)
class WholeVectors(Rewrite):
    """Keep whole on each device the vectors from which code builds an array on the grid.

    XLA would divide a vector of nodes to suit one axis, and then gather it for another.
    """

    def concerns(self, eqn: JaxprEqn) -> bool:
        makes_a_grid = any(map(_is_grid, eqn.outvars)) and not inner_jaxprs(eqn)
        return makes_a_grid and any(map(_is_vector, eqn.invars))

    def targets(self, jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
        """A vector that comes from a grid, such as a mean, is divided already, and stays so."""
        from_a_grid: set[Operand] = set()
        for eqn in jaxpr.eqns:
            operands = [x for x in eqn.invars if not isinstance(x, Literal)]
            is_reduced = not from_a_grid.isdisjoint(operands)
            if is_reduced or any(map(_is_grid, operands)):
                from_a_grid.update(filter(_is_vector, eqn.outvars))
            if self.concerns(eqn) and not is_reduced:
                yield eqn

    def replace(self, eqn: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        pairs = zip(eqn.invars, operands, strict=True)
        return run_equation(eqn, *(replicated(x) if _is_vector(var) else x for var, x in pairs))


def long_axes(shape: Shape) -> int:
    """The number of axes with more than one entry."""
    return sum(length > 1 for length in shape)


def _is_vector(operand: Operand) -> bool:
    return long_axes(getattr(operand.aval, "shape", ())) == 1


def _is_grid(operand: Operand) -> bool:
    return long_axes(getattr(operand.aval, "shape", ())) > 1
