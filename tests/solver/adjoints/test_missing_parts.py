"""Derivatives that would miss a part: at a jump in the state, and off a real Fourier symbol."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import ONCE

pytestmark = [ONCE, pytest.mark.quick_compile, pytest.mark.standard_promotion]
X, K = 2 * np.pi * np.arange(16) / 16, np.fft.fftfreq(16, 1 / 16)
JUMPING = {
    "constant": lambda y, a: jnp.where(y < a, 1.0, 3.0),
    "linear": lambda y, a: jnp.where(y < a, y, 3 * y),
    "friction": lambda y, a: -a * jnp.sign(y),
    "window": lambda y, a: 1.0 * (abs(y - 50) < a / 100),
    "two entries": lambda y, a: y * jnp.where(y[0] < y[1], a, 2),
    "ball": lambda y, a: y * jnp.where(y @ y < a / 100, 1, 3),
    "far": lambda y, a: jnp.where(y < 1e13 * a, 1.0, 3.0),
    "integer": lambda y, a: 1.0 + 2 * jnp.clip((y / a).astype(int), 0, 1),
    "floor": lambda y, a: jnp.floor(a * y),
}
CONTINUOUS = {
    "ramp": lambda y, a: a * jnp.where(y > 0, y, 0),
    "drag": lambda y, a: -a * jnp.sign(y) * y**2,
    "huber": lambda y, a: jnp.where(abs(y) < a, y**2 / 2, a * (abs(y) - a / 2)),
    "series": lambda y, a: a * jnp.where(abs(y) < 1e-4, 1 + y / 2, jnp.expm1(y) / y),
    "periodic": lambda y, a: a * jnp.sin(y % (2 * np.pi)),
}


def total(function, a):
    terms = [lambda t, y, a: function(y, a)]
    return js.solve(terms, (0, 1), np.array([0.1, 0.2]), args=a, steps=2).y.sum()


@pytest.mark.sampled
@pytest.mark.parametrize("name", JUMPING | CONTINUOUS)
def test_only_a_jump_in_the_state_gets_a_warning(name):
    function = (JUMPING | CONTINUOUS)[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(jax.grad(lambda a: total(function, a)), 0.5)
    assert sum("js.Event" in str(x.message) for x in caught) == (name in JUMPING)


def test_each_derivative_gets_it_and_no_value_does():
    def run(a):
        return total(JUMPING["constant"], a)

    def by_hand(a):
        stepper = js.Problem([lambda t, y, a: JUMPING["constant"](y, a)], (0, 1), 0.0, a).stepper(
            dt=1
        )
        return stepper.step(stepper.init()).y

    jax.eval_shape(run, 0.5)
    for derivative in jax.grad(run), jax.jacfwd(run), jax.grad(jax.jit(run)), jax.grad(by_hand):
        with pytest.warns(UserWarning, match="compares the state"):
            jax.eval_shape(derivative, 0.5)


@pytest.mark.exhaustive
def test_as_an_event_the_jump_has_its_derivative():
    def run(a):
        switch = js.Event(lambda t, y, a: y[0] - a, lambda t, y, a: y.at[1].set(3))
        terms = [lambda t, y, a: jnp.array([y[1], 0])]
        return js.solve(terms, (0, 1), np.array([0.0, 1]), args=a, steps=3, events=[switch]).y[0]

    assert jax.grad(run)(0.5) == pytest.approx(-2)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "derivative",
    [jax.grad, jax.jacfwd, lambda f: lambda a: jax.jvp(f, (a,), (1.0,))[1]],
    ids=["grad", "jacfwd", "jvp"],
)
def test_a_symbol_that_keeps_the_state_real_at_one_value_only(derivative):
    def first(symbol):
        return js.solve([js.Fourier(symbol)], (0, 1), np.cos(X) + np.sin(X), steps=1).y[0]

    assert derivative(lambda a: first(-(K**2) * (1 + 1j * a)).imag)(0.0) == pytest.approx(-1 / np.e)
    by_speed = derivative(lambda c: first(-(K**2) - 1j * c * K))(0.0)
    assert by_speed.dtype == np.float64 and by_speed == pytest.approx(-1 / np.e)


def first_entry(symbol, args=None):
    return js.solve([js.Fourier(symbol)], (0, 1), np.cos(X) + np.sin(X), args=args, steps=1).y[0]


@pytest.mark.sampled
def test_a_real_symbol_that_is_even_at_one_value_only():
    with pytest.warns(UserWarning, match="leaves out its imaginary part"):
        assert jax.grad(lambda a: first_entry(a * K - K**2))(0.0) == pytest.approx(0)


@pytest.mark.parametrize(
    "given",
    [
        lambda symbol, a: first_entry(symbol(a, K)),
        lambda symbol, a: first_entry(lambda args: symbol(args, K), a),
        lambda symbol, a: first_entry(lambda args: symbol(a, jnp.fft.fftfreq(K.size, 1 / K.size))),
    ],
    ids=["array", "args", "closure"],
)
def test_a_symbol_with_no_value_warns_only_if_its_derivative_is_complex(given):
    def derivatives(symbol):
        def run(a):
            return given(symbol, a)

        return jax.jit(jax.grad(run)), jax.grad(jax.jit(run))

    for derivative in derivatives(lambda a, k: -(k**2) * (1 + 1j * a[1])):
        with pytest.warns(UserWarning, match="leaves out its imaginary part"):
            jax.eval_shape(derivative, np.zeros(3))
    for derivative in derivatives(lambda a, k: -(k**2) * a[0] - 1j * a[1] * k):
        assert jax.eval_shape(derivative, np.zeros(3)).shape == (3,)


def test_traced_wavenumbers_are_no_parameters():
    derivative = jax.grad(
        lambda c, k: first_entry(-1j * c * k) + first_entry(lambda k: c * k**2, k)
    )
    assert jax.eval_shape(derivative, 1.0, K).shape == ()
