"""The `Fit` of a nonlinear regression, and what is computed from its residuals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, listing
from capjax.inference.diagnosis import Vocabulary, explained
from capjax.inference.fit import CONTINUOUS, Fit
from capjax.inference.hypotheses import require_same_data, warn_if_robust
from capjax.inference.influence import leverages, one_minus
from capjax.inference.intervals import chi_squared_p, critical_value, tail_share
from capjax.models.functions import Checked
from capjax.models.nls.model import CurveModel
from capjax.models.nls.observations import Observations, capacity, read_columns, stretched
from capjax.problems.causes import Active
from capjax.problems.squares.problem import SquaresProblem, in_basis, mean_and_slopes
from capjax.report.summary import p_value
from capjax.runtime.tracing import check_indexes
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.tables.columns import numbers
from capjax.tables.sources import ByRow
from capjax.tolerances import SAME_VALUE
from capjax.typing import Array, PerRow

_ELSEWHERE = 'Try another `start`, or many: search={"name": (low, high)}.'
_STATUSES = {
    Status.CONVERGED: "The fit reached a verified minimum of the sum of squares.",
    Status.SADDLE: f"The sum of squares is level here, but this is no minimum. {_ELSEWHERE}",
    Status.STALLED: (
        "No step, however short, lowered the sum of squares, and yet this is no minimum. The model "
        f"may be undefined or not smooth just beyond it, and need `bounds`. {_ELSEWHERE}"
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveFit(Fit[SquaresProblem, Observations]):
    """A fitted curve, whose dispersion is sigma^2. `starts` tells where a search's starts led."""

    model: CurveModel
    starts: pd.DataFrame | None

    @classmethod
    def of(
        cls,
        problem: SquaresProblem,
        solution: Solution,
        model: CurveModel,
        starts: pd.DataFrame | None,
        scale: float | None,
    ) -> Self:
        """Diagnose a solution, and word that. `scale` is the dispersion, if that is known."""
        diagnosis = problem.diagnose(solution)
        df = model.data.count - diagnosis.basis.shape[1] + diagnosis.flat.shape[1]
        rss = -2 * float(solution.value)
        names = np.array(model.parameters.names)
        bound = [names[c.inequalities] for c in diagnosis.causes if isinstance(c, Active)]
        fit = cls(
            problem=problem,
            solution=solution,
            diagnosis=diagnosis,
            coordinates=model.parameters.coordinates,
            rows=model.data,
            notes=tuple(f"At a bound, and so treated as known: {listing(b)}." for b in bound),
            dispersion=scale or (abs(rss) / df if df and math.isfinite(rss) else math.nan),
            t_df=None if scale else df,
            cov_kind="expected",
            model=model,
            starts=starts,
        )
        words = Vocabulary("sum of squares", model.parameters.names, _STATUSES, _ELSEWHERE)
        return explained(fit, words)

    @property
    def support(self) -> str:
        return CONTINUOUS

    @property
    def scale_rule(self) -> str:
        return f"scale={self.dispersion!r}" if self.has_known_scale else "an estimated scale"

    @property
    def has_known_scale(self) -> bool:
        """Whether sigma was given, and so is no parameter."""
        return self.t_df is None

    @property
    def df_resid(self) -> int:
        """The rows that have weight, less the rank."""
        return self.rows.count - self.dim + self.diagnosis.flat.shape[1]

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares."""
        return abs(2 * float(self.solution.value))

    @property
    def sigma(self) -> float:
        """The standard deviation of an error of weight one."""
        return math.sqrt(self.dispersion)

    @cached_property
    def linearized(self) -> tuple[PerRow, Array]:
        """The mean of each row, and its (rows, parameters) Jacobian."""
        mean, slopes = self.refreshed().problem.mean_and_slopes(self.solution.x)
        return mean[: len(self.rows.y)], slopes[: len(self.rows.y)]

    def refreshed(self) -> Self:
        """Return the fit for further work, or refuse if what the model captures has changed."""
        problem, x = self.problem, self.solution.x
        if not isinstance(problem.curve, Checked):
            return self

        def same(curve: Checked) -> bool:
            errors = problem.data.y - replace(problem, curve=curve).mean_and_slopes(x)[0]
            rss = np.sum(problem.data.whiten(errors) ** 2)
            return math.isclose(rss, self.rss, rel_tol=SAME_VALUE)

        curve = problem.curve.refreshed(x, problem.data.columns, same)
        model = replace(self.model, curve=curve)
        return replace(self, problem=replace(problem, curve=curve), model=model)

    def require_minimum(self, otherwise: str, *also: Status) -> None:
        """Refuse a fit without a minimum, or whose sigma is unknown and has no residuals."""
        self.require(otherwise, (Status.CONVERGED, *also))
        if self.t_df == 0:
            raise InputError(f"This fit {otherwise}, which needs more rows than parameters.")


def residuals(fit: CurveFit, kind: str) -> PerRow:
    """Return the residuals of a kind that `NLSResult.residuals` describes."""
    values = fit.rows.y - fit.linearized[0]
    if kind == "response":
        return values
    values = values * np.sqrt(fit.rows.weights) if kind == "pearson" else fit.rows.whiten(values)
    values = values / (fit.sigma or math.nan)
    return values / np.sqrt(one_minus(leverages(fit)[:, 0])) if kind == "studentized" else values


def predict(
    fit: CurveFit, frame: pd.DataFrame, interval: str | None, level: float, weights: ByRow
) -> pd.Series | pd.DataFrame:
    """Predict the mean of each row of a frame. `weights` belong to the new observations."""
    model = fit.refreshed().model
    count = len(frame)
    columns = read_columns(frame, model.inputs, new=True)
    size = capacity(model.rowwise, count)
    inputs = tuple(stretched(columns[name], size) for name in model.inputs)
    if isinstance(model.curve, Checked) and model.curve.indexes:
        check_indexes("The model", model.curve, fit.solution.x, inputs)
    mean, slopes = (v[:count] for v in mean_and_slopes(model.curve, size, inputs, fit.solution.x))
    mean = np.where(np.isnan([mean, *columns.values()]).any(axis=0), np.nan, mean)
    if interval is None:
        return pd.Series(mean, index=frame.index, name="fit")
    se = deviation = np.where(
        np.isnan(mean), np.nan, fit.standard_errors(in_basis(slopes, fit.basis))
    )
    if interval == "prediction":
        if ((given := numbers(frame, weights, "The weights")) < 0).any():
            raise InputError("The weights of a prediction must not be negative.")
        with np.errstate(divide="ignore", invalid="ignore"):
            deviation = np.sqrt(se**2 + fit.dispersion / given)
    margin = critical_value(level, fit.t_df) * deviation
    table = {"fit": mean, "se": se, "low": mean - margin, "high": mean + margin}
    return pd.DataFrame(table, index=frame.index)


def curvature(fit: CurveFit, level: float) -> pd.DataFrame:
    """Compute Bates and Watts's curvatures, as `NLSResult.curvature` describes them."""
    fit.require_minimum("has no curvature", Status.SINGULAR)
    p = fit.dim - fit.diagnosis.flat.shape[1]
    plane = fit.derivatives("expected").jacobian[0].toarray()[:p]
    radius = fit.sigma * math.sqrt(p)
    faces = radius * fit.problem.second_derivatives(fit.solution.x, fit.basis[:, :p])
    along = np.tensordot(plane, faces, 1)
    across = faces - np.tensordot(plane.T, along, 1)
    squares = [2 * np.sum(a**2) + np.sum(np.trace(a, 0, 1, 2) ** 2) for a in (along, across)]
    rms = np.sqrt(np.array(squares) / (p * (p + 2) or math.nan))
    if fit.has_known_scale:
        quantile = scipy.special.chdtri(p, 2 * tail_share(level)) / (p or math.nan)
    else:
        quantile = scipy.special.fdtri(p, fit.t_df, 1 - 2 * tail_share(level))
    scaled = rms * math.sqrt(quantile)
    return pd.DataFrame({"rms": rms, "scaled": scaled}, ["parameter_effects", "intrinsic"])


class FTest(NamedTuple):
    """An F statistic, its two degrees of freedom, and its p-value.

    With a known `scale` the second is infinite: the statistic times the first is chi-squared.
    """

    statistic: float
    df: tuple[int, float]
    p_value: float

    def __repr__(self) -> str:
        return f"<F {self.statistic:,.4f} on {self.df} df, p {p_value(self.p_value)}>"


def f_test(first: CurveFit, second: CurveFit) -> FTest:
    """Test the fall in rss for each further parameter against the larger fit's variance."""
    for fit in (first, second):
        fit.require_minimum("cannot be tested", Status.SINGULAR)
    require_same_data(first, second)
    warn_if_robust("The F test", "cj.wald_test", first, second)
    large, small = sorted((first, second), key=lambda fit: fit.df_resid)
    df = large.df_resid
    extra = small.df_resid - df
    if not extra or large.rss > small.rss * (1 + SAME_VALUE):
        raise InputError(
            "The fits are not nested: one must have more parameters, and no greater a sum of "
            "squares. Compare them by AIC, or refit the larger from the smaller's values."
        )
    gain = max(small.rss - large.rss, 0.0) / extra
    statistic = gain / large.dispersion if large.dispersion else math.inf
    if large.has_known_scale:
        return FTest(statistic, (extra, math.inf), chi_squared_p(extra * statistic, extra))
    return FTest(statistic, (extra, df), float(scipy.special.fdtrc(extra, df, statistic)))
