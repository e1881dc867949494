"""Adaptive solves that are easy to get wrong with `ok` true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erf

import jaxsplit as js
from tests.support import FORCED, RICCATI, decay, forced_solution, gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
# For tests of what both tunings compute with the same code.
once = pytest.mark.parametrize("tuning", ["cpu"], indirect=True)

BALANCE = [
    js.Exact(lambda t, h, y, k: y * jnp.exp(-k * h)),
    js.Exact(lambda t, h, y, k: y + k * h),
]
OSCILLATOR = [
    js.Exact(lambda t, h, y, args: y.at[0].add(h * y[1])),
    js.Exact(lambda t, h, y, args: y.at[1].add(-h * y[0])),
]


def pulse(t, y, size):
    return size * jnp.exp(-((t - 50) ** 2)) / np.sqrt(np.pi)


@once
@pytest.mark.parametrize("method", ["strang", "lie", "cstrang3"])
def test_a_fast_balance_is_right_or_loud(method):
    problem = js.Problem(BALANCE, (0, 1), 1.0)
    for y0 in 0.0, 1.0:
        y = problem.solve(y0=y0, args=1e4, method=method, rtol=1e-3, max_steps=10**6).y
        assert y == pytest.approx(1, abs=2e-3)
    for k in 1e6, 1e10, 1e14:
        with pytest.raises(js.SolveError, match="Raise max_steps.*one operator"):
            problem.solve(args=k, method=method, rtol=1e-4, max_steps=10**4)


@once
def test_a_fast_balance_is_right_with_enough_steps():
    sol = js.solve(BALANCE, (0, 1), 1.0, args=1e6, rtol=1e-2, max_steps=10**7)
    assert sol.y == pytest.approx(1, abs=1e-3)


@pytest.mark.sampled
@pytest.mark.exhaustive
def test_a_faster_rate_does_not_hide_a_balance():
    operators = [js.Linear(lambda k: -jnp.diag(k)), lambda t, y, k: k * np.array([1, 0])]
    for faster in 1e6, 1e8, 1e12:
        sol = js.solve(operators, (0, 1), np.ones(2), args=np.array([1e4, faster]), rtol=1e-2)
        assert sol.y[0] == pytest.approx(1, abs=2e-2)


@once
@pytest.mark.parametrize(("clock", "y0"), [("time", 0.0), ("state", 1.0)])
def test_a_balance_that_is_switched_on_later(clock, y0):
    def rate(t, y):
        return 3e4 * jnp.exp(-((((t if clock == "time" else y[1]) - 0.7) / 0.15) ** 40))

    operators = [
        js.Exact(lambda t, h, y, args: y.at[0].multiply(jnp.exp(-h * rate(t + h / 2, y)))),
        js.Exact(lambda t, h, y, args: y.at[0].add(h * rate(t + h / 2, y))),
        js.Exact(lambda t, h, y, args: y.at[1].add(h)),
    ]
    sol = js.solve(operators, (0, 0.8), np.array([y0, 0]), rtol=1e-2)
    assert sol.y[0] == pytest.approx(1, abs=2e-2)


@pytest.mark.sampled
def test_a_balance_that_sets_in_after_steps_have_grown():
    fast = js.Linear(lambda k: [[-k, k], [0, 0]])

    def source(t, y, k):
        return jnp.array([1.0, 0.0]) * t**6

    k, times = 2e4, np.array([0.7, 0.85])
    sol = js.solve([fast, source], (0, 1), np.ones(2), args=k, rtol=1e-7, save_at=times)
    t = np.append(times, 1)
    assert gap(np.append(sol.ys[:, 0], sol.y[0]), 1 + t**6 / k - 6 * t**5 / k**2) < 1e-7


def test_a_pulse_after_a_quiet_stretch_at_any_scale():
    problem = js.Problem([lambda t, y, size: -0.01 * y, pulse], (0, 100), 0.0)
    exact = np.exp(-0.5 + 0.25e-4) * erf(50)
    for size in 1.0, 1e-12, 1e12:
        assert problem.solve(args=size, rtol=1e-10).y / size == pytest.approx(exact, rel=1e-9)


@once
def test_max_dt():
    def longest(problem, **keywords):
        sol = problem.solve(rtol=1e-2, save_at="steps", max_steps=128, **keywords)
        return np.abs(np.diff(sol.ts)).max()

    assert longest(FORCED) == pytest.approx(0.01)
    assert longest(FORCED, t_span=(1, -1), max_dt=0.07) == pytest.approx(0.07)
    assert longest(FORCED, max_dt=np.inf) > 0.1 and longest(RICCATI) > 0.1
    assert FORCED.solve(rtol=1e-2, max_steps=40).steps > 20


@once
def test_a_time_that_goes_unread_sets_no_limit():
    import diffrax

    operators = [jax.jit(decay), js.Field(decay, diffrax.Heun())]
    assert js.solve(operators, (0, 1), 1.0, rtol=1e-3).steps < 30


def test_a_small_state_and_a_small_entry():
    for size, bystander in (1, 0), (1e-12, 0), (1e12, 0), (1e-12, 1), (1e-24, 1), (1, 1e12):
        sol = js.solve(OSCILLATOR, (0, 20), np.array([size, 0.0, bystander]), rtol=1e-6)
        assert sol.y[0] / size == pytest.approx(np.cos(20), abs=1e-7)


@once
def test_bystanders_that_move_do_not_hide_a_small_entry():
    y0, rates = np.array([1e-12, 0, *[1] * 10]), np.array([0, 0, *[1e-2] * 10])
    sol = js.solve([*OSCILLATOR, lambda t, y, args: -rates * y], (0, 20), y0, rtol=1e-6)
    assert sol.y[0] / 1e-12 == pytest.approx(np.cos(20), abs=1e-6)


@once
def test_many_bystanders_do_not_loosen_the_tolerance():
    alone = js.solve(OSCILLATOR, (0, 20), np.eye(2)[0], rtol=1e-4)
    for size, bystander in (1, 0), (1e-12, 1), (1, 1e12):
        y0 = np.array([size, 0, *[bystander] * 4000], float)
        beside = js.solve(OSCILLATOR, (0, 20), y0, rtol=1e-4)
        assert beside.steps > 0.8 * alone.steps and gap(beside.y[0] / size, np.cos(20)) < 1e-5


@once
def test_the_default_atol_is_no_looser_beside_an_fft():
    k = np.fft.fftfreq(32, 1 / 32)
    operators = [js.Part("u", js.Fourier(-(k**2))), *(js.Part("w", x) for x in OSCILLATOR)]
    y0 = {"u": np.ones(32), "w": np.array([1.0, 0, *[1e15] * 30])}
    assert gap(js.solve(operators, (0, 20), y0, rtol=1e-6).y["w"][0], np.cos(20)) < 1e-6


@once
def test_the_first_step_follows_the_operators_time_scale():
    for k in 1e3, 1e4:
        operators = [js.Exact(lambda t, h, y, k: y / (1 + k * h * y)), BALANCE[0]]
        sol = js.solve(operators, (0, 1), 1.0, args=k, rtol=1e-3, save_at="steps", max_steps=256)
        assert 0.05 < k * sol.ts[1] < 0.2 and gap(sol.ys, 1 / (2 * jnp.exp(k * sol.ts) - 1)) < 1e-3


@once
def test_rounding_that_adds_up_beyond_the_tolerance_warns():
    y0 = np.array([1, 0], np.float32)
    js.solve(OSCILLATOR, (0, 1), y0, rtol=1e-6)
    with pytest.warns(UserWarning, match="Rounding in float32.*double precision"):
        js.solve(OSCILLATOR, (0, 1), y0, rtol=1e-6, max_dt=2e-5)


@once
def test_a_spectral_solve_at_any_scale():
    x, k = np.arange(64) / 64, 2 * np.pi * np.fft.fftfreq(64, 1 / 64)
    operators = [js.Fourier(-1e-3 * k**2), lambda t, u, size: u * (1 - u / size)]
    problem, bump = js.Problem(operators, (0, 1), None), np.exp(-((20 * x - 10) ** 2))
    plain, *others = (
        problem.solve(y0=size * bump, args=size, rtol=1e-6).y / size for size in (1.0, 1e-12, 1e12)
    )
    assert gap(others, [plain, plain]) < 1e-6


@once
def test_entries_that_are_rounding_or_set_off_at_once_do_not_stall_a_solve():
    def field(t, y, args):
        flux = 1e3 * (jnp.roll(y["u"], 1) ** 2 - y["u"] ** 2)
        return {"u": -y["u"], "leak": flux.sum(), "seed": 1.0 * (y["u"][0] < 0.5)}

    y0 = {"u": np.cos(np.arange(5.0)), "leak": 0.0, "seed": 1e-30}
    sol = js.solve([field], (0, 1), y0, rtol=1e-6, max_steps=5000)
    assert sol.y["seed"] == pytest.approx(1 - np.log(2), abs=1e-5) and abs(sol.y["leak"]) < 1e-10


@pytest.mark.exhaustive
@once
def test_entries_that_cancel_only_once_the_state_moves_do_not_stall_a_solve():
    def steps(operators, y0):
        """By default, over those with an atol for entries of size 1."""
        own, loose = (
            js.solve(operators, (0, 5), y0, rtol=1e-7, atol=atol, max_steps=10**5).steps
            for atol in (None, 1e-10)
        )
        return own / loose

    heat = js.Linear(np.eye(15, k=1) + np.eye(15, k=-1) - 2 * np.eye(15))
    force = np.sin(np.pi * np.arange(1, 16) / 8)  # It has a node.
    assert steps([heat, lambda t, u, args: force - u**3], np.zeros(15)) < 1.5
    work = [
        lambda t, y, args: jnp.array([y[1], 0, y[0] * y[1]]),
        lambda t, y, args: jnp.array([0, -y[0], -y[0] * y[1]]),
    ]
    assert steps(work, np.array([1.0, 0, 0])) < 1.5


@once
def test_rounding_does_not_hold_back_the_first_steps_in_single_precision():
    x, k = np.arange(2048) / 2048, 2 * np.pi * np.fft.fftfreq(2048, 1 / 2048)
    operators = [js.Fourier(-0.01 * k**2), lambda t, u, args: u * (1 - u)]
    box = (abs(x - 0.5) < 0.1).astype(np.float32)
    assert js.solve(operators, (0, 10), box, rtol=1e-4).steps < 200


@once
def test_atol_for_each_entry():
    def error(y0, atol):
        y = js.solve([lambda t, y, args: {"a": -y["a"]}], (0, 5), y0, rtol=1e-8, atol=atol).y
        return abs(y["a"][1] / (y0["a"][1] * np.exp(-5)) - 1)

    y0 = {"a": np.array([0.0, 1e-9])}
    for atol in np.array([1e-3, 1e-20]), {"a": [1e-3, 1e-20]}, {"a": 1e-20}:
        assert error(y0, atol) < 1e-8
    assert error(y0, np.array([1e-20, 1e-3])) > 1e-3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"atol": [1e-3, 1e-3]}, r"atol has shape \(2,\)"),
        ({"atol": {"a": 1e-3}}, "atol must be real"),
        ({"y0": {"a": 1.0}, "atol": {"b": 1.0}, "operators": 0}, "pytree like y0"),
        ({"y0": np.ones(2), "atol": [1e-3, np.nan]}, "0 or positive"),
        ({"max_dt": 0}, "max_dt must be positive"),
        ({"max_dt": np.nan}, "max_dt must be positive"),
        ({"max_dt": 1e-3, "max_steps": 100}, "Raise max_steps"),
        ({"max_dt": 0.1, "rtol": None, "steps": 3}, "adaptive steps only"),
    ],
)
@once
def test_bad_tolerances(keywords, message):
    keywords = {"y0": 1.0, "rtol": 1e-3} | keywords | {"operators": [lambda t, y, args: y]}
    with pytest.raises((TypeError, ValueError), match=message):
        js.solve(t_span=(0, 1), **keywords)


@pytest.mark.sampled
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_derivative_of_a_state_at_rest(mode):
    def forced(size, unit):
        operators = [decay, lambda t, y, size: size * unit * jnp.cos(t)]
        most = 4096 if mode is jax.jacrev else None
        return js.solve(operators, (0, 20), 0.0, args=size, rtol=1e-8, max_steps=most).y / unit

    slope = jax.jit(mode(forced))
    for unit in 1.0, 1e-12:
        assert slope(0.0, unit) == pytest.approx(forced_solution(20), rel=1e-7)


@once
def test_the_derivative_at_an_unstable_rest_through_a_custom_rule():
    @jax.custom_vjp
    def grow(y):
        return y

    grow.defvjp(lambda y: (y, None), lambda _, cotangent: (cotangent,))
    problem = js.Problem([lambda t, y, args: grow(y), lambda t, y, args: -y * y], (0, 10), 0.0)

    def results(y0):
        sol = problem.solve(y0=y0, rtol=1e-8, max_steps=2048, save_at=[3.0])
        return jnp.append(sol.ys, sol.y)

    np.testing.assert_allclose(jax.jacrev(results)(0.0), np.exp([3, 10]), rtol=1e-7)


@pytest.mark.sampled
@once
@pytest.mark.parametrize("unit", [1.0, 1j])
def test_the_derivative_of_a_grid_at_rest(unit):
    x, k = np.arange(32) / 32, 2 * np.pi * np.fft.fftfreq(32, 1 / 32)
    symbol, potential = -1e-3 * unit * k**2, 2 * unit * np.cos(2 * np.pi * x)
    problem = js.Problem([js.Fourier(symbol), lambda t, y, args: potential * y], (0, 2), None)
    found = jax.jacfwd(lambda y0: problem.solve(y0=unit * y0, rtol=1e-7).y)(np.zeros(32))
    matrix = np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(32), axis=0), axis=0)
    exact = unit * expm(2 * (matrix + np.diag(potential)))
    assert gap(found, exact) < 1e-6 * abs(exact).max()


@once
def test_an_entry_with_no_derivative_leaves_the_others_controlled():
    def roots(t, y, args):  # Neither root has a derivative at the start.
        return -jnp.stack([t**0.5 * y[0] ** 2, y[1] ** 0.5])

    def end(y0):
        operators = [lambda t, y, args: y, roots]
        return js.solve(operators, (0, 10), y0, rtol=1e-8, max_steps=2048).y[0]

    assert jax.grad(end)(np.zeros(2))[0] == pytest.approx(np.exp(10), rel=1e-7)


@once
def test_a_derivative_by_a_tiny_parameter_does_not_hide_the_others():
    def end(y0, tiny):
        operators = [*OSCILLATOR, lambda t, y, tiny: np.array([0, 0, -1e12]) * tiny * y]
        return js.solve(operators, (0, 20), y0, args=tiny, rtol=1e-6).y[0]

    slopes, _ = jax.jacfwd(end, (0, 1))(np.array([0, 0, 1.0]), 1e-14)
    assert slopes[0] == pytest.approx(np.cos(20), abs=1e-6)


@pytest.mark.exhaustive
@once
def test_a_derivative_adds_no_steps_where_it_is_zero_or_within_atol():
    ring = 144 * (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0) - 2 * np.eye(12))
    operators = [js.Linear(lambda a: a * ring), lambda t, u, a: u * (1 - u)]

    @jax.jit
    def steps(y0, rtol, atol=None):
        def run(a):
            sol = js.solve(operators, (0, 3), y0, args=a, rtol=rtol, atol=atol, max_steps=999)
            return sol.y, sol.steps

        return jax.jvp(run, (0.01,), (1.0,), has_aux=True)[2] / run(0.01)[1]

    assert steps(np.full(12, 0.3), 1e-5) < 1.2 and steps(np.zeros(12), 1e-5) < 1.2
    assert steps(np.linspace(0, 1, 12), 1e-12, 1e-4) < 1.2


@once
def test_a_second_derivative_where_the_first_is_at_rest():
    def end(a):
        operators = [lambda t, y, a: y, lambda t, y, a: a * a - y * y]
        return js.solve(operators, (0, 10), 0.0, args=a, rtol=1e-8).y

    assert jax.jacfwd(jax.jacfwd(end))(0.0) == pytest.approx(2 * np.expm1(10), rel=1e-6)


@once
def test_a_derivative_that_cannot_be_controlled_warns():
    def on_host(x):
        return jax.pure_callback(np.negative, x, x, vmap_method="sequential")

    opaque = jax.custom_vjp(on_host)
    opaque.defvjp(lambda y: (on_host(y), None), lambda _, cotangent: (on_host(cotangent),))

    def end(y0):
        return js.solve([lambda t, y, args: opaque(y)], (0, 1), y0, rtol=1e-4, max_steps=40).y

    with pytest.warns(UserWarning, match="cannot control.*max_dt"):
        assert jax.grad(end)(1.0) == pytest.approx(np.exp(-1), rel=1e-4)


@pytest.mark.sampled
def test_a_save_inside_a_lucky_step_meets_the_tolerance():
    # The flow's error vanishes for each step that the trajectory takes, and for its halves.
    lucky = js.Exact(lambda t, h, y, args: y + h + jnp.where(abs(h - 0.0701) < 1e-6, 0.1, 0))
    problem = js.Problem([lucky], (0, 1), 1.0)
    ts = np.asarray(problem.solve(rtol=1e-6, save_at="steps", max_steps=64).ts)
    time = ts[np.argmax(np.diff(ts))] + 0.0701
    sol = problem.solve(rtol=1e-6, save_at=[time])
    assert sol.ys[0] == pytest.approx(1 + time, rel=1e-6) and sol.steps == len(ts) - 1


@once
def test_a_trace_species_in_a_fast_balance_does_not_set_the_steps():
    def source(t, y, args):
        return jnp.array([-y[0], 1.0])

    operators = [js.Linear(np.diag([0, -1e9])), source]
    sol = js.solve(operators, (0, 1), np.array([1.0, 0.0]), rtol=1e-4)
    assert sol.steps < 100 and gap(sol.y, np.array([np.exp(-1), 1e-9])) < 1e-4


@once
@pytest.mark.exhaustive
def test_a_save_just_after_a_long_step_meets_the_tolerance_in_a_fast_balance():
    # Long steps leave y[0] - 1 at about 0, from where it takes a time of 1 / k to reach 3 rtol.
    k, rtol = 1e5, 1e-4
    operators = [lambda t, y, args: jnp.full_like(y, 3 * rtol * k), js.Linear([[-k]], axis=0)]
    problem = js.Problem([js.Part(slice(1), x) for x in operators], (0, 1), np.array([0.0, 1]))
    ts = problem.solve(rtol=rtol, atol=rtol, save_at="steps", max_steps=2**17).ts
    times = ts[len(ts) // 2] + np.array([0.5, 2, 8, 30]) / k
    sol = problem.solve(rtol=rtol, atol=rtol, save_at=times, max_steps=2**17)
    assert gap(sol.ys[:, 0], -3 * rtol * np.expm1(-k * times)) < 2 * rtol
