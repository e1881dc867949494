"""Sparse matrices, and the series that they share with `Affine`."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR
from jax.sharding import Mesh, PartitionSpec
from scipy.sparse.linalg import aslinearoperator, expm_multiply

import jaxsplit as js
from tests.support import central_difference, gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.usefixtures("small_sparse_stays_sparse")]
N = 120
X = np.linspace(0, 1, N)
ROUGH = 1 + np.random.default_rng(0).normal(size=N)


def band(values, offsets, n=N):
    return sp.diags_array(np.array(values, float), offsets=offsets, shape=(n, n)).tocsr()


def star(n):
    """The Laplacian of a graph in which one node has all others as neighbours."""
    links = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return (links + links.T - sp.diags_array((links + links.T).sum(0))).tocsr()


SECOND, UPWIND = N**2 * band([1, -2, 1], [-1, 0, 1]), N * band([1, -1], [-1, 0])
SCATTERED = sp.random_array((N, N), density=0.04, rng=1)
MATRICES = {
    "diffusion": 0.02 * SECOND,
    "upwind": 0.5 * UPWIND,
    "schrodinger": 1j * (2e-3 * SECOND - sp.diags_array(20 * X**2)),
    "centred": 0.5 * (UPWIND - UPWIND.T),
    "advection and diffusion": 3e-3 * SECOND + 0.3 * UPWIND,
    "growth": 0.1 * SECOND + 9 * sp.eye_array(N),
    "absorbing": 1e-3j * SECOND - sp.diags_array(50 * X**8),
    "fourth order": 0.01 * N**2 * band(np.array([-1, 16, -30, 16, -1]) / 12, [-2, -1, 0, 1, 2]),
    "uneven cells": sp.diags_array(0.01 + 0.1 * X**2) @ SECOND,
    "scattered": 2 * SCATTERED - 4 * sp.eye_array(N),
    "long row": star(N),
    "zero": sp.csr_array((N, N)),
}


def end(operator, y0, **keywords):
    return js.solve([operator], (0, 1), y0, **{"steps": 1} | keywords).y


def relative(found, expected):
    return gap(found, expected) / abs(expected).max()


@pytest.mark.sampled
@pytest.mark.parametrize("name", MATRICES)
def test_matches_scipy(name):
    matrix = MATRICES[name]
    assert relative(end(js.Linear(matrix), ROUGH), expm_multiply(matrix.tocsc(), ROUGH)) < 1e-12


@pytest.mark.sampled
@pytest.mark.parametrize("name", MATRICES)
def test_so_does_a_matrix_that_is_traced(name):
    matrix = BCOO.from_scipy_sparse(MATRICES[name].astype(complex))
    padded = BCOO.fromdense(matrix.todense(), nse=6 * N)
    assert relative(traced_end(padded), expm_multiply(MATRICES[name].tocsc(), ROUGH)) < 1e-12


@jax.jit
def traced_end(matrix):
    return end(js.Linear(matrix), ROUGH)


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["diffusion", "upwind", "schrodinger"])
def test_complex_steps_and_single_precision(name, tuning):
    matrix = MATRICES[name]
    run = jax.jit(lambda y: end(js.Split([js.Linear(matrix)] * 2, "clt2"), y, steps=8))
    expected = expm_multiply(2 * matrix.tocsc(), ROUGH)
    if name != "schrodinger":  # Complex steps amplify its fast modes, and their rounding.
        assert relative(run(ROUGH), expected) < 1e-12
    single = js.solve([js.Linear(matrix)], (0, 2), ROUGH.astype(np.float32), steps=2).y
    assert single.real.dtype == np.float32 and relative(single, expected) < 3e-4


@pytest.mark.sampled
@pytest.mark.parametrize(
    "form",
    [
        sp.csc_matrix,
        sp.dok_array,
        lambda a: sp.dia_array(a.astype(int)),
        BCOO.from_scipy_sparse,
        BCSR.from_scipy_sparse,
        lambda a: BCOO.fromdense(a.toarray(), n_batch=1),
        lambda a: BCOO.from_scipy_sparse(a / 2) + BCOO.from_scipy_sparse(a / 2),
        lambda a: lambda args: a,
    ],
)
def test_formats(form):
    matrix, y0 = band([2, -3, 1], [-1, 0, 2], 9), ROUGH[:9]
    operator = js.Linear(form(matrix))
    expected = scipy.linalg.expm(matrix.toarray()) @ y0
    assert gap(end(operator, y0), expected) < 1e-14
    assert gap(operator.field(0.0, y0, None), matrix @ y0) < 1e-14


def test_what_is_no_matrix_is_named():
    with pytest.raises(TypeError, match="has no entries.*js.Affine"):
        js.Linear(aslinearoperator(SECOND))
    with pytest.raises(ValueError, match=r"shape \(120, 120\).*pass axis=\(0, 1\)"):
        end(js.Linear(SECOND), ROUGH.reshape(10, 12))
    with pytest.raises(TypeError, match="BCOO.from_scipy_sparse"):
        end(js.Linear(lambda a: a * SECOND), ROUGH, args=1.0)
    with pytest.raises(Exception, match="BCOO.from_scipy_sparse"):
        end(js.Affine(lambda t, y, args: SECOND @ y), ROUGH)
    with pytest.raises(TypeError, match="A rate is a dense array"):
        js.Diagonal(SECOND)
    with pytest.warns(UserWarning, match=r"lies along the state's last axis.*source\[:, None\]"):
        end(js.Linear(np.eye(2), axis=0, source=np.ones(2)), np.ones((2, 2)))


def test_a_flow_that_decays_keeps_its_digits():
    expected = np.exp(-8 * N**2 * np.sin(np.pi / (2 * N + 2)) ** 2 * 2)
    mode = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
    for matrix in 4 * SECOND, lambda args: BCOO.from_scipy_sparse(4 * SECOND):
        assert expected < 1e-16 and relative(end(js.Linear(matrix), mode), expected * mode) < 1e-9


@pytest.mark.parametrize(("dtype", "within"), [(np.float64, 1e-11), (np.float32, 2e-3)])
def test_a_wave_equation_in_any_units(dtype, within):
    squares, modes = np.linalg.eigh(SECOND.toarray())
    for speed in 1e-12, 1.0, 340.0, 3e8, 1e13:
        matrix = sp.block_array([[None, sp.eye_array(N)], [speed**2 * SECOND, None]])
        for length in 1e-3, 0.1, 2:
            y0 = np.append(ROUGH, 0 * ROUGH).astype(dtype)
            y = js.solve([js.Linear(matrix)], (0, length / speed), y0, steps=1).y
            expected = modes @ (np.cos(length * np.sqrt(-squares)) * (modes.T @ ROUGH))
            assert relative(y[:N], expected) < within


def test_entries_in_their_own_units():
    matrix, sizes = MATRICES["advection and diffusion"], np.where(np.arange(N) % 2, 1e12, 1)
    scaled = sp.diags_array(sizes) @ matrix @ sp.diags_array(1 / sizes)
    found = end(js.Linear(scaled), sizes * ROUGH) / sizes
    assert relative(found, expm_multiply(matrix, ROUGH)) < 1e-12


@pytest.mark.parametrize("matrix", [1e9 * SECOND, 1e9 * UPWIND, np.nan * SECOND, -SECOND])
def test_a_flow_that_is_out_of_reach_says_so(matrix):
    with pytest.raises(js.SolveError, match="too stiff for its step or not finite"):
        end(js.Linear(matrix), ROUGH)


def test_a_changed_matrix_is_seen_and_compiles_nothing(compilations):
    matrix = BCOO.from_scipy_sparse(0.01 * SECOND)
    operator = js.Linear(matrix)
    end(operator, ROUGH)
    doubled = jax.tree.map(lambda x: 2 * x if x is matrix.data else x, operator)
    compilations.clear()
    assert relative(end(doubled, ROUGH, steps=3), expm_multiply(0.02 * SECOND, ROUGH)) < 1e-12
    assert not compilations


@pytest.mark.sampled
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_the_entries_also_at_rest(mode, tuning):
    matrix = BCOO.from_scipy_sparse(band([30, -50, 10], [-1, 0, 2], 6))
    dense, y0 = np.asarray(matrix.todense()), ROUGH[:6]

    def result(data, y0):
        return end(js.Linear(BCOO((data, matrix.indices), shape=(6, 6))), y0, steps=2)

    both = jax.jit(mode(result, (0, 1)))
    units = (np.outer(np.eye(6)[i], np.eye(6)[j]) for i, j in np.asarray(matrix.indices))
    expected = np.array([scipy.linalg.expm_frechet(dense, unit)[1] @ y0 for unit in units]).T
    assert relative(both(matrix.data, y0)[0], expected) < 1e-10
    assert relative(both(matrix.data, 0 * y0)[1], scipy.linalg.expm(dense)) < 1e-10
    assert gap(both(0 * matrix.data, y0)[0].sum(0), y0[matrix.indices[:, 1]]) < 1e-13


@pytest.mark.exhaustive
def test_derivatives_through_a_concrete_matrix(tuning):
    matrix, weights = MATRICES["diffusion"] * 60, np.sin(3 * X)  # It takes several substeps.

    def total(y0, t1, time):
        keywords = {"steps": 1, "save_at": time[None]}
        return js.solve([js.Linear(matrix)], (0, t1), y0, **keywords).ys[0] @ weights

    exponential = scipy.linalg.expm(0.7 * matrix.toarray())
    known = jax.jit(jax.grad(lambda y0: total(y0, 1.0, np.array(0.7))))(ROUGH)
    assert relative(known, exponential @ weights) < 1e-10
    by_time = jax.jit(jax.grad(lambda t1, time: total(weights, t1, time), 1))
    assert by_time(1.0, 0.7) == pytest.approx(weights @ matrix @ exponential @ weights, rel=1e-8)
    assert by_time(1.0, 0.0) == pytest.approx(weights @ matrix @ weights, rel=1e-8)


@pytest.mark.exhaustive
def test_lanes_and_shards_with_their_own_stiffness():
    second = BCOO.from_scipy_sparse(SECOND)

    def total(d):
        operator = js.Linear(lambda d: d * second)
        return js.solve([operator], (0, 1), ROUGH, steps=1, args=d, throw=False).y.sum()

    rates = np.array([0, 1e-4, 0.3, 1e9])
    expected = [(scipy.linalg.expm(d * SECOND.toarray()) @ ROUGH).sum() for d in rates[:3]]
    mesh, spec = Mesh(np.array(jax.devices()), ("x",)), PartitionSpec("x")
    both = jax.vmap(jax.value_and_grad(total))
    values, slopes = jax.jit(jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec))(rates)
    np.testing.assert_allclose(values, [*expected, np.nan], 1e-10)
    assert slopes[2] == pytest.approx(central_difference(total, 0.3, 1e-4), rel=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("axis", [0, (0, 2), (2, 1), (1, 2)])
@pytest.mark.parametrize("form", [sp.csr_array, np.asarray])
def test_axes_and_a_source(axis, form):
    y0, joint = np.sin(np.arange(18.0)).reshape(3, 2, 3), axis in ((2, 1), (1, 2))
    matrix = np.triu(np.cos(np.arange(36.0)).reshape(6, 6), -1)[: 3 + 3 * joint, : 3 + 3 * joint]
    formulas = {0: ["ai,ijk"], (0, 2): ["ai,ijk", "ck,ijk->ijc"]}
    formulas |= {(2, 1): ["cbkj,ijk->ibc"], (1, 2): ["bcjk,ijk->ibc"]}
    tensor = matrix.reshape([y0.shape[a] for a in axis] * 2) if joint else matrix
    units = np.eye(18).reshape(18, 3, 2, 3)
    whole = np.array([sum(np.einsum(f, tensor, u) for f in formulas[axis]).ravel() for u in units])
    for source in None, np.array([[1.0, 2.0, 3.0]]):
        column = np.zeros(18) if source is None else np.tile(source[0], 6)
        larger = scipy.linalg.expm(np.block([[whole.T, column[:, None]], [np.zeros((1, 19))]]))
        found = end(js.Linear(form(matrix), axis, source=source), y0, steps=2)
        assert relative(found.ravel(), (larger @ np.append(y0, 1))[:-1]) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize("size", [10**5, 10**6])
def test_memory_is_linear_also_with_one_long_row(size):
    matrix = band([1, -2, 1], [-1, 0, 1], size) + star(size) / size
    y0 = np.cos(np.arange(size) / 3.0)
    run = jax.jit(lambda matrix, y0: end(js.Linear(matrix), y0))
    traced = run.lower(BCOO.from_scipy_sparse(matrix), y0).compile().memory_analysis()
    assert traced.temp_size_in_bytes < 120 * matrix.nnz
    if size == 10**5:
        assert gap(end(js.Linear(matrix), y0), expm_multiply(matrix, y0)) < 1e-12
        bound = js.Linear(matrix).bind_to(js.operators.binding.binder.Binder.of(y0, None))
        assert sum(getattr(x, "nbytes", 0) for x in jax.tree.leaves(bound)) < 20 * matrix.nnz


def test_adaptive_steps_at_any_scale():
    operators = [js.Linear(1e-3 * SECOND), lambda t, u, size: u * (1 - u / size)]
    problem, bump = js.Problem(operators, (0, 1), None), np.exp(-((20 * X - 10) ** 2))
    plain, *others = (
        problem.solve(y0=size * bump, args=size, rtol=1e-6, max_steps=9999).y / size
        for size in (1.0, 1e-12, 1e12)
    )
    assert gap(others, [plain, plain]) < 1e-6
