"""What a stepper, recording to disk and the pauses for Ctrl-C cost."""

import os
import pathlib
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from .measure import Row, clock, race, require_agreement, solver

STEPS = 1000
_INTERRUPT_AFTER = 15.0  # Seconds, which is long enough for any of the calls to compile.


def _even_times(problem: js.Problem, count: int) -> np.ndarray:
    return np.linspace(problem.t_span[0], problem.t_span[1], count)


def _stepping(name: str, problem: js.Problem, method: str, control: str = "steps") -> Iterator[Row]:
    setting = STEPS if control == "steps" else 1e-9
    keywords = {"method": method, control: setting}
    stepper, steps = problem.stepper(**keywords), int(problem.solve(**keywords).steps)
    start, args = stepper.init(), jax.device_put(problem.args)

    def by_hand(args: object) -> object:
        state = start
        for _ in range(steps):
            state = stepper.step(state, args)
        return state.y

    calls = {"plain": lambda: by_hand(None), "with args": lambda: by_hand(args)}
    timings = race({"solve": solver(problem, control, method=method)(setting), **calls})
    require_agreement(timings)
    inside = 1e6 * timings["solve"].seconds / steps
    for way in calls:
        more = 1e6 * timings[way].seconds / steps - inside
        detail = f"{inside:.3g} us inside; first call {timings[way].first:.2g} s"
        yield Row(f"More us for a step by hand, {name}, {way}", more, 100, detail=detail)


def _pieces(name: str, problem: js.Problem, method: str, rtol: float) -> Row:
    stepper = problem.stepper(method=method, rtol=rtol)
    state, whole = stepper.init(), problem.solve(method=method, rtol=rtol)
    for t in _even_times(problem, 21)[1:]:
        state = stepper.advance(state, t)
    detail = f"{state.steps} and {whole.steps}"
    return Row(
        f"Steps in 20 pieces / whole, {name}", float(state.steps / whole.steps), 1.3, detail=detail
    )


def _recording(name: str, problem: js.Problem, steps: int, saves: int) -> Row:
    times = _even_times(problem, saves)

    def recorded() -> object:
        with tempfile.TemporaryDirectory() as folder:
            return js.record(problem, folder, steps=steps, save_at=times, progress=False).y

    timings = race(
        {"solve": lambda: problem.solve(steps=steps, save_at=times).y, "record": recorded}
    )
    require_agreement(timings)
    ratio = timings["record"].seconds / timings["solve"].seconds
    return Row(f"Recording / solving, {name}, {saves} saves", ratio, detail=str(timings["record"]))


def _pausing(name: str, problem: js.Problem, steps: int) -> Row:
    calls = {"whole": solver(problem)(steps), "in pieces": lambda: problem.solve(steps=steps).y}
    require_agreement(timings := race(calls))
    ratio = timings["in pieces"].seconds / timings["whole"].seconds
    return Row(f"A long direct solve / one program, {name}", ratio, detail=str(timings["whole"]))


def _interrupted(name: str, call: Callable[[], object]) -> Row:
    """The time from Ctrl-C until the next computation has its result."""

    def press() -> None:
        pressed.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    pressed, after = list[float](), jax.jit(jnp.sin)
    after(1.0)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    (timer := threading.Timer(_INTERRUPT_AFTER, press)).start()
    try:
        clock(call)
    except KeyboardInterrupt:
        if not pressed:
            raise
        clock(lambda: after(1.0))
        return Row(f"Seconds to stop on Ctrl-C, {name}", time.perf_counter() - pressed[0], 1)
    finally:
        timer.cancel()
    raise RuntimeError(f"The {name} ended before it could be interrupted.")


def run(folder: pathlib.Path) -> Iterator[Row]:
    fisher, kepler, many = js.problems.fisher_kpp(), js.problems.kepler(), 10**8
    yield from _stepping("Fisher-KPP", fisher, "strang")
    yield from _stepping("Kepler", kepler, "cstrang3")
    yield from _stepping("ADR", js.problems.adr_exact(), "strang")
    yield from _stepping("adaptive Fisher-KPP", fisher, "strang", "rtol")
    yield _pieces("Fisher-KPP", fisher, "cstrang3", 1e-8)
    yield _pieces("Kepler", kepler, "strang", 1e-5)
    yield _recording("Gray-Scott", js.problems.gray_scott(), 4000, 100)
    yield _recording("Fisher-KPP", fisher, 200_000, 2000)
    yield _pausing("Fisher-KPP", fisher, 100_000)
    yield _pausing("Kepler", kepler, 20_000_000)
    yield _interrupted("solve", lambda: fisher.solve(steps=many))
    yield _interrupted("sweep", lambda: js.sweep(fisher, steps=[many] * 4))
    data = [fisher.t_span[1]], fisher.y0[None]
    yield _interrupted("fit", lambda: js.fit(fisher, *data, steps=10**6, progress=False))
