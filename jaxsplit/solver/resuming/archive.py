"""The file of a run in progress: a NumPy `.npz` archive with no pickle.

Its entry "header" holds JSON in UTF-8, with the format, its version and the run's `Identity`. Every
other entry is an array, named by its path in the state, such as "now.control.place.grid". So a
field that is renamed needs a new version.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax.types import Numeric, PyTree
from .identity import Identity

_FORMAT, _VERSION = "jaxsplit state", 1
# What NumPy and the JSON reader raise on bytes that they cannot read.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    ValueError,
    RuntimeError,
    TypeError,
    AttributeError,
)


def to_bytes(identity: Identity, parts: dict[str, PyTree]) -> bytes:
    header = json.dumps({"format": _FORMAT, "version": _VERSION, **identity.to_json()})
    arrays: dict[str, Numeric] = {
        name: np.asarray(x) for name, x in _named(parts) if _is_stored(name)
    }
    np.savez(file := io.BytesIO(), header=np.frombuffer(header.encode(), np.uint8), **arrays)
    return file.getvalue()


def from_bytes(data: bytes, source: str) -> tuple[Identity, dict[str, np.ndarray]]:
    """The run that wrote `data`, and its arrays by name. `source` is for messages."""
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        kind, version = header["format"], header["version"]
        if (kind, version) == (_FORMAT, _VERSION):
            return Identity.from_json(header), arrays
    except _DAMAGE as error:
        raise ValueError(f"{source} is not a state that jaxsplit saved, or is damaged.") from error
    raise ValueError(
        f"{source} has the format {kind!r}, version {version!r}, but this jaxsplit reads "
        f"{_FORMAT!r} up to version {_VERSION}. If that is newer, upgrade jaxsplit."
    )


def filled(
    parts: dict[str, PyTree],
    arrays: dict[str, np.ndarray],
    source: str,
    batch: tuple[int, ...] = (),
) -> dict[str, PyTree]:
    """`parts` of a fresh state, with the stored arrays. Those have the leading axes `batch`."""

    def leaf(name: str, like: jax.Array) -> jax.Array:
        if not _is_stored(name):
            return jnp.broadcast_to(like, batch + like.shape)
        x = arrays.get(name)
        if x is not None and name.endswith(".watch.times"):
            x = _with_room(x, like.shape[-1])
        if x is None or (x.dtype, x.shape) != (like.dtype, batch + like.shape):
            found = "nothing" if x is None else f"{x.dtype}{list(x.shape)}"
            raise ValueError(
                f"{source} holds {found} for {name}, but this run needs "
                f"{like.dtype}{list(batch + like.shape)}."
            )
        is_placed = getattr(like, "committed", False) and not batch
        return jax.device_put(x, like.sharding if is_placed else None)

    return jax.tree.unflatten(jax.tree.structure(parts), [leaf(*named) for named in _named(parts)])


def _with_room(event_times: np.ndarray, most: int) -> np.ndarray:
    """The times of the firings so far, for a run that may have raised `max_events` to `most`."""
    *others, length = event_times.shape
    room = np.full((*others, max(0, most - length)), np.nan, event_times.dtype)
    return np.concatenate([event_times, room], -1)


def _named(parts: dict[str, PyTree]) -> Iterator[tuple[str, Numeric]]:
    for (part, *path), x in jax.tree.leaves_with_path(parts):
        yield jax.tree_util.keystr((part,), simple=True) + jax.tree_util.keystr(tuple(path)), x


def _is_stored(name: str) -> bool:
    """What an adaptive step has prepared is large, depends on the tuning, and can be made again."""
    return not name.partition(".")[2].startswith("control.prepared")
