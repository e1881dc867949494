import numpy as np
import optax
import pytest

import jaxsplit as js
from tests.support import RICCATI, rate, riccati_solution

pytestmark = pytest.mark.standard_promotion
TIMES = np.linspace(0.1, 1, 7)
DATA = riccati_solution(TIMES, a=1.5)
QUIET = {"method": "cstrang3", "steps": 32, "progress": False}


def test_recovers_the_adr_parameters():
    problem, times = js.problems.adr(), [0.02, 0.05, 0.1]
    data = problem.solve(steps=100, save_at=times).ys
    start = {"alpha": -12.0, "epsilon": 0.008, "gamma": 120.0}
    result = js.fit(problem, times, data, start, steps=100, progress=False)
    assert result.converged and result.args == pytest.approx(problem.args, rel=1e-6)


def test_gaps_progress_and_one_compilation(compilations, capsys):
    data = np.where(np.arange(7) % 2, np.nan, DATA)
    result = js.fit(RICCATI, TIMES, data, **(QUIET | {"progress": True}))
    assert result.args["a"] == pytest.approx(1.5, abs=1e-6) and result.loss == result.history.min()
    assert "loss=" in capsys.readouterr().err
    assert sum("update" in str(name) for name in compilations) == 1


def test_a_complex_parameter_with_adam():
    problem = js.Problem([rate], (0, 1), 1 + 0j, {"a": 1 + 1j})
    data = np.exp(-(0.5 + 2j) * TIMES)
    result = js.fit(problem, TIMES, data, optimizer=optax.adam(0.05), iterations=400, **QUIET)
    assert result.args["a"] == pytest.approx(0.5 + 2j, abs=1e-4)


def test_the_best_iterate_survives_divergence():
    result = js.fit(RICCATI, TIMES, DATA, {"a": 2.0}, optimizer=optax.sgd(1e4), **QUIET)
    assert not result.converged and "diverged" in result.message
    assert result.args == {"a": 2.0} and result.history.tolist() == [result.loss, np.inf]


@pytest.mark.parametrize(
    ("data", "message"), [(DATA[1:], r"shape \(6,\)"), (DATA * np.nan, "need a finite value")]
)
def test_bad_observations(data, message):
    with pytest.raises(ValueError, match=message):
        js.fit(RICCATI, TIMES, data, **QUIET)


def test_masked_observations_are_missing():
    data = np.ma.masked_equal(np.where(np.arange(7) == 2, -999, DATA), -999)
    assert js.fit(RICCATI, TIMES, data, **QUIET).args["a"] == pytest.approx(1.5, abs=1e-6)


def test_a_nan_prediction_is_not_a_gap():
    with pytest.raises(ValueError, match="not finite at the starting parameters"):
        js.fit(RICCATI, TIMES, DATA, save_fn=lambda t, y, args: (-y) ** 0.5, **QUIET)
