"""NumPy's uniform integers in compiled code, bit for bit.

Replicate i of a seed is `default_rng(SeedSequence(seed, spawn_key=(i,))).integers(high, size=n)`.
That generator is PCG64 (O'Neill, 2014), whose 128-bit state steps by s -> M s + c. So

    s_k = s_0 + (1 + M + ... + M^(k - 1)) (s_1 - s_0),

and a device can compute all steps at once from one table of those sums. Each step gives two 32-bit
words, which Lemire's method (2019) scales to the range or rejects.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.typing import Array, Flag, Index

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_WORD = 2**32 - 1

# SeedSequence: the first key and its multiplier for hashing into the pool, and out of it.
_INTO_POOL = 0x43B0D7E5, 0x931E8875
_OUT_OF_POOL = 0x8B51F9DD, 0x58F38DED
_MIXING = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_POOL_WORDS = 4


class Uint128(NamedTuple):
    """Integers modulo 2^128, as arrays of their uint64 halves. Traced or not."""

    high: Array
    low: Array

    @classmethod
    def of(cls, value: int) -> "Uint128":
        """One number, which broadcasts."""
        return cls(*np.array([[half] for half in divmod(value % 2**128, 2**64)], dtype=np.uint64))

    def plus(self, other: "Uint128") -> "Uint128":
        """The sum."""
        low = self.low + other.low
        return Uint128(self.high + other.high + (low < other.low), low)

    def times(self, other: "Uint128") -> "Uint128":
        """The product. The carry out of the low halves is found from their 32-bit words."""
        a1, a0 = self.low >> 32, self.low & _WORD
        b1, b0 = other.low >> 32, other.low & _WORD
        middle = a1 * b0 + (a0 * b0 >> 32)
        carry = a1 * b1 + (middle >> 32) + ((middle & _WORD) + a0 * b1 >> 32)
        return Uint128(carry + self.high * other.low + self.low * other.high, self.low * other.low)


class Generator(NamedTuple):
    """The state s_0 of PCG64, and its first increase s_1 - s_0."""

    state: Uint128
    increase: Uint128


def generators(seed: int, low: int, high: int) -> Generator:
    """On the host: those of the replicates from `low` up to `high`."""
    words = _seed_words(seed, np.arange(low, high, dtype=np.uint32))
    halves = [
        words[j].astype(np.uint64) | words[j + 1].astype(np.uint64) << 32 for j in (0, 2, 4, 6)
    ]
    start = Uint128(*halves[:2])
    sequence = Uint128(*halves[2:])
    constant = sequence.plus(sequence).plus(Uint128.of(1))
    state = start.plus(constant).times(Uint128.of(_MULTIPLIER)).plus(constant)
    return Generator(state, state.times(Uint128.of(_MULTIPLIER - 1)).plus(constant))


def _seed_words(seed: int, spawn_key: np.ndarray) -> list[np.ndarray]:
    """`SeedSequence(seed, spawn_key=(i,)).generate_state(8)`, for many i at once."""
    seed_words = max(_POOL_WORDS, -(-seed.bit_length() // 32))
    hashes_so_far = _POOL_WORDS * seed_words
    pool = []
    for j, word in enumerate(np.random.SeedSequence(seed).pool[:, None]):
        mixed = _MIXING[0] * word - _MIXING[1] * _hashed(spawn_key, _INTO_POOL, hashes_so_far + j)
        pool.append(mixed ^ mixed >> 16)
    return [_hashed(pool[j % _POOL_WORDS], _OUT_OF_POOL, j) for j in range(8)]


def _hashed(words: np.ndarray, keys: tuple[int, int], position: int) -> np.ndarray:
    first, multiplier = keys
    key = first * pow(multiplier, position, 2**32)
    product = (words ^ np.uint32(key & _WORD)) * np.uint32(key * multiplier & _WORD)
    return product ^ product >> 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UniformIntegers:
    """`integers(high, size=size)` of any generator."""

    high: int = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    sums: Uint128  # 1 + M + ... + M^(k - 1), for each step k from one.

    @classmethod
    def of(cls, high: int, size: int) -> "UniformIntegers":
        """With enough steps for all but about one draw in a million."""
        rejected = size * (2**32 % high) / (2**32 - 2**32 % high)
        steps = math.ceil((size + rejected + 5 * math.sqrt(rejected) + 4) / 2)
        sums = Uint128.of(1)
        while (count := len(sums.low)) < steps:
            last = Uint128(sums.high[-1:], sums.low[-1:])
            further = sums.times(Uint128.of(pow(_MULTIPLIER, count, 2**128))).plus(last)
            sums = Uint128(*map(np.append, sums, further))
        return cls(high, size, Uint128(sums.high[:steps], sums.low[:steps]))

    def draw(self, generator: Generator) -> tuple[Index, Flag]:
        """The integers, and whether the steps sufficed. Pure JAX."""
        state = self.sums.times(generator.increase).plus(generator.state)
        folded = state.high ^ state.low
        turn = state.high >> 58
        output = folded >> turn | folded << (64 - turn & 63)
        scaled = jnp.stack([output & _WORD, output >> 32], axis=-1).ravel() * self.high
        accepted = scaled & _WORD >= 2**32 % self.high
        count = jnp.cumsum(accepted, dtype=jnp.int32)
        place = jnp.where(accepted, count - 1, self.size)
        found = jnp.zeros(self.size, jnp.int32).at[place]
        return found.set((scaled >> 32).astype(jnp.int32), mode="drop"), count[-1] >= self.size
