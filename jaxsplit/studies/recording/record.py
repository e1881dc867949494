"""A solve whose saves go to disk."""

import dataclasses
import os
import time
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..._display import bar
from ..._interrupts import interruptible
from ..._jax.trees import nbytes
from ..._jax.unstable.tracing import under_transformation
from ...solver import Problem, Solution, WindowedSolve, checked
from ...staging.pausing import next_piece
from .store import Store

_SECONDS = 1.0  # Of computing between two writes, unless writing is slow.
_COMPUTING_A_WRITE = 5  # Then computing takes so many times as long as writing.
_RETURNED_BYTES = 2**26


@interruptible
def record(
    problem: Problem,
    path: str | os.PathLike[str],
    *,
    save_at: ArrayLike | str,
    progress: bool = True,
    throw: bool = True,
    **keywords: Any,
) -> Solution:
    """Solve `problem`, and write its saves to a Zarr store as they are made.

    However the run ends, the store opens with `xarray.open_zarr(path)` and holds only whole saves.
    The same call then goes on from the last of them. A store of any other run is refused.

    Args:
        path: The folder of the store, such as "run.zarr".
        save_at, throw, keywords: As for `solve`.
        progress: Whether to show a progress bar.

    Returns:
        The solution, with the saves that were reached. If they exceed 64 MiB, `ys` holds Zarr
        arrays, which read from the disk when they are indexed.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"js.record takes a js.Problem, got {problem!r}.")
    if under_transformation():
        raise TypeError("js.record writes files, so it cannot run inside jit, vmap or grad.")
    if save_at is None:
        raise ValueError("js.record needs save_at: a list of times, or 'steps'.")
    if jax.process_count() > 1:
        raise ValueError("js.record writes from one process, but JAX runs on several.")
    solve = WindowedSolve(problem._call({**keywords, "save_at": save_at}))
    with Store(path, solve.identity, solve.time, solve.save_shapes, solve.saves) as store:
        if (state := store.state()) is not None:
            solve.go_on_from(state, f"The state in {os.fspath(path)}")
        outcome = _run(solve, store, progress)
        ts, ys = store.saves()
    if nbytes(ys) <= _RETURNED_BYTES:
        ys = jax.tree.map(np.asarray, ys)
    solution = dataclasses.replace(outcome, ts=np.asarray(ts), ys=ys)  # type: ignore[arg-type]
    return checked(solution, solve.call) if throw else solution


def _run(solve: WindowedSolve, store: Store, progress: bool) -> Solution:
    """Run to the end, and commit about once a second."""
    rows = 1
    with bar("record", solve.saves, progress, done=min(solve.stop, solve.saves)) as shown:
        while True:
            start = time.perf_counter()
            window = solve.run(rows)
            computed = time.perf_counter()
            if len(window.ts):
                # A state that has failed is not kept, so a call with more max_steps can go on.
                store.commit(window, None if solve.has_failed else solve.to_bytes())
            shown.update(len(window.ts))
            if window.outcome is not None:
                return window.outcome
            seconds = max(_SECONDS, _COMPUTING_A_WRITE * (time.perf_counter() - computed))
            rows = min(next_piece(rows, computed - start, seconds), solve.most_rows)
