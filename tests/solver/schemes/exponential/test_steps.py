"""The exponential methods keep their order under every way to step, against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from tests.support import ONCE, central_difference, decay, gap, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
ORDERS = {"etdrk4": 4, "lawson-4": 4, **{f"exponential-adams-{p}": p for p in (4, 6, 8)}}
EACH = pytest.mark.parametrize("method", ORDERS)
KINDS = pytest.mark.parametrize("method", ["etdrk4", "exponential-adams-4"])
X, K = 2 * np.pi * np.arange(5) / 5, np.fft.fftfreq(5, 1 / 5)
SYMBOL, U0 = -0.2 * K**2 + 0.5j * K, 0.5 + 0.3 * np.sin(X)


def reaction(t, u, a, xp=jnp):
    return a * xp.cos(3 * t + X) - u * u


def linear(u):
    return np.fft.ifft(SYMBOL * np.fft.fft(u)).real


def field(t, u, a=1.0):
    return linear(u) + reaction(t, u, a, np)


PROBLEM = js.Problem([js.Fourier(SYMBOL), reaction], (0.0, 2.0), U0, 1.0)


def exact(times=None, span=(0, 2), u0=U0):
    return truth(field, span, u0, times)


def weak(t, u, a, xp=jnp):
    """A reaction so weak that even order 8 shows before rounding does."""
    return a * xp.cos(3 * t + X) - 0.05 * u * u


def weakly_exact(span, u0, a):
    return truth(lambda t, u: linear(u) / 10 + weak(t, u, a, np), span, u0)


@ONCE
@EACH
def test_the_order(method):
    problem = js.Problem([js.Fourier(SYMBOL / 10), weak], (0, 8), U0, 1.0)
    expected = weakly_exact((0, 8), U0, 1.0)
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, expected), 200)
    assert found == pytest.approx(ORDERS[method], abs=0.2)
    assert js.get_method(method, 2).order == ORDERS[method]


@ONCE
@pytest.mark.sampled
@EACH
@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_few_steps_have_the_local_order(method, steps):
    def error(parts):
        span = 0.2, 0.2 + steps * {4: 0.025, 6: 0.05, 8: 0.2}[ORDERS[method]] / parts
        return gap(PROBLEM.solve(t_span=span, method=method, steps=steps).y, exact(span=span))

    assert order_of(error, 1) > ORDERS[method] + 0.8


@pytest.mark.sampled
@EACH
def test_a_polynomial_source_is_exact_wherever_a_step_ends(method):
    """An Adams method of order p starts with p - 1 values, and RK4 integrates a cubic."""
    degree, times = ORDERS[method] - 2, [0.0, 0.01, 0.13, 0.37, 0.41, 0.56, 1.19, 1.23]
    terms = [js.Diagonal(0.0), lambda t, y, args: jnp.where(t < 0.4, 1, -2) * t**degree + 0 * y]
    sol = js.solve(terms, (0, 1.23), 0.0, method=method, dt=0.1, jumps=[0.4, 0.55], save_at=times)
    powers = np.array(times) ** (degree + 1) / (degree + 1)
    assert (
        gap(sol.ys, 3 * np.minimum(powers, 0.4 ** (degree + 1) / (degree + 1)) - 2 * powers) < 1e-11
    )


@pytest.mark.sampled
@EACH
def test_saves_and_a_short_last_step_are_as_accurate_as_the_rest(method):
    times, dt = np.array([0, 0.011, 0.05, 0.1, 0.777, 2]), 2 / 56.4
    sol, plain = (PROBLEM.solve(method=method, dt=dt, save_at=x) for x in (times, None))
    even = gap(PROBLEM.solve(method=method, steps=56).y, exact())
    assert gap(sol.ys, exact(times)) < 3 * even and gap(sol.y, plain.y) < 1e-14
    assert (sol.ys[0] == U0).all() and sol.y.dtype == float


@pytest.mark.sampled
@KINDS
def test_a_dt_that_divides_the_span_gives_the_same_steps(method):
    by_dt, by_count = PROBLEM.solve(method=method, dt=0.25), PROBLEM.solve(method=method, steps=8)
    assert gap(by_dt.y, by_count.y) < 1e-14


@ONCE
@pytest.mark.sampled
@KINDS
def test_backward_and_empty_spans(method):
    def error(n):
        return gap(PROBLEM.solve(t_span=(1, 0.5), method=method, steps=n).y, exact(span=(1, 0.5)))

    assert order_of(error, 80) == pytest.approx(4, abs=0.2)
    assert (PROBLEM.solve(t_span=(1, 1), method=method, steps=3).y == U0).all()


@ONCE
def test_no_evaluation_leaves_the_span():
    terms = [js.Diagonal(-1.0), lambda t, y, args: jnp.sqrt(0.1 - t) ** 2 + y]
    hooks = {"method": "exponential-adams-6", "after_step": lambda t, y, args: y}
    for dt in 0.07, 5.0:
        assert gap(js.solve(terms, (0, 0.1), 0.0, dt=dt, **hooks).y, 0.005) < 1e-9


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["etdrk4", "exponential-adams-4", "exponential-adams-6"])
@pytest.mark.parametrize(
    "jump", [0.7033, 1.0, 1 - 1e-9], ids=["between", "on the grid", "just before"]
)
def test_the_order_after_a_jump(method, jump):
    def switched(t, u, a):
        return weak(t, u, jnp.where(t < jump, 1.0, -2.0))

    problem = js.Problem([js.Fourier(SYMBOL / 10), switched], (0, 8), U0)
    expected = weakly_exact((jump, 8), weakly_exact((0, jump), U0, 1.0), -2.0)
    errors = [
        gap(problem.solve(method=method, steps=n, jumps=[jump]).y, expected) for n in (400, 800)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[method], abs=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["etdrk4", "exponential-adams-4", "exponential-adams-6"])
def test_no_history_reaches_across_after_step(method):
    def kick(t, u, a):
        return jnp.where(abs(t - 1) < 1e-9, 0.5 - u, u)

    expected = exact(span=(1, 2), u0=0.5 - exact(span=(0, 1)))
    solve = functools.partial(PROBLEM.solve, method=method, after_step=kick)
    found = order_of(lambda n: gap(solve(steps=n).y, expected), 48)
    assert found == pytest.approx(ORDERS[method], abs=0.2)


@pytest.mark.sampled
@KINDS
def test_a_stop_that_starts_at_zero(method):
    def height(t, u, a=None):
        return u[1] - U0[1]

    sol = PROBLEM.solve(t_span=(-1, 3), method=method, steps=400, stop_when=height)
    crossings = solve_ivp(field, (-1, 3), U0, "DOP853", events=height, rtol=1e-13, atol=1e-14)
    later = crossings.t_events[0] > -0.99
    time, state = crossings.t_events[0][later][0], crossings.y_events[0][later][0]
    assert sol.stopped and gap((sol.t, sol.y), (time, state)) < 1e-7


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["etdrk4", "lawson-4"])
def test_a_tolerance(method):
    for rtol in 1e-4, 1e-9:
        sol = PROBLEM.solve(method=method, rtol=rtol, save_at=[0.77, 2.0])
        assert gap(sol.ys, exact([0.77, 2.0])) < rtol and sol.steps < 250


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("method", "keywords", "tuning"),
    [
        ("exponential-adams-6", {"steps": 9}, "gpu"),
        ("exponential-adams-4", {"dt": 0.3, "max_steps": 8, "jumps": lambda a: [0.7 * a]}, "cpu"),
        ("exponential-adams-4", {"steps": 6, "after_step": lambda t, u, a: u * a}, "gpu"),
        ("exponential-adams-4", {"steps": 20, "stop_when": lambda t, u, a: u[0] - 0.2}, "cpu"),
        ("etdrk4", {"steps": 6}, "cpu"),
        ("lawson-4", {"rtol": 1e-9, "max_steps": 256}, "cpu"),
    ],
    ids=["adams", "jumps", "after_step", "stop", "etdrk4", "adaptive"],
    indirect=["tuning"],
)
def test_gradients(method, keywords):
    problem = js.Problem([js.Fourier(lambda a: a * SYMBOL), reaction], (0, 2), U0)

    @jax.jit
    def loss(a):
        given = {"y0": a * U0, "args": a, "save_at": jnp.array([0.0, 0.05 * a]), **keywords}
        sol = problem.solve(t_span=(0, 1.97 * a), method=method, **given)
        return (sol.y**2).sum() + (sol.ys**2).sum() + sol.t

    assert jax.grad(loss)(1.0) == pytest.approx(central_difference(loss, 1.0, 1e-4), rel=1e-6)


@pytest.mark.sampled
@KINDS
def test_a_failed_lane_leaves_the_gradient_of_the_others(method):
    def first(a, factors):
        terms = [js.Diagonal(-1.0), lambda t, y, args: jnp.sqrt(args * y)]
        solve = functools.partial(js.solve, terms, (0, 1), args=a, method=method, steps=4)
        return jax.vmap(solve)(factors).y[0]

    both, alone = (jax.grad(first)(2.0, jnp.array(x)) for x in ([1.0, -1.0], [1.0, 1.0]))
    assert gap(both, alone) < 1e-14


@KINDS
def test_a_blow_up_keeps_earlier_saves_and_names_the_cause(method):
    terms = [js.Diagonal(0.0), lambda t, y, args: y * y]
    with pytest.raises(js.SolveError, match="only the first linear operator exactly") as caught:
        js.solve(terms, (0, 2), 1.0, method=method, steps=400, save_at=[0.5, 1.5])
    sol = caught.value.solution
    assert gap(sol.ys[0], 2) < 1e-7 and np.isnan(sol.ys[1]) and 0.99 < sol.t < 1.05


@pytest.mark.exhaustive
@KINDS
def test_a_sweep(method):
    sols = js.sweep(PROBLEM, method=method, steps=[3, 20], args=np.array([1.0, 0.5]), save_at=[0.3])
    alone = PROBLEM.solve(method=method, steps=20, args=0.5, save_at=[0.3])
    assert gap((sols.y[1, 1], sols.ys[1, 1]), (alone.y, alone.ys)) < 1e-14


@ONCE
def test_a_study_finds_the_order_and_counts_the_start():
    study = js.convergence(PROBLEM, "exponential-adams-4", steps=[100, 200], timing=False)
    assert study.orders["exponential-adams-4"] == pytest.approx(4, abs=0.2)
    assert study.evaluations["exponential-adams-4"][:, 1].tolist() == [207, 407]


@ONCE
@pytest.mark.sampled
@EACH
def test_single_precision(method):
    u = PROBLEM.solve(y0=U0.astype(np.float32), method=method, steps=100, save_at=[0.03]).ys
    assert u.dtype == np.float32 and gap(u, exact([0.03])) < 5e-6


@ONCE
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    def scaled(t, u, a):
        return reaction(t / unit, u / unit, a)

    keywords = {"args": 1.0, "method": "exponential-adams-6", "dt": 0.15 * unit}
    u = js.solve([js.Fourier(SYMBOL / unit), scaled], (0, 2 * unit), unit * U0, **keywords).y
    assert gap(u / unit, PROBLEM.solve(method="exponential-adams-6", dt=0.15).y) < 1e-12


@ONCE
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PROBLEM.solve(method="exponential-adams-6", rtol=1e-6), "use 'etdrk4'"),
        (
            lambda: js.solve([decay], (0, 1), 1.0, method="etdrk4", steps=1),
            "needs a linear operator",
        ),
        (
            lambda: js.solve([js.Diagonal(lambda t, args: t)], (0, 1), 1.0, method="etdrk4", dt=1),
            "does not depend on time",
        ),
        (lambda: js.Split([decay], "etdrk4"), "needs a splitting"),
        (lambda: js.amplification("lawson-4", [1.0]), "needs a splitting"),
        (lambda: js.extrapolate(js.get_method("etdrk4", 2), 6), "needs a splitting"),
        (lambda: js.get_method("etdrk4", 2).table, "no table"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
