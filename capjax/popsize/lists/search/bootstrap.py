"""Searching again in every bootstrap replicate."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from capjax.inference.bootstrap.fingerprints import describe_scheme
from capjax.inference.intervals import median
from capjax.popsize.allocation import Contributions
from capjax.popsize.lists.bootstrap import HistoryReplicates, Sizes, checked_kind, describe_lists
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.model import Cells
from capjax.popsize.lists.problem import Face
from capjax.popsize.lists.samples import Samples, observed_units
from capjax.popsize.lists.search.choice import Search, winners
from capjax.popsize.lists.search.fits import ModelFitter, Tables
from capjax.popsize.lists.search.hierarchy import design_of, main_effects, name_of, ordered
from capjax.remedies import either
from capjax.report.summary import Table, amount
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.request import Request
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.tables.histories.codes import codes_of
from capjax.typing import PerReplicate

_MOST_SHOWN = 10


def search_again(chooser: Search, best: ListsFit, kind: str, request: Request) -> "SearchBootstrap":
    """See `ListsComparison.bootstrap`."""
    kind = checked_kind(best, kind)
    rule = {"the criterion": chooser.criterion, "the highest order": str(chooser.max_order)}
    scheme = describe_scheme("the winner's N from lists", kind)
    run = request.start(lambda: {**scheme, **rule, **describe_lists(best)})
    columns = _searched(chooser, Samples.of(best, kind, run.seed), run)
    return SearchBootstrap(chooser, best, columns, kind, run)._announce()


def tables_of(samples: Samples, low: int, high: int) -> Tables:
    """The samples from `low` up to `high`, as the units with each history."""
    parts = []
    for _, y, counts in samples.tallies(low, high):
        tables = np.zeros((len(counts), 2 ** samples.histories.shape[1] - 1))
        tables[:, codes_of(samples.histories[y.astype(np.intp)]) - 1] = counts
        parts.append(tables)
    return np.vstack(parts)


def _searched(chooser: Search, samples: Samples, run: Run) -> Columns:
    """A winner is stored as one bit for each term that it could have."""
    n_codes = 2**chooser.n_lists
    fitter = ModelFitter(run, n_codes - 1)

    def search(low: int, high: int) -> Columns:
        tables = tables_of(samples, low, high)
        found = winners(chooser, fitter, tables)
        terms = np.array([np.bincount(model, minlength=n_codes) for model in found.models])
        sizes = Sizes(tables.sum(axis=1), found.unseen, found.is_settled)
        return {**sizes._asdict(), "winner": np.packbits(terms, axis=1)}

    return run.map(search, fitter.n_tables, 64 * fitter.n_tables * len(chooser.tried.models))


def _sizes_of(columns: Columns) -> Sizes:
    return Sizes(*(columns[name] for name in Sizes._fields))


class SearchBootstrap(HistoryReplicates):
    """A bootstrap that searched for the best model again in every replicate.

    Attributes:
        replicates: The N of each replicate's winner. Where no model is admissible it is that of the
            main effects: `inf`, the number observed, or `nan` if it is not identified.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
    """

    def __init__(
        self, chooser: Search, best: ListsFit, columns: Columns, kind: str, run: Run
    ) -> None:
        super().__init__(best, _sizes_of(columns), kind, run)
        self._chooser = chooser
        self._winner_bits = columns["winner"]

    @cached_property
    def winners(self) -> pd.Series:
        """The name of each replicate's winner."""
        distinct, which = np.unique(self._winner_bits, axis=0, return_inverse=True)
        models = (ordered(np.flatnonzero(np.unpackbits(bits)).tolist()) for bits in distinct)
        names = pd.Index([name_of(model, self._fit.rows.lists) for model in models])
        labels = pd.Categorical.from_codes(np.where(np.isnan(self.replicates), -1, which), names)
        return pd.Series(labels, name="winner").rename_axis("replicate")

    @property
    def wins(self) -> pd.Series:
        """The number of replicates that each model won, if any, the most first."""
        counts = self.winners.cat.remove_unused_categories().value_counts()
        return pd.Series(
            counts.to_numpy(), pd.Index(list(counts.index), name="candidate"), name="wins"
        )

    def _face_of(self, cells: Cells) -> Face | None:
        lists = self._fit.rows.lists
        design = design_of(main_effects(len(lists)), lists)
        return LogLinear.of("the main effects", design, len(lists)).limit(cells).face

    def _contributions(self) -> Iterable[Contributions]:
        return _contributions(self._samples(), self._sizes)

    def _estimate_again(
        self, source: Resampler, run: Run
    ) -> tuple[PerReplicate, Iterable[Contributions]]:
        samples = Samples(source, observed_units(self._fit)[1])
        sizes = _sizes_of(_searched(self._chooser, samples, run))
        return sizes.totals, _contributions(samples, sizes)

    def _title(self) -> str:
        rule = self._chooser.criterion.upper()
        return f"{super()._title()}, searching by {rule} in each replicate"

    def _tables(self) -> list[Table]:
        wins = self.wins
        rows = [
            (str(name), self._share(count), amount(median(self.replicates[self.winners == name])))
            for name, count in wins.head(_MOST_SHOWN).items()
        ]
        heading = f"Winners ({len(rows)} of {len(wins):,})"
        return [*super()._tables(), Table(heading, rows, ("", "won", "median N there"))]

    def _remarks(self) -> list[str]:
        bca = either('interval("bca")', "the limits of --interval bca")
        advice = f"After a search the percentile limits are often far off. Report {bca}."
        return [*self._chooser.remarks(), *([advice] if len(self.wins) > 1 else [])]

    def _remedy(self) -> str:
        cause = f"No model is admissible there.{self._because('infinite')}"
        return f"{cause} Add lists that overlap these, or report a lower limit alone."


def _contributions(samples: Samples, sizes: Sizes) -> Iterable[Contributions]:
    """Without covariates, every unit stands for as many."""
    each = sizes.totals / np.maximum(sizes.seen, 1)
    for share, (pattern, y, counts) in zip(each, samples.each(len(each)), strict=True):
        yield Contributions(pattern, y, counts[0].astype(np.int64), np.full(len(y), share))
