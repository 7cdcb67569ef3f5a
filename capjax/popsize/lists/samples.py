"""The three bootstrap schemes for capture histories, as streams of cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from capjax.popsize.counts.schemes import ObservedUnits
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.functions import too_many_histories
from capjax.popsize.lists.model import Cells
from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.streams import CellCounts, Resampler, SampleSize
from capjax.tables.histories.codes import Histories, all_histories
from capjax.tables.merging import distinct_rows

_MOST_CELLS = 2**23  # In the law of a parametric bootstrap.
_TALLIED_AT_ONCE = 256


def observed_units(fit: ListsFit) -> tuple[ObservedUnits, Histories]:
    """The rows, and the distinct histories that their `y` numbers."""
    rows = fit.rows
    y, first = distinct_rows(list(rows.histories.T), len(rows.weights))
    units = ObservedUnits(rows.pattern, y.astype(float), rows.weights, fit.contributions)
    return units, rows.histories[first]


@dataclass(frozen=True)
class Samples:
    """A stream whose `y` is the position of a history in a table."""

    source: Resampler
    histories: Histories

    @classmethod
    def of(cls, fit: ListsFit, kind: str, seed: int) -> Self:
        """Those of one of the three schemes."""
        units, histories = observed_units(fit)
        if kind != "parametric":
            return cls(units.resampler(kind, seed), histories)
        histories = all_histories(fit.model.n_lists)[1:]
        units_of_cell = fit.pattern_units[:, None] * fit.probabilities(histories)
        pattern, y = np.nonzero(units_of_cell > 0)
        share = units_of_cell[pattern, y] / units_of_cell[pattern, y].sum()
        size = SampleSize(units.population, fit.rows.n_units)
        return cls(
            Resampler(CellProbabilities(pattern, y.astype(float), share), size, seed), histories
        )

    def tallies(self, low: int, high: int) -> Iterator[CellCounts]:
        """The samples from `low` up to `high`, in groups. Those drawn by unit share few cells."""
        source = self.source
        step = 1 if source.by_unit else _TALLIED_AT_ONCE
        for first in range(low, high, step):
            drawn = source.tally(first, min(first + step, high))
            nobody = source.law.pattern[:1], source.law.y[:1], np.zeros((len(drawn.counts), 1))
            yield drawn if len(drawn.y) else CellCounts(*nobody)

    def each(self, count: int, first: int = 0) -> Iterator[CellCounts]:
        """The same one by one, with the cells that hold units. An empty sample keeps one."""
        for pattern, y, counts in self.tallies(first, first + count):
            for own in counts:
                held = np.flatnonzero(own) if own.any() else [0]
                yield CellCounts(pattern[held], y[held], own[None, held])

    def cells(self, drawn: CellCounts) -> Cells:
        """One of those, with its histories."""
        histories = self.histories[drawn.y.astype(np.intp)]
        return Cells(drawn.pattern, histories, drawn.counts[0].astype(float))

    def replicate(self, i: int) -> Cells:
        """The cells of sample i."""
        return self.cells(next(self.each(1, i)))


def check_scheme(fit: ListsFit, kind: str) -> None:
    """Refuse a parametric bootstrap whose histories cannot be listed."""
    if kind == "parametric" and fit.model.n_patterns * 2**fit.model.n_lists > _MOST_CELLS:
        raise too_many_histories("The parametric bootstrap", fit.model, 'kind="semiparametric"')
