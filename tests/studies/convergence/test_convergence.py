import csv

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit.studies.convergence.slopes import fit_order
from tests.support import FORCED, RICCATI, decay, forced_solution, gap, riccati_solution

pytestmark = pytest.mark.quick_compile
STEPS = [32, 64, 128]


def test_errors_orders_and_times():
    study = js.convergence(RICCATI, ["strang", "clt3"], steps=STEPS)
    expected = [abs(RICCATI.solve(method="clt3", steps=n).y - riccati_solution(1)) for n in STEPS]
    np.testing.assert_allclose(study.errors["clt3"], expected, rtol=1e-4)
    assert study.orders == pytest.approx({"strang": 2, "clt3": 3}, abs=0.2)
    assert (study.seconds["clt3"] > 0).all() and study.reference_error < 1e-12


@pytest.mark.sampled
@pytest.mark.parametrize("norm", ["l2", "max", "rms", "mrms", "own"])
def test_norms_run_over_the_saves(norm):
    times = np.array([0.3, 0.3, 0.8])
    exact = forced_solution(times)
    e = abs(np.asarray(FORCED.solve(steps=4, save_at=times).ys) - exact)
    expected = {"l2": np.sqrt(e @ e), "max": e.max(), "rms": np.sqrt(e @ e / 3), "own": e.sum()}
    expected["mrms"] = np.linalg.norm(e / (1 + exact)) / np.sqrt(3)
    chosen = norm if norm != "own" else lambda y, reference: abs(y - reference).sum()
    study = js.convergence(FORCED, "strang", steps=[4], save_at=times, norm=chosen, timing=False)
    assert study.errors["strang"][0] == pytest.approx(expected[norm], rel=1e-8)


def test_an_ensemble_shows_its_worst_member():
    y0, a, times = np.array([0.2, 0.9]), np.array([1.0, 1.5]), np.array([0.5, 1.0])
    keywords = {"y0": y0, "args": {"a": a}, "save_at": times, "save_fn": lambda t, y, args: 2 * y}
    study = js.convergence(RICCATI, "strang", steps=STEPS, norm="max", timing=False, **keywords)
    exact = 2 * riccati_solution(times, y0[:, None], a[:, None])
    assert gap(study.reference, exact) < 1e-12
    assert study.errors["strang"][0] == pytest.approx(
        gap(js.sweep(RICCATI, steps=STEPS[0], **keywords).ys, exact)
    )


def test_without_fields_the_reference_is_a_finer_solve():
    operators = [js.Exact(lambda t, h, y, args: y / (1 - h * y)), decay]
    study = js.convergence(
        js.Problem(operators, (0, 1), 0.5), "strang", dt=[0.2, 0.1], timing=False
    )
    assert 0 < gap(study.reference, riccati_solution(1)) < study.reference_error


def test_runs_at_rounding_and_diverged_runs_are_left_out():
    operators = [lambda t, y, args: -60 * y**3, lambda t, y, args: jnp.cos(t) + 0 * y]
    steps = [4, 256, 512, 1024, 2048, 2**17]
    study = js.convergence(
        js.Problem(operators, (0, 1), 1.0), "cstrang3", steps=steps, timing=False
    )
    assert (study.runs[0].note, study.runs[-1].note) == ("diverged", "rounding")
    assert study.orders["cstrang3"] == pytest.approx(4, abs=0.2)
    assert (
        "diverged" in str(study) and "1 diverged" in study.plot().get_legend().texts[0].get_text()
    )


def test_floors_and_the_pre_asymptotic_range_are_left_out():
    h = 0.5 ** np.arange(9)
    errors = h**3 + 1e-5
    errors[0] = 90
    order, notes = fit_order(h, errors, 1.0, 0 * h, np.nan)
    assert order == pytest.approx(3, abs=0.05)
    assert notes == ["pre-asymptotic", *[""] * 4, *["stalled"] * 4]
    assert fit_order(h, errors, 1.0, 0 * h, 1e-5)[1][-1] == "reference error"
    assert np.isnan(fit_order(h, 0 * h, 1.0, 0 * h, 0.0)[0])


def test_tolerances_and_plots():
    study = js.convergence(RICCATI, "strang", rtol=[1e-4, 1e-7], reference=riccati_solution(1))
    assert study.errors["strang"][1] < 1e-7 < study.errors["strang"][0]
    _, ax = pyplot.subplots()
    assert study.plot_work_precision(ax) is ax and ax.get_xlabel() and ax.get_ylabel()
    np.testing.assert_array_equal(sorted(ax.lines[0].get_xdata()), sorted(study.seconds["strang"]))
    assert [text.get_text() for text in study.plot().texts] == ["slope 2"]


@pytest.mark.parametrize("name", ["=1+1", "1-2", "@x", "<i>$\\bad$"])
def test_names_stay_text(tmp_path, name):
    method = js.Method.from_table([[1, 1]], name=name)
    study = js.convergence(FORCED, method, steps=STEPS, reference=forced_solution(1), timing=False)
    study.to_csv(tmp_path / "s.csv")
    with open(tmp_path / "s.csv") as file:
        rows = list(csv.DictReader(file))
    assert {row["method"] for row in rows} == {f"'{name}"}
    assert [float(row["error"]) for row in rows] == study.errors[name].tolist()
    assert "<i>" not in study._repr_html_()
    study.plot().figure.savefig(tmp_path / "s.png")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"methods": ["lie", "LIE"]}, "different names"),
        ({"norm": "l3"}, "Unknown norm"),
        ({"reference": np.ones(2)}, r"reference has shape \(2,\)"),
        ({"save_at": "steps"}, "list of times"),
        ({"y0": 5.0}, "No reference could be computed beyond t = 0.223"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        js.convergence(RICCATI, steps=STEPS, **keywords)


@pytest.mark.parametrize("size", [1.0, 1e-12])
def test_the_reference_sees_a_pulse(size):
    def pulse(t, y, size):
        return size * jnp.exp(-(((t - 5) / 0.1) ** 2))

    problem = js.Problem([lambda t, y, args: -0.1 * y, pulse], (0, 10), 0.0, size)
    study = js.convergence(problem, steps=[400, 800], timing=False)
    exact = size * 0.1 * np.sqrt(np.pi) * np.exp(-0.5 + 0.005**2)
    assert study.reference == pytest.approx(exact, rel=1e-12, abs=0)


def test_a_small_run_that_blows_up_is_left_out():
    problem = js.Problem([lambda t, y, args: 1e-12 * jnp.cos(t) - 40 * y], (0, 1), 1e-12)
    study = js.convergence(problem, steps=[4, 400, 800], timing=False)
    assert [run.note for run in study.runs] == ["diverged", "", ""]


def robertson(t, y, args):
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.stack([b - a, a - b - c, c])


def test_stiffness_that_sets_in_late_gets_an_implicit_reference(capsys):
    problem = js.Problem([robertson], (0, 40), np.array([1.0, 0, 0]))
    study = js.convergence(problem, steps=[1], timing=False, progress=True)
    field, tolerances = jax.jit(robertson), {"rtol": 1e-12, "atol": 1e-18}
    other = solve_ivp(field, (0, 40), problem.y0, "LSODA", args=(None,), **tolerances)
    np.testing.assert_allclose(study.reference, other.y[:, -1], rtol=1e-9)
    assert "Reference: Radau" in str(study) and study.reference_error < 1e-11
    assert "reference: 100%" in capsys.readouterr().err


def test_a_large_stiff_problem_gets_a_split_reference():
    rates = -np.geomspace(1, 1e9, 600)
    problem = js.Problem(
        [js.Diagonal(rates), js.balanced(lambda t, y, args: 1 + 0 * y)], (0, 1), 0 * rates
    )
    study = js.convergence(problem, steps=[4], timing=False)
    assert study.reference_solver == "extrapolated-6"
    assert gap(study.reference, np.expm1(rates) / rates) < 1e-13


def counted(calls, k):
    def function(*inputs):
        jax.debug.callback(lambda _: calls.append(k), inputs[-2])
        return 0.9 * inputs[-2]

    return function


@pytest.mark.standard_promotion
@pytest.mark.parametrize(
    ("method", "operators"),
    [
        ("strang", lambda f, g: [js.Exact(f), js.Field(g, "rk4", 3)]),
        ("extrapolated-4", lambda f, g: [js.Exact(f), js.Split([g], substeps=2)]),
        (
            "strang",
            lambda f, g: [js.balanced(f), js.Diagonal(-1.0), js.Field(g, diffrax.Tsit5(), 2)],
        ),
    ],
)
def test_evaluations_are_the_calls_that_a_solve_makes(method, operators):
    calls = []
    problem = js.Problem(operators(counted(calls, 0), counted(calls, 1)), (0, 1), 1.0)
    study = js.convergence(problem, method, steps=[3, 5], reference=1.0, timing=False)
    jax.effects_barrier()
    assert study.evaluations[method].sum(axis=0)[[0, -1]].tolist() == np.bincount(calls).tolist()
    ax = study.plot_work_precision(work="evaluations")
    assert sorted(ax.lines[0].get_xdata()) == study.evaluations[method].sum(axis=1).tolist()


def test_evaluations_of_adaptive_steps_and_of_adaptive_sub_solvers():
    study = js.convergence(RICCATI, "strang", rtol=[1e-4], reference=1.0, timing=False)
    solution = RICCATI.solve(rtol=1e-4)
    steps = 3 * int(solution.steps + solution.rejected)  # A trial is a step and its two halves.
    assert study.evaluations["strang"].tolist() == [[4 * steps, 2 * steps]]
    own = js.Problem([js.Field(decay, diffrax.Dopri5(), rtol=1e-6)], (0, 1), 1.0)
    study = js.convergence(own, steps=[2], reference=1.0, timing=False)
    with pytest.raises(ValueError, match="evaluations of strang are unknown"):
        study.plot_work_precision(work="evaluations")


@pytest.mark.colab
@pytest.mark.sampled
@pytest.mark.parametrize("size", [(6.4, 4.8), (4.5, 3.5)])
def test_labels_keep_off_the_curves_and_ticks_share_one_notation(size):
    _, ax = pyplot.subplots(figsize=size, layout="constrained")
    for methods in ["strang", "clt2"], ["clt3", "cstrang3"]:
        options = {"steps": [8, 16, 32, 64], "reference": riccati_solution(1), "timing": False}
        js.convergence(RICCATI, methods, **options).plot(ax)
    ax.figure.draw_without_rendering()
    assert sorted(text.get_text() for text in ax.texts) == ["slope 2", "slope 3", "slope 4"]
    for box in (text.get_window_extent() for text in ax.texts):
        paths = [line.get_path().transformed(ax.transData) for line in ax.lines]
        assert not any(path.intersects_bbox(box, filled=False) for path in paths)
    ticks = [text.get_text() for text in ax.get_xticklabels(which="both") if text.get_text()]
    assert r"$\mathdefault{5\times10^{-2}}$" in ticks and all("10^{" in x for x in ticks)
    ax.set_ylim(1.1e-3, 9e-2)  # That holds one power of ten.
    assert r"$\mathdefault{5\times10^{-2}}$" in [x.get_text() for x in ax.get_yticklabels(True)]


def test_amplified_rounding_is_left_out_of_the_order():
    with jax.enable_x64(False):
        steps = [25 * 2**k for k in range(7)]
        study = js.convergence(js.problems.kepler(), "blanes-moan-4-s6", steps=steps, timing=False)
    assert study.orders["blanes-moan-4-s6"] == pytest.approx(4, abs=0.2)
    assert [run.note for run in study.runs[-3:]] == ["rounding"] * 3
    assert "well below" not in str(study)


def test_a_steady_loss_of_order_is_not_taken_for_rounding():
    h, errors = 2.0 ** -np.arange(6), np.array([256, 16, 1, 0.5, 0.25, 0.125])
    assert fit_order(h, errors, 1e4, np.full(6, 0.05), 0)[0] == pytest.approx(1)
