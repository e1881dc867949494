"""Large FFTs side by side end, also on JAX 0.11.1."""

import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax import deadlock
from tests.support import gap

pytestmark = [pytest.mark.colab, pytest.mark.standard_promotion]
LARGE = """
import jax, jax.numpy as jnp, jaxsplit as js
k, u0 = jnp.fft.fftfreq(192), jnp.full((2, 192, 192), 0.5 + 0j)
growth = lambda t, y, rate: jax.tree.map(lambda u: rate * u * (1 - u), y)
problem = js.Problem([growth, js.Fourier(-(k[:, None] ** 2 + k**2))], (0, 1), u0.real, 2.0)
print(js.sweep(problem, steps=300, args=jnp.array([1.0, 2, 3])).y[1].mean())
print(problem.solve(y0=[u0] * 6, steps=200).y[5].real.mean())
fields = js.Problem(problem.operators, (0, 1), [u0[0]] * 6, 2.0)
print(js.convergence(fields, steps=[4], timing=False).reference[5].real.mean())
"""


@pytest.mark.exhaustive
def test_a_sweep_a_solve_and_a_study_of_many_fields_end():
    command = [sys.executable, "-W", "error::UserWarning", "-c", LARGE]
    printed = subprocess.check_output(command, timeout=180)
    assert list(map(float, printed.split())) == pytest.approx([1 / (1 + np.exp(-2))] * 3, abs=1e-3)


def test_under_jit_the_remedy_is_named_only_where_it_is_needed(monkeypatch):
    monkeypatch.setattr(deadlock, "FFTS_CAN_HANG", True)
    monkeypatch.setattr(deadlock, "cores", lambda: 2)

    def trace(y0):
        term = js.Fourier(-(np.fft.fftfreq(256) ** 2))
        jax.eval_shape(lambda y0: js.solve([term], (0, 1), y0, steps=3).y, y0)

    trace(jnp.ones((3, 128, 256)))
    trace([jnp.ones((64, 256))] * 3)
    with pytest.warns(UserWarning, match="3 large FFTs.*multi_thread_eigen=false") as caught:
        trace([jnp.ones((128, 256))] * 3)
    assert caught[0].filename == __file__


def test_the_guard_follows_the_device_of_the_solve(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu")
    cpu, term = jax.devices()[0], js.Fourier(-(np.fft.fftfreq(256) ** 2))
    monkeypatch.setattr(deadlock, "FFTS_CAN_HANG", True)
    monkeypatch.setattr(deadlock, "cores", lambda: 2)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", lambda: [gpu])

    def trace(y0):
        jax.eval_shape(lambda: js.solve([term], (0, 1), [y0] * 4, steps=3, tune_for="cpu").y)

    trace(np.ones((128, 256)))
    with pytest.warns(UserWarning, match="4 large FFTs"):
        trace(jax.device_put(np.ones((128, 256)), cpu))
    with pytest.warns(UserWarning, match="4 large FFTs"), jax.default_device(cpu):
        trace(np.ones((128, 256)))


def test_the_devices_of_a_cpu_count_together(monkeypatch):
    monkeypatch.setattr(deadlock, "FFTS_CAN_HANG", True)
    monkeypatch.setattr(deadlock, "cores", lambda: 2)
    problem = js.Problem([js.Fourier(-np.ones(256))], (0, 1), np.ones((128, 256)))
    mesh, y0 = jax.make_mesh((4,), ("batch",)), np.ones((4, 128, 256))
    with pytest.warns(UserWarning, match="4 large FFTs"):
        jax.eval_shape(lambda: js.sweep(problem, steps=3, y0=y0, mesh=mesh).y)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sharded_state_takes_only_small_ffts(dtype, monkeypatch):
    monkeypatch.setattr(deadlock, "FFTS_CAN_HANG", True)
    monkeypatch.setattr(deadlock, "cores", lambda: 2)
    y0 = np.random.default_rng(0).normal(size=(64, 48, 51)).astype(dtype)
    symbol = -sum(np.square(np.meshgrid(*map(np.fft.fftfreq, y0.shape), indexing="ij")))
    solve = jax.jit(lambda y0: js.solve([js.Fourier(symbol)], (0, 1), y0, steps=20).y)
    tiled = jax.device_put(y0, jax.NamedSharding(jax.make_mesh((4,), ("x",)), jax.P("x")))
    assert deadlock.ffts_at_once(solve.trace(tiled).jaxpr.jaxpr) == 0
    assert gap(solve(tiled), np.fft.ifftn(np.exp(symbol) * np.fft.fftn(y0))) < 1e-13
