"""`Comparison`: candidate models of one population, ranked by an information criterion."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from capjax.errors import choose, listing, whole_number
from capjax.popsize.bootstrap import PopsizeBootstrap, bootstrap
from capjax.popsize.criteria import averaged, tied, weights
from capjax.popsize.estimator import Estimator
from capjax.popsize.result import SizeResult
from capjax.popsize.size import FROM_SE, PopulationSize, interval_or_nan, name_interval
from capjax.remedies import bootstrap_call
from capjax.report.plots.axes import Axes
from capjax.report.plots.sizes import forest
from capjax.report.summary import Summary, Table, amount, span
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.runtime.devices import Devices

R = TypeVar("R", bound=SizeResult)


class Comparison(ABC, Generic[R]):
    """Candidates that were fitted to the same rows, by `compare` or by `compare_lists`.

    Attributes:
        best: The fit of the winner.
        best_name: Its name. A tie goes to the candidate that is first in `ranked`.
        criterion: "aic" or "bic".
    """

    best: R
    best_name: str
    criterion: str

    @property
    @abstractmethod
    def fits(self) -> Mapping[str, R]:
        """Every candidate's fit, by name."""

    @property
    def ranked(self) -> list[str]:
        """The names of the candidates that compete."""
        return list(self._scores.index)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, the best first, with its own 95% log-normal interval.

        `delta` is the criterion less its minimum, and `weight` is proportional to exp(-delta / 2).
        Both are NaN for a candidate that is not `ranked`.
        """
        return self.tidy()

    @property
    def average(self) -> float:
        """The weighted mean of the ranked candidates' N (Buckland, Burnham and Augustin, 1997)."""
        if (scores := self._scores).empty:
            return self.best.popsize.estimate
        return float(
            averaged(scores.to_numpy(), self._figures["estimate"][scores.index].to_numpy())
        )

    def tidy(self, level: float = 0.95, *, interval: str = "lognormal") -> pd.DataFrame:
        """Return `table` at another level, or with another kind of `PopulationSize.interval`.

        A search among lists has thousands of models. For a profile, or under `with_cov`, it gives
        the limits of the ten best.
        """
        return self._table(level, interval, None)

    @abstractmethod
    def with_cov(self, kind: str, *, groups: object = None) -> Self:
        """Return the same ranking, with every candidate's errors from `Result.with_cov`."""

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "semiparametric",
        average: bool = False,
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> PopsizeBootstrap:
        """Choose again in each resample, and keep the N of its own winner.

        The arguments are those of `PopsizeResult.bootstrap`. Resamples come from the winner's
        population; if that is infinite, their size is Poisson. BIC counts a resample's own units.

        Args:
            kind: "parametric" draws from the winner, which then wins too often. For lists,
                published intervals are "nonparametric" and BCa (Silverman, Chan and Vincent, 2024).
            average: Keep each replicate's weighted mean of N, in place of its winner's.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            return bootstrap(self._estimator(average), kind, request)

    def summary(self, level: float = 0.95, *, interval: str = "lognormal") -> Summary:
        """Report the comparison. The arguments are those of `tidy`."""
        table = self.tidy(level, interval=interval)
        facts = {
            "Observed units": f"{self.best.popsize.n_observed:,}",
            "Best": self.best_name,
            "Estimate of N": amount(self.best.popsize.estimate),
            f"{self.criterion.upper()}-weighted estimate": amount(self.average),
        }
        if self.best.cov_kind != "observed":
            facts["Covariance"] = self.best.cov_kind
        notes = self._notes(level)
        if len(self.ranked) > 1:
            if len(equal := self._scores.index[tied(self._scores.to_numpy())]) > 1:
                notes.append(f"The data cannot tell {listing(equal)} apart. The first is taken.")
            notes.append(choice_note())
        title, tables = self._rankings(table, name_interval(interval, level))
        lacking = table.index[table["low"].isna() & table["se"].notna()]
        if interval.casefold() == "profile" and len(lacking):
            notes.append(
                f"There is no profile interval for {listing(lacking, 10)}. It needs a finished fit "
                "to all counts, without prior weights."
            )
        return Summary(title, [Table.of_facts("", facts), *tables], notes)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        most: int | None = None,
        interval: str = "lognormal",
    ) -> Axes:
        """Draw a forest plot of N with its own interval, for all or the `most` best candidates."""
        most = None if most is None else whole_number("most", most)
        table = self._table(level, interval, most).iloc[:most]
        return forest(table, self.best.popsize.n_observed, name_interval(interval, level), ax)

    def __repr__(self) -> str:
        return (
            f"<Comparison of {len(self.fits):,} candidates: {self.best_name} is best by "
            f"{self.criterion.upper()}, N = {amount(self.best.popsize.estimate)}>"
        )

    @property
    @abstractmethod
    def _figures(self) -> pd.DataFrame:
        """The columns of `table` that owe nothing to the other candidates or to an interval."""

    @abstractmethod
    def _estimator(self, average: bool) -> Estimator:
        """Return the rule that makes this choice in any sample."""

    @abstractmethod
    def _rankings(self, table: pd.DataFrame, interval: str) -> tuple[str, list[Table]]:
        """Return the title of a summary, and the tables that show the candidates."""

    @abstractmethod
    def _notes(self, level: float) -> list[str]:
        """Return what a summary should say of particular candidates."""

    def _sizes(self, names: pd.Index, interval: str, most: int | None) -> list[PopulationSize]:
        """Return the sizes of the candidates that get limits: at least the `most` first."""
        return [self.fits[name].popsize for name in names[:most]]

    @property
    def _scores(self) -> pd.Series:
        return self._figures.loc[self._figures["ranked"], self.criterion]

    def _table(self, level: float, interval: str, most: int | None) -> pd.DataFrame:
        interval = choose("interval", interval, (*FROM_SE, "profile"))
        table, scores = self._figures.copy(), self._scores
        place = list(table.columns).index("status")
        shares = weights(scores.to_numpy()) if len(scores) else np.zeros(0)
        table.insert(place, "weight", pd.Series(shares, scores.index))
        table.insert(place, "delta", scores - scores.min())
        table = table.iloc[np.lexsort([table["delta"], table.index != self.best_name])]
        sizes = self._sizes(table.index, interval, most)
        rows = [(size.se, *interval_or_nan(size, interval, level)) for size in sizes]
        found = pd.DataFrame(rows, table.index[: len(rows)], ["se", "low", "high"])
        table.insert(list(table.columns).index("se") + 1, "low", found["low"])
        table.insert(list(table.columns).index("se") + 2, "high", found["high"])
        return table.assign(se=found["se"])


def candidates_table(
    heading: str, table: pd.DataFrame, columns: Sequence[str], interval: str
) -> Table:
    """Word some rows of a comparison's table: these columns, and then N with its limits."""
    texts = pd.DataFrame(
        {
            "k": table["n_free"],
            **{name: table[name.lower()].map(amount) for name in ("llf", "AIC", "BIC")},
            "weight": table["weight"].map("{:.3f}".format),
            "fitted to": table.get("window"),
            "status": table["status"],
            "N": table["estimate"].map(amount),
            interval: list(map(span, table[["low", "high"]].to_numpy())),
        }
    )
    return Table.of_frame(heading, texts[[*columns, "N", interval]])


def choice_note() -> str:
    """Say why no candidate's own interval is the one to quote."""
    return (
        f"Each model's own interval assumes that it is right, and is too short. {bootstrap_call()} "
        "gives the one to quote, which allows for the choice."
    )
