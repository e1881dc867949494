"""Symbols, rates, matrices and sources of (t, args)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy.integrate import solve_ivp

import jaxsplit as js
from tests.support import central_difference, gap, matrices, order_of, truth

pytestmark = [
    pytest.mark.quick_compile,
    pytest.mark.standard_promotion,
    pytest.mark.usefixtures("small_sparse_stays_sparse"),
]
A, B, C = 2 * matrices(3, 4)
Y0, K = np.array([1.0, -0.5, 0.3, 0.8]), np.array([0.0, 1, -2, -1])


def matrix(t, args=None):
    return A + jnp.sin(3 * t) * B


def source(t, args):
    return jnp.cos(4 * t) * Y0[::-1]


def symbol(t, args):
    return -0.2 * K**2 * jnp.exp(-t) + 1j * K * jnp.cos(3 * t)


def spectral(t, y):
    return np.fft.ifft(symbol(t, None) * np.fft.fft(y)).real


SPARSE = BCOO.fromdense(A), BCOO.fromdense(B)
TERMS = {
    "rate": (js.Diagonal(lambda t, args: Y0 * jnp.sin(3 * t)), lambda t, y: Y0 * np.sin(3 * t) * y),
    "symbol": (js.Fourier(symbol), spectral),
    "matrix": (js.Linear(matrix), lambda t, y: matrix(t) @ y),
    "sparse": (
        js.Linear(lambda t, args: SPARSE[0] + jnp.sin(3 * t) * SPARSE[1]),
        lambda t, y: matrix(t) @ y,
    ),
    "source": (js.Linear(A, source=source), lambda t, y: A @ y + source(t, None)),
    "both": (js.Linear(matrix, source=source), lambda t, y: matrix(t) @ y + source(t, None)),
    "affine": (
        js.Affine(lambda t, y, args: matrix(t) @ y + source(t, args)),
        lambda t, y: matrix(t) @ y + source(t, None),
    ),
}


@functools.cache
def exact(name, span):
    return truth(lambda t, y: TERMS[name][1](t, y) + C @ y, span, Y0)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "order", "steps"),
    [("strang", 2, 32), ("cstrang3", 4, 32), ("bccm-6-s7", 6, 16), ("kahan-li-8-s17", 8, 12)],
)
@pytest.mark.parametrize("name", TERMS)
def test_keeps_the_order(name, method, order, steps):
    problem = js.Problem([TERMS[name][0], js.Linear(C)], (0.5, 3), Y0)
    if order == 8:  # The range between a coarse step and rounding is narrow.
        steps = {"rate": 8, "both": 14, "affine": 14}.get(name, steps)

    def error(steps):
        y = problem.solve(method=method, steps=steps).y
        return gap(y, exact(name, problem.t_span)) if y.dtype == float else np.nan

    assert order_of(error, steps) == pytest.approx(order, abs=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize("name", TERMS)
def test_fields_and_direct_flows(name):
    operator, field = TERMS[name]
    assert gap(operator.field(0.3, Y0, None), field(0.3, Y0)) < 1e-14
    flow = jax.jit(lambda h: operator.flow(0.3, h, Y0, None, operator.prepare(h, Y0, None)))
    assert gap(flow(jnp.array(0.02)), truth(field, (0.3, 0.32), Y0)) < 1e-8


def test_a_higher_order_warns():
    method = js.triple_jump(js.get_method("kahan-li-8-s17", 2))
    with pytest.warns(UserWarning, match="time dependence of operator 1 .* order 8.*order 10"):
        jax.eval_shape(
            lambda: js.solve([TERMS["rate"][0], js.Linear(C)], (0, 1), Y0, method=method, steps=1)
        )


@pytest.mark.parametrize("kind", [js.Linear, js.Fourier, js.Diagonal])
def test_a_lone_time_parameter_warns(kind):
    value = np.eye(4) if kind is js.Linear else np.ones(4)
    for function in lambda t: value, lambda time, scale=1: value, jax.jit(lambda t: value):
        with pytest.warns(UserWarning, match=r"lone parameter `t(ime)?`.*\(t, args\)"):
            js.solve([kind(function)], (0, 1), Y0, steps=1, args=1.0)
    for args in None, {"a": 1.0}:
        with pytest.raises(TypeError, match=r"lone parameter `t`.*\(t, args\).*unsupported"):
            js.solve([kind(lambda t: 2 * t * value)], (0, 1), Y0, steps=1, args=args)


def test_a_second_parameter_with_a_default_is_no_time():
    for rate in lambda args, a=-1.0: a * args, lambda *args: -args[0]:
        y = js.solve([js.Diagonal(rate)], (0, 1), 1.0, steps=1, args=2.0).y
        assert y == pytest.approx(np.exp(-2))
    timed = js.Diagonal(jax.jit(lambda t, args: -args * t))
    assert js.solve([timed], (0, 1), 1.0, steps=1, args=2.0).y == pytest.approx(np.exp(-1))


def test_the_time_comes_first():
    with pytest.raises(TypeError, match="has the time second"):
        js.solve([js.Diagonal(lambda args, t: t)], (0, 1), 1.0, steps=1, args=2.0)


@pytest.mark.parametrize(("order", "steps"), [(4, 32), (6, 12), (8, 8)])
def test_a_complex_state_under_real_steps(order, steps):
    method = {4: "triple-jump-4", 6: "kahan-li-6-s9", 8: "kahan-li-8-s17"}[order]
    problem = js.Problem([TERMS["both"][0]], (0.5, 3), Y0 + 0j)
    expected = truth(TERMS["both"][1], problem.t_span, Y0)
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, expected), steps)
    assert found == pytest.approx(order, abs=0.2)


def test_a_faint_source_changes_little():
    def qubit(t, args):
        return -50j * jnp.array([[jnp.cos(t), jnp.sin(t)], [jnp.sin(t), -jnp.cos(t)]])

    plain, forced = (
        js.solve([js.Linear(qubit, source=source)], (0, 100), np.array([1, 0j]), steps=1000).y
        for source in (None, 1e-12)
    )
    assert gap(plain, forced) < 1e-9


@pytest.mark.parametrize("method", ["strang", "triple-jump-4", "cstrang3"])
def test_diffusion_that_changes_much_within_a_step_stays_bounded(method):
    second = 900 * (np.eye(29, k=1) + np.eye(29, k=-1) - 2 * np.eye(29))
    heat = js.Linear(lambda t, args: (1e-3 + jnp.exp(-args * t)) * second, source=0.008)
    terms = [heat, js.Diagonal(0.0)] if method == "cstrang3" else [heat]
    for rate in 0.2, 1.0:
        y = js.solve(terms, (0, 40), np.ones(29), args=rate, method=method, steps=2).y
        assert abs(y).max() < 2


@pytest.mark.parametrize("rate", [0.2, 1.0])
def test_damping_of_a_complex_state_that_changes_much_within_a_step(rate):
    second = 900 * (np.eye(29, k=1) + np.eye(29, k=-1) - 2 * np.eye(29))
    turn = np.diag(1j * np.linspace(0, 0.01, 29))
    term = js.Linear(lambda t, args: (1e-4 + jnp.exp(-args * t)) * second / 2 + turn)
    y = js.solve([term], (0, 40), np.ones(29) + 0j, args=rate, method="triple-jump-4", steps=1).y
    assert abs(y).max() < 1


def test_a_symbol_that_stops_being_real_is_noticed():
    late = js.Fourier(lambda t, args: jnp.where(t > 1, 1j, 0) * np.ones(4))
    assert gap(js.solve([late], (0, 2), Y0, steps=2, jumps=[1]).y, np.exp(1j) * Y0) < 1e-14


@pytest.mark.parametrize("kind", ["linear", "affine"])
def test_a_stiff_matrix_that_changes_keeps_order_2_with_moving_ends(kind):
    second = 900 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(29, 29)).toarray()
    ends = 900 * np.eye(29)[0]

    def field(t, u, args=None):
        return (2 + jnp.sin(9 * t)) * (second @ u + ends * jnp.sin(5 * t))

    linear = js.Linear(
        lambda t, args: (2 + jnp.sin(9 * t)) * second, source=lambda t, args: field(t, 0 * ends)
    )
    problem = js.Problem([linear if kind == "linear" else js.Affine(field)], (0, 0.5), 0 * ends)
    exact = solve_ivp(jax.jit(field), (0, 0.5), 0 * ends, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    found = order_of(lambda steps: gap(problem.solve(steps=steps).y, exact), 32)
    assert found > 1.8  # These steps are far beyond the fastest time scale.


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["strang", "triple-jump-4"])
def test_a_hamiltonian_that_changes_keeps_the_norm(method):
    def hamiltonian(t, args=None):
        return 5j * (matrix(t) + matrix(t).T)

    operators = [js.Linear(hamiltonian), js.Affine(lambda t, y, args: hamiltonian(-t) @ y)]
    y = js.solve(operators, (0, 3), Y0, method=method, steps=4).y
    assert np.linalg.norm(y) == pytest.approx(np.linalg.norm(Y0), rel=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["symbol", "sparse"])
def test_precisions_lanes_derivatives_and_adaptive_steps(kind):
    def like(x, y):
        return jnp.asarray(x).astype(jnp.result_type(y))

    def sparse(t, a):
        data = like(SPARSE[1].data, t) * like(a, t) * jnp.sin(3 * t)
        return BCOO((data, SPARSE[1].indices), shape=B.shape)

    damping = js.Fourier(lambda t, a: -like(a, t) * like(K**2, t) * jnp.exp(-t))
    operators = [
        damping if kind == "symbol" else js.Linear(sparse),
        js.balanced(lambda t, y, a: -y * y),
    ]

    def field(a, t, y):
        smoothed = np.fft.ifft(-a * K**2 * np.exp(-t) * np.fft.fft(y)).real
        return (smoothed if kind == "symbol" else a * np.sin(3 * t) * B @ y) - y * y

    def expected(a):
        return truth(functools.partial(field, a), (0, 0.37), Y0)[0]

    def first(a, **keywords):
        keywords |= {"args": a, "save_at": [0.37], "method": "clt2"}
        return js.solve(operators, (0, 0.5), like(Y0, a), **keywords).ys[0, 0]

    with jax.numpy_dtype_promotion("strict"):
        both = jax.value_and_grad(functools.partial(first, steps=50, tune_for="gpu"))
        found = jax.jit(jax.vmap(both))(np.float32([0.5, 1]))
        assert gap(first(np.float64(1), rtol=1e-7), expected(1)) < 1e-7
    assert found[0].dtype == found[1].dtype == np.float32
    assert gap(found[0], np.array([expected(0.5), expected(1)])) < 1e-4
    assert gap(found[1][1], central_difference(expected, 1)) < 1e-4
