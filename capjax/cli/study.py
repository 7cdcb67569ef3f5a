"""What one run of the command found. Every table and plot takes its settings from here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from capjax.inference.intervals import Interval
from capjax.inference.result import fit_of
from capjax.inference.summary import Summary, Table, amount, span
from capjax.popsize.bootstrap.result import PopsizeBootstrap
from capjax.popsize.checks.report import Checks
from capjax.popsize.lists.bootstrap import HistoryReplicates
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.lists.search.compare import ListsComparison
from capjax.popsize.result import PopsizeResult
from capjax.popsize.selection.compare import Comparison
from capjax.popsize.size import name_interval

Fitted = PopsizeResult | ListsResult
Compared = Comparison | ListsComparison
Bootstrapped = PopsizeBootstrap | HistoryReplicates
Columns = Mapping[str, str | list[str]]  # The `by` of each table of strata, under its name.


class Strata(NamedTuple):
    """A table for each --strata, with its levels as text."""

    interval: str
    tables: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, owner: Fitted | Bootstrapped, by: Columns, interval: str, level: float) -> "Strata":
        """Those of a fit or of a bootstrap."""
        tables = {name: owner.strata(by[name], interval=interval, level=level) for name in by}
        labelled = {n: t.set_axis(list(map(_label, t.index))) for n, t in tables.items()}
        return cls(interval, labelled)

    def summaries(self, title: str, level: float, notes: list[str]) -> list[Summary]:
        """One, if there are strata."""
        header = ("", "observed", "N", "se", name_interval(self.interval, level))
        tables = []
        for by, frame in self.tables.items():
            values = frame[["n_observed", "estimate", "se", "low", "high"]].itertuples()
            rows = [
                (name, f"{n:,.0f}", amount(size), amount(se), span((low, high)))
                for name, n, size, se, low, high in values
            ]
            tables.append(Table(f"By {by}", rows, header))
        return [Summary(title, tables, notes)] if tables else []


@dataclass
class Study:
    """The results so far. After a comparison, `fit` is that of the best."""

    fit: Fitted
    comparison: Compared | None
    level: float
    interval: str  # The kind of the fit's own,
    limits: Interval  # and its limits.
    strata: Strata
    boot: Bootstrapped | None = None
    boot_interval: str = "percentile"
    boot_strata: Strata | None = None

    @property
    def is_usable(self) -> bool:
        """Whether the fit is finished and gives an N, which may be infinite."""
        found: Any = fit_of(self.fit)
        return found.is_usable

    def checks(self) -> Checks:
        """Only a model of counts has one that depends on the level."""
        fit = self.fit
        return fit.check(self.level) if isinstance(fit, PopsizeResult) else fit.check()

    def fit_summaries(self) -> list[Summary]:
        """All that is known before the bootstrap."""
        own = self.fit.summary(self.level)
        if isinstance(self.comparison, Comparison):  # It has its own words for what fails.
            checked = set(self.checks().table["detail"])
            own = replace(own, notes=[note for note in own.notes if note not in checked])
        summaries = [own]
        if self.comparison is not None:
            summaries.insert(0, self.comparison.summary(self.level, interval=self.interval))
        notes = []
        if self.interval == "profile":
            facts = {name_interval("profile", self.level): span(self.limits)}
            summaries.append(Summary("Profile likelihood of N", [Table.of_facts("", facts)]))
            notes.append("Only the whole population has a profile interval.")
        return summaries + self.strata.summaries("Strata", self.level, notes)

    def bootstrap_summaries(self) -> list[Summary]:
        """What the bootstrap adds."""
        if self.boot is None:
            return []
        summaries = [self.boot.summary(self.level, interval=self.boot_interval)]
        if self.boot_strata is not None:
            summaries += self.boot_strata.summaries("Strata, by the bootstrap", self.level, [])
        return summaries


def _label(name: object) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
