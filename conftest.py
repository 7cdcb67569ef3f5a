"""Settings shared by the tests and by the examples in docstrings."""

import gc
import os
import tempfile
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# There is a worker on every core, so threads within one only waste time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# Compiling is most of the suite's time. Workers and notebooks share what they compile.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="capjax-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import numpy as np
import pandas as pd
import pytest

import capjax
from capjax.runtime.planner import PLANNER

gc.set_threshold(50_000, 20, 20)  # JAX's caches hold millions of objects, which each pass visits.


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(cj=capjax, jax=jax, jnp=jax.numpy, np=np, pd=pd)


@pytest.fixture(autouse=True)
def _fresh_planner():
    """No test's route may depend on the work of those before it."""
    PLANNER.__init__()


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Linux allows a process 65,530 memory maps, and the suite's programs need more."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
