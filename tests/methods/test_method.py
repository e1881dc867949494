import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import jaxsplit as js

STRANG = js.get_method("strang", 3)


def test_from_table_merges_flows_and_computes_the_order():
    method = js.Method.from_table([[0.5, 0.5], [0.0, 0.5], [0.5, 0.0]])
    assert (method.order, method.sequence) == (2, (0, 1, 0))
    assert method == js.get_method("strang", 2)
    assert js.Method.from_table([[0.3, 0.6], [0.7, 0.4]]).order == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[1, 0.5], [0, 0.4]], "Column 2 of the table sums to 0.9"),
        ([[1, 1], [0]], "all of one length"),
        ([1, 1], "one row of numbers for each stage"),
        ([], "one row"),
        ([[1, np.nan]], "finite"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(ValueError, match=message):
        js.Method.from_table(table)


@pytest.mark.parametrize("digits", [6, 10])
@pytest.mark.parametrize("name", ["blanes-moan-4-s6", "kahan-li-8-s17"])
def test_a_table_with_few_digits_says_so(name, digits):
    exact = js.get_method(name, 2)
    table = exact.table.round(digits)
    table[1] += 1 - table.sum(axis=0)
    with pytest.warns(UserWarning, match=f"order {exact.order} to about .* too few digits"):
        assert js.Method.from_table(table).order < exact.order


def test_many_small_steps_are_not_taken_for_few_digits():
    assert js.compose(STRANG, np.full(256, 1 / 256)).order == 2


def test_a_huge_table_is_refused():
    table = np.random.default_rng(0).random((40, 400))
    with pytest.raises(ValueError, match="too many to check"):
        js.Method.from_table(table / table.sum(axis=0))


def test_leading_error_of_lie():
    # exp(A) exp(B) - exp(A + B) = (AB - BA) / 2 + ...
    assert js.get_method("lie", 2).leading_error == pytest.approx(np.sqrt(0.5))


def test_is_immutable_data():
    with pytest.raises(dataclasses.FrozenInstanceError):
        STRANG.name = "other"
    for array in (STRANG.table, STRANG.coefficients):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    assert {STRANG: 1}[pickle.loads(pickle.dumps(STRANG))] == 1
    assert copy.deepcopy(STRANG) == STRANG == jax.tree.map(lambda x: x, STRANG)


def test_changed_coefficients_do_not_keep_the_order():
    assert jax.tree.map(lambda x: 1.1 * x, STRANG).order == 0


def test_display_escapes_the_name():
    method = js.Method.from_table([[1, 1]], name="<b>")
    assert str(method).startswith("<b>: order 1, 2 flows")
    assert "&lt;b&gt;" in method._repr_html_() and "<b>" not in method._repr_html_()


def test_adjoint_conjugate_and_reorder():
    clt3 = js.get_method("clt3", 4)
    assert STRANG.adjoint() == STRANG
    assert clt3.adjoint().sequence[:4] == (3, 2, 1, 0) and clt3.adjoint().adjoint() == clt3
    np.testing.assert_array_equal(clt3.conjugate().table, clt3.table.conj())
    assert STRANG.reorder([2, 0, 1]).sequence == (2, 0, 1, 0, 2)
    assert js.get_method("bccm-8-s15", 20).reorder(range(19, -1, -1)).adjoint().order == 8
    with pytest.raises(ValueError, match="each of 0..2 once"):
        STRANG.reorder([0, 0, 1])


def test_raising_strang_keeps_positive_real_parts_through_order_6():
    method = STRANG
    for order in range(3, 7):
        method = js.raise_order(method)
        assert method.order == order
    assert method.min_real_part == pytest.approx(0.0033, abs=1e-4)
    with pytest.warns(UserWarning, match="order 7"):
        js.raise_order(method)


def test_raising_clt2_loses_them_at_order_4():
    clt3 = js.raise_order(js.get_method("clt2", 3))
    with pytest.warns(UserWarning, match="loses positive real parts: at order 4"):
        assert js.raise_order(clt3).min_real_part == pytest.approx(-0.0288, abs=1e-4)


@pytest.mark.parametrize("complex", [False, True])
def test_triple_jumps(complex):
    method = STRANG
    for order in (4, 6, 8):
        method = js.triple_jump(method, complex=complex)
        assert (method.order, method.min_real_part > 0) == (order, complex)
    with pytest.raises(ValueError, match="even order"):
        js.triple_jump(js.get_method("lie", 2))


def test_one_operator_keeps_the_order_of_the_composition():
    raised = js.raise_order(js.get_method("strang", 1))
    assert (raised.order, raised.table.tolist()) == (3, [[1.0]])


def test_bad_compositions():
    with pytest.raises(ValueError, match="weights sums to 0.9"):
        js.compose(STRANG, [0.5, 0.4])
    with pytest.raises(TypeError, match="get_method"):
        js.compose("strang", [1.0])
