"""Where batches run: this process's devices, their memory, and the threads that feed them."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from capjax.errors import InputError, whole_number
from capjax.remedies import argument, either
from capjax.runtime.loops import FEWEST_REGROUPED, MEMBERS_A_LANE
from capjax.typing import T

AXIS = "replicate"
S = TypeVar("S")
Devices = Sequence[jax.Device] | int | str | None

MOST_IN_A_BATCH = 8192  # On an accelerator. More would only make checkpoints and Ctrl-C coarser.

_LIMITING = threading.Lock()
_CACHE_BYTES = 2**19
_MOST_LANES = 64
_MOST_FEEDERS = 8
_MEMORY_SHARE = 4  # Batches take a quarter. The data, the results and a second call need the rest.
_ASSUMED_HOST_BYTES = 2**33
_ASSUMED_DEVICE_BYTES = 2**32
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def local_mesh(devices: Devices) -> Mesh:
    """Make a mesh of the chosen devices of this process, counted from JAX's default one."""
    first = _default_device()
    local = list(dict.fromkeys([first, *jax.local_devices(backend=first.platform)]))
    if isinstance(devices, str) and devices == "all":
        chosen = local
    elif devices is None:
        chosen = local[:1]
    elif isinstance(devices, int | np.integer):
        chosen = local[: whole_number(argument("devices", quote=""), devices, 1, len(local))]
    else:
        given: list = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
        if not all(isinstance(device, jax.Device) for device in given):
            kinds = either('"all", a number or a list from jax.devices()', "all, or a number")
            raise InputError(f"{argument('devices')} must be {kinds}, not {devices!r}.")
        chosen = [d for d in dict.fromkeys(given) if d.process_index == jax.process_index()]
    if not chosen:
        raise InputError('`devices` holds no device of this process. Pass "all".')
    return Mesh(np.array(chosen), (AXIS,))


def _default_device() -> jax.Device:
    """Resolve the setting of `jax.default_device`, which may name only a platform."""
    setting = jax.config.jax_default_device  # type: ignore[attr-defined]
    return setting if isinstance(setting, jax.Device) else jax.local_devices(backend=setting)[0]


def default_for(mesh: Mesh) -> jax.Device | str | None:
    """Return a value for `jax.default_device` that keeps work on the mesh.

    It is the present one where that serves, as JAX compiles again under any other.
    """
    if mesh.devices[0] == _default_device():
        return jax.config.jax_default_device  # type: ignore[attr-defined]
    return mesh.devices[0]


def on_every_device(tree: T, mesh: Mesh) -> T:
    """Copy arrays to every device of the mesh, once for all batches."""
    with jax.enable_x64(True):
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def split_among(tree: T, mesh: Mesh) -> T:
    """Give each device of the mesh its share of the first axis."""
    with jax.enable_x64(True):
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(AXIS)))


def is_accelerator(device: jax.Device) -> bool:
    return bool(device.platform != "cpu")


def is_cpu(mesh: Mesh) -> bool:
    return not is_accelerator(mesh.devices[0])


def batch_size_for(device: jax.Device, bytes_each: int) -> int:
    """Count the members of one `vmap` that fit an accelerator's budget, or a CPU's cache.

    On a CPU, a member too large for several lanes has vectors long enough to run alone.
    """
    if not is_accelerator(device):
        batch = MEMBERS_A_LANE * min(_MOST_LANES, power_of_two_below(_CACHE_BYTES // bytes_each))
        return batch if batch >= FEWEST_REGROUPED else 1
    return min(MOST_IN_A_BATCH, max(1, device_budget(device) // bytes_each))


def power_of_two_below(limit: int) -> int:
    """Return the largest power of two that does not exceed `limit`, or else one."""
    return 1 << max(1, limit).bit_length() - 1


def workers_for(mesh: Mesh) -> int:
    """Count the host threads: one a core. An accelerator needs two, so draws overlap refits."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if is_cpu(mesh):
        return max(1, (cores or 1) // mesh.size)
    return min(max(2, cores or 1), _MOST_FEEDERS)


@contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Open a pool that drops its waiting calls on leaving.

    Meanwhile BLAS keeps to one thread, as its others would spin on the cores that ours need. That
    setting is global, so only the first of several open pools changes it.
    """
    with ExitStack() as stack:
        if workers > 1 and _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        pool = ThreadPoolExecutor(workers, thread_name_prefix="capjax")
        stack.callback(pool.shutdown, cancel_futures=True)
        yield pool


_libraries = functools.cache(ThreadpoolController)


def in_threads(function: Callable[[S], T], items: Iterable[S]) -> list[T]:
    """Map a function on a thread for each core, as XLA compiles without Python's lock.

    Each call has the caller's context and default device. The first error, in order, is raised.
    """
    mesh = local_mesh(None)
    device = default_for(mesh)

    def call(item: S) -> T:
        with jax.default_device(device):
            return function(item)

    with thread_pool(workers_for(mesh)) as pool:
        calls = [pool.submit(contextvars.copy_context().run, call, item) for item in items]
        return [one.result() for one in calls]


@functools.cache
def host_budget() -> int:
    """Return the bytes that all threads' batches may hold together."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no `sysconf`.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits, default=_ASSUMED_HOST_BYTES) // _MEMORY_SHARE


def device_budget(device: jax.Device) -> int:
    """Return the bytes that one compiled call may work in."""
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES) // _MEMORY_SHARE


def is_exhaustion(error: Exception) -> bool:
    """Say whether the host or a device ran out of memory."""
    if isinstance(error, jax.errors.JaxRuntimeError):
        return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError)
