"""One compiled program on all cores of a CPU. XLA itself runs a loop of small kernels on one."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from .types import PyTree

Task = TypeVar("Task")
_worker = threading.local()  # Its `over` is set once nobody waits for this thread's result.


def cores() -> int:
    """The number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_threads(function: Callable[[Task], PyTree], tasks: Sequence[Task]) -> list[PyTree]:
    """The result for each task. An interrupt returns at once, and no further task starts."""
    over = threading.Event()
    pool = ThreadPoolExecutor(cores(), "jaxsplit", setattr, (_worker, "over", over))
    try:
        futures = [pool.submit(lambda x: _when_ready(function(x), over), x) for x in tasks]
        waiting = set(futures)
        while waiting:  # Not every system can interrupt an endless wait.
            done, waiting = wait(waiting, 0.1, FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        over.set()


def stop_if_abandoned() -> None:
    """End a task of `in_threads` that is no longer wanted. Ctrl-C reaches only the main thread."""
    if (over := getattr(_worker, "over", None)) and over.is_set():
        raise CancelledError


def _when_ready(result: PyTree, over: threading.Event) -> PyTree:
    """Poll for `result`. A thread blocked in JAX would keep Python from exiting, or crash it."""
    start, last = time.perf_counter(), jax.tree.leaves(result)[-1]
    while not (last.is_ready() or over.wait(min(2e-4 + (time.perf_counter() - start) / 50, 0.1))):
        pass
    return result
