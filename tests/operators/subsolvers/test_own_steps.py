"""Rosenbrock sub-solvers that choose their own steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from tests.support import central_difference, gap, squared

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]


def adaptive(f, rtol=1e-6, name="rodas4", **keywords):
    return js.Field(f, name, rtol=rtol, **keywords)


def robertson(t, y, args=None, xp=jnp):
    slow, fast, middle = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return xp.stack([middle - slow, slow - middle - fast, fast])


@pytest.mark.sampled
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("name", ["rodas3", "rodas4"])
def test_robertson_from_zeros_in_one_flow(name, dtype, rtol, tuning):
    y0, field = np.array([1, 0, 0], dtype), lambda t, y: robertson(t, y, xp=np)
    exact = solve_ivp(field, (0, 1e4), [1.0, 0, 0], "Radau", rtol=1e-10, atol=1e-18).y[:, -1]
    y = js.solve([adaptive(robertson, rtol, name)], (0, 1e4), y0, steps=1).y
    np.testing.assert_allclose(y, exact, 10 * rtol)
    assert y.dtype == dtype and abs(y.sum() - 1) < 100 * np.finfo(dtype).eps


@pytest.mark.sampled
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("count", [2, 20, 100])
def test_a_tiny_species_meets_the_tolerance_however_many_there_are(count, unit):
    rates, y0 = np.r_[10.0, np.full(count - 1, -0.1)], unit * np.r_[1e-12, np.ones(count - 1)]
    y = js.solve([adaptive(lambda t, y, args: args * y)], (0, 3), y0, args=rates, steps=1).y
    np.testing.assert_allclose(y, y0 * np.exp(3 * rates), 1e-5)


def test_species_that_leave_zero_slowly_or_stay_tiny_meet_the_tolerance():
    def term(t, y, args):
        return jnp.stack([0 * t, 8 * t**7, 1e-12 * jnp.cos(50 * t)])

    y = js.solve([adaptive(term)], (0, 1), np.array([1.0, 0, 0]), steps=1).y
    np.testing.assert_allclose(y, [1, 1, 1e-12 * np.sin(50) / 50], 1e-5)


def test_a_cell_has_its_own_steps_and_a_failed_one_fails_the_solve():
    cells = js.Pointwise(adaptive(lambda t, y, args: y * y, 1e-4))

    def solve(*y0):
        return js.solve([cells], (0, 1), np.array(y0), steps=2, throw=False)

    mild, beside_a_hard_one = solve(0.2, 0.1).y, solve(0.2, 0.999).y
    assert mild[0] == beside_a_hard_one[0] and 1e-12 < abs(mild[0] - 0.25) < 1e-5
    assert beside_a_hard_one[1] == pytest.approx(999, rel=0.01)


def test_a_flow_that_cannot_be_finished_fails():
    term = adaptive(lambda t, y, args: -1 / y)
    sol = js.solve([term], (0, 1), 1.0, steps=4, throw=False)
    assert sol.status == js.Status.SUBSOLVER_FAILED and sol.t in (0.25, 0.5)


def wrapped(cell):
    return {
        "cell": ([js.Pointwise(cell)], {}),
        "part": ([js.Part(slice(None), js.Pointwise(cell))], {}),
        "nested": ([js.Split([js.Pointwise(cell), js.Diagonal(0.0)], substeps=2)], {}),
        "joined": ([js.Diagonal(0.0), js.Pointwise(cell)], {}),
        "sum": ([js.Diagonal(0.0), js.Pointwise(cell)], {"method": "extrapolated-4"}),
        "after_step": ([js.Pointwise(cell)], {"after_step": lambda t, y, args: y, "jumps": [0.3]}),
    }


@pytest.mark.sampled
@pytest.mark.parametrize("case", list(wrapped(js.Diagonal(0.0))))
def test_each_flow_starts_from_the_step_size_of_the_one_before(case, tuning):
    times = []

    def forced(t, y, args):  # At rest at the start of each flow, so that a first trial is long.
        jax.debug.callback(lambda t: times.append(float(t)), t, ordered=True)
        return 100 * jnp.sin(80 * np.pi * t) * y

    operators, keywords = wrapped(adaptive(forced, 1e-4))[case]
    js.solve(operators, (0, 0.4), np.ones((1, 1)), steps=4, **keywords).y.block_until_ready()
    jax.effects_barrier()
    # A trial of a whole flow would call the field at times that lie far apart.
    later = np.diff(times[np.argmax(np.array(times) > 0.11) :])
    assert len(later) > 100 and later.max() < 0.01 < np.diff(times).max()


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["strang", "cstrang3", "extrapolated-4"])
def test_inside_adaptive_steps_and_saving_changes_nothing(method):
    cell = adaptive(lambda t, y, args: -y * y, 1e-9)
    problem = js.Problem([js.Diagonal(-1.0), js.Pointwise(cell)], (0, 1), np.ones(2))
    sol = problem.solve(method=method, rtol=1e-6, save_at=[0.3, 0.7])
    assert gap(sol.ys[:, 0], 1 / (2 * np.exp([0.3, 0.7]) - 1)) < 1e-5
    assert gap(sol.y, problem.solve(method=method, rtol=1e-6).y) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.exhaustive
def test_derivatives_of_a_state_at_rest_are_accurate(derivative, tuning):
    cells = js.Pointwise(adaptive(lambda t, y, args: -3 * y + args * jnp.cos(40 * t), 1e-8))

    def end(y0, force):
        return js.solve([cells], (0, 1), y0 * np.ones(2), args=force, steps=2).y[0]

    by_force = (3 * np.cos(40) + 40 * np.sin(40) - 3 * np.exp(-3)) / 1609
    np.testing.assert_allclose(derivative(end, (0, 1))(0.0, 0.0), [np.exp(-3), by_force], 1e-5)


@pytest.mark.exhaustive
def test_a_gradient_passes_no_rejected_trial_and_no_failed_member():
    def end(rate):  # The first trials give NaN. Beyond a rate of 2 there is no solution.
        term = adaptive(lambda t, y, args: -args * jnp.sqrt(y) - 1e-9, 1e-9)
        return js.solve([term], (0, 1), 1.0, args=rate, steps=1).y

    rates = np.array([1.9, 5.0])
    slopes = jax.grad(lambda x: jnp.nansum(jax.vmap(end)(x)))(rates)
    assert slopes[0] == pytest.approx(1.9 / 2 - 1, rel=1e-5) and slopes[1] == 0


@pytest.mark.exhaustive
def test_a_second_derivative():
    def end(rate):
        return js.solve(
            [adaptive(lambda t, y, a: -a * y * y, 1e-9)], (0, 1), 1.0, args=rate, steps=2
        ).y

    expected = central_difference(lambda a: -1 / (1 + a) ** 2, 1.0)
    assert jax.hessian(end)(1.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"rtol": 1e-10}, "rtol=1e-10.*float32"), ({"atol": np.ones(2)}, "atol of operator 1.*fit")],
)
def test_a_tolerance_that_does_not_suit_the_state_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        js.solve([adaptive(robertson, **keywords)], (0, 1), np.ones(3, np.float32), steps=1)


def test_a_fast_rotation_is_not_stepped_over():
    turning = adaptive(lambda t, y, args: 2e4 * jnp.stack([y[1], -y[0]]), 1e-3)
    sol = js.solve([turning], (0, 1), np.eye(2)[0], steps=1, throw=False)
    assert sol.status == js.Status.SUBSOLVER_FAILED  # It needs over 32768 steps.


@pytest.mark.sampled
@pytest.mark.parametrize("atol", [None, 1.0, [1e10, 1.0]])
def test_a_radical_beside_air_in_single_precision(atol):
    loss = adaptive(lambda t, y, args: jnp.stack([0 * y[0], -3e-6 * y[1] ** 2]), 1e-5, atol=atol)
    y = js.solve([loss], (0, 1), np.array([2.5e19, 1e6], np.float32), steps=1).y
    assert y[1] == pytest.approx(2.5e5, rel=1e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["strang", "clt2"])
def test_each_entry_may_have_its_own_atol(method):
    def term(t, y, args):
        return {"loose": None, "u": 10j * abs(y["u"]) ** 2 * y["u"]}

    def error(atol):
        terms = [adaptive(term, 1e-9, atol={"loose": 1.0, "u": atol}), js.Diagonal(0.0)]
        y = js.solve(terms, (0, 1), {"loose": 1.0, "u": 1 + 0j}, method=method, steps=50).y
        return abs(y["u"] - np.exp(10j))

    assert error(1e-9) < 1e-6 < error(1.0)


@pytest.mark.exhaustive
def test_the_gradient_of_a_large_species_at_rest_and_through_a_reverse_rule():
    def end(p):
        term = adaptive(lambda t, y, p: jnp.stack([-p[0] * squared(y[0]), p[1] * jnp.cos(40 * t)]))
        return js.solve([term], (0, 1), np.array([1, 1e6]), args=p, steps=1).y.sum()

    np.testing.assert_allclose(jax.grad(end)(np.eye(2)[0]), [-0.25, np.sin(40) / 40], 1e-4)


def test_tolerances_that_are_arrays_pass_through_jit():
    term = adaptive(lambda t, y, args: -y, np.float64(1e-9), atol=np.array([1e-12, 1.0]))
    y = jax.jit(lambda problem: problem.solve(steps=1).y)(js.Problem([term], (0, 1), np.ones(2)))
    assert gap(y, np.exp(-1)) < 1e-9
