"""What complex steps would hide: a state outside a real domain, and a flow that is not exact."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.jaxprs.dataflow import STATE, Marks
from jaxsplit.jaxprs.domains import domain_of
from tests.support import ONCE, gap, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
STILL = js.Diagonal(0.0)


def root(t, y, args):
    return -jnp.sqrt(y)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize(
    "terms",
    [
        [root, STILL],
        [STILL, js.Pointwise(root)],
        [js.Split([root]), STILL],
        [js.Exact(lambda t, h, y, args: (jnp.sqrt(y) - h / 2) ** 2), lambda t, y, args: 0 * y - 1],
        [lambda t, y, args: jnp.arccos(t / 2) * y, STILL],
        [lambda t, y, args: -jnp.sqrt(y) + 0 * abs(y), STILL],
    ],
    ids=["plain", "pointwise", "nested", "exact", "of time", "lifted"],
)
def test_a_state_outside_the_domain_fails(terms):
    sol = js.solve(terms, (0, 4), np.ones(2), method="cstrang3", steps=50, throw=False)
    assert sol.status == js.Status.OUTSIDE_DOMAIN and sol.t < 2.2 and "maximum" in sol.message


@ONCE
def test_the_remedy_comes_to_rest_at_the_edge():
    terms = [lambda t, y, args: -jnp.sqrt(jnp.maximum(y, 0)), STILL]
    assert abs(js.solve(terms, (0, 4), 1.0, method="cstrang3", steps=50).y) < 1e-4


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize(
    "guard", [jnp.nan_to_num, lambda x: jnp.where(jnp.isnan(x), 0, x)], ids=["nan_to_num", "isnan"]
)
def test_code_that_looks_for_nan_gets_it(guard):
    def run(y0, steps=32):
        terms = [lambda t, y, args: guard(jnp.log(y)), js.Diagonal(lambda args: args)]
        return js.solve(terms, (0, 1), y0, args=0.5 * (y0 > 0), method="cstrang3", steps=steps).y

    exact = truth(lambda t, y: np.log(y) + y / 2, (0, 1), [2.0])[0]
    assert run(-2.0) == -2
    assert order_of(lambda steps: abs(run(2.0, steps) - exact), 16) == pytest.approx(4, abs=0.2)


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("wrap", [js.Field, js.Pointwise])
def test_tails_that_rounding_takes_below_0_do_no_harm(wrap):
    x, k = np.linspace(-3, 3, 64, endpoint=False), np.fft.fftfreq(64, 6 / 64 / 2 / np.pi)

    def run(power):
        terms = [js.Fourier(-0.01 * k**2), wrap(lambda t, u, args: -power(u))]
        return js.solve(terms, (0, 0.1), np.exp(-8 * x**2), method="cstrang3", steps=20).y

    y = run(lambda u: u**1.5)
    assert y.min() < 0 and gap(y, run(lambda u: jnp.maximum(u, 0) ** 1.5)) < 1e-12


@ONCE
@pytest.mark.parametrize(
    ("function", "may_leave"),
    [
        (lambda x: (x**2).sum() ** 1.5, False),
        (lambda x: jnp.log(jnp.linalg.norm(x)) + 2**x, False),
        (lambda x: jnp.sqrt(1 - x**2), True),
        (lambda x: jnp.sqrt(-2 * x**2 + 1), True),
        (lambda x: jnp.sqrt(jnp.exp(x.astype(complex)).imag), True),
        (lambda x: jnp.arcsin(abs(x)), True),
        (lambda x: jnp.log(jnp.log(abs(x))), True),
    ],
)
def test_a_norm_needs_no_check_of_its_domain(function, may_leave):
    jaxpr = jax.make_jaxpr(function)(np.ones(2)).jaxpr
    assert domain_of(jaxpr, [Marks({STATE})]).may_be_left == may_leave


def trapezoid(t, h, y, args):
    return y * (1 - 2.5 * h) / (1 + 2.5 * h)


class Trapezoid(js.Operator):
    exact = True

    def flow(self, t, h, y, args, prepared):
        return trapezoid(t, h, y, args)


INEXACT = js.Problem([js.Exact(trapezoid), js.Diagonal(4.0)], (0, 1), 1.0)
ADAPTIVE = {"method": "cstrang3", "rtol": 1e-8}


@pytest.mark.sampled
@pytest.mark.parametrize("operator", [js.Exact(trapezoid), Trapezoid()], ids=["Exact", "own kind"])
@pytest.mark.parametrize("more", [{}, {"jumps": [0.4]}], ids=["plain", "jumps"])
def test_a_flow_that_is_not_exact_voids_the_solve(operator, more):
    problem = dataclasses.replace(INEXACT, operators=[operator, js.Diagonal(4.0)])
    sol = jax.jit(lambda: problem.solve(save_at=[0.5], **ADAPTIVE, **more))()
    assert sol.status == js.Status.FLOW_NOT_EXACT and "js.Flow" in sol.message
    assert np.isnan(sol.y) and np.isnan(sol.ys).all() and sol.t == 0


@ONCE
@pytest.mark.exhaustive
def test_a_stepper_and_a_record_find_it_too(tmp_path):
    stepper = INEXACT.stepper(**ADAPTIVE)
    with pytest.raises(js.SolveError, match=r"js\.Flow"):
        stepper.advance(stepper.init(), 1.0)
    with pytest.raises(js.SolveError, match=r"js\.Flow"):
        js.record(INEXACT, tmp_path / "run", save_at=[0.5, 1], progress=False, **ADAPTIVE)


@ONCE
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The flow of operator 1")
def test_as_a_flow_of_its_order_it_is_right():
    terms = [js.Flow(trapezoid, 2), js.Diagonal(4.0)]
    assert js.solve(terms, (0, 1), 1.0, **ADAPTIVE).y == pytest.approx(np.exp(-1), rel=1e-7)


@ONCE
@pytest.mark.exhaustive
def test_a_formula_that_ends_just_beyond_the_span_is_exact():
    terms = [js.Exact(lambda t, h, y, args: (jnp.sqrt(y) - h / 2) ** 2), js.Diagonal(-0.1)]
    y = js.solve(terms, (0, 1.9), 1.0, method="cstrang3", rtol=1e-6).y
    assert y == pytest.approx((11 * np.exp(-0.095) - 10) ** 2, rel=1e-6)


@ONCE
@pytest.mark.exhaustive
def test_the_rounding_of_late_times_is_no_defect():
    terms = [js.Exact(lambda t, h, y, args: y + jnp.sin(t + h) - jnp.sin(t)), js.Diagonal(-1.0)]
    y = js.solve(terms, (1e6, 1e6 + 5), 0.0, method="cstrang3", rtol=1e-10).y
    steady = (np.cos([1e6, 1e6 + 5]) + np.sin([1e6, 1e6 + 5])) / 2
    assert y == pytest.approx(steady[1] - steady[0] * np.exp(-5), abs=1e-7)


@ONCE
@pytest.mark.exhaustive
def test_a_decay_may_end_below_0_by_less_than_its_tolerance():
    terms = [lambda t, y, args: -y, lambda t, y, args: -(y**1.5)]
    sol = js.solve(terms, (0, 100), 1.0, method="cstrang3", rtol=1e-6, max_steps=200)
    assert abs(sol.y) < 1e-9


@ONCE
@pytest.mark.exhaustive
def test_a_large_entry_does_not_hide_that_a_small_one_is_outside():
    terms = [lambda t, y, args: -jnp.stack([jnp.sqrt(y[0]), y[1]]), STILL]
    sol = js.solve(terms, (0, 4), np.array([1, 1e4]), method="cstrang3", steps=50, throw=False)
    assert sol.status == js.Status.OUTSIDE_DOMAIN
