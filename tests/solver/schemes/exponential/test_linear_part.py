"""Which operators make up L, and that they are then taken exactly, however stiff they are."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxsplit as js
from jaxsplit._jax.unstable.jaxprs import equations, inner_jaxprs, type_of
from tests.support import ONCE, central_difference, gap, matrices, order_of, truth

pytestmark = [
    pytest.mark.quick_compile,
    pytest.mark.standard_promotion,
    pytest.mark.usefixtures("small_sparse_stays_sparse"),
]
K = np.fft.fftfreq(6, 1 / 6)
RATES = -np.array([0, 1, 3, 10, 100, 1000.0])
A, B = (100 * (x - x.T) / 30 - 100 * x @ x.T for x in matrices(2, size=6))
GRID = np.sin(np.arange(36.0) ** 2).reshape(6, 6)
FIELDS = {"u": GRID, "v": GRID[0], "total": 0.5}
DIFFUSION = js.Fourier(-100 * K**2 + 1j * K)
# Linear operators that all belong to L, and a state.
LINEAR = {
    "diagonal": ([js.Diagonal(RATES), js.Diagonal(lambda a: a * RATES[:, None])], GRID),
    "fourier": ([DIFFUSION, js.Fourier(lambda a: -a * K**4)], GRID),
    "first axis": ([js.Fourier(-100 * K[:, None] ** 2, axes=0)], GRID),
    "complex": ([js.Fourier(-100j * (K**2 + K[:, None] ** 2))], GRID + 0j),
    "real and complex": ([DIFFUSION], [GRID, 1j * GRID[0]]),
    "dense": ([js.Linear(A, source=K), js.Linear(B, axis=1)], GRID),
    "two axes": ([js.Linear(A, (0, 1))], GRID),
    "sparse": ([js.Linear(scipy.sparse.csr_array(A), source=K)], GRID),
    "sparse and dense": ([js.Linear(scipy.sparse.csr_array(A)), js.Linear(B)], GRID),
    "affine": ([js.Affine(lambda t, y, a: A @ y + 1), js.Affine(lambda t, y, a: y @ B)], GRID),
    "keys": ([js.Part("u", DIFFUSION), js.Part("v", js.Fourier(-300 * K**2))], FIELDS),
    "rows": ([js.Part(0, DIFFUSION), js.Part(np.s_[2:5], DIFFUSION), js.Part(0, DIFFUSION)], GRID),
    "nested": (
        [js.Part("u", js.Part(1, js.Linear(A, source=K))), js.Part("v", js.Linear(B))],
        FIELDS,
    ),
    "overlapping": ([js.Part(np.s_[:3], js.Linear(A)), js.Part(np.s_[2:], js.Linear(B))], GRID),
    "wrapped": ([js.Wrapper(js.Diagonal(RATES)), js.balanced(js.Diagonal(RATES[::-1]))], GRID),
}


def flat_field(operators, y0):
    """The sum of the operators' own fields, on a real vector."""
    parts, unflatten = ravel_pytree(jax.tree.map(lambda x: (np.real(x), np.imag(x)), y0))

    def state(x):
        return jax.tree.map(
            lambda y, p: p[0] + 1j * p[1] if np.iscomplexobj(y) else p[0], y0, unflatten(x)
        )

    def field(t, x):
        terms = [getattr(term, "field", term)(t, state(x), 1.0) for term in operators]
        total = jax.tree.map(lambda *xs: sum(xs), *terms)
        return ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag), total))[0]

    return jax.jit(field), parts, state


def forcing(t, y, args):
    return jax.tree.map(jnp.ones_like, y)


@ONCE
@pytest.mark.parametrize(
    "method", ["etdrk4", pytest.param("exponential-adams-8", marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("name", LINEAR)
def test_a_stiff_linear_part_with_a_constant_source_is_exact(name, method):
    operators, y0 = [forcing, *LINEAR[name][0]], LINEAR[name][1]
    field, start, state = flat_field(operators, y0)
    bordered = np.c_[jax.jacfwd(field, 1)(0.0, start), field(0.0, 0 * start)]
    end = scipy.linalg.expm(np.r_[bordered, 0 * bordered[:1]] / 2) @ np.append(start, 1)
    y = js.solve(operators, (0, 0.5), y0, args=1.0, method=method, steps=3).y
    assert gap(y, state(end[:-1])) < 1e-11
    assert jax.tree.map(np.iscomplexobj, y) == jax.tree.map(np.iscomplexobj, y0)


def reaction(t, y, args):
    return jax.tree.map(lambda x: jnp.cos(3 * t) - x * x, y)


MILD = {
    "sparse": [js.Linear(scipy.sparse.csr_array(A / 100), source=lambda t, a: jnp.sin(t) * K)],
    "affine": [js.Affine(lambda t, y, a: A @ y / 100 + t)],
    "dense, in a part": [js.Part(np.s_[1:], js.Linear(A / 100))],
    # Only the second is L.
    "others": [
        js.Fourier(lambda t, a: -0.1 * t * K**2),
        js.Fourier(-0.1 * K**2),
        js.Fourier(1j * K[:, None], axes=0),
        js.Linear(A / 100),
        js.Split([js.Diagonal(-0.1), js.Pointwise(js.Linear(B / 100))]),
    ],
}


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("method", ["lawson-4", "etdrk4", "exponential-adams-4"])
@pytest.mark.parametrize("name", MILD)
def test_the_order_with_each_kind(name, method):
    problem = js.Problem([*MILD[name], reaction], (0, 0.5), GRID / 2, 1.0)
    field, start, state = flat_field(problem.operators, problem.y0)
    exact = state(truth(field, (0, 0.5), start))
    found = order_of(lambda n: gap(problem.solve(method=method, steps=n).y, exact), 64)
    assert found == pytest.approx(4, abs=0.2)


@ONCE
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "term",
    [
        js.Linear(lambda a: a * A),
        js.Affine(lambda t, y, a: a * A @ y),
        js.Diagonal(lambda a: a * RATES),
    ],
    ids=["dense", "affine", "diagonal"],
)
def test_a_derivative_by_the_linear_part(term):
    @jax.jit
    def end(a):
        keywords = {"args": a, "method": "exponential-adams-4", "steps": 4}
        return js.solve([term, reaction], (0, 0.2), GRID[0] / 2, **keywords).y.sum()

    assert jax.grad(end)(1.0) == pytest.approx(central_difference(end, 1.0), rel=1e-7)


@ONCE
@pytest.mark.parametrize("linear", [js.Diagonal(0.0), js.Part(0, js.Diagonal(0.0))])
def test_a_state_that_the_user_keeps_in_modes(linear):
    """The derivative of the highest mode is no real field, so the user's own transforms drop it."""

    def advection(t, z, args):
        return jnp.fft.rfft(jnp.fft.irfft(1j * np.arange(5) * z))

    z = js.solve([linear, advection], (0, 1), np.ones(5, complex), method="etdrk4", steps=400).y
    assert gap(z, np.exp(1j * np.array([0, 1, 2, 3, 0]))) < 1e-9


@ONCE
@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        (js.Diagonal, np.float32([-1000]), 1000.1),
        (js.Diagonal, np.array([True]), np.array([True])),
        (js.Linear, np.int8([[-100]]), np.int8([[-100]])),
        (js.Fourier, np.float32([-1]), np.float32([1e-9])),
    ],
)
def test_terms_are_added_in_the_precision_of_the_state(kind, first, second):
    y = js.solve([kind(first), kind(second)], (0, 0.01), np.ones(1), method="etdrk4", steps=1).y
    assert gap(y, np.exp(0.01 * (np.float64(first) + np.float64(second)))) < 1e-14


@ONCE
@pytest.mark.parametrize("term", [js.Field(reaction, "rk4"), js.Split([reaction], substeps=9)])
def test_a_remedy_for_stiffness_that_goes_unused_is_named(term):
    with pytest.warns(UserWarning, match="operator 2 .* explicitly, and ignores its sub"):
        js.solve([js.Diagonal(-1.0), term], (0, 1), 1.0, method="etdrk4", steps=2)


@ONCE
def test_a_symbol_that_turns_the_state_complex_is_never_made_real():
    doubtful, keywords = (
        js.Fourier(lambda a: a * K**2),
        {"args": -1j * np.ones(6), "method": "etdrk4"},
    )
    y = js.solve([doubtful], (0, 1), GRID[0], steps=1, **keywords).y
    assert gap(y, np.fft.ifft(np.exp(-1j * K**2) * np.fft.fft(GRID[0]))) < 1e-14
    in_n = js.solve([js.Diagonal(0.0), doubtful], (0, 1), GRID[0], steps=9, throw=False, **keywords)
    assert not in_n.ok


@ONCE
@pytest.mark.parametrize("method", ["etdrk4", "lawson-4", "exponential-adams-4"])
def test_modes_that_no_real_field_has_do_not_grow(method):
    """With a growth rate of 1, rounding errors in those would reach 1e27 by the end."""
    terms = [js.Fourier(np.ones((6, 6))), lambda t, u, args: -(u**3)]
    assert gap(js.solve(terms, (0, 100), GRID + 1.5, method=method, dt=0.05).y, 1) < 1e-5


@ONCE
@pytest.mark.parametrize("method", ["etdrk4", "exponential-adams-6"])
@pytest.mark.parametrize(
    ("name", "transforms"),
    [
        ("kuramoto_sivashinsky", 2),
        ("vorticity", 5),
        ("cahn_hilliard", 2),
        ("kdv", 2),
        ("gray_scott", 4),
    ],
)
def test_a_step_takes_no_more_ffts_than_code_on_modes(name, transforms, method):
    problem = getattr(js.problems, name)(16)
    found = collections.Counter()
    jaxpr = jax.make_jaxpr(lambda n: problem.solve(method=method, steps=n).y)(9).jaxpr
    for loop in (x for x in equations(jaxpr) if x.primitive.name == "while"):
        for eqn in (x for body in inner_jaxprs(loop) for x in equations(body)):
            if eqn.primitive.name == "fft":
                found[id(loop)] += np.prod(
                    type_of(eqn.invars[0]).shape[: -len(eqn.params["fft_lengths"])]
                )
    assert max(found.values()) == transforms * js.get_method(method, 2).n_flows
