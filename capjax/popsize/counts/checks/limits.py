"""Whether the likelihood allows an N far above the log-normal interval.

A profile interval would tell, but takes seconds to compile. One point settles it too: coefficients
that give a much larger N, and whose likelihood is within the interval's bound.
"""

import numpy as np

from capjax.inference.intervals import critical_value
from capjax.popsize.checks import Outcome
from capjax.popsize.counts.fit import PopulationFit, size_gradient
from capjax.popsize.counts.odds import odds_on_host
from capjax.popsize.counts.profile import has_profile
from capjax.popsize.size import name_interval
from capjax.problems.regression.objective import objective
from capjax.remedies import bootstrap_call, profile_call
from capjax.solvers.control import Control
from capjax.solvers.newton import Newton, QuadraticModel
from capjax.typing import Array, Vector

_FAR = 2  # Times the upper limit. On r recaptures, the profile's is 3.4, 1.7, 1.4, ... times it.
_STIFFNESS = 100.0  # The tie to that N has this many times the curvature in log(N - n).
_CONTROL = Control(xtol=1e-2, max_iter=30)


def check_interval(fit: PopulationFit, level: float) -> Outcome:
    """Check that the unpenalised likelihood rules out an N far above a finite fit's interval."""
    if notes := penalty_notes(fit):
        return Outcome(False, notes[0])
    high = fit.size.interval(level=level)[1]
    if not _allows(fit.unpenalised, _FAR * high, critical_value(level)):
        return Outcome(True, f"no N of {_FAR} times the upper limit is seen to fit")
    held = ", which the penalty holds down" * fit.problem.spec.is_penalised
    return Outcome(
        False,
        f"The {name_interval('lognormal', level)} is too short. The data allow an N of "
        f"{_FAR * high:,.0f}, {_FAR} times its upper limit{held}. Report {_better_interval(fit)}.",
    )


def penalty_notes(fit: PopulationFit) -> list[str]:
    """Return a note if only the penalty keeps N finite, and otherwise an empty list."""
    if fit.size.is_bounded:
        return []
    return [
        "The data give no upper limit: without the penalty N is not finite. The estimate and its "
        "standard error come from the penalty alone, so report the lower limit."
    ]


def _better_interval(fit: PopulationFit) -> str:
    is_offered = has_profile(fit.family) and not fit.rows.has_prior_weights
    return profile_call() if is_offered else f"the interval of {bootstrap_call()}"


def _allows(fit: PopulationFit, size: float, critical: float) -> bool:
    """Search for a point that has this N and a deviance below critical^2."""
    if fit.size.estimate >= size:
        return True
    present = fit.cells.weight > 0
    unseen = (fit.cells.weight * fit.odds)[present]
    wanted = size - float(fit.cells.weight.sum()) - fit.outside_cells
    reach = np.minimum(2 * critical * np.sqrt(fit.log_odds_variances[present]), 100.0)
    if not unseen @ np.exp(reach) > wanted:  # Twice the Wald limit of every cell falls short.
        return False
    slope = size_gradient(fit.cells, fit.odds_and_slopes[1]) / unseen.sum()
    stiffness = _STIFFNESS / np.clip(slope @ fit.model_covariance @ slope, 1e-4, 1.0)
    likelihood = objective(fit.problem.spec, fit.cells)

    def tied(points: Array) -> QuadraticModel:
        """Take stiffness * excess^2 / 2 from the likelihood, with Gauss-Newton curvature."""
        excess, slope = _log_excess(fit, points[0], wanted)
        value, gradient, information = likelihood.evaluate(points)
        return QuadraticModel(
            value - stiffness * excess**2 / 2,
            gradient - stiffness * excess * slope,
            information + stiffness * np.outer(slope, slope),
        )

    end = Newton(likelihood._replace(evaluate=tied), _CONTROL).solve_on_host([fit.solution.x])
    return bool(2 * (fit.solution.value - end.value[0]) < critical**2)


def _log_excess(fit: PopulationFit, x: Vector, wanted: float) -> tuple[float, Vector]:
    """Return the log of the unseen units over the wanted number, and its gradient."""
    cells = fit.cells
    odds, slopes = odds_on_host(fit.family, cells, x)
    unseen = cells.weight @ np.where(cells.weight > 0, odds, 0.0)
    return float(np.log(unseen / wanted)), size_gradient(cells, slopes) / unseen
