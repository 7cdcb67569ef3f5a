"""How often 95% intervals hold the true N when AIC chooses the family.

`python -m benchmarks.coverage [SAMPLES]` prints the tables of docs/choosing.md. The figures depend
on the seeds and not on the machine.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.broad import NARROW
from benchmarks.harness import Row
from benchmarks.truths import OUTSIDE_THE_SET, Truth, covers, relative_width, studied

SAMPLES, REPLICATES = 300, 500
INTERVALS = ("Broad winner's log-normal", "Three families", "Broad set")


def limits(truth: Truth, data: pd.DataFrame, number: int) -> np.ndarray:
    """Those of the `INTERVALS`."""
    narrow, broad = (cj.compare(truth.formula, data, among) for among in (NARROW, "broad"))
    boots = (one.bootstrap(REPLICATES, seed=number, progress=False) for one in (narrow, broad))
    return np.array([broad.best.popsize.interval(), *(boot.interval() for boot in boots)])


def grid(samples: int) -> Iterator[str]:
    """A Markdown table, with the coverage and the median width over N of each interval."""
    yield f"| Truth | N | {' | '.join(INTERVALS)} | With no upper limit | Failed |"
    for truth, found in studied(limits, samples, seed=1):
        pairs = zip(covers(found, truth.size), relative_width(found, truth.size), strict=True)
        cells = " | ".join(f"{share:.1%}, {width:.2f}" for share, width in pairs)
        unbounded, failed = np.isinf(found[:, -1, 1]).mean(), np.isnan(found).any(axis=(1, 2)).sum()
        yield f"| {truth.label} | {truth.size:,} | {cells} | {unbounded:.0%} | {failed} |"


def known_sizes(replicates: int) -> Iterator[str]:
    """A line for each published table whose population is known."""
    for name in ("golf_tees", "cottontails", "insurance"):
        table = cj.datasets.frequency_table(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cj.CapjaxWarning)
            comparison = cj.compare("y ~ 1", table, "broad", weights="units")
            boot = comparison.bootstrap(replicates, seed=1, progress=False)
        size = comparison.best.popsize
        intervals = (size.interval(), size.interval("profile"), boot.interval())
        spans = "; ".join(f"{low:,.0f} to {high:,.0f}" for low, high in intervals)
        yield (
            f"{name} (true {table.attrs['true_size']:,}): {comparison.best_name}, "
            f"N = {size.estimate:,.0f}; log-normal, profile, chosen again: {spans}"
        )


def run(quick: bool) -> list[Row]:
    """The coverage of the broad interval, beside that of three families."""
    samples, rows = 4 if quick else SAMPLES, []
    for truth, found in studied(limits, samples, seed=1):
        _, narrow, broad = covers(found, truth.size)
        width = relative_width(found, truth.size)[-1]
        rows.append(
            Row(
                f"Coverage of the broad interval: {truth.label}, N = {truth.size:,}",
                100 * broad,
                unit="%",
                target="at least 90%" if truth not in OUTSIDE_THE_SET else "",
                note=f"{samples:,} samples; median width {width:.2f} N; three families cover "
                f"{narrow:.1%}",
            )
        )
    return rows


if __name__ == "__main__":
    for line in grid(int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES):
        print(line, flush=True)
    print(*known_sizes(10_000), sep="\n")
