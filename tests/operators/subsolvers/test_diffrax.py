import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxsplit as js
from tests.support import RICCATI, decay, gap, order_of, riccati_solution

pytestmark = pytest.mark.quick_compile


def test_a_large_entry_does_not_loosen_newton_for_a_small_one():
    def field(t, y, size):
        return jnp.stack([0 * y[0], -100 * y[1] * (y[1] / size) ** 2])

    expected = 1.0
    for _ in range(10):
        expected = brentq(lambda y, old=expected: y + 10 * y**3 - old, 0, 1, xtol=1e-15)
    problem = js.Problem([js.Field(field, diffrax.ImplicitEuler())], (0, 1), None)
    for y0 in [1e12, 1], [1e30, 1], [1, 1e-12]:
        y = problem.solve(y0=np.array(y0, float), args=float(y0[1]), method="lie", steps=10).y
        assert y[1] / y0[1] == pytest.approx(expected, rel=1e-10)


def test_newton_stops_on_an_entry_that_is_rounding():
    def field(t, y, args):
        return 30 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1)) - y**3

    y0 = np.sin(2 * np.pi * np.arange(12) / 12)
    y = js.solve([js.Field(field, diffrax.ImplicitEuler())], (0, 1), y0, method="lie", steps=1).y
    assert gap(y - field(0, y, None), y0) < 1e-13


def test_the_tolerance_of_a_sub_solver_follows_a_small_state():
    spin = js.Field(lambda t, y, args: jnp.stack([y[1], -y[0]]), diffrax.Tsit5(), rtol=1e-8)
    y = js.solve([spin], (0, 20), np.array([1e-12, 0]), steps=1).y
    assert y[0] / 1e-12 == pytest.approx(np.cos(20), abs=1e-6)
    assert js.solve([spin], (0, 20), np.array([1e-305, 0]), steps=1, throw=False).ok


@pytest.mark.sampled
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_sub_solver_controls_the_derivative_of_a_state_at_rest(mode):
    def field(t, y, a):
        return a[0] * y * (1 - y) + 1e-12 * a[1] * jnp.cos(5 * t)

    def end(y0, rate, size):
        operator = js.Field(field, diffrax.Tsit5(), rtol=1e-8)
        return js.solve([operator], (0, 10), y0, args=(rate, size), steps=1).y

    slopes = jax.jit(mode(end, (0, 2)))
    assert slopes(0.0, 1.0, 0.0)[0] == pytest.approx(np.exp(10), rel=1e-6)
    assert slopes(0.0, 0.0, 0.0)[1] / 1e-12 == pytest.approx(np.sin(50) / 5, rel=1e-5)


def test_a_derivative_that_a_sub_solver_cannot_reach_is_not_finite():
    def end(y0, rate):
        spin = js.Field(lambda t, y, k: k * jnp.stack([y[1], -y[0]]), diffrax.Heun(), rtol=1e-6)
        return js.solve([spin], (0, 1), y0, args=rate, steps=1).y

    slope = jax.jit(jax.jacfwd(end))
    assert slope(np.zeros(2), 1.0)[0, 0] == pytest.approx(np.cos(1), rel=1e-4)
    assert not np.isfinite(slope(np.zeros(2), 1e3)).any()


@pytest.mark.exhaustive
@pytest.mark.standard_promotion
def test_the_derivative_of_a_stiff_sub_solver_passes_its_failed_trials():
    def exchange(t, y, args):
        return 1e4 * (y[0] ** 2 - y[1]) * jnp.array([-1, 1])

    def end(u):
        reaction = js.Field(exchange, diffrax.Kvaerno5(), rtol=1e-8)
        return js.solve([reaction], (0, 0.1), jnp.array([u, 1]), steps=1).y[0]

    # It ends where x + x^2 = u + 1.
    assert jax.jacfwd(end)(1.05) == pytest.approx((1 + 4 * 2.05) ** -0.5, rel=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "solver",
    [diffrax.HalfSolver(diffrax.Kvaerno3()), diffrax.KenCarp3(), diffrax.ReversibleHeun()],
    ids=lambda solver: type(solver).__name__,
)
def test_other_shapes_of_solver_keep_the_order(solver):
    def error(steps):
        return gap(RICCATI.solve(subsolver=solver, steps=steps).y, riccati_solution(1))

    assert order_of(error, 32) == pytest.approx(2, abs=0.2)


def test_a_multistep_solver_warns_of_the_order_that_it_loses():
    with pytest.warns(UserWarning, match="has order 1"):
        RICCATI.solve(subsolver=diffrax.LeapfrogMidpoint(), steps=4)
    even = js.Field(decay, diffrax.LeapfrogMidpoint(), substeps=2)
    found = order_of(lambda n: gap(js.solve([even], (0, 1), 1.0, steps=n).y, np.exp(-1)), 32)
    assert found == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("solver", "rtol", "message"),
    [
        (diffrax.SemiImplicitEuler(), None, "SemiImplicitEuler needs several terms"),
        (diffrax.HalfSolver(diffrax.ItoMilstein()), None, "ItoMilstein needs several terms"),
        (diffrax.ShARK(), None, "Tsit5"),
        (diffrax.Euler(), 1e-3, "no error estimate"),
    ],
)
def test_a_solver_that_cannot_serve_is_named(solver, rtol, message):
    with pytest.raises(ValueError, match=message):
        js.Field(decay, solver, rtol=rtol)


@pytest.mark.parametrize(
    ("solver", "method", "advice"),
    [
        (diffrax.ImplicitEuler(), "strang", "diffrax.Kvaerno3()"),
        (diffrax.HalfSolver(diffrax.ImplicitEuler()), "strang", "diffrax.Kvaerno3()"),
        (diffrax.KenCarp3(), "suzuki-4", "diffrax.Kvaerno4()"),
        (diffrax.Kvaerno5(), "bccm-6-s7", "js.Field(f, diffrax.Kvaerno5(), rtol=...)"),
        (diffrax.Euler(), "strang", "subsolver='heun'"),
    ],
)
def test_the_advice_for_an_implicit_solver_of_low_order_is_implicit(solver, method, advice):
    terms = [js.Field(lambda t, y, args: -y * y, solver), js.Diagonal(-1.0)]
    with pytest.raises(UserWarning, match="lowers the method's order") as warning:
        js.solve(terms, (0, 1), 1.0, method=method, steps=4)
    assert f"Use {advice}" in str(warning.value)
