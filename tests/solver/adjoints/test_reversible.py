"""`checkpoint="reversible"`: reverse mode that undoes the steps in place of storing them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsplit as js
from tests.support import ONCE, central_difference, gap, matrices

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
X, K = 2 * np.pi * np.arange(32) / 32, np.fft.fftfreq(32, 1 / 32)
WAVE = (1 + 0.3 * np.cos(X)) * np.exp(1j * np.sin(X))
KINETIC = js.Fourier(lambda a: -0.5j * a[0] * K**2)
CONTACT = js.Exact(lambda t, h, u, a: u * jnp.exp(-1j * h * a[1] * (u * u.conj())))
DRIVE = js.Diagonal(lambda t, a: -1j * np.cos(X) * jnp.sin(a[2] * t))
PULSE = js.Diagonal(lambda t, a: -1j * np.cos(X) * jnp.where(t < 0.4 * a[2], 2.0, -1.0))
DRIFT = js.Exact(lambda t, h, y, a: {**y, "q": y["q"] + h * y["p"]})
KICK = js.Exact(lambda t, h, y, a: {**y, "p": y["p"] - h * a * jnp.sin(y["q"])})
A = np.array([0.7, 1.3, 0.9])


def loss_of(sol):
    values = jax.tree.leaves((sol.y, sol.ys))
    return sum((jnp.sin(jnp.arange(1, x.size + 1)) @ x.ravel()).real ** 2 for x in values)


def quantum(a, terms=(KINETIC, CONTACT, DRIVE), checkpoint="reversible", **keywords):
    keywords = {
        k: x(a) if k in ("steps", "save_at") and callable(x) else x for k, x in keywords.items()
    }
    keywords = keywords if "dt" in keywords else {"steps": 11, **keywords}
    return js.solve(terms, (0, a[0]), a[1] * WAVE, args=a, checkpoint=checkpoint, **keywords)


def pendulum(a, y0=1.0, checkpoint="reversible", **keywords):
    y0 = {"q": y0, "p": 0.0}
    return js.solve([DRIFT, KICK], (0, 3), y0, args=a, checkpoint=checkpoint, **keywords)


CASES = {
    "saves": {"save_at": [0, 0.2, 0.21, 0.21, 0.6], "save_fn": lambda t, u, a: a[1] * t * u[:3]},
    "jumps": {"terms": [KINETIC, PULSE], "jumps": lambda a: 0.4 * a[2], "save_at": [0.35, 0.37]},
    "strang": {},
    "every step": {"save_at": "steps", "method": "lie"},
    "many flows": {"method": "blanes-moan-4-s6", "terms": [KINETIC, CONTACT]},
    "short last step": {"dt": 0.13, "max_steps": 9},
    "moving saves": {"save_at": lambda a: jnp.array([0.2, 0.5]) * a[2]},
    "jumps on the grid": {
        "terms": [KINETIC, DRIVE],
        "jumps": [-1, 0, 0.2, 0.21, 0.22, 0.4, 5],
        "dt": 0.1,
        "max_steps": 9,
        "save_at": [0.2, 0.215, 0.4],
    },
    "nested": {"terms": [js.Split([KINETIC, CONTACT], substeps=2), js.Part(np.s_[:], DRIVE)]},
    "complex steps": {"terms": [js.Fourier(-1j * K), DRIVE], "method": "clt2"},
    "pointwise": {"terms": [js.Pointwise(CONTACT), KINETIC]},
}


@pytest.mark.sampled
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_the_discrete_solve(name):
    def loss(a, **keywords):
        return loss_of(quantum(a, **CASES[name], **keywords))

    a = A + 0.003 * np.pi * (name == "jumps on the grid")  # No step is added or lost near there.
    along, run = np.array([0.3, -1, 0.6]), jax.jit(lambda a: loss(a, checkpoint=None))
    expected = central_difference(lambda s: run(a + s * along), 0.0, 1e-4)
    assert jax.jit(jax.grad(loss))(a) @ along == pytest.approx(expected, rel=1e-8)


@ONCE
def test_the_gradient_by_an_operators_matrix_and_y0():
    first, second = (x - x.T for x in matrices(2))

    def loss(matrix, y0):
        terms = [js.Linear(matrix), js.Linear(second)]
        return js.solve(terms, (1, 0), y0, steps=5, method="lie", checkpoint="reversible").y[0]

    def exact(s):
        step = expm(-second / 5) @ expm(-(first + s * second.T @ first) / 5)
        return np.linalg.matrix_power(step, 5)[0]

    of_matrix, of_y0 = jax.grad(loss, (0, 1))(first, A)
    assert gap(of_y0, exact(0)) < 1e-13
    assert (of_matrix * (second.T @ first)).sum() == pytest.approx(central_difference(exact, 0) @ A)


@pytest.mark.exhaustive
def test_other_transformations_compose():
    def loss(a, checkpoint="reversible", steps=20):
        return loss_of(pendulum(a, a, checkpoint, steps=steps, save_at=[1.0]))

    rates, usual = np.array([0.5, 1.5]), lambda a: loss(a, None)
    first = jax.vmap(jax.jacfwd(usual))(rates)
    assert gap(jax.vmap(jax.grad(loss))(rates), first) < 1e-12
    assert gap(jax.grad(lambda x: jax.vmap(jax.jit(loss))(x).sum())(rates), first) < 1e-12
    assert gap(jax.vmap(jax.jacfwd(loss))(rates), first) < 1e-12
    assert gap(jax.hessian(loss)(0.5), jax.jacfwd(jax.jacfwd(usual))(0.5)) < 1e-11
    assert gap(jax.jacfwd(jax.jacfwd(loss))(0.5), jax.hessian(usual)(0.5)) < 1e-11
    # A traced count needs no max_steps.
    assert gap(jax.jit(jax.grad(lambda a, n: loss(a, steps=n)))(0.5, 20), first[0]) < 1e-12


@pytest.mark.exhaustive
@pytest.mark.parametrize("how", ["parallel", "sequential", "mesh"])
def test_sweeps(how):
    def loss(y0, checkpoint):
        problem = js.Problem(
            [DRIFT, js.Exact(lambda t, h, y, a: KICK.flow(t, h, y, a["a"], None))],
            (0, 3),
            {"q": y0, "p": 0.0},
            {"a": 1.0},
        )
        more = (
            {"mesh": jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Auto,))}
            if how == "mesh"
            else {"schedule": how}
        )
        sol = js.sweep(
            problem,
            steps=[5, 40],
            args={"a": np.arange(1.0, 5)},
            checkpoint=checkpoint,
            save_at=[1.0],
            **more,
        )
        return loss_of(sol)

    np.testing.assert_allclose(jax.grad(loss)(1.0, "reversible"), jax.grad(loss)(1.0, None), 1e-11)


@ONCE
@pytest.mark.exhaustive
def test_a_state_on_several_devices():
    mesh = jax.make_mesh((4,), ("x",))
    terms, u0 = [js.Fourier(-0.5j * (K[:, None] ** 2 + K**2)), CONTACT], np.outer(WAVE, WAVE)

    def loss(a, u0, checkpoint):
        return (
            js.solve(terms, (0, 1), u0, args=a, steps=9, checkpoint=checkpoint).y.real ** 4
        ).sum()

    with jax.set_mesh(mesh):
        spread = jax.device_put(u0, jax.P("x"))
        program = jax.jit(jax.grad(loss), static_argnums=2).lower(A, spread, "reversible").compile()
        found = np.asarray(program(A, spread))
    np.testing.assert_allclose(found, jax.grad(loss)(A, u0, None), rtol=1e-10)
    assert "all-gather" not in program.as_text()


@pytest.mark.sampled
def test_the_memory_does_not_grow_with_the_steps():
    k = np.fft.fftfreq(64, 1 / 64)
    terms, u0 = [js.Fourier(-0.5j * (k[:, None] ** 2 + k**2)), CONTACT], np.ones((64, 64), complex)

    def states(steps):
        def loss(a, u0):
            return js.solve(
                terms, (0, 1), u0, args=a, steps=steps, checkpoint="reversible"
            ).y.real.sum()

        program = jax.jit(jax.grad(loss)).lower(A, u0).compile()
        return program.memory_analysis().temp_size_in_bytes / u0.nbytes

    assert states(10**5) < 1.01 * states(100) <= 12


@ONCE
@pytest.mark.sampled
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_dissipation_gives_the_gradient_or_nan_and_spares_other_lanes(unit):
    def loss(viscosity, checkpoint="reversible"):
        terms = [js.Fourier(lambda a: -a * K**2), js.Diagonal(np.sin(X))]
        u0 = unit * np.exp(np.cos(X))
        return (
            js.solve(terms, (0, 1), u0, args=viscosity, steps=20, checkpoint=checkpoint).y[3] / unit
        )

    values = np.geomspace(1e-3, 1, 40)
    found = jax.jit(jax.vmap(jax.grad(loss)))(values)
    expected, is_given = jax.vmap(jax.jacfwd(lambda x: loss(x, None)))(values), np.isfinite(found)
    assert is_given[values < 0.05].all() and not is_given[values > 0.2].any()
    np.testing.assert_allclose(found[is_given], expected[is_given], rtol=1e-6)
    with pytest.warns(UserWarning, match="do not lead back to y0"):
        assert np.isnan(jax.grad(loss)(1.0))


@pytest.mark.exhaustive
def test_a_lane_that_fails_adds_nothing_unless_its_saves_are_read():
    ends = js.Exact(lambda t, h, y, a: y * jnp.exp(h * a["rate"]) + 0 * jnp.log(a["end"] - t))

    def loss(rate, save):
        def lane(end):
            args = {"rate": rate, "end": end}
            keywords = {"steps": 10, "save_at": [0.2, 1], "checkpoint": "reversible"}
            return js.solve([ends], (0, 1), 1.0, args=args, **keywords).ys[save]

        return jax.vmap(lane)(np.array([0.55, 9])).sum()

    gradient = jax.jit(jax.grad(loss))
    assert gradient(0.5, 1) == pytest.approx(np.exp(0.5)) and np.isnan(gradient(0.5, 0))


@ONCE
@pytest.mark.exhaustive
def test_single_precision():
    def loss(a, checkpoint):
        terms = [js.Fourier(np.complex64(-0.5j) * K.astype("f") ** 2), CONTACT]
        sol = js.solve(terms, (0, 1), WAVE.astype("F"), args=a, steps=2000, checkpoint=checkpoint)
        return sol.y[0].real

    a = A.astype("f")
    np.testing.assert_allclose(jax.grad(loss)(a, "reversible"), jax.grad(loss)(a, None), 1e-3)


def field(t, u, a):
    return -u


@ONCE
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"method": "extrapolated-4"}, "'extrapolated-4', which is a sum"),
        ({"method": "cstrang3"}, "the projection after each complex step of 'cstrang3'"),
        ({"method": "etdrk4", "terms": [js.Diagonal(1.0), field]}, "the steps of this method"),
        ({"terms": [js.Diagonal(1.0), field]}, r"operator 2 \(field\), whose flow is not exact"),
        ({"terms": [js.Flow(lambda t, h, u, a: u - h * u, 2)]}, "operator 1"),
        (
            {"terms": [js.Split([js.Diagonal(1.0), js.Diagonal(2.0)], "lie")], "method": "lie"},
            "Split",
        ),
        (
            {"terms": [js.Linear(lambda t, a: t * np.eye(2))], "method": "blanes-moan-4-s6"},
            "Linear",
        ),
        ({"terms": [js.Linear(np.ones((2, 2))), js.balanced(js.Diagonal(A[:2]))]}, "js.balanced"),
        ({"after_step": field}, "after_step"),
        ({"stop_when": lambda t, u, a: u[0]}, "the stop of stop_when"),
        ({"events": [js.Event([0.5])]}, "events"),
        ({"nonnegative": True}, "the clipping"),
        ({"steps": None, "rtol": 1e-3}, "adaptive steps"),
        ({"terms": [js.Noise(lambda t, h, u, a, key: u)], "key": jax.random.key(0)}, "noise"),
    ],
)
def test_what_cannot_be_undone_is_refused_by_name(keywords, cause):
    keywords = {"terms": [js.Diagonal(1.0), js.Diagonal(2.0)], "steps": 2, **keywords}
    with pytest.raises(ValueError, match=f"cannot undo .*{cause}"):
        js.solve(keywords.pop("terms"), (0, 1), np.ones(2), checkpoint="reversible", **keywords)


@ONCE
def test_other_wrong_calls():
    problem = js.Problem([js.Diagonal(1.0)], (0, 1), 1.0)
    with pytest.raises(TypeError, match="whole number or 'reversible', got 'reverse'"):
        problem.solve(steps=1, checkpoint="reverse")
    with pytest.raises(ValueError, match="a stepper"):
        problem.stepper(dt=0.1, checkpoint="reversible").init()


@ONCE
@pytest.mark.exhaustive
def test_a_seed_that_grows_and_saturates_gives_the_gradient_or_nan():
    logistic = js.Exact(lambda t, h, y, rate: y / (y + (1 - y) * jnp.exp(-rate * h)))

    def halfway(rate, seed):
        end, y0 = -2.2 * jnp.log(seed), jnp.array([seed, 1])
        keywords = {"steps": 20, "save_at": [end / 2], "checkpoint": "reversible"}
        return js.solve([logistic], (0, end), y0, args=rate, **keywords).ys[0, 0]

    seeds = np.geomspace(1e-14, 1e-2, 50)
    found, time = jax.vmap(jax.grad(halfway), (None, 0))(1.0, seeds), -1.1 * np.log(seeds)
    value, is_given = seeds / (seeds + (1 - seeds) * np.exp(-time)), np.isfinite(found)
    assert is_given[seeds > 1e-5].all()
    np.testing.assert_allclose(found[is_given], (time * value * (1 - value))[is_given], 1e-6)
