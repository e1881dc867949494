import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxsplit as js
from tests.support import central_difference, gap, matrices


def bracket(a, b):
    return a @ b - b @ a


def test_bch_is_the_n_term_formula():
    x = matrices(4)
    expected = sum(x) + sum(bracket(a, b) for a, b in itertools.combinations(x, 2)) / 2
    expected += sum(bracket(a, bracket(a, b)) for a, b in itertools.permutations(x, 2)) / 12
    for a, b, c in itertools.combinations(x, 3):
        expected += (bracket(a, bracket(b, c)) + bracket(bracket(a, b), c)) / 6
    np.testing.assert_allclose(js.bch(x), expected, atol=1e-14)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_bch_converges_to_the_logarithm(order):
    def error(h):
        x = h * matrices(3)
        exact = scipy.linalg.logm(np.linalg.multi_dot([scipy.linalg.expm(a) for a in x]))
        return np.linalg.norm(js.bch(x, order) - exact)

    assert np.log2(error(0.05) / error(0.025)) == pytest.approx(order + 1, abs=0.2)


def test_recursion_agrees_with_bch_on_a_random_table():
    table, x = np.random.default_rng(1).normal(size=(3, 3)), matrices(3)
    c1, c2 = js.bch_coefficients(table)
    expected = js.bch([a * x[k] for row in table for k, a in enumerate(row)], order=2)
    pairs = itertools.combinations(range(3), 2)
    found = np.tensordot(c1, x, 1) + sum(c2[k, m] * bracket(x[k], x[m]) for k, m in pairs)
    np.testing.assert_allclose(found, expected, atol=1e-13)
    assert not js.bch_coefficients(js.get_method("strang", 4))[1].any()


@pytest.mark.parametrize("b", [0.0, 0.3, 2.5, 0.5 - 0.5j])
def test_two_stage_family(b):
    assert js.two_stage_method(b).order == 2


def two_stage_solutions(n):
    def conditions(x):
        first = x[:n] + 1j * x[n:]
        c2 = js.bch_coefficients([first, 1 - first])[1][np.triu_indices(n, 1)]
        return np.concatenate([c2.real, c2.imag])

    starts = np.random.default_rng(0).normal(size=(40, 2 * n))
    fits = [
        scipy.optimize.least_squares(conditions, x, method="dogbox", gtol=1e-14) for x in starts
    ]
    return {tuple((f.x[:n] + 1j * f.x[n:]).round(5)) for f in fits if f.cost < 1e-20}


@pytest.mark.parametrize("n", [3, 4, 6])
def test_clt2_and_its_conjugate_are_the_only_two_stage_methods(n):
    assert two_stage_solutions(n) == {(0.5 + 0.5j,) * n, (0.5 - 0.5j,) * n}


def test_two_operators_have_a_whole_family():
    assert len(two_stage_solutions(2)) > 20


def test_too_many_words_are_refused():
    with pytest.raises(ValueError, match=r"20\^8 words"):
        js.order_residuals(js.get_method("bccm-8-s15", 20), 8)


def test_bch_of_high_order_loses_nothing_to_cancellation():
    assert np.array_equal(js.bch([np.eye(2)] * 2, 40), 2 * np.eye(2))
    a, b, c = np.random.default_rng(0).normal(size=(3, 3, 3)) / 8 + 3 * np.eye(3)[None]
    logarithm = scipy.linalg.logm(
        scipy.linalg.expm(a) @ scipy.linalg.expm(b) @ scipy.linalg.expm(c)
    )
    assert gap(js.bch([a, b, c], 40), logarithm) < 1e-12


def two_stages(b):
    return jnp.array([[(2 * b - 1) / (2 * b - 2), 1 - b], [-1 / (2 * b - 2), b]])


@pytest.mark.parametrize(
    "measure",
    [
        lambda table: js.Method.from_table(table).leading_error,
        lambda table: js.order_residuals(table, 3)[0, 1, 0],
        lambda table: js.bch_coefficients(table * table)[1][0, 1],
    ],
    ids=["leading_error", "order_residuals", "bch_coefficients"],
)
@pytest.mark.sampled
def test_the_errors_of_a_method_have_derivatives(measure):
    def of(b):
        return measure(two_stages(b))

    assert jax.grad(of)(0.2) == pytest.approx(central_difference(of, 0.2), rel=1e-8)
