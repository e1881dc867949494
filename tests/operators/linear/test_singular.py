"""Singular mass matrices: constraints of index 1, and the refusal of all else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxsplit as js
from tests.support import central_difference, decay, gap, order_of

pytestmark = pytest.mark.quick_compile
# u' = -2u + v and 0 = u - v + sin t, so that u = (sin t - cos t) / 2 and v = u + sin t.
MASS, MATRIX, LOAD = np.diag([1.0, 0]), np.array([[-2.0, 1], [1, -1]]), np.array([0.0, 1])
MIXING = np.array([[1.0, 0.3], [0.7, -1.1]])
INDEX_TWO = np.array([[-2.0, 1], [1, 0]])


def exact(t):
    u = (np.sin(t) - np.cos(t)) / 2
    return np.array([u, u + np.sin(t)])


def constrained(subsolver, mixing=None, copies=1, matrix=MATRIX):
    """The system above, with its equations mixed, or many sparse copies of it."""
    mixing = np.eye(2) if mixing is None else mixing
    mass, matrix, load = mixing @ MASS, mixing @ matrix, np.tile(mixing @ LOAD, copies)
    if copies > 1:
        mass, matrix = (scipy.sparse.kron(np.eye(copies), x, "csr") for x in (mass, matrix))

    def source(t, args):
        return load.astype(t.dtype) * jnp.sin(t)

    return js.Linear(matrix, source=source, mass=mass, subsolver=subsolver)


@pytest.mark.sampled
@pytest.mark.parametrize(("subsolver", "order"), [("radau-3", 3), ("radau-5", 5)])
@pytest.mark.parametrize(
    ("mixing", "copies"), [(None, 1), (MIXING, 1), (MIXING, 9), (None, 200)], ids=str
)
def test_index_one_keeps_the_order_in_every_entry(mixing, copies, subsolver, order):
    y0 = np.tile(exact(0) + [0, 5], copies)  # The constraint corrects this.
    problem = js.Problem([constrained(subsolver, mixing, copies)], (0, 2), y0)
    found = order_of(lambda n: gap(problem.solve(steps=n).y, np.tile(exact(2), copies)), 16)
    assert found == pytest.approx(order, abs=0.2)


@pytest.mark.exhaustive
def test_the_unit_of_a_constrained_field_does_not_matter():
    """u' = -A v and 0 = A u - v / unit, with a stiff A, in single precision."""
    second = 100 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    u0, mass = np.sin(np.pi * np.arange(1, 41) / 41), np.diag(np.repeat([1.0, 0], 40))
    rate = (200 - 200 * np.cos(np.pi / 41)) ** 2
    for unit in 1e-6, 1.0, 1e6:
        matrix = np.block([[0 * second, -second / unit], [second, -np.eye(40) / unit]])
        operator, y0 = js.Linear(matrix, mass=mass, subsolver="radau-3"), np.r_[u0, 0 * u0]
        y = js.solve([operator], (0, 1), y0.astype(np.float32), steps=20).y
        assert gap(y[:40], np.exp(-rate) * u0) < 1e-4


@pytest.mark.exhaustive
def test_saves_on_and_between_steps_and_their_derivatives():
    def saved(t):
        return js.solve([constrained("radau-5")], (0, 2), exact(0), steps=32, save_at=t[None]).ys[0]

    times = np.array([0.0, 0.5, 0.77, 2.0])
    values, slopes = jax.jit(jax.vmap(lambda t: jax.jvp(saved, (t,), (1.0,))))(times)
    assert gap(values, exact(times).T) < 1e-8
    assert gap(slopes, central_difference(exact, times).T) < 1e-6


@pytest.mark.exhaustive
def test_a_study_with_moving_dirichlet_rows():
    """u_t = u_xx - u has the solution exp(-2t) sin(x + 1), and zero rows of M hold its ends."""
    x, inner = np.linspace(0, 1, 300), scipy.sparse.diags_array(np.r_[0.0, np.ones(298), 0])
    mass, second = (
        inner @ scipy.sparse.diags_array(row, offsets=[-1, 0, 1], shape=(300, 300))
        for row in ([1 / 12, 5 / 6, 1 / 12], 299**2 * np.array([1.0, -2, 1]))
    )
    ends = scipy.sparse.eye_array(300) - inner
    bcoo, values = BCOO.from_scipy_sparse(second - ends), ends @ np.sin(x + 1)
    operator = js.Linear(
        lambda a: a * bcoo,
        source=lambda t, a: a * values * jnp.exp(-2 * t),
        mass=mass,
        subsolver="radau-3",
    )
    problem = js.Problem([operator, js.balanced(decay)], (0, 1), np.sin(x + 1), 1.0)
    study = js.convergence(problem, "strang", steps=[32, 64, 128], timing=False)
    assert study.orders["strang"] == pytest.approx(2, abs=0.2)
    assert gap(study.reference, np.exp(-2) * np.sin(x + 1)) < 1e-6


@pytest.mark.parametrize(
    ("operator", "method", "message"),
    [
        (constrained(None), "strang", "singular mass matrix, which only subsolver='radau-5'"),
        (constrained("crank-nicolson", MIXING), "strang", "singular mass matrix, which only"),
        (constrained("radau-5"), "etdrk4", "singular mass matrix, and so no right-hand side"),
        (constrained("radau-3", matrix=INDEX_TWO), "strang", "index is above 1"),
        (constrained("radau-3", MIXING, matrix=INDEX_TWO), "strang", "index is above 1"),
        (constrained("radau-3", matrix=MASS), "strang", "no unique solution"),
        (js.Linear(lambda t, args: t * MATRIX, mass=MASS, subsolver="radau-3"), "lie", "on time"),
    ],
)
def test_other_singular_cases_are_refused(operator, method, message):
    with pytest.raises(ValueError, match=message):
        js.solve([operator], (0, 1), exact(0), steps=1, method=method)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("mixing", "matrix"), [(None, INDEX_TWO), (MIXING, MATRIX)])
def test_they_are_refused_in_a_large_matrix(mixing, matrix):
    with pytest.raises(ValueError, match="index is above 1.*zero row"):
        js.solve([constrained("radau-3", mixing, 200, matrix)], (0, 1), np.ones(400), steps=1)


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("subsolver", "method"),
    [(None, "strang"), ("crank-nicolson", "strang"), ("radau-3", "strang"), ("radau-5", "etdrk4")],
)
def test_a_traced_mass_is_checked_as_the_solve_runs(subsolver, method):
    def status(mass, matrix):
        operator = js.Linear(matrix, mass=mass, subsolver=subsolver)
        return js.solve([operator], (0, 1), exact(0), steps=2, method=method).status

    masses, matrices = np.stack([np.eye(2), MASS, MASS]), np.stack([MATRIX, MATRIX, INDEX_TWO])
    refused = js.Status.SINGULAR_MASS
    expected = [0, 0 if subsolver == "radau-3" else refused, refused]
    assert jax.jit(jax.vmap(status))(MIXING @ masses, MIXING @ matrices).tolist() == expected
