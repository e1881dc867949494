"""Under the caller's `jit`, work on huge constants is left to the run, where it is far faster."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax.folding import kept_from_folding

pytestmark = pytest.mark.colab
X = np.linspace(0, 1, 2**18)


def run_and_text(function, *inputs):
    program = jax.jit(function).lower(*inputs).compile()
    return program(*inputs), program.as_text()


def sine_flow(t, h, y, args):
    return y + h * jnp.sin(args)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_huge_coefficient_is_exponentiated_by_the_run(array):
    decay = js.Diagonal(array(-X))
    y, text = run_and_text(lambda y0: js.solve([decay], (0, 1), y0, steps=1).y, 1 + X)
    np.testing.assert_allclose(y, (1 + X) * np.exp(-X), rtol=1e-13)
    assert re.search(r" exponential(-minus-one)?\(", text)


def test_a_huge_start_is_checked_by_the_run():
    problem = js.Problem([js.Exact(sine_flow)], (0, 1), X, 0.5)

    def checks(function, *inputs):
        return run_and_text(function, *inputs)[1].count("is-finite(")

    as_constant = checks(lambda a: problem.solve(args=a, steps=1), 0.5)
    assert as_constant == checks(lambda a, y0: problem.solve(args=a, y0=y0, steps=1), 0.5, X) > 0


def test_huge_members_of_a_sweep_reach_the_run():
    angles = np.stack([X[::2], 2 * X[::2]])
    problem = js.Problem([js.Exact(sine_flow)], (0, 1), 0 * angles[0], angles[0])
    y, text = run_and_text(lambda: js.sweep(problem, args=angles, steps=1, chunk=2).y)
    np.testing.assert_allclose(y, np.sin(angles), rtol=1e-13)
    assert " sine(" in text


def test_a_gradient_passes_by_huge_constants():
    def mean(rate):
        operators = [js.Diagonal(-X), js.Diagonal(lambda rate: rate)]
        return js.solve(operators, (0, 1), 1 + X, args=rate, steps=2).y.mean()

    slope = jax.jit(jax.grad(mean))(0.3)
    np.testing.assert_allclose(slope, ((1 + X) * np.exp(0.3 - X)).mean(), rtol=1e-12)


def test_nothing_is_copied_outside_jit():
    def is_same(x):
        return x * float(kept_from_folding(X) is X)

    assert jax.grad(is_same)(1.0) == 1
