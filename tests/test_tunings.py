"""Both tunings give the same solve, on and inside the edges of the blocks that a GPU runs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit._jax.devices import as_tuning
from jaxsplit._jax.sequences import longest_repeat
from jaxsplit.cli import main
from tests.support import RICCATI, central_difference, decay, gap, matrices, product

pytestmark = [
    pytest.mark.quick_compile,
    pytest.mark.standard_promotion,
    pytest.mark.filterwarnings("ignore:.*compares or rounds the time"),
]
Y0 = np.linspace(1, 2, 20)
COUNTS = [1, 2, 15, 16, 17, 31, 32, 33, 50]


def breaks(t, h, args):
    """Whether this flow passes the time `args["end"]`."""
    return (t <= args["end"]) & (args["end"] < t + h)


def cliff(t, h, y, args):
    """Decay, but for one entry that is infinite after the flow that breaks, and then 1 again."""
    y = jnp.where(jnp.isinf(y), 1, y)
    return jnp.where(breaks(t, h, args) & (Y0 == 2), jnp.inf, y * jnp.exp(-args["k"] * h))


class Failing(js.Operator):
    def flow_with_status(self, t, h, y, args, prepared):
        status = jnp.where(breaks(t, h, args), js.Status.SUBSOLVER_FAILED, js.Status.OK)
        return y * jnp.exp(-args["k"] * h), status


STILL = js.Exact(lambda t, h, y, args: y)
COUPLED = js.Exact(lambda t, h, y, args: jnp.roll(jnp.roll(y, 1), -1))
# With steps of 1, each solves y' = -k y until the step that holds the time `end`.
KINDS = {
    "pointwise": ([js.Exact(cliff), STILL], "lie", js.Status.NON_FINITE),
    "coupled": ([js.Exact(cliff), COUPLED], "lie", js.Status.NON_FINITE),
    "joined": ([js.Exact(cliff), STILL], "strang", js.Status.NON_FINITE),
    "status": ([Failing(), STILL], "lie", js.Status.SUBSOLVER_FAILED),
}


def solve(kind, count, end, k=0.1, **keywords):
    operators, method, _ = KINDS[kind]
    keywords = {"steps": count, "tune_for": "gpu", "throw": False, **keywords}
    return js.solve(operators, (0, count), Y0, method=method, args={"end": end, "k": k}, **keywords)


def ends(count):
    """Times in the first and second half of the steps at a block's edges, and after the span."""
    steps = {0, 1, 14, 15, 16, 17, 31, 32, count - 1}
    return [k + part for k in steps if k < count for part in (0.3, 0.8)] + [count + 9.0]


def assert_right(sol, kind, count, end):
    good = min(int(end), count)
    assert (sol.steps, sol.t) == (good, good)
    assert sol.status == (KINDS[kind][2] if good < count else js.Status.OK)
    np.testing.assert_allclose(sol.y, Y0 * np.exp(-0.1 * count if sol.ok else np.nan), 1e-13)
    if sol.ts is not None:
        ts = np.asarray(sol.ts)
        factors = np.where(ts <= (end if good < count else count), np.exp(-0.1 * ts), np.nan)
        np.testing.assert_allclose(sol.ys, np.outer(factors, Y0), 1e-13)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", KINDS)
def test_a_direct_call(kind, compilations):
    for count in COUNTS:
        for end in ends(count):
            assert_right(solve(kind, count, end), kind, count, end)
    assert compilations.count("jit(jaxsplit_solve)") == 1


@pytest.mark.sampled
@pytest.mark.parametrize("count", [1, 16, 17, 50])
@pytest.mark.parametrize("kind", KINDS)
def test_a_known_count_and_a_batch(kind, count):
    run = jax.jit(lambda end: solve(kind, count, end))
    batch = jax.vmap(run)(np.array(ends(count)))
    for k, end in enumerate(ends(count)):
        assert_right(run(end), kind, count, end)
        assert_right(jax.tree.map(lambda x, k=k: x[k], batch), kind, count, end)


SAVES = {
    "on the grid": [0.0, 1, 16, 16, 17, 32, 40],
    "between steps": [0.1, 0.2, 15.1, 16, 33.1],
    "every step": "steps",
}


@pytest.mark.sampled
@pytest.mark.parametrize("traced", ["nothing", "the count", "the saves", "no jit"])
@pytest.mark.parametrize("saves", SAVES)
@pytest.mark.parametrize("kind", ["pointwise", "joined"])
def test_saves(kind, saves, traced):
    def run(end, count, times):
        count = count if traced == "the count" else 40
        times = times if traced == "the saves" and saves != "every step" else SAVES[saves]
        return solve(kind, 40, end, steps=count, save_at=times, max_steps=40)

    run = run if traced == "no jit" else jax.jit(run)
    for end in ends(40):
        times = None if saves == "every step" else np.array(SAVES[saves])
        sol = run(end, 40, times)
        assert_right(sol, kind, 40, end)


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["pointwise", "coupled"])
def test_a_parallel_sweep(kind):
    problem = js.Problem(KINDS[kind][0], (0, 1), Y0, {"end": 2.0, "k": 1.0})
    keywords = {"steps": COUNTS, "args": {"end": np.array([0.49, 2.0])}, "method": "lie"}
    cpu, gpu = (
        js.sweep(problem, tune_for=x, save_at=[0.25, 0.5], **keywords) for x in ("cpu", "gpu")
    )
    assert gpu.steps.tolist() == [[int(0.49 * n), n] for n in COUNTS]
    for a, b in zip(jax.tree.leaves(cpu), jax.tree.leaves(gpu), strict=True):
        np.testing.assert_allclose(a, b, 1e-13)


@pytest.mark.sampled
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"checkpoint": 2},
        {"checkpoint": 3, "save_at": [0.5, 40]},
        {"steps": "traced", "max_steps": 300},
        {"steps": None, "dt": 1.0},
        {"steps": None, "dt": 1.1},
    ],
    ids=str,
)
def test_gradients_of_whole_and_failed_lanes(keywords):
    def loss(k, count):
        own = {"save_at": [0, 15.1, 16, 17.1, 40], **keywords}
        own |= {"steps": count} if own.get("steps") else {}
        sol = jax.vmap(lambda end: solve("joined", 40, end, k, **own))(np.array([15.3, 16.3, 99]))
        return jnp.nansum(sol.ys), -jnp.nansum(sol.ys * sol.ts[..., None])

    (_, expected), found = jax.jit(jax.value_and_grad(loss, has_aux=True))(0.1, 40)
    assert found == pytest.approx(float(expected), rel=1e-12)


def test_masked_work_that_gives_nan_stays_out_of_a_gradient():
    def flow(t, h, y, k):
        return y * jnp.exp(-k * h * (h / h) + 0 * k * jnp.sqrt((t + h) * (1.001 - t)))

    def loss(k, tune_for):
        keywords = {"save_at": [0, 0.3, 0.55], "tune_for": tune_for, "args": k, "dt": 0.15}
        return js.solve([js.Exact(flow), STILL], (0, 1), 1.0, **keywords).ys.sum()

    expected = -sum(t * np.exp(-t) for t in (0.3, 0.55))
    assert gap([jax.grad(loss)(1.0, x) for x in ("cpu", "gpu")], [expected] * 2) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize("name", ["kepler", "adr_exact", "fisher_kpp"])
@pytest.mark.parametrize("method", ["strang", "cstrang3"])
def test_adaptive_steps(name, method):
    problem = js.problems.kepler() if name == "kepler" else getattr(js.problems, name)(8)
    keywords = {"method": method, "rtol": 1e-5, "save_at": [0.05]}
    cpu, gpu = (problem.solve(tune_for=x, **keywords) for x in ("cpu", "gpu"))
    assert (gpu.steps, gpu.rejected) == (cpu.steps, cpu.rejected)
    assert gap((gpu.y, gpu.ys), (cpu.y, cpu.ys)) < 1e-10


@pytest.mark.exhaustive
@pytest.mark.parametrize("max_steps", [15, 16, 17])
def test_running_out_of_adaptive_steps(max_steps):
    def end(a, tune_for):
        keywords = {"rtol": 1e-9, "max_steps": max_steps, "save_at": [1e-4], "throw": False}
        sol = RICCATI.solve(args={"a": a}, tune_for=tune_for, **keywords)
        return sol.ys[0], sol

    slope, sol = jax.grad(end, has_aux=True)(1.0, "gpu")
    assert sol.status == js.Status.MAX_STEPS and sol.steps + sol.rejected == max_steps
    assert slope == pytest.approx(central_difference(lambda a: end(a, "cpu")[0], 1.0), rel=1e-6)


@pytest.mark.parametrize(
    "keywords", [{"steps": 17}, {"dt": 0.3}, {"steps": 10, "save_at": "steps"}]
)
def test_a_callback_runs_for_no_spare_step(keywords):
    times = []

    def note(t, y, args):
        jax.debug.callback(times.append, t)
        return y

    sol = jax.jit(lambda: RICCATI.solve(after_step=note, tune_for="gpu", **keywords))()
    jax.effects_barrier()
    assert len(times) == sol.steps


def test_a_loop_in_an_operator_never_sees_a_failed_state():
    def flow(t, h, y, args):
        tries = jax.lax.while_loop(lambda n: jnp.isnan(y) & (n < 2**62), lambda n: n + 1, 0)
        return jnp.where(t > 0.25, jnp.nan, y + tries)

    sol = jax.jit(lambda: js.solve([js.Exact(flow)], (0, 1), 1.0, steps=10, tune_for="gpu"))()
    assert sol.status == js.Status.NON_FINITE and sol.steps == 3


def test_a_long_irregular_method():
    random, terms = np.random.default_rng(0), matrices(3, size=20)
    table = random.uniform(0.5, 1, (14, 3)) * (random.random((14, 3)) < 0.8)
    method = js.Method.from_table(table / table.sum(axis=0))
    problem = js.Problem(list(map(product, terms)), (0, 1), Y0)
    assert (
        gap(*(problem.solve(method=method, steps=2, tune_for=x).y for x in ("cpu", "gpu"))) < 1e-14
    )


def test_the_longest_repeat_is_found():
    random = np.random.default_rng(0)
    for _ in range(200):
        sequence = random.integers(2, size=random.integers(12)).tolist()
        start, period, repeats = longest_repeat(sequence)
        assert sequence[start:][: period * repeats] == sequence[start:][:period] * repeats
        spared = [
            p * (r - 1)
            for s, p, r in itertools.product(range(12), range(1, 6), range(1, 12))
            if s + p * r <= len(sequence) and sequence[s:][: p * r] == sequence[s:][:p] * r
        ]
        assert period * (repeats - 1) == max(spared, default=0)


class Spy(js.Operator):
    def flow(self, t, h, y, args, prepared):
        return y * jnp.exp(-h * args["k"])

    def bind_to(self, context):
        SEEN.add(context.tune_for)
        return super().bind_to(context)


SEEN = set()
SPIED = js.Problem([js.Split([js.Part(0, Spy()), decay]), decay], (0, 1), np.ones(1), {"k": 1.0})


@pytest.mark.sampled
@pytest.mark.parametrize(
    "call",
    [
        lambda **k: SPIED.solve(steps=2, **k),
        lambda **k: js.sweep(SPIED, steps=[2, 3], **k),
        lambda **k: js.convergence(SPIED, steps=[2], **k),
        lambda **k: js.sensitivity(SPIED, steps=2, **k),
        lambda **k: js.fit(SPIED, [1.0], [[0.5]], iterations=1, progress=False, steps=2, **k),
    ],
    ids=["solve", "sweep", "convergence", "sensitivity", "fit"],
)
def test_the_tuning_reaches_a_nested_operator(call):
    SEEN.clear()
    call(tune_for="gpu")
    assert {"gpu"} == SEEN


def test_the_command_passes_it_on(tmp_path, monkeypatch):
    SEEN.clear()
    monkeypatch.setattr(js.problems, "kepler", lambda: SPIED)
    flags = ["--methods", "strang", "--steps", "2", "--output", str(tmp_path), "--tune-for", "gpu"]
    assert main(["study", "kepler", *flags]) == 0 and {"gpu"} == SEEN


def test_the_default_follows_the_device(monkeypatch):
    def branches():
        problem = js.problems.adr(5)
        return "cond[" in str(jax.make_jaxpr(lambda: problem.solve(steps=4).y)())

    assert as_tuning(None) == "cpu" and branches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert as_tuning(None) == "gpu" and not branches()
    with jax.default_device(jax.devices("cpu")[0]):
        assert as_tuning(None) == "cpu"
    assert as_tuning(None, jax.make_mesh((2,), ("x",))) == "cpu"
