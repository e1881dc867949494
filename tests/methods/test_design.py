import numpy as np
import pytest

import jaxsplit as js


def test_rediscovers_clt2():
    found = js.design_method(2, 2, n_operators=5, starts=4)
    np.testing.assert_allclose(found.table, js.get_method("clt2", 5).table, atol=1e-14)


@pytest.mark.exhaustive
def test_finds_order_4_in_eight_positive_sweeps():
    found = js.design_method(4, 8, positive=True, minimize="phase", starts=24)
    assert found.order == 4 and found.min_real_part > 0 and found.table.shape == (8, 3)


def test_spare_freedom_lowers_the_error_and_a_seed_repeats():
    options = {"complex": False, "alternate": True, "positive": True, "starts": 4, "seed": 7}
    found = js.design_method(2, 4, **options)
    assert not found.is_complex and found == js.design_method(2, 4, **options)
    halves = js.compose(js.get_method("strang", 3), [0.5, 0.5])
    assert found.leading_error < 0.95 * halves.leading_error


def test_says_when_it_finds_nothing():
    with pytest.raises(RuntimeError, match="no method of order 3 with 2 sweeps"):
        js.design_method(3, 2, starts=2)
