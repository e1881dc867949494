"""Where a stepper stands."""

import os
import pathlib
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from ..._jax.trees import is_array, is_complex, same_structure
from ..._jax.types import Numeric, PyTree
from ..._jax.unstable.tracing import is_traced
from ..._status import STOPPED
from ..loop.state import ZERO, State
from ..solution import Solution
from . import archive
from .identity import Identity
from .position import Position
from .renewal import Renewal, Setups


class Run(NamedTuple):
    """What all states of one stepper share. It holds no array."""

    identity: Identity
    renewal: Renewal
    events: int  # How many the user gave.
    max_events: int | None
    token: (
        object  # If traced values hide a part of the identity, this tells one stepper from another.
    )


class Progress(NamedTuple):
    """The arrays of a `StepperState`."""

    now: Position
    # Fixed steps go on from the last grid point, so that pausing between two changes nothing. After
    # a change of `y` or `args` this is `now`. Its `t` is unused. Adaptive steps have none.
    anchor: Position | None
    changed: Numeric  # `y` or `args` have changed since the last step began.
    setups: Setups


@jax.tree_util.register_pytree_node_class
class StepperState:
    """A run between two steps, as a pytree. It never changes: each call returns a new one.

    Attributes:
        t, y: The time and the state. After a failure, the last good time and NaN.
        steps: The number of accepted steps so far.
        ok, status, stopped, event_times, message: As in a `Solution`.
    """

    __slots__ = "_progress", "_run"

    def __init__(self, progress: Progress, run: Run) -> None:
        self._progress, self._run = progress, run

    @property
    def t(self) -> jax.Array:
        return self._progress.now.t

    @property
    def y(self) -> PyTree:
        return self._progress.now.y

    @property
    def steps(self) -> jax.Array:
        return self._inner.steps

    @property
    def status(self) -> jax.Array:
        return jnp.maximum(self._inner.status, 0)

    @property
    def ok(self) -> jax.Array:
        return self._inner.status <= 0

    @property
    def stopped(self) -> jax.Array:
        return self._inner.status == STOPPED

    @property
    def event_times(self) -> jax.Array | None:
        count = self._run.events
        return self._inner.watch.times[..., :count, :] if count else None

    @property
    def message(self) -> str:
        return self._solution().message

    def replace(self, *, y: PyTree) -> "StepperState":
        """This state with another `y` of the same shapes, from which the run goes on."""
        old = self._progress
        if not same_structure(y, self.y):
            found, expected = map(jax.tree.structure, (y, self.y))
            raise TypeError(f"y has the structure {found}, but the state has {expected}.")
        now = old.now._replace(y=jax.tree.map_with_path(_like, y, self.y))
        changed = np.ones(np.shape(old.changed), bool)
        return StepperState(
            old._replace(now=now, anchor=old.anchor and now, changed=changed), self._run
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `load` of a stepper for the same problem goes on.

        An earlier file of that name stays whole until the new one is.
        """
        if is_traced(self):
            raise TypeError(
                "A state cannot be saved inside jit, scan, vmap or grad. Return it first."
            )
        self._run.identity.require_known("This state cannot be saved")
        data, path = archive.to_bytes(self._run.identity, self._parts()), pathlib.Path(path)
        unfinished = path.with_name(f"{path.name}.{os.getpid()}.partial")
        try:
            unfinished.write_bytes(data)
            unfinished.replace(path)
        except OSError as error:
            raise OSError(
                error.errno, f"Cannot save the state: {error.strerror}", str(path)
            ) from error
        finally:
            unfinished.unlink(missing_ok=True)

    @property
    def _inner(self) -> State:
        """The controller's state, without `y`."""
        return _unpacked(self._progress.now.rest)

    def _parts(self) -> dict[str, PyTree]:
        """What a file holds."""
        now, anchor, changed, setups = self._progress
        parts = {"t": now.t, "now": now.state, "anchor": anchor and anchor.state}
        return parts | {"changed": changed, "setups": self._run.renewal.stored(setups)}

    def _solution(self) -> Solution:
        rejected = getattr(self._inner.control, "rejected", ZERO)
        outcome = self.steps, jnp.asarray(rejected), self.ok, self.status, self.stopped
        return Solution(self.y, self.t, None, None, *outcome, self.event_times)

    def __repr__(self) -> str:
        return f"StepperState(t={self.t}, steps={self.steps}, y={self.y})"

    def tree_flatten(self) -> tuple[tuple[Progress], Hashable]:
        return (self._progress,), self._run

    @classmethod
    def tree_unflatten(cls, run: Run, children: tuple[Progress]) -> "StepperState":
        return cls(children[0], run)


_unpacked = jax.jit(lambda packed: packed.value)


def _like(path: KeyPath, new: Numeric, old: jax.Array) -> jax.Array:
    """A new array of the state with the dtype of the `old` one. NumPy's are copied."""
    name, new = f"y{jax.tree_util.keystr(path)}", new if is_array(new) else np.asarray(new)
    if new.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array or a number, got {new!r}.")
    if new.shape != old.shape:
        raise ValueError(f"{name} has shape {new.shape}, but the state has shape {old.shape}.")
    if is_complex(new) and not is_complex(old):
        raise TypeError(f"{name} is complex, but the state is real. Start from a complex y0.")
    if isinstance(new, jax.Array):
        fits = new.dtype == old.dtype and not new.weak_type
        return new if fits else jax.lax.convert_element_type(new, old.dtype)
    is_placed = not is_traced(old) and getattr(old, "committed", False)
    return jax.device_put(np.array(new, old.dtype), old.sharding if is_placed else None)
