"""Ordinary code under complex methods."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy.special import expit

import jaxsplit as js
from tests.support import central_difference, gap, matrices, order_of, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
X, K = 2 * np.pi * np.arange(64) / 64, np.fft.fftfreq(64, 1 / 64)
HEAT, U0 = js.Fourier(-0.2 * K**2), 0.3 + np.sin(X)
A, Y0 = matrices(1)[0], np.array([1.0, -0.5, 0.3])
H, PSI = np.array([[0, 1], [1, 0]]), np.array([1, 0.5j])
JUMP = "complex-triple-jump-4"


def with_heat(f):
    return truth(lambda t, u: f(u) + np.fft.ifft(-0.2 * K**2 * np.fft.fft(u)).real, (0, 1), U0)


def order(problem, exact, steps=16, method="cstrang3", **keywords):
    return order_of(
        lambda n: gap(problem.solve(method=method, steps=n, **keywords).y, exact), steps
    )


def burgers(t, u, args, xp=jnp):
    k = np.arange(33)
    return xp.fft.irfft(-0.5j * k * (k <= 64 / 3) * xp.fft.rfft(u * u), 64)


def test_burgers_by_rfft(tuning):
    problem = js.Problem([HEAT, burgers], (0, 1), U0)
    exact = with_heat(lambda u: burgers(0, u, None, np))
    assert problem.solve(method="cstrang3", steps=128).y[0] == pytest.approx(0.15856456, abs=1e-8)
    assert order(problem, exact, 32) == pytest.approx(4, abs=0.2)


def test_a_true_kink_does_as_well_as_a_real_method_of_that_order():
    problem = js.Problem([HEAT, lambda t, u, args: -jax.nn.relu(u)], (0, 1), U0)
    exact = with_heat(lambda u: -np.maximum(u, 0))
    for steps in 16, 64:
        lifted, real = (
            problem.solve(method=x, steps=steps).y for x in ("cstrang3", "extrapolated-4")
        )
        assert gap(lifted, exact) < 2 * gap(real, exact)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["clt2", "cstrang3"])
def test_a_gradient_from_a_state_of_0(method):
    def slope(y0, steps):
        terms = [js.Linear(A), lambda t, y, a: jax.nn.softplus(3 * y) - jnp.linalg.norm(y) ** 2]
        return jax.grad(lambda y: js.solve(terms, (0, 0.5), y, method=method, steps=steps).y[0])(y0)

    def variational(t, z):
        y, jacobian = z[:3], z[3:].reshape(3, 3)
        change = (A + np.diag(3 * expit(3 * y)) - 2 * y[None]) @ jacobian
        return np.r_[A @ y + np.logaddexp(3 * y, 0) - y @ y, change.ravel()]

    exact = truth(variational, (0, 0.5), np.r_[np.zeros(3), np.eye(3).ravel()])[3:6]
    found = order_of(lambda n: gap(jax.jit(slope, static_argnums=1)(np.zeros(3), n), exact), 32)
    assert found == pytest.approx(js.get_method(method, 2).real_order, abs=0.2)


def test_a_network_in_args_and_its_gradient():
    network = eqx.nn.MLP(3, 3, 4, 1, jax.nn.softplus, key=jax.random.key(0))
    problem = js.Problem([js.Linear(A), lambda t, y, net: net(y)], (0, 2), Y0)
    (w, b), (v, c) = ((np.array(x.weight), np.array(x.bias)) for x in network.layers)

    def exact(shift):
        return truth(lambda t, y: A @ y + v @ np.logaddexp(w @ y + b + shift, 0) + c, (0, 2), Y0)

    assert order(problem, exact(0), args=network) == pytest.approx(4, abs=0.2)
    slopes = eqx.filter_grad(lambda x: problem.solve(method="cstrang3", steps=64, args=x).y[0])
    expected = central_difference(exact, 0.0)[0]
    assert slopes(network).layers[0].bias.sum() == pytest.approx(expected, abs=1e-8)


def ramp(t, xp=jnp):
    return xp.interp(t, np.array([-1.0, 3.0]), np.array([0.5, 2.0]))


@pytest.mark.sampled
@pytest.mark.parametrize(
    "term",
    [
        lambda t, y, args: -ramp(t) * y * Y0,
        js.Diagonal(lambda t, args: -ramp(t) * Y0),
        js.Linear(lambda t, args: -ramp(t) * np.diag(Y0)),
        js.Linear(lambda t, args: BCOO((-ramp(t) * Y0, np.c_[:3, :3]), shape=(3, 3))),
        js.Affine(lambda t, y, args: -ramp(t) * y * Y0),
        js.Exact(lambda t, h, y, args: y * jnp.exp(-h * ramp(t + h / 2) * Y0)),
    ],
)
def test_a_function_of_time(term):
    exact = truth(lambda t, y: A @ y - ramp(t, np) * y * Y0, (0, 1), Y0)
    assert order(js.Problem([js.Linear(A), term], (0, 1), Y0), exact) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("method", ["cstrang3", "clt3"])
def test_a_table_that_ends_with_the_span(method):
    def term(t, y, args):
        return -jnp.interp(t, np.array([0.0, 1.0]), np.array([1.0, 3.0])) * y * Y0

    exact = truth(lambda t, y: A @ y - (1 + 2 * t) * y * Y0, (0, 1), Y0)
    found = order(js.Problem([js.Linear(A), term], (0, 1), Y0), exact, 64, method)
    assert found == pytest.approx(js.get_method(method, 2).real_order, abs=0.2)


FINE = np.linspace(-4, 4, 400_001)


def test_a_fine_table_keeps_the_order():
    def term(t, y, args):
        return jnp.interp(t, FINE, np.sin(4 * FINE)) * Y0 + jnp.interp(y, FINE, np.cos(FINE))

    exact = truth(lambda t, y: A @ y + np.sin(4 * t) * Y0 + np.cos(y), (0, 1), Y0)
    found = order(js.Problem([js.Linear(A), term], (0, 1), Y0), exact, 8)
    assert found == pytest.approx(4, abs=0.2)


def test_adaptive_steps_on_a_fine_table():
    def flow(t, h, y, args):
        return y + Y0 * (jnp.interp(t + h, FINE, np.sin(FINE)) - jnp.interp(t, FINE, np.sin(FINE)))

    y = js.solve([js.Linear(A), js.Exact(flow)], (0, 1), Y0, method="cstrang3", rtol=1e-7).y
    assert gap(y, truth(lambda t, y: A @ y + np.cos(t) * Y0, (0, 1), Y0)) < 1e-6


def test_a_table_of_the_users_own_gets_a_warning():
    def term(t, y, args):
        return jnp.cos(FINE)[jnp.searchsorted(FINE, y)]

    with pytest.warns(UserWarning, match="operator 2 .term. looks up a table by the state"):
        js.solve([js.Linear(A), term], (0, 1), Y0, method="cstrang3", steps=1)


@jax.custom_jvp
def cube(x):
    return x**3


cube.defjvps(lambda dx, _, x: 3 * abs(x) ** 2 * dx)


@jax.custom_vjp
def clipped_cube(x):
    return x**3


clipped_cube.defvjp(lambda x: (x**3, x), lambda x, c: (jnp.clip(3 * x * x * c, -1e3, 1e3),))


@pytest.mark.sampled
@pytest.mark.parametrize("f", [cube, clipped_cube])
def test_an_analytic_function_whose_own_derivative_is_not(f):
    def end(a):
        terms = [js.Linear(A), lambda t, y, args: -f(y)]
        return js.solve(terms, (0, 1), a * Y0, method="cstrang3", steps=64).y[0]

    exact = central_difference(lambda a: truth(lambda t, y: A @ y - y**3, (0, 1), a * Y0)[0], 1.0)
    assert jax.grad(end)(1.0) == pytest.approx(exact, abs=2e-8)


@pytest.mark.filterwarnings("ignore:Casting")
@pytest.mark.parametrize(
    "f",
    [
        lambda y: jnp.exp(1j * y).astype(y.dtype),
        lambda y: y * jax.random.normal(jax.random.key(0), y.shape, y.dtype),
    ],
)
def test_code_that_reads_the_dtype_means_what_it_does_for_the_real_state(f):
    problem = js.Problem([js.Linear(A), lambda t, y, args: f(y)], (0, 1), Y0)
    exact = truth(lambda t, y: A @ y + np.asarray(f(y)), (0, 1), Y0)
    assert gap(problem.solve(method="cstrang3", steps=64).y, exact) < 1e-7


def cubic(t, u, args):
    return 1j * jnp.abs(u) ** 2 * u


def half(t, u, args):
    return cubic(t, u, args) / 2


class Phase(js.Operator):
    exact = True

    def prepare(self, h, y, args):
        return 1j * h

    def flow(self, t, h, y, args, prepared):
        return y * jnp.exp(prepared * abs(y) ** 2)


class Conjugated(js.Operator):
    """A user's wrapper, whose own code is not analytic."""

    inner: object

    def bind_to(self, context):
        return Conjugated(context.bind(self.inner))

    def flow(self, t, h, y, args, prepared):
        return self.inner.flow(t, h, y.conj(), args, None).conj()


DIMERS = {
    "function": [cubic],
    "Exact": [js.Exact(lambda t, h, u, args: u * jnp.exp(1j * h * abs(u) ** 2))],
    "Part": [js.Part(0, cubic), js.Part(1, js.with_conjugate(lambda t, u, v, a: 1j * u * u * v))],
    "Pointwise": [js.Pointwise(cubic)],
    "Split": [js.Split([half, js.Pointwise(half)], JUMP)],
    "balanced": [js.balanced(cubic)],
    "with_conjugate": [js.with_conjugate(lambda t, u, v, args: 0.5j * u * (u * v + abs(u) ** 2))],
    "own kind": [Phase()],
    "own wrapper": [Conjugated(js.Field(lambda t, u, args: -cubic(t, u, args)))],
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", DIMERS)
def test_a_complex_state_is_paired(name):
    exact = truth(lambda t, u: 1j * (H @ u + abs(u) ** 2 * u), (0, 1), PSI)
    assert gap(exact, np.array([0.14285588 + 0.00729845j, -0.82481711 + 0.74109087j])) < 1e-8
    problem = js.Problem([js.Linear(1j * H), *DIMERS[name]], (0, 1), PSI)
    assert order(problem, exact, 32) == pytest.approx(4, abs=0.2)


def test_a_real_and_a_complex_array_drive_each_other():
    def coupling(t, y, args):
        return {"n": abs(y["psi"]) ** 2 - y["n"], "psi": -1j * y["n"] * y["psi"]}

    def whole(t, z):
        return np.r_[abs(z[2:]) ** 2 - z[:2], 1j * (H @ z[2:] - z[:2] * z[2:])]

    exact = truth(whole, (0, 1), np.r_[0, 0, PSI])
    terms = [js.Part("psi", js.Linear(1j * H)), coupling]
    problem = js.Problem(terms, (0, 1), {"n": np.zeros(2), "psi": PSI})
    assert order(problem, {"n": exact[:2], "psi": exact[2:]}) == pytest.approx(4, abs=0.2)
    assert problem.solve(method="cstrang3", steps=16).y["n"].dtype == float


def test_an_affine_term_in_the_conjugate():
    exact = truth(lambda t, u: 1j * H @ u + u.conj() + 1j, (0, 1), PSI)
    problem = js.Problem([js.Linear(1j * H), js.Affine(lambda t, u, a: u.conj() + 1j)], (0, 1), PSI)
    assert order(problem, exact) == pytest.approx(4, abs=0.2)


def test_only_a_use_of_the_conjugate_pairs_the_state():
    def orders(term):
        problem = js.Problem([js.Linear(1j * H), term], (0, 1), PSI)
        (run, *_) = js.convergence(problem, "cstrang3", steps=[8, 16, 32], timing=False).runs
        return run.expected_order, round(run.observed_order)

    assert orders(lambda t, u, args: ramp(t) * u * PSI) == (3, 3)
    assert orders(cubic) == (4, 4)


def test_a_complex_split_inside_a_real_method():
    inner = js.Split([js.Linear(1j * H), cubic], "cstrang3")
    exact = truth(lambda t, u: 1j * (H @ u + abs(u) ** 2 * u), (0, 1), PSI)
    found = order(js.Problem([inner], (0, 1), PSI), exact, 32, "strang")
    assert found == pytest.approx(4, abs=0.2)


def test_adaptive_steps_in_a_batch_and_single_precision():
    problem = js.Problem([HEAT, burgers], (0, 1), U0.astype(np.float32))
    y0 = np.stack([problem.y0, 0 * problem.y0])
    y = js.sweep(problem, method="cstrang3", rtol=1e-4, y0=y0).y
    assert y.dtype == np.float32 and not y[1].any()
    assert gap(y[0], with_heat(lambda u: burgers(0, u, None, np))) < 1e-4


def test_code_that_writes_into_a_real_array_gets_no_warning(recwarn):
    def shifted(t, y, args):
        return jnp.zeros(3).at[1:].set(y[:-1].astype(float)).at[0].set(y[2])

    problem = js.Problem([js.Linear(A), shifted], (0, 1), Y0)
    exact = truth(lambda t, y: A @ y + np.roll(y, 1), (0, 1), Y0)
    assert order(problem, exact) == pytest.approx(4, abs=0.2)
    assert not [str(x.message) for x in recwarn]


def test_new_values_of_a_lifted_function_are_seen_without_compiling(compilations):
    def end(rates):
        terms = [js.Diagonal(-1.0), lambda t, y, args: -rates * abs(y)]
        return js.solve(terms, (0, 1), np.ones(2), method="cstrang3", steps=64).y

    end(np.ones(2))
    compilations.clear()
    assert gap(end(np.array([0.5, 0.0])), np.exp([-1.5, -1])) < 1e-9
    assert not compilations


def test_analytic_code_compiles_as_it_stands():
    def program(**keywords):
        terms = [HEAT, js.Field(lambda t, u, args: u * (1 - u) * jnp.cos(t), **keywords)]
        solve = jax.jit(lambda u: js.solve(terms, (0, 1), u, method="cstrang3", steps=4).y)
        return solve.lower(U0).as_text()

    assert program() == program(analytic=True)
