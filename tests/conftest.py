import collections
import gc
import os
import zlib

import jax
import pytest

from jaxsplit._jax import devices
from jaxsplit.operators.linear import matrices

os.environ.setdefault("MPLBACKEND", "agg")
os.environ["JAX_PLATFORMS"] = "cpu"  # For the processes that tests start.
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes many objects and source locations, and tests gain nothing by tending to either.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

# Compiling is most of the suite's time, and JAX 0.10 has older emitters that take half as long.
# XLA reads its flags once, so the notebooks and other processes that tests start keep the default.
if "XLA_FLAGS" not in os.environ:
    older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1" + older
    jax.jit(abs)(0)
    del os.environ["XLA_FLAGS"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a `sampled` test, all cases but one are exhaustive. Its name picks that one.

    Every other one is also `crossed`, to keep CI within its time.
    """
    cases = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled"):
            cases[item.path, item.originalname].append(item)
    for (_, name), own in cases.items():
        own.sort(key=lambda item: item.nodeid)
        chosen, colours = own[zlib.crc32(name.encode()) % len(own)], chequered(own)
        for item in own:
            if item is not chosen:
                item.add_marker("exhaustive")
            if colours[item] != colours[chosen]:
                item.add_marker("crossed")


def chequered(cases):
    """A colour, 0 or 1, for each case of one test. Of several parameters, either has all values."""
    ids = [item.callspec._idlist for item in cases]  # One for each `parametrize`, or fixture.
    axes = [sorted(set(axis)) for axis in zip(*ids, strict=True)]
    return {item: sum(map(list.index, axes, own)) % 2 for item, own in zip(cases, ids, strict=True)}


@pytest.fixture(autouse=True)
def promotion(request):
    lenient = request.node.get_closest_marker("standard_promotion")
    with jax.numpy_dtype_promotion("standard" if lenient else "strict"):
        yield


@pytest.fixture(autouse=True)
def compile_effort(request):
    """Tests that compile many tiny programs skip LLVM's optimisations, which take their time."""
    quick = request.node.get_closest_marker("quick_compile") is not None
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(params=["cpu", "gpu"])
def tuning(request, monkeypatch):
    """Runs a test under each tuning, by changing what the default device seems to be."""
    monkeypatch.setattr(devices, "default_platform", lambda: request.param)
    return request.param


@pytest.fixture
def small_sparse_stays_sparse(monkeypatch):
    """Lets a small matrix test the series, which a dense exponential would otherwise replace."""
    monkeypatch.setattr(matrices, "_SMALL", 0)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    seen, listening = [], [True]

    def listen(event, seconds, **details):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()
