import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import ONCE, decay, gap

pytestmark = pytest.mark.quick_compile


def leak(t, y, args):
    return jnp.stack([-0.1 * y[0], 0.1 * y[0]])


def uptake(t, y, args):
    """It runs at full speed until next to nothing is left, and does so again below 0."""
    rate = y[0] / (1e-7 + y[0])
    return jnp.stack([-rate, rate])


Y0 = np.array([1.0, 0.0])


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("term", "keywords"),
    [
        (js.Field(uptake, "rodas4"), {"rtol": 1e-4, "save_at": [0.9, 0.97, 1.5]}),
        (js.Field(uptake, "rodas4", rtol=1e-4), {"steps": 10}),
        (js.Field(uptake, "rodas3", rtol=1e-4), {"dt": 0.3, "save_at": [0.9, 0.97, 1.5]}),
    ],
)
def test_a_saturated_loss_stops_at_zero_and_creates_no_mass(term, keywords):
    sol = js.solve([leak, term], (0, 2), Y0, nonnegative=True, **keywords)
    ys = sol.y[None] if sol.ys is None else jnp.vstack([sol.ys, sol.y])
    assert ys.min() >= 0 and sol.y[0] < 1e-12 and gap(ys.sum(1), 1.0) < 1e-12


@ONCE
def test_a_scalar_state_reaches_zero_or_says_that_its_loss_is_stiff():
    terms = [lambda t, y, args: -0.1 * y, lambda t, y, args: -y / (1e-7 + y)]
    solve = functools.partial(js.solve, terms, (0, 2), 1.0, rtol=1e-4, nonnegative=True)
    assert 0 <= solve(subsolver="rodas3").y < 1e-12
    with pytest.raises(js.SolveError, match="implicit flow"):
        solve(max_steps=10_000)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "keywords",
    [{}, {"jumps": [0.25]}, {"method": "cstrang3"}, {"method": "etdrk4"}, {"save_at": "steps"}],
)
def test_fixed_steps_fail_at_the_first_negative_state_even_if_it_recovers(keywords):
    def wave(t, y, args):
        return -2 * jnp.sin(t).astype(y.dtype) * jnp.ones_like(y)  # y = 2 cos(t) - 1.

    terms = [js.Fourier(np.zeros(4)), wave]
    with pytest.raises(js.SolveError, match="t = 1, after 10 good steps.*negative") as caught:
        js.solve(terms, (0, 6.3), np.ones(4), steps=63, nonnegative=True, **keywords)
    assert caught.value.solution.status == js.Status.NEGATIVE


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("term", "keywords", "status"),
    [
        (lambda t, y, args: -jnp.ones_like(y), {"rtol": 1e-6}, "NEGATIVE"),
        (lambda t, y, args: -jnp.ones_like(y), {"dt": 0.9}, "NEGATIVE"),
        (decay, {"steps": 1, "after_step": lambda t, y, args: y - 5}, "NEGATIVE"),
        (
            js.Field(lambda t, y, a: 0 * y - 1, "rodas4", rtol=1e-6),
            {"steps": 1},
            "SUBSOLVER_FAILED",
        ),
    ],
)
def test_an_equation_that_leads_below_zero_is_loud(term, keywords, status):
    sol = js.solve([term], (0, 1.5), 1.0, nonnegative=True, throw=False, **keywords)
    assert sol.status == js.Status[status]


@ONCE
def test_a_large_entry_excuses_no_small_one():
    loss = js.Field(lambda t, y, args: 30 * y[1] * np.array([0.0, -1, 1]), "rodas3")
    sol = js.solve([loss], (0, 1), np.array([2.5e19, 1, 0]), steps=2, nonnegative=True, throw=False)
    assert sol.status == js.Status.NEGATIVE


@pytest.mark.sampled
@pytest.mark.parametrize("n", [16, 64])
def test_the_rounding_of_a_transform_is_no_failure_and_changes_no_gradient(n):
    symbol, y0 = 2 * np.cos(2 * np.pi * np.arange(n) / n) - 2, np.eye(n)[0]

    def end(y0, nonnegative):
        return js.solve([js.Fourier(symbol)], (0, 0.001), y0, steps=5, nonnegative=nonnegative).y

    plain, kept = end(y0, False), end(y0, True)
    assert plain.min() < 0 <= kept.min() and gap(plain, kept) < 1e-15
    assert gap(jax.grad(lambda y0: end(y0, True).sum())(y0), 1.0) < 1e-14


@ONCE
def test_a_negative_member_fails_alone():
    problem = js.Problem([lambda t, y, args: args * jnp.ones_like(y)], (0, 1), 1.0, 0.0)
    sols = js.sweep(problem, args=np.array([-0.5, -2.0]), steps=4, nonnegative=True, throw=False)
    assert sols.status.tolist() == [js.Status.OK, js.Status.NEGATIVE] and sols.y[0] == 0.5


@ONCE
@pytest.mark.parametrize(
    ("y0", "value", "error", "message"),
    [
        ({"a": np.array([1.0, -0.5])}, True, ValueError, r"y0\['a'\] holds -0.5"),
        (1j, True, TypeError, "needs a real state"),
        (1.0, [0], TypeError, "True or False"),
    ],
)
def test_wrong_calls(y0, value, error, message):
    with pytest.raises(error, match=message):
        js.solve([js.Diagonal(-1.0)], (0, 1), y0, steps=1, nonnegative=value)


@ONCE
def test_spectral_diffusion_that_rings_at_a_front_is_named_and_second_differences_cure_it():
    k, dx = 2 * np.pi * np.fft.fftfreq(16, 1 / 16), 1 / 16
    front = np.repeat([1.0, 0.0], 8)
    solve = functools.partial(js.solve, t_span=(0, 1e-3), y0=front, steps=8, nonnegative=True)
    with pytest.raises(js.SolveError, match="spectral derivative"):
        solve([js.Fourier(-(k**2))])
    assert solve([js.Fourier(-((2 / dx * np.sin(k * dx / 2)) ** 2))]).y.min() >= 0
