"""`compare_lists`: the hierarchical log-linear models of several lists, ranked."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing, warn_of, whole_number
from capjax.inference.diagnosis import announce
from capjax.inference.result import fit_of
from capjax.popsize.counts.selection.limits import (
    choice_note,
    covariance_fact,
    limits_column,
    own_limits,
)
from capjax.popsize.criteria import averaged, tied
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.messages import explained_lists
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.lists.search.bootstrap import SearchBootstrap, search_again
from capjax.popsize.lists.search.choice import Search
from capjax.popsize.lists.search.exhaustive import Exhaustive
from capjax.popsize.lists.search.hierarchy import Model, all_models, design_of, name_of
from capjax.popsize.lists.search.stepwise import MOST_MODELS, Stepwise
from capjax.popsize.lists.search.table import model_table
from capjax.popsize.size import FROM_SE, PopulationSize, name_interval
from capjax.remedies import argument, either
from capjax.report.plots.axes import Axes
from capjax.report.plots.sizes import forest
from capjax.report.summary import Summary, Table, amount
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.runtime.devices import Devices
from capjax.solvers.control import Control
from capjax.tables.histories.rows import HistoryRows, Lists, Weights, history_rows, history_table
from capjax.tables.slips import check_histories
from capjax.tables.sources import ByRow

_MOST_LISTS = 16
_MOST_SHOWN = 10


def compare_lists(
    data: object,
    lists: Lists,
    *,
    weights: Weights = None,
    criterion: str = "bic",
    max_order: int | None = None,
    subset: ByRow = None,
) -> "ListsComparison":
    """Search the hierarchical log-linear models of several lists for the best admissible one.

    Such a model has every main effect, and with each interaction all those within it. It is
    admissible if it has one finite maximum, once the terms whose lists share no unit are set to
    minus infinity (Chan, Silverman and Vincent, 2021). Beyond 50,000 models the search is stepwise.

    The winner's own interval treats the choice as certain. Report the BCa interval of
    `ListsComparison.bootstrap`, which searches again in every replicate.

    Args:
        data: As in `estimate_from_lists`, and so are `lists`, `weights` and `subset`.
        criterion: "bic", whose sample size is the number of units seen, or "aic".
        max_order: The most lists in one term. The term of all the lists is never tried.

    >>> people = cj.datasets.overlapping_lists()
    >>> search = cj.compare_lists(people, ["clinic", "police", "shelter", "hotline"])
    >>> len(search.table), search.best_name
    (113, 'clinic*shelter + police*hotline')
    """
    criterion = choose("criterion", criterion, ("aic", "bic"))
    table = history_table(data, lists, weights)
    n_lists = len(table.lists)
    if n_lists > _MOST_LISTS:
        raise InputError(
            f"A search needs all {2**n_lists:,} histories of the {n_lists} lists, which is too "
            f"many. Pool them into at most {_MOST_LISTS}, or fit a "
            f"{either('log_prob', '--log-prob')}."
        )
    asked = (
        n_lists if max_order is None else whole_number(argument("max_order", quote=""), max_order)
    )
    max_order = min(asked, n_lists - 1)
    rows = history_rows(table, [], subset)
    slips = warn_of(check_histories(table, rows))
    return ListsComparison(rows, search(rows.counts(), criterion, max_order), slips)


def search(table: np.ndarray, criterion: str, max_order: int) -> Search:
    """Search one table, which has the units of each history from 1 upward."""
    models = all_models(len(table).bit_length(), max_order, MOST_MODELS)
    if models is None:
        return Stepwise.of(table, criterion, max_order)
    return Exhaustive.of(table, models, criterion, max_order)


class _LazyFits(Mapping[str, ListsResult]):
    def __init__(self, models: Mapping[str, Model], fit: Callable[[Model], ListsResult]) -> None:
        self._models = models
        self._fit = fit

    def __getitem__(self, name: str) -> ListsResult:
        return self._fit(self._models[name])

    def __contains__(self, name: object) -> bool:
        return name in self._models

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)


class ListsComparison:
    """The hierarchical models of several lists. Each is named by its shortest formula.

    Attributes:
        best: The fit of the winner; or of the main effects, if no model is admissible.
        best_name: Its name. A tie goes to the model with fewer terms.
        criterion: "aic" or "bic".
    """

    def __init__(self, rows: HistoryRows, chooser: Search, slips: tuple[str, ...]) -> None:
        self._rows = rows
        self._chooser = chooser
        self._slips = slips
        self.criterion = chooser.criterion
        model = chooser.tried.models[chooser.tried.best or 0]
        self.best_name = name_of(model, rows.lists)
        self.best = self._plain_fit(model)
        self._groups: object = None  # The clusters of `with_cov`.
        announce(fit_of(self.best))

    @property
    def fits(self) -> Mapping[str, ListsResult]:
        """Each model's fit by name, which is made when it is asked for."""
        return _LazyFits(
            dict(zip(self._figures.index, self._chooser.tried.models, strict=True)), self._fit
        )

    @property
    def ranked(self) -> list[str]:
        """The names of the admissible models, those with fewer terms first."""
        return list(self._figures.query("ranked").index)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each model, the best first, with its `verdict` and 95% log-normal interval.

        `delta` is the criterion less the winner's, and `weight` is proportional to exp(-delta / 2).
        Both are NaN for a model that is not admissible, and so not `ranked`.
        """
        return self.tidy()

    @property
    def average(self) -> float:
        """The weighted mean of the admissible models' N."""
        ranked = self._figures.query("ranked")
        if ranked.empty:
            return self.best.popsize.estimate
        return float(averaged(ranked["delta"].to_numpy(), ranked["estimate"].to_numpy()))

    def tidy(self, level: float = 0.95, *, interval: str = "lognormal") -> pd.DataFrame:
        """`table` at another level, or with another kind of `PopulationSize.interval`.

        A profile, or a covariance of `with_cov`, needs each model's whole fit. So the ten best then
        have limits, and the rest NaN.
        """
        return self._table(level, interval, _MOST_SHOWN)

    def with_cov(self, kind: str, *, groups: object = None) -> Self:
        """The same search, with every model's errors from `Result.with_cov`."""
        other = copy.copy(self)
        vars(other).update(best=self.best.with_cov(kind, groups=groups), _groups=groups)
        return other

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "semiparametric",
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> SearchBootstrap:
        """Search again in each resample, and keep the N of its own winner.

        The arguments are those of `ListsResult.bootstrap`, and resamples come from the winner.
        Published intervals are "nonparametric" and BCa (Silverman, Chan and Vincent, 2024).
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            return search_again(self._chooser, fit_of(self.best), kind, request)

    def summary(self, level: float = 0.95, *, interval: str = "lognormal") -> Summary:
        """A report of the search. The arguments are those of `tidy`."""
        table = self.tidy(level, interval=interval)
        criterion = self.criterion.upper()
        facts = {
            "Observed units": f"{self.best.popsize.n_observed:,}",
            "Models": f"{len(table):,}, of which {table['ranked'].sum():,} are admissible",
            "Best": self.best_name,
            "Estimate of N": amount(self.best.popsize.estimate),
            f"{criterion}-weighted estimate": amount(self.average),
            **covariance_fact(self.best.cov_kind),
        }
        top = table[table["ranked"]].head(_MOST_SHOWN)
        texts = {
            "k": top["n_free"],
            criterion: top[self.criterion].map(amount),
            "weight": top["weight"].map("{:.3f}".format),
            "N": top["estimate"].map(amount),
            **limits_column(top, interval, level),
        }
        ranking = Table.of_frame(f"The best by {criterion}", pd.DataFrame(texts))
        tables = [Table.of_facts("", facts), *([ranking] if len(top) else [])]
        return Summary(
            f"Search among the models of {len(self._rows.lists)} lists", tables, self._notes()
        )

    def plot(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        most: int = 10,
        interval: str = "lognormal",
    ) -> Axes:
        """A forest plot of N and each model's own interval, for the `most` best models."""
        most = whole_number("most", most)
        table = self._table(level, interval, most).head(most)
        return forest(table, self.best.popsize.n_observed, name_interval(interval, level), ax)

    def __repr__(self) -> str:
        return (
            f"<Search among {len(self._chooser.tried.models):,} models: {self.best_name} is best "
            f"by {self.criterion.upper()}, N = {amount(self.best.popsize.estimate)}>"
        )

    def _fit(self, model: Model) -> ListsResult:
        fit = self._plain_fit(model)
        kind = self.best.cov_kind
        return fit if kind == fit.cov_kind else fit.with_cov(kind, groups=self._groups)

    def _plain_fit(self, model: Model) -> ListsResult:
        lists = self._rows.lists
        loglinear = LogLinear.of(f"~ {name_of(model, lists)}", design_of(model, lists), len(lists))
        return ListsResult(explained_lists(ListsFit.of(loglinear, self._rows, Control())))

    @cached_property
    def _figures(self) -> pd.DataFrame:
        return model_table(self._chooser, self._rows.counts(), self._rows.lists)

    def _table(self, level: float, interval: str, most_fits: int) -> pd.DataFrame:
        table = self._figures
        is_other = table.index != self.best_name
        table = table.iloc[np.lexsort([table[self.criterion], ~table["ranked"], is_other])]
        if interval in FROM_SE and self.best.cov_kind == "observed":
            pairs = zip(table["estimate"], table["se"], strict=True)
            sizes = [PopulationSize(*pair, self._rows.n_units) for pair in pairs]
        else:
            fits = self.fits
            sizes = [fits[name].popsize for name in table.index[:most_fits]]
        rows = [(size.se, *own_limits(size, interval, level)) for size in sizes]
        found = pd.DataFrame(rows, table.index[: len(rows)], ["se", "low", "high"])
        return table.drop(columns="ranked").assign(**found, ranked=table["ranked"])

    def _notes(self) -> list[str]:
        figures = self._figures
        ranked = figures[figures["ranked"]]
        notes = [*self._slips, *self._chooser.remarks()]
        if not self.best.converged:
            lead = "No model is admissible. For the main effects:" if ranked.empty else "The best:"
            notes.append(f"{lead} {self.best.message}")
        if ranked.empty:
            return notes
        least = ranked[self.criterion].min()
        if len(better := figures.index[~figures["ranked"] & (figures[self.criterion] < least)]):
            notes.append(
                f"Some models have a lower {self.criterion.upper()} but are not admissible: "
                f"{listing(better, 3)}. The table has their verdicts."
            )
        if len(equal := ranked.index[tied(ranked["delta"].to_numpy(), 0.0)]) > 1:
            notes.append(f"The data cannot tell {listing(equal, 3)} apart. The first is taken.")
        if len(ranked) > 1:
            notes.append(choice_note())
        return notes
