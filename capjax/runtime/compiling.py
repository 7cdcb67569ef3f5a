"""How capjax compiles: in float64, and for a few padded shapes."""

import functools
import threading
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, ParamSpec

import jax
import numpy as np

from capjax.runtime.internals import compiler_options
from capjax.runtime.programs import jitted_for
from capjax.typing import Array, T

_ALIGNMENT = 64
_LONG_SUM = 2**15  # A plain sum of fewer terms keeps 13 digits.

P = ParamSpec("P")


class Tuning(NamedTuple):
    """What the compiler should know of a program."""

    is_batch: bool = False  # Whether it is a batch of refits, of which each core runs its own.
    long_loops: bool = False  # Whether it spends its time in a few long loops, such as gathers.
    long_sums: bool = False  # Whether an argument is so long that a plain sum would lose digits.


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
        self._function = function
        self._static = static
        self._tuning = tuning
        self._tuned: dict[Tuning, Callable[[tuple], Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, self.tuned_to(args)(*args, **kwargs))

    def each(self, calls: Iterable[tuple]) -> list[T]:
        """Make several calls whose arguments have the same shapes, with less work for each."""
        program, results = None, []
        with jax.enable_x64(True):
            for args in calls:
                program = program or self.tuned_to(args)
                results.append(jax.tree.map(np.asarray, program(*args)))
        return results

    def working_bytes(self, *args: P.args, **kwargs: P.kwargs) -> int:
        """Measure the temporaries and results of a call on one device, as XLA has laid them out.

        This compiles the program that the call then uses. It is zero if a backend does not tell.
        """
        with jax.enable_x64(True):
            memory = self.tuned_to(args).lower(*args, **kwargs).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0

    def tuned_to(self, args: tuple) -> Any:
        """Return the `jax.jit` of the function that is tuned to these arguments."""
        is_long = _longest(args[self._static :]) >= _LONG_SUM
        key = self._tuning(*args[: self._static])._replace(long_sums=is_long)
        with self._lock:  # Not before the first call, as the options ask for JAX's backend.
            if key not in self._tuned:
                options = compiler_options(**key._asdict())
                self._tuned[key] = jitted_for(
                    self._function, static_argnums=range(self._static), compiler_options=options
                )
        return self._tuned[key](args)


def compiled(**options: Any) -> Callable[[Callable[P, T]], Jitted[P, T]]:
    """Make a decorator that wraps a function in `Jitted` with these options."""
    return lambda function: Jitted(function, **options)


def _longest(tree: object) -> int:
    """Return the length of the longest axis of any real array."""
    reals = (leaf for leaf in jax.tree.leaves(tree) if getattr(leaf, "dtype", None) == np.float64)
    return max((length for leaf in reals for length in leaf.shape), default=0)


def round_up(size: int, *, least: int = 1, steps: int = 1) -> int:
    """Return the next size on a ladder with `steps` rungs (a power of two) for each doubling."""
    size = max(int(size), least)
    rung = max(1, (1 << (size - 1).bit_length()) // (2 * steps))
    return -(-size // rung) * rung


def aligned_zeros(*shape: int) -> np.ndarray:
    """Allocate zeros that JAX can use on a CPU without a copy. Untouched pages cost no memory."""
    size = int(np.prod(shape))
    spare = np.zeros(size + _ALIGNMENT // 8)
    skip = -spare.ctypes.data % _ALIGNMENT // 8
    return spare[skip : skip + size].reshape(shape)


def padded(values: Array, *shape: int) -> np.ndarray:
    """Copy `values` into the leading corner of an array of zeros."""
    result = aligned_zeros(*shape)
    result[tuple(map(slice, values.shape))] = values
    return result
