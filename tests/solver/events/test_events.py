"""Events that change the state or stop the solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from tests.support import ONCE, central_difference, decay, gap, order_of

pytestmark = pytest.mark.quick_compile
DRIFT = js.Exact(lambda t, h, y, args: jnp.stack([y[0] + h * y[1], y[1]]))
FALL = js.Exact(lambda t, h, y, args: jnp.stack([y[0], y[1] - h * args["g"]]))
BALL = js.Problem([DRIFT, FALL], (0, 4), np.array([5.0, 0.0]), {"g": 10.0, "e": 0.8, "floor": 0.0})
BOUNCE = js.Event(
    lambda t, y, args: y[0] - args["floor"], lambda t, y, args: jnp.stack([y[0], -args["e"] * y[1]])
)
DECAY = js.Problem([js.Diagonal(-0.5)], (0, 2), 0.0)
CONTROLS = pytest.mark.parametrize("control", ["dt", "rtol"])


def dose(times, amount=10.0):
    return js.Event(times, lambda t, y, args: y + amount)


def height(t, g=10.0, e=0.8):
    """Of the ball, in closed form."""
    start, speed, flight = -np.sqrt(10 / g), np.sqrt(10 * g), 2 * np.sqrt(10 / g)
    while t > start + flight:
        start, speed, flight = start + flight, e * speed, e * flight
    return speed * (t - start) - g / 2 * (t - start) ** 2


@pytest.mark.sampled
@CONTROLS
def test_a_ball_bounces(control):
    saves = [0.5, 1.0, 1.05, 2.55, 2.65, 4.0]
    # The first lands on the grid, and the last takes all bounces in one step.
    for value in {"dt": [0.1, 0.37, 4.0], "rtol": [1e-8]}[control]:
        sol = BALL.solve(events=[BOUNCE], save_at=saves, **{control: value})
        assert sol.ok and not sol.stopped and sol.event_times.shape == (1, 100)
        assert gap(sol.event_times[0, :3], np.array([1, 2.6, 3.88])) < 1e-12
        assert np.isnan(sol.event_times[0, 3:]).all() and sol.t == 4
        assert gap(sol.ys[:, 0], np.array([height(t) for t in saves])) < 1e-11


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@CONTROLS
def test_a_ball_that_comes_to_rest_is_loud(control, dtype):
    chance = np.random.default_rng(0)
    e, floor = chance.uniform(-0.15, 0.9, 1000).clip(0), chance.choice([0, 1, 100], 1000)
    inputs = [x.astype(dtype) for x in (e, floor, 10 ** chance.uniform(-2, 1, 1000))]

    def solve(inputs):
        e, floor, dt = inputs
        args, y0 = {"g": 10.0, "e": e, "floor": floor}, jnp.stack([floor + 5, 0 * floor])
        step = {control: dt if control == "dt" else 1e-5}
        return BALL.solve(t_span=(0, 25), y0=y0, args=args, events=[BOUNCE], max_events=999, **step)

    sol = jax.lax.map(solve, inputs)
    assert (sol.status == js.Status.MAX_EVENTS).all() and "comes to rest" in sol.message
    # Beside a floor at 100, single precision cannot resolve the last bounces.
    np.testing.assert_allclose(sol.t, (1 + e) / (1 - e), 1e-5 if dtype == np.float64 else 0.1)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_ball_that_is_only_slowed_at_the_floor_goes_through(dtype):
    def solve(inputs):
        e, dt = inputs
        args, y0 = {"g": 10.0, "e": e, "floor": 0.0}, np.array([5, 0], dtype)
        return BALL.solve(y0=y0, args=args, dt=dt, events=[BOUNCE])

    dt = np.append(np.random.default_rng(0).uniform(0.01, 0.1, 299), 0.1).astype(dtype)
    e = -np.resize([1, 0.5, 0.1], 300).astype(dtype)
    sol = jax.lax.map(solve, (e, dt))
    assert sol.ok.all() and np.isnan(sol.event_times[:, 0, 1]).all()
    np.testing.assert_allclose(sol.y[:, 0], 30 * e - 45, 500 * np.finfo(dtype).eps)


@ONCE
def test_running_out_of_max_events_keeps_earlier_saves():
    with pytest.raises(js.SolveError, match="max_events") as caught:
        BALL.solve(dt=0.1, events=[BOUNCE], max_events=2, save_at=[3.0, 3.95])
    sol = caught.value.solution
    assert gap(sol.ys[0, 0], height(3.0)) < 1e-12 and np.isnan(sol.ys[1]).all()
    assert np.isnan(sol.y).all() and gap(sol.event_times, np.array([[1, 2.6]])) < 1e-12


@pytest.mark.sampled
@CONTROLS
def test_doses(control):
    saves = np.array([0, 0.7, 0.75, 0.8, 2])
    for value in {"dt": [0.25, 0.4], "rtol": [1e-8]}[control]:
        # Times outside the span never come, and a time that is listed twice fires twice.
        for times in [0.75, -1, 3, 7], [2, 0.75, 0, 0.75]:
            sol = DECAY.solve(events=[dose(times)], save_at=saves, **{control: value})
            given = np.sort([t for t in times if 0 <= t <= 2])
            since = saves[:, None] - given
            assert gap(sol.ys, (10 * np.exp(-since / 2) * (since >= 0)).sum(1)) < 1e-12
            assert sol.y == sol.ys[-1] and (sol.event_times[0, : len(given)] == given).all()
            assert len(given) > 1 or sol.y == pytest.approx(5.35261, abs=1e-5)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(scale):
    problem = js.Problem(
        [lambda t, y, args: -y / scale, js.Diagonal(-0.5 / scale)], (0, 2 * scale), 0.0
    )
    events = [
        dose([0.5 * scale], scale),
        js.Event(lambda t, y, args: y - 0.25 * scale, direction=-1),
    ]
    sol = problem.solve(rtol=1e-8, events=events)
    assert sol.t / scale == pytest.approx(0.5 + np.log(4) / 1.5, rel=1e-6)


@ONCE
def test_the_earliest_event_fires_first_and_directions_count():
    """Their signs differ, and all cross in one step. The last stops the solve."""
    clock = js.Problem([js.Exact(lambda t, h, y, args: y + h)], (0, 10), 0.0)

    def at(level, sign, direction=0, action=lambda t, y, args: y):
        return js.Event(lambda t, y, args: sign * (y - level), action, direction=direction)

    events = [at(3, 1), at(1, -1), at(2, 1, -1), at(2, -1, -1), at(1, 1, 1), at(4, 1, action=None)]
    sol = clock.solve(steps=1, events=events, save_at=[3.9, 4.1])
    expected = np.array([3, 1, np.nan, 2, 1, 4])
    np.testing.assert_allclose(sol.event_times[:, 0], expected, rtol=1e-14)
    assert np.isnan(sol.event_times[:, 1:]).all() and sol.ok and sol.stopped and sol.steps == 1
    assert gap((sol.t, sol.y, sol.ys[0]), (4, 4, 3.9)) < 1e-14 and np.isnan(sol.ys[1])


@ONCE
def test_a_dose_that_crosses_a_threshold_fires_it():
    alarm = js.Event(lambda t, y, args: y - 8, lambda t, y, args: y, direction=0)
    sol = DECAY.solve(dt=1.0, events=[alarm, dose([0.25])], stop_when=lambda t, y, args: y < 1)
    assert not sol.stopped and sol.event_times.shape[0] == 2
    assert gap(sol.event_times[0, :2], 0.25 + np.array([0, 2 * np.log(1.25)])) < 1e-14


def spiking(t_span, y0):
    """SciPy's solution of y' = -y + 2 + y^2 cos(t) / 4, which is reset from 1 to 0."""

    def reaches(t, y):
        return y[0] - 1

    reaches.terminal, (t, end) = True, t_span
    while True:
        field = lambda t, y: -y + 2 + y**2 * np.cos(t) / 4  # noqa: E731
        result = solve_ivp(field, (t, end), [y0], "DOP853", events=reaches, rtol=1e-13, atol=1e-14)
        if result.status == 0:
            return result.y[0, -1]
        t, y0 = result.t[-1], 0.0


def drive(t, y, args):
    return 2 + y**2 * jnp.cos(t).astype(y.dtype) / 4


NEURON = js.Problem([js.Diagonal(-1.0), drive], (0, 2.3), 0.2)
RESET = js.Event(lambda t, y, args: y - 1, lambda t, y, args: 0 * y, direction=1)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "order"), [("strang", 2), ("cstrang3", 4), ("exponential-adams-4", 4)]
)
def test_resets_keep_the_order(method, order):
    exact = spiking(NEURON.t_span, NEURON.y0)

    def error(steps):
        return abs(NEURON.solve(method=method, steps=steps, events=[RESET]).y - exact)

    assert order_of(error, 256) == pytest.approx(order, abs=0.2)


@ONCE
@pytest.mark.exhaustive
def test_a_study_takes_a_reference_with_the_events():
    study = js.convergence(NEURON, ["strang"], steps=[128, 256], events=[RESET], timing=False)
    true_error = abs(NEURON.solve(steps=256, events=[RESET]).y - spiking(NEURON.t_span, NEURON.y0))
    assert study.errors["strang"][-1] == pytest.approx(float(true_error), rel=0.05)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize(
    "control", [{"dt": 0.1}, {"rtol": 1e-8, "max_steps": 60}], ids=["dt", "rtol"]
)
@pytest.mark.exhaustive
def test_gradients_follow_the_time_of_a_bounce(control):
    def solved(g):
        sol = BALL.solve(args={**BALL.args, "g": g}, events=[BOUNCE], save_at=[1.05], **control)
        return sol.y[0] + 2 * sol.ys[0, 0] + 4 * sol.event_times[0, 1]

    def exact(g):
        return height(4, g) + 2 * height(1.05, g) + 4 * 2.6 * np.sqrt(10 / g)

    # With g = 10 the first bounce is on the grid.
    slopes = jax.vmap(jax.grad(solved))(jnp.array([10.0, 10.3]))
    assert gap(slopes, np.array([central_difference(exact, g) for g in (10.0, 10.3)])) < 1e-8


@ONCE
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "control", [{"dt": 0.25}, {"rtol": 1e-9, "max_steps": 200}], ids=["dt", "rtol"]
)
def test_gradients_by_the_times_of_doses_that_coincide(control):
    def solved(times):
        return DECAY.solve(events=[dose([times[0]]), dose([times[1]], 1.0)], **control).y

    slopes = jax.grad(solved)(jnp.array([0.75, 0.75]))
    assert gap(slopes, np.array([5, 0.5]) * np.exp(-0.625)) < 1e-8


@ONCE
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "control", [{"dt": 0.3}, {"rtol": 1e-8, "max_steps": 60}], ids=["dt", "rtol"]
)
def test_events_that_coincide_have_their_own_derivatives(control):
    """Three cells decay apart, and are set to 1 at the times `a`. Then the solve stops."""

    def reset(k):
        return lambda t, y, a: y.at[k].set(1.0)

    def solved(a):
        events = [js.Event(lambda t, y, a, k=k: t - a[k], reset(k)) for k in (0, 2)]
        events += [js.Event([a[1]], reset(1))]
        events += [
            js.Event(lambda t, y, a, k=k: t - a[k], x)
            for k, x in ((3, lambda t, y, a: y), (4, None))
        ]
        sol = js.solve([js.Diagonal(-1.0)], (0, 2), np.zeros(3), args=a, events=events, **control)
        return jnp.concatenate([sol.y, sol.event_times[:, 0], sol.t[None]])

    def exact(a):
        return jnp.concatenate([jnp.exp(a[:3] - a[4]), a[np.array([0, 2, 1, 3, 4, 4])]])

    a = jnp.array([0.5, 0.5, 0.5, 1.0, 1.0])
    assert gap(jax.jacrev(solved)(a), jax.jacrev(exact)(a)) < 1e-12


@pytest.mark.exhaustive
def test_a_sweep_of_balls():
    g = np.array([10.0, 3.0, 0.1, 100.0])  # The third never lands, and the last comes to rest.
    sol = js.sweep(BALL, dt=[0.1, 0.7], args={"g": g}, events=[BOUNCE])
    assert sol.status.tolist() == [[0, 0, 0, js.Status.MAX_EVENTS]] * 2
    assert gap(sol.y[:, :3, 0], np.array([height(4, x) for x in g[:3]])) < 1e-11


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"dt": 0.3}, {"rtol": 1e-9}], ids=["dt", "rtol"])
def test_backward_with_a_jump(control):
    def pump(t, y, args):
        return jnp.where(t < 1, 1.0, 3.0) + 0 * y

    halve = js.Event([1.0, 0.4], lambda t, y, args: y / 2)
    stop = js.Event(lambda t, y, args: y - 0.75)
    sol = js.solve([pump], (2, 0), 8.0, jumps=[1], events=[halve, stop], **control)
    assert gap((sol.t, sol.y, sol.event_times[0, :2]), (0.2, 0.75, np.array([1, 0.4]))) < 1e-12


@ONCE
def test_an_event_within_a_step_leaves_the_variance_of_noise():
    kick = js.Noise(lambda t, h, y, args, key: y + jnp.sqrt(h) * jax.random.normal(key, y.shape))
    look = js.Event([0.25, 0.5], lambda t, y, args: y)
    sol = js.solve([kick], (0, 1), np.zeros(20000), steps=1, key=jax.random.key(0), events=[look])
    assert sol.y.var() == pytest.approx(1, rel=0.04)


@ONCE
def test_an_action_that_gives_nan_is_loud():
    sol = DECAY.solve(steps=4, events=[dose([0.75], np.nan)], throw=False)
    assert sol.status == js.Status.NON_FINITE and sol.t == 0.5


@ONCE
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"events": dose([1])}, TypeError, "list of js.Event"),
        (
            {"events": [js.Event(lambda t, y, args: y > 1)]},
            TypeError,
            r"events\[0\] returns a bool",
        ),
        ({"events": [js.Event(lambda t, y, args: jnp.ones(2))]}, TypeError, "its own js.Event"),
        ({"stop_when": lambda t, y, args: jnp.ones(2)}, TypeError, "its own js.Event"),
        ({"events": [js.Event(lambda y: y)]}, TypeError, r"takes \(y\)"),
        ({"events": [js.Event([np.nan])]}, ValueError, "NaN"),
        ({"events": [js.Event([1], direction=1)]}, ValueError, "no direction"),
        ({"events": [js.Event(decay, direction=2)]}, ValueError, "1, -1 or 0"),
        ({"events": [js.Event([1], lambda t, y, args: (y, y))]}, TypeError, "structure"),
        (
            {"events": [js.Event([1], lambda t, y, args: jnp.ones((), complex))]},
            TypeError,
            "complex",
        ),
        ({"events": [dose([1])], "max_events": 0}, ValueError, "at least 1"),
        ({"max_events": 3}, ValueError, "needs events"),
    ],
)
def test_wrong_events_are_refused(keywords, error, message):
    with pytest.raises(error, match=message):
        DECAY.solve(steps=2, **keywords)
