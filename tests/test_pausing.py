"""Long runs go in pieces, so that Ctrl-C can stop them."""

import contextlib
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax.control import pause_point
from jaxsplit.solver import Call, make_plan
from jaxsplit.solver.loop import duration
from jaxsplit.staging import pausing
from tests.support import RICCATI, gap, riccati_solution

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
RATES, TIMES = {"a": np.linspace(1, 2, 5)}, np.array([0.31, 0.5])
MESH = jax.make_mesh((2, 2), ("x", "y"))
CALLS = {
    "fixed": lambda: RICCATI.solve(steps=70, save_at=TIMES, progress=True),
    "gpu": lambda: RICCATI.solve(steps=70, save_at="steps", tune_for="gpu"),
    "bursts": lambda: RICCATI.solve(steps=70, save_at=TIMES, tune_for="gpu"),
    "adaptive": lambda: RICCATI.solve(rtol=1e-8, save_at=TIMES),
    "threads": lambda: js.sweep(RICCATI, steps=[10, 70], args=RATES),
    "chunks": lambda: js.sweep(RICCATI, rtol=[1e-4, 1e-8], args=RATES, chunk=2, save_at=TIMES),
    "phases": lambda: js.sweep(RICCATI, steps=[10, 70], args=RATES, tune_for="gpu"),
    "members on a mesh": lambda: js.sweep(
        RICCATI, rtol=[1e-4, 1e-8], args=RATES, mesh=MESH, chunk=1
    ),
    "phases on a mesh": lambda: js.sweep(
        RICCATI, steps=[10, 70], args=RATES, mesh=MESH, tune_for="gpu"
    ),
    "lanes on a mesh": lambda: js.sweep(RICCATI, steps=[10, 20, 70], save_at=TIMES, mesh=MESH),
    "fit": lambda: (
        js.fit(RICCATI, TIMES, riccati_solution(TIMES, a=2), steps=70, progress=False).history
    ),
}


@pytest.fixture
def pauses(monkeypatch):
    """A list that grows with each pause."""
    sizes = []
    monkeypatch.setattr(pausing, "next_piece", lambda size, took: sizes.append(size) or 2)
    return sizes


@pytest.mark.sampled
@pytest.mark.parametrize("name", CALLS)
def test_pieces_give_what_one_program_does(name, pauses, monkeypatch):
    whole = CALLS[name]()
    assert not pauses  # It is short, and so pays nothing.
    monkeypatch.setattr(duration, "_SHORT", 1e-12)
    monkeypatch.setattr(duration, "_BETWEEN_PAUSES", 1e-12)
    in_pieces = CALLS[name]()
    assert len(pauses) > 1
    for a, b in zip(*map(jax.tree.leaves, (whole, in_pieces)), strict=True):
        np.testing.assert_allclose(a, b, 1e-13, 1e-15)


ONE_DEVICE = jax.make_mesh((1,), ("x",))
STARTS = np.linspace(0.1, 0.4, 4)
SHARDINGS = {
    "one device": jax.NamedSharding(ONE_DEVICE, jax.P("x")),
    "whole on each": jax.NamedSharding(MESH, jax.P()),
    "spread": jax.NamedSharding(MESH, jax.P("x")),
}


def logistic_solution(rate):
    return rate / (1 + (rate / STARTS - 1) * np.exp(-rate))


def fitted_solution(problem, folder):
    data = logistic_solution(1.0)[None]
    return logistic_solution(js.fit(problem, [1], data, {"a": 0.9}, steps=40).args["a"])


ON_A_MESH = {
    "solve": lambda problem, folder: problem.solve(steps=40).y,
    "sweep": lambda problem, folder: js.sweep(problem, steps=[30, 40], args={"a": np.ones(3)}).y,
    "record": lambda problem, folder: js.record(problem, folder, steps=40, save_at=[1]).ys[0],
    "fit": fitted_solution,
}


@pytest.mark.sampled
@pytest.mark.parametrize("place", SHARDINGS)
@pytest.mark.parametrize("name", ON_A_MESH)
def test_a_long_call_takes_a_state_on_an_explicit_mesh(name, place, monkeypatch, tmp_path):
    monkeypatch.setattr(duration, "_SHORT", 1e-12)
    monkeypatch.setattr(duration, "_BETWEEN_PAUSES", 1e-12)
    operators = [lambda t, y, args: args["a"] * y, lambda t, y, args: -y * y]
    problem = js.Problem(operators, (0, 1), jax.device_put(STARTS, SHARDINGS[place]), {"a": 1.0})
    end = np.asarray(ON_A_MESH[name](problem, tmp_path / "run"))
    assert abs(end - logistic_solution(1.0)).max() < 1e-4


@pytest.mark.sampled
@pytest.mark.parametrize("is_set", [False, True])
@pytest.mark.parametrize("place", ["one device", "whole on each", "host"])
def test_a_long_sweep_shares_its_batch_over_an_explicit_mesh(place, is_set, monkeypatch):
    monkeypatch.setattr(duration, "_SHORT", 1e-12)
    mesh, rates = ONE_DEVICE if place == "one device" else MESH, np.linspace(1, 2, 5)
    y0 = STARTS if place == "host" else jax.device_put(STARTS, SHARDINGS[place])
    problem = js.Problem([lambda t, y, a: a * y, lambda t, y, a: -y * y], (0, 1), y0, 1.0)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        ends = js.sweep(problem, steps=100, args=rates, mesh=mesh).y
        assert gap(ends[1:], logistic_solution(rates[1:, None])) < 1e-4


def test_adaptive_steps_that_turn_out_to_be_many_start_again(pauses, monkeypatch):
    monkeypatch.setattr(duration, "_SHORT", 1e-5)
    monkeypatch.setattr(duration, "_BETWEEN_PAUSES", 1e-6)
    monkeypatch.setattr(duration, "_SELDOM_NEEDED", 1)
    sol = RICCATI.solve(rtol=1e-11)
    assert pauses and gap(sol.y, riccati_solution(1.0)) < 1e-10


def test_any_nest_of_loops_and_branches(pauses):
    def function(x, xs):
        def inner(x, row):
            return jnp.sin(pause_point(x)) + row, x

        def outer(carry):
            k, x, _ = carry
            scan = lambda reverse: lambda: jax.lax.scan(inner, x, xs, reverse=reverse)  # noqa: E731
            return k + 1, *jax.lax.cond(k % 2, scan(True), scan(False))

        once = jax.grad(lambda x: jax.lax.scan(inner, x, xs)[1].sum())(x)
        return {
            "loop": jax.lax.while_loop(lambda c: c[0] < 3, outer, (0, x, xs)),
            "same": (x, x, once),
        }

    inputs = jnp.arange(3.0), jnp.arange(15.0).reshape(5, 3)
    assert gap(pausing.pausing_jit(function)(*inputs), jax.jit(function)(*inputs)) < 1e-15
    assert len(pauses) == 2 * 5 and inputs[0][1] == 1  # The inputs are not overwritten.


def test_a_large_state_pauses_after_fewer_steps():
    def stride(size, steps):
        layout = make_plan(
            Call(RICCATI.operators, (0, 1), np.ones(size), steps=steps, args=RICCATI.args)
        ).layout
        return layout.pauses and layout.for_value.stride

    assert not stride(1, 1000) and stride(1, 10**9) > 1000 and stride(10**7, 100) == 1


CHILD = """
import signal, sys, threading, jax.numpy as jnp, jaxsplit as js, jaxsplit.staging.pausing as pausing
problem = js.Problem([lambda t, y, a: a * jnp.sin(y + t)], (0, 1), jnp.ones(500), 1.0)
stepper = problem.stepper(steps=10**9)
signal.alarm(300)  # The test then fails, and does not hang.
calls = [
    lambda: problem.solve(steps=10**9),
    lambda: js.sweep(problem, steps=[10**9] * 4),
    lambda: stepper.advance(stepper.init(), 1.0),
]
piece = pausing.next_piece.__code__
for call in calls:
    def announce(frame, event, _):
        if event == "call" and frame.f_code is piece and first.acquire(blocking=False):
            print("running", flush=True)
    first = threading.Lock()  # A sweep's threads may get there together.
    sys.setprofile(announce), threading.setprofile(announce)
    try:
        call()
    except KeyboardInterrupt:
        sys.setprofile(None)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxsplit"):
            thread.join()
    print(js.solve([js.Diagonal(0.0)], (0, 1), 3.0, steps=1).y, flush=True)
"""


@pytest.mark.exhaustive
def test_ctrl_c_stops_the_work_and_leaves_the_process_usable():
    """Each call would take hours, so the test ends only if they do stop."""
    with subprocess.Popen(
        [sys.executable, "-c", CHILD],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            for _ in range(3):
                assert process.stdout.readline() == "running\n"
                process.send_signal(signal.SIGINT)
                assert process.stdout.readline() == "3.0\n"
            assert process.wait(60) == 0
        finally:
            process.kill()


DROPPED = """
import gc, signal, sys, jax.numpy as jnp, jaxsplit as js
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.alarm(60)  # The test then fails, and does not hang.
def press(phase, details):
    global is_armed
    if is_armed:
        is_armed = False
        signal.raise_signal(signal.SIGINT)
def term(t, y, args):
    global is_due, is_armed
    is_due, is_armed = False, is_due
    gc.collect(0)
    return args["a"] * jnp.sin(y + t)
is_armed, hook = False, sys.unraisablehook
gc.callbacks.append(press)
problem = js.Problem([term], (0, 1), jnp.ones(500), {"a": 1.0})
for call in (
    lambda: problem.solve(steps=10**9),
    lambda: js.sweep(problem, steps=[10**9] * 4),
    lambda: js.fit(problem, [1.0], jnp.ones((1, 500)), {"a": 2.0}, steps=10**8),
):
    is_due = True
    try:
        call()
    except KeyboardInterrupt:
        print("stopped", sys.unraisablehook is hook)
"""


@pytest.mark.exhaustive
def test_ctrl_c_during_a_garbage_collection_is_not_lost():
    child = subprocess.run([sys.executable, "-c", DROPPED], capture_output=True, text=True)
    assert child.stdout == "stopped True\n" * 3, child.stderr
