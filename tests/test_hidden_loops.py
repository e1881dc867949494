"""Loops and callbacks that a trace does not show at its top never run on a failed state."""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.solver import Call, make_plan
from tests.support import central_difference, gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion, pytest.mark.colab]


def refuse_nan(x):
    if np.isnan(x).any():
        raise FloatingPointError("The loop was given a failed state.")
    return x


def by_custom_root(t, h, y, args, slope=1.0):
    """A backward Euler step of y' = -args y^3. On NaN its Newton loop raises, not to hang."""

    def newton(f, x):
        def improved(x):
            x = jax.pure_callback(refuse_nan, x, x, vmap_method="sequential")
            return x - f(x) / (1 + 3 * h * args * x * x)

        return jax.lax.while_loop(lambda x: ~(abs(f(x)).max() < 1e-14), improved, x)

    def linear(g, b):
        return slope * b / g(jnp.ones_like(b))

    return jax.lax.custom_root(lambda x: x + h * args * x**3 - y, y, newton, linear)


def by_lineax(t, h, y, args):
    matrix = jnp.eye(2) + h * args * jnp.array([[2.0, -1.0], [-1.0, 2.0]])
    return lineax.linear_solve(lineax.MatrixLinearOperator(matrix), y).value


def by_lineax_without_a_matrix(t, h, y, args):
    product = lineax.FunctionLinearOperator(lambda x: x + h * args * (2 * x - x[::-1]), y)
    return lineax.linear_solve(product, y, lineax.GMRES(1e-12, 1e-12)).value


def breaks(t, h, y, args):
    return jnp.where(t > 0.25, jnp.nan, y)


FLOWS = [by_custom_root, by_lineax, by_lineax_without_a_matrix]
Y0 = np.array([1.0, 0.5])


@pytest.mark.parametrize("flow", FLOWS)
def test_both_tunings_report_the_failure_of_another_operator(flow):
    problem = js.Problem([js.Exact(flow), js.Exact(breaks)], (0, 1), Y0, 1.0)
    for tune_for in "cpu", "gpu":
        keywords = {"method": "lie", "steps": 10, "jumps": [], "tune_for": tune_for}
        sol = jax.jit(functools.partial(problem.solve, **keywords))()
        assert (sol.status, sol.steps) == (js.Status.NON_FINITE, 3)


@pytest.mark.parametrize("jumps", [None, [0.6]])
@pytest.mark.parametrize("flow", FLOWS[:2])
def test_a_failed_member_of_a_batch_upsets_no_loop(flow, jumps):
    root = js.Exact(lambda t, h, y, args: y * jnp.sqrt(args))
    problem = js.Problem([js.Exact(flow), root], (0, 1), Y0, 1.0)
    keywords = {"method": "lie", "steps": 4, "jumps": jumps, "tune_for": "gpu"}
    sols = js.sweep(problem, args=np.array([1.0, -0.1]), throw=False, **keywords)
    assert sols.status.tolist() == [js.Status.OK, js.Status.NON_FINITE]
    assert gap(sols.y[0], problem.solve(**keywords).y) < 1e-14


@pytest.mark.parametrize("flow", FLOWS[:2])
def test_a_second_call_compiles_nothing(flow, compilations):
    js.solve([js.Exact(flow)], (0, 1), Y0, args=1.0, steps=4)
    compilations.clear()
    js.solve([js.Exact(flow)], (0, 1), Y0, args=2.0, steps=4)
    assert not compilations


def test_roots_that_differ_only_in_their_derivative_share_no_program():
    def end(rate, slope):
        flow = js.Exact(lambda t, h, y, args: by_custom_root(t, h, y, args, slope))
        return js.solve([flow], (0, 1), Y0, args=rate, steps=1).y.sum()

    expected = central_difference(lambda rate: end(rate, 1.0), 1.0)
    assert gap(jax.grad(end)(1.0, 1.0), expected) < 1e-9
    assert gap(jax.grad(end)(1.0, 2.0), 2 * expected) < 1e-9


@pytest.mark.parametrize("name", sorted({*js.problems.__all__} - {"pollu"}))  # Its cells adapt.
def test_no_ready_problem_is_taken_to_hide_a_loop(name):
    problem = getattr(js.problems, name)()
    call = Call(problem.operators, problem.t_span, problem.y0, steps=2, args=problem.args)
    assert make_plan(call._replace(jumps=[], tune_for="gpu", key=jax.random.key(0))).layout.masked
