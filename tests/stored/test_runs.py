"""States and stores of each format version still open, and their runs go on as they would have.

Each file was written partway through a run of `RUNS`, so no run here may change.
"""

import pathlib
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxsplit as js
from tests.support import gap

pytestmark = [
    pytest.mark.quick_compile,
    pytest.mark.standard_promotion,
    pytest.mark.filterwarnings("ignore:This run began with"),
]
FOLDER, TIMES = pathlib.Path(__file__).parent, np.arange(9) / 4
TERMS = [js.Linear(np.array([[-1.0, 2], [-2, -0.5]])), lambda t, y, args: args["a"] * jnp.cos(y)]
SHAKE = js.Noise(lambda t, h, y, args, key: y + jnp.sqrt(h) * jax.random.normal(key, y.shape))
EVENTS = [
    js.Event([0.3, 1.6], lambda t, y, args: y + 1),
    js.Event(lambda t, y, args: y[1] + 0.5, lambda t, y, args: 0.5 * y, direction=-1),
]
RUNS = {
    "noise": ([*TERMS, SHAKE], {"dt": 0.07, "key": jax.random.key(0)}),
    "history": (TERMS, {"dt": 0.07, "method": "exponential-adams-4", "jumps": [1.3]}),
    "events": (TERMS, {"rtol": 1e-5, "events": EVENTS}),
}


def run(name):
    operators, keywords = RUNS[name]
    return js.Problem(operators, (0, 2), np.array([1.0, 0.5]), {"a": 0.75}), keywords


@pytest.mark.sampled
@pytest.mark.parametrize("name", RUNS)
def test_a_state_of_version_1(name):
    problem, keywords = run(name)
    stepper = problem.stepper(**keywords)
    state, again = (
        stepper.load(FOLDER / f"state-1-{name}.npz"),
        stepper.advance(stepper.init(), 1.0),
    )
    assert gap((state.t, state.y, state.steps), (1, again.y, again.steps)) < 1e-10
    assert gap(stepper.advance(state, 2.0).y, stepper.advance(again, 2.0).y) < 1e-10


@pytest.mark.sampled
@pytest.mark.parametrize("name", RUNS)
def test_a_store_of_version_1(name, tmp_path):
    problem, keywords = run(name)
    shutil.unpack_archive(FOLDER / "stores-1.zip", tmp_path)
    with xarray.open_zarr(tmp_path / name) as data:
        assert data.y.shape == (4, 2)
    sol = js.record(problem, tmp_path / name, save_at=TIMES, progress=False, **keywords)
    assert gap(sol.ys, problem.solve(save_at=TIMES, **keywords).ys) < 1e-10
