"""One model of counts as an `Estimator` of N."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from capjax.inference.bootstrap.fingerprints import (
    SOLVER_ERROR,
    describe_regression,
    describe_scheme,
)
from capjax.popsize.counts.causes import causes_of, worded
from capjax.popsize.counts.checks.limits import penalty_notes
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.profile import with_profile
from capjax.popsize.counts.refits import Candidate, affordable, contributions, refitter
from capjax.popsize.counts.schemes import Patterns, observed_units, patterns_of, resampler
from capjax.popsize.estimator import (
    Estimates,
    Estimator,
    Explanation,
    counted,
    verdicts,
)
from capjax.popsize.sampling.notes import describe_gaps
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata, strata_with_sizes
from capjax.resampling.refits import Replicates
from capjax.resampling.runs.fingerprint import Figures, Fingerprint
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import Array, Index, PerReplicate

Found = Estimates[Sequence[Candidate]]


class CountEstimator(Estimator[Sequence[Candidate]]):
    """Refit the model to each sample. `patterns` may be finer than the model's own."""

    def __init__(self, fit: PopulationFit, patterns: Patterns | None = None) -> None:
        fit.require_usable("cannot be bootstrapped")
        self.fit = fit
        self.patterns = patterns or patterns_of(fit)
        self.size = with_profile(fit)
        self.units = observed_units(fit, self.patterns)

    def fingerprint(self, kind: str) -> Fingerprint:
        return {**describe_scheme("N", kind), **describe_population(self.fit)}

    def samples(self, kind: str, seed: int) -> Resampler:
        return resampler(self.fit, self.patterns, kind, seed)

    def estimate(self, source: Resampler, run: Run) -> Found:
        refits = refitter(self.fit, self.patterns, source, run).run()
        sizes = refits.statistic
        whole = Candidate(self.fit, self.patterns, refits, np.ones(len(sizes)))
        return Estimates(sizes, verdicts_of(sizes, refits), [whole])

    def most_jackknifed(self) -> int:
        return affordable([self.fit])

    def explain(self, found: Found, source: Callable[[], Resampler]) -> Explanation:
        causes = causes_of(found.refits[0])
        return Explanation(worded(self.fit, causes), self._why_failed(found), "", causes.by_level())

    def strata(self, by: object) -> tuple[Strata, list[PopulationSize]]:
        return strata_with_sizes(self.fit, by)

    def contributions(self, found: Found, source: Resampler, rows: Index) -> Iterator[Array]:
        return contributions(found.refits, rows)

    def coefficients(self, found: Found, source: Callable[[], Resampler]) -> pd.DataFrame:
        values = self._own_refits(found).estimates(in_the_limit=False)
        values[np.isnan(found.sizes)] = np.nan
        return pd.DataFrame(values, columns=self.fit.coordinates.index)

    def remarks(self, found: Found) -> list[str]:
        return penalty_notes(self.fit)

    def _own_refits(self, found: Found) -> Replicates:
        return next(one.refits for one in found.refits if one.fit is self.fit)

    def _why_failed(self, found: Found) -> str:
        failed = np.isnan(found.sizes)
        empty = failed & (self._own_refits(found).value == 0)
        reasons = {
            f"no count with {self.fit.family.fit_window} was drawn": empty,
            "N is undetermined": found.have("unidentified"),
            "the fit did not converge": found.have("failed") & ~empty,
        }
        has_simpler = bool((failed & ~empty).any()) and self.fit.dim > 1
        return counted(reasons) + " A simpler model fails less often." * has_simpler


def verdicts_of(sizes: PerReplicate, refits: Replicates) -> np.ndarray:
    """Judge each N. A sample without a count to fit has failed, with a log-likelihood of 0."""
    is_conclusive = has_status(refits.status, *CONCLUSIVE) & (refits.value != 0)
    return np.asarray(verdicts(sizes, is_conclusive | ~np.isnan(sizes)))


def describe_population(fit: PopulationFit) -> Fingerprint:
    """Identify a fit to a checkpoint and to other processes."""
    facts = {**describe_regression(fit), **describe_gaps(fit.rows)}
    if fit.converged:
        facts["N"] = Figures(fit.size.estimate, SOLVER_ERROR * (fit.size.estimate + fit.size.se))
    return facts
