"""Why the broad set has the members that it has.

All members are refitted to the same resamples, and AIC chooses among all but one of them.
The populations have other seeds than those of `benchmarks.coverage`, which measures the result.
`python -m benchmarks.candidates [SAMPLES]` prints the coverage and the median width over N.
"""

import sys

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.truths import TRUTHS, Truth, covers, relative_width, studied
from capjax.families.catalogue import BROAD as FAMILIES
from capjax.inference.intervals import percentile_interval
from capjax.inference.result import fit_of
from capjax.popsize.counts.selection.estimator import ChoiceEstimator
from capjax.popsize.criteria import winner
from capjax.resampling.runs.run import Run

BROAD = tuple(family.name for family in FAMILIES)
SETS = {
    "broad": BROAD,
    **{f"without {name}": tuple(one for one in BROAD if one != name) for name in BROAD[3:]},
}
TELLING = [
    truth
    for truth in TRUTHS
    if (truth.name, truth.size)
    in {
        ("Poisson", 1000),
        ("Log-normal rates, sigma = 0.8", 10_000),
        ("Half have 5 times the rate", 2000),
        ("Poisson, a fifth hide", 300),
        ("Poisson, a fifth hide", 2000),
        ("Gamma rates, alpha = 1, a fifth hide", 10_000),
    }
]
SAMPLES, REPLICATES = 100, 500


def limits(truth: Truth, data: pd.DataFrame, number: int) -> np.ndarray:
    """Return each set's percentile interval."""
    comparison = cj.compare(truth.formula, data, "broad")
    fits = {name: fit_of(comparison.fits[name]) for name in comparison.ranked}
    selection = ChoiceEstimator(fits, "aic")
    source = selection.samples("semiparametric", number)
    refits, scores = selection.refits(source, Run.of(REPLICATES, number, progress=False), fits)
    sizes = np.column_stack([refits[name].statistic for name in fits])
    found = []
    for members in SETS.values():
        chosen = winner(np.where(np.isin(list(fits), members), scores, np.inf))
        found.append(percentile_interval(sizes[np.arange(len(sizes)), chosen], 0.95))
    return np.array(found)


def main(samples: int) -> None:
    """A row for each truth."""
    print("Truth", "N", *SETS, sep=" | ")
    for truth, found in studied(limits, samples, seed=2, truths=TELLING):
        covered, widths = covers(found, truth.size), relative_width(found, truth.size)
        cells = (f"{share:.0%}, {width:.2f}" for share, width in zip(covered, widths, strict=True))
        print(truth.name, truth.size, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES)
