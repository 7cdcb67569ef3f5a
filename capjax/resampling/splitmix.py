"""The random bits of every draw that a device makes.

They are SplitMix64 (Steele, Lea and Flood, 2014): a hash of a seed and a counter. It vectorises on
a CPU, where JAX's default generator costs more than the refit; it compiles in no time; and NumPy
computes the same bits, so the host can repeat any replicate that needs care.
"""

import numpy as np

from capjax.typing import Array, Index

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def splitmix(seed: Array, counter: Array) -> Array:
    """Return the outputs at these positions of the generator with this seed. Both are uint64."""
    z: Array = counter + np.uint64(1)
    z *= _GAMMA  # In place, NumPy stays within its cache.
    z += seed
    for shift, factor in _ROUNDS:
        z ^= z >> shift
        z *= factor
    z ^= z >> 31
    return z


def uniform_integers(seed: Array, counter: Array, high: int) -> Index:
    """Return two integers below `high` for each position, one from each half of its output.

    None is rejected, so their chances are equal only to a share of `high / 2^32`. For a million
    rows that moves the mean of a bootstrap by about 0.0001 standard errors.
    """
    integers = splitmix(seed, counter).view(np.uint32).astype(np.int64)
    integers *= high
    integers >>= 32
    return integers
