"""The result of a fit with the Jeffreys penalty."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capjax.errors import InputError
from capjax.popsize.result import PopsizeResult
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import CONCLUSIVE, Fitted, fit_best
from capjax.solvers.control import Control
from capjax.tables.matrices import ModelMatrices


class PenalizedResult(PopsizeResult):
    """A penalised fit. Profile intervals belong to the likelihood, so they ignore the penalty."""

    def _profile(self, j: int) -> Callable[[float], float]:
        plain = copy.copy(self)
        plain._spec = replace(self._spec, penalty=None, control=Control())
        plain._fit = fit_best(plain._spec, self._layout.data, enough=CONCLUSIVE)
        return PopsizeResult._profile(plain, j)


def penalized_result(
    spec: RegressionSpec, layout: ModelMatrices, fit: Fitted, *, prior: bool
) -> PopsizeResult:
    """The result, with the expected information if the observed one is no covariance.

    That can happen, as the estimate is not where the likelihood peaks.
    """
    if not np.isfinite(fit.value):
        raise InputError(
            f"The Jeffreys penalty of {spec.family.name} is not finite at the start. The family "
            "may not identify all its parameters: try cj.check_family, or give another `start`."
        )
    result = PenalizedResult(spec, layout, fit, prior=prior)
    return result if np.isfinite(result._covariance()).all() else result.with_cov("expected")
