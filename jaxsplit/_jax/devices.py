"""What the devices are: the tuning that suits them, and the memory that they have."""

import os

import jax

from .._checks import known_name
from .types import Numeric, PyTree
from .unstable.tracing import concrete_array, is_traced


def as_tuning(tune_for: str | None, mesh: jax.sharding.Mesh | None = None) -> str:
    """The checked `tune_for`. By default it suits the devices of `mesh`, or the default device."""
    if tune_for is None:
        platform = default_platform() if mesh is None else mesh.devices.flat[0].platform
        return "cpu" if platform == "cpu" else "gpu"
    if not isinstance(tune_for, str):
        raise TypeError(f"tune_for must be 'cpu', 'gpu' or None, got {tune_for!r}.")
    return known_name("tune_for", tune_for, ["cpu", "gpu"])


def default_platform() -> str:
    return _platform(jax.default_device.value or jax.default_backend())


def platform_for(data: PyTree) -> str:
    """The platform that runs a program on `data`: that of an array's place, or the default."""
    places = filter(None, map(_place, jax.tree.leaves(data)))
    return _platform(next(places, None) or jax.default_device.value or jax.devices()[0])


def _place(x: object) -> object:
    """A device that `x` is committed to, or that its type's mesh is made of. None without one."""
    if not isinstance(x, jax.Array):
        return None
    if (value := concrete_array(x)) is None:
        return jax.typeof(x).sharding.mesh.abstract_device
    return next(iter(value.sharding.device_set)) if getattr(value, "committed", False) else None


def _platform(device: object) -> str:
    """The platform of a device. JAX's default device may be given as just that name."""
    return str(getattr(device, "platform", device))


def is_on_the_host(x: Numeric) -> bool:
    """Whether NumPy can read `x` with no transfer from a device."""
    if is_traced(x) or not hasattr(x, "sharding"):
        return not is_traced(x)
    device, *others = x.sharding.device_set
    return device.platform == "cpu" and not others and x.is_fully_addressable


def require_cpu_backend(what: str) -> None:
    """Raise if JAX has no CPU backend, which `what` needs in order to call Python."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise ValueError(
            f"{what} needs JAX's CPU backend, through which a device calls Python, but that is "
            "off. Add it before JAX starts, as in JAX_PLATFORMS=cuda,cpu, or leave that out."
        ) from error


def require_room(count: int, each: int) -> None:
    """Raise if `count` saves of `each` bytes exceed the memory of all devices together."""
    room = _capacity(jax.device_count(), jax.process_count())
    if room is not None and count * each > room:
        raise ValueError(
            f"{count:,} saves of {each:,} bytes need {count * each / 1e9:,.1f} GB, but the memory "
            f"holds {room / 1e9:,.1f} GB. Save at fewer times with save_at, keep less with "
            "save_fn, or write them to disk with js.record."
        )


def fits_one_device(size: int) -> bool:
    """Whether the memory of one device exceeds `size` bytes, as far as that is known."""
    room = _capacity(devices=1, hosts=1)
    return room is None or size <= room


def _capacity(devices: int, hosts: int) -> int | None:
    """The bytes of so many devices, or of so many hosts if the devices are CPUs."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * devices
    if not hasattr(os, "sysconf"):
        return None
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * hosts
