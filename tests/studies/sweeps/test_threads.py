import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax import threads
from jaxsplit.studies.sweeps import pieces
from tests.support import RICCATI, gap, riccati_solution

pytestmark = pytest.mark.quick_compile


@pytest.fixture(autouse=True)
def shared(monkeypatch):
    """On three cores. The list gets the number of pieces of each sweep that uses threads."""
    counts = []

    def in_threads(function, tasks):
        counts.append(len(tasks))
        return threads.in_threads(function, tasks)

    monkeypatch.setattr(pieces, "cores", lambda: 3)
    monkeypatch.setattr(pieces, "in_threads", in_threads)
    return counts


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("keywords", "count"),
    [
        ({"steps": [8, 32, 16]}, 3),
        ({"rtol": 1e-5, "y0": np.linspace(0.1, 0.9, 7)}, 3),
        ({"dt": [0.3, 0.1], "args": {"a": np.array([1.0, -900, 2, 3])}, "save_at": [0.5, 1]}, 4),
    ],
)
def test_threads_give_what_one_program_gives(shared, compilations, keywords, count):
    found = js.sweep(RICCATI, **keywords)
    js.sweep(RICCATI, **keywords)
    assert sum("jaxsplit" in name for name in compilations) == 1
    whole = js.sweep(RICCATI, schedule="sequential", **keywords)
    assert shared == [count, count]
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(whole), strict=True):
        assert isinstance(x, jax.Array) and (x.shape, x.dtype) == (y.shape, y.dtype)
        np.testing.assert_allclose(x, y, rtol=1e-12)


def test_the_callers_settings_and_device_hold(shared):
    device = jax.devices()[2]
    with jax.enable_x64(False):
        single = js.sweep(RICCATI, steps=[20, 40], args={"a": jax.device_put(1.0, device)})
    double = js.sweep(RICCATI, steps=[20, 40])
    assert (single.y.dtype, single.y.devices(), double.y.dtype) == ("float32", {device}, "float64")
    assert shared == [2, 2] and gap(single.y, double.y) < 1e-5
    assert gap(double.y, riccati_solution(1)) < 1e-3


def test_python_callbacks_and_transformations_get_no_threads(shared):
    def outside(t, y, args):
        return jax.pure_callback(np.negative, y, y, vmap_method="expand_dims")

    found = js.sweep(js.Problem([outside], (0, 1), 1.0), steps=[10, 20], subsolver="rk4").y
    assert gap(found, np.exp(-1)) < 1e-6
    assert jax.jit(lambda y0: js.sweep(RICCATI, steps=[4, 8], y0=y0).ok)(jnp.array(0.5)).all()
    assert shared == []


def test_a_failure_starts_no_further_task():
    started, release = [], threading.Event()

    def task(k):
        started.append(k)
        return jnp.asarray(release.wait()) if k else 1 / 0

    with pytest.raises(ZeroDivisionError):
        threads.in_threads(task, range(1000))
    release.set()
    assert len(started) <= threads.cores() + 1


ENDLESS = """
import jax.numpy as jnp, jaxsplit as js, jaxsplit.studies.sweeps.pieces as pieces
from jaxsplit.staging import pausing
pieces.cores, next_piece = lambda: 2, pausing.next_piece
pausing.next_piece = lambda *x: print("running", flush=True) or next_piece(*x)
js.sweep(js.Problem([lambda t, y, a: jnp.sin(y)], (0, 1), jnp.ones(5000)), steps=[10**9] * 4)
"""


@pytest.mark.exhaustive
def test_ctrl_c_ends_the_process():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert b"running" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1].endswith(b"KeyboardInterrupt\n")
            assert process.returncode == -signal.SIGINT
        finally:
            process.kill()
