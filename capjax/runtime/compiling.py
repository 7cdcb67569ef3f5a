"""How capjax compiles: in float64, and for a few padded shapes."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from capjax.runtime.programs import jitted_for
from capjax.typing import Array, T

# Tuning of XLA's CPU backend, which other devices ignore. Its library calls cost more than the
# small sums that they would replace.
_OPTIONS: dict[str, str | int | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}
if jax.__version_info__ >= (0, 12):  # In JAX 0.10, 512-bit vectors give a wrong float64 arctan.
    _OPTIONS["xla_cpu_prefer_vector_width"] = 512
_ALIGNMENT = 64
_LONG_SUM = 2**15  # A plain sum of fewer terms keeps 13 digits.

P = ParamSpec("P")
R = TypeVar("R")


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


class Jitted(Generic[P, T]):
    """A function that is jitted for calls from Python. Its first `static` arguments are settings.

    A call runs in float64 and returns NumPy arrays: a float64 JAX array that left
    `jax.enable_x64` would be rounded by the next operation on it. `tuning` gets the settings.
    """

    def __init__(
        self,
        function: Callable[P, T],
        *,
        static: int = 0,
        tuning: Callable[..., Tuning] = lambda *settings: Tuning(),
    ) -> None:
        functools.update_wrapper(self, function)
        self._jitted = functools.partial(jitted_for, function, static_argnums=tuple(range(static)))
        self._static = static
        self._tuning = tuning
        self._tuned: dict[Tuning, Callable[[tuple], Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return self.using(args, lambda jitted: jax.tree.map(np.asarray, jitted(*args, **kwargs)))

    def working_bytes(self, *args: P.args, **kwargs: P.kwargs) -> int:
        """The temporaries and results of a call on one device, as the compiler has laid them out.

        This compiles the program that the call then uses. It is zero if a backend does not tell.
        """
        found = self.using(args, lambda jitted: jitted.lower(*args, **kwargs).compile())
        memory = found.memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0

    def using(self, args: tuple, action: Callable[[Any], R]) -> R:
        """`action(jitted)` in float64, for the `jax.jit` that is tuned to these arguments."""
        is_long = _longest(args[self._static :]) >= _LONG_SUM
        key = self._tuning(*args[: self._static])._replace(long_sums=is_long)
        with self._lock:  # Not before the first call, as the options ask for JAX's backend.
            if key not in self._tuned:
                self._tuned[key] = self._jitted(compiler_options=key.options)
        with jax.enable_x64(True):
            try:
                return action(self._tuned[key](args))
            except jax.errors.JaxRuntimeError as error:
                if "option" not in str(error):
                    raise
                self._tuned[key] = self._jitted()  # This release of XLA has dropped an option.
                return action(self._tuned[key](args))


def compiled(**options: Any) -> Callable[[Callable[P, T]], Jitted[P, T]]:
    """`Jitted` as a decorator."""
    return lambda function: Jitted(function, **options)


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
