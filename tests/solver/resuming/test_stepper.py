"""A solve that goes on step by step."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsplit as js
from tests.solver.events.test_events import BALL, BOUNCE, DECAY, dose, height
from tests.support import ONCE, central_difference, gap, matrices, truth

pytestmark = [ONCE, pytest.mark.quick_compile]
A, Y0 = matrices(1)[0] - np.eye(3), np.array([1.0, 0.5, -0.3])


def forced(t, y, args):
    return args["u"] * jnp.sin(y + t.astype(y.dtype))


def exact(t_span, y0=Y0, d=1.0, u=0.5):
    return truth(lambda t, y: d * A @ y + u * np.sin(y + t), t_span, y0)


ENDLESS = js.Problem(
    [js.Linear(lambda args: args["d"] * A), forced], (0, np.inf), Y0, {"d": 1.0, "u": 0.5}
)
SHAKE = js.Noise(lambda t, h, y, args, key: y + jnp.sqrt(h) * jax.random.normal(key, y.shape))
ACCURATE = {
    "splitting": {"dt": 0.02, "method": "blanes-moan-4-s6"},
    "history": {"dt": 0.005, "method": "exponential-adams-4"},
    "adaptive": {"rtol": 1e-9, "method": "blanes-moan-4-s6"},
}


@pytest.mark.sampled
@pytest.mark.standard_promotion
@pytest.mark.parametrize(
    "method", ["strang", "cstrang3", "extrapolated-4", "etdrk4", "exponential-adams-6"]
)
def test_pieces_equal_the_whole(method, tmp_path):
    times, stepper = [0.03, 0.04, 0.3, 0.77, 1.01], ENDLESS.stepper(method=method, dt=0.05)
    whole = ENDLESS.solve(t_span=(0, 1.05), method=method, dt=0.05, save_at=times)
    state = stepper.init()
    for t, y in zip(times, whole.ys, strict=True):
        stepper.advance(state, t).save(tmp_path / "state")
        state = stepper.load(tmp_path / "state")
        assert state.t == t and gap(state.y, y) < 1e-13
    state = stepper.step(state)
    assert gap((state.t, state.y), (1.05, whole.y)) < 1e-13 and state.steps == 21 and state.ok


def test_noise_goes_on_with_new_draws():
    problem = js.Problem([SHAKE], (0, 10), np.zeros(20000))
    keywords = {"steps": 10, "key": jax.random.key(1)}
    stepper = problem.stepper(**keywords)
    state = coupled = stepper.init()
    for t in np.arange(1, 21) / 2:
        state = stepper.advance(state, t)
        coupled = stepper.advance(coupled.replace(y=coupled.y), t)
    assert gap(state.y, problem.solve(**keywords).y) < 1e-13
    assert state.y.var() == pytest.approx(10, rel=0.04) == coupled.y.var()


def test_adaptive_pieces_take_few_more_steps(tmp_path):
    keywords = {"t_span": (0, 10), "rtol": 1e-4}
    stepper, whole = ENDLESS.stepper(**keywords), ENDLESS.solve(**keywords)
    state = stepper.init()
    for t in np.linspace(0.5, 10, 20):
        state.save(tmp_path / "state")
        state = stepper.advance(state, t)
        assert gap(stepper.advance(stepper.load(tmp_path / "state"), t).y, state.y) < 1e-14
    assert state.t == 10 and int(state.steps) <= 1.3 * int(whole.steps)
    assert gap(state.y, exact((0, 10))) < 1e-4


@pytest.mark.sampled
@pytest.mark.parametrize("name", ACCURATE)
def test_nothing_goes_stale(name):
    stepper, other = ENDLESS.stepper(**ACCURATE[name]), np.array([3.0, -2.0, 1.0])
    state = stepper.advance(stepper.init(), 0.213)
    y = exact((0, 0.213))
    for t, changes in (0.4, {"d": 3.0}), (0.611, {"d": 3.0, "u": -2}), (0.8, {}):
        y = exact((float(state.t), t), y, **changes)
        state = stepper.advance(state, t, ENDLESS.args | changes if changes else None)
        assert gap(state.y, y) < 1e-8
    state = stepper.step(stepper.step(state.replace(y=other)))
    assert gap(state.y, exact((0.8, float(state.t)), other)) < 1e-8


def test_args_that_change_in_place_or_between_two_states():
    stepper = js.Problem([js.Diagonal(lambda a: -a)], (0, 1), 1.0, np.array(0.0)).stepper(dt=0.1)
    rate = np.array(1.0)
    first = stepper.step(stepper.init(), rate)
    rate += 1
    second = stepper.step(stepper.step(first, rate), rate)
    ys = second.y, stepper.step(first, rate).y, stepper.step(second).y
    assert gap(ys, tuple(np.exp([-0.5, -0.3, -0.5]))) < 1e-14


@pytest.mark.exhaustive
def test_a_far_smaller_y_keeps_its_relative_accuracy():
    problem = js.Problem([js.Linear(A), js.Diagonal(np.array([-1.0, 0, 1]))], (0, np.inf), Y0)
    stepper = problem.stepper(rtol=1e-7)
    state = stepper.advance(stepper.advance(stepper.init(), 1.0).replace(y=1e-12 * Y0), 30.0)
    expected = expm(29 * (A + np.diag([-1, 0, 1]))) @ Y0
    assert gap(1e12 * state.y, expected) < 1e-5 * abs(expected).max()


def test_exponentials_are_made_again_only_for_args_that_they_read():
    made = []

    def counted(d):
        made.append(float(d))
        return d

    def matrix(args):
        return jax.pure_callback(counted, jax.ShapeDtypeStruct((), np.float64), args["d"]) * A

    class Counted(js.Operator):
        def prepare(self, h, y, args):
            return jax.scipy.linalg.expm(h * matrix(args))

        def flow(self, t, h, y, args, prepared):
            return prepared @ y

    stepper = dataclasses.replace(ENDLESS, operators=[forced, Counted()]).stepper(dt=0.1)
    state = stepper.init()
    for d, u in (1.0, 1.0), (1.0, 2.0), (2.0, 2.0), (2.0, 3.0):
        state = stepper.step(stepper.step(state), {"d": d, "u": u})
    assert state.ok and made == [1, 2]


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["splitting", "history"])
def test_steps_under_scan_vmap_and_grad(name):
    """The rates start equal, so only their derivatives tell one step's from another's."""
    stepper = ENDLESS.stepper(**ACCURATE[name])
    h, start = ACCURATE[name]["dt"], stepper.init()

    def stepped(rates):
        step = lambda state, d: (stepper.step(state, {"d": d, "u": 0.5}), None)  # noqa: E731
        return jax.lax.scan(step, start, rates)[0].y[0]

    def solved(second):
        y = exact((h, 2 * h), exact((0, h)), second)
        return exact((2 * h, 3 * h), y)[0]

    slopes = jax.jit(jax.vmap(jax.grad(stepped)))(jnp.array([[1.0, 1, 1], [1, 2, 1]]))[:, 1]
    assert gap(slopes, np.array([central_difference(solved, d) for d in (1.0, 2.0)])) < 1e-8


@pytest.mark.sampled
@pytest.mark.parametrize(
    "control", [{"dt": 0.05}, {"rtol": 1e-8, "max_steps": 200}], ids=["dt", "rtol"]
)
@pytest.mark.exhaustive
def test_a_stepper_that_is_made_inside_grad(control):
    def stepped(d, t):
        stepper = ENDLESS.stepper(
            t_span=(0, 1), args={"d": d, "u": 0.5}, method="etdrk4", **control
        )
        return stepper.advance(stepper.init(), t).y[0]

    by_d = central_difference(lambda d: exact((0, 0.52), d=d)[0], 1.0)
    by_t = central_difference(lambda t: exact((0, t))[0], 0.52)
    assert gap(jax.grad(stepped, (0, 1))(1.0, 0.52), (by_d, by_t)) < 1e-6


@pytest.mark.exhaustive
def test_a_batch_is_saved_and_loaded(tmp_path):
    stepper, starts = ENDLESS.stepper(dt=0.01), np.stack([Y0, 2 * Y0])
    jax.vmap(lambda y: stepper.step(stepper.init().replace(y=y)))(starts).save(tmp_path / "batch")
    batch = stepper.load(tmp_path / "batch")
    with pytest.raises(ValueError, match="is a batch"):
        stepper.step(batch)
    batch = jax.vmap(stepper.step)(batch)
    assert gap(batch.y, np.stack([exact((0, 0.02), y) for y in starts])) < 1e-6 and batch.ok.all()


@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"dt": 0.3}, {"rtol": 1e-8}], ids=["dt", "rtol"])
def test_events_fire_once_wherever_the_run_pauses(control):
    stepper = BALL.stepper(t_span=(0, np.inf), events=[BOUNCE, js.Event([3.5])], **control)
    state = stepper.init()
    for t in 0.95, 1.0, 1.05, 2.6, 2.65:
        state = stepper.advance(state, t)
        assert gap(state.y[0], height(t)) < 1e-11
        state = state.replace(y=state.y) if t > 2 else state
    state = stepper.advance(state, 9.0)
    assert state.stopped and state.ok and gap((state.t, state.y[0]), (3.5, height(3.5))) < 1e-11
    np.testing.assert_allclose(state.event_times[0, :3], [1, 2.6, np.nan])
    with pytest.raises(ValueError, match="has stopped"):
        stepper.step(state)


@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"dt": 0.03}, {"rtol": 1e-5}], ids=["dt", "rtol"])
def test_a_pulse_from_time_zero_in_a_run_with_no_end(control):
    def pulse(t, y, args):
        return jnp.where((t >= 0) & (t < 5), t, 0) + 0 * y

    stepper = js.Problem([pulse], (0, np.inf), np.float32(0)).stepper(jumps=[0, 5], **control)
    assert stepper.advance(stepper.init(), 1.0).y == pytest.approx(0.5, rel=1e-4)
    assert stepper.advance(stepper.init(), 40.0).y == pytest.approx(12.5, rel=1e-4)


@pytest.mark.exhaustive
def test_a_late_pulse_in_a_run_with_no_end():
    def pulse(t, y, args):
        return jnp.exp(-((t - 10020) ** 2)) + 0 * y

    stepper = js.Problem([pulse], (0, np.inf), 1.0).stepper(rtol=1e-7)
    state = stepper.advance(stepper.advance(stepper.init(), 9000.0), 10000.0)
    assert gap(stepper.advance(state, 10040.0).y, 1 + np.sqrt(np.pi)) < 1e-6


def test_the_ends_of_a_span():
    stepper = DECAY.stepper(dt=0.75, events=[dose([0])])
    state = stepper.init()
    assert (state.t, state.y, state.steps) == (0, 10, 0)
    for t in 0.75, 1.5, 2:
        state = stepper.step(state)
        assert gap((state.t, state.y), (t, 10 * np.exp(-t / 2))) < 1e-14
    with pytest.raises(ValueError, match="end of t_span"):
        stepper.step(state)
    for t in 1.0, 2.5, np.nan:
        with pytest.raises(ValueError, match="t must be a finite time from"):
            stepper.advance(state, t)
    assert jax.jit(stepper.advance)(state, 1.0).status == js.Status.INVALID_INPUT


def test_failures_are_loud_and_leave_the_last_state():
    problem = js.Problem([lambda t, y, args: jnp.log(y)], (0, 10), 0.5)
    stepper = problem.stepper(dt=0.01, max_steps=20)
    state = stepper.advance(stepper.init(), 0.2)
    with pytest.raises(js.SolveError, match="max_steps"):
        stepper.advance(stepper.init(), 0.21)
    with pytest.raises(js.SolveError, match="t = 0.2, after 20 good steps: the next step gave NaN"):
        stepper.step(state.replace(y=-1.0))
    quiet = problem.stepper(dt=0.01, max_steps=20, throw=False)
    failed = quiet.step(quiet.step(state.replace(y=-1.0)))
    assert not failed.ok and np.isnan(failed.y) and failed.t == state.t and stepper.step(state).ok


def test_new_values_compile_nothing(compilations):
    def run(dt, u):
        stepper = ENDLESS.stepper(dt=dt, args={"d": u, "u": u})
        return stepper.step(stepper.step(stepper.init()).replace(y=u * Y0), {"d": 1.0, "u": u})

    run(0.1, 1.0)
    compilations.clear()
    assert float(run(0.2, 2.0).t) == 0.4 and not compilations


def test_an_operator_that_changes_after_its_stepper_was_made_is_refused():
    rate = [0.123]
    stepper = js.Problem([lambda t, y, args: rate[0] * y], (0, 1), 1.0).stepper(dt=0.1)
    rate[0] = 2.0
    with pytest.raises(ValueError, match="has changed since.*operator 1 computes something else"):
        stepper.step(stepper.init())


@pytest.mark.standard_promotion
def test_a_symbol_that_makes_the_state_complex():
    k, u0 = np.fft.fftfreq(8), np.sin(np.arange(8.0))
    stepper = js.Problem([js.Fourier(lambda a: a * k**2)], (0, 1), u0, -1j * np.ones(8)).stepper(
        steps=1
    )
    assert (
        gap(stepper.step(stepper.init()).y, np.fft.ifft(np.exp(-1j * k**2) * np.fft.fft(u0)))
        < 1e-14
    )


@pytest.mark.exhaustive
@pytest.mark.standard_promotion
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_state_on_several_devices_stays_there(kind, tmp_path):
    mesh = jax.make_mesh((4,), ("x",), (getattr(jax.sharding.AxisType, kind),))
    k, u0 = np.fft.fftfreq(32), np.sin(np.arange(1024.0)).reshape(32, 32)
    problem = js.Problem(
        [js.Fourier(-(k[:, None] ** 2 + k**2)), lambda t, y, a: -(y**3)], (0, 1), u0
    )
    sharded = jax.device_put(u0, jax.NamedSharding(mesh, jax.P("x")))
    stepper = problem.stepper(y0=sharded, steps=4)
    stepper.step(stepper.init()).save(tmp_path / "state")
    state = stepper.advance(stepper.load(tmp_path / "state"), 1.0)
    assert gap(state.y, problem.solve(steps=4).y) < 1e-13
    large = [x for x in jax.tree.leaves(state) if np.size(x) > 500]  # The exponentials too.
    assert len(large) > 2 and all(4 * x.addressable_shards[0].data.size == x.size for x in large)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s, x: ENDLESS.stepper(steps=3), ValueError, "no end cannot be divided"),
        (lambda s, x: ENDLESS.stepper(dt=-1.0), ValueError, "points away"),
        (lambda s, x: ENDLESS.stepper(dt=1.0, save_at=[1]), TypeError, "takes no save_at"),
        (lambda s, x: ENDLESS.stepper(dtt=1.0), TypeError, "'dtt' is not a keyword"),
        (lambda s, x: ENDLESS.solve(dt=1.0), ValueError, "Only a stepper's"),
        (lambda s, x: s.step(Y0), TypeError, "init or load"),
        (lambda s, x: s.step(x, {"u": 1.0}), TypeError, "replaces the problem's whole"),
        (lambda s, x: s.step(x, {"d": 1.0, "u": Y0}), TypeError, r"args\['u'\] has shape"),
        (lambda s, x: s.step(x, {"d": 1j, "u": 1.0}), TypeError, r"args\['d'\] is complex"),
        (lambda s, x: x.replace(y=Y0[:2]), ValueError, "has shape"),
        (lambda s, x: x.replace(y=1j * Y0), TypeError, "is complex"),
        (lambda s, x: x.replace(y={"u": Y0}), TypeError, "structure"),
        (lambda s, x: ENDLESS.stepper(dt=0.2).step(x), ValueError, "dt was 0.1 and is now 0.2"),
    ],
)
def test_wrong_calls_are_refused(call, error, message):
    stepper = ENDLESS.stepper(dt=0.1)
    with pytest.raises(error, match=message):
        call(stepper, stepper.init())
