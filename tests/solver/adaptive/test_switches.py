"""Adaptive steps end where the state switches an operator, and so miss no pulse or threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from tests.support import ONCE

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
# Each is a function of the clock s with an integral of 1 from 0.5 to 100.5.
SHAPES = {
    "box": lambda s: jnp.where(abs(s - 50.11) < 0.01, 50.0, 0),
    "triangle": lambda s: jnp.maximum(0, 100 - 1e4 * abs(s - 50.11)),
    "late step": lambda s: (s > 93.1) / 7.4,
    "ramp": lambda s: jnp.maximum(s - 99.5, 0) * 2,
    "periodic": lambda s: jnp.where(s % 5 < 0.01, 5.0, 0),
}
START = np.array([0.5, 0])


def clock(t, y, args):
    return jnp.array([1.0, 0])


def driven_by(shape):
    return lambda t, y, args: jnp.array([0, shape(y[0])])


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["strang", "cstrang3"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_term_that_the_state_switches_on_is_not_missed(name, method):
    sol = js.solve([clock, driven_by(SHAPES[name])], (0, 100), START, method=method, rtol=1e-8)
    assert sol.y[1] == pytest.approx(1, abs=1e-6)


@ONCE
@pytest.mark.exhaustive
def test_a_margin_that_is_far_from_straight():
    term = driven_by(lambda s: (jnp.exp(-s) < np.exp(-60.5)) / 40)
    assert js.solve([clock, term], (0, 100), START, rtol=1e-8).y[1] == pytest.approx(1, abs=1e-6)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("form", ["flow", "nested", "own steps", "exponential", "events", "jumps"])
def test_in_any_form(form):
    pulse = driven_by(SHAPES["box"])
    term = {
        "flow": js.Exact(lambda t, h, y, args: y + h * pulse(t, y, args)),
        "nested": js.Split([js.Diagonal(0.0), js.Part(np.s_[:], pulse)]),
        "own steps": js.Field(pulse, "rodas4", rtol=1e-8),
    }.get(form, pulse)
    keywords = {
        "exponential": {"method": "etdrk4"},
        "events": {"events": [js.Event([20.0], lambda t, y, args: y)]},
        "jumps": {"jumps": [20.0]},
    }.get(form, {})
    terms = [js.Diagonal(0.0), clock, term]
    sol = js.solve(terms, (0, 100), START, rtol=1e-8, save_at=[49, 49.61, 51], **keywords)
    np.testing.assert_allclose(sol.ys[:, 1], [0, 0.5, 1], atol=1e-6)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("unit", [1e-12, -1e12])
def test_a_batch_finds_each_pulse_in_any_units_and_direction(unit):
    def pulse(t, y, at):
        return jnp.array([0, jnp.maximum(0, 100 - 1e4 * abs(y[0] / unit - at))])

    problem = js.Problem([clock, pulse], (0, 100 * unit), unit * START, 1.0)
    places = np.random.default_rng(0).uniform(1, 100, 100)
    sol = jax.vmap(lambda at: problem.solve(args=at, rtol=1e-8, atol=1e-11 * abs(unit)))(places)
    np.testing.assert_allclose(sol.y[:, 1] / unit, 1, atol=1e-6)


@ONCE
@pytest.mark.exhaustive
def test_the_derivative_by_the_width_of_a_pulse():
    def area(width):
        pulse = driven_by(lambda s: jnp.maximum(0, 1 - abs(s - 50.11) / width))
        return js.solve([clock, pulse], (0, 100), START, rtol=1e-8, max_steps=200).y[1]

    assert jax.grad(area)(0.01) == pytest.approx(1, abs=1e-5)


@ONCE
@pytest.mark.exhaustive
def test_a_kink_in_each_half_period_costs_few_steps():
    def solve(size):
        terms = [
            lambda t, y, args: jnp.array([y[1], 0]),
            lambda t, y, args: jnp.array([0, -y[0] - 0.1 * size(y[1]) * y[1]]),
        ]
        return js.solve(terms, (0, 30), np.array([1.0, 0]), method="cstrang3", rtol=1e-8)

    def drag(t, y):
        return [y[1], -y[0] - 0.1 * abs(y[1]) * y[1]]

    sol, smooth = solve(abs), solve(jnp.square)
    truth = solve_ivp(drag, (0, 30), [1, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(sol.y, truth, atol=1e-9)
    assert sol.steps + sol.rejected < 1.3 * (smooth.steps + smooth.rejected)


@ONCE
@pytest.mark.exhaustive
def test_the_search_calls_no_callback():
    calls = []

    def pulse(t, y, args):
        jax.debug.callback(calls.append, t)
        return driven_by(SHAPES["box"])(t, y, args)

    def smooth(t, y, args):
        jax.debug.callback(calls.append, t)
        return driven_by(jnp.tanh)(t, y, args)

    def calls_of_a_trial(term):
        counts = []
        for most in 3, 4:
            calls.clear()
            keywords = {"rtol": 1e-8, "max_steps": most, "max_dt": jnp.inf, "throw": False}
            jax.block_until_ready(js.solve([clock, term], (0, 100), START, **keywords))
            jax.effects_barrier()
            counts.append(len(calls))
        return counts[1] - counts[0]

    assert calls_of_a_trial(pulse) == calls_of_a_trial(smooth) > 0


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize(
    "term",
    [
        lambda t, y, args: -0.1 * jnp.maximum(abs(y), 0.5) * y,
        lambda t, y, args: -0.1 * jnp.where(abs(y) > 0.5, abs(y), 0) * y,
        lambda t, y, args: -0.1 * abs(y) * y + 1e-12 * abs(y.real),
    ],
    ids=["kink", "switch", "a root in each half period"],
)
def test_steps_still_span_many_periods_of_an_exact_flow(term):
    sol = js.solve([js.Diagonal(300j), term], (0, 5), 1 + 0j, rtol=1e-5, max_steps=100)
    assert abs(sol.y) == pytest.approx(1 / 1.5, rel=1e-5)
