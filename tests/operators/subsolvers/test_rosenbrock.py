"""Rosenbrock sub-solvers with equal steps."""

import collections
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsplit as js
from jaxsplit.numerics.stiff import system
from jaxsplit.staging import cache
from tests.support import central_difference, gap, order_of, squared, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
Y0 = np.array([1.0, 0.5])


@pytest.fixture(params=["scalars", "vector"])
def form(request, monkeypatch):
    """Runs a test on both forms of a system. The cache cannot tell them apart."""
    if request.param == "vector":
        monkeypatch.setattr(system, "_MOST_SCALARS", 0)
    monkeypatch.setattr(cache, "_programs", collections.OrderedDict())
    return request.param


def driven(t, y, args=None, xp=jnp):
    return xp.stack([y[1] * xp.cos(2 * t) - y[0] ** 2, xp.sin(t) * y[0] - y[1]])


def turning(t, y, args=None, xp=jnp):
    return xp.stack([y[1], -y[0]])


@pytest.mark.sampled
@pytest.mark.parametrize(("name", "order"), [("rodas3", 3), ("rodas4", 4), ("rush-larsen", 2)])
def test_order_on_a_term_that_depends_on_time(name, order, form):
    exact = truth(lambda t, y: driven(t, y, xp=np), (0, 1), Y0)

    def error(steps):
        return gap(js.solve([js.Field(driven, name)], (0, 1), Y0, steps=steps).y, exact)

    assert order_of(error, 40) == pytest.approx(order, abs=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "method", "order"),
    [("rodas3", "clt3", 3), ("rodas4", "complex-triple-jump-4", 4), ("rush-larsen", "clt2", 2)],
)
def test_order_under_complex_steps_with_a_term_that_must_be_lifted(name, method, order, form):
    def kinked(t, y, args=None, xp=jnp):
        return driven(t, y, xp=xp) - abs(y + 3)

    exact = truth(lambda t, y: kinked(t, y, xp=np) + turning(t, y, xp=np), (0, 0.4), Y0)
    problem = js.Problem([js.Field(kinked, name), js.Linear([[0, 1], [-1, 0]])], (0, 0.4), Y0)
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, exact), 24)
    assert found > order - 0.2 and found == pytest.approx(round(found), abs=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["blanes-moan-4-s6", "complex-triple-jump-4"])
def test_order_on_a_complex_state_whose_term_reads_the_conjugate(method):
    def cubic(t, u, args=None):
        return (1j - 0.5) * abs(u) ** 2 * u

    u0, matrix = np.array([1, 0.5j]), np.array([[0, 1j], [1j, 0]])
    exact = truth(lambda t, u: cubic(t, u) + matrix @ u, (0, 1), u0)
    problem = js.Problem([js.Field(cubic, "rodas4"), js.Linear(matrix)], (0, 1), u0)
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, exact), 24)
    assert found == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("name", ["rodas3", "rodas4"])
def test_one_step_is_the_stability_function_and_damps_a_stiff_decay(name):
    z = np.array([-1e12, -30, -0.01, 0.0, 0.5])
    cell = js.Pointwise(js.Field(lambda t, y, args: args["z"] * y, name), cell_args="z")
    y = js.solve([cell], (0, 1), np.ones(5), args={"z": z}, steps=1).y
    assert gap(y, js.amplification("lie", [z], name)) < 1e-14
    assert abs(y[0]) < 1e-10 and y[2] == pytest.approx(np.exp(-0.01), abs=1e-9) and y[3] == 1


def robertson(t, y, args=None):
    slow, fast, middle = 0.04 * y["a"], 3e7 * y["bc"][0] ** 2, 1e4 * y["bc"][0] * y["bc"][1]
    return {"a": middle - slow, "bc": jnp.stack([slow - middle - fast, fast]), "inert": None}


@pytest.mark.sampled
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["rodas3", "rodas4"])
def test_a_pytree_in_each_cell_keeps_its_atoms(name, dtype, form, tuning):
    a = np.linspace(0.5, 0.9, 6, dtype=dtype).reshape(2, 3)
    y0 = {"a": a, "bc": np.stack([2e-5 + 0 * a, 1 - a]), "inert": a}
    cells = js.Pointwise(js.Field(robertson, name, substeps=5), ndim=2)
    y = js.solve([cells], (0, 1), y0, steps=20).y
    assert y["a"].dtype == dtype and gap(y["a"], a) > 1e-3 and gap(y["inert"], a) == 0
    assert gap(y["a"] + y["bc"].sum(0), a + y0["bc"].sum(0)) < 30 * np.finfo(dtype).eps


@pytest.mark.sampled
@pytest.mark.parametrize("off", [0.0, 1e-13, 1e-9])
@pytest.mark.parametrize("matrix", [[[4.0]], [[4.0, -9.0], [9.0, -5.0]]])
def test_a_zero_or_tiny_pivot_is_right_or_loud(matrix, off, form):
    matrix = np.array(matrix) * (1 + off)  # The first pivot is 1 - matrix[0, 0] / 4.
    y0, term = np.ones(len(matrix)), lambda t, y, args: args @ y
    sol = js.solve([js.Field(term, "rodas4")], (0, 1), y0, args=matrix, steps=1, throw=False)
    if sol.ok:
        rates, vectors = np.linalg.eig(matrix)
        factors = js.amplification("lie", [rates], "rodas4")
        assert (
            len(matrix) == 2
            and gap(sol.y, vectors * factors @ np.linalg.solve(vectors, y0)) < 1e-12
        )
    else:
        assert sol.status == js.Status.SUBSOLVER_FAILED
    adaptive = js.Field(term, "rodas4", rtol=1e-9)
    y = js.solve([adaptive], (0, 1), y0, args=matrix, steps=1).y
    np.testing.assert_allclose(y, expm(matrix) @ y0, 1e-8)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["rodas4", "rush-larsen"])
def test_the_jacobian_passes_a_reverse_rule_and_a_stopped_gradient(name, form):
    def end(f):
        return js.solve([js.Field(lambda t, y, args: -t * f(y), name)], (0, 1), Y0, steps=4).y

    assert gap(end(lambda y: jax.lax.stop_gradient(y) * squared(y)), end(lambda y: y**3)) < 1e-15


def test_an_infinite_derivative_loses_no_mass_or_is_loud(form):
    def term(t, y, args):
        root, back = 1e-3 * jnp.sqrt(abs(y[0])), 10 * y[0] - y[2]
        return jnp.stack([-root - back, root, back])

    sol = js.solve([js.Field(term, "rodas4")], (0, 1), np.eye(3)[2], steps=10, throw=False)
    assert abs(sol.y.sum() - 1) < 1e-14 if form == "scalars" else not sol.ok


@pytest.mark.sampled
@pytest.mark.parametrize("keywords", [{}, {"rtol": 1e-3}])
def test_an_ignition_is_followed_or_loud_but_a_stable_system_is_not_held_up(keywords, form):
    def solve(term, y0):
        seeding = js.Exact(lambda t, h, y, args: y + 1e-6 * (t.real > 0.4) * np.eye(2)[1])
        terms = [seeding, js.Field(term, "rodas4", **keywords)]
        return js.solve(terms, (0, 1), y0, method="lie", steps=2, jumps=[], throw=False)

    sol = solve(lambda t, y, args: 1e5 * y[0] * y[1] * np.array([-1, 1]), np.eye(2)[0])
    assert gap(sol.y, np.eye(2)[1]) < 1e-5 if keywords else (sol.status, sol.t) == (2, 0.5)
    gear = np.array([[1e6 - 2, 2e6 - 2], [1 - 1e6, 1 - 2e6]])  # Its rates are -1 and -1e6.
    assert gap(solve(lambda t, y, args: gear @ y, np.eye(2)[0]).y, np.exp(-1) * np.r_[2, -1]) < 1e-3


def test_empty_arrays():
    term = js.Pointwise(
        js.Field(lambda t, y, args: jax.tree.map(jnp.negative, y), "rodas4", rtol=1e-8)
    )
    for cells in 0, 2:
        y0 = np.ones((2, cells)), np.ones((0, cells))
        y, empty = js.solve([term], (0, 1), y0, steps=1).y
        assert np.allclose(y, np.exp(-1)) and (y.shape, empty.shape) == ((2, cells), (0, cells))


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["rodas3", "rush-larsen"])
def test_derivatives_by_cell_args_under_a_balance(name, form, tuning):
    def reaction(t, y, args):
        return jnp.stack([-args["k"] * y[0] * y[1], y[0] - y[1]])

    cells = js.balanced(js.Pointwise(js.Field(reaction, name), cell_args="k"))
    k, y0 = np.array([1.0, 2.0, 4.0]), np.outer(Y0, np.ones(3))

    @jax.jit
    def end(a):
        return js.solve([js.Diagonal(-1.0), cells], (0, 1), y0, args={"k": a * k}, steps=100).y[0]

    exact = [truth(lambda t, y, k=x: [-k * y[0] * y[1], y[0] - y[1]] - y, (0, 1), Y0)[0] for x in k]
    assert gap(end(1.0), np.array(exact)) < 3e-5
    for derivative in jax.jacfwd, jax.jacrev:
        assert gap(derivative(end)(1.0), central_difference(end, 1.0)) < 1e-9


def test_a_changed_mechanism_is_seen_and_new_rates_compile_nothing(compilations):
    def end(matrix):
        term = js.Field(lambda t, y, args: matrix @ y, "rodas4")
        return js.solve([term], (0, 1), np.ones(4), steps=1).y

    chain = np.diag([-1e3, -2e3, -3e3, -4e3]) + np.diag([1e3, 2e3, 3e3], -1)
    for matrix, compiles in (chain, True), (2 * chain, False), (chain.T, True):
        compilations.clear()
        rates, vectors = np.linalg.eig(matrix)
        factors = js.amplification("lie", [rates], "rodas4")
        assert gap(end(matrix), vectors * factors @ np.linalg.solve(vectors, np.ones(4))) < 1e-14
        assert bool(compilations) == compiles


@pytest.mark.parametrize("name", ["rodas4", "rush-larsen"])
def test_a_large_state_is_refused_with_the_remedy(name):
    with pytest.raises(ValueError, match=r"operator 1 \(<lambda>\).*1000000 entries.*js.Pointwise"):
        js.solve([lambda t, y, args: -y], (0, 1), np.ones((1000, 1000)), steps=1, subsolver=name)


def test_a_lower_order_warns_with_a_remedy_for_stiffness():
    with pytest.warns(UserWarning, match="order 2.*subsolver='rodas4'"):
        operators = [js.Field(turning, "Rush_Larsen"), js.Diagonal(-1.0)]
        jax.eval_shape(lambda: js.solve(operators, (0, 1), Y0, method="extrapolated-4", steps=1))


@pytest.mark.sampled
@pytest.mark.parametrize("keywords", [{"substeps": 200}, {"rtol": 1e-10}])
def test_a_direct_flow(keywords):
    y = js.Field(turning, "rodas4", **keywords).flow(0.0, 1.0, Y0, None, None)
    assert gap(y, expm(np.array([[0, 1], [-1, 0]])) @ Y0) < 1e-9


@pytest.mark.exhaustive
def test_the_brusselator_needs_no_diffrax():
    script = (
        "import sys; sys.modules['diffrax'] = None; import jaxsplit as js; "
        "assert js.problems.brusselator(8).solve(steps=20).ok"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
