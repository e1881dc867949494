import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.operators.kinds import NAMES, Y0, kinds, partner, partner_field
from tests.support import central_difference, gap, order_of, truth

pytestmark = pytest.mark.quick_compile
COMPLEX = "complex-triple-jump-4"


def problem(name, method):
    return js.Problem([kinds(method)[name][0], partner], (0.0, 1.0), Y0, {"a": 1.0})


def exact(name):
    def field(t, y):
        y = y.reshape(Y0.shape)
        return np.ravel(kinds("strang")[name][1](y) + partner_field(t, y))

    return truth(field, (0, 1), Y0.ravel()).reshape(Y0.shape)


def test_every_public_kind_has_an_example():
    public = {x for x in vars(js).values() if isinstance(x, type) and issubclass(x, js.Operator)}
    assert public - {type(op) for op, _ in kinds("strang").values()} == {js.Operator, js.Noise}


@pytest.mark.sampled
@pytest.mark.parametrize(("method", "order"), [("strang", 2), (COMPLEX, 4)])
@pytest.mark.parametrize("name", NAMES)
def test_keeps_the_order(name, method, order):
    own, y1 = problem(name, method), exact(name)
    found = order_of(lambda n: gap(own.solve(method=method, steps=n).y, y1), 12)
    assert found == pytest.approx(order, abs=0.2)
    assert own.solve(method=method, steps=1).y.dtype == float


@pytest.mark.sampled
@pytest.mark.parametrize("name", NAMES)
def test_gradient_under_jit_and_vmap_with_saves_between_steps(name):
    own = problem(name, "clt2")

    def loss(a, dtype):
        y0, args = jnp.asarray(Y0, dtype) * a, {"a": a}
        saves = [0.45, 1.0] if dtype is float else None
        sol = own.solve(y0=y0, args=args, method="clt2", steps=3, save_at=saves)
        return jnp.sum((sol.ys if saves else sol.y) ** 2)

    both = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)), static_argnums=1)
    a = np.array([0.8, 1.1])
    _, slopes = both(a, float)
    np.testing.assert_allclose(slopes, central_difference(lambda a: both(a, float)[0], a), 1e-6)
    if not name.startswith("adaptive"):  # Its tolerance is beyond single precision.
        single = both(a.astype(np.float32), np.float32)
        assert single[0].dtype == single[1].dtype == np.float32

        def end(a):
            return np.sum(own.solve(y0=Y0 * a, args={"a": a}, method="clt2", steps=3).y ** 2)

        expected = [[end(x) for x in a.tolist()], [central_difference(end, x) for x in a.tolist()]]
        np.testing.assert_allclose(single, expected, rtol=1e-4)


@pytest.mark.sampled
@pytest.mark.parametrize("name", NAMES)
def test_tuned_for_a_gpu(name):
    own, keywords = problem(name, "clt2"), {"method": "clt2", "steps": 3, "save_at": [0.45]}

    def end(a, tune_for):
        return own.solve(args={"a": a}, tune_for=tune_for, **keywords).ys.sum()

    both = jax.jit(lambda a: jax.jvp(lambda a: end(a, "gpu"), (a,), (1.0,)))
    value, slope = both(1.0)
    assert value == pytest.approx(float(end(1.0, "cpu")), rel=1e-13)
    assert slope == pytest.approx(central_difference(lambda a: end(a, "cpu"), 1.0), rel=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("name", NAMES)
def test_adaptive_steps(name):
    assert gap(problem(name, "cstrang3").solve(method="clt3", rtol=1e-7).y, exact(name)) < 1e-6
