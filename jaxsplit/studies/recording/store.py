"""The Zarr store of a recorded run, which is whole at every moment.

It is in Zarr's format 2, with consolidated metadata. Readers take the arrays' lengths from that one
file, and it is replaced in one move once all rows are on disk. So whatever a killed run has written
beyond those lengths is never seen, and the next run writes it again.

The group's attributes hold the format's version and the run's `Identity`, as flat values that
NetCDF can take too. The subgroup "jaxsplit" holds the bytes of the run's state in one of two
arrays, and names that one. They take turns, so the last whole state is never written over.
"""

import asyncio
import contextlib
import errno
import functools
import json
import os
import pathlib
import shutil
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..._checks import import_extra
from ..._jax.types import PyTree, Shaped
from ...solver import Identity, Variable, Window, variables

if TYPE_CHECKING:
    import zarr

Group = Any  # A `zarr.Group`, whose members have no type that a checker could know.

_VERSION = 1
_STATES = "jaxsplit"
_CHUNK_BYTES = 2**20
_MOST_CHUNK_BYTES = 2**26
_LONGEST_WAIT = 10  # Seconds, for writes that are still under way when another has failed.


class Store:
    """The store of one run at `path`. Entering it makes it or checks it, and locks it."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Identity,
        time: Shaped,
        save: PyTree,
        saves: int,
    ) -> None:
        """`time` and `save` give the shapes and dtypes of one of at most so many `saves`."""
        if "://" in os.fspath(path):
            raise ValueError(
                f"js.record writes to a folder, not to a URL such as {path!r}. Mount it first."
            )
        self.zarr = import_extra("zarr", "record")
        self.path, self.identity, self.most = pathlib.Path(path), identity, saves
        self.structure = jax.tree.structure(save)
        self.columns = [
            (Variable("t", ()), time),
            *zip(variables(save), jax.tree.leaves(save), strict=True),
        ]
        if any(variable.name == _STATES for variable, _ in self.columns):
            raise ValueError(f"A saved array cannot be called {_STATES!r}. Rename it with save_fn.")
        self.count, self._slot = 0, ""  # The saves so far, and the array of the state, if any.
        self._held = contextlib.ExitStack()

    def __enter__(self) -> "Store":
        with contextlib.ExitStack() as held:
            if not self.path.exists() or self.path.is_dir() and not any(self.path.iterdir()):
                self._create()
            held.enter_context(_locked(self.path))
            self._check()
            self._remove_unfinished_files()
            self._held = held.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def state(self) -> bytes | None:
        """The last state that was committed."""
        return np.asarray(self._committed()[_STATES][self._slot]).tobytes() if self._slot else None

    def commit(self, window: Window, state: bytes | None) -> None:
        """Add the saves of `window`, and the `state` to go on from, all at once."""
        # A run that has failed goes on from an earlier state, so some rows may be there already.
        new = jax.tree.leaves(
            jax.tree.map(lambda x: x[self.count - window.first :], (window.ts, window.ys))
        )
        slot = self._slot if state is None else "b" if self._slot == "a" else "a"
        with self._writing():
            parts = [
                (x.name, self.count, rows) for (x, _), rows in zip(self.columns, new, strict=True)
            ]
            if state is not None:
                parts.append((f"{_STATES}/{slot}", 0, np.frombuffer(state, np.uint8)))
            lengthen = [self._write(*part) for part in parts]
            for set_length in lengthen:
                set_length()
            self._open(self.path, "r+")[_STATES].attrs["state"] = slot
            self.zarr.consolidate_metadata(self.path, zarr_format=2)
        self.count, self._slot = self.count + len(new[0]), slot

    def saves(self) -> tuple["zarr.Array", PyTree]:
        """The times and the saves, as Zarr arrays that read from the disk when they are indexed."""
        group = self._committed()
        ts, *ys = (group[variable.name] for variable, _ in self.columns)
        return ts, jax.tree.unflatten(self.structure, ys)

    def _write(self, name: str, start: int, rows: np.ndarray) -> Callable[[], None]:
        """Write `rows` of an array from `start`, and return what makes them a part of it.

        So even a reader that ignores the consolidated metadata never meets an unwritten row.
        """
        array = self.zarr.open_array(self.path, path=name, mode="r+", zarr_format=2)
        shape = (start + len(rows), *array.shape[1:])
        # The arrays have no fill value, so a chunk of zeros has to be written too.
        longer = array.metadata.update_shape(shape), array.store_path, {"write_empty_chunks": True}
        self.zarr.Array(self.zarr.AsyncArray(*longer))[start:] = rows
        return functools.partial(array.resize, shape)

    def _create(self) -> None:
        """The empty store is made beside its place, and moved there whole."""
        path = self.path.resolve()
        unfinished = path.with_name(f"{path.name}.{os.getpid()}.partial")
        try:
            with self._writing():
                self._write_empty_store(unfinished)
                with contextlib.suppress(FileNotFoundError):
                    path.rmdir()
                unfinished.rename(path)
        finally:
            shutil.rmtree(unfinished, ignore_errors=True)

    def _write_empty_store(self, path: pathlib.Path) -> None:
        group, identity = self._open(path, "w"), self.identity.to_json()
        about = {"jaxsplit_format": _VERSION, "method": dict(self.identity.settings)["method"]}
        group.update_attributes(about | {name: json.dumps(x) for name, x in identity.items()})
        for (name, dimensions), like in self.columns:
            _create_array(group, name, ("t", *dimensions), like, _chunks(like, self.most))
        states = group.create_group(_STATES, attributes={"state": ""})
        for slot in "ab":
            _create_array(states, slot, (f"bytes_{slot}",), np.uint8(0), (_CHUNK_BYTES,))
        self.zarr.consolidate_metadata(path, zarr_format=2)

    def _check(self) -> None:
        """Refuse whatever is not the store of this run, and see how far that has come."""
        remedy = "Nothing was changed. Record to another path, or delete that one."
        try:
            group = self._committed()
            if (version := group.attrs["jaxsplit_format"]) == _VERSION:
                earlier = Identity.from_json(
                    {x: json.loads(group.attrs[x]) for x in Identity._fields}
                )
                self.count, self._slot = group["t"].shape[0], group[_STATES].attrs["state"]
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise FileExistsError(
                f"{self.path} is not a store that js.record wrote, or is damaged. {remedy}"
            ) from error
        if version != _VERSION:
            raise ValueError(
                f"{self.path} has format version {version!r}, but this jaxsplit reads up to "
                f"{_VERSION}. If that is newer, upgrade jaxsplit."
            )
        if differences := self.identity.differences(earlier):
            raise ValueError(f"{self.path} holds a different run: {differences}. {remedy}")

    def _remove_unfinished_files(self) -> None:
        """Zarr writes each file under another name first, and a killed run leaves that behind."""
        for path in list(self.path.rglob("*.partial")):
            path.unlink()

    def _committed(self) -> Group:
        return self.zarr.open_consolidated(self.path, mode="r", zarr_format=2)

    def _open(self, path: pathlib.Path, mode: str) -> Group:
        return self.zarr.open_group(path, mode=mode, zarr_format=2, use_consolidated=False)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            _wait_for_other_writes()
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "the disk is full" if is_full else error.strerror or str(error)
            raise OSError(
                error.errno,
                f"Cannot write to {self.path}: {cause}. The {self.count} saves so far are intact. "
                "Mend that, and the same call goes on from them.",
            ) from error


def _wait_for_other_writes() -> None:
    """Zarr writes files side by side. After one fails, the rest could race a clean-up or retry."""
    from zarr.core.sync import sync

    async def wait() -> None:
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=_LONGEST_WAIT)

    sync(wait())


def _create_array(
    group: Group, name: str, dimensions: tuple[str, ...], row: Shaped, chunks: tuple[int, ...]
) -> None:
    """An array with no rows yet. It has no fill value, which xarray would read as missing."""
    shape, names = (0, *row.shape), {"_ARRAY_DIMENSIONS": list(dimensions)}
    group.create_array(
        name, shape=shape, dtype=row.dtype, chunks=chunks, fill_value=None, attributes=names
    )


def _chunks(like: Shaped, saves: int) -> tuple[int, ...]:
    """Several small saves share a file. A very large one is divided along its first axis."""
    size, shape = max(1, like.size * like.dtype.itemsize), [max(1, n) for n in like.shape]
    if size > _MOST_CHUNK_BYTES:
        shape[0] = max(1, shape[0] * _MOST_CHUNK_BYTES // size)
    return int(np.clip(_CHUNK_BYTES // size, 1, saves)), *shape


@contextlib.contextmanager
def _locked(path: pathlib.Path) -> Iterator[None]:
    """Keep other runs out of `path`, where the system can. The lock ends with the process."""
    if os.name != "posix":
        yield
        return
    import fcntl

    folder = os.open(path, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BlockingIOError(
                f"Another run is writing to {path}. Wait for it, or end it."
            ) from None
        except OSError:  # Some mounted drives have no locks.
            pass
        yield
    finally:
        os.close(folder)
