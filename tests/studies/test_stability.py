import numpy as np
import pytest

import jaxsplit as js


@pytest.mark.parametrize("subsolvers", [["rk4", "rk8"], [None, None]])
def test_amplification_is_one_step(subsolvers):
    z = [-1.5 + 0.5j, 2j]
    operators = [
        js.Field(lambda t, y, a, z=x: z * y, s) for x, s in zip(z, subsolvers, strict=True)
    ]
    y = js.solve(operators, (0, 1), 1 + 0j, method="clt3", steps=1).y
    assert js.amplification("clt3", z, subsolvers) == pytest.approx(complex(y), rel=1e-13)


def test_exact_flows_give_the_exponential():
    z = np.array([-3.0, 1j])
    np.testing.assert_allclose(js.amplification("clt4", [z, 0.5], "exact"), np.exp(z + 0.5))


def test_the_region_of_euler_is_a_disc():
    ax = js.plot_stability("lie", [1.0], "euler", radius=3)
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.hypot(x + 1, y), 1, atol=1e-3)
