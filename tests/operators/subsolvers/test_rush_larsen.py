import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.support import gap

pytestmark = pytest.mark.quick_compile


def clamped(t, y, args):
    """Two gates at a potential that is held."""
    opening, closing = args["rate"] * jnp.exp(y["v"]), args["rate"] * 2
    return {
        "v": None,
        "m": opening * (1 - y["m"]) - closing * y["m"],
        "n": 1 - args["rate"] * y["n"],
    }


def step(rates):
    cells = js.Pointwise(js.Field(clamped, "rush-larsen"), cell_args="rate")
    y0 = dict.fromkeys("vmn", jnp.zeros_like(rates))
    return js.solve([cells], (0, 1), y0, args={"rate": rates}, steps=1).y


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gates_are_exact_at_any_rate(dtype):
    rates = np.array([0, 1e-20, 1e-8, 0.03, 0.099, 0.101, 1, 1e3, 1e12, -2], dtype)
    y, exact = step(rates), rates.astype(float)
    tolerance = 30 * np.finfo(dtype).eps
    np.testing.assert_allclose(y["m"], -np.expm1(-3 * exact) / 3, tolerance)
    np.testing.assert_allclose(y["n"], np.r_[1, -np.expm1(-exact[1:]) / exact[1:]], tolerance)


def test_the_gradient_is_right_where_a_rate_is_zero():
    slopes = jax.grad(lambda rates: step(rates)["n"].sum())(np.array([0.0, 1.0, 1e30]))
    assert gap(slopes, np.array([-0.5, 2 / np.e - 1, 0])) < 1e-14
