"""Count what a function would cost on a GPU, on a machine that needs none.

XLA's GPU compiler runs from a description of a device, given JAX's CUDA plug-in. A launch is a
kernel, a copy or a library call. A wait is the host blocking until the device is idle, to read one
value, which XLA does at each conditional and each test of a loop whose length it does not know.
"""

import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from jaxsplit._jax.unstable.tracing import on_one_device

# Colab's NVIDIA T4.
_T4 = {
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 2**16,
    "shared_memory_per_core": 2**16,
    "l2_cache_size": 2**22,
    "memory_bandwidth": 320 * 10**9,
    "device_memory_size": 15835660288,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.9.0"',
}
# The A100 with 40 GB, where it differs.
_A100 = _T4 | {
    "core_count": 108,
    "clock_rate_ghz": 1.41,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 1555 * 10**9,
    "device_memory_size": 40 * 2**30,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}
MODELS = {"T4": _T4, "A100": _A100}
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_NO_LAUNCH |= {"after-all", "add-dependency"}
_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_OPCODE = re.compile(r"\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z\-]+)\(")


def gpus(count: int = 1, model: str = "T4") -> list[Any]:
    """Devices that can be compiled for, but that do not exist. A host has up to eight."""
    fields = " ".join(f"{name}: {value}" for name, value in MODELS[model].items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    hosts = f"1x{max(1, count // 8)}x{min(count, 8)}"
    return topologies.get_topology_desc("", "cuda", target_config=target, topology=hosts).devices


def missing_compiler() -> str:
    """What to do if XLA's GPU compiler cannot run here, or else ""."""
    try:
        gpus()
    except (NotImplementedError, RuntimeError):
        return 'Install "jax[cuda12]", and set JAX_PLATFORMS=cpu if there is no GPU.'
    return ""


class Cost(NamedTuple):
    launches: float
    waits: float


class GpuProgram:
    """`function`, compiled on inputs of these shapes and dtypes, all with the sharding `place`.

    By default that is one GPU of the `model`. `options` go to the compiler.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *inputs: Any,
        model: str = "T4",
        place: jax.sharding.Sharding | None = None,
        **options: Any,
    ) -> None:
        place = place or on_one_device(gpus(1, model)[0])
        shapes = jax.tree.map(
            lambda x: x.update(sharding=place), jax.eval_shape(lambda *x: x, *inputs)
        )
        begin = time.perf_counter()
        # Autotuning would time kernels on the device.
        options |= {"xla_gpu_autotune_level": 0}
        program: Any = jax.jit(function).lower(*shapes).compile(options)
        self.compile_seconds = time.perf_counter() - begin
        self.temporary_megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
        self.memory = program.memory_analysis()
        self.text = program.as_text()
        self._computations = _computations(self.text)

    def cost(self, *trips: float) -> Cost:
        """The cost of a call whose loops of unknown length make so many `trips`, outermost first.

        Deeper ones count once, and a conditional as the mean of its branches.
        """
        return Cost(*self._total("ENTRY", trips).tolist())

    def open_loops(self) -> list[Cost]:
        """One trip, with its test, of each loop of unknown length."""
        return [
            Cost(*self._trip(line, ()).tolist())
            for instructions in self._computations.values()
            for opcode, line in instructions
            if opcode == "while" and "known_trip_count" not in line
        ]

    def _trip(self, line: str, trips: tuple[float, ...]) -> np.ndarray:
        parts = _called(line, "body|condition")
        return sum(self._total(name, trips) for name in parts) + np.array([0, 1])

    def _total(self, name: str, trips: tuple[float, ...]) -> np.ndarray:
        total = np.zeros(2)
        for opcode, line in self._computations[name]:
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                total += int(known[1]) * self._total(next(_called(line, "body")), trips)
            elif opcode == "while":
                total += (trips[0] if trips else 1) * self._trip(line, trips[1:])
            elif opcode == "conditional":
                branches = _called(line, r"\w+_computations?")
                total += np.mean([self._total(branch, trips) for branch in branches], 0) + [0, 1]
            elif opcode == "call":
                total += self._total(next(_called(line, "to_apply")), trips)
            elif opcode not in _NO_LAUNCH and not opcode.endswith("-done"):
                total += [1, 0]
        return total


def _called(line: str, key: str) -> Iterator[str]:
    for names in re.findall(rf"\b(?:{key})=(\{{.*?\}}|%[\w.\-]+)", line):
        yield from re.findall(r"%([\w.\-]+)", names)


def _computations(text: str) -> dict[str, list[tuple[str, str]]]:
    """The opcode and line of each instruction, by computation."""
    found: dict[str, list[tuple[str, str]]] = {}
    instructions: list[tuple[str, str]] = []
    for line in text.splitlines():
        if header := _HEADER.match(line):
            instructions = found["ENTRY" if header[1] else header[2]] = []
        elif opcode := _OPCODE.match(line):
            instructions.append((opcode[1], line))
    return found
