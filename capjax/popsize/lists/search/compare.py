"""`compare_lists`: the hierarchical log-linear models of several lists, ranked."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, choose, listing, warn_of, whole_number
from capjax.inference.diagnosis import announce
from capjax.inference.result import fit_of
from capjax.popsize.comparison import Comparison, candidates_table
from capjax.popsize.criteria import price
from capjax.popsize.estimator import VERDICTS, verdicts
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.messages import explained_lists
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.lists.search import hierarchy
from capjax.popsize.lists.search.choice import Search, admissible, limiting_unseen
from capjax.popsize.lists.search.estimator import SearchEstimator
from capjax.popsize.lists.search.exhaustive import Exhaustive
from capjax.popsize.lists.search.hierarchy import Model, all_models, design_of, name_of
from capjax.popsize.lists.search.stepwise import MOST_MODELS, Stepwise
from capjax.popsize.size import FROM_SE, PopulationSize
from capjax.remedies import argument, either
from capjax.report.plots.axes import Axes
from capjax.report.summary import Table
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.tables.histories.rows import HistoryRows, Lists, Weights, history_rows, history_table
from capjax.tables.slips import check_histories
from capjax.tables.sources import ByRow
from capjax.typing import Mask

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
    comparison = ListsComparison(rows, search(rows.counts(), criterion, max_order), slips)
    announce(fit_of(comparison.best))
    return comparison


def search(table: np.ndarray, criterion: str, max_order: int) -> Search:
    """Search one table, which has the units of each history from 1 upward."""
    models = all_models(len(table).bit_length(), max_order, MOST_MODELS)
    if models is None:
        return Stepwise.of(table, criterion, max_order)
    return Exhaustive.of(table, models, criterion, max_order)


def fit_model(model: Model, rows: HistoryRows) -> ListsFit:
    """Fit one hierarchical model as its formula would be fitted. Its message is not worded."""
    lists = rows.lists
    loglinear = LogLinear.of(f"~ {name_of(model, lists)}", design_of(model, lists))
    return ListsFit.of(loglinear, rows, Control())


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


class ListsComparison(Comparison[ListsResult]):
    """The `Comparison` of hierarchical models of lists. Each is named by its shortest formula.

    The admissible ones are `ranked`, those with fewer terms first. If there is none, `best` is the
    fit of the main effects. Each of `fits` is made when it is asked for, and `table` has each
    model's `verdict`.

    Attributes:
        max_order: The most lists in one term.
    """

    def __init__(self, rows: HistoryRows, search: Search, slips: tuple[str, ...] = ()) -> None:
        self._rows = rows
        self._search = search
        self._slips = slips
        self._groups: object = None  # The clusters of `with_cov`.
        self.criterion = search.criterion
        self.max_order = search.max_order
        self.best_name = name_of(search.winner, rows.lists)
        self.best = ListsResult(explained_lists(fit_model(search.winner, rows)))

    @property
    def fits(self) -> Mapping[str, ListsResult]:
        models = dict(zip(self._figures.index, self._search.tried.models, strict=True))
        return _LazyFits(models, self._fit)

    def with_cov(self, kind: str, *, groups: object = None) -> Self:
        other = copy.copy(self)
        vars(other).update(best=self.best.with_cov(kind, groups=groups), _groups=groups)
        return other

    def plot(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        most: int | None = _MOST_SHOWN,
        interval: str = "lognormal",
    ) -> Axes:
        """Draw a forest plot of N with its own interval, for the `most` best models."""
        return super().plot(ax, level=level, most=most, interval=interval)

    @cached_property
    def _figures(self) -> pd.DataFrame:
        return model_table(self._search, self._rows.counts(), self._rows.lists)

    def _estimator(self, average: bool) -> SearchEstimator:
        return SearchEstimator(self._search, fit_of(self.best), average)

    def _fit(self, model: Model) -> ListsResult:
        fit, kind = ListsResult(explained_lists(fit_model(model, self._rows))), self.best.cov_kind
        return fit if kind == fit.cov_kind else fit.with_cov(kind, groups=self._groups)

    def _sizes(self, names: pd.Index, interval: str, most: int | None) -> list[PopulationSize]:
        if interval not in FROM_SE or self.best.cov_kind != "observed":
            return super()._sizes(names, interval, most or _MOST_SHOWN)
        pairs = self._figures.loc[names, ["estimate", "se"]].itertuples(index=False)
        return [PopulationSize(estimate, se, self._rows.n_units) for estimate, se in pairs]

    def _rankings(self, table: pd.DataFrame, interval: str) -> tuple[str, list[Table]]:
        criterion, ranked = self.criterion.upper(), table[table["ranked"]]
        title = f"Search among the {len(table):,} models of {len(self._rows.lists)} lists"
        heading = f"The best by {criterion} of the {len(ranked):,} that are admissible"
        top = candidates_table(heading, ranked[:_MOST_SHOWN], ("k", criterion, "weight"), interval)
        return title, [top] if len(ranked) else []

    def _notes(self, level: float) -> list[str]:
        figures, scores = self._figures, self._scores
        notes = [*self._slips, *self._search.remarks()]
        if not self.best.converged:
            lead = "No model is admissible. For the main effects:" if scores.empty else "The best:"
            notes.append(f"{lead} {self.best.message}")
        if len(better := figures.index[figures[self.criterion] < scores.min()]):
            notes.append(
                f"Some models have a lower {self.criterion.upper()} but are not admissible: "
                f"{listing(better, 3)}. The table has their verdicts."
            )
        return notes


def model_table(search: Search, counts: np.ndarray, lists: Sequence[str]) -> pd.DataFrame:
    """Give each model a row, in the order of the search. `counts` has the units of each history."""
    models, fits, _ = search.tried
    n, filled = counts.sum(), counts > 0
    is_admissible = admissible(search.tried, counts)
    limits = np.zeros(len(models))
    for i in np.flatnonzero(~is_admissible).tolist():
        limits[i] = hierarchy.limit_of_log_unseen(models[i], filled)
    unseen, is_settled = limiting_unseen(fits, limits)
    verdict = np.array(VERDICTS)[verdicts(unseen, is_settled)]

    n_free = np.array(list(map(len, models))) - 1
    deviance = np.where(fits.is_settled, fits.deviance, np.nan)
    llf = scipy.special.xlogy(counts, counts / n).sum() - deviance / 2
    criteria = {name: price(name, n) * n_free - 2 * llf for name in ("aic", "bic")}
    ranked = is_admissible & fits.is_settled
    columns = {
        "n_free": n_free,
        "llf": llf,
        "deviance": deviance,
        **criteria,
        "status": _statuses(verdict, is_admissible & [_all_overlap(m, filled) for m in models]),
        "verdict": verdict,
        "estimate": n + unseen,
        "se": np.where(limits == 0, np.sqrt(unseen**2 * fits.variance + unseen), unseen),
        "ranked": ranked,
    }
    names = pd.Index([hierarchy.name_of(model, lists) for model in models], name="candidate")
    return pd.DataFrame(columns, index=names)


def _all_overlap(model: Model, filled: Mask) -> bool:
    return bool(hierarchy.reduced(np.array(model), filled).has_units.all())


def _statuses(verdict: np.ndarray, is_interior: np.ndarray) -> np.ndarray:
    """Return the status that each model's own fit would have."""
    cases = [verdict == "failed", verdict == "unidentified", is_interior]
    return np.select(cases, [Status.MAX_ITER, Status.SINGULAR, Status.CONVERGED], Status.BOUNDARY)
