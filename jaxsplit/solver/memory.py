"""Refuse saves that cannot fit, before anything is allocated."""

import os

import jax


def require_room(count: int, each: int) -> None:
    """Raise if `count` saves of `each` bytes exceed the memory of all devices together."""
    room = _capacity()
    if room is not None and count * each > room:
        raise ValueError(
            f"{count:,} saves of {each:,} bytes need {count * each / 1e9:,.1f} GB, but the memory "
            f"holds {room / 1e9:,.1f} GB. Save at fewer times with save_at, or keep less with "
            "save_fn."
        )


def _capacity() -> int | None:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.device_count()
    if not hasattr(os, "sysconf"):
        return None
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
