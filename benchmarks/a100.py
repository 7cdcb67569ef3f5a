"""XLA's GPU compiler, which needs no GPU, set up for an A100; and capjax made to plan for one."""

import importlib.util
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from capjax.runtime import batching, devices
from capjax.runtime.compiling import Jitted

PACKAGES = "jax-cuda12-plugin, jax-cuda12-pjrt and nvidia-cuda-nvcc-cu12"
_TARGET = """
platform_name: "CUDA" device_description_str: "A100" gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 85000000000 memory_bandwidth: 2039000000000
}"""


def toolkit() -> Path | None:
    """The folder of NVIDIA's assembler, if it and JAX's plugin are installed."""
    try:
        plugin = importlib.util.find_spec("jax_plugins.xla_cuda12")
        nvcc = importlib.util.find_spec("nvidia.cuda_nvcc")
    except ModuleNotFoundError:
        return None
    return Path(nvcc.submodule_search_locations[0]) if plugin and nvcc else None


def prepare_process() -> None:
    """To be called before JAX has started a backend."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    if folder := toolkit():
        os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={folder}"


@cache
def _card() -> SingleDeviceSharding:
    from jax.experimental.topologies import get_topology_desc

    topology = get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1")
    return SingleDeviceSharding(topology.devices[0])


def compile_call(program: Jitted, static: int, *args: Any) -> jax.stages.Compiled:
    """The program of one call, with the options that capjax gives the compiler."""

    def abstract(leaf: Any) -> jax.ShapeDtypeStruct:
        values = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        return jax.ShapeDtypeStruct(values.shape, values.dtype, sharding=_card())

    arrays = jax.tree.map(abstract, args[static:])
    with jax.default_device(None), jax.enable_x64(True):
        return program.tuned_to(args).lower(*args[:static], *arrays).compile()


def working_bytes(compiled: jax.stages.Compiled) -> int:
    """Its temporaries and its results."""
    found = compiled.memory_analysis()
    return found.temp_size_in_bytes + found.output_size_in_bytes


def open_loops(compiled: jax.stages.Compiled) -> int:
    """How many of its loops have a length that only the device knows, and so wait for the host."""
    loops = re.findall(r" while\(.*", compiled.as_text())
    return sum("known_trip_count" not in loop for loop in loops)


@contextmanager
def planning_for(gigabytes: float) -> Iterator[None]:
    """capjax takes its CPU for an accelerator with this memory, of which JAX would claim 75%."""
    card = mock.Mock(memory_stats=lambda: {"bytes_limit": int(0.75 * gigabytes * 2**30)})
    budget = devices.device_budget(card)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(devices, "is_accelerator", return_value=True))
        for module in (devices, batching):
            stack.enter_context(mock.patch.object(module, "device_budget", return_value=budget))
        yield
