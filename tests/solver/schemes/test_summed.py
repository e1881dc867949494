"""Sums of methods in a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsplit as js
from tests.support import central_difference, gap, matrices, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
A, B, C = matrices(3)
Y0 = np.array([1.0, 0.5, -0.3])


def kinetics(t, y, a):
    return a * jnp.sin(y[::-1] + t)


PROBLEM = js.Problem([kinetics, js.Linear(A)], (0, 2), Y0, 1.0)


def exact(a=1.0, times=None):
    return truth(lambda t, y: A @ y + a * np.sin(y[::-1] + t), (0, 2), Y0, times)


@pytest.mark.sampled
@pytest.mark.parametrize(("order", "steps"), [(4, 32), (6, 16)])
def test_the_order_on_a_nonlinear_problem_in_time(order, steps):
    def error(n):
        solution = PROBLEM.solve(method=f"extrapolated-{order}", steps=n, save_at=[0.77, 2.0])
        return gap(solution.ys, exact(times=[0.77, 2.0]))

    assert order_of(error, steps) == pytest.approx(order, abs=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize("order", [8, 10])
def test_high_orders_on_a_rotation(order):
    a, b = np.array([[0, 1.0], [0, 0]]), np.array([[0, 0], [-1.0, 0]])
    problem = js.Problem([js.Linear(a), lambda t, y, args: b @ y], (0, 64), np.array([1.0, 0]))

    def error(n):
        y = problem.solve(method=f"extrapolated-{order}", steps=n).y
        return np.linalg.norm(y - np.array([np.cos(64), -np.sin(64)]))

    assert order_of(error, 64) == pytest.approx(order, abs=0.2)


def test_a_complex_sum_is_projected_after_the_sum():
    method = js.extrapolate(js.get_method("clt2", 2), 3)
    found = order_of(lambda n: gap(PROBLEM.solve(method=method, steps=n).y, exact()), 64)
    assert found == pytest.approx(method.real_order, abs=0.2)


@pytest.mark.exhaustive
def test_nested_and_swept():
    inner = js.Split([js.Linear(B), js.Linear(C)], "extrapolated-4")
    problem = js.Problem([js.Linear(A), inner], (0, 2), Y0)
    study = js.convergence(problem, ["extrapolated-4"], steps=[8, 16, 32, 64], timing=False)
    assert study.orders["extrapolated-4"] == pytest.approx(4, abs=0.2)


@pytest.mark.sampled
def test_the_derivative_by_a_parameter():
    found = jax.grad(lambda a: PROBLEM.solve(method="extrapolated-6", steps=16, args=a).y[0])(1.0)
    assert found == pytest.approx(central_difference(exact, 1.0)[0], abs=1e-7)


@pytest.mark.sampled
def test_the_derivative_by_the_weights_is_each_method_s_result():
    lie = js.get_method("lie", 2)
    parts = [lie, lie.adjoint()]

    def end(method):
        return PROBLEM.solve(method=method, steps=1, subsolver="rk4").y[0]

    found = jax.grad(end)(js.weighted_sum(parts, [0.5, 0.5])).weights
    assert gap(found, np.array([end(x) for x in parts])) < 1e-14
    slope = jax.jit(jax.grad(lambda w: end(js.weighted_sum(parts, [w, 1 - w]))))(0.5)
    assert slope == pytest.approx(found[0] - found[1])


def test_what_no_operator_moves_stays_exact_in_single_precision():
    y0 = {"u": np.float32(1), "held": np.float32(0.7)}
    terms = [js.Part("u", js.Diagonal(-1.0)), js.Part("u", js.Diagonal(1.0))]
    y = js.solve(terms, (0, 1), y0, method="extrapolated-8", steps=100).y
    assert y["held"] == y0["held"] and y["u"].dtype == np.float32


def test_stiff_advection_where_complex_steps_blow_up():
    x, k = 2 * np.pi * np.arange(256) / 256, np.fft.fftfreq(256, 1 / 256)
    terms = [js.Fourier(-1j * k), js.Diagonal(np.cos(x))]
    end = np.exp(np.sin(x) - np.sin(x - 4))
    y = js.solve(terms, (0, 4), np.ones(256), method="extrapolated-8", steps=8).y
    assert gap(y, end) < 1e-6


@pytest.mark.sampled
@pytest.mark.parametrize(("order", "subsolver"), [(4, None), (8, None), (8, "heun")])
def test_adaptive_steps_meet_the_tolerance(order, subsolver, recwarn):
    solution = PROBLEM.solve(
        method=f"extrapolated-{order}", rtol=1e-7, max_dt=2, subsolver=subsolver, save_at=[0.77, 2]
    )
    assert gap(solution.ys, exact(times=[0.77, 2.0])) < 1e-7
    assert bool(recwarn) == bool(subsolver)


@pytest.mark.sampled
def test_an_adaptive_trial_takes_the_flows_of_one_step(tmp_path):
    js.get_method("extrapolated-6", 2).save(tmp_path / "m.json")
    method, sizes = js.Method.load(tmp_path / "m.json"), []

    def flow(t, h, y, args):
        jax.debug.callback(sizes.append, h, ordered=True)
        return y * jnp.exp(h * Y0)

    solution = js.solve([js.Linear(A), js.Exact(flow)], (0, 2), Y0, method=method, rtol=1e-9)
    assert gap(solution.y, expm(2 * (A + np.diag(Y0))) @ Y0) < 1e-8
    trials = solution.steps + solution.rejected
    assert 6 * trials <= len(sizes) < 12 * trials  # Step doubling would take 18.
