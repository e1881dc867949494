"""Saves that go to disk, and runs that go on after a break."""

import asyncio
import errno
import hashlib
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr

import jaxsplit as js
from jaxsplit.cli import main
from jaxsplit.solver.resuming import windows
from tests.support import gap

pytestmark = [pytest.mark.quick_compile, pytest.mark.standard_promotion]
K, TIMES = np.fft.fftfreq(32, 1 / 32), np.linspace(0, 2, 24)


def growth(t, y, args):
    return {"u": args * y["u"] * (1 - y["u"]), "total": y["u"].mean()}


SHAKE = js.Noise(
    lambda t, h, y, args, key: {**y, "total": y["total"] + jnp.sqrt(h) * jax.random.normal(key)}
)
Y0 = {"u": 0.5 + 0.4 * np.sin(np.arange(32) * np.pi / 16), "total": 0.0}
FISHER = js.Problem([js.Part("u", js.Fourier(-0.01 * K**2)), growth], (0, 2), Y0, 1.0)
NOISY = js.Problem([*FISHER.operators, SHAKE], (0, 2), Y0, 1.0)
MODES = js.Problem([js.Fourier(-0.01 * K**2), lambda t, y, args: y * (1 - y)], (0, 2), Y0["u"])
RUNS = {
    "fixed": (FISHER, {"dt": 0.03}),
    "gpu": (FISHER, {"steps": 40, "save_at": "steps", "tune_for": "gpu"}),
    "adaptive": (FISHER, {"rtol": 1e-5}),
    "history": (MODES, {"dt": 0.03, "method": "exponential-adams-4"}),
    "stop": (FISHER, {"dt": 0.03, "stop_when": lambda t, y, args: y["total"] - 1}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


def record(path, problem=FISHER, **keywords):
    return js.record(problem, path, **{"save_at": TIMES, "progress": False, **keywords})


def contents(path):
    return {x: hashlib.sha256(x.read_bytes()).digest() for x in path.rglob("*") if x.is_file()}


def assert_begins(path, whole, **options):
    """The store holds the first saves of `whole`. Return how many."""
    with xarray.open_zarr(path, **options) as data:
        count = data.sizes["t"]
        xarray.testing.assert_allclose(data, whole.to_xarray().isel(t=slice(count)), 0, 1e-13)
    return count


def break_write(monkeypatch, number, error):
    """Let Zarr's write of this number raise, and return the list of writes."""
    write, writes = zarr.storage.LocalStore.set, []

    async def breaking(store, key, value):
        writes.append(key)
        if len(writes) > number:
            raise error
        await write(store, key, value)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", breaking)
    return writes


@pytest.mark.sampled
@pytest.mark.parametrize("name", RUNS)
def test_a_broken_run_gives_what_a_solve_does(name, path, monkeypatch):
    problem, keywords = RUNS[name]
    whole, run = problem.solve(**{"save_at": TIMES, **keywords}), windows.WindowedSolve.run

    def once(solve, rows):
        if vars(solve).setdefault("first", solve.stop) < solve.stop < solve.saves:
            raise KeyboardInterrupt
        return run(solve, 5)

    monkeypatch.setattr(windows.WindowedSolve, "run", once)
    for count in 5, 10:
        with pytest.raises(KeyboardInterrupt):
            record(path, problem, **keywords)
        assert assert_begins(path, whole) == count
    monkeypatch.undo()
    for _ in range(2):  # The second finds the run finished.
        sol = record(path, problem, **keywords)
        assert gap((sol.y, sol.t, sol.steps), (whole.y, whole.t, whole.steps)) < 1e-13
        reached = np.sum(whole.ts <= whole.t)
        assert assert_begins(path, whole) == len(sol.ts) == reached and sol.stopped == whole.stopped
        assert gap(sol.ys, jax.tree.map(lambda x: x[:reached], whole.ys)) < 1e-13  # noqa: B023


def test_a_full_disk_at_any_write_loses_nothing(path, monkeypatch):
    whole, counts = FISHER.solve(dt=0.03, save_at=TIMES), []
    monkeypatch.setattr(windows, "_MOST_ROWS", 1)
    for number in range(100):  # Each try gets one write further, and goes on from what it finds.
        with monkeypatch.context() as patch:
            break_write(patch, number, OSError(errno.ENOSPC, "No space left on device"))
            with pytest.raises(
                OSError, match=r"the disk is full. The \d+ saves so far are intact"
            ) as caught:
                record(path, dt=0.03)
        counts.append(assert_begins(path, whole) if path.exists() else 0)
        assert f"The {counts[-1]} saves" in str(caught.value)
        if counts[-1] > 8:
            break
    assert counts == sorted(counts) and counts[-1] > 8
    record(path, dt=0.03)
    assert assert_begins(path, whole) == len(TIMES) and list(path.parent.iterdir()) == [path]


def test_no_write_goes_on_after_another_has_failed(path, monkeypatch):
    write, begun, ended = zarr.storage.LocalStore.set, [], []

    async def slow_or_failing(store, key, value):
        if key == ".zattrs":
            raise OSError(errno.ENOSPC, "No space left on device")
        begun.append(key)
        await asyncio.sleep(0.2)
        await write(store, key, value)
        ended.append(key)

    monkeypatch.setattr(zarr.storage.LocalStore, "set", slow_or_failing)
    with pytest.raises(OSError, match="the disk is full"):
        record(path, dt=0.03)
    assert begun and ended == begun and not list(path.parent.iterdir())


@pytest.mark.exhaustive
def test_a_real_limit_on_the_size_of_files(path):
    problem = js.Problem([js.Diagonal(-1.0)], (0, 2), np.random.default_rng(0).random(2000))
    whole, limits = (
        problem.solve(steps=23, save_at=TIMES),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="the disk is full"):
            record(path, problem, steps=23)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 0 < assert_begins(path, whole) < len(TIMES)
    assert gap(record(path, problem, steps=23).ys, whole.ys) < 1e-15


KILLED = {"steps": 600, "save_at": np.linspace(0, 2, 300)}
CHILD = """
import sys, jax, jaxsplit as js, jaxsplit.solver.resuming.windows as windows
jax.config.update("jax_enable_x64", True)
from tests.studies.test_record import KILLED, NOISY
windows._MOST_ROWS = 1  # So the run does little else than write.
js.record(NOISY, sys.argv[1], key=jax.random.key(0), progress=False, **KILLED)
"""


@pytest.mark.exhaustive
def test_real_kills(path, pytestconfig):
    whole, count = NOISY.solve(key=jax.random.key(0), **KILLED), 0
    for delay in np.random.default_rng(4).uniform(0, 0.2, 4):
        with subprocess.Popen(
            [sys.executable, "-c", CHILD, path], cwd=pytestconfig.rootpath
        ) as child:
            try:
                while not (path.exists() and assert_begins(path, whole) > count):
                    assert child.poll() is None
                    time.sleep(0.1)
                with pytest.raises(BlockingIOError, match="Another run is writing"):
                    record(path, NOISY, key=jax.random.key(0), **KILLED)
                time.sleep(delay)
            finally:
                child.kill()
        count = assert_begins(path, whole)
        assert 0 < count < 300
    assert gap(record(path, NOISY, key=jax.random.key(0), **KILLED).y, whole.y) < 1e-13
    assert assert_begins(path, whole) == 300 and not list(path.rglob("*.partial"))


def test_nothing_else_is_written_over(path):
    record(path, dt=0.03)
    before = contents(path)
    for changes, message in (
        ({"dt": 0.02}, "dt was 0.03 and is now 0.02"),
        ({"args": 2.0}, "args was 1.0 and is now 2.0"),
        ({"save_at": TIMES[:-1]}, r"save_at was float64\[24\].* is now float64\[23\]"),
        (
            {"save_fn": lambda t, y, args: y["u"]},
            r"what save_fn returns was absent and is now float64\[32\]",
        ),
    ):
        with pytest.raises(ValueError, match=f"holds a different run: {message}"):
            record(path, **{"dt": 0.03, **changes})
    with xarray.open_zarr(path) as data:
        assert data.attrs["method"] == "strang" and '"dt": "0.03"' in data.attrs["settings"]
    for other in path / ".zattrs", path / "u", path.parent:
        with pytest.raises(FileExistsError, match="not a store that js.record wrote"):
            record(other, dt=0.03)
    assert contents(path) == before
    zarr.open_group(path, zarr_format=2).attrs["jaxsplit_format"] = 2
    with pytest.raises(ValueError, match="format version 2.*upgrade"):
        record(path, dt=0.03)


@pytest.mark.exhaustive
def test_a_run_that_ran_out_of_steps_goes_on_with_more(path):
    whole = FISHER.solve(rtol=1e-5, save_at=TIMES)
    with pytest.raises(js.SolveError, match="max_steps"):
        record(path, rtol=1e-5, max_steps=int(whole.steps) // 2)
    assert 1 < assert_begins(path, whole) < len(TIMES)
    assert gap(record(path, rtol=1e-5).y, whole.y) < 1e-13 and assert_begins(path, whole) == 24


@pytest.mark.exhaustive
def test_a_run_that_ran_out_of_events_goes_on_with_more(path):
    times = [0.5, 1.0, 1.5]
    keywords = {"dt": 0.03, "events": [js.Event(times, lambda t, y, args: y / 2)]}
    with pytest.raises(js.SolveError, match="max_events"):
        record(path, MODES, max_events=2, **keywords)
    sol = record(path, MODES, max_events=4, **keywords)
    assert gap(sol.ys, MODES.solve(save_at=TIMES, **keywords).ys) < 1e-13
    np.testing.assert_equal(np.asarray(sol.event_times), [[*times, np.nan]])


def test_saves_under_other_names_are_another_run(path):
    record(path, dt=0.03, save_fn=lambda t, y, args: {"a": y["u"]})
    with pytest.raises(ValueError, match=r"what save_fn returns was \['a'\].* is now \['b'\]"):
        record(path, dt=0.03, save_fn=lambda t, y, args: {"b": y["u"]})


def test_large_saves_stay_on_the_disk(path, monkeypatch):
    monkeypatch.setattr(sys.modules[js.record.__module__], "_RETURNED_BYTES", 0)
    monkeypatch.setattr(windows, "_WINDOW_BYTES", 3 * 34 * 8)
    sizes, run = [], windows.WindowedSolve.run
    monkeypatch.setattr(
        windows.WindowedSolve, "run", lambda *x: sizes.append(len((w := run(*x)).ts)) or w
    )
    sol = record(path, dt=0.03)
    assert max(sizes) == 3 and isinstance(sol.ys["u"], zarr.Array) and "float64[24, 32]" in str(sol)
    assert gap(sol.ys["u"][-1], sol.y["u"]) == 0


def test_saves_in_memory_as_a_dataset():
    def solution(ts, ys):
        return js.Solution(None, None, ys, np.array(ts), *[None] * 4)

    data = solution([0, 1, np.nan], {"u": np.ones((3, 4)), "v": (np.ones((3, 5, 2)),)}).to_xarray()
    assert data.u.dims == ("t", "u_axis_0") and data.v_0.dims == ("t", "v_0_axis_0", "axis_1")
    assert list(data.t) == [0, 1]
    assert solution([[0, 1]] * 3, np.ones((3, 2))).to_xarray().y.dims == ("batch_0", "t")
    assert solution([[0, 1], [0, 2]], np.ones((2, 2))).to_xarray().ts[1, 1] == 2
    with pytest.raises(ValueError, match="cannot be called 't'"):
        solution([0], {"t": np.ones(1)}).to_xarray()
    with pytest.raises(ValueError, match="no saves"):
        js.Solution(*[None] * 8).to_xarray()


def test_the_command(path, capsys):
    arguments = ["record", "kepler", str(path), "--saves", "4", "--steps"]
    assert main([*arguments, "40"]) == 0 and "holds 5 saves" in capsys.readouterr().out
    problem = js.problems.kepler()
    assert (
        assert_begins(path, problem.solve(steps=40, save_at=np.linspace(*problem.t_span, 5))) == 5
    )
    assert main([*arguments, "80"]) == 1 and "steps was 40" in capsys.readouterr().err
