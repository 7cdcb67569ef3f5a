"""How often 95% intervals hold the true N when AIC chooses the family.

Each sample is a population of 1,000 with a mean count near 0.8, drawn with NumPy alone. The
candidates are ztpoisson, ztgeom and ztnegbin. `python -m benchmarks.coverage` prints the tables of
docs/choosing.md; the figures depend on the seeds and not on the machine.
"""

import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.harness import Row

SIZE, SAMPLES, REPLICATES = 1000, 1000, 500
INTERVALS = ("winner's log-normal", "winner held fixed", "chosen again")


@dataclass(frozen=True)
class Truth:
    """Poisson counts whose rates vary by a gamma factor of variance `alpha`."""

    name: str
    alpha: float
    covariates: bool = False

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The observed units of one population."""
        male, age = rng.integers(2, size=SIZE), rng.integers(-1, 2, size=SIZE)
        rate = 0.8 * np.exp(self.covariates * (0.5 * male - 0.3 * age - 0.31))
        if self.alpha:
            rate *= rng.gamma(1 / self.alpha, self.alpha, SIZE)
        y = rng.poisson(rate)
        return pd.DataFrame({"y": y, "male": male, "age": age})[y > 0]


TRUTHS = (
    Truth("Poisson", 0),
    Truth("Negative binomial, alpha = 1/8", 1 / 8),
    Truth("Negative binomial, alpha = 1/3", 1 / 3),
    Truth("Geometric", 1),
    Truth("Poisson, two covariates", 0, covariates=True),
    Truth("Negative binomial, alpha = 1/3, two covariates", 1 / 3, covariates=True),
)


def one_sample(truth: Truth, number: int, replicates: int) -> tuple[np.ndarray, int]:
    """The limits of each interval, and the number of replicates in which some candidate failed."""
    data = truth.draw(np.random.default_rng([TRUTHS.index(truth), number]))
    comparison = cj.compare("y ~ male + age" if truth.covariates else "y ~ 1", data)
    boot = comparison.bootstrap(replicates, seed=number, progress=False)
    fixed = boot.candidates[comparison.best_name].dropna().to_numpy()
    limits = (
        comparison.best.popsize.interval(),
        np.quantile(fixed, [0.025, 0.975], method="inverted_cdf"),
        boot.interval(),
    )
    return np.array(limits), int(boot.candidates.isna().any(axis=1).sum())


def study(truth: Truth, samples: int, replicates: int) -> pd.DataFrame:
    """A row for each interval. A sample that gives no interval counts as a miss."""
    limits, troubled = np.full((samples, len(INTERVALS), 2), np.nan), 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.CapjaxWarning)
        for number in range(samples):
            try:
                limits[number], failed = one_sample(truth, number, replicates)
            except cj.InputError:
                continue
            troubled += failed
    low, high = limits[..., 0], limits[..., 1]
    covered = ((low <= SIZE) & (high >= SIZE)).mean(axis=0)
    columns = {
        "coverage": covered,
        "error": np.sqrt(covered * (1 - covered) / samples),
        "too low": (high < SIZE).mean(axis=0),
        "median width": np.nanmedian(high - low, axis=0),
        "unbounded": np.isinf(high).mean(axis=0),
        "failed samples": np.isnan(high).sum(axis=0),
        "replicates with a failure": troubled,
    }
    return pd.DataFrame(columns, index=INTERVALS)


def known_sizes(replicates: int) -> Iterator[str]:
    """A line for each published table whose population is known."""
    for name in ("golf_tees", "cottontails", "insurance"):
        table = cj.datasets.frequency_table(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cj.BoundaryWarning)
            comparison = cj.compare("y ~ 1", table, weights="units")
            boot = comparison.bootstrap(replicates, seed=1, progress=False)
        size = comparison.best.popsize
        intervals = (size.interval(), size.interval("profile"), boot.interval())
        spans = "; ".join(f"{low:,.0f} to {high:,.0f}" for low, high in intervals)
        yield (
            f"{name} (true {table.attrs['true_size']:,}): {comparison.best_name}, "
            f"N = {size.estimate:,.0f}; log-normal, profile, chosen again: {spans}"
        )


def run(quick: bool) -> list[Row]:
    """The coverage of the interval that chooses again, beside the winner's own."""
    samples, rows = 20 if quick else SAMPLES, []
    for truth in TRUTHS:
        table = study(truth, samples, REPLICATES)
        ours, usual = table.loc["chosen again"], table.loc["winner's log-normal"]
        width = ours["median width"]
        rows.append(
            Row(
                f"Coverage after choosing a family: {truth.name}",
                100 * ours["coverage"],
                unit="%",
                target="" if truth.covariates else "at least 92%",
                note=f"{samples:,} samples; the winner's own interval covers "
                f"{usual['coverage']:.1%}; median width "
                + (f"{width:,.0f}" if math.isfinite(width) else "infinite"),
            )
        )
    return rows


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES
    for setting in TRUTHS:
        print(
            f"{setting.name}\n{study(setting, count, REPLICATES).round(3).to_string()}\n",
            flush=True,
        )
    print(*known_sizes(10_000), sep="\n")
