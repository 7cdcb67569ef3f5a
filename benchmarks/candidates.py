"""Why the broad set has the members that it has.

Every family of a pool is refitted to the same resamples, and AIC chooses within each rival set.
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
from capjax.popsize.schemes import patterns_of, resampler
from capjax.popsize.selection.criteria import winner
from capjax.popsize.selection.ranking import Ranking
from capjax.runtime.progress import Run

BROAD = tuple(family.name for family in FAMILIES)
FURTHER = ("oiztnegbin",)
SETS = {
    "broad": BROAD,
    **{f"without {name}": tuple(one for one in BROAD if one != name) for name in BROAD[3:]},
    **{f"with {name}": (*BROAD, name) for name in FURTHER},
}
SAMPLES, REPLICATES = 100, 500


def limits(truth: Truth, data: pd.DataFrame, number: int) -> np.ndarray:
    """Those of each set's percentile interval."""
    comparison = cj.compare(truth.formula, data, ["broad", *FURTHER])
    ranking = Ranking({name: fit_of(comparison.fits[name]) for name in comparison.ranked}, "aic")
    source = resampler(comparison.best, patterns_of(comparison.best), "semiparametric", number)
    run = Run.of(REPLICATES, number, progress=False)
    refits = ranking.refits(source, run, to_the_end=ranking.fits)
    scores = ranking.scores_in(refits)
    sizes = np.column_stack([refits[name].statistic for name in ranking.fits])
    found = []
    for members in SETS.values():
        chosen = winner(np.where(np.isin(list(ranking.fits), members), scores, np.inf))
        found.append(percentile_interval(sizes[np.arange(len(sizes)), chosen], 0.95))
    return np.array(found)


def main(samples: int) -> None:
    """A row for each truth without covariates."""
    print("Truth", "N", *SETS, sep=" | ")
    truths = [truth for truth in TRUTHS if not truth.covariates]
    for truth, found in studied(limits, samples, seed=2, truths=truths):
        covered, widths = covers(found, truth.size), relative_width(found, truth.size)
        cells = (f"{share:.0%}, {width:.2f}" for share, width in zip(covered, widths, strict=True))
        print(truth.name, truth.size, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else SAMPLES)
