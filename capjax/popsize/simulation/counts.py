"""The experiment in which models of counts are fitted to samples from a law of counts."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from capjax.inference.bootstrap.fingerprints import describe_candidates, describe_spec
from capjax.inference.fit import Coordinates
from capjax.popsize.counts.estimate import with_usable_covariance
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.odds import can_determine
from capjax.popsize.counts.profile import has_profile
from capjax.popsize.counts.schemes import usual_kind
from capjax.popsize.counts.selection.estimator import ChoiceEstimator
from capjax.popsize.simulation.batches import CountBatches
from capjax.popsize.simulation.loop import Analysis, Attempt, Experiment
from capjax.popsize.simulation.scenarios import Scenario
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.resampling.cells import replicate_cells
from capjax.resampling.runs.fingerprint import Fingerprint, checksums
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import CellCounts, Resampler
from capjax.solvers.status import Status
from capjax.tables.matrices import ModelMatrices
from capjax.tables.model_frame import ModelFrame
from capjax.typing import Array, Mask

_WHITENING_ERROR = 1e-8


class CountsExperiment(Experiment):
    """Fit each of `specs` to each sample. A winner is encoded by its position among them."""

    def __init__(
        self, specs: Mapping[str, RegressionSpec], scenario: Scenario, criterion: str
    ) -> None:
        pairs = zip(specs.values(), scenario.patterns, strict=True)
        self._models = dict(zip(specs, pairs, strict=True))
        self.source = scenario.source
        self.criterion = criterion
        self.chooses = len(specs) > 1
        self.name, first = next(iter(specs.items()))
        if self.chooses:
            self.name = f"the choice among {len(specs)} candidates by {criterion.upper()}"
        self.intervals = ("lognormal", "normal") + ("profile",) * has_profile(first.family)
        self.usual_intervals = self.intervals
        self.usual_kind = "semiparametric" if self.chooses else usual_kind(first.family)

    def batches(self, source: Resampler, analysis: Analysis, run: Run) -> CountBatches:
        return CountBatches(*self._models[self.name], source, analysis, run)

    def fit(self, drawn: CellCounts) -> Attempt:
        fits = {
            name: _sample_fit(spec, replicate_cells(patterns, drawn))
            for name, (spec, patterns) in self._models.items()
            if can_determine(spec.family, drawn.y, drawn.counts[0])
        }
        if not (usable := {name: fit for name, fit in fits.items() if fit.is_usable}):
            return Attempt(next((fit.status for fit in fits.values()), Status.INVALID_DATA), -1)
        choice = ChoiceEstimator(usable, self.criterion)
        return Attempt(choice.fit.status, list(self._models).index(choice.best), choice)

    def winners(self, codes: Array, failed: Mask) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, pd.Index(self._models))

    def describe_models(self) -> Fingerprint:
        return describe_candidates({name: _described(*own) for name, own in self._models.items()})


def _described(spec: RegressionSpec, cells: GroupedData) -> Fingerprint:
    """Identify a model. The leverages of an orthonormal design do not depend on its rotation."""
    leverages = (design.squared_norms() for design in cells.designs)
    return {
        **describe_spec(spec, cells.row),
        "the covariates": checksums(leverages, _WHITENING_ERROR),
        "the offsets": checksums(cells.offsets),
        "the row data": checksums(cells.row[name] for name in sorted(cells.row)),
    }


def _sample_fit(spec: RegressionSpec, cells: GroupedData) -> PopulationFit:
    """Fit cells that come from no table, and so have no formulas or labels."""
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
