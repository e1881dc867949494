"""What a bound linear kind offers to a scheme, against SciPy on its dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxsplit as js
from jaxsplit.operators.binding.binder import Binder
from jaxsplit.operators.linear.generator import When
from tests.support import decay, gap, matrices

pytestmark = [
    pytest.mark.quick_compile,
    pytest.mark.standard_promotion,
    pytest.mark.usefixtures("small_sparse_stays_sparse"),
]
M, K, EYE = matrices(1, size=4)[0], np.fft.fftfreq(4, 1 / 4), np.eye(4)
DFT = np.fft.fft(EYE)
VECTORS = list(np.random.default_rng(0).normal(size=(3, 4, 4)))
# Each kind on a state of shape (4, 4), with its matrix on the flattened state.
KINDS = {
    "diagonal": (js.Diagonal(M), np.diag(M.ravel())),
    "dense": (js.Linear(M, source=np.ones(4)), np.kron(EYE, M)),
    "two axes": (js.Linear(M, (0, 1)), np.kron(EYE, M) + np.kron(M, EYE)),
    "sparse": (js.Linear(scipy.sparse.csr_array(M)), np.kron(EYE, M)),
    "affine": (js.Affine(lambda t, y, args: M @ y + 1), np.kron(M, EYE)),
    "fourier": (
        js.Fourier(-(K**2)),
        np.kron(EYE, np.linalg.solve(DFT, -(K**2)[:, None] * DFT).real),
    ),
    "mass": (js.Linear(M, mass=EYE + M.T), np.kron(EYE, np.linalg.solve(EYE + M.T, M))),
    "coupled": (js.Fourier(M[..., None], coupled=True), np.kron(M, EYE)),
    "part": (js.Part(1, js.Linear(M)), np.kron(np.diag(EYE[1]), M)),
    "wrapped": (js.Wrapper(js.Diagonal(M)), np.diag(M.ravel())),
}


def generator_of(operator, complex_steps=False):
    return (
        Binder.of(VECTORS[0], None, order=2, complex_steps=complex_steps).bind(operator).generator
    )


@pytest.mark.parametrize("h", [0.3, pytest.param(0.3 + 0.2j, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", KINDS)
def test_products_phi_functions_and_solves(name, h):
    operator, matrix = KINDS[name]
    generator, vectors = generator_of(operator, h.imag != 0), [0 * h + x for x in VECTORS]

    @jax.jit
    def results(h, y, *more):
        when = When.never(h)
        prepared, factors = (
            generator.prepare(when, h, y, None, 2),
            generator.factor(when, h, y, None),
        )
        return (
            (generator.product(when, y, None), None),
            generator.phi_sum(when, h, [y, *more], None, prepared),
            generator.solve(when, h, 1e-20 * y, None, factors),
        )

    (product, total, solution), statuses = zip(*results(jnp.asarray(h), *vectors), strict=True)
    y, first, second = (x.ravel() for x in vectors)
    # The exponential of this bordered matrix holds phi(1, hA) first + phi(2, hA) second.
    bordered = scipy.linalg.block_diag(h * matrix, [[0, 1], [0, 0]])
    bordered[:16, 16:] = np.stack([second, first], 1)
    assert not any(statuses)
    assert gap(product.ravel(), matrix @ y) < 1e-13
    assert gap(total.ravel(), (scipy.linalg.expm(bordered) @ np.r_[y, 0, 1])[:16]) < 1e-12
    assert gap(1e20 * solution.ravel(), np.linalg.solve(np.eye(16) - h * matrix, y)) < 1e-10


def test_a_singular_solve_fails():
    h, generator = jnp.asarray(1.0), generator_of(js.Affine(lambda t, y, args: y))
    _, status = generator.solve(When.never(h), h, jnp.asarray(VECTORS[0]), None, None)
    assert status == js.Status.SUBSOLVER_FAILED


def test_other_kinds_have_no_generator():
    assert generator_of(decay) is None and generator_of(js.Part(0, decay)) is None
