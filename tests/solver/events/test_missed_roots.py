"""A step must not hide two roots of a condition, or a dose that a flow gives at a jump."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import ONCE

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
RISE = js.Exact(lambda t, h, y, args: {"q": y["q"] + h * y["p"], "p": y["p"]})
FALL = js.Exact(lambda t, h, y, args: {"q": y["q"], "p": y["p"] - 10 * h})
SPIN = js.Diagonal(lambda args: 1j * args["rate"])


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["stop_when", "events"])
def test_accurate_steps_do_not_outgrow_a_condition(form):
    def condition(t, y, args):
        return y[0]

    terms = [js.Linear(np.array([[0.0, 1], [-1, 0]])), lambda t, y, args: -0.01 * y]
    given = {form: condition if form == "stop_when" else [js.Event(condition)]}
    sol = js.solve(terms, (0, 100), np.array([1.0, 0]), method="cstrang3", rtol=1e-6, **given)
    assert sol.t == pytest.approx(np.pi / 2, rel=1e-6)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("is_boolean", [False, True])
def test_the_first_brief_dip_is_found_at_any_rate(is_boolean):
    chance = np.random.default_rng(0)
    rate, depth = 10 ** chance.uniform(-1, 3, 200), 10 ** chance.uniform(-4, 0, 200)

    def condition(t, y, args):
        value = y.real + 1 - args["depth"]
        return value < 0 if is_boolean else value

    problem = js.Problem([SPIN], (0, 100), 1 + 0j, {"rate": 1.0, "depth": 1.0})
    sol = js.sweep(problem, args={"rate": rate, "depth": depth}, rtol=1e-6, stop_when=condition)
    angle, first = sol.t * rate, np.arccos(depth - 1)
    latest = 2 * np.pi - first if is_boolean else first
    assert ((angle > first - 1e-8) & (angle < latest + 1e-8)).all()


@ONCE
@pytest.mark.exhaustive
def test_every_root_fires_though_the_state_is_at_rest():
    tick = js.Event(lambda t, y, args: jnp.cos(3 * t), lambda t, y, args: y + 1)
    sol = js.solve([js.Diagonal(0.0)], (0, 50), 0.0, rtol=1e-6, events=[tick])
    assert sol.y == 48 and np.allclose(sol.event_times[0, :48], (np.arange(48) + 0.5) * np.pi / 3)


@ONCE
@pytest.mark.exhaustive
def test_a_condition_that_touches_0_or_leaps_does_not_hold_the_steps_back():
    def run(condition):
        return js.solve([js.Diagonal(-1.0)], (0, 10), 1.0, rtol=1e-8, stop_when=condition)

    touches = run(lambda t, y, args: (y - 0.5) ** 2 + 1e-300)
    leaps = run(lambda t, y, args: jnp.floor(20 * y) - 2.5)
    assert touches.t == 10 and leaps.t == pytest.approx(np.log(20 / 3))
    assert max(touches.steps, leaps.steps) < 500


def test_a_condition_that_leaves_0_and_returns_in_the_first_step():
    def landing(speed):
        start = {"q": 0.0, "p": speed}
        return js.solve([RISE, FALL], (0, 2), start, dt=0.25, stop_when=lambda t, y, args: y["q"]).t

    assert jax.value_and_grad(landing)(1.0) == pytest.approx((0.2, 0.2))


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_not_taken_for_a_hop(dtype):
    """Half of these balls are dropped, and never come back to their height."""

    def landing(q, p, dt):
        options = {"steps": 100, "method": "cstrang3", "stop_when": lambda t, y, args: y["q"] - q}
        return js.solve([RISE, FALL], (0, 100 * dt), {"q": q, "p": p}, **options).t

    chance, count = np.random.default_rng(0), 400
    q, dt = chance.normal(size=count), 10 ** chance.uniform(-2.3, 1.5, count)
    p = 10 ** chance.uniform(-1, 1, count) * (np.arange(count) % 2)
    expected = np.minimum(np.where(p > 0, p / 5, np.inf), 100 * dt)
    assert np.allclose(jax.vmap(landing)(*np.array([q, p, dt], dtype)), expected, rtol=0.02)


@ONCE
@pytest.mark.exhaustive
def test_a_guard_that_is_far_from_firing_costs_few_steps():
    def drifts(t, y, args):
        return abs(abs(y) - 1) > 1e-3

    assert (
        js.solve([SPIN], (0, 100), 1 + 0j, args={"rate": 1.0}, rtol=1e-6, stop_when=drifts).steps
        < 20
    )


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"steps": 20}, {"rtol": 1e-6}], ids=["steps", "rtol"])
@pytest.mark.parametrize(
    "dose",
    [lambda y: y + 10, lambda y: y + 1e-30, lambda y: 2 * y],
    ids=["adds", "tiny", "doubles"],
)
def test_a_dose_in_a_flow_is_not_lost_at_a_jump(control, dose):
    flow = js.Exact(lambda t, h, y, args: jnp.where((t <= 0.75) & (t + h > 0.75), dose(y), y))
    with pytest.raises(js.SolveError, match=r"js\.Event") as failure:
        js.solve([flow, js.Diagonal(-0.5)], (0, 2), 0.0, jumps=[0.75], **control)
    assert failure.value.solution.status == js.Status.IMPULSE_IN_FLOW


@ONCE
def test_a_steep_flow_that_switches_is_no_impulse():
    def flow(t, h, y, args):
        return y + 1e9 * jnp.where(t + h > 0.75, t + h - jnp.maximum(t, 0.75), 0)

    y = js.solve([js.Exact(flow)], (0, 2), 0.0, steps=4, jumps=[0.75]).y
    assert y == pytest.approx(1.25e9)


@ONCE
@pytest.mark.exhaustive
def test_the_rounding_of_a_running_total_is_no_impulse():
    def total(t):
        return -jnp.expm1(-jnp.maximum(t, 0))

    flow = js.Exact(lambda t, h, y, args: y + (total(t + h) - total(t)))
    y = js.solve([flow], (0, 12), 0.0, steps=4, jumps=np.linspace(5, 11, 500)).y
    assert y == pytest.approx(total(12.0))


@ONCE
@pytest.mark.parametrize(
    "pulse",
    [
        lambda t: jnp.maximum(0, 100 - 1e4 * abs(t - 50.11)),
        lambda t: jnp.interp(t, np.array([50.1, 50.11, 50.12]), np.array([0.0, 100, 0])),
    ],
)
def test_a_pulse_between_kinks_asks_for_jumps(pulse):
    problem = js.Problem([lambda t, y, args: pulse(t)], (0, 100), 0.0)
    with pytest.warns(UserWarning, match="kinks in time.*jumps="):
        jax.eval_shape(lambda: problem.solve(rtol=1e-8))
    assert problem.solve(rtol=1e-8, jumps=[50.1, 50.11, 50.12]).y == pytest.approx(1, rel=1e-8)


@ONCE
def test_a_smooth_ramp_has_no_kinks():
    y = js.solve(
        [lambda t, y, args: jax.nn.softplus(t) - jax.nn.softplus(-t)], (0, 1), 0.0, rtol=1e-6
    ).y
    assert y == pytest.approx(0.5)
