"""How capjax compiles: in float64, and for a few padded shapes."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple, ParamSpec

import jax
import numpy as np

from capjax.runtime.snapshots import jit
from capjax.typing import Array, T

# Tuning of XLA's CPU backend, which other devices ignore. Its library calls cost more than the
# small sums that they would replace.
_OPTIONS: dict[str, str | int | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
if jax.__version_info__ >= (0, 12):  # In JAX 0.10, 512-bit vectors give a wrong float64 arctan.
    _OPTIONS["xla_cpu_prefer_vector_width"] = 512
_ALIGNMENT = 64
_LONG_SUM = 2**15  # A plain sum of fewer terms keeps 13 digits.

P = ParamSpec("P")


class Tuning(NamedTuple):
    """What the compiler should know of a program."""

    is_batch: bool = False  # Whether it is a batch of refits, of which each core runs its own.
    long_loops: bool = False  # Whether it spends its time in a few long loops, such as gathers.
    long_sums: bool = False  # Whether an argument is so long that a plain sum would lose digits.

    @property
    def options(self) -> dict[str, str | int | bool]:
        """Those for XLA."""
        options = dict(_OPTIONS)
        skipped = ["cpu-parallel-task-assigner"]  # Its threads only get in the way of ours.
        if self.is_batch:
            options["xla_cpu_multi_thread_eigen"] = False
        if not self.long_sums:  # Summing by stages keeps more digits, but takes three kernels.
            skipped.append("tree_reduction_rewriter")
        if jax.__version_info__ < (0, 11):
            if not self.long_loops:  # The older code generator compiles in 0.6 of the time.
                options["xla_cpu_use_fusion_emitters"] = False
            elif jax.default_backend() == "cpu":  # It would drop each `optimization_barrier`.
                skipped.append("cse_barrier_expander")
        return options | {"xla_disable_hlo_passes": ",".join(skipped)}


def compiled(
    *, static: int = 0, tuning: Callable[..., Tuning] = lambda *settings: Tuning()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Jit a function for calls from Python. Its first `static` arguments are settings.

    A call runs in float64 and returns NumPy arrays: a float64 JAX array that left
    `jax.enable_x64` would be rounded by the next operation on it. `tuning` gets the settings.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted = functools.partial(jit, function, static_argnums=tuple(range(static)))
        tuned: dict[Tuning, Callable[P, T]] = {}
        lock = threading.Lock()

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            key = tuning(*args[:static])._replace(long_sums=_longest(args[static:]) >= _LONG_SUM)
            with lock:  # Not before the first call, as the options ask for JAX's backend.
                if key not in tuned:
                    tuned[key] = jitted(compiler_options=key.options)
            with jax.enable_x64(True):
                try:
                    result = tuned[key](*args, **kwargs)
                except jax.errors.JaxRuntimeError as error:
                    if "option" not in str(error):
                        raise
                    tuned[key] = jitted()  # This release of XLA has dropped one of the options.
                    result = tuned[key](*args, **kwargs)
                return jax.tree.map(np.asarray, result)

        return call

    return decorate


def _longest(tree: object) -> int:
    """The longest axis of any real array."""
    reals = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "dtype", None) == np.float64)
    return max((length for leaf in reals for length in leaf.shape), default=0)


def round_up(size: int, *, least: int = 1, steps: int = 1) -> int:
    """The next size on a ladder with `steps` rungs (a power of two) for each doubling."""
    size = max(int(size), least)
    rung = max(1, (1 << (size - 1).bit_length()) // (2 * steps))
    return -(-size // rung) * rung


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that JAX can use on a CPU without a copy. Pages that stay zero cost no memory."""
    size = int(np.prod(shape))
    spare = np.zeros(size + _ALIGNMENT // 8)
    skip = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[skip : skip + size].reshape(shape)


def padded(values: Array, *shape: int) -> np.ndarray:
    """A copy of `values` in the leading corner of an array of zeros."""
    result = aligned_zeros(*shape)
    result[tuple(map(slice, values.shape))] = values
    return result
