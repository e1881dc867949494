import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import FORCED, RICCATI, decay, gap, riccati_solution

pytestmark = pytest.mark.quick_compile


def short(t, y):
    return y


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operators": []}, "no operators"),
        ({"operators": decay}, "must be a list"),
        ({"operators": [decay, np.eye(2)]}, "operator 2 must be a function"),
        ({"operators": [decay, short]}, r"operator 2 \(short\) takes \(t, y\)"),
        ({"operators": [js.Exact(decay)]}, r"called with \(t, h, y, args\)"),
        ({"operators": [decay, lambda t, y, a: y[:1]]}, r"operator 2 .* shape \(1,\)"),
        ({"operators": [lambda t, y, a: (y, y)]}, "operator 1 .* structure"),
        ({"operators": [lambda t, y, a: None]}, "operator 1 .* structure"),
        ({"operators": [decay, lambda t, y, a: a["k"]]}, "raised by operator 2"),
        ({"method": "clt22"}, "Did you mean 'clt2'"),
        ({"method": js.get_method("lie", 3)}, "3 columns, but there are 2"),
        ({"method": [[1, 1]]}, "from_table"),
        ({"dt": 0.1}, "got steps and dt"),
        ({"steps": None}, "got none"),
        *[({"steps": n}, "steps must be a whole number") for n in (0, -1, 2.5, np.nan, np.inf)],
        ({"steps": True}, "steps must be one whole number"),
        ({"steps": [1, 2]}, "js.sweep"),
        ({"steps": 10**12}, "at most"),
        ({"max_steps": 2}, "takes 4 steps, but max_steps=2"),
        *[({"steps": None, "dt": dt}, "dt must be finite and not 0") for dt in (0, np.nan)],
        ({"steps": None, "dt": -0.1}, "points away"),
        ({"steps": None, "dt": 1e-30}, "too many"),
        ({"steps": None, "rtol": -1e-3}, "rtol must be positive"),
        ({"steps": None, "rtol": 1e-17}, "below what float64"),
        ({"steps": None, "rtol": 1e-8, "y0": np.float32(1)}, "below what float32"),
        ({"steps": None, "rtol": 1e-3, "atol": -1}, "atol must be"),
        ({"atol": 1e-3}, "adaptive steps only"),
        ({"t_span": (0, 1, 2)}, "a pair"),
        ({"t_span": (0, np.inf)}, "must be finite"),
        ({"t_span": (0, 1j)}, "one real number"),
        ({"save_at": [0.5, 1.5]}, "holds 1.5"),
        ({"save_at": [np.nan]}, "within t_span"),
        ({"save_at": [0.5, 0.2]}, "in order"),
        ({"save_at": "all"}, "'steps'"),
        ({"save_fn": decay}, "needs save_at"),
        ({"after_step": short}, "after_step takes"),
        ({"after_step": lambda t, y, a: y[0]}, "after_step returned shape"),
        ({"after_step": lambda t, y, a: y.astype(complex)}, "complex y0"),
        ({"y0": {"u": np.array([1, np.nan])}}, r"y0\['u'\] must be finite"),
        ({"y0": None}, "at least one array"),
        ({"y0": "one"}, "an array or a number"),
        ({"y0": [1.0, 2.0]}, "pass an array"),
        ({"y0": np.ones(10**5), "steps": 10**9, "save_at": "steps"}, "GB.*save_fn"),
        ({"tune_for": "tpu"}, "Unknown tune_for 'tpu'"),
        ({"tune_for": True}, "tune_for must be 'cpu', 'gpu' or None"),
        ({"subsolver": "rk9"}, "Unknown subsolver"),
        ({"subsolver": "bdf"}, "For a stiff term use 'rodas4'.*Diffrax's solvers"),
    ],
)
def test_a_wrong_call_raises_at_once(changes, message):
    call = {"operators": [decay, decay], "t_span": (0, 1), "y0": np.ones(2), "steps": 4}
    with pytest.raises((TypeError, ValueError), match=message):
        js.solve(**(call | changes))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "traced",
    [
        {"steps": 0},
        {"steps": 2.5},
        {"dt": 0.0},
        {"dt": np.nan},
        {"rtol": -1.0},
        {"dt": 0.1, "y0": np.nan},
        {"dt": 0.1, "t_span": (0.0, np.inf)},
        {"steps": 2, "save_at": np.array([0.5, 0.2])},
    ],
)
def test_bad_traced_input_is_flagged(traced):
    sol = jax.jit(lambda keywords: FORCED.solve(**keywords))(traced)
    assert sol.status == js.Status.INVALID_INPUT and np.isnan(sol.y) and sol.t == 0


def test_traced_steps_beyond_max_steps_are_flagged():
    sol = jax.vmap(lambda n: FORCED.solve(steps=n, max_steps=4))(np.array([4, 5]))
    assert sol.status.tolist() == [js.Status.OK, js.Status.MAX_STEPS]


def test_a_failure_keeps_earlier_saves_and_the_last_good_time():
    with pytest.raises(js.SolveError, match=r"failed at t = 0\.7\d*, after") as error:
        RICCATI.solve(y0=2.0, steps=200, save_at=[0.1, 0.333, 0.9])
    sol = error.value.solution
    assert not sol.ok and np.isnan(sol.y) and np.isnan(sol.ys[2])
    assert np.log(2) < sol.t < 0.75 and sol.t == pytest.approx(int(sol.steps) / 200)
    assert gap(sol.ys[:2], riccati_solution(np.array([0.1, 0.333]), 2.0)) < 1e-3
    assert sol.message in str(sol) and "<table>" in sol._repr_html_()


@pytest.mark.parametrize("limit", [0.42, 0.47])
@pytest.mark.parametrize("save_at", [None, "steps"])
def test_the_last_good_time_is_right_when_flows_join(limit, save_at):
    cliff = js.Exact(lambda t, h, y, args: jnp.where(t + h > args, jnp.nan, y))
    keywords = {"args": limit, "save_at": save_at, "jumps": [], "throw": False}
    sol = js.solve([cliff, decay], (0, 1), 1.0, steps=10, **keywords)
    assert sol.steps == 4 and sol.t == pytest.approx(0.4)


def test_a_failing_lane_harms_no_other():
    sol = jax.vmap(lambda y0: RICCATI.solve(y0=y0, steps=50))(np.array([0.5, 5.0]))
    assert sol.ok.tolist() == [True, False] and sol.t[0] == 1 and sol.t[1] < 0.5
    assert gap(sol.y[0], RICCATI.solve(steps=50).y) < 1e-15
    assert "1 of 2 solves failed" in sol.message


def test_args_that_lack_a_key_of_the_problem_say_how_to_keep_it():
    terms = [lambda t, y, args: -args["a"] * args["b"] * y]
    problem = js.Problem(terms, (0, 1), 1.0, {"a": 1.0, "b": 2.0})
    with pytest.raises(KeyError, match=r"problem\.args \|"):
        problem.solve(steps=1, args={"a": 3.0})
