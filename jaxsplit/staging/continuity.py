"""Whether a function that compares the state jumps there, or has only a kink.

`where(y > 0, y, 0)` and `where(y > 0, 1, 0)` have the same primitives, so only values can tell.
The function is tried along a line through the states, on both sides of each switch that it meets.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.devices import fits_one_device
from .._jax.streams import blank_key, is_key
from .._jax.trees import is_inexact, nbytes
from .._jax.types import Numeric, Shaped
from .._jax.unstable import Code, Jaxpr, eagerly, is_traced, type_of, without_a_mesh
from ..jaxprs.dataflow import STATE
from ..jaxprs.margins import WithMargins, with_margins
from ..jaxprs.primitives import Is, contains
from ..jaxprs.unsharded import run_unsharded
from .timing import MARK_OF, held_arrays, input_names
from .traced import Trace

_FAR = np.logspace(-2, 12, 8)
_HALVINGS = 64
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

    def may_jump(self) -> bool:
        """Whether it jumps for generic parameters. If it cannot be tried, it may."""
        if "jumps" not in self.facts:
            with eagerly(), without_a_mesh():
                self.facts["jumps"] = not self._can_be_tried() or _jumps(self._on_the_line())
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

    def _on_the_line(self) -> OnTheLine:
        chance, held, count = np.random.default_rng(0), iter(self.held), len(self.jaxpr.constvars)
        points, directions = [], []
        for name, like in zip(self.names, self._types, strict=True):
            value = next(held, None) if name == "self" else None
            points.append(_generic(like, chance) if value is None else value)
            is_state = MARK_OF.get(name) == STATE
            directions.append(_generic(like, chance) if is_state else None)

        @jax.jit
        def at(points: list[Numeric], directions: list[Numeric], s: jax.Array) -> WithMargins:
            pairs = zip(points, directions, strict=True)
            xs = [x if v is None else x + s.astype(v.dtype) * v for x, v in pairs]
            return with_margins(lambda: run_unsharded(Code(self.jaxpr, xs[:count]), *xs[count:]))

        at_s = functools.partial(at, *jax.device_put((points, directions)))
        return lambda s: jax.device_get(at_s(jnp.asarray(s, float)))


def _generic(like: Shaped, chance: np.random.Generator) -> Numeric:
    if is_key(like):
        return jnp.broadcast_to(blank_key(), like.shape)
    return np.asarray(chance.uniform(0.5, 1, like.shape)).astype(like.dtype)


@np.errstate(all="ignore")
def _jumps(at: OnTheLine) -> bool:
    """Find one switch of each margin in turn. Its place then helps to find those of later ones."""
    places = [*-_FAR, *_FAR]
    for k in range(len(at(0.0).margins)):

        def sides(s: float, k: int = k) -> np.ndarray:
            return np.sign(at(s).margins[k])

        if bracket := _first_switch(sides, sorted(places)):
            places += bracket
            if _is_a_jump(at, *bracket):
                return True
    return False


def _first_switch(sides: Callable[[float], np.ndarray], places: list[float]) -> list[float]:
    """Two places, apart by rounding, between which `sides` changes. Empty if there are none."""
    pairs = sorted(zip(places, places[1:], strict=False), key=lambda pair: abs(sum(pair)))
    for low, high in pairs:
        if (flips := (first := sides(low)) * sides(high) < 0).any():
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if (sides(middle) == first)[flips].all() else (low, middle)
                )
            rounding = 8 * float(np.finfo(first.dtype).eps) * max(abs(low), 1)
            return [low - rounding, high + rounding]
    return []


def _is_a_jump(at: OnTheLine, low: float, high: float) -> bool:
    """Whether a result changes far more from `low` to `high` than just beside them."""
    width, near = high - low, _NEAR * max(abs(low), 1)
    values = (
        at(s).results for s in (low - near, low - width, low, high, high + width, high + near)
    )
    for left, before, a, b, after, right in zip(*values, strict=True):
        if is_inexact(a):
            usual = _JUMP * np.maximum(abs(left), abs(right)) + 4 * (
                abs(a - before) + abs(after - b)
            )
            if (abs(b - a) > usual).any():
                return True
    return False
