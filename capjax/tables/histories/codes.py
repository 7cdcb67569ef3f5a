"""A history as zeros and ones, as one whole number, and in words."""

from collections.abc import Sequence

import numpy as np

from capjax.typing import Bool, Index

Histories = Bool[np.ndarray, "histories lists"]


def all_histories(n_lists: int) -> Histories:
    """Return every history, in the order of `codes_of`. The first is the empty one."""
    return histories_of(np.arange(2**n_lists), n_lists)


def histories_of(codes: Index, n_lists: int) -> Histories:
    """Return the history that each code stands for."""
    octets = np.asarray(codes, dtype="<u8")[:, None].view(np.uint8)
    return np.unpackbits(octets, axis=1, count=n_lists, bitorder="little").view(bool)


def codes_of(histories: Histories) -> Index:
    """Return each history as a whole number, whose bit j is set for a unit on list j."""
    return histories @ (1 << np.arange(histories.shape[1]))


def spelled(histories: Histories) -> list[str]:
    """Spell each history as a text such as "0110"."""
    characters = np.ascontiguousarray(histories, dtype=np.uint8) + ord("0")
    return characters.view(f"S{histories.shape[1]}").ravel().astype(str).tolist()


def members(code: int, lists: Sequence[str]) -> list[str]:
    """Return the lists whose bits are set in a code."""
    return [name for j, name in enumerate(lists) if code >> j & 1]
