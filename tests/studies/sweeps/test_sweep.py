import pathlib
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.studies.sweeps.schedule import phases
from tests.support import RICCATI, central_difference, gap

pytestmark = pytest.mark.quick_compile
SCHEDULES = ["sequential", "parallel"]
Y0 = np.array([0.1, 0.5, 50.0, 0.7, 0.2])  # The third blows up.


def assert_lane(swept, index, single):
    for found, expected in zip(jax.tree.leaves(swept), jax.tree.leaves(single), strict=True):
        np.testing.assert_allclose(np.asarray(found)[index], expected, rtol=1e-12)


@pytest.mark.sampled
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    "control", [{"steps": [40, 10, 11]}, {"dt": [0.03, 0.11]}, {"rtol": [1e-3, 1e-6]}]
)
def test_every_lane_equals_its_single_solve(schedule, control, tuning):
    ((name, values),) = control.items()
    swept = js.sweep(RICCATI, y0=Y0, schedule=schedule, chunk=2, save_at=[0.01, 0.37], **control)
    assert swept.ok.tolist() == [[True, True, False, True, True]] * len(values)
    for k, value in enumerate(values):
        for m in (0, 3, 4) if name == "rtol" else range(5):
            single = RICCATI.solve(y0=Y0[m], save_at=[0.01, 0.37], throw=False, **{name: value})
            assert_lane(swept, (k, m), single)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_step_of_unequal_lanes(schedule, tuning):
    swept = js.sweep(RICCATI, steps=[2, 4], save_at="steps", schedule=schedule)
    np.testing.assert_array_equal(swept.ts[0], [0, 0.5, 1, np.nan, np.nan])
    assert_lane(swept, 1, RICCATI.solve(steps=4, save_at="steps"))


def test_finished_lanes_retire():
    assert phases([25, 50, 51, 100, 800]) == [25, 51, 100, 800]
    assert len(phases(list(range(1, 10**4)))) <= 8
    flows = []

    def counting(t, h, y, args):
        jax.debug.callback(lambda t: flows.append(1), t)
        return y

    js.sweep(js.Problem([js.Exact(counting)], (0, 1), 1.0), steps=[4, 8, 64], schedule="parallel")
    jax.effects_barrier()
    assert 76 <= len(flows) <= 80  # Side by side to the end would be 192.


def test_one_program_serves_all_step_counts(compilations):
    problem = js.Problem([lambda t, y, args: -y], (0, 1), np.ones(2))
    js.sweep(problem, steps=[5, 10, 20])
    js.sweep(problem, steps=[7, 70, 700])
    assert len(compilations) == 1


@pytest.mark.sampled
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_under_jit_vmap_and_grad_with_a_failing_lane(schedule, tuning):
    def loss(a):
        swept = js.sweep(RICCATI, steps=[10, 30], y0=Y0, args={"a": a}, schedule=schedule, chunk=3)
        return jnp.where(swept.ok, swept.y**2, 0).sum()

    both, a = jax.jit(jax.vmap(jax.value_and_grad(loss))), np.array([1.0, 2.0])
    np.testing.assert_allclose(both(a)[1], central_difference(lambda a: both(a)[0], a), 1e-6)


def test_traced_steps(tuning):
    run = jax.jit(lambda steps: js.sweep(RICCATI, steps=steps, schedule="parallel"))
    assert_lane(run(np.array([3, 9])), 0, RICCATI.solve(steps=3))


@pytest.mark.sampled
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("batch", [{"y0": Y0}, {}])
def test_a_mesh_that_does_not_divide_the_batch(schedule, batch, tuning):
    keywords = {"steps": [10, 20, 40], "schedule": schedule, **batch}
    shared = js.sweep(RICCATI, mesh=jax.make_mesh((2, 2), ("a", "b")), **keywords)
    assert_lane(shared, ..., js.sweep(RICCATI, **keywords))


def test_an_even_batch_stays_sharded_and_differentiates():
    mesh, rates = jax.make_mesh((4,), ("x",)), jnp.linspace(1, 2, 8)

    def run(a, mesh):
        return js.sweep(RICCATI, steps=5, args={"a": a}, mesh=mesh).y

    assert run(rates, mesh).addressable_shards[0].data.shape == (2,)
    assert gap(*(jax.grad(lambda a, m=m: run(a, m).sum())(rates) for m in (mesh, None))) < 1e-14


@pytest.mark.exhaustive
def test_a_study_across_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.studies.sweeps.distributed", address]
    root = pathlib.Path(__file__).parents[3]
    workers = [
        subprocess.Popen([*command, k], stdout=subprocess.PIPE, text=True, cwd=root) for k in "01"
    ]
    try:
        lines = [worker.communicate(timeout=180)[0].splitlines()[-1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    study = js.convergence(
        RICCATI, "clt2", steps=[8, 16], y0=np.array([0.1, 0.3, 0.6]), timing=False
    )
    for line in lines:
        np.testing.assert_allclose(np.array(line.split(), float), [2, *study.errors["clt2"]], 1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"steps": []}, "steps is empty"),
        ({"steps": [4, 0]}, "whole number"),
        ({"y0": np.ones((2, 2))}, r"y0 has shape \(2, 2\)"),
        ({"y0": Y0, "args": {"a": [1.0, 2.0]}}, "one length"),
        ({"args": {"b": 1.0}}, r"args has \['b'\]"),
        ({"schedule": "fast"}, "Unknown schedule"),
        ({"chunk": 0}, "chunk"),
        ({"mesh": 4}, "must be a jax.sharding.Mesh"),
        ({"y0": Y0, "steps": [20], "throw": True}, r"Lane \[0, 2\] failed"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises((TypeError, ValueError, js.SolveError), match=message):
        js.sweep(RICCATI, **({"steps": [4]} | keywords))


@pytest.mark.exhaustive
def test_the_default_chunk_is_cut_until_the_work_fits(monkeypatch):
    matrix, rates = np.eye(32, k=1) - np.eye(32), np.linspace(1, 2, 64)
    problem = js.Problem([js.Linear(lambda a: a * matrix)], (0, 1), np.ones(32), 1.0)

    def run(**keywords):
        def total(a):
            return js.sweep(problem, args=a, steps=2, tune_for="gpu", **keywords).y.sum()

        program = jax.jit(jax.value_and_grad(total)).lower(rates).compile()
        return program(rates), program.memory_analysis().temp_size_in_bytes

    monkeypatch.setattr("jaxsplit.studies.sweeps.sweep._WORKING_BYTES", 10**6)
    (cut, little), (whole, much) = run(), run(chunk=64)
    assert gap(cut, whole) < 1e-10 and little < 0.2 * much
