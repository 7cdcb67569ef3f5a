"""What one run of the command found, as summaries, as JSON and as a table of replicates."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from capjax import __version__
from capjax.inference.intervals import Interval
from capjax.inference.summary import Summary, Table, amount, span
from capjax.popsize.bootstrap.result import PopsizeBootstrap
from capjax.popsize.lists.bootstrap import HistoryReplicates, ListsBootstrap
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.lists.search.bootstrap import SearchBootstrap
from capjax.popsize.lists.search.compare import ListsComparison
from capjax.popsize.result import PopsizeResult
from capjax.popsize.selection.bootstrap import ComparisonBootstrap
from capjax.popsize.selection.compare import Comparison
from capjax.popsize.size import name_interval

Fitted = PopsizeResult | ListsResult
Compared = Comparison | ListsComparison
Bootstrapped = PopsizeBootstrap | HistoryReplicates


@dataclass
class Study:
    """The results so far. After a comparison, `fit` is that of the best."""

    fit: Fitted
    comparison: Compared | None
    level: float
    interval_kind: str
    interval: Interval
    strata: dict[str, pd.DataFrame]
    boot: Bootstrapped | None = None
    bca: Interval | None = None
    boot_strata: dict[str, pd.DataFrame] = field(default_factory=dict)

    def fit_summaries(self) -> list[Summary]:
        """All that is known before the bootstrap."""
        summaries = [self.fit.summary(self.level)]
        if self.comparison is not None:
            summaries.insert(0, self.comparison.summary(self.level))
        if isinstance(self.comparison, Comparison):  # It has its own words for what fails.
            checked, own = set(self.fit.check().table["detail"]), summaries[1]
            summaries[1] = replace(own, notes=[note for note in own.notes if note not in checked])
        if self.interval_kind == "profile":
            facts = {f"{100 * self.level:.4g}% profile interval": span(self.interval)}
            summaries.append(Summary("Profile likelihood of N", [Table.of_facts("", facts)]))
        return summaries + self._of_strata("Strata", self.strata)

    def bootstrap_summaries(self) -> list[Summary]:
        """What the bootstrap adds."""
        if self.boot is None:
            return []
        summaries = [self.boot.summary(self.level)]
        if self.bca is not None:
            facts = {name_interval("bca", self.level): span(self.bca)}
            summaries.append(Summary("Corrected for bias and skew", [Table.of_facts("", facts)]))
        return summaries + self._of_strata("Strata, by the bootstrap", self.boot_strata)

    def _of_strata(self, title: str, strata: Mapping[str, pd.DataFrame]) -> list[Summary]:
        header = ("", "observed", "N", "se", f"{100 * self.level:.4g}% interval")
        tables = []
        for by, frame in strata.items():
            values = frame[["n_observed", "estimate", "se", "low", "high"]].itertuples()
            rows = [
                (_label(name), f"{n:,.0f}", amount(size), amount(se), span((low, high)))
                for name, n, size, se, low, high in values
            ]
            tables.append(Table(f"By {by}", rows, header))
        return [Summary(title, tables)] if tables else []

    def as_json(self, warnings: list[str]) -> str:
        """Strict JSON, in which null stands for a number that is infinite or not available."""
        fit, size = self.fit, self.fit.popsize
        coefficients = fit.tidy(self.level).reset_index()
        report = {
            "estimate": size.estimate,
            "se": size.se,
            "n_observed": size.n_observed,
            "infinite": math.isinf(size.estimate),
            "interval": self._limits(self.interval_kind, self.interval),
            **_records(fit.glance().drop(columns=["estimate", "se", "n_observed"]))[0],
            "message": fit.message,
            "checks": _records(fit.check().table.reset_index()),
            "covariance": fit.cov_kind,
            "n_missing": fit.n_missing,
            "coefficients": _records(coefficients.rename(columns={"index": "term"})),
            "trace": None if fit.trace is None else _records(_flat(fit.trace)),
            "comparison": self.comparison and self._compared(self.comparison),
            "strata": _strata_records(self.strata),
            "bootstrap": self.boot and self._bootstrapped(self.boot),
            "warnings": warnings,
            "version": __version__,
        }
        present = {key: value for key, value in report.items() if value is not None}
        return json.dumps(_strict(present), indent=2, allow_nan=False)

    def _limits(self, kind: str, interval: Interval) -> dict[str, Any]:
        low, high = interval
        limits = {"low": low, "high": high, "unbounded": math.isinf(high)}
        return {"kind": kind, "level": self.level, **limits}

    def _compared(self, comparison: Compared) -> dict[str, Any]:
        return {
            "criterion": comparison.criterion,
            "best": comparison.best_name,
            "average": comparison.average,
            "candidates": _records(comparison._table(self.level).reset_index()),
        }

    def _bootstrapped(self, boot: Bootstrapped) -> dict[str, Any]:
        counts = ("n_infinite", "n_failed")
        names = ("kind", "seed", "estimate", "se", *counts, "interrupted", "causes")
        report = {
            "replicates": len(boot.replicates),
            **{name: getattr(boot, name) for name in names},
            "interval": self._limits("percentile", boot.interval(level=self.level)),
        }
        if self.bca is not None:
            report["interval"] = self._limits("bca", self.bca)
        if isinstance(boot, ComparisonBootstrap | SearchBootstrap):
            report["wins"] = boot.wins.to_dict()
        if isinstance(boot, HistoryReplicates):
            report["verdicts"] = boot.verdicts.value_counts(sort=False).to_dict()
        if self.boot_strata:
            report["strata"] = _strata_records(self.boot_strata)
        return report


def replicate_table(boot: Bootstrapped) -> pd.DataFrame:
    """N for each replicate, with its coefficients or, after a comparison, its winner."""
    parts: list[pd.Series | pd.DataFrame] = [pd.Series(boot.replicates, name="estimate")]
    if isinstance(boot, HistoryReplicates):
        parts.append(boot.verdicts.astype(object))
    if isinstance(boot, ComparisonBootstrap):
        parts += [boot.winners.astype(object), boot.candidates.add_prefix("estimate:")]
    elif isinstance(boot, SearchBootstrap):
        parts.append(boot.winners.astype(object))
    elif isinstance(boot, PopsizeBootstrap | ListsBootstrap):
        parts.append(_flat(boot.params))
    return pd.concat(parts, axis="columns").rename_axis("replicate").reset_index()


def _label(name: object) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns named "parameter:term", or "term" where there is no parameter."""
    names = [":".join(filter(None, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    return frame.set_axis(names, axis="columns")


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    return frame.to_dict("records")


def _strata_records(strata: Mapping[str, pd.DataFrame]) -> list[dict[str, Any]] | None:
    return [
        {"by": by, "stratum": _label(name), **record}
        for by, frame in strata.items()
        for name, record in zip(frame.index, _records(frame), strict=True)
    ] or None


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
