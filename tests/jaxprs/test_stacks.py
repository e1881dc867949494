"""Reactions on a stacked state, which a Runge-Kutta flow takes field by field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.jaxprs.stacks import unstacked
from tests.support import central_difference, gap

pytestmark = pytest.mark.quick_compile


def unpacked(t, y, args):
    u, v = y
    return jnp.stack([t - u * v * v, u * v * v - v])


def last_axis(t, y, args):
    u, v = y[..., 0], y[..., 1]
    return jnp.stack([jnp.sin(v), -u * v], axis=-1)


def sliced(t, y, args):
    return jnp.concatenate([y[1:] * y[:1], -(y[:1] ** 2)]) - 0.5 * y


def shared(t, y, args):
    return y * (1 - y.sum(axis=0)[None])


def listed(t, y, args):
    return jnp.array([y[1] * y[1], -y[0]])


def rolled(t, y, args):
    return jnp.stack([jnp.roll(y[1], 1), -y[0] * y[1]])


def averaged(t, y, args):
    return jnp.stack([y[1] - y[0].mean(), y[0] ** 2])


def classical(f, y, h):
    a = f(0.0, y, None)
    b = f(h / 2, y + h / 2 * a, None)
    c = f(h / 2, y + h / 2 * b, None)
    return y + h / 6 * (a + 2 * b + 2 * c + f(h, y + h * c, None))


def state(f, cells):
    y = jnp.asarray(np.random.default_rng(0).uniform(size=(2, cells)))
    return y.T if f is last_axis else y


@pytest.mark.parametrize("cells", [20, 2**13])
@pytest.mark.parametrize("f", [unpacked, last_axis, sliced, shared, listed, rolled, averaged])
def test_a_step_is_that_of_classical_rk4(f, cells):
    y0 = state(f, cells)
    apart = unstacked(lambda t, y: f(t, y, None), jnp.zeros(()), y0)
    assert (apart is None) == (f in (rolled, averaged))
    found = js.solve([f], (0, 0.3), y0, steps=1, subsolver="rk4").y
    assert gap(found, jax.jit(classical, static_argnums=0)(f, y0, 0.3)) < 1e-14


@pytest.mark.exhaustive
def test_a_large_state_with_a_transform_has_the_right_value_and_gradient():
    problem = js.problems.gray_scott(96)

    @jax.jit
    def loss(scale):
        keywords = {"method": "blanes-moan-4-s6", "steps": 2, "t_span": (0, 2.0)}
        return jnp.sum(problem.solve(y0=scale * problem.y0, **keywords).y[1] ** 2)

    whole = js.Problem(problem.operators, (0, 2.0), problem.y0, problem.args)
    expected = js.convergence(whole, "strang", steps=[1], timing=False).reference
    value, slope = jax.value_and_grad(loss)(1.0)
    assert value == pytest.approx(np.sum(expected[1] ** 2), rel=1e-6)
    assert slope == pytest.approx(central_difference(loss, 1.0), rel=1e-7)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_one_bad_entry_of_many_fails_the_step_and_the_largest_floats_do_not(value):
    put = js.Exact(lambda t, h, y, args: y.at[7].set(args))
    y0 = jnp.full(100, np.finfo(float).max)
    assert js.solve([put], (0, 1), y0, steps=2, args=1.0).ok
    assert not js.solve([put], (0, 1), y0, steps=2, args=value, throw=False).ok
