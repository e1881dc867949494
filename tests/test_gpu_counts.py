"""Launches and waits, as XLA's GPU compiler lays them out for a T4. It needs JAX's CUDA plug-in."""

import dataclasses
import functools
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsplit as js
from experiments.benchmark import devices, gpu
from experiments.benchmark.launches import GpuProgram, missing_compiler
from experiments.paper import ADR as PAPER
from jaxsplit.solver import Call, integrate, make_plan
from jaxsplit.staging.cache import compiled

# With JAXSPLIT_COUNT_LAUNCHES set, a missing plug-in is a failure.
SKIP = not os.environ.get("JAXSPLIT_COUNT_LAUNCHES") and missing_compiler()
pytestmark = [
    pytest.mark.colab,
    pytest.mark.exhaustive,
    pytest.mark.standard_promotion,
    pytest.mark.skipif(bool(SKIP), reason=SKIP or ""),
]
ADR, FISHER, EXACT = js.problems.adr(), js.problems.fisher_kpp(), js.problems.adr_exact()
NESTED = dataclasses.replace(
    ADR, operators=[js.Split(ADR.operators[:3], substeps=2), ADR.operators[3]]
)


def program(problem, traced=None, gradient=False, **keywords):
    def solve(args, y0, traced):
        sol = problem.solve(y0=y0, args=args, **{"tune_for": "gpu", **keywords, **traced})
        return jnp.sum(abs(sol.y if sol.ts is None else sol.ys) ** 2) if gradient else sol

    return GpuProgram(
        jax.grad(solve) if gradient else solve, problem.args, problem.y0, traced or {}
    )


def test_the_count_sees_launches_and_waits():
    def kernel(x):
        return jax.lax.optimization_barrier(jnp.sin(x))

    def branch(x):
        return jax.lax.cond(x[0] > 0, jnp.fft.fft, jnp.fft.ifft, x + 0j)

    x = jnp.ones(64)
    assert GpuProgram(lambda x: kernel(kernel(kernel(x))), x).cost() == (3, 0)
    assert GpuProgram(branch, x).cost().waits == 1
    loop = GpuProgram(lambda x, n: jax.lax.fori_loop(0, n, lambda _, x: kernel(x), x), x, 1)
    assert loop.cost(50).waits == 50 and [trip.waits for trip in loop.open_loops()] == [1]
    assert program(ADR, steps=128, tune_for="cpu").cost(128).waits > 128


@pytest.mark.parametrize("work", gpu.works(), ids=lambda work: work.title)
def test_launches(work):
    cost = GpuProgram(work.ours("gpu"), work.problem.y0, work.problem.args).cost()
    assert cost.launches / gpu.STEPS <= work.most_launches and cost.waits == 0


def test_an_ensemble_of_odes_shares_kernels():
    def sweep(y0):
        keywords = {"method": "clt2", "steps": 128, "tune_for": "gpu"}
        return js.sweep(js.problems.complex_ode(), y0=y0, **keywords)

    cost = GpuProgram(sweep, jnp.ones(4096, complex)).cost()
    assert cost.launches / 128 <= 0.6 and cost.waits == 0


@pytest.mark.parametrize("method", ["strang", "clt2"])
def test_the_papers_sweep(method):
    keywords = {"steps": PAPER["steps"], "subsolver": PAPER["subsolver"], "tune_for": "gpu"}
    y0 = ADR.y0 if method == "strang" else ADR.y0 + 0j
    cost = GpuProgram(lambda y0: js.sweep(ADR, y0=y0, method=method, **keywords), y0).cost()
    assert cost.launches / max(PAPER["steps"]) <= 32 and cost.waits == 0


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
@pytest.mark.parametrize(
    ("problem", "keywords"),
    [
        (FISHER, {"steps": 128, "save_at": [0.0, 0.333, 2.0]}),
        (FISHER, {"dt": 0.013, "save_at": "steps", "after_step": lambda t, y, args: y / y.max()}),
        (FISHER, {"steps": 128, "traced": {"save_at": np.ones(5), "t_span": (0.0, 2.0)}}),
        (FISHER, {"steps": 10**5, "method": "bccm-6-s7"}),
        (EXACT, {"steps": 128, "save_at": [0.0333]}),
        (NESTED, {"steps": 128, "checkpoint": 2}),
    ],
    ids=["saves", "every step", "traced times", "long", "matrix", "nested"],
)
def test_a_known_count_never_waits(problem, keywords, gradient):
    assert program(problem, gradient=gradient, **keywords).cost().waits == 0


def test_a_traced_count_waits_once_in_16_steps():
    block, remainder = sorted(program(ADR, {"steps": 128}, subsolver="rk4").open_loops())[::-1]
    assert block.waits == remainder.waits == 1
    assert 15 * (remainder.launches - 4) < block.launches <= 16 * 32


def test_a_sweep_of_traced_counts_waits_once_in_16_steps():
    def sweep(steps):
        return js.sweep(ADR, steps=steps, subsolver="rk4", save_at=[0.05], tune_for="gpu")

    block, remainder = sorted(GpuProgram(sweep, np.array([50, 100])).open_loops())[::-1]
    assert block.waits == remainder.waits == 1 and block.launches > 10 * remainder.launches


@pytest.mark.parametrize(
    ("keywords", "gradient"), [({"save_at": "steps"}, False), ({"save_at": [1.0]}, True)]
)
def test_so_does_a_bounded_count(keywords, gradient):
    found = program(FISHER, {"steps": 128}, gradient, max_steps=1024, **keywords)
    assert not found.open_loops() and 0 < found.cost().waits <= 1024 / 16 + 2


@pytest.mark.parametrize(
    ("problem", "method"), [(ADR, "clt2"), (FISHER, "cstrang3"), (EXACT, "strang")]
)
def test_an_adaptive_trial_waits_once(problem, method):
    (trial,) = program(problem, rtol=1e-6, method=method, save_at=[0.05]).open_loops()
    assert trial.waits == 1


@pytest.mark.parametrize(("keywords", "gradient"), [({"save_at": "steps"}, False), ({}, True)])
def test_bounded_adaptive_trials_wait_less(keywords, gradient):
    found = program(FISHER, gradient=gradient, rtol=1e-6, max_steps=256, **keywords)
    assert not found.open_loops() and found.cost().waits < 256 / 2


def test_the_program_does_not_grow_with_the_steps():
    short, long = (program(ADR, steps=n, method="kahan-li-8-s17") for n in (100, 10**7))
    assert short.text.count("\n") == long.text.count("\n")
    assert short.temporary_megabytes == long.temporary_megabytes < 1


def test_the_memory_of_a_gradient_is_bounded():
    keywords = {"gradient": True, "method": "clt2", "subsolver": "rk4"}
    short, long = (program(ADR, steps=n, **keywords).temporary_megabytes for n in (400, 40000))
    assert short < 25 and long < 15 * short


def test_the_program_does_not_grow_with_the_repeats_of_a_method():
    names = "kahan-li-6-s9", "kahan-li-8-s17"
    few, many = (program(ADR, steps=9, method=name, subsolver="rk8") for name in names)
    assert many.text.count(" fusion(") <= few.text.count(" fusion(") + 2


def test_real_work_stays_real():
    assert "c128" not in program(ADR, steps=9).text + program(EXACT, steps=9).text
    assert set(re.findall(r"fft_type=(\w+)", program(FISHER, steps=9).text)) == {"RFFT", "IRFFT"}


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
@pytest.mark.parametrize("name", ["adr", "fisher_kpp"])
def test_single_precision_stays_single(name, gradient):
    with jax.enable_x64(False):
        problem = getattr(js.problems, name)(9)
    problem = dataclasses.replace(problem, args=jax.tree.map(np.float32, problem.args))
    text = program(problem, gradient=gradient, steps=9, method="clt2", save_at=[0.033]).text
    assert "c64[9" in text and not re.search(r"(f64|c128)\[", text)


SECOND = 1e4 * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(300, 300))


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
@pytest.mark.parametrize(
    ("matrix", "method"),
    [
        (SECOND, "cstrang3"),
        (-1e-4 * SECOND @ SECOND, "strang"),
        (0.01j * SECOND, "triple-jump-4"),
        (0.01 * (scipy.sparse.triu(SECOND, 1) - scipy.sparse.tril(SECOND, -1)), "strang"),
    ],
    ids=["symmetric", "biharmonic", "schrodinger", "skew"],
)
def test_a_concrete_symmetric_or_skew_matrix_never_waits(matrix, method, gradient):
    linear = js.Part("u", js.Linear(matrix, source=np.ones(300)))
    reaction = js.balanced(js.Part("u", lambda t, u, a: -a * u * u))
    problem = js.Problem([linear, reaction], (0, 1), {"u": np.ones(300)}, 1.0)

    def total(y0, a):
        keywords = {"method": method, "steps": 16, "save_at": [0.33], "tune_for": "gpu"}
        return abs(problem.solve(y0=y0, args=a, **keywords).ys["u"]).sum()

    found = GpuProgram(jax.grad(total, (0, 1)) if gradient else total, problem.y0, 1.0)
    assert not found.open_loops() and found.cost().waits == 0


@pytest.mark.parametrize("name", ["laser", "heisenberg", "landau", "dirac"])
def test_rates_of_time_and_joint_axes_never_wait(name):
    assert program(getattr(js.problems, name)(4), steps=16).cost().waits == 0


@pytest.mark.parametrize("method", ["strang", "clt2"])
def test_implicit_steps_never_wait_and_take_a_few_launches_for_each_block(method):
    problem = js.problems.disc(8, "crank-nicolson")  # It has five blocks.
    few, many = (program(problem, steps=n, method=method).cost() for n in (32, 64))
    assert many.waits == 0 and (many.launches - few.launches) / 32 < 70 * (1 + (method == "clt2"))


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
@pytest.mark.parametrize("method", ["cstrang3", "extrapolated-6"])
def test_lifted_code_and_sums_never_wait(method, gradient):
    problem = js.problems.kuramoto_sivashinsky(32)
    found = program(problem, gradient=gradient, steps=16, method=method, subsolver="rk6")
    assert not found.open_loops() and found.cost().waits == 0


def test_a_lifted_real_transform_is_one_complex_transform():
    problem = js.problems.kuramoto_sivashinsky(32)
    lifted, real = (
        program(problem, steps=16, method=x, subsolver="rk4").text.count(" fft(")
        for x in ("complex-triple-jump-4", "triple-jump-4")
    )
    assert lifted == real > 0


@pytest.mark.parametrize(
    ("name", "method", "keywords", "gradient"),
    [
        ("kuramoto_sivashinsky", "etdrk4", {}, False),
        ("kuramoto_sivashinsky", "lawson-4", {}, True),
        ("kuramoto_sivashinsky", "exponential-adams-4", {"save_at": [3.3]}, True),
        ("vorticity", "exponential-adams-8", {}, False),
        ("kdv", "exponential-adams-4", {"jumps": [1.1]}, False),
        ("kdv", "exponential-adams-4", {"after_step": lambda t, u, args: u - u.mean()}, False),
        ("dirichlet", "exponential-adams-4", {}, False),
    ],
)
def test_exponential_methods_never_wait(name, method, keywords, gradient):
    problem = getattr(js.problems, name)(32)
    found = program(problem, gradient=gradient, steps=16, method=method, **keywords)
    assert not found.open_loops() and found.cost().waits == 0


def stimulated(problem):
    def stimulus(t, u, args):
        return jnp.where((t >= 0.33) & (t < 0.5), 0.1, 0.0) * jnp.ones_like(u)

    return dataclasses.replace(problem, operators=[*problem.operators, stimulus])


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
@pytest.mark.parametrize(
    "keywords",
    [{"jumps": [0.33, 0.5]}, {"traced": {"jumps": np.linspace(0, 1, 9)}, "save_at": [0.7]}],
)
def test_jumps_never_wait(keywords, gradient):
    found = program(stimulated(FISHER), gradient=gradient, steps=128, **keywords)
    assert not found.open_loops() and found.cost().waits == 0


def test_jumps_add_no_wait_to_an_adaptive_trial():
    (trial,) = program(stimulated(FISHER), rtol=1e-6, jumps=[0.33, 0.5]).open_loops()
    assert trial.waits == 1


def test_a_condition_waits_once_in_16_steps_and_in_each_try_for_the_crossing():
    found = program(FISHER, steps=128, stop_when=lambda t, u, args: u.mean() - 0.7)
    *others, block = sorted(found.open_loops())
    assert [x.waits for x in (block, *others)] == [1, 1, 1, 1]  # One is for a start at 0.
    assert block.launches > 8 * others[0].launches


@pytest.mark.parametrize(
    ("when", "waits"),
    [([0.333, 0.777], 2), (lambda t, u, args: u.mean() - 0.55, 3)],
    ids=["times", "condition"],
)
def test_the_waits_of_a_step_with_an_event(when, waits):
    found = program(FISHER, steps=128, events=[js.Event(when, lambda t, u, args: 0.9 * u)])
    assert max(found.open_loops()).waits <= waits


def test_a_stepper_waits_once_in_a_step():
    stepper = FISHER.stepper(steps=128, tune_for="gpu")
    (step,) = GpuProgram(stepper.advance, stepper.init(), 1.0).open_loops()
    assert step.waits == 1 and step.launches <= 16


def test_a_solve_that_can_pause_still_waits_once_in_16_steps():
    plan = make_plan(
        Call(FISHER.operators, (0, 2), FISHER.y0, steps=10**8, args=FISHER.args, tune_for="gpu")
    )

    def solve(y0, times):
        return compiled(integrate, plan._replace(y0=y0, times=times))()

    step, burst, *_ = sorted(GpuProgram(solve, FISHER.y0, plan.times).open_loops())
    assert plan.layout.pauses and burst.waits == 1 and burst.launches > 15 * step.launches


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
def test_noise_never_waits(gradient):
    def total(args, key):
        sol = js.problems.langevin().solve(args=args, steps=128, key=key, tune_for="gpu")
        return jnp.sum(sol.y["q"] ** 2)

    inputs = js.problems.langevin().args, jax.random.PRNGKey(0)
    found = GpuProgram(jax.grad(total) if gradient else total, *inputs)
    assert not found.open_loops() and found.cost().waits == 0


def test_saving_one_number_at_each_step():
    found = program(FISHER, steps=128, save_at="steps", save_fn=lambda t, u, args: u.mean())
    assert found.cost().launches / 128 <= 14 and found.cost().waits == 0


EDGE = np.flatnonzero(np.pad(np.zeros((126, 126)), 1, constant_values=1))
BOUNDARY = np.unravel_index(EDGE, (128, 128))


def laplacian(u):
    return sum(jnp.roll(u, k, axis) - u for k in (-1, 1) for axis in (0, 1))


def held(t, u, a):
    return (a * laplacian(u)).at[BOUNDARY].set(0)


SCATTERS = {
    "set": held,
    "lifted": lambda t, u, a: held(t, jnp.abs(u), a),
    "add": lambda t, u, a: laplacian(u).at[BOUNDARY].add(-a * u[BOUNDARY]),
    "multiply": lambda t, u, a: (a * laplacian(u)).at[BOUNDARY].multiply(0.5),
    "part": js.Part(np.s_[::2], lambda t, u, a: a * laplacian(u)),
    "exact": js.Exact(lambda t, h, u, a: u.at[BOUNDARY].set(u[BOUNDARY] * jnp.exp(-a * h))),
}


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
@pytest.mark.parametrize("name", SCATTERS)
def test_a_complex_scatter_costs_little_more_than_a_real_one(name, gradient):
    terms = [SCATTERS[name], lambda t, u, a: u * (1 - u)]
    problem = js.Problem(terms, (0, 1), np.ones((128, 128)), 1.0)
    real, complex_ = (
        program(problem, gradient=gradient, steps=10, method=x, subsolver="rk4").cost().launches
        for x in ("strang", "clt2")
    )
    assert complex_ <= 3 * real


@pytest.mark.parametrize("batch", ["sweep", "vmap", "vmap of jit"])
def test_so_do_the_saves_of_an_adaptive_batch(batch):
    problem = js.Problem([lambda t, y, args: y * (1 - y)] * 2, (0, 1), np.ones(20))
    keywords = {"rtol": 1e-4, "save_at": "steps", "max_steps": 32, "tune_for": "gpu"}

    def one(y0):
        return problem.solve(y0=y0, **keywords).ys

    solve = {
        "sweep": lambda y0: js.sweep(problem, y0=y0, **keywords).ys,
        "vmap": jax.vmap(one),
        "vmap of jit": jax.vmap(jax.jit(one)),
    }[batch]
    real, complex_ = (GpuProgram(solve, np.ones((500, 20), x)).cost() for x in (float, complex))
    assert complex_.launches <= 3 * real.launches


def test_so_does_a_write_to_a_place_that_differs_between_members():
    problem = js.Problem([lambda t, u, k: (-u * u).at[k].set(0)], (0, 1), np.ones(20), np.int32(0))

    def launches(dtype):
        y0, keywords = np.ones(20, dtype), {"steps": 10, "tune_for": "gpu"}
        sweep = GpuProgram(lambda k: js.sweep(problem, y0=y0, args=k, **keywords), np.arange(500))
        return sweep.cost().launches

    assert launches(complex) <= 3 * launches(float)


def test_an_a100_keeps_a_float32_product_in_full():
    def precisions():
        term = js.Affine(lambda t, y, matrix: y @ matrix)
        solve = functools.partial(js.solve, [term], (0, 1), steps=2, tune_for="gpu")
        square = np.ones((256, 256), np.float32)
        text = GpuProgram(lambda y, a: solve(y, args=a).y, square, square, model="A100").text
        products = [
            x for x in text.splitlines() if re.search(r"= .*f32\[256,256\].*( dot\(|cublas)", x)
        ]
        return {"highest" in x.lower() for x in products}

    assert precisions() == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions() == {False}


@pytest.mark.parametrize("gradient", [False, True], ids=["forward", "backward"])
def test_the_default_chunk_fits_a_t4(gradient):
    matrix = SECOND.toarray()[:256, :256] / 1e4
    terms = [js.Linear(lambda a: a * matrix), lambda t, y, a: y * (1 - y)]
    problem = js.Problem(terms, (0, 1), np.ones(256), 1.0)

    def total(a):
        return js.sweep(problem, args=a, steps=10, method="clt2", tune_for="gpu").y.sum()

    found = GpuProgram(jax.grad(total) if gradient else total, np.ones(4096))
    assert 500 < found.temporary_megabytes < 5000


@pytest.mark.parametrize("shape", [(4,), (4, 2)])
def test_a_condensate_on_several_gpus_gathers_nothing(shape):
    found, one = devices.on_gpus(128, shape), devices.on_gpus(128, (1,))
    assert "all-gather" not in found.text and "all-to-all" in found.text
    assert found.temporary_megabytes < 1.4 * one.temporary_megabytes / np.prod(shape)


@pytest.mark.parametrize("name", ["rodas3", "rodas4", "rush-larsen"])
def test_stiff_cells_with_equal_substeps_never_wait(name):
    problem = js.problems.brusselator(4096)
    cells = js.Pointwise(js.Field(problem.operators[2].operator.f, name, substeps=2))
    problem = dataclasses.replace(problem, operators=[*problem.operators[:2], cells])
    cost = program(problem, steps=32, nonnegative=True).cost()
    assert cost.waits == 0 and cost.launches / 32 < 80
    assert program(problem, steps=32, gradient=True).cost().waits == 0


def test_adaptive_stiff_cells_wait_once_for_each_trial():
    problem = js.problems.brusselator(4096)
    cells = js.Pointwise(js.Field(problem.operators[2].operator.f, "rodas4", rtol=1e-6))
    trial = min(program(dataclasses.replace(problem, operators=[cells]), steps=32).open_loops())
    assert trial.waits == 1 and trial.launches < 30


def test_jumps_do_not_make_every_step_compute_a_matrix_exponential():
    plain, cut = (program(EXACT, steps=128, jumps=x).cost() for x in (None, [0.013, 0.05]))
    assert cut.waits == 0 and cut.launches < 3 * plain.launches


@pytest.mark.parametrize("keywords", [{}, {"save_at": [5.0, 10.0], "jumps": [3.3]}])
def test_a_reversible_gradient_never_waits(keywords):
    found = program(
        js.problems.laser(), gradient=True, steps=128, checkpoint="reversible", **keywords
    )
    assert found.cost().waits == 0
