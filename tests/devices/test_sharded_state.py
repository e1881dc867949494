"""One state on four devices: the same answers, with no all-gather and a quarter of the memory."""

import dataclasses
import functools
import pathlib
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.sharding import AxisType

import jaxsplit as js
from jaxsplit._jax import devices
from tests.support import gap

pytestmark = [
    pytest.mark.quick_compile,
    pytest.mark.standard_promotion,
    pytest.mark.usefixtures("small_sparse_stays_sparse"),
]
MESHES = {"slabs": (4,), "pencils": (2, 2)}
SHAPE = 16, 12, 10
SECOND = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(16, 16))
SCATTERED = scipy.sparse.random_array((16, 16), density=0.2, rng=0)


def tiled(y, mesh="slabs", kind="Explicit", spec=None):
    shape = MESHES[mesh]
    names = ("x", "y")[: len(shape)]
    made = jax.make_mesh(shape, names, (AxisType[kind],) * len(shape))
    return jax.device_put(y, jax.NamedSharding(made, jax.P(*names if spec is None else spec)))


def state(shape=SHAPE, dtype=float):
    return np.random.default_rng(0).uniform(size=shape).astype(dtype)


def k_squared(shape):
    return sum(k**2 for k in np.ix_(*(4 * np.fft.fftfreq(n) for n in shape)))


def reaction(t, u, a):
    return -a * u * u


def real_transforms(t, u, a):
    damping = 1 + k_squared(u.shape)[..., : u.shape[-1] // 2 + 1]
    return a * jnp.fft.irfftn(jnp.fft.rfftn(u * u) / damping, u.shape)


def complex_transforms(t, u, a):
    return 1j * a * jnp.fft.ifftn(jnp.fft.fftn(abs(u) ** 2 * u) / (1 + k_squared(u.shape)))


def from_one_vector(a):
    k = jnp.fft.fftfreq(16)
    return -a * (k[:, None, None] ** 2 + k[None, :, None] ** 2 + k[None, None] ** 2)


def problem(terms, shape=SHAPE, dtype=float):
    return js.Problem(terms, (0, 0.1), state(shape, dtype), 1.0)


PROBLEMS = {
    "real": problem([js.Fourier(-k_squared(SHAPE)), reaction]),
    "complex": problem([js.Fourier(-1j * k_squared(SHAPE)), reaction], dtype=complex),
    "symbol of args": problem([js.Fourier(from_one_vector), reaction], (16, 16, 16)),
    "first axis": problem([js.Fourier(-k_squared((16, 1, 1)), axes=0), reaction]),
    "real FFTs": problem([js.Diagonal(-1.0), real_transforms]),
    "complex FFTs": problem([js.Diagonal(-1.0), complex_transforms], dtype=complex),
    "stacked FFTs": dataclasses.replace(js.problems.vorticity(16), t_span=(0, 0.1)),
    "dense": problem([js.Linear(SECOND.toarray(), axis=0), reaction]),
    "banded": problem([js.Linear(SECOND, axis=(0, 1)), reaction], (16, 16, 4)),
    "sparse": problem([js.Linear(SCATTERED, axis=0), reaction]),
    "walls": problem([js.Fourier(-state(), transform=("dct", "dst1", "fft")), reaction]),
    "mass": problem([js.Linear(SECOND, 0, mass=SECOND @ SECOND, subsolver="radau-3"), reaction]),
}


def collectives(program, name):
    return len(re.findall(rf" {name}(?:-start)?\(", program.as_text()))


def compare(function, y0, y0_tiled):
    """The programs for one device and for four, once they have given the same result."""
    with jax.set_mesh(y0_tiled.sharding.mesh):
        four = jax.jit(function).lower(y0_tiled).compile()
    one = jax.jit(function).lower(y0).compile()
    assert gap(four(y0_tiled), one(y0)) < 1e-11
    return one, four


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("method", "mesh", "kind"),
    [("strang", "slabs", "Auto"), ("clt2", "pencils", "Explicit"), ("clt2", "slabs", "Explicit")],
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solve_and_its_gradient_gather_nothing(name, method, mesh, kind):
    given = PROBLEMS[name]

    def loss(y0, args):
        y = given.solve(y0=y0, args=args, method=method, steps=2).y
        return jnp.sum(abs(y) ** 2), y

    both = jax.grad(loss, (0, 1), has_aux=True)
    _, four = compare(lambda y0: both(y0, given.args), given.y0, tiled(given.y0, mesh, kind))
    assert not collectives(four, "all-gather")


@pytest.mark.exhaustive
@pytest.mark.parametrize("spec", [(None, "x"), ("x",)], ids=["grid", "fields"])
def test_coupled_fields_gather_nothing(spec):
    given = problem([js.Fourier(state((4, 4, 12, 8)), coupled=True), reaction], (4, 12, 8))
    _, four = compare(
        lambda y0: given.solve(y0=y0, steps=2).y, given.y0, tiled(given.y0, spec=spec)
    )
    assert not collectives(four, "all-gather")


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "method", "mesh", "kind"),
    [
        ("real FFTs", "etdrk4", "slabs", "Auto"),
        ("real", "exponential-adams-4", "pencils", "Explicit"),
        ("complex", "exponential-adams-4", "slabs", "Explicit"),
        ("stacked FFTs", "etdrk4", "slabs", "Explicit"),
        ("first axis", "lawson-4", "pencils", "Auto"),
        ("dense", "exponential-adams-4", "slabs", "Auto"),
    ],
)
def test_so_do_the_exponential_methods(name, method, mesh, kind):
    test_a_solve_and_its_gradient_gather_nothing(name, method, mesh, kind)


@pytest.mark.exhaustive
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("method", ["etdrk4", "exponential-adams-4"])
def test_modes_and_their_history_are_sharded(method, mesh):
    def symbol(a):
        return -a * sum(k**2 for k in jnp.ix_(*[jnp.fft.fftfreq(48)] * 3))

    given = problem([js.Fourier(symbol), reaction], (48,) * 3)

    def saves(y0):
        return given.solve(y0=y0, method=method, steps=4, save_at=[0.03]).ys

    one, four = (x.memory_analysis() for x in compare(saves, given.y0, tiled(given.y0, mesh)))
    assert four.temp_size_in_bytes <= 0.35 * one.temp_size_in_bytes


@pytest.mark.parametrize(("mesh", "exchanges"), [("slabs", 2), ("pencils", 4)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_fourier_flow_is_exact_and_takes_two_exchanges_for_each_mesh_axis(dtype, mesh, exchanges):
    y0, symbol = state((8, 6, 7), dtype), -k_squared((8, 6, 7))
    solve = jax.jit(lambda y0: js.solve([js.Fourier(symbol)], (0, 1), y0, steps=3).y)
    program = solve.lower(tiled(y0, mesh)).compile()
    assert gap(program(tiled(y0, mesh)), np.fft.ifftn(np.exp(symbol) * np.fft.fftn(y0))) < 1e-14
    assert (collectives(program, "all-to-all"), collectives(program, "all-gather")) == (
        exchanges,
        0,
    )


def test_a_matrix_along_a_sharded_axis_is_exact():
    y0, matrix = state((16, 6)), SECOND.toarray()
    sol = js.solve([js.Linear(matrix, axis=0)], (0, 1), tiled(y0), steps=1)
    assert gap(sol.y, scipy.linalg.expm(matrix) @ y0) < 1e-14


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize(
    ("shape", "mesh", "spec"),
    [
        ((9, 7, 8), "slabs", (None, None, "x")),
        ((7, 6, 10), "pencils", (None, "y", "x")),
        ((8, 5, 9), "pencils", [("y", "x")]),
        ((8, 12), "pencils", ("x", "y")),
    ],
)
def test_any_layout_is_kept_by_a_direct_call_and_its_saves(shape, mesh, spec, kind):
    given = problem([js.Fourier(-k_squared(shape)), real_transforms], shape)
    y0 = tiled(given.y0, mesh, kind, spec)
    four, one = (given.solve(y0=y, steps=2, save_at=[0.03, 0.1]) for y in (y0, given.y0))
    assert gap((four.y, four.ys), (one.y, one.ys)) < 1e-13
    assert four.y.sharding.is_equivalent_to(y0.sharding, len(shape))
    assert four.ys.addressable_shards[0].data.size == four.ys.size / 4


@pytest.mark.sampled
@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize("method", ["strang", "clt2"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.exhaustive
def test_each_device_needs_about_a_quarter_of_the_memory(dtype, method, mesh):
    y0 = state((48, 48, 48), dtype)
    terms = [js.Fourier(lambda a: -a * k_squared(y0.shape)), reaction]

    def solve(y0):
        return js.solve(terms, (0, 1), y0, args=1.0, method=method, steps=4, save_at=[0.3, 0.6]).ys

    one, four = (jax.jit(solve).lower(y).compile().memory_analysis() for y in (y0, tiled(y0, mesh)))
    assert four.temp_size_in_bytes <= 0.35 * one.temp_size_in_bytes
    assert four.output_size_in_bytes == one.output_size_in_bytes / 4


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "keywords",
    [
        {"rtol": 1e-2, "max_dt": 0.02, "max_steps": 32},  # No rounded estimate sets a step.
        {"steps": 3, "tune_for": "gpu", "save_at": [0.05]},
        {"steps": 3, "jumps": [0.04], "stop_when": lambda t, u, a: t - 0.06},
    ],
    ids=["adaptive", "gpu", "events"],
)
def test_a_gradient_outside_jit(keywords):
    given = PROBLEMS["real"]
    gradient, y0 = jax.grad(lambda y0: given.solve(y0=y0, **keywords).y.var()), tiled(given.y0)
    with jax.set_mesh(y0.sharding.mesh):
        found = gradient(y0)
    assert gap(found, gradient(given.y0)) < 1e-13


@pytest.mark.sampled
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("schedule", ["sequential", "parallel"])
def test_a_sweep_of_a_sharded_state(schedule, kind):
    given, keywords = PROBLEMS["real"], {"steps": [2, 8], "args": np.array([1.0, 2.0])}
    sweep = functools.partial(js.sweep, given, schedule=schedule, **keywords)
    _, four = compare(lambda y0: sweep(y0=y0).y, given.y0, tiled(given.y0, kind=kind))
    assert not collectives(four, "all-gather")


@pytest.mark.parametrize("fill", [1.0, np.int32(1)], ids=["weakly typed", "integer"])
def test_a_state_that_is_converted_stays_sharded(fill):
    y0 = tiled(jnp.full((8, 6), fill))
    sol = js.solve([js.Diagonal(-1.0)], (0, 1), y0, steps=1)
    assert sol.y.sharding.is_equivalent_to(y0.sharding, 2) and gap(sol.y, np.exp(-1)) < 1e-15


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_sharded_batch_of_whole_states_needs_no_exchange(kind):
    given, batch = PROBLEMS["dense"], state((4, *SHAPE))
    solve = jax.vmap(lambda y0: given.solve(y0=y0, steps=2).y)
    _, four = compare(solve, batch, tiled(batch, kind=kind))
    assert not collectives(four, "all-to-all") + collectives(four, "all-gather")


def test_vmap_over_sharded_parameters():
    rates = np.arange(4.0)
    solve = jax.vmap(lambda a: js.solve([js.Diagonal(lambda a: -a)], (0, 1), 1.0, args=a, dt=1).y)
    assert gap(solve(tiled(rates)), np.exp(-rates)) < 1e-15


def test_a_sweep_takes_a_batch_that_is_sharded():
    rates = np.arange(4.0)
    given, batch = js.Problem([js.Diagonal(lambda a: -a)], (0, 1), 1.0, 1.0), tiled(rates)
    shared = js.sweep(given, args=batch, steps=1, mesh=batch.sharding.mesh).y
    under_jit = jax.jit(lambda a: js.sweep(given, args=a, steps=1).y)(batch)
    assert gap([shared, under_jit], [np.exp(-rates)] * 2) < 1e-15


def test_a_sweep_cannot_share_both_the_batch_and_the_state():
    given = dataclasses.replace(PROBLEMS["real"], y0=tiled(state()))
    with pytest.raises(ValueError, match="whole states, but y0 is sharded"):
        js.sweep(given, steps=[1, 2], mesh=given.y0.sharding.mesh)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["strang", "clt2"])
def test_operators_may_close_over_a_sharded_array(method):
    def end(y0, potential):
        def trap(t, u, a):
            wall = jnp.where(potential > 0.5, potential, -jnp.exp(potential[:, :1]))
            return -wall * abs(u) * u + jnp.zeros_like(potential) + potential.mean()

        terms = [js.Fourier(lambda a: -a * (1 + 0 * potential)), trap]
        return js.solve(terms, (0, 0.1), y0, args=1.0, method=method, steps=2).y

    y0, potential = state((8, 6)), state((8, 6))[::-1]
    assert gap(end(tiled(y0), tiled(potential)), end(y0, potential)) < 1e-14
    gradient = jax.jit(jax.grad(lambda *both: end(*both).var(), (0, 1)))
    expected, y0, potential = gradient(y0, potential), tiled(y0), tiled(potential)
    with jax.set_mesh(y0.sharding.mesh):
        assert gap(gradient(y0, potential), expected) < 1e-14


def test_a_save_on_the_grid_stays_sharded():
    def saves(y0):
        keywords = {"save_at": [0.05], "save_fn": lambda t, u, a: (abs(u) ** 2, u.mean(), 1)}
        return PROBLEMS["real"].solve(y0=y0, steps=2, **keywords).ys

    _, four = compare(saves, state(), tiled(state()))
    density, mean, _ = four.output_shardings
    assert density.shard_shape((1, *SHAPE)) == (1, 4, 12, 10) and mean.is_fully_replicated
    assert not collectives(four, "all-gather")


def test_an_fft_in_a_derivative_rule_gathers_nothing():
    square = jax.custom_vjp(lambda u: u * u)
    square.defvjp(lambda u: (u * u, u), lambda u, g: (real_transforms(0, u * g, 1.0),))
    given = problem([lambda t, u, a: -square(u)])
    gradient = jax.grad(lambda y0: given.solve(y0=y0, steps=2).y.var())
    assert not collectives(compare(gradient, given.y0, tiled(given.y0))[1], "all-gather")


def test_a_mean_along_a_whole_axis_stays_sharded():
    given = problem([lambda t, u, a: u.mean(axis=1, keepdims=True) - u], (8, 6))
    _, four = compare(lambda y0: given.solve(y0=y0, steps=2).y, given.y0, tiled(given.y0))
    assert not collectives(four, "all-gather")


@pytest.mark.parametrize("term", [js.Fourier(-k_squared([16])), js.Linear(SECOND.toarray())])
def test_a_layout_that_cannot_be_served_is_named_and_still_right(term):
    solve = functools.partial(js.solve, [term], (0, 1), steps=2)
    with pytest.warns(UserWarning, match=r"\(16,\) gathers.*Shard y0 along") as caught:
        sol = solve(tiled(state([16])))
    assert gap(sol.y, solve(state([16])).y) < 1e-14 and caught[0].filename == __file__


def test_a_band_along_the_only_axis_needs_no_warning():
    solve = functools.partial(js.solve, [js.Linear(SECOND)], (0, 1), steps=2)
    assert (
        gap(solve(tiled(state([16]))).y, scipy.linalg.expm(SECOND.toarray()) @ state([16])) < 1e-13
    )


@pytest.mark.parametrize(("factor", "dtype"), [(1, float), (1j, complex)])
def test_a_sharded_symbol_says_whether_the_state_stays_real(factor, dtype):
    y0, symbol = state(), -factor * k_squared(SHAPE)
    sol = js.solve([js.Fourier(tiled(symbol))], (0, 1), tiled(y0), steps=1)
    assert sol.y.dtype == dtype
    assert gap(sol.y, np.fft.ifftn(np.exp(symbol) * np.fft.fftn(y0))) < 1e-14


def test_a_symbol_that_outgrows_a_device_is_never_built_on_one(monkeypatch):
    monkeypatch.setattr(devices, "_capacity", lambda devices, hosts: 1000)
    built = []

    def symbol(a):
        built.append(from_one_vector(1j * a))
        return built[-1]

    sol = js.solve([js.Fourier(symbol)], (0, 1), tiled(state([16] * 3)), args=1.0, steps=1)
    assert sol.y.dtype == complex and all(isinstance(x, jax.core.Tracer) for x in built)


@pytest.mark.exhaustive
def test_a_state_across_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.devices.one_of_two", address]
    root = pathlib.Path(__file__).parents[2]
    workers = [subprocess.Popen([*command, k, tmp_path / k], cwd=root) for k in "01"]
    try:
        assert [worker.wait(timeout=180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for k in "01":
        count, value_error, gradient_error, raised = np.loadtxt(tmp_path / k)
        assert (count, raised) == (4, 1) and max(value_error, gradient_error) < 1e-12


@pytest.mark.sampled
@pytest.mark.parametrize("keywords", [{}, {"rtol": 1e-6}])
@pytest.mark.parametrize("mesh", MESHES)
def test_stiff_cells_stay_where_they_are(mesh, keywords):
    cells = js.Pointwise(js.Field(reaction, "rodas4", **keywords), ndim=3)
    own = problem([js.Diagonal(-1.0), cells])
    solve = jax.jit(lambda y0: own.solve(y0=y0, steps=2).y)
    y0 = tiled(own.y0, mesh)
    assert "all-gather" not in solve.lower(y0).compile().as_text()
    assert gap(solve(y0), solve(own.y0)) < 1e-14


@pytest.mark.exhaustive
@pytest.mark.parametrize("keywords", [{}, {"rtol": 1e-9}])
def test_stiff_cells_and_their_gradient_under_shard_map(keywords):
    def term(t, y, a):
        return jnp.zeros(2).at[0].set(-a * y[0] ** 2) + np.array([[0, 0], [0, -1.0]]) @ y

    def total(a, y0):
        cells = js.Pointwise(js.Field(term, "rodas4", 50, **keywords))
        return js.solve([cells], (0, 1), y0, args=a, steps=2, nonnegative=True).y

    y0 = tiled(np.ones((2, 8)), kind="Auto", spec=(None, "x"))
    specs = {"in_specs": (jax.P(), jax.P(None, "x")), "out_specs": jax.P(None, "x")}
    mapped = jax.shard_map(total, mesh=y0.sharding.mesh, **specs)
    value, slope = jax.jit(jax.value_and_grad(lambda a: mapped(a, y0).mean(1).sum()))(1.0)
    assert gap((value, slope), (0.5 + np.exp(-1), -0.25)) < 1e-7
