import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest

import jaxsplit as js
from tests.support import matrices

NAMES = js.list_methods()


def widths(name):
    return [n for n in (2, 3, 20) if name in js.list_methods(n)]


def stated_order(name):
    return next(p for p in range(1, 9) if name in js.list_methods(order=p))


@pytest.mark.parametrize("name", NAMES)
def test_has_its_stated_order_and_fails_the_next(name):
    order = stated_order(name)
    for n in widths(name):
        assert js.get_method(name, n).order == order
    method = js.get_method(name, min(widths(name)))
    worst = [max(map(abs, js.order_residuals(method, k).values())) for k in range(1, order + 2)]
    assert max(worst[:-1]) < 1e-10 and worst[-1] > 1e-5


def _exponential(a):
    term = total = np.eye(len(a), dtype=int).astype(object)
    for k in range(1, 25):
        term = term @ a / k
        total = total + term
    return total


def _step_error(method, h):
    """In 40 digits, with a complex matrix held as a real one of twice the size."""
    exact = np.vectorize(Decimal, otypes=[object])
    terms = matrices(method.n_operators, size=2, seed=3)

    def flow(matrix, size):
        block = exact([[size.real, -size.imag], [size.imag, size.real]])
        return _exponential(np.kron(block, matrix) * Decimal(h))

    with localcontext(prec=40):
        step = flow(exact(terms[0]), 0j)
        for k, size in zip(method.sequence, method.coefficients, strict=True):
            step = flow(exact(terms[k]), complex(size)) @ step
        return float(abs(step - flow(exact(terms).sum(axis=0), 1 + 0j)).max())


@pytest.mark.parametrize("name", NAMES)
def test_slope_on_matrices_that_do_not_commute(name):
    method = js.get_method(name, min(3, max(widths(name))))
    h = 0.5 if method.order > 6 else 0.125 if method.order > 4 else 2.0**-6
    slope = np.log2(_step_error(method, h) / _step_error(method, h / 2)) - 1
    assert slope == pytest.approx(stated_order(name), abs=0.2)


@pytest.mark.parametrize("name", NAMES)
def test_a_change_in_the_eighth_digit_is_caught(name):
    table = js.get_method(name, min(widths(name))).table.copy()
    rows = np.flatnonzero(table[:, 0])
    change = 1e-7 * table[rows[0], 0]
    table[rows[0], 0] += change
    with pytest.raises(ValueError, match="too few digits"):
        js.Method.from_table(table)
    if len(rows) > 1:
        table[rows[1], 0] -= change
        with pytest.warns(UserWarning, match="too few digits"):
            assert js.Method.from_table(table).order == 1


@pytest.mark.parametrize("n", [2, 3, 7])
def test_flow_counts(n):
    counts = {"lie": n, "strang": 2 * n - 1, "clt2": 2 * n, "clt3": 4 * n, "cstrang3": 4 * n - 3}
    assert {name: js.get_method(name, n).n_flows for name in counts} == counts


def test_tables_of_the_paper():
    assert js.get_method("clt2", 3).table.tolist() == [[0.5 + 0.5j] * 3, [0.5 - 0.5j] * 3]
    low, high = 1 / 4 - 1 / (4 * np.sqrt(3)), 1 / 4 + 1 / (4 * np.sqrt(3))
    column = [low + high * 1j, high - low * 1j, high + low * 1j, low - high * 1j]
    np.testing.assert_allclose(js.get_method("clt3", 2).table[:, 1], column, atol=1e-15)
    assert js.get_method("pp3-4a", 3).n_flows == 18


def test_sweeps_merge_into_the_tables_for_two_operators():
    ruth = [[7 / 24, 2 / 3], [3 / 4, -2 / 3], [-1 / 24, 1]]
    np.testing.assert_allclose(js.get_method("ruth-3", 2).table, ruth, atol=1e-15)
    second = js.get_method("ccdv-4-real-positive", 2).table[:-1, 1]
    assert second.tolist() == pytest.approx([0.25] * 4) and not second.imag.any()


def test_real_orders():
    lifted = {"cstrang3": 4, "symmetric-conjugate-5-s5": 6, "symmetric-conjugate-7-s11": 8}
    methods = [js.get_method(name, 3) for name in js.list_methods(3)]
    assert {m.name: m.real_order for m in methods if m.real_order != m.order} == lifted


def test_clt4_is_eight_forward_sweeps_within_81_degrees():
    table = js.get_method("clt4", 5).table
    assert table.shape == (8, 5) and (table == table[:, :1]).all()
    assert np.degrees(np.abs(np.angle(table))).max() < 81


def test_filters():
    assert "pp3-4a" in js.list_methods(3) and "pp3-4a" not in js.list_methods(4)
    assert js.list_methods(complex=False, positive=True) == ["lie", "strang", "mclachlan-2"]
    assert "bccm-6-real-positive" in js.list_methods(2, positive=True)
    assert "bccm-6-real-positive" not in js.list_methods(3, positive=True)
    assert all(js.list_methods(order=p, complex=True, positive=True) for p in range(2, 9))


def test_names():
    assert js.get_method("CLT2_Conj", 2) == js.get_method("clt2", 2).conjugate()
    with pytest.raises(ValueError, match="Did you mean 'strang'"):
        js.get_method("strange", 2)
    with pytest.raises(ValueError, match="exactly 3 operators, but there are 2"):
        js.get_method("pp3-4a", 2)
    with pytest.raises(ValueError, match="n_operators"):
        js.get_method("lie", 0)


@pytest.mark.exhaustive
def test_importing_builds_no_method_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxsplit
from jaxsplit.methods import catalogue
assert all(jax.config.values[name] == value for name, value in before.items())
assert catalogue._entries.cache_info().currsize == 0
assert not {"matplotlib", "diffrax", "optax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
