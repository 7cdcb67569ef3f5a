"""Classes of histories that a model cannot tell apart, so that it need not list all 2^K."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from capjax.tables.histories.codes import Histories, codes_of, histories_of
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Index, Mask

_FEW_LISTS = 5  # Up to so many, each history is a class.
_MOST_TOLD_APART = 2**18  # Of the histories of one class, in a table.


class HistoryCounts(NamedTuple):
    """A table in which a row is one history, or a whole class that this history stands for."""

    histories: Histories
    is_single: Mask
    observed: Array
    fitted: Array


@dataclass(frozen=True)
class HistoryClasses:
    """The histories of a class agree on each `named` list, and in their number of other lists.

    A class is numbered by that number and then by the code of its named lists. So the first is the
    empty history, and if all lists are named a class is a history's code.
    """

    n_lists: int
    named: tuple[int, ...]

    @classmethod
    def of(cls, n_lists: int, named: Iterable[int] | None = None) -> Self:
        """Make the classes of a model that reads only these lists singly, or else all."""
        if named is None or n_lists <= _FEW_LISTS:
            named = range(n_lists)
        return cls(n_lists, tuple(sorted(named)))

    @property
    def count(self) -> int:
        """The number of classes."""
        return (len(self._pooled) + 1) << len(self.named)

    @cached_property
    def log_sizes(self) -> Array:
        """The log of the number of histories in each class."""
        most = len(self._pooled)
        logs = [math.log(math.comb(most, k)) for k in range(most + 1)]
        return np.repeat(logs, 1 << len(self.named))

    def encode(self, histories: Histories) -> Index:
        """Return the class of each history."""
        others = histories[:, self._pooled].sum(axis=1)
        return (others << len(self.named)) + codes_of(histories[:, self.named])

    def examples(self, classes: Index) -> Histories:
        """Return the first history of each of these classes."""
        histories = np.empty((len(classes), self.n_lists), dtype=bool, order="F")
        histories[:, self.named] = histories_of(classes, len(self.named))
        others = classes[:, None] >> len(self.named)
        histories[:, self._pooled] = np.arange(len(self._pooled)) < others
        return histories

    def n_on(self) -> Index:
        """Count the lists that a unit of each class is on."""
        others, codes = np.divmod(np.arange(self.count), 1 << len(self.named))
        return others + np.bitwise_count(codes)

    def conditions(self, these: Mask) -> Iterator[tuple[Mask, Mask]]:
        """Cover these classes with conditions on as few lists as will do: on some, off others."""
        allowed = these | (np.arange(self.count) == 0)
        left, n_on = np.flatnonzero(these), self.n_on()
        while left.size:
            (history,) = self.examples(left[[n_on[left].argmin()]])
            needed = np.ones(self.n_lists, dtype=bool)
            for j in np.argsort(history, kind="stable"):
                needed[j] = False
                needed[j] = not allowed[self._meeting(needed & history, needed & ~history)].all()
            on, off = needed & history, needed & ~history
            left = left[~self._meeting(on, off)[left]]
            yield on, off

    def has_likes(self, on: Mask, off: Mask) -> bool:
        """Say whether such a condition changes when the lists that are not named change places."""
        return len(set(zip(on[self._pooled], off[self._pooled], strict=True))) > 1

    def tabulated(
        self, fitted: Array, histories: Histories, units: Array, least: float
    ) -> HistoryCounts:
        """Tabulate units beside those `fitted` to one history of each class but the first.

        A history has a row of its own if at least `least` units are fitted to it.
        """
        classes, log_sizes = np.arange(1, self.count), self.log_sizes[1:]
        own = self.encode(histories) - 1
        split = (log_sizes > 0) & (log_sizes <= math.log(_MOST_TOLD_APART)) & (fitted >= least)
        with np.errstate(divide="ignore"):
            totals = np.exp(np.log(fitted) + log_sizes)
        observed = np.bincount(own, units, len(classes))
        whole = HistoryCounts(self.examples(classes), log_sizes == 0, observed, totals)
        if not split.any():
            return whole
        each = np.vstack([self._members(one) for one in classes[split]])
        both = np.vstack([each, histories[split[own]]])
        which, first = distinct_rows(list(both.T), len(both))
        observed = np.bincount(which[len(each) :], units[split[own]], len(first))
        singles = (
            each,
            np.ones(len(each), bool),
            observed[which[: len(each)]],
            fitted[self.encode(each) - 1],
        )
        pairs = zip(whole, singles, strict=True)
        return HistoryCounts(*(np.concatenate([part[~split], more]) for part, more in pairs))

    def _meeting(self, on: Mask, off: Mask) -> Mask:
        """Mark the classes with a history that meets a condition."""
        present, absent = codes_of(np.array([on, off])[:, self.named])
        others = np.arange(len(self._pooled) + 1)[:, None]
        fits = (on[self._pooled].sum() <= others) & (others <= (~off[self._pooled]).sum())
        return (fits & (np.arange(1 << len(self.named)) & (present | absent) == present)).ravel()

    def _members(self, one: int) -> Histories:
        chosen = np.array(list(itertools.combinations(self._pooled, one >> len(self.named))))
        histories = self.examples(np.full(len(chosen), one % (1 << len(self.named))))
        np.put_along_axis(histories, chosen, True, axis=1)
        return histories

    @cached_property
    def _pooled(self) -> Index:
        return np.setdiff1d(np.arange(self.n_lists), self.named)
