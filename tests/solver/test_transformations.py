import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsplit as js
from tests.support import FORCED, RICCATI, decay, gap

pytestmark = pytest.mark.quick_compile
SAVES = {"method": "clt2", "save_at": [0.21, 0.5]}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "values", "fixed"),
    [
        ("steps", np.array([3, 10, 7]), {}),
        ("dt", np.array([0.3, 0.07, 0.5]), {}),
        ("rtol", np.array([1e-3, 1e-6, 1e-4]), {}),
        ("t_span", np.array([[0, 1], [0.1, 0.6], [-1, 2]]), {"dt": 0.3}),
        ("y0", np.array([0.1, 0.2, 0.7]), {"rtol": 1e-5}),
        ("args", {"a": np.array([1.0, 2.0, 3.0])}, {"steps": 5}),
    ],
)
def test_vmap_equals_a_loop(name, values, fixed):
    def run(value):
        return RICCATI.solve(**{name: value}, **fixed, **SAVES)

    batch = jax.vmap(run)(values)
    for k in range(3):
        single = run(jax.tree.map(lambda x, k=k: x[k], values))
        assert gap((batch.y[k], batch.ys[k]), (single.y, single.ys)) < 1e-14
        assert batch.steps[k] == single.steps


def test_saving_every_step_of_a_traced_count_pads_with_nan():
    def run(steps, **keywords):
        return FORCED.solve(steps=steps, save_at="steps", **keywords)

    padded = jax.jit(lambda n: run(n, max_steps=4))(2)
    np.testing.assert_array_equal(padded.ts, [0, 0.5, 1, np.nan, np.nan])
    assert gap(padded.ys[:3], run(2).ys) < 1e-15
    with pytest.raises(ValueError, match="needs max_steps"):
        jax.jit(run)(2)


@pytest.mark.parametrize(
    "control", [{"steps": (4, 9)}, {"dt": (0.25, 0.013)}, {"rtol": (1e-3, 1e-7)}]
)
def test_new_values_do_not_recompile(control, compilations):
    ((name, (first, second)),) = control.items()
    problem = js.Problem([lambda t, y, args: args["a"] * y, decay], (0, 1), 1.0, {"a": 0.1})
    problem.solve(**{name: first}, save_at=[0.5])
    assert compilations
    compilations.clear()
    sol = problem.solve(t_span=(0.1, 1.7), y0=2, args={"a": 0.2}, **{name: second}, save_at=[0.7])
    assert not compilations and gap(sol.y, 2 * np.exp(-0.8 * 1.6)) < 1e-2


def test_whole_numbers_and_text_in_args_are_static():
    def f(t, y, args):
        return -jnp.ones(args["n"]).sum() * y if args["kind"] == "decay" else y

    y = js.solve([f], (0, 1), 1.0, steps=500, args={"n": 2, "kind": "decay"}).y
    assert gap(y, np.exp(-2)) < 1e-6


@pytest.mark.exhaustive
def test_a_problem_passes_through_jit_without_a_transfer_or_a_leak():
    problem = jax.device_put(dataclasses.replace(js.problems.adr_exact(9), t_span=(0.0, 0.01)))
    run = jax.jit(lambda problem: problem.solve(dt=0.003, save_at=[0.005]))
    with jax.checking_leaks():
        expected = run(problem)
    with jax.transfer_guard("disallow"):
        again = run(problem)
    assert again.ok and gap(again.y, expected.y) == 0


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("varying", "control"),
    [("y0", {"dt": 0.3}), ("args", {"rtol": 1e-5, "max_steps": 64}), ("closure", {"steps": 5})],
)
def test_shard_map(varying, control):
    mesh, spec = Mesh(np.array(jax.devices()), ("x",)), PartitionSpec("x")

    def one(x):
        y0, a, b = (x if varying == name else 0.5 for name in ("y0", "args", "closure"))
        linear = js.Linear(lambda args: -args["a"] * jnp.eye(1))
        operators = [linear, js.Split([lambda t, y, args: jnp.asarray(b).astype(y.dtype) * y * y])]
        sol = js.solve(operators, (0, 1), y0 * jnp.ones(1), args={"a": a}, **control, **SAVES)
        return sol.ys.sum()

    x, both = jnp.linspace(0.1, 0.8, 8), jax.vmap(jax.value_and_grad(one))
    sharded = jax.shard_map(both, mesh=mesh, in_specs=spec, out_specs=spec)
    assert gap(jax.jit(sharded)(x), jax.jit(both)(x)) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_one_large_state_can_be_sharded(kind):
    problem = js.problems.adr(16)
    mesh = jax.make_mesh((4,), ("x",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    y0 = jax.device_put(problem.y0, NamedSharding(mesh, PartitionSpec("x")))
    sol, plain = (
        problem.solve(y0=y, method="clt2", steps=40, save_at=[0.033]) for y in (y0, problem.y0)
    )
    assert sol.y.addressable_shards[0].data.shape == (4, 16)
    assert gap((sol.y, sol.ys), (plain.y, plain.ys)) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["adr", "adr_exact", "fisher_kpp"])
def test_solve_sweep_and_gradient_lower_for_cuda_without_callbacks(name):
    problem = getattr(js.problems, name)(8)

    def loss(args):
        return problem.solve(args=args, method="clt2", rtol=1e-4, max_steps=99).y.sum()

    def run(args):
        swept = js.sweep(problem, steps=[2, 8], args=args, method="clt2", schedule="parallel")
        return problem.solve(args=args, dt=0.03, save_at=[0.05]).ys, swept.y, jax.grad(loss)(args)

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(problem.args)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
