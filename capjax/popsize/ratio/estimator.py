"""A ratio regression as an `Estimator` of N, which refits whole frequency tables on the host."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capjax.inference.bootstrap.fingerprints import describe_scheme
from capjax.popsize.estimator import Estimates, Estimator, Explanation, ObservedUnits, verdicts
from capjax.popsize.ratio.fitting import Method
from capjax.popsize.size import PopulationSize
from capjax.resampling.runs.fingerprint import Fingerprint, checksums
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler, SampleSize
from capjax.typing import Array

_VALUES_AT_ONCE = 2**18


class RatioEstimator(Estimator[None]):
    """`table` has the number of units with each count from one, and then any above a cut-off."""

    def __init__(self, method: Method, table: Array, size: PopulationSize) -> None:
        self._method = method
        self._table = table
        self.size = size
        y = np.flatnonzero(table)
        each = np.full(len(y), size.estimate / size.n_observed)
        self.units = ObservedUnits(np.zeros(len(y), np.intp), y + 1.0, table[y], each)

    def fingerprint(self, kind: str) -> Fingerprint:
        return {
            **describe_scheme("a ratio regression", kind),
            "the frequencies": checksums([self._table]),
            "the terms": checksums(self._method.design.T),
            "the models": "; ".join(self._method.models),
            "the criterion": self._method.criterion,
            "the estimator": self._method.estimator,
        }

    def estimate(self, source: Resampler, run: Run) -> Estimates[None]:
        def refit(low: int, high: int) -> Columns:
            drawn = source.tally(low, high)
            tables = np.zeros((len(drawn.counts), len(self._table)))
            tables[:, drawn.y.astype(np.intp) - 1] = drawn.counts
            return {"statistic": self._method.sizes(tables)}

        sizes = run.map(refit, max(1, _VALUES_AT_ONCE // len(self._table)))["statistic"]
        return Estimates(sizes, verdicts(sizes, ~np.isnan(sizes)), None)

    def samples(self, kind: str, seed: int) -> Resampler:
        """Round a fractional N at random in each sample."""
        n = self.size.n_observed
        size = SampleSize(n if kind == "nonparametric" else self.size.estimate, n)
        return replace(super().samples(kind, seed), size=size)

    def explain(self, found: Estimates[None], source: Callable[[], Resampler]) -> Explanation:
        fewer = "Use fewer terms in `ratio_formula`"
        return Explanation(
            infinite=f"Their fitted ratios vanish on the way to k = 0. {fewer}.",
            failed="Their tables have too few pairs of neighbouring counts for the coefficients. "
            f"{fewer}, or cj.estimate_popsize.",
        )
