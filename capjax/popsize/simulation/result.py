"""The result of `coverage`."""

import math

import numpy as np
import pandas as pd

from capjax.inference.intervals import median
from capjax.report.summary import Summary, Table, amount


class Coverage:
    """A simulation study of one estimator.

    Attributes:
        size: The true N.
        samples: For each sample: `n_observed`, `estimate`, `se`, `status`, and limits such as
            `lognormal_low`. The estimate is `inf` if no finite one exists, and `nan` if the fit
            failed. With several candidates these are the `winner`'s.
        level: The confidence level.
        seed: The seed that reproduces the samples.
    """

    def __init__(
        self, name: str, size: int, samples: pd.DataFrame, kinds: list[str], level: float, seed: int
    ) -> None:
        self._name = name
        self._kinds = kinds
        self.size = size
        self.samples = samples
        self.level = level
        self.seed = seed
        self._errors = samples["estimate"].dropna() - size

    @property
    def table(self) -> pd.DataFrame:
        """For each interval: its `coverage` with the Monte-Carlo error `mc_se`, and `median_width`.

        `too_low`, `too_high` and `unbounded` are the shares of intervals that lie below the truth,
        lie above it, and have no upper limit. A sample whose fit failed counts as a miss.
        """
        rows = {}
        for kind in self._kinds:
            low, high = self.samples[f"{kind}_low"], self.samples[f"{kind}_high"]
            share = ((low <= self.size) & (high >= self.size)).mean()
            rows[kind] = {
                "coverage": share,
                "mc_se": math.sqrt(share * (1 - share) / len(low)),
                "too_low": (high < self.size).mean(),
                "too_high": (low > self.size).mean(),
                "unbounded": np.isinf(high).mean(),
                "median_width": median((high - low).to_numpy()),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("interval")

    @property
    def bias(self) -> float:
        """The mean estimate less the true N. It is infinite if any estimate is."""
        return float(self._errors.mean())

    @property
    def bias_se(self) -> float:
        """The Monte-Carlo error of `bias`."""
        return math.inf if self.n_infinite else float(self._errors.sem())

    @property
    def median_bias(self) -> float:
        """The median estimate less the true N."""
        return median(self._errors.to_numpy())

    @property
    def rmse(self) -> float:
        """The root mean square error of the estimates."""
        return math.sqrt((self._errors**2).mean())

    @property
    def n_infinite(self) -> int:
        """The number of samples with no finite estimate."""
        return int(np.isinf(self._errors).sum())

    @property
    def n_failed(self) -> int:
        """The number of samples whose fit failed."""
        return len(self.samples) - len(self._errors)

    def summary(self) -> Summary:
        """A report of the study, to print or to publish."""
        facts = {
            "Samples": f"{len(self.samples):,} (seed {self.seed})",
            "True N": f"{self.size:,}",
            "Bias": f"{amount(self.bias)} (Monte-Carlo error {amount(self.bias_se)})",
            "Median bias": amount(self.median_bias),
            "Root mean square error": amount(self.rmse),
            "No finite estimate": f"{self.n_infinite:,}",
            "Failed": f"{self.n_failed:,}",
        }
        rows = [
            (kind, *(f"{share:.1%}" for share in shares), amount(width))
            for kind, *shares, width in self.table.itertuples()
        ]
        header = ("", "coverage", "error", "too low", "too high", "unbounded", "median width")
        intervals = Table(f"{100 * self.level:.4g}% intervals", rows, header)
        tables = [Table.of_facts("", facts), intervals]
        notes = [failed_note(self)] if self.n_failed else []
        return Summary(f"Simulation of {self._name}", tables, notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def failed_note(study: Coverage) -> str:
    """What is said of samples without an estimate."""
    return (
        f"{study.n_failed:,} of {len(study.samples):,} samples gave no estimate; `samples` has "
        "their statuses. They count as misses of every interval, and are left out of the bias."
    )
