"""What identifies a simulation study to a checkpoint and to other processes."""

from collections.abc import Mapping

import numpy as np

from capjax.inference.bootstrap.fingerprints import describe_scheme, describe_spec
from capjax.popsize.bootstrap.study import describe_candidates
from capjax.popsize.simulation.scenarios import Scenario
from capjax.popsize.simulation.studies import Analysis
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.resampling.runs.fingerprint import Fingerprint, checksums, close_to

_LAW_ERROR = 1e-6  # The law may come from an estimate, and its table end a count sooner or later.
_WHITENING_ERROR = 1e-8


def describe_simulation(
    specs: Mapping[str, RegressionSpec], scenario: Scenario, analysis: Analysis
) -> Fingerprint:
    """The truth is known by each pattern's chance, and its part in the means of 1/y and 1/y^2."""
    law, size = scenario.source.law, scenario.source.size
    moments = (np.bincount(law.pattern, law.probability / np.abs(law.y) ** k) for k in range(3))
    pairs = zip(specs.items(), scenario.patterns, strict=True)
    models = {name: _describe_model(spec, cells) for (name, spec), cells in pairs}
    return {
        **describe_scheme("simulated samples", analysis.scheme),
        "the true size": str(int(size.population)),
        "the share that is seen": close_to(size.mean / size.population, _LAW_ERROR),
        "the true law": checksums(moments, _LAW_ERROR),
        "the intervals": "; ".join(analysis.kinds),
        "the level": close_to(analysis.level, 1e-12),
        "the criterion": analysis.criterion,
        "the replicates of a sample": str(analysis.replicates),
        **describe_candidates(models),
    }


def _describe_model(spec: RegressionSpec, cells: GroupedData) -> Fingerprint:
    """The leverages of an orthonormal design do not depend on its rotation."""
    leverages = (design.squared_norms() for design in cells.designs)
    return {
        **describe_spec(spec, cells.row),
        "the covariates": checksums(leverages, _WHITENING_ERROR),
        "the offsets": checksums(cells.offsets),
        "the row data": checksums(cells.row[name] for name in sorted(cells.row)),
    }
