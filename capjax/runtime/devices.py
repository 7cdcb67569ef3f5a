"""Where batches run: the devices of this process, and the processes of `jax.distributed`."""

import contextlib
import os
import threading
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from capjax.errors import InputError, whole_number
from capjax.runtime.loops import FEWEST_REGROUPED, MEMBERS_A_LANE
from capjax.typing import T

AXIS = "replicate"
Devices = Sequence[jax.Device] | int | str | None

_CACHE_BYTES = 2**19
_MOST_LANES = 64
_ASSUMED_DEVICE_BYTES = 2**32


def local_mesh(devices: Devices) -> Mesh:
    """A mesh over the chosen devices of this process. The default is its first."""
    local = jax.local_devices()
    if isinstance(devices, str) and devices == "all":
        chosen = local
    elif devices is None or isinstance(devices, int | np.integer):
        chosen = local[: 1 if devices is None else whole_number("devices", devices, 1, len(local))]
    else:
        given: list = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
        if not all(isinstance(device, jax.Device) for device in given):
            raise InputError(
                f'`devices` must be "all", a number or a list from jax.devices(), not {devices!r}.'
            )
        chosen = [d for d in dict.fromkeys(given) if d.process_index == jax.process_index()]
    if not chosen:
        raise InputError('`devices` holds no device of this process. Pass "all".')
    return Mesh(np.array(chosen), (AXIS,))


def on_every_device(tree: T, mesh: Mesh) -> T:
    """Copy arrays to every device of the mesh, once for all batches."""
    with jax.enable_x64(True):
        return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


def is_cpu(mesh: Mesh) -> bool:
    """Whether the mesh is made of CPU devices."""
    return bool(mesh.devices[0].platform == "cpu")


def batch_size_for(device: jax.Device, bytes_each: int) -> int:
    """Members of one `vmap`: a quarter of an accelerator's memory, or lanes that fit a CPU's cache.

    On a CPU, a member too large for several lanes has vectors long enough to run alone.
    """
    if device.platform == "cpu":
        batch = MEMBERS_A_LANE * min(_MOST_LANES, power_of_two_below(_CACHE_BYTES // bytes_each))
        return batch if batch >= FEWEST_REGROUPED else 1
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)
    return min(8192, power_of_two_below(memory // 4 // bytes_each))


def power_of_two_below(limit: int) -> int:
    """The largest power of two that does not exceed `limit`, or else one."""
    return 1 << max(1, limit).bit_length() - 1


def workers_for(mesh: Mesh) -> int:
    """Host threads: one for each core on a CPU; elsewhere two, so drawing overlaps fitting."""
    if not is_cpu(mesh):
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // mesh.size)


def own_stream() -> contextlib.AbstractContextManager[object]:
    """A context in which this thread's programs do not queue behind those of other threads.

    JAX runs the programs of one CPU device in order, unless they are on different streams. Only
    jaxlib can name a stream; should it stop offering that, results are the same, on fewer cores.
    """
    try:
        from jaxlib.xla_client import execution_stream_id
    except ImportError:
        return contextlib.nullcontext()
    return execution_stream_id(threading.get_native_id())


def from_first_process(value: int) -> int:
    """The same non-negative int64 in every process."""
    if jax.process_count() == 1:
        return value
    return int(from_every_process(np.array(value, dtype=np.int64))[0])


def from_every_process(values: np.ndarray) -> np.ndarray:
    """The array of each process, stacked along a new first axis."""
    from jax.experimental import multihost_utils

    with jax.enable_x64(True):
        return np.asarray(multihost_utils.process_allgather(values))
