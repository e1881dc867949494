import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")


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


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    yield
    jax.clear_caches()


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
