import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.jaxprs.structure import structure
from jaxsplit.numerics.runge_kutta.tableau import named_tableau
from tests.support import decay, forcing, gap, order_of, truth

pytestmark = pytest.mark.quick_compile
ORDERS = {"euler": 1, "heun": 2, "rk3": 3, "rk4": 4, "rk5": 5, "rk6": 6, "rk8": 8, "rk10": 10}
Y0 = np.sin(np.arange(20.0))


def shift(y):
    return jnp.roll(y, 1)


def through_a_ref(y):
    ref = jax.new_ref(jnp.zeros_like(y))
    ref[...] = y
    return -(ref[...] ** 3)


def through_a_ref_in_a_call(y):
    ref = jax.new_ref(jnp.zeros_like(y))
    jax.jit(lambda ref, y: jax.ref.addupdate(ref, ..., y * y))(ref, y)
    return -ref[...]


# One field for each loop shape.
FIELDS = {
    "affine stencil": lambda t, y, args: shift(y) - 2 * y + 1,
    "affine pointwise": lambda t, y, args: 1 - 2 * y,
    "stencil": lambda t, y, args: jnp.cos(3 * t) * shift(y) - y**3 / 3,
    "pointwise": lambda t, y, args: jnp.cos(3 * t) - y**3 / 3,
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["euler", "heun", "rk3", "rk4", "rk8"])
@pytest.mark.parametrize("kind", FIELDS)
def test_every_loop_shape_is_the_textbook_step(kind, name, tuning):
    f, tableau, t, h = FIELDS[kind], named_tableau(name), 0.3, 0.4
    slopes = np.zeros((len(tableau.b), len(Y0)))
    for k, (row, node) in enumerate(zip(tableau.a, tableau.c, strict=True)):
        slopes[k] = f(t + node * h, Y0 + h * np.array(row) @ slopes, None)
    y = js.solve([js.Field(f, name)], (t, t + h), Y0, method="lie", steps=1).y
    assert gap(y, Y0 + h * np.array(tableau.b) @ slopes) < 1e-14


@pytest.mark.parametrize("kind", ["affine stencil", "stencil"])
def test_a_large_state_takes_the_same_step_and_gradient(kind):
    def run(y0, copies):
        y = js.solve([js.Field(FIELDS[kind], "rk4")], (0, 1), jnp.tile(y0, copies), steps=2).y
        return jnp.mean(y**2)

    assert gap(*(jax.value_and_grad(run)(Y0, copies) for copies in (1, 1000))) < 1e-13


@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_orders(name, order):
    def f(t, y, args=None):
        return jnp.stack([y[1], jnp.cos(t) - jnp.sin(y[0])])

    span = 0, 4 if order == 10 else 2  # On the shorter one, order 10 reaches rounding too soon.
    exact = truth(f, span, [1.0, 0.0])
    problem = js.Problem([js.Field(f, name)], span, np.array([1.0, 0.0]))
    steps = {10: 8, 8: 6, 6: 16}.get(order, 64)
    found = order_of(lambda n: gap(problem.solve(method="lie", steps=n).y, exact), steps)
    assert named_tableau(name).order == order and found == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("f", "affine"),
    [
        (lambda t, y: 2.0 * jnp.pad(y, 1, mode="reflect")[2:] - y / 3.0 + 1.0, True),
        (lambda t, y: jnp.ones((20, 20), y.dtype) @ y.at[0].set(0), True),
        (lambda t, y: t * y, False),
        (lambda t, y: y * y, False),
        (lambda t, y: 1.0 / y, False),
        (lambda t, y: jnp.where(y.real > 0, y, 0), False),
        (lambda t, y: jax.nn.sigmoid(y), False),
        (lambda t, y: y[jnp.argmax(y.real)] + y, False),
        (lambda t, y: jax.lax.fori_loop(0, 2, lambda k, z: z * y, y), False),
        (lambda t, y: y.at[:].apply(jnp.sin), False),
        (lambda t, y: through_a_ref(y), False),
        (lambda t, y: through_a_ref(t * jnp.ones_like(y)) + y, False),
        (lambda t, y: through_a_ref_in_a_call(y), False),
    ],
)
@pytest.mark.parametrize("dtype", [float, complex])
def test_only_affine_fields_count_as_affine(f, affine, dtype):
    assert structure(f, jnp.zeros((), dtype), jnp.asarray(Y0, dtype)).affine == affine


@pytest.mark.parametrize(
    ("f", "plain"),
    [
        (lambda y: -y.at[:].apply(jnp.sin), lambda y: -np.sin(y)),
        (through_a_ref, lambda y: -(y**3)),
    ],
)
def test_a_hidden_nonlinearity_keeps_the_order(f, plain):
    problem = js.Problem([js.Field(lambda t, y, args: f(y), "rk4")], (0, 1), np.ones(1))
    exact = truth(lambda t, y: plain(y), (0, 1), [1.0])
    found = order_of(lambda n: gap(problem.solve(method="lie", steps=n).y, exact), 128)
    assert found == pytest.approx(4, abs=0.2)


def test_substeps_advance_the_clock():
    many = js.solve([js.Field(forcing, substeps=8)], (1, 2), 0.0, steps=1).y
    assert gap(many, js.solve([forcing], (1, 2), 0.0, steps=8).y) < 1e-15


def test_a_custom_tableau():
    midpoint = js.Tableau([[0, 0], [0.5, 0]], [0, 1], c=[0, 0.5])
    y = js.solve([forcing], (0, 1), 0.0, steps=1, subsolver=midpoint).y
    assert y == pytest.approx(np.cos(0.5))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Tableau([[1.0]], [1.0]), "must be explicit"),
        (lambda: js.Tableau([[]], [0.9]), "sum to 1"),
        (lambda: js.Tableau([[], [1]], [0.5, 0.5], c=[0, 0.5]), "row sums"),
        (lambda: js.Field(decay, "rk44"), "Did you mean 'rk4'"),
        (lambda: js.Field(decay, substeps=0), "substeps"),
        (lambda: js.Field(decay, "rk4", rtol=1e-6), "Diffrax"),
    ],
)
def test_bad_sub_solvers(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_low_order_warns_at_every_call():
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"operator 2 \(forcing\) has order 2.*'rk3'"):
            js.solve([decay, js.Field(forcing, "heun")], (0, 1), 0.0, method="clt3", steps=2)


def only_u(t, y, args):
    return {"u": -y["u"], "rest": None}


PARTLY_STILL = {"u": np.ones(2), "rest": (np.ones(3), 2.0)}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("term", "method"),
    [
        (only_u, "strang"),
        (only_u, "cstrang3"),
        (js.Affine(only_u), "strang"),
        (js.with_conjugate(lambda t, u, ubar, args: only_u(t, u, args)), "cstrang3"),
        (js.balanced(js.Exact(lambda t, h, y, args: y, field=only_u)), "strang"),
        (js.Wrapper(only_u), "etdrk4"),
    ],
)
def test_a_field_may_return_none_for_what_it_leaves_unchanged(term, method):
    problem = js.Problem([js.Diagonal(0.0), term], (0, 1), PARTLY_STILL)
    expected = {**PARTLY_STILL, "u": np.exp(-1.0)}
    assert gap(problem.solve(method=method, steps=100).y, expected) < 1e-5
    study = js.convergence(problem, method, steps=[50, 100], timing=False)
    assert gap(study.reference, expected) < 1e-10


@pytest.mark.parametrize("result", [None, {"u": None}, {"v": None, "rest": None}])
def test_none_does_not_hide_a_missing_return_or_a_wrong_structure(result):
    with pytest.raises(TypeError, match="operator 1 .* returned the structure"):
        js.solve([lambda t, y, args: result], (0, 1), PARTLY_STILL, steps=1)
