"""Many small arrays of a state share stacks. That changes no result, and shortens the program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax.stacking import Stacking
from jaxsplit._jax.unstable.jaxprs import equations
from jaxsplit.jaxprs.alike import field_on_stacks
from tests.support import ONCE, gap, truth

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
COUNT = 18
ROWS = np.linspace(0.5, 1.5, 2 * COUNT).reshape(COUNT, 2)


def alike(t, y, a):
    return jax.tree.map(lambda x: -a * x * x, y)


def ring(t, y, a):
    return [jnp.sin(x + t) for x in y[-1:] + y[:-1]]


def ring_of_rows(t, y, a):
    return jnp.sin(jnp.roll(y, 1, 0) + t)


def like(y, rows):
    return list(rows) if isinstance(y, list) else rows


KEYWORDS = {
    "saves": {"steps": 8, "save_at": [0.3, 1], "save_fn": lambda t, y, a: y[3], "method": "clt2"},
    "after_step": {"dt": 0.15, "after_step": lambda t, y, a: like(y, 0.9 * jnp.array(y)[::-1])},
    "stop_when": {"steps": 8, "stop_when": lambda t, y, a: y[1][0] - 0.7, "jumps": [0.1]},
    "events": {
        "steps": 8,
        "events": [
            js.Event(
                lambda t, y, a: y[1][0] - 0.7,
                lambda t, y, a: like(y, jnp.array(y) + 1),
                direction=1,
            )
        ],
    },
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", KEYWORDS)
def test_a_list_of_arrays_gives_what_one_array_does(name):
    def results(coupling, y0):
        sol = js.solve([alike, coupling, js.Diagonal(0.1)], (0, 1), y0, args=0.7, **KEYWORDS[name])
        return jnp.array(sol.y), sol.t, sol.ys

    assert gap(results(ring, list(ROWS)), results(ring_of_rows, ROWS)) < 1e-13


@ONCE
@pytest.mark.sampled
def test_adaptive_steps_keep_each_arrays_units_and_tolerance():
    units = np.geomspace(1e-12, 1, COUNT)

    def scaled(t, y, a):
        plain = [x / unit for x, unit in zip(y, units, strict=True)]
        return [x * unit for x, unit in zip(ring(t, plain, a), units, strict=True)]

    def field(t, y):
        return -y + np.sin(np.roll(y, 2) + t)

    y0, keywords = list(units[:, None] * ROWS), {"rtol": 1e-8, "atol": list(1e-9 * units)}
    sol = js.solve(
        [scaled, js.Diagonal(-1.0)], (0, 1), y0, method="cstrang3", save_at=[1], **keywords
    )
    assert (
        gap(np.ravel(np.array(sol.y) / units[:, None]), truth(field, (0, 1), ROWS.ravel())) < 1e-7
    )
    assert gap([x[0] for x in sol.ys], sol.y) == 0


@pytest.mark.exhaustive
def test_the_gradient_by_each_array_beside_arrays_of_other_kinds():
    y0 = {"rows": list(ROWS), "wave": np.array([0.5j]), "grid": np.linspace(0, 1, 2000)}

    def total(y0):
        y = js.solve([alike], (0, 1), y0, args=1.0, steps=100, subsolver="rk4").y
        return sum(x.real.sum() for x in jax.tree.leaves(y))

    assert gap(jax.grad(total)(y0), jax.tree.map(lambda x: (1 + x) ** -2, y0)) < 1e-8


@ONCE
def test_the_program_hardly_grows_with_the_arrays():
    def size(count):
        gradient = jax.grad(lambda y: sum(js.solve([alike], (0, 1), y, args=1.0, steps=9).y))
        return len(list(equations(jax.make_jaxpr(gradient)([1.0] * count).jaxpr)))

    assert size(48) < 5 * size(1)


@ONCE
@pytest.mark.parametrize(
    "field",
    [
        lambda t, y, a: [x * k for k, x in enumerate(y)],
        lambda t, y, a: [x * a[k] for k, x in enumerate(y)],
        lambda t, y, a: [x * ROWS[k] for k, x in enumerate(y)],
        lambda t, y, a: [x * y[0] for x in y],
        lambda t, y, a: [x ** (2 + (k == 7)) for k, x in enumerate(y)],
        lambda t, y, a: [jnp.roll(x, k == 7) for k, x in enumerate(y)],
        lambda t, y, a: [jnp.cos(x) if k == 7 else jnp.sin(x) for k, x in enumerate(y)],
        lambda t, y, a: y[::-1],
        lambda t, y, a: [jnp.where(x > 1, x[::-1], t) / x.sum() for x in y],
        lambda t, y, a: [jnp.zeros(2) + t for x in y],
    ],
)
def test_a_field_on_stacks_is_the_field(field):
    y, a = list(jnp.array(ROWS)), jnp.arange(COUNT) / 3
    stacking = Stacking.of(y)
    found = jax.jit(lambda z: field_on_stacks(stacking, field, 0.3, z, a))(stacking.stacked(y))
    assert gap(stacking.unstacked(found), field(0.3, y, a)) < 1e-14
