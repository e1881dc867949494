"""Mass matrices and implicit steps, against SciPy on dense matrices."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsplit as js
from jaxsplit._jax.unstable.jaxprs import equations
from jaxsplit.numerics.linear_solves import choice
from tests.support import central_difference, gap, order_of, truth

pytestmark = pytest.mark.quick_compile
ORDERS = {"crank-nicolson": 2, "radau-3": 3, "radau-5": 5}
# The coefficients of each method's stability function, from the highest power down.
PADE = {
    "crank-nicolson": ([1 / 2, 1], [-1 / 2, 1]),
    "radau-3": ([1 / 3, 1], [1 / 6, -2 / 3, 1]),
    "radau-5": ([1 / 20, 2 / 5, 1], [-1 / 60, 3 / 20, -3 / 5, 1]),
}


def elements(n):
    """A mass matrix and a matrix of diffusion and drift on an n x n grid, in a random numbering."""
    mass, second, first = (
        scipy.sparse.diags_array(x, offsets=[-1, 0, 1], shape=(n, n))
        for x in ([1 / 6, 2 / 3, 1 / 6], [1.0, -2, 1], [-0.5, 0, 0.5])
    )
    kron, order = scipy.sparse.kron, np.random.default_rng(0).permutation(n * n)
    matrix = 0.05 * (kron(second + first, mass) + kron(mass, second))
    return [scipy.sparse.csr_array(x)[order][:, order] for x in (kron(mass, mass), matrix)]


M, A = elements(9)  # Three blocks, and padding in none.
DENSE_M, DENSE_A = M.toarray(), A.toarray()
L = np.linalg.solve(DENSE_M, DENSE_A)
LINKS = abs(A + A.T - 2 * scipy.sparse.diags_array(A.diagonal()))
NO_FLUX = LINKS - scipy.sparse.diags_array(LINKS.sum(axis=1))
Y0, LOAD, WEIGHTS = 0.5 + 0.3 * np.sin(np.arange(1.0, 4)[:, None] * np.arange(81))


@pytest.fixture
def form(request, monkeypatch):
    """A function that gives a SciPy matrix in one of the forms that `js.Linear` takes."""
    if request.param == "too large":
        monkeypatch.setattr(choice, "_NARROW", 0)
        monkeypatch.setattr(choice, "_MOST_NUMBERS", 0)

    def of_args(matrix):
        bcoo = BCOO.from_scipy_sparse(matrix)
        return lambda args: bcoo

    return {"dense": lambda x: x.toarray(), "function": of_args}.get(request.param, lambda x: x)


FORMS = pytest.mark.parametrize("form", ["dense", "sparse", "function", "too large"], indirect=True)


def like(x, y):
    return jnp.asarray(x).astype(y.dtype)


def reaction(t, y, args):
    return like(WEIGHTS, y) * y * (1 - y)


def source(t, args):
    return like(LOAD, t) * jnp.cos(t)


def whole_field(t, y):
    return L @ y + np.linalg.solve(DENSE_M, LOAD) * np.cos(t) + WEIGHTS * y * (1 - y)


END = truth(whole_field, (0, 1), Y0)


def stability_function(subsolver, z):
    if subsolver is None:
        return scipy.linalg.expm(z)
    top, bottom = (
        sum(c * np.linalg.matrix_power(z, k) for k, c in enumerate(x[::-1]))
        for x in PADE[subsolver]
    )
    return np.linalg.solve(bottom, top)


@pytest.mark.sampled
@pytest.mark.parametrize("subsolver", [None, *ORDERS])
@FORMS
def test_one_flow_is_the_stability_function(form, subsolver):
    operator = js.Linear(form(A), axis=0, mass=form(M), subsolver=subsolver)
    y0 = np.stack([Y0, 1e-30j * LOAD], axis=1)
    y = js.solve([operator], (0, 7), y0, steps=1, method="lie").y
    expected = stability_function(subsolver, 7 * L) @ y0
    assert gap(y[:, 0], expected[:, 0]) < 1e-10 and gap(y[:, 1], expected[:, 1]) < 1e-40


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("matrix", "mass"),
    [
        (1j * A, M),
        (A, (1 + 1j) * M),
        (DENSE_A, M),
        (A, DENSE_M),
        (A, scipy.sparse.diags_array(WEIGHTS)),
        (A, None),
        (A[::-1], scipy.sparse.csr_array(np.eye(81)[::-1])),
    ],
    ids=["complex", "complex mass", "mixed", "dense mass", "lumped", "no mass", "no diagonal"],
)
def test_other_matrices(matrix, mass):
    dense_a, dense_m = (
        scipy.sparse.csr_array(np.eye(81) if x is None else x).toarray() for x in (matrix, mass)
    )
    for subsolver in None, "radau-3":
        operator = js.Linear(matrix, mass=mass, subsolver=subsolver)
        expected = stability_function(subsolver, np.linalg.solve(dense_m, dense_a)) @ Y0
        assert gap(js.solve([operator], (0, 1), Y0, steps=1).y, expected) < 1e-12


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("subsolver", "method", "order"),
    [
        (None, "complex-triple-jump-4", 4),
        ("crank-nicolson", "strang", 2),
        ("crank-nicolson", "clt2", 2),
        ("radau-3", "clt3", 3),
        ("radau-5", "complex-triple-jump-4", 4),
        (None, "etdrk4", 4),
        ("radau-5", "etdrk4", 4),
        ("radau-5", "lawson-4", 4),
        ("radau-5", "exponential-adams-4", 4),
    ],
)
def test_methods_keep_their_order(subsolver, method, order):
    terms = [js.Linear(A, source=source, mass=M, subsolver=subsolver), reaction]

    def error(steps):
        return gap(js.solve(terms, (0, 1), Y0, method=method, steps=steps).y, END)

    assert order_of(error, 40) == pytest.approx(order, abs=0.2)


@pytest.mark.sampled
@pytest.mark.parametrize("is_timed", [False, True], ids=["constant", "timed"])
@pytest.mark.parametrize("subsolver", ORDERS)
def test_a_sub_solver_has_its_order(subsolver, is_timed):
    bcoo, weights = BCOO.from_scipy_sparse(A), WEIGHTS[A.tocoo().row]

    def matrix(t, args):
        return BCOO((bcoo.data * (1 + t * weights), bcoo.indices), shape=A.shape)

    def field(t, y):
        slope = (1 + is_timed * t * WEIGHTS) * (DENSE_A @ y) + LOAD * np.cos(t)
        return np.linalg.solve(DENSE_M, slope)

    operator = js.Linear(matrix if is_timed else A, source=source, mass=M, subsolver=subsolver)
    problem, end = js.Problem([operator], (0, 4), Y0), truth(field, (0, 4), Y0)
    with pytest.warns(UserWarning, match=f"sub-solver .* has order {ORDERS[subsolver]}"):
        found = order_of(lambda n: gap(problem.solve(steps=n, method="bccm-6-s7").y, end), 8)
    assert found > ORDERS[subsolver] - 0.2 and operator.flow_order == ORDERS[subsolver]
    if not is_timed:
        found = order_of(lambda n: gap(problem.solve(steps=n).y, end), 32)
        assert found == pytest.approx(ORDERS[subsolver], abs=0.2)


def test_an_exponential_method_warns_of_a_lower_order():
    terms = [js.Part(0, js.Linear(DENSE_A, subsolver="crank-nicolson")), js.Diagonal(-1.0)]
    with pytest.warns(UserWarning, match="sub-solver of the linear part has order 2"):
        jax.eval_shape(lambda: js.solve(terms, (0, 1), Y0[None], method="etdrk4", steps=2).y)


@pytest.mark.sampled
@pytest.mark.parametrize("subsolver", [None, "crank-nicolson", "radau-5"])
def test_a_balance_keeps_a_steady_state(subsolver):
    load = -(A @ Y0 + M @ (WEIGHTS * Y0 * (1 - Y0)))
    terms = [js.Linear(A, source=load, mass=M, subsolver=subsolver), js.balanced(reaction)]
    assert gap(js.solve(terms, (0, 2), Y0, steps=4, method="clt2").y, Y0) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("given", "subsolver"),
    [
        ("closed over", None),
        ("dense", None),
        ("closed over", "radau-3"),
        ("in args", "crank-nicolson"),
    ],
)
def test_gradients_by_the_entries_under_jit_and_vmap(given, subsolver, tuning):
    patterns = list(map(BCOO.from_scipy_sparse, (A, M)))
    changes = [np.cos(np.arange(x.nse)) * x.data for x in patterns]

    def loss(a):
        pairs = zip(patterns, changes, strict=True)
        both = [BCOO((x.data + a * change, x.indices), shape=x.shape) for x, change in pairs]
        both = [x.todense() for x in both] if given == "dense" else both
        matrix, mass = (lambda args: args[0], lambda args: args[1]) if given == "in args" else both
        terms = [reaction, js.Linear(matrix, source=a * LOAD, mass=mass, subsolver=subsolver)]
        return jnp.sum(js.solve(terms, (0, 1), Y0, args=both, steps=2).y ** 2)

    both, a = jax.jit(jax.vmap(jax.value_and_grad(loss))), np.array([0.0, 0.1])
    np.testing.assert_allclose(both(a)[1], central_difference(lambda a: both(a)[0], a), 1e-7)


@pytest.mark.sampled
@FORMS
def test_units_do_not_matter(form):
    """Time, the state and each equation have units of their own. It is in single precision too."""
    rows = scipy.sparse.diags_array(10.0 ** (np.arange(81) % 7 - 3))
    expected = stability_function("radau-3", L) @ Y0
    for dtype, tolerance in (np.float64, 1e-11), (np.float32, 2e-5):
        for unit in 1e-12, 1e12:
            operator = js.Linear(form(rows @ A / unit), mass=form(rows @ M), subsolver="radau-3")
            y = js.solve([operator], (0, unit), (unit * Y0).astype(dtype), steps=1).y
            assert y.dtype == dtype and gap(y / unit, expected) < tolerance


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["sparse", "too large"], indirect=True)
def test_the_units_of_coupled_fields_do_not_matter(form):
    """A wave with the speed 1e12, whose velocity is that much larger than its displacement."""
    wave, mass = scipy.sparse.block_array([[None, M], [A, None]]), scipy.sparse.block_diag([M, M])
    fast, y0 = scipy.sparse.block_array([[None, M], [1e24 * A, None]]), np.r_[Y0, 0 * Y0]
    operator = js.Linear(form(fast), mass=form(mass), subsolver="crank-nicolson")
    z = np.linalg.solve(mass.toarray(), wave.toarray())
    y = js.solve([operator], (0, 1e-12), y0, steps=1).y * np.repeat([1, 1e-12], 81)
    assert gap(y, stability_function("crank-nicolson", z) @ y0) < 1e-10


@pytest.mark.sampled
@pytest.mark.parametrize("form", ["dense", "sparse", "too large"], indirect=True)
def test_a_step_that_rounds_the_mass_away_fails(form):
    """With no flux, a long step ends at the mean."""
    operator = js.Linear(form(NO_FLUX), mass=form(M), subsolver="radau-3")
    sol = jax.vmap(lambda h: js.solve([operator], (0, h), Y0, steps=2))(np.array([1e8, 1e15]))
    assert sol.status.tolist() == [0, js.Status.SUBSOLVER_FAILED]
    assert gap(sol.y[0], (M @ Y0).sum() / M.sum()) < 1e-7


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("form", "subsolver", "steps"),
    [
        ("sparse", None, {"steps": 1}),
        ("sparse", "crank-nicolson", {"rtol": 1e-5}),
        ("too large", "crank-nicolson", {"steps": 16}),
    ],
    indirect=["form"],
)
def test_inside_shard_map(form, subsolver, steps):
    operator = js.Linear(form(A), mass=form(M), subsolver=subsolver)
    mesh, y0 = jax.sharding.Mesh(jax.devices()[:2], ("x",)), np.stack([Y0, LOAD])

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    def ends(y0):
        return js.solve([operator], (0, 1), y0, **steps).y

    assert gap(jax.jit(ends)(y0), y0 @ scipy.linalg.expm(L).T) < (1e-4 if subsolver else 1e-13)


@pytest.mark.parametrize("subsolver", [None, "radau-5"])
def test_a_stiff_decay_chain(subsolver):
    rates = np.array([1e-3, 1e4, 1, 1e2, 1e-2, 0])
    chain = scipy.sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1])
    y = js.solve([js.Linear(chain, subsolver=subsolver)], (0, 100), np.eye(6)[0], steps=10).y
    assert y[-1] == pytest.approx(0.0349011, abs=5e-8)


@pytest.mark.exhaustive
def test_a_flow_out_of_reach_names_the_sub_solvers():
    rates = np.r_[np.geomspace(1e-3, 1e6, 79)[np.arange(79) * 7 % 79], 0]
    chain = scipy.sparse.diags_array([-rates, rates[:-1]], offsets=[0, -1])
    with pytest.raises(js.SolveError, match="'radau-5', 'radau-3' or 'crank-nicolson'"):
        js.solve([js.Linear(chain)], (0, 100), np.eye(80)[0], steps=10)
    y = js.solve([js.Linear(chain, subsolver="radau-5")], (0, 100), np.eye(80)[0], steps=10).y
    assert gap(y, scipy.linalg.expm(100 * chain.toarray())[:, 0]) < 1e-8


@pytest.mark.sampled
@FORMS
def test_a_solve_that_cannot_be_done_fails_its_lane_alone(form):
    """With h = 2, M - hA / 2 is a Laplacian with no flux, which is singular."""
    operator = js.Linear(form(M - NO_FLUX), mass=form(M), subsolver="crank-nicolson")
    sol = jax.vmap(lambda h: js.solve([operator], (0, h), Y0, steps=1))(np.array([2.0, 0.5]))
    assert sol.status.tolist() == [js.Status.SUBSOLVER_FAILED, 0]
    z = np.linalg.solve(DENSE_M, (M - NO_FLUX).toarray()) / 2
    assert gap(sol.y[1], stability_function("crank-nicolson", z) @ Y0) < 1e-10


def test_each_distinct_step_is_factored_once_and_nothing_is_dense():
    mass, matrix = elements(40)
    terms = [js.Diagonal(-1.0), js.Linear(matrix, mass=mass, subsolver="crank-nicolson")]
    jaxpr = jax.make_jaxpr(lambda y: js.solve(terms, (0, 1), y, steps=50).y)(np.ones(1600)).jaxpr
    sizes = [getattr(x.aval, "size", 0) for eqn in equations(jaxpr) for x in eqn.outvars]
    assert 1600 * 40 < max(sizes) < 1600 * 100
    assert [eqn.primitive.name for eqn in equations(jaxpr)].count("lu") == 1


@pytest.mark.exhaustive
def test_a_wide_band_takes_memory_that_is_linear_in_the_entries():
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(36, 36))
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()
    y0, operator = np.cos(np.arange(36.0**3)), js.Linear(matrix, subsolver="crank-nicolson")
    program = jax.jit(lambda y: js.solve([operator], (0, 9), y, steps=1).y).lower(y0).compile()
    y = np.asarray(program(y0))
    assert gap(y - 4.5 * (matrix @ y), y0 + 4.5 * (matrix @ y0)) < 1e-9
    assert program.memory_analysis().temp_size_in_bytes < 200 * matrix.nnz


@pytest.mark.exhaustive
def test_adaptive_steps_studies_and_a_reversible_gradient():
    operator = js.Linear(A, source=source, mass=M, subsolver="crank-nicolson")
    problem = js.Problem([operator, reaction], (0, 1), Y0)
    assert gap(problem.solve(rtol=1e-6).y, END) < 1e-5
    study = js.convergence(problem, "strang", steps=[16, 32, 64], timing=False)
    assert study.orders["strang"] == pytest.approx(2, abs=0.2) and gap(study.reference, END) < 1e-10

    def loss(y0, **keywords):
        return js.solve([operator, js.Diagonal(WEIGHTS)], (0, 1), y0, steps=4, **keywords).y.var()

    assert gap(jax.grad(loss)(Y0, checkpoint="reversible"), jax.grad(loss)(Y0)) < 1e-12


@pytest.mark.exhaustive
def test_direct_calls_and_pickles():
    operator = dataclasses.replace(js.Linear(2 * A, mass=M, subsolver="Radau_3"), matrix=A)
    operator = pickle.loads(pickle.dumps(operator))
    h = jnp.asarray(0.3 + 0.1j)
    y = operator.flow(0.0, h, Y0, None, operator.prepare(h, Y0, None))
    assert gap(y, stability_function("radau-3", complex(h) * L) @ Y0) < 1e-13
    assert gap(operator.field(0.0, Y0, None), L @ Y0) < 1e-13
    assert not operator.exact and js.Linear(A, mass=M).exact


@pytest.mark.exhaustive
def test_each_array_keeps_its_precision():
    y0 = Y0.astype(np.float32), Y0
    y = js.solve([js.Linear(A, mass=M, subsolver="radau-3")], (0, 1), y0, steps=1).y
    expected = stability_function("radau-3", L) @ Y0
    assert y[0].dtype == np.float32 and gap(y[0], expected) < 1e-6 and gap(y[1], expected) < 1e-13


def test_new_values_do_not_compile_again(compilations):
    def solve(factor):
        operator = js.Linear(factor * A, mass=M / factor, subsolver="crank-nicolson")
        return js.solve([operator], (0, 1), Y0, steps=1).y

    solve(1.0)
    compilations.clear()
    y = solve(2.0)
    assert not compilations and gap(y, stability_function("crank-nicolson", 4 * L) @ Y0) < 1e-13


def test_a_subclass_may_have_a_mass_of_its_own():
    class Spring(js.Linear):
        mass: float

        def __init__(self, mass, inertia=None):
            self.mass = mass
            super().__init__(np.array([[0, 1 / mass], [-1, 0]]), mass=inertia)

    with pytest.raises(TypeError, match="has its own `mass`"):
        Spring(4.0, np.eye(2))

    assert gap(js.solve([Spring(4.0)], (0, 2 * np.pi), np.ones(2), steps=1).y, -np.ones(2)) < 1e-14


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"mass": np.ones(81)}, ValueError, "mass of shape .81,.*lumped"),
        ({"mass": np.eye(3)}, ValueError, "the shape of its matrix"),
        ({"mass": lambda t, args: M}, TypeError, "cannot depend on time"),
        ({"subsolver": "radau5"}, ValueError, "Did you mean 'radau-5'"),
        ({"subsolver": js.Tableau([[0.0]], [1.0])}, TypeError, "crank-nicolson"),
        ({"mass": M, "axis": (0, 1)}, ValueError, "over several axes"),
    ],
)
def test_bad_calls(keywords, error, message):
    with pytest.raises(error, match=message):
        js.solve([js.Linear(A, **keywords)], (0, 1), np.ones((81, 81)), steps=1)
