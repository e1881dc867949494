import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import jaxsplit as js
from tests.support import RICCATI, gap, rate, riccati_solution

pytestmark = pytest.mark.standard_promotion
TIMES = np.linspace(0.1, 1, 7)
DATA = riccati_solution(TIMES, a=1.5)
QUIET = {"method": "cstrang3", "steps": 32, "progress": False}


@pytest.mark.exhaustive
def test_recovers_the_adr_parameters():
    problem, times = js.problems.adr(), [0.02, 0.05, 0.1]
    data = problem.solve(steps=100, save_at=times).ys
    start = {"alpha": -12.0, "epsilon": 0.008, "gamma": 120.0}
    result = js.fit(problem, times, data, start, steps=100, progress=False)
    assert result.converged and result.args == pytest.approx(problem.args, rel=1e-6)


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
def test_masked_observations_are_missing():
    data = np.ma.masked_equal(np.where(np.arange(7) == 2, -999, DATA), -999)
    assert js.fit(RICCATI, TIMES, data, **QUIET).args["a"] == pytest.approx(1.5, abs=1e-6)


def test_a_nan_prediction_is_not_a_gap():
    with pytest.raises(ValueError, match="not finite at the starting parameters"):
        js.fit(RICCATI, TIMES, DATA, save_fn=lambda t, y, args: (-y) ** 0.5, **QUIET)


def decay_fit(y0, start=1.0, unit=1.0, **keywords):
    problem = js.Problem([rate], (0, 1 / unit), y0, {"a": start})
    data = (y0 * np.exp(-2 * TIMES)).astype(np.asarray(y0).dtype)
    keywords = {"steps": 32, "subsolver": "rk4", "progress": False} | keywords
    return js.fit(problem, TIMES / unit, data, **keywords)


@pytest.mark.sampled
@pytest.mark.quick_compile
@pytest.mark.parametrize(
    "keywords",
    [
        {"y0": 1e-8},
        {"y0": np.float32(1e-5)},
        {"y0": 1.0, "start": 0.0, "unit": 1e-12},
        {"y0": 1.0, "start": 2.0},
        {"y0": 1e-12, "optimizer": optax.adam(0.1), "iterations": 800},
        {"y0": 1.0, "optimizer": optax.MultiSteps(optax.sgd(10.0), 3), "iterations": 900},
    ],
    ids=["small", "single", "from zero", "from the answer", "adam", "accumulating"],
)
def test_a_fit_ends_at_the_minimum(keywords):
    result = decay_fit(**keywords)
    assert result.converged and result.args["a"] / keywords.get("unit", 1) == pytest.approx(2, 1e-4)
    start = keywords["y0"] * np.exp(-keywords.get("start", 1) * TIMES)
    expected = np.mean((start - keywords["y0"] * np.exp(-2 * TIMES)) ** 2)
    assert result.history[0] == pytest.approx(
        expected, rel=1e-4, abs=1e-12 * float(keywords["y0"]) ** 2
    )


@pytest.mark.sampled
@pytest.mark.quick_compile
@pytest.mark.parametrize(("unit", "start"), [(1e-7, 1e-7), (1e9, 1e9), (1.0, 1e-7)])
def test_the_entries_of_an_array_may_have_their_own_units(unit, start):
    operators = [lambda t, y, args: args["p"][1] / unit - args["p"][0] * y]
    problem = js.Problem(operators, (0, 1), 1.0, {"p": np.array([1.0, start])})
    result = js.fit(problem, TIMES, 1.5 - 0.5 * np.exp(-2 * TIMES), subsolver="rk4", **QUIET)
    assert result.converged and gap(result.args["p"] / np.array([1, unit]), np.array([2, 3])) < 1e-3


@pytest.mark.exhaustive
@pytest.mark.quick_compile
def test_a_standstill_is_not_convergence():
    result = decay_fit(1.0, optimizer=optax.sgd(1e-14))
    assert not result.converged and "short of a minimum" in result.message
    stairs = js.Problem([lambda t, y, args: -args["a"].round() * y], (0, 1), 1.0, {"a": 1.0})
    result = js.fit(stairs, TIMES, np.exp(-2 * TIMES), steps=8, iterations=5, progress=False)
    assert not result.converged and "flat" in result.message
    fed = js.Problem([lambda t, y, a: a["s"] - a["k"] * y], (0, 1), 1.0, {"k": 1.0, "s": 1e-12})
    result = js.fit(fed, TIMES, 1.5 - 0.5 * np.exp(-2 * TIMES), iterations=30, **QUIET)
    assert not result.converged and "better start" in result.message


@pytest.mark.exhaustive
@pytest.mark.quick_compile
def test_noise_and_an_unused_parameter_do_not_prevent_convergence():
    data = DATA + 0.01 * np.random.default_rng(0).normal(size=7)
    result = js.fit(RICCATI, TIMES, data, args={"a": 1.0, "unused": 3.0}, **QUIET)
    best = minimize_scalar(lambda a: np.sum((riccati_solution(TIMES, a=a) - data) ** 2), (1, 2)).x
    assert result.converged and result.args == pytest.approx({"a": best, "unused": 3}, abs=1e-6)
