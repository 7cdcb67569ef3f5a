"""A study for other programs to read: as JSON, and as a table of replicates."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from capjax import __version__
from capjax.cli.findings import Findings
from capjax.cli.parts import Parts
from capjax.inference.intervals import Interval
from capjax.popsize.bootstrap import PopsizeBootstrap
from capjax.popsize.comparison import Comparison
from capjax.popsize.lists.result import ListsResult
from capjax.report.frames import row_labels


def as_json(study: Findings, warnings: list[str], notes: list[str]) -> str:
    """Write strict JSON, in which null stands for a number that is infinite or not available."""
    fit, size = study.fit, study.fit.popsize
    own = study.interval, study.limits
    kind, limits = (study.quoted() if study.has_choice else own) or (None, (math.nan, math.nan))
    coefficients = fit.tidy(study.level).reset_index()
    report = {
        "estimate": size.estimate,
        "se": size.se,
        "n_observed": size.n_observed,
        "infinite": math.isinf(size.estimate),
        "interval": _limits(kind, study.level, limits),
        **_records(fit.glance().drop(columns=["estimate", "se", "n_observed"]))[0],
        "message": fit.message,
        "checks": _records(study.checks().table.reset_index()),
        "covariance": fit.cov_kind,
        "n_missing": fit.n_missing,
        "coefficients": _records(coefficients.rename(columns={"index": "term"})),
        "trace": None if fit.trace is None else _records(_flat(fit.trace)),
        "comparison": study.comparison and _compared(study, study.comparison),
        **_parts(study.parts),
        "bootstrap": study.boot and _bootstrapped(study, study.boot),
        "warnings": warnings,
        "notes": notes,
        "version": __version__,
    }
    present = {key: value for key, value in report.items() if value is not None}
    return json.dumps(_strict(present), indent=2, allow_nan=False)


def _limits(kind: str | None, level: float, limits: Interval) -> dict[str, Any]:
    low, high = limits
    return {"kind": kind, "level": level, "low": low, "high": high, "unbounded": math.isinf(high)}


def _compared(study: Findings, comparison: Comparison) -> dict[str, Any]:
    table = comparison.tidy(study.level, interval=study.interval)
    return {
        "criterion": comparison.criterion,
        "best": comparison.best_name,
        "average": comparison.average,
        "candidates": _records(table.reset_index()),
    }


def _bootstrapped(study: Findings, boot: PopsizeBootstrap) -> dict[str, Any]:
    names = ("kind", "seed", "estimate", "se", "n_infinite", "n_failed", "interrupted", "causes")
    kind = study.boot_interval
    report = {
        "replicates": len(boot.replicates),
        **{name: getattr(boot, name) for name in names},
        "interval": _limits(kind, study.level, boot.interval(kind, study.level)),
    }
    if study.comparison:
        report["wins"] = boot.wins.to_dict()
    if isinstance(study.fit, ListsResult):
        report["verdicts"] = boot.verdicts.value_counts(sort=False).to_dict()
    return report | _parts(study.boot_parts)


def replicate_table(study: Findings, boot: PopsizeBootstrap) -> pd.DataFrame:
    """Tabulate N for each replicate, with its coefficients or, after a comparison, its winner."""
    parts: list[pd.Series | pd.DataFrame] = [pd.Series(boot.replicates, name="estimate")]
    if of_lists := isinstance(study.fit, ListsResult):
        parts.append(boot.verdicts.astype(object))
    parts.append(boot.winners.astype(object) if study.comparison else _flat(boot.params))
    if study.comparison and not of_lists:
        parts.append(boot.candidates.add_prefix("estimate:"))
    return pd.concat(parts, axis="columns").rename_axis("replicate").reset_index()


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Name the columns "parameter:term", or "term" where there is no parameter."""
    names = [":".join(filter(None, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    return frame.set_axis(names, axis="columns")


def _records(frame: pd.DataFrame) -> list[dict[Any, Any]]:
    return frame.to_dict("records")


def _parts(parts: Parts | None) -> dict[str, list[dict[str, object]]]:
    """Return the keys `strata` and `contrasts`, as far as they were asked for."""
    if parts is None:
        return {}
    strata = [
        {"by": by, "stratum": name, **record, "interval": parts.interval}
        for by, frame in parts.strata.items()
        for name, record in zip(row_labels(frame.index), _records(frame), strict=True)
    ]
    contrasts = [
        {"first": first, "second": second, **record, "interval": parts.interval_of(record["kind"])}
        for first, second, table in parts.contrasts
        for record in _records(table.reset_index())
    ]
    return {key: found for key, found in [("strata", strata), ("contrasts", contrasts)] if found}


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
