"""The strata and the contrasts that a command line asks for, by one kind of interval."""

import math
from argparse import Namespace
from typing import NamedTuple

import pandas as pd

from capjax.cli import settings
from capjax.popsize.bootstrap import PopsizeBootstrap
from capjax.popsize.contrasts import KINDS
from capjax.popsize.result import SizeResult
from capjax.popsize.size import name_interval
from capjax.report.frames import row_labels
from capjax.report.summary import Summary, Table, amount, number, span


class Contrasted(NamedTuple):
    """Two conditions as a report may quote them, with a row for each kind of contrast."""

    first: str
    second: str
    table: pd.DataFrame


class Parts(NamedTuple):
    """A table for each --strata and each --contrast."""

    interval: str
    strata: dict[str, pd.DataFrame]
    contrasts: list[Contrasted]

    @classmethod
    def of(cls, owner: SizeResult | PopsizeBootstrap, args: Namespace, interval: str) -> "Parts":
        """Tabulate the parts of a fit or of a bootstrap."""
        strata = {}
        for names in (settings.split_commas([text]) for text in args.strata):
            by = names[0] if len(names) == 1 else names
            strata[", ".join(names)] = owner.strata(by, interval=interval, level=args.level)
        options = {"interval": interval} if isinstance(owner, PopsizeBootstrap) else {}
        contrasts = []
        for first, second in args.contrast:
            rows = [owner.contrast(first, second, k, level=args.level, **options) for k in KINDS]
            shown = settings.quotable(first, args), settings.quotable(second, args)
            contrasts.append(Contrasted(*shown, pd.DataFrame(rows).rename_axis("kind")))
        return cls(interval, strata, contrasts)

    def interval_of(self, contrast: str) -> str:
        """Name the interval of a kind of contrast. The fit's own is normal on its working scale."""
        if self.interval not in ("normal", "lognormal"):
            return self.interval
        return "lognormal" if contrast == "ratio" else "normal"

    def summaries(self, level: float, notes: list[str], source: str = "") -> list[Summary]:
        """Return a summary of the strata and one of the contrasts, as far as there are any."""
        header = ("", "observed", "N", "se", name_interval(self.interval, level))
        strata = [Table(f"By {by}", _strata_rows(one), header) for by, one in self.strata.items()]
        name = name_interval(self.interval if source else "", level).replace("  ", " ")
        contrasts = [
            Table(f"{first} against {second}", _contrast_rows(table), ("", "estimate", "se", name))
            for first, second, table in self.contrasts
        ]
        found = {"Strata": strata, "Contrasts": contrasts}
        return [Summary(title + source, tables, notes) for title, tables in found.items() if tables]

    def strata_table(self) -> pd.DataFrame:
        """Stack the strata, with a column for each of the data's that splits them."""
        keys, numbers = [], []
        for by, table in self.strata.items():
            taken = {name: f"{name} (stratum)" for name in ("by", "interval", *table.columns)}
            keys.append(table.index.to_frame(index=False).astype(object).rename(columns=taken))
            keys[-1].insert(0, "by", by)
            numbers.append(table.assign(interval=self.interval))
        return pd.concat([pd.concat(one, ignore_index=True) for one in (keys, numbers)], axis=1)


def _strata_rows(table: pd.DataFrame) -> list[tuple[str, ...]]:
    return [
        (name, f"{n:,.0f}", *_figures(size, se, low, high, is_ratio=False))
        for name, (n, size, se, low, high) in zip(
            row_labels(table.index), table.values, strict=True
        )
    ]


def _contrast_rows(table: pd.DataFrame) -> list[tuple[str, ...]]:
    return [(k, *_figures(*values, is_ratio=k == "ratio")) for k, *values in table.itertuples()]


def _figures(
    estimate: float, se: float, low: float, high: float, *, is_ratio: bool
) -> tuple[str, str, str]:
    def write(value: float) -> str:
        return number(value) if is_ratio and math.isfinite(value) else amount(value)

    if math.isnan(estimate):
        return "no estimate", "-", "-"
    return write(estimate), write(se), span((low, high), write)
