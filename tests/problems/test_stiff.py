"""The stiff problems against published values and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxsplit as js
from jaxsplit.problems._air import SPECIES, START, chemistry
from jaxsplit.problems._heart_cell import AT_REST, CONDUCTANCES, heart_cell
from tests.support import gap, order_of

# The first four species of POLLU at t = 60, from the test set for initial value problems.
POLLU_AT_60 = 5.64625548e-2, 1.34248413e-1, 4.13973433e-9, 5.52314021e-3
NITROGEN = {"NO2": 1, "NO": 1, "PAN": 1, "HNO3": 1, "NO3": 1, "N2O5": 2}

# The potential in mV along the stimulated edge of Niederer's slab, from the reference solution of
# pythOS: at its first 8 nodes after 2 and 4 ms, and at every fourth after 10, 20, 30 and 40 ms.
SLAB_EARLY = [
    [53.489, 51.383, 36.004, -56.677, -80.883, -84.674, -85.168, -85.226],
    [23.196, 22.11, 19.488, 15.26, 25.826, -65.75, -82.429, -84.833],
]
SLAB_LATE = [
    [
        14.388,
        13.665,
        14.892,
        -84.784,
        -85.247,
        -85.247,
        -85.247,
        -85.247,
        -85.247,
        -85.247,
        -85.247,
    ],
    [17.144, 15.356, 13.577, 13.437, 17.446, -84.314, -85.266, -85.267, -85.267, -85.267, -85.267],
    [20.275, 19.208, 17.398, 15.585, 13.864, 13.385, 17.547, -83.506, -85.284, -85.285, -85.285],
    [22.248, 21.88, 20.924, 19.534, 17.769, 15.919, 14.134, 13.386, 17.237, -81.703, -85.297],
]


@pytest.mark.quick_compile
def test_the_mechanism_of_pollu_gives_the_published_values():
    args = js.problems.pollu(2).args
    field = jax.jit(lambda t, y: chemistry(t, y, args))
    y0, jacobian = [START.get(name, 0.0) for name in SPECIES], jax.jit(jax.jacfwd(field, 1))
    y = solve_ivp(field, (0, 60), y0, "Radau", rtol=1e-9, atol=1e-20, jac=jacobian).y[:, -1]
    np.testing.assert_allclose(y[:4], POLLU_AT_60, 1e-8)


@pytest.mark.exhaustive
@pytest.mark.quick_compile
def test_pollu_with_transport_agrees_with_scipy_in_every_species_and_keeps_its_nitrogen():
    problem = js.problems.pollu(4)

    @jax.jit
    def field(t, y):
        y = y.reshape(20, 4)
        behind, ahead = jnp.roll(y, 1, 1), jnp.roll(y, -1, 1)
        moved = 1e-4 * 16 * (behind - 2 * y + ahead) - 0.01 * 4 * (y - behind)
        return (jax.vmap(lambda y: chemistry(t, y, problem.args), 1, 1)(y) + moved).ravel()

    options = {"rtol": 1e-8, "atol": 1e-24, "jac": jax.jit(jax.jacfwd(field, 1))}
    exact = solve_ivp(field, (0, 60), problem.y0.ravel(), "Radau", **options).y[:, -1]
    y = problem.solve(steps=600, nonnegative=True).y
    np.testing.assert_allclose(y.ravel(), exact, 1e-3)
    atoms = np.array([NITROGEN.get(name, 0) for name in SPECIES], float)
    assert (atoms @ y).sum() == pytest.approx(float((atoms @ problem.y0).sum()), rel=1e-12)

    still = np.array([[START.get(name, 0.0)] * 4 for name in SPECIES])
    y = problem.solve(y0=still, steps=20, nonnegative=True).y
    np.testing.assert_allclose(y[:4, 0], POLLU_AT_60, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.crossed  # The gallery's test holds the first 4 ms to the same reference.
def test_the_slab_follows_the_reference():
    saves = [2, 4, 10, 20, 30, 40]
    ys = js.problems.niederer().solve(dt=0.02, jumps=[2.0], save_at=saves).ys
    edge = np.asarray(ys["V"])[:, :, 0, 0]
    assert (
        gap(edge[:2, :8], np.array(SLAB_EARLY)) < 1 and gap(edge[2:, ::4], np.array(SLAB_LATE)) < 1
    )


@pytest.mark.exhaustive
@pytest.mark.quick_compile
def test_one_heart_cell_fires_with_order_two_and_recovers():
    args, saves = {**CONDUCTANCES, "stimulus": -35.0, "duration": 0.0}, [250.0, 330.0]
    start = {**AT_REST, "V": -39.0}  # Above the kinks of the sodium gates.

    def field(t, y):
        return jnp.stack(
            jax.tree.leaves(heart_cell(t, dict(zip(sorted(start), y, strict=True)), args))
        )

    exact = solve_ivp(
        jax.jit(field), (0, 1), jax.tree.leaves(start), "DOP853", rtol=1e-12, atol=1e-14
    ).y[:, -1]
    cell = js.Problem([js.Field(heart_cell, "rush-larsen")], (0, 1), start, args)

    def error(steps):
        return gap(np.array(jax.tree.leaves(cell.solve(steps=steps, jumps=[]).y)), exact)

    assert order_of(error, 1000) == pytest.approx(2, abs=0.2)
    plateau, rest = cell.solve(t_span=(0, 330), dt=0.05, jumps=[], save_at=saves).ys["V"]
    assert plateau > -40 and rest < -80  # The paper's action potential lasts about 300 ms.
