"""The search among hierarchical models as an `Estimator` of N."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from capjax.inference.bootstrap.fingerprints import describe_scheme
from capjax.popsize.estimator import Estimates, Explanation
from capjax.popsize.lists.estimator import HistoryEstimator, Sizes, describe_lists
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.samples import Samples
from capjax.popsize.lists.search.choice import Search, mean_unseen, winners
from capjax.popsize.lists.search.fits import ModelFitter, Tables
from capjax.popsize.lists.search.hierarchy import Model, design_of, main_effects, name_of, ordered
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata
from capjax.remedies import either
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.tables.histories.codes import codes_of
from capjax.typing import Array, Index, Mask

_MOST_FITS = 2**16  # In one task of an average, which can skip few, so that Ctrl-C stays prompt.


class SearchEstimator(HistoryEstimator[Sizes]):
    """Search each sample, and take the winner's N or the weighted mean of the admissible models'.

    Where no model is admissible, N is that of the main effects. `best` is the winner in the data.
    """

    def __init__(self, search: Search, best: ListsFit, average: bool = False) -> None:
        super().__init__(best)
        self.search = search
        self.average = average
        self.rule = f"{'weighting' if average else 'searching'} by {search.criterion.upper()}"
        if average and search.tried.best is not None:
            unseen = mean_unseen(search.tried, search.criterion, best.rows.counts())
            self.size = replace(self.size, estimate=best.rows.n_units + unseen)

    def fingerprint(self, kind: str) -> Fingerprint:
        subject = "a weighted mean of N" if self.average else "the winner's N"
        return {
            **describe_scheme(f"{subject} from lists", kind),
            "the criterion": self.search.criterion,
            "the highest order": str(self.search.max_order),
            **describe_lists(self.fit),
        }

    def estimate(self, source: Resampler, run: Run) -> Estimates[Sizes]:
        search, samples = self.search, self.decoded(source)
        fitter = ModelFitter(run, 2**search.n_lists - 1, *search.workload(self.average))

        def searched(low: int, high: int) -> Columns:
            tables = tables_of(samples, low, high)
            found = winners(search, fitter, tables, self.average)
            sizes = Sizes(tables.sum(axis=1), found.unseen, found.is_settled)
            return {**sizes._asdict(), "winner": as_bits(found.models, search.n_lists)}

        step, n_models = fitter.n_tables, len(search.tried.models)
        if self.average:
            step = min(step, -(-_MOST_FITS // n_models))
        columns = run.map(searched, step, 64 * step * n_models)
        sizes = Sizes(*(columns[name] for name in Sizes._fields))
        found = sizes.estimates(sizes)
        names = named_winners(columns["winner"], np.isnan(found.sizes), self.fit.rows.lists)
        return found._replace(winners=names)

    def explain(self, found: Estimates[Sizes], source: Callable[[], Resampler]) -> Explanation:
        remedy = (
            "No model is admissible there.{} Add lists that overlap these, or report a lower limit "
            "alone."
        )
        return self._explanation(found, found.refits.seen, source, remedy)

    def strata(self, by: object) -> tuple[Strata, list[PopulationSize]]:
        groups, sizes = super().strata(by)
        if not self.average:
            return groups, sizes
        each = self.size.estimate / self.size.n_observed
        return groups, [replace(size, estimate=each * size.n_observed) for size in sizes]

    def contributions(
        self, found: Estimates[Sizes], source: Resampler, rows: Index
    ) -> Iterator[Array]:
        """Share N equally among the units, as no model has covariates."""
        return (np.full(len(rows), each) for each in found.sizes / np.maximum(found.refits.seen, 1))

    def remarks(self, found: Estimates[Sizes]) -> list[str]:
        bca = either('interval("bca")', "the limits of --interval bca")
        advice = f"After a search the percentile limits are often far off. Report {bca}."
        has_rivals = found.winners is not None and len(found.winners.categories) > 1
        return [*self.search.remarks(), *([advice] if has_rivals else [])]

    def _model_at_fault(self) -> LogLinear:
        lists = self.fit.rows.lists
        return LogLinear.of("", design_of(main_effects(len(lists)), lists))


def tables_of(samples: Samples, low: int, high: int) -> Tables:
    """Return the samples from `low` up to `high` as the number of units with each history."""
    parts = []
    for _, y, counts in samples.tallies(low, high):
        histories = samples.histories(y)
        tables = np.zeros((len(counts), 2 ** histories.shape[1] - 1))
        tables[:, codes_of(histories) - 1] = counts
        parts.append(tables)
    return np.vstack(parts)


def as_bits(models: Sequence[Model], n_lists: int) -> Array:
    """Encode each model for a checkpoint, with one bit for each term that it could have."""
    return np.packbits([np.bincount(model, minlength=2**n_lists) for model in models], axis=1)


def named_winners(bits: Array, failed: Mask, lists: Sequence[str]) -> pd.Categorical:
    """Decode the winners of some samples. The categories are in the order of their wins."""
    distinct, which = np.unique(bits, axis=0, return_inverse=True)
    models = (ordered(np.flatnonzero(np.unpackbits(one)).tolist()) for one in distinct)
    names = pd.Series(np.array([name_of(model, lists) for model in models])[which]).mask(failed)
    return pd.Categorical(names, names.value_counts().index)
