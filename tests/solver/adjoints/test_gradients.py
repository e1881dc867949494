import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from tests.operators.kinds import Y0, Neural, partner
from tests.support import FORCED, RICCATI, central_difference, forcing, gap, rate

pytestmark = pytest.mark.quick_compile


def slope(t):
    """The derivative of the forced solution."""
    return (np.cos(t) - np.sin(t) + np.exp(-t)) / 2


def test_a_real_parameter_gets_a_real_gradient():
    def end(a):
        operators = [lambda t, y, args: -a.astype(y.dtype) * y, lambda t, y, args: -0.5 * y]
        return js.solve(operators, (0, 1), 1.0, method="cstrang3", steps=64).y

    gradient = jax.grad(end)(jnp.asarray(0.5))
    assert gradient.dtype == float and gradient == pytest.approx(-0.36787944, abs=1e-8)


def test_a_complex_parameter_follows_the_convention_of_jax():
    def loss(a):
        return js.solve([rate], (0, 1), 1 + 0j, args={"a": a}, method="clt4", steps=64).y.real

    assert jax.grad(loss)(1 + 2j) == pytest.approx(-np.exp(-1 - 2j), abs=1e-7)


@pytest.mark.sampled
@pytest.mark.parametrize("name", js.list_methods())
def test_every_method(name):
    shift = js.Exact(lambda t, h, y, a: y + h * a.astype(y.dtype))
    flows = [shift, js.Exact(lambda t, h, y, a: y / (1 + h * y)), shift]
    operators = flows[: 2 if name in js.list_methods(2) else 3]

    def end(a):
        return js.solve(operators, (0, 1), 0.5, args=a, method=name, steps=3, save_at=[0.9]).ys[0]

    both = jax.jit(jax.value_and_grad(end))
    assert both(1.0)[1] == pytest.approx(central_difference(lambda a: both(a)[0], 1.0), rel=1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "control", [{"steps": 40}, {"dt": 0.025}, {"rtol": 1e-9, "max_steps": 999}]
)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_times(control, mode):
    def run(t1, saves):
        sol = FORCED.solve(t_span=(0.0, t1), save_at=saves, method="cstrang3", **control)
        return sol.y, sol.ys

    saves = np.array([0.0, 0.31, 0.5, 1.0])
    (end, end_by_saves), (saves_by_t1, by_saves) = mode(run, (0, 1))(1.0, saves)
    assert gap((end, end_by_saves), (slope(1), 0)) < 1e-6
    assert gap((saves_by_t1, by_saves), (0, np.diag(slope(saves)))) < 1e-6


@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"steps": 4}, {"dt": 0.1}, {"rtol": 1e-6}])
def test_an_empty_span_has_the_field_as_its_derivative(control):
    def end(t_span):
        return FORCED.solve(t_span=t_span, y0=0.25, **control).y

    assert gap(jax.jacfwd(end)(np.zeros(2)), np.array([-0.75, 0.75])) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer, inner):
    def end(a):
        return RICCATI.solve(args={"a": a}, method="clt2", steps=4, save_at=[0.4]).ys[0]

    first = jax.jit(inner(end))
    assert outer(first)(1.0) == pytest.approx(central_difference(first, 1.0), rel=1e-6)


@pytest.mark.sampled
def test_arrays_held_by_a_module():
    def loss(module):
        return js.solve(
            [module, partner], (0, 1), Y0, args={"a": 1.0}, method="clt2", steps=3
        ).y.sum()

    direction = jnp.arange(36.0).reshape(6, 6) / 36
    found = jnp.sum(eqx.filter_grad(loss)(Neural(jnp.eye(6))).weight * direction)
    expected = central_difference(lambda s: loss(Neural(jnp.eye(6) + s * direction)), 0.0)
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "build",
    [
        lambda w: js.Method.from_table([[w, 1.0], [1 - w, 0.0]]),
        lambda w: js.compose(js.get_method("lie", 2), [w, 1 - w]),
        lambda w: js.compose(js.get_method("clt2", 2), [w, 1 - w]).adjoint(),
    ],
)
def test_the_coefficients_of_a_method(build):
    def end(w):
        return FORCED.solve(method=build(w), steps=3, subsolver="rk4").y

    expected = central_difference(jax.jit(end), 0.3)
    assert gap([jax.grad(end)(0.3), jax.jit(jax.grad(end))(0.3)], [expected] * 2) < 1e-9


def test_a_method_is_a_pytree():
    strang, direction = js.get_method("strang", 2), np.array([1.0, 0.0, -1.0])
    end = jax.jit(lambda method: FORCED.solve(method=method, steps=3).y)
    expected = central_difference(
        lambda s: end(jax.tree.map(lambda x: x + s * direction, strang)), 0.0
    )
    assert jax.grad(end)(strang).coefficients @ direction == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="subsolver='rk4'"):
        jax.jit(lambda table: end(js.Method.from_table(table)))(strang.table)


@pytest.mark.sampled
@pytest.mark.parametrize("levels", [0, 2, 3])
def test_checkpointing_does_not_change_the_gradient(levels):
    def gradient(checkpoint):
        keywords = {"steps": 23, "save_at": "steps", "checkpoint": checkpoint}
        return jax.grad(lambda y0: RICCATI.solve(y0=y0, **keywords).ys.sum())(0.5)

    assert gap(gradient(levels), gradient(None)) < 1e-12


# The memory of the GPU tuning is that on a GPU, which test_gpu_counts.py holds to the same bounds.
@pytest.mark.exhaustive
@pytest.mark.parametrize("tuning", ["cpu"], indirect=True)
def test_memory_is_bounded(tuning):
    problem = js.problems.adr()

    def megabytes(transform, steps, **keywords):
        def loss(args):
            return problem.solve(args=args, method="clt2", subsolver="rk4", steps=steps).y.sum()

        program = jax.jit(transform(loss)).lower(problem.args).compile()
        return program.memory_analysis().temp_size_in_bytes / 1e6

    assert megabytes(lambda f: f, 40000) == megabytes(lambda f: f, 400) < 1
    short = megabytes(jax.grad, 400)
    assert short < 25 and megabytes(jax.grad, 40000) < 15 * short


def test_reverse_mode_names_max_steps():
    def end(y0, steps):
        return FORCED.solve(y0=y0, steps=steps).y

    assert jax.jit(jax.jacfwd(end))(0.0, 200) == pytest.approx(np.exp(-1), abs=1e-5)
    with pytest.raises(ValueError, match="max_steps"):
        jax.jit(jax.grad(end))(0.0, 4)


@pytest.mark.sampled
def test_finished_lanes_add_no_nan():
    def cliff(t, y, args):
        return args * jnp.sqrt(1.001 - t) * y

    def end(a, dt):
        return js.solve([cliff, forcing], (0, 1), 1.0, args=a, dt=dt, max_steps=30).y

    dts = np.array([0.5, 0.3, 0.05])
    expected = [central_difference(lambda a, dt=dt: end(a, dt), 1.0) for dt in dts]
    assert gap(jax.vmap(jax.grad(end), (None, 0))(1.0, dts), np.array(expected)) < 1e-8
    assert (
        gap(jax.grad(lambda a: jax.vmap(end, (None, 0))(a, dts).sum())(1.0), sum(expected)) < 1e-8
    )


@pytest.mark.sampled
@pytest.mark.parametrize("control", [{"steps": 50}, {"rtol": 1e-5, "max_steps": 200}])
def test_a_failed_lane_leaves_a_shared_gradient_right(control):
    def loss(a):
        def run(y0):
            return RICCATI.solve(y0=y0, args={"a": a}, save_at=[0.1, 0.9], **control)

        ys = jax.vmap(run)(np.array([0.5, 5.0])).ys
        return jnp.nansum(ys**2), jnp.isnan(ys)

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, missing), gradient = both(1.0)
    assert missing.tolist() == [[False, False], [False, True]]
    assert gradient == pytest.approx(central_difference(lambda a: both(a)[0][0], 1.0), rel=1e-3)


def test_the_gradient_of_a_failed_solve_is_not_silently_zero():
    def results(a):
        sol = RICCATI.solve(y0=5.0, args={"a": a}, steps=50, save_at=[0.1, 0.9])
        return jnp.append(sol.ys, sol.y)

    for mode in (jax.jacfwd, jax.jacrev):
        assert np.isfinite(mode(results)(1.0)).tolist() == [True, False, False]


@pytest.mark.sampled
def test_nor_is_that_of_a_solve_that_fails_at_once():
    def end(a):
        return js.solve([lambda t, y, a: jnp.log(-a * y)], (0, 1), 1.0, args=a, steps=4).y

    assert not np.isfinite([jax.jacfwd(end)(1.0), jax.jacrev(end)(1.0)]).any()


@pytest.mark.sampled
@pytest.mark.quick_compile
@pytest.mark.standard_promotion
@pytest.mark.parametrize("method", ["extrapolated-6", "blanes-moan-4-s6"])
@pytest.mark.exhaustive
def test_the_derivative_of_a_long_pointwise_step_loops_over_its_flows(method):
    terms = [lambda t, y, a: a * jnp.sin(y + t), lambda t, y, a: jnp.sqrt(2 * y + 1)]

    def end(a, method=method):
        return js.solve(terms, (0, 1), 0.5, args=a, steps=3, method=method).y

    def sines(method):
        return str(jax.make_jaxpr(jax.grad(lambda a: end(a, method)))(1.0)).count(" sin ")

    expected = central_difference(jax.jit(end), 1.0)
    assert jax.jit(jax.grad(end))(1.0) == pytest.approx(expected, rel=1e-9)
    assert sines(method) <= 6 * sines("strang")
