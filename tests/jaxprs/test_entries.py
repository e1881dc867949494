"""A field taken entry by entry has the same values, and a pattern that hides no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.jaxprs.partials import Partials
from jaxsplit.numerics.stiff.elimination import markowitz_order, sparse_factors
from jaxsplit.numerics.stiff.system import small_system
from jaxsplit.problems._air import chemistry
from tests.support import gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
Y = np.array([0.3, 1.2, 0.7, 2.0])
ORDERS = np.array([[1, 0, 0, 0], [0, 2, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
SPARSE = np.diag([1.0, 2, 3, 4]) + np.diag([5.0], 3)
PICKS = np.array([1, 1, 3, 0])

# Those whose pattern is found exactly.
EXACT = {
    "unpacked": lambda y: jnp.stack([a * b for a, b in zip(y, y[::-1], strict=True)]),
    "rolled": lambda y: jnp.roll(y, 1) * jnp.exp(y),
    "gathered": lambda y: y[PICKS] ** 2,
    "set": lambda y: jnp.zeros(4).at[1].set(y[0] * y[3]).at[2:].set(y[:2]),
    "added": lambda y: y.at[PICKS].add(jnp.sin(y)).at[9].add(y[0], mode="drop"),
    "subtracted": lambda y: jnp.zeros(4).at[PICKS].subtract(y * y),
    "matrix": lambda y: SPARSE @ (y * y) + y @ SPARSE,
    "mass action": lambda y: jnp.prod(y[None] ** ORDERS, axis=1),
    "masked": lambda y: jnp.where(ORDERS > 0, y[None], 1.0).prod(1) + (SPARSE * y[None]).sum(1),
    "padded": lambda y: jnp.diff(jnp.pad(y.reshape(2, 2).T.ravel(), (1, 0))),
    "batched": lambda y: jnp.einsum("bi,bj->bj", y.reshape(2, 2), y.reshape(2, 2)).ravel(),
    "constant": lambda y: jnp.ones(4),
}
# Those that have an operation with no rule, or a derivative that is 0 only at this point.
SAFE = {
    "switched": lambda y: jnp.where(y[0] > 5, y[::-1], y),
    "looked up": lambda y: y[(y[1] + PICKS).astype(int) % 4],
    "filled": lambda y: y.at[PICKS + 2].get(mode="fill", fill_value=1.0),
    "sorted": lambda y: jnp.sort(y) + jnp.cumsum(y) + jax.nn.relu(y),
    "looped": lambda y: jax.lax.fori_loop(0, 3, lambda k, x: jnp.roll(x, 1) * y, y),
    "branched": lambda y: jax.lax.cond(y[0] > 0, lambda: y * y[2], lambda: y),
    "transformed": lambda y: jnp.fft.ifft(jnp.fft.fft(y) ** 2).real,
    "table": lambda y: jnp.interp(y, np.arange(4.0), Y),
}


@pytest.mark.parametrize("name", [*EXACT, *SAFE])
def test_values_derivatives_and_pattern(name):
    f, t = (EXACT | SAFE)[name], jnp.zeros(())
    system = small_system(lambda t, y: f(y), t, jnp.asarray(Y), {}, solves=True)
    partials: Partials = system.partials
    values, found = jax.jit(lambda y: partials.with_derivatives([*y, t], partials.pattern))(Y)
    value, expected = jax.jit(lambda y: (f(y), jax.jacfwd(f)(y)))(Y)
    jacobian = np.zeros((4, 4))
    for place, x in found.items():
        jacobian[place] = x
    assert gap(np.array(values), value) < 1e-14 and gap(jacobian, expected) < 1e-14
    if name in EXACT:
        assert partials.pattern == set(map(tuple, np.argwhere(expected)))


def test_pollu_has_86_entries_and_fills_in_few():
    args, t = js.problems.pollu(2).args, jnp.zeros(())
    system = small_system(lambda t, y: chemistry(t, y, args), t, jnp.ones(20), {}, solves=True)
    assert len(system.pattern | {(k, k) for k in range(20)}) == 86
    assert sum(1 + len(x.rows) + len(x.columns) for x in system.pivots) <= 95


@pytest.mark.parametrize("seed", range(5))
def test_sparse_elimination_solves_random_systems(seed):
    chance = np.random.default_rng(seed)
    matrix, b = 0.3 * chance.normal(size=(8, 8)) * (chance.random((8, 8)) < 0.3), chance.random(8)
    scaled = {(i, j): matrix[i, j] for i, j in np.argwhere(matrix).tolist()}
    solve, _ = sparse_factors(markowitz_order(8, scaled), scaled)
    assert gap(np.array(solve(list(b))), np.linalg.solve(np.eye(8) - matrix, b)) < 1e-13
