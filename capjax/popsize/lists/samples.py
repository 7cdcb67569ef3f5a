"""New samples of capture histories: the streams of a bootstrap, and `simulate`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from capjax.popsize.estimator import ObservedUnits
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.functions import too_many_histories
from capjax.popsize.lists.model import Cells
from capjax.popsize.result import rows_to_simulate
from capjax.popsize.sampling.streams import require_parametric
from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.runs.run import as_seed
from capjax.resampling.streams import CellCounts, Resampler, SampleSize
from capjax.tables.histories.codes import Histories, all_histories, histories_of
from capjax.tables.merging import distinct_rows
from capjax.typing import Float, PerCell

_MOST_CELLS = 2**23  # In the law of a parametric bootstrap.
_TALLIED_AT_ONCE = 256


def observed_units(fit: ListsFit) -> tuple[ObservedUnits, Histories]:
    """Return the rows, and the distinct histories that their `y` numbers."""
    rows = fit.rows
    y, first = distinct_rows(list(rows.histories.T), len(rows.weights))
    units = ObservedUnits(
        rows.pattern, y.astype(float), rows.frequency, fit.contributions, fit.sampling
    )
    return units, rows.histories[first]


def parametric(fit: ListsFit, units: ObservedUnits, observed: Histories, seed: int) -> Resampler:
    """Return the stream of samples from the fit, given its `observed_units`."""
    require_parametric(fit.sampling)
    expected = fit.pattern_units[:, None] * _history_chances(fit)
    pattern, column = np.nonzero(expected > 0)
    share = expected[pattern, column] / expected[pattern, column].sum()
    law = CellProbabilities(pattern, len(observed) + 1.0 + column, share)
    return Resampler(law, SampleSize(units.population, fit.rows.n_units), seed)


def _history_chances(fit: ListsFit) -> Float[np.ndarray, "patterns histories"]:
    """Compute the chance of every history but the empty one, given that a unit is seen."""
    if fit.model.n_patterns * 2**fit.model.n_lists > _MOST_CELLS:
        instead = 'fewer lists or covariates, or a bootstrap with kind="semiparametric"'
        raise too_many_histories("Drawing from the fit", fit.model, instead)
    return fit.probabilities(all_histories(fit.model.n_lists)[1:])


def simulate(
    fit: ListsFit, replicates: int | None, population: bool, seed: int | None
) -> pd.DataFrame:
    """See `ListsResult.simulate`."""
    seed = as_seed(seed)
    rng, lists = np.random.default_rng(seed), fit.rows.lists
    count, rows = rows_to_simulate(fit, replicates, population, rng, len(lists))
    chances = _history_chances(fit)
    seen = 1 / (1 + fit.pattern_odds.value[:, None]) if population else np.ones((len(chances), 1))
    edges = np.cumsum(np.hstack([1 - seen, seen * chances]), axis=1)
    pattern = fit.rows.pattern[rows]
    codes = np.zeros((len(rows), count), dtype=np.intp)
    for one, units in pd.Series(pattern).groupby(pattern).indices.items():
        drawn = rng.uniform(0, edges[one, -1], (len(units), count))
        codes[units] = np.searchsorted(edges[one], drawn, "right")
    values = histories_of(codes.ravel(), len(lists)).reshape(len(rows), -1).astype(np.int64)
    columns = pd.MultiIndex.from_product([range(count), lists], names=["replicate", None])
    frame = pd.DataFrame(
        values, fit.rows.index[rows], list(lists) if replicates is None else columns
    )
    frame.attrs["seed"] = seed
    return frame


@dataclass(frozen=True)
class Samples:
    """A stream of histories.

    Its `y` is a position among the `observed` ones. In a parametric stream, which holds others too,
    it is their number plus the history's code.
    """

    source: Resampler
    observed: Histories

    def histories(self, y: PerCell) -> Histories:
        """Decode the histories of some cells."""
        y, (count, n_lists) = y.astype(np.intp), self.observed.shape
        return self.observed[y] if (y < count).all() else histories_of(y - count, n_lists)

    def tallies(self, low: int, high: int) -> Iterator[CellCounts]:
        """Draw the samples from `low` up to `high`, in groups, unless they share few cells."""
        source = self.source
        step = 1 if source.by_unit else _TALLIED_AT_ONCE
        for first in range(low, high, step):
            drawn = source.tally(first, min(first + step, high))
            nobody = source.law.pattern[:1], source.law.y[:1], np.zeros((len(drawn.counts), 1))
            yield drawn if len(drawn.y) else CellCounts(*nobody)

    def each(self, count: int, first: int = 0) -> Iterator[CellCounts]:
        """Draw samples one by one, with the cells that hold units. An empty sample keeps one."""
        for pattern, y, counts in self.tallies(first, first + count):
            for own in counts:
                held = np.flatnonzero(own) if own.any() else [0]
                yield CellCounts(pattern[held], y[held], own[None, held])

    def cells(self, drawn: CellCounts) -> Cells:
        """Decode one sample of `each`."""
        return Cells(drawn.pattern, self.histories(drawn.y), drawn.counts[0].astype(float))

    def replicate(self, i: int) -> Cells:
        """Draw and decode sample i."""
        return self.cells(next(self.each(1, i)))
