import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import FORCED, RICCATI, decay, forced_solution, gap, riccati_solution, square

pytestmark = pytest.mark.quick_compile


def root(t, y, args):
    return -jnp.sqrt(y)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "order"),
    [("strang", 2), ("clt2", 2), ("cstrang3", 4), ("symmetric-conjugate-4-s3", 4)],
)
def test_the_error_follows_the_tolerance_at_saves(method, order):
    times = np.array([0, 0.1, 3.3, 3.31, 10])
    problem = js.Problem(FORCED.operators, (0, 10), 0.0)
    for rtol in (1e-3, 1e-6, 1e-9):
        sol = problem.solve(method=method, rtol=rtol, save_at=times, max_dt=10)
        assert gap(sol.ys, forced_solution(times)) < 0.2 * rtol and sol.t == 10
        assert int(sol.steps) < {2: 10, 4: 6}[order] * rtol ** (-1 / (order + 1))
    assert gap(sol.y, problem.solve(method=method, rtol=rtol, max_dt=10).y) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["cstrang3", "clt2"])
def test_commuting_operators_do_not_blind_the_estimate(method):
    sol = js.solve([decay, decay], (0, 3), 1.0, method=method, rtol=1e-7)
    assert sol.y == pytest.approx(np.exp(-6), rel=1e-5)


def test_the_free_estimate_takes_no_extra_step():
    flows = []

    def flow(t, h, y, args):
        jax.debug.callback(lambda y: flows.append(1), y)
        return y / (1 - h * y)

    operators = [js.Exact(lambda t, h, y, args: y * jnp.exp(-h)), js.Exact(flow)]
    sol = js.solve(operators, (0, 1), 0.5, method="cstrang3", rtol=1e-8)
    jax.effects_barrier()
    # The survey takes 9, and the test of exactness 6.
    assert len(flows) == 2 * (sol.steps + sol.rejected) + 9 + 6
    assert gap(sol.y, riccati_solution(1)) < 1e-8


@pytest.mark.sampled
def test_a_trial_that_gives_nan_is_retried():
    def run(y0):
        return js.solve([root], (0, 1.9), y0, rtol=1e-6, method="clt4", max_steps=200)

    assert run(1.0).y == pytest.approx(0.0025, abs=1e-6)
    assert jax.grad(lambda y0: run(y0).y)(1.0) == pytest.approx(0.05, abs=1e-5)
    pit = js.Exact(lambda t, h, y, args: jnp.where(h > 0.01, jnp.nan, y + h))
    sol = js.solve([pit], (0, 1), 0.0, rtol=1e-3)
    assert sol.rejected > 0 and sol.y == pytest.approx(1)


def test_a_blow_up_stops_near_its_time():
    with pytest.raises(js.SolveError, match="underflowed.*blow up") as error:
        js.solve([square], (0, 2), 1.0, rtol=1e-6, save_at=[0.5, 1.5])
    sol = error.value.solution
    assert sol.status == js.Status.STEP_UNDERFLOW and sol.t == pytest.approx(1, abs=1e-4)
    assert sol.ys[0] == pytest.approx(2, rel=1e-5) and np.isnan(sol.ys[1])


def test_an_operator_that_is_never_finite_does_not_hang():
    sol = js.solve([root], (0, 1), -1.0, rtol=1e-6, throw=False)
    assert sol.status == js.Status.STEP_UNDERFLOW and sol.t == 0 and sol.rejected < 100


def test_running_out_of_steps():
    with pytest.raises(js.SolveError, match="Raise max_steps") as error:
        FORCED.solve(rtol=1e-8, max_steps=10, save_at="steps")
    sol = error.value.solution
    assert sol.steps + sol.rejected == 10 and sol.ts[-1] == sol.t and np.isfinite(sol.ys).all()


@pytest.mark.sampled
def test_every_step_backward_with_after_step_and_progress(capsys):
    def count(t, y, args):
        return y.at[1].add(1)

    operator = js.Part(0, decay)
    sol = js.solve(
        [operator],
        (1, 0),
        np.array([1.0, 0]),
        rtol=1e-6,
        after_step=count,
        save_at="steps",
        progress=True,
    )
    jax.effects_barrier()
    assert sol.ys[:, 1].tolist() == list(range(sol.steps + 1)) and sol.ts[-1] == 0
    assert gap(sol.ys[:, 0], np.exp(1 - sol.ts)) < 1e-5 and "100/100" in capsys.readouterr().err


@pytest.mark.sampled
def test_gradient_through_the_accepted_steps():
    def save(a):
        return RICCATI.solve(
            args={"a": a}, method="clt3", rtol=1e-9, max_steps=500, save_at=[0.6]
        ).ys[0]

    expected = riccati_solution(0.6, a=1 + 1e-20j).imag / 1e-20
    assert jax.grad(save)(1.0) == pytest.approx(expected, rel=1e-6)


def test_single_precision():
    sol = RICCATI.solve(y0=np.float32(0.5), method="cstrang3", rtol=1e-5)
    assert sol.y.dtype == np.float32 and gap(sol.y, riccati_solution(1)) < 1e-5


def test_round_numbers_do_not_alias_a_periodic_forcing():
    operators = [lambda t, y, args: jnp.sin(2 * jnp.pi * t) ** 2, lambda t, y, args: -0.1 * y]
    assert js.solve(operators, (0, 1000), 0.0, rtol=1e-3).y == pytest.approx(5, rel=0.02)


@pytest.mark.sampled
@pytest.mark.parametrize("checkpoint", [1, 3])
def test_reverse_mode_follows_the_steps_that_were_taken(checkpoint):
    # A recomputation may round otherwise. This flow's noise does so each time that it runs.
    chance = np.random.default_rng(0)

    def flow(t, h, y, a):
        like = jax.lax.stop_gradient(y)
        noise = jax.pure_callback(lambda y: np.array(chance.normal(), y.dtype), like, like)
        return y + a * h + 3e-4 * h * noise

    def end(a):
        keywords = {"rtol": 1e-5, "max_steps": 400, "checkpoint": checkpoint}
        return js.solve([js.Exact(flow)], (0, 1), 1.0, args=a, **keywords).y

    assert jax.grad(end)(0.1) == pytest.approx(1, abs=1e-12)
