"""What identifies a bootstrap of N to a checkpoint and to other processes."""

from collections.abc import Mapping

from capjax.inference.bootstrap.fingerprints import SOLVER_ERROR, describe_regression
from capjax.popsize.counts.fit import PopulationFit
from capjax.resampling.runs.fingerprint import Figures, Fingerprint


def describe_population(fit: PopulationFit) -> Fingerprint:
    """One fit."""
    study = dict(describe_regression(fit))
    if fit.converged:
        study["N"] = Figures(fit.size.estimate, SOLVER_ERROR * (fit.size.estimate + fit.size.se))
    return study


def describe_candidates(studies: Mapping[str, Fingerprint]) -> Fingerprint:
    """Several models, by name and in order."""
    facts = {f"{fact} of {name}": own[fact] for name, own in studies.items() for fact in own}
    return {"the candidates": "; ".join(studies), **facts}
