"""`ratio_regression`: a population size from the ratios of neighbouring frequencies."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, warn, warn_of, whole_number
from capjax.families.support import Window
from capjax.inference.fit import Coordinates, Fit
from capjax.inference.result import LikelihoodResult
from capjax.popsize.bootstrap import PopsizeBootstrap, bootstrap
from capjax.popsize.ratio import fitting
from capjax.popsize.ratio.estimator import RatioEstimator
from capjax.popsize.ratio.fitting import ESTIMATORS, MODELS, Method, RatioFits
from capjax.popsize.size import PopulationSize, own_answer, size_statistics
from capjax.problems.protocol import Diagnosis
from capjax.problems.squares.problem import SquaresProblem
from capjax.problems.squares.residuals import CurveData
from capjax.remedies import setting
from capjax.report.plots import frequencies as plots
from capjax.report.plots.axes import Axes
from capjax.report.summary import Summary, Table, amount
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.tables import formulas
from capjax.tables.counts import check_counts
from capjax.tables.designs import build_designs
from capjax.tables.frames import describe_rows
from capjax.tables.model_frame import prepare
from capjax.tables.rows import Rows, check_weights
from capjax.tables.slips import check_units
from capjax.tables.sources import ByRow
from capjax.typing import Array, PerRow, Vector

_LONGEST_TABLE = 10_000


def ratio_regression(
    formula: str,
    data: object,
    *,
    ratio_formula: str = "~ log(k + 1)",
    model: str = "auto",
    criterion: str = "aic",
    estimator: str = "SM",
    weights: ByRow = None,
    subset: ByRow = None,
    max_count: int | None = None,
) -> RatioResult:
    """Estimate a population size by extending the ratios of neighbouring frequencies to zero.

    With f[k] units seen k times, log(f[k + 1] / f[k]) is regressed on terms in k, with the weights
    1 / (1 / f[k] + 1 / f[k + 1]) (Rocchetti, Bunge and Böhning, 2011). The fitted ratios R[k] give
    P[k + 1] = P[k] R[k], from P[0] = 1.

    Args:
        formula: "y ~ 1", where y is the count. The method takes no covariates.
        data: A table with a row for each observed unit.
        ratio_formula: The terms in `k`. They must be finite at k = 0.
        model: "M0"; "M1", which frees the first ratio to allow excess ones; or "auto".
        criterion: "aic" or "bic", by which "auto" chooses.
        estimator: "SM" estimates the unseen as f[2] / P[2]. "HT" divides the sum of the frequencies
            by the sum of P, both without the ones under M1; it fails if the ratios pass one.
        weights: Frequency weights: a column name or an array.
        subset: A condition such as "x > 0", or a boolean mask, that selects rows.
        max_count: A cut-off. Units with larger counts are not fitted, and count as themselves.

    >>> table = cj.datasets.frequency_table("apprehensions")
    >>> fit = cj.ratio_regression("y ~ 1", table, weights="units")
    >>> fit.model, round(fit.popsize.estimate)
    ('M0', 41846)
    """
    model = choose("model", model, ("auto", *MODELS))
    criterion = choose("criterion", criterion, ("aic", "bic"))
    estimator = choose("estimator", estimator, ESTIMATORS)
    frequencies, n_above = _frequencies(formula, data, weights, subset, max_count)
    design, names = _design(ratio_formula, frequencies)
    method = Method(design, MODELS if model == "auto" else (model,), criterion, estimator)
    return RatioResult(frequencies, method, names, n_above)


class RatioResult(LikelihoodResult[Fit]):
    """A fitted ratio regression. The coefficients and criteria are those of the chosen model.

    Attributes:
        model: "M0" or "M1".
        estimator: "SM" or "HT".
        n_above_max_count: The units above `max_count`, which N includes as they are.
    """

    def __init__(
        self, frequencies: np.ndarray, method: Method, names: tuple[str, ...], n_above: int
    ) -> None:
        fits, (chosen,) = method.fits(frequencies[None])
        fit = fits[chosen]
        self.model = method.models[chosen]
        self.estimator = method.estimator
        self._frequencies = frequencies
        self._method = method
        self.n_above_max_count = n_above
        response, weight = fitting.log_ratios(frequencies)
        columns = fitting.columns_of(method.design, self.model)
        params = fit.params[0]
        if math.isnan(fit.llf[0]):
            raise InputError(
                f"The {(weight > 0).sum()} usable ratios do not identify the {len(params)} "
                f"coefficients of {self.model}. A ratio needs two neighbouring counts that both "
                "occur, and M1 needs the counts 1 and 2. Use fewer terms, or cj.estimate_popsize."
            )
        if self.estimator == "SM" and not frequencies[1]:
            raise InputError(
                'SM scales up the units seen twice, and there are none. Use estimator="HT".'
            )
        self._llf = float(fit.llf[0])
        index = pd.Index([*names, "one_inflation"][: len(params)], name="term")
        notes = self._doubts(params, int((weight > 0).sum()) - len(params))
        super().__init__(_linear_fit(index, columns, response, weight, params, notes))
        for note in notes:
            warn(note)

    @property
    def llf(self) -> float:
        """The normal log-likelihood of the log ratios."""
        return self._llf

    @property
    def n_free(self) -> int:
        """The coefficients and the residual variance."""
        return super().n_free + 1

    @cached_property
    def popsize(self) -> PopulationSize:
        """N. Its standard error is by the delta method and takes the model as given.

        N is of degree one in the frequencies, so their multinomial law gives it the variance
        sum f (dN/df)^2 - N.
        """
        table, above = self._frequencies, self.n_above_max_count
        estimate = float(self.models.loc[self.model, f"estimate_{self.estimator.lower()}"])
        seen = round(table.sum()) + above
        if not math.isfinite(estimate):
            return PopulationSize(estimate, estimate, seen)
        gradient = fitting.size_gradient(
            table, self._method.design, self._fit.coefficients, self.model, self.estimator
        )
        variance = table @ gradient**2 + above - estimate
        return PopulationSize(estimate, math.sqrt(max(variance, 0.0)), seen)

    @property
    def models(self) -> pd.DataFrame:
        """`llf`, `aic`, `bic`, `estimate_sm` and `estimate_ht` of M0 and M1; NaN if not fitted."""
        rows = [np.concatenate(self._fit_of(model)[1:]) for model in MODELS]
        columns = ["llf", "aic", "bic", "estimate_sm", "estimate_ht"]
        table = pd.DataFrame(rows, index=pd.Index(MODELS, name="model"), columns=columns)
        table[columns[-2:]] += self.n_above_max_count
        return table

    @property
    def ratios(self) -> pd.DataFrame:
        """For each k from zero: the observed `log_ratio`, its `weight`, and each model's line."""
        response, weight = fitting.log_ratios(self._frequencies)
        columns = {"log_ratio": np.where(weight > 0, response, np.nan), "weight": weight}
        for model in MODELS:
            design = fitting.columns_of(self._method.design, model)
            columns[model] = design @ self._fit_of(model).params[0]
        return pd.DataFrame(columns).rename_axis("k")

    def marginal_frequencies(self) -> pd.DataFrame:
        """Tabulate the `observed` and `fitted` units with each count, and the unseen at zero.

        The fitted ratios give the shape, and the estimator the level: SM matches the units seen
        twice, and HT their total.
        """
        table, params = self._frequencies, self._fit.coefficients
        shares = np.append(0.0, fitting.log_shares(self._method.design, params))
        shares[1] -= params[-1] if self.model == "M1" else 0.0
        matched = fitting.matched_counts(self.model, self.estimator)
        observed = np.append(0.0, table)
        shares -= np.logaddexp.reduce(shares[1:][matched])
        with np.errstate(over="ignore"):
            fitted = table[matched].sum() * np.exp(shares)
        return pd.DataFrame({"observed": observed, "fitted": fitted}).rename_axis("count")

    def bootstrap(
        self, replicates: int = 1000, *, seed: int | None = None, checkpoint: Folder = None
    ) -> PopsizeBootstrap:
        """Refit resampled tables. A table that cannot identify the model counts as failed.

        With a given model, N units are drawn from the frequencies with the unseen added, and the
        unseen are discarded. With "auto", n observed units are drawn and the model is chosen again.
        `checkpoint` is as in `PopsizeResult.bootstrap`. Only with one is the call collective.
        """
        kind = "nonparametric" if len(self._method.models) > 1 else "semiparametric"
        table = np.trim_zeros(np.append(self._frequencies, self.n_above_max_count), "b")
        alone = checkpoint is None
        with collective(replicates, seed, None, None, None, checkpoint, alone=alone) as request:
            return bootstrap(RatioEstimator(self._method, table, self.popsize), kind, request)

    def plot(self, kind: str = "ratios", *, ax: Axes | None = None) -> Axes:
        """Draw the "ratios" with both fitted lines, the "marginal" frequencies or a "rootogram"."""
        kind = choose("plot", kind, ("ratios", "marginal", "rootogram"))
        if kind == "ratios":
            return plots.ratios(self.ratios, self.model, ax)
        draw = plots.marginal if kind == "marginal" else plots.rootogram
        return draw(self.marginal_frequencies().iloc[1:], ax)

    def summary(self, level: float = 0.95) -> Summary:
        """Report the fit, beginning with N and its interval."""
        rest, models = super().summary(level), Table.of_frame("Models", self.models.map(amount))
        return replace(rest, tables=[own_answer(self.popsize, level), *rest.tables, models])

    def _fit_of(self, model: str) -> RatioFits:
        return fitting.fit_tables(self._frequencies[None], self._method.design, model)

    def _doubts(self, params: np.ndarray, spare: float) -> tuple[str, ...]:
        design = self._method.design
        notes = []
        if not spare:
            notes.append(
                f"{self.model} has as many coefficients as there are ratios, so it fits them "
                "exactly, and neither its criteria nor its coefficients' errors mean anything."
            )
        if self.estimator == "HT" and design[-1] @ params[: design.shape[1]] > 0:
            notes.append(
                "The fitted ratios exceed one at the largest counts, so HT puts most of the "
                'probability there and is too low. Use estimator="SM", or set `max_count`.'
            )
        return tuple(notes)

    def _title(self) -> str:
        return f"Population size by ratio regression ({self.model}, {self.estimator})"

    def _facts(self) -> dict[str, object]:
        auto = f", chosen by {self._method.criterion.upper()}" * (len(self._method.models) > 1)
        return {"Model": self.model + auto, "Ratios": f"{self.nobs:.0f}", **super()._facts()}

    def _statistics(self) -> dict[str, object]:
        return {"model": self.model, **size_statistics(self.popsize), **super()._statistics()}

    def __repr__(self) -> str:
        return f"<{self._title()}: N = {amount(self.popsize.estimate)}>"


def _linear(x: Vector, columns: tuple[PerRow, ...]) -> PerRow:
    return x @ jnp.stack(columns)


def _linear_fit(
    index: pd.Index, columns: Array, y: PerRow, weight: PerRow, x: Vector, notes: tuple[str, ...]
) -> Fit:
    """Report the exact solution of a weighted least-squares problem as the engine would."""
    far = np.full(len(x), np.inf)
    data = CurveData(tuple(columns.T), y, np.sqrt(weight))
    rss = weight @ (y - columns @ x) ** 2
    df = int((weight > 0).sum()) - len(x)
    variance = max(float(rss) / df, 1e-300) if df else math.nan
    basis = np.linalg.inv(np.linalg.qr(data.whiten(columns), mode="r"))
    frame = pd.DataFrame({"k": np.arange(len(y)), "log_ratio": y})
    return Fit(
        problem=SquaresProblem(_linear, data, -far, far, x, np.abs(x), len(y)),
        solution=Solution(x, -rss / 2, 0 * x, Status.CONVERGED.code, 1),
        diagnosis=Diagnosis(Status.CONVERGED, basis, np.eye(len(x)), np.zeros((len(x), 0)), 0 * x),
        coordinates=Coordinates(index, np.eye(len(x))),
        rows=Rows(frame=frame, kept=np.ones(len(y), dtype=bool), weights=1.0 * (weight > 0)),
        message="The least-squares solution is exact.",
        notes=notes,
        dispersion=variance,
        t_df=max(df, 1.0),
        chosen_covariance=variance * np.eye(len(x)),
    )


def _frequencies(
    formula: str, data: object, weights: ByRow, subset: ByRow, max_count: int | None
) -> tuple[np.ndarray, int]:
    """Count the units with each count from one, and those above `max_count`."""
    if formulas.split(formula)[1] != "1":
        raise InputError(
            'Ratio regression takes no covariates: write "y ~ 1", and give terms in k as '
            "`ratio_formula`."
        )
    rows, _ = prepare(
        formula,
        data,
        ("ratio",),
        weights=weights,
        subset=subset,
        may_be_censored=True,
        counts_units=True,
    )
    if rows.n_missing:
        raise InputError(
            f"The count {rows.response!r} is missing in "
            f"{describe_rows(rows.observed.index, ~rows.is_complete)}, and ratio regression cannot "
            f"count those. Use cj.estimate_popsize, or leave them out with {setting('subset')}."
        )
    most = math.inf if max_count is None else whole_number("max_count", max_count, 2)
    if rows.top_class is not None and most >= rows.top_class:
        raise InputError(
            f"The class '{rows.top_class} or more' has no ratio to its neighbour. Pass "
            f"max_count={rows.top_class - 1}."
        )
    present = rows.weights > 0
    check_weights(rows.weights, rows.index, whole=True)
    check_counts(rows.response, rows.y, rows.index, present)
    rows = replace(rows, is_frequency=True)
    warn_of(check_units(rows, Window(1, most), has_top=max_count is not None))
    y = rows.y[present]
    units = rows.weights[present]
    kept = y <= most
    if not 2 <= (top := y[kept].max(initial=0)) <= _LONGEST_TABLE:
        raise InputError(
            f"Ratio regression needs a largest count from 2 to {_LONGEST_TABLE:,}, not {top:,.0f}. "
            "Check the column and `max_count`."
        )
    return np.bincount(y[kept].astype(np.intp), units[kept])[1:], int(units[~kept].sum())


def _design(ratio_formula: str, frequencies: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    left, right = formulas.split(ratio_formula)
    if left:
        raise InputError(f'`ratio_formula` takes no response: write "~ {right}".')
    side = formulas.parse(right, ("k",), ("k",))
    k = np.arange(len(frequencies), dtype=float)
    usable = k[fitting.log_ratios(frequencies)[1] > 0]
    usable = usable if usable.size else k[1:]
    frame = pd.DataFrame({"k": usable}, usable)
    design, _ = build_designs({"": side}, {"k": usable}, frame, None)[""]
    if not design.names:
        raise InputError('`ratio_formula` has no terms. The simplest is "~ 1".')
    try:
        return design.build(pd.DataFrame({"k": k})).T, design.names
    except InputError as error:
        raise InputError(
            f"The terms of ratio_formula={ratio_formula!r} must be defined for every k from 0 to "
            f"{k[-1]:.0f}, as log(k + 1) is and log(k) is not."
        ) from error
