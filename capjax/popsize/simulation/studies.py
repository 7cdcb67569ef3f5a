"""The samples of a simulation study that are each bootstrapped, or fitted by several candidates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.inference.bootstrap.bca import bca_interval
from capjax.inference.fit import Coordinates
from capjax.inference.intervals import Interval
from capjax.popsize.bootstrap.sizes import size_interval
from capjax.popsize.counts.estimate import with_usable_covariance
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.odds import can_determine
from capjax.popsize.counts.profile.interval import profile_interval
from capjax.popsize.counts.refits import combined
from capjax.popsize.counts.schemes import observed_units, resampler
from capjax.popsize.counts.selection.ranking import Ranking
from capjax.popsize.simulation.samples import Findings
from capjax.popsize.simulation.scenarios import Scenario
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.cells import replicate_cells
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices
from capjax.tables.model_frame import ModelFrame
from capjax.typing import PerReplicate

BOOTSTRAP_INTERVALS = ("percentile", "bca", "basic")
_UNKNOWN = math.nan, math.nan


class Analysis(NamedTuple):
    """What is done with each sample."""

    kinds: list[str]  # Of intervals.
    level: float
    criterion: str
    scheme: str  # That of a bootstrap, if an interval needs one.
    replicates: int


@dataclass(frozen=True)
class Studies:
    """Called with a range of sample numbers, does for each what a user would do with data.

    Attributes:
        bootstrap: The run of one sample's bootstrap.
    """

    specs: Mapping[str, RegressionSpec]
    scenario: Scenario
    analysis: Analysis
    bootstrap: Run

    def __call__(self, low: int, high: int) -> Findings:
        return Findings(*map(np.array, zip(*map(self._study, range(low, high)), strict=True)))

    def _study(self, sample: int) -> tuple[float, float, float, int, int, list[Interval]]:
        drawn = self.scenario.source.tally(sample, sample + 1)
        seen = float(drawn.counts.sum())
        fits = {}
        for (name, spec), patterns in zip(self.specs.items(), self.scenario.patterns, strict=True):
            if can_determine(spec.family, drawn.y, drawn.counts[0]):
                fits[name] = _sample_fit(spec, replicate_cells(patterns, drawn))
        if not (usable := {name: fit for name, fit in fits.items() if fit.is_usable}):
            status = next((fit.status for fit in fits.values()), Status.INVALID_DATA)
            return seen, math.nan, math.nan, status.code, -1, [_UNKNOWN] * len(self.analysis.kinds)
        ranking = Ranking(usable, self.analysis.criterion)
        fit = usable[ranking.best]
        limits = self._bootstrap_limits(ranking, sample)
        found = [limits.get(kind) or self._own_limits(fit, kind) for kind in self.analysis.kinds]
        winner = list(self.specs).index(ranking.best)
        return seen, fit.size.estimate, fit.size.se, fit.status.code, winner, found

    def _own_limits(self, fit: PopulationFit, kind: str) -> Interval:
        if kind != "profile":
            return fit.size.interval(kind, self.analysis.level)
        try:
            return profile_interval(fit, self.analysis.level)
        except InputError:  # One sample without an interval is a miss, not the end of the study.
            return _UNKNOWN

    def _bootstrap_limits(self, ranking: Ranking, sample: int) -> dict[str, Interval]:
        if not (kinds := [kind for kind in self.analysis.kinds if kind in BOOTSTRAP_INTERVALS]):
            return {}
        fit, patterns = ranking.fits[ranking.best], ranking.patterns()[ranking.best]
        key = np.random.SeedSequence(self.bootstrap.seed, spawn_key=(4, sample))
        (seed,) = key.generate_state(1)
        level = self.analysis.level
        try:
            source = resampler(fit, patterns, self.analysis.scheme, int(seed))
        except InputError:
            return dict.fromkeys(kinds, _UNKNOWN)
        replicates = self._sizes(ranking, source, self.bootstrap.total)
        limits = {k: size_interval(replicates, fit.size, k, level) for k in kinds if k != "bca"}
        if "bca" in kinds:
            samples, _ = observed_units(fit, patterns).jackknife()
            repeats = samples.jackknife.repeats
            deletions = self._sizes(ranking, samples, len(repeats))
            found, _ = bca_interval(replicates, fit.size.estimate, deletions, repeats, level)
            limits["bca"] = fit.size.possible(found)
        return limits

    def _sizes(self, ranking: Ranking, source: Resampler, total: int) -> PerReplicate:
        refits = ranking.refits(source, self.bootstrap._replace(total=total), to_the_end=())
        return combined(ranking.candidates(refits, average=False))


def _sample_fit(spec: RegressionSpec, cells: GroupedData) -> PopulationFit:
    """The fit of cells that come from no table, and so have no formulas or labels."""
    count = len(cells.y)
    every = np.ones(count, dtype=bool)
    rows = ModelFrame(
        frame=pd.DataFrame(index=range(count)),
        kept=every,
        weights=np.asarray(cells.weight),
        is_frequency=True,
        response="y",
        y=cells.y,
        formulas={},
        designs={},
        offsets={},
        offset_columns={},
        weight_column=None,
    )
    problem = RegressionProblem(spec, pad(cells))
    solution = problem.refit([])
    fit = PopulationFit(
        problem=problem,
        solution=solution,
        diagnosis=problem.diagnose(solution),
        coordinates=Coordinates(pd.RangeIndex(len(solution.x)), np.eye(len(solution.x))),
        rows=rows,
        matrices=ModelMatrices(rows, problem.data, np.arange(count), (), every),
    )
    return with_usable_covariance(fit) if spec.is_penalised and fit.is_usable else fit
