"""The result of bootstrapping a population size from counts."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from capjax.errors import choose, listing
from capjax.inference.bootstrap.fingerprints import describe_scheme
from capjax.popsize.allocation import Contributions, contributions
from capjax.popsize.bootstrap.sizes import StratifiedReplicates
from capjax.popsize.bootstrap.study import describe_population
from capjax.popsize.counts.causes import Causes, causes_of, worded
from capjax.popsize.counts.checks.limits import penalty_notes
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.refits import Candidate, combined, refitted
from capjax.popsize.counts.schemes import (
    KINDS,
    ObservedUnits,
    Patterns,
    observed_units,
    patterns_of,
    resampler,
    usual_kind,
)
from capjax.resampling.refits import Replicates
from capjax.resampling.runs.request import Request
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import PerReplicate


def bootstrap(fit: PopulationFit, kind: str | None, request: Request) -> "PopsizeBootstrap":
    """See `PopsizeResult.bootstrap`."""
    kind = usual_kind(fit.family) if kind is None else choose("bootstrap", kind, KINDS)
    fit.require("cannot be bootstrapped", CONCLUSIVE if fit.is_usable else ())
    run = request.start(lambda: {**describe_scheme("N", kind), **describe_population(fit)})
    patterns = patterns_of(fit)
    found = refitted(fit, patterns, resampler(fit, patterns, kind, run.seed), run)
    sizes, causes = found.refits.statistic, causes_of(found)
    return PopsizeBootstrap(fit, sizes, found.refits, kind, run, causes)._announce()


class PopsizeBootstrap(StratifiedReplicates):
    """Bootstrap replicates of a fitted model's population size, and of its coefficients.

    Attributes:
        replicates: N for each replicate: `inf` if it has no finite estimate, and `nan` if its fit
            failed. None is ever redrawn or clipped.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
        causes: The levels that make replicates infinite, with the share of those that each does.
    """

    _fit: PopulationFit

    def __init__(
        self,
        fit: PopulationFit,
        replicates: PerReplicate,
        refits: Replicates,
        kind: str,
        run: Run,
        causes: Causes,
    ) -> None:
        super().__init__(fit.size, replicates, kind, run)
        self._fit = fit
        self._refits = refits
        self._causes = causes
        self.causes = causes.by_level()

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate. At a boundary they are where the fit stopped.

        One that a replicate does not determine, as when it lacks a rare level, is NaN.
        """
        values = self._refits.estimates(in_the_limit=False)
        values[np.isnan(self.replicates)] = np.nan
        return pd.DataFrame(values, columns=self._fit.coordinates.index).rename_axis("replicate")

    def _patterns(self) -> Patterns:
        """Those that the samples were drawn from."""
        return patterns_of(self._fit)

    def _candidates(self) -> Sequence[Candidate]:
        shares = np.ones(len(self.replicates))
        return [Candidate(self._fit, self._patterns(), self._refits, shares)]

    def _refit(self, source: Resampler, run: Run) -> Sequence[Candidate]:
        """The same estimator, in other samples."""
        return [refitted(self._fit, self._patterns(), source, run)]

    def _units(self) -> ObservedUnits:
        return observed_units(self._fit, self._patterns())

    def _contributions(self) -> Iterable[Contributions]:
        source = resampler(self._fit, self._patterns(), self.kind, self.seed)
        return contributions(source, self._candidates())

    def _estimate_again(
        self, source: Resampler, run: Run
    ) -> tuple[PerReplicate, Iterable[Contributions]]:
        candidates = self._refit(source, run)
        return combined(candidates), contributions(source, candidates)

    def _remarks(self) -> list[str]:
        return penalty_notes(self._fit)

    def _remedy(self) -> str:
        return worded(self._fit, self._causes)

    def _why_failed(self) -> str:
        failed = np.isnan(self.replicates)
        empty = failed & (self._refits.value == 0)
        flat = failed & ~empty & has_status(self._refits.status, *CONCLUSIVE)
        reasons = {
            f"no count with {self._fit.family.fit_window} was drawn": empty,
            "N is undetermined": flat,
            "the fit did not converge": failed & ~empty & ~flat,
        }
        found = listing(
            f"{text} in {these.sum():,}" for text, these in reasons.items() if these.any()
        )
        simpler = (failed & ~empty).any() and self._fit.dim > 1
        return f"Of those, {found}.{' A simpler model fails less often.' * bool(simpler)}"
