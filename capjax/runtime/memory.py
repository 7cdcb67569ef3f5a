"""How much memory batches may take, on the host and on an accelerator."""

import functools
import os
from contextlib import suppress
from pathlib import Path

import jax

_SHARE = 4  # Batches take a quarter. The data, the results and a second call need the rest.
_ASSUMED_HOST_BYTES = 2**33
_ASSUMED_DEVICE_BYTES = 2**32
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def host_budget() -> int:
    """The bytes that all threads' batches may hold together."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no `sysconf`.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits, default=_ASSUMED_HOST_BYTES) // _SHARE


def device_budget(device: jax.Device) -> int:
    """The bytes that one compiled call may work in."""
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES) // _SHARE


def is_exhaustion(error: Exception) -> bool:
    """Whether the host or a device ran out of memory."""
    if isinstance(error, jax.errors.JaxRuntimeError):
        return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError)
