"""Whether a function that compares the state jumps there, or has only a kink.

`where(y > 0, y, 0)` and `where(y > 0, 1, 0)` have the same primitives, so only values can tell.
The function is tried along two lines through the states, on both sides of each switch there.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.devices import fits_one_device
from .._jax.streams import blank_key, is_key
from .._jax.trees import FEW, is_inexact, nbytes
from .._jax.types import Numeric, Shaped
from .._jax.unstable.jaxprs import Code, Jaxpr, type_of
from .._jax.unstable.tracing import eagerly, is_traced, without_a_mesh
from ..jaxprs.dataflow import STATE
from ..jaxprs.margins import WithMargins, with_margins
from ..jaxprs.primitives import Is, contains
from ..jaxprs.unsharded import run_unsharded
from .timing import MARK_OF, held_arrays, input_names
from .traced import Trace

_PLACES = np.array([0.01, 0.5, 1, 2, *np.logspace(1, 34, 12)])
# For each line: how far it passes from 0, and the places on it in that unit. The second is a ray
# that leaves any small ball around 0.
_LINES = {1.0: [*-_PLACES, *_PLACES], 1e-9: [*_PLACES[_PLACES > 2]]}
_MOST_SWITCHES = 4  # Of one margin, such as that of `floor`.
_JUMP = 1e-3  # A smaller share of the values near a switch is the seam of a series, or rounding.
_NEAR = 0.01  # How far "near" is, as a share of the place on the line.
OnTheLine = Callable[[float], WithMargins]


class Switching(NamedTuple):
    """A traced function that compares the state. It holds no tracer, and so may be kept."""

    label: str
    jaxpr: Jaxpr
    names: list[str]  # Of each constant and input.
    held: list[Numeric | None]  # The values of those called "self", if they are known.
    facts: dict[object, object]

    @classmethod
    def of(cls, label: str, trace: Trace, parameters: tuple[str, ...]) -> "Switching":
        held = [None if is_traced(x) else x for x in held_arrays(trace)]
        names = input_names(trace, parameters)
        return cls(label, trace.jaxpr, names, held, trace.function.key.facts)

    def omission(self) -> str:
        """What a derivative leaves out, if anything. A comparison has no derivative of its own."""
        if not self.may_jump():
            return ""
        return (
            f"{self.label} compares the state, and may jump there. This derivative leaves out how "
            "the time of such a jump moves. Keep what jumps in the state, and set it with a "
            "js.Event, or smooth the switch, as with tanh."
        )

    def may_jump(self) -> bool:
        """Whether it jumps for generic parameters. If it cannot be tried, it may."""
        if "jumps" not in self.facts:
            with eagerly(), without_a_mesh():
                lines = self._lines() if self._can_be_tried() else None
                self.facts["jumps"] = not lines or any(map(_jumps, lines, _LINES.values()))
        return bool(self.facts["jumps"])

    @property
    def _types(self) -> list[jax.ShapeDtypeStruct]:
        types = map(type_of, (*self.jaxpr.constvars, *self.jaxpr.invars))
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types]

    def _can_be_tried(self) -> bool:
        """A loop might never end on made-up values, and a callback would see them."""
        in_a_shard_map = "" in self.names
        is_safe = not (in_a_shard_map or contains(self.jaxpr, Is.UNMASKABLE))
        return is_safe and fits_one_device(16 * nbytes(self._types))

    def _lines(self) -> list[OnTheLine]:
        chance, held, count = np.random.default_rng(0), iter(self.held), len(self.jaxpr.constvars)
        inputs = []  # For each: its value, and for an array of the state the line's direction.
        for name, like in zip(self.names, self._types, strict=True):
            value = next(held, None) if name == "self" else None
            value = _generic(like, chance) if value is None else value
            inputs.append((value, _generic(like, chance) if MARK_OF.get(name) == STATE else None))

        @jax.jit
        def at(inputs: list[tuple[Numeric, Numeric]], offset: float, s: float) -> WithMargins:
            xs = [x if v is None else (offset * (x + s * v)).astype(v.dtype) for x, v in inputs]
            return with_margins(lambda: run_unsharded(Code(self.jaxpr, xs[:count]), *xs[count:]))

        on_the_device = jax.device_put(inputs)

        def on_a_line(offset: float, s: float) -> WithMargins:
            return jax.device_get(at(on_the_device, float(offset), float(s)))

        return [functools.partial(on_a_line, offset) for offset in _LINES]


def _generic(like: Shaped, chance: np.random.Generator) -> Numeric:
    if is_key(like):
        return jnp.broadcast_to(blank_key(), like.shape)
    return np.asarray(chance.uniform(0.5, 1, like.shape)).astype(like.dtype)


@np.errstate(all="ignore")
def _jumps(at: OnTheLine, places: list[float]) -> bool:
    """Find some switches of each margin in turn. Their places help to find those of later ones."""
    for k, first in enumerate(at(0.0).margins):

        def margin(s: float, k: int = k) -> np.ndarray:
            return np.asarray(at(s).margins[k])

        most = _MOST_SWITCHES if first.size <= FEW else 1  # On a grid, each try is costly.
        for bracket in itertools.islice(_switches(margin, sorted(places)), most):
            places = [*places, *bracket]
            if _is_a_jump(at, *bracket):
                return True
    return False


def _switches(margin: Callable[[float], np.ndarray], places: list[float]) -> Iterator[list[float]]:
    """Pairs of places, apart by rounding, between which `margin` passes 0, nearest first."""
    for low, high in sorted(itertools.pairwise(places), key=lambda pair: abs(sum(pair))):
        first, last = margin(low), margin(high)
        if not (flips := np.sign(first) * np.sign(last) < 0).any():
            continue
        eps, size = float(np.finfo(first.dtype).eps), np.maximum(abs(first), abs(last))
        while high - low > (rounding := 8 * eps * max(abs(low), 1)):
            is_before = (np.sign(margin(middle := (low + high) / 2)) == np.sign(first))[flips].all()
            low, high = (middle, high) if is_before else (low, middle)
        # Far out, rounding may exceed the period of a margin such as that of `floor`.
        if (abs(margin(high) - margin(low)) < _JUMP * size)[flips].any():
            yield [low - rounding, high + rounding]


def _is_a_jump(at: OnTheLine, low: float, high: float) -> bool:
    """Whether a result changes far more from `low` to `high` than just beside them."""
    width, near = high - low, _NEAR * max(abs(low), 1)
    places = low - near, low - width, low, high, high + width, high + near
    for left, before, a, b, after, right in zip(*(at(s).results for s in places), strict=True):
        if is_inexact(a):
            beside, size = abs(a - before) + abs(after - b), np.maximum(abs(left), abs(right))
            if (abs(b - a) > 4 * beside + _JUMP * size).any():
                return True
    return False
