"""Tests of a smaller model within a larger one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, suggestion
from capjax.inference.regression import RegressionResult
from capjax.inference.result import LikelihoodResult, Result
from capjax.inference.summary import amount, p_value
from capjax.problems.regression.problem import CONCLUSIVE

_NOT_NESTED = "Compare models that are not nested by AIC."


class HypothesisTest(NamedTuple):
    """A test statistic, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        return f"<statistic {self.statistic:,.4f} on {self.df} df, p {p_value(self.p_value)}>"


class _Restriction(NamedTuple):
    """The hypothesis that `departure` is zero. `slopes` is its gradient in internal coordinates."""

    slopes: np.ndarray
    departure: np.ndarray


def chi_squared_p(statistic: float, df: int) -> float:
    """The upper tail of the chi-squared law; with no degrees of freedom, of a point at zero."""
    from scipy import special

    if math.isnan(statistic):
        return math.nan
    return float(special.chdtrc(df, statistic)) if df else float(statistic <= 0)


def lr_test(
    first: LikelihoodResult, second: LikelihoodResult, *, boundary: bool = False
) -> HypothesisTest:
    """The likelihood-ratio test of two nested fits to the same data, given in either order.

    The statistic is twice the gain in the log-likelihood (Wilks, 1938). Nesting is checked for
    formula fits of one family; between families, and for `mle`, it is yours to know.

    Args:
        boundary: True if the smaller model puts one parameter at the edge of its range, as
            `ztpoisson` does with alpha of `ztnegbin` or omega of `ztoipoisson`. The p-value is then
            from an equal mixture of chi-squared laws on df - 1 and df (Self and Liang, 1987).

    >>> people = cj.datasets.register()
    >>> small = cj.estimate_popsize("contacts ~ sex", people)
    >>> large = cj.estimate_popsize("contacts ~ sex + region", people)
    >>> test = cj.lr_test(small, large)
    >>> test.df, test.p_value < 0.001
    (2, True)
    """
    small, large = _ordered(first, second)
    if any(isinstance(fit, RegressionResult) and fit._spec.penalty for fit in (small, large)):
        raise InputError(
            "A penalised fit does not maximise the likelihood. Use cj.wald_test, or fit.drop1()."
        )
    if _one_family(small, large):
        _by_designs(small, large)
    statistic, df = 2 * (large.llf - small.llf), large.n_free - small.n_free
    if statistic < -1e-5 - 1e-9 * abs(large.llf):
        raise InputError(
            f"The larger model has the lower log-likelihood ({amount(large.llf)} against "
            f"{amount(small.llf)}), so it does not contain the smaller, or it stopped at a local "
            f"maximum. {_NOT_NESTED}"
        )
    statistic = statistic if statistic > 1e-7 else 0.0  # A fit ends this close to a boundary.
    p = chi_squared_p(statistic, df)
    return HypothesisTest(
        statistic, df, (p + chi_squared_p(statistic, df - 1)) / 2 if boundary else p
    )


def wald_test(fit: Result, hypothesis: Any, *, value: Any = 0.0) -> HypothesisTest:
    """The Wald test of linear restrictions, with the fit's covariance, so it can be robust.

    The statistic is d' (R V R')^-1 d, where d = R beta - value. If the fit uses t quantiles, the
    p-value is that of the F law for the statistic over its degrees of freedom.

    Args:
        fit: The fit, or either of two nested ones.
        hypothesis: The other nested fit; or a name or list of names, each a coefficient, a term
            with all its levels, or a pair (parameter, name); or a dict from names to values; or a
            matrix R with a column for each coefficient. A smaller `mle` fit is read as holding its
            fixed parameters where they are, and those that it lacks at zero.
        value: What the named coefficients, or R beta, equal under the hypothesis.

    >>> fit = cj.estimate_popsize("contacts ~ sex + region", cj.datasets.register())
    >>> cj.wald_test(fit.with_cov("HC1"), "region").df
    2
    """
    from scipy import special

    _require_finished(fit, Result)
    if isinstance(hypothesis, Result):
        small, fit = _ordered(fit, hypothesis)
        slopes, departure = _between(small, fit)
    else:
        slopes, departure = _stated(fit, hypothesis, value)
    se = fit._se_of(slopes)
    if not np.isfinite(se).all():
        raise InputError(
            "The hypothesis involves a coefficient that is at a boundary or not identified, and so "
            "has no standard error. Use cj.lr_test."
        )
    scale = np.where(se > 0, se, 1.0)
    slopes, departure = slopes / scale[:, None], departure / scale
    variances, axes = np.linalg.eigh(slopes @ fit._covariance() @ slopes.T)
    free, along = variances > 1e-11, axes.T @ departure
    if not free.any() or (abs(along[~free]) > 1e-4 * (1 + abs(departure).max())).any():
        raise InputError(
            "The restrictions contradict each other, or concern what the fit holds fixed, or "
            "outnumber the clusters of its covariance. Test fewer of them."
        )
    statistic, df = float((along[free] ** 2 / variances[free]).sum()), int(free.sum())
    if (residual_df := fit._t_df()) is None:
        return HypothesisTest(statistic, df, chi_squared_p(statistic, df))
    return HypothesisTest(statistic, df, float(special.fdtrc(df, residual_df, statistic / df)))


def _require_finished(fit: Any, kind: type[Result]) -> None:
    if not isinstance(fit, kind):
        raise InputError(
            f"Expected a fit by maximum likelihood, such as that of cj.estimate_popsize, cj.glm "
            f"or cj.mle, not {type(fit).__name__}."
        )
    if fit.status not in CONCLUSIVE and not fit.status.startswith("small_"):
        raise InputError(f"A fit with the status {fit.status} cannot be tested. {fit.message}")


def _ordered(first: Any, second: Any) -> tuple[Any, Any]:
    """The smaller and the larger of two fits to the same data."""
    for fit in (first, second):
        _require_finished(fit, LikelihoodResult)
    same = np.array_equal(first.nobs, second.nobs, equal_nan=True)
    if isinstance(first, RegressionResult) and isinstance(second, RegressionResult):
        if first.family.fit_window != second.family.fit_window:
            raise InputError(
                f"{first.family.name} is fitted to the counts {first.family.fit_window} and "
                f"{second.family.name} to {second.family.fit_window}, so their likelihoods cannot "
                "be compared."
            )
        a, b = first._layout.sample, second._layout.sample
        same = same and np.array_equal(a.y, b.y) and np.array_equal(a.weights, b.weights)
    if not same:
        raise InputError(
            f"The fits are of different data ({first.nobs:,.0f} and {second.nobs:,.0f} "
            "observations). Give both the same rows, response and weights; missing values can drop "
            "rows from one alone."
        )
    if first.n_free == second.n_free:
        raise InputError(f"Both fits have {first.n_free} free coefficients. {_NOT_NESTED}")
    return (first, second) if first.n_free < second.n_free else (second, first)


def _one_family(small: Any, large: Any) -> bool:
    both = isinstance(small, RegressionResult) and isinstance(large, RegressionResult)
    return both and small.family == large.family


def _between(small: Any, large: Any) -> _Restriction:
    if _one_family(small, large):
        return _by_designs(small, large)
    if isinstance(large, RegressionResult):
        raise InputError("A Wald test needs two fits of one family and link. Use cj.lr_test.")
    inner, outer = small._estimate, large._estimate
    if unknown := [label for label in inner.index if label not in outer.index]:
        raise InputError(f"The larger fit has no {listing(map(repr, unknown))}. {_NOT_NESTED}")
    where = outer.index.get_indexer(inner.index)
    target, free = np.zeros(len(outer.index)), np.zeros((len(outer.index), small.n_free))
    target[where], free[where] = inner.coefficients, inner.basis
    within = _spanned(outer.basis, np.column_stack([free, target - outer.coefficients]))
    if within is None:
        raise InputError(f"The larger fit's constraints exclude the smaller fit. {_NOT_NESTED}")
    across = _across(within[:, :-1])
    return _Restriction(across, -across @ within[:, -1])


def _by_designs(small: RegressionResult, large: RegressionResult) -> _Restriction:
    """Find the smaller model among the larger's columns, however each codes its terms."""
    inner, outer = small._layout.rows()[0], large._layout.rows()[0]
    fitted = large.family.fit_window.holds(outer.y) & (outer.weight > 0)
    inner, outer, slopes, departures = inner.take(fitted), outer.take(fitted), [], []
    for m, (name, x) in enumerate(
        zip(large.family.parameters, outer.split(large._fit.x), strict=True)
    ):
        wanted = np.column_stack([*inner.designs[m], inner.offsets[m] - outer.offsets[m]])
        within = _spanned(outer.designs[m].T, wanted)
        if within is None:
            raise InputError(
                f"The smaller fit's terms or offset for {name} are not within the larger's. "
                + _NOT_NESTED
            )
        across = _across(within[:, :-1])
        slopes.append(across @ np.eye(large.n_free)[large._owner == m])
        departures.append(across @ (x - within[:, -1]))
    return _Restriction(np.vstack(slopes), np.concatenate(departures))


def _spanned(columns: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """The solution of `columns @ solution = wanted`, if there is one."""
    size = np.linalg.norm(columns, axis=1, keepdims=True)
    size = np.where(size > 0, size, 1.0)
    columns, wanted = columns / size, wanted / size
    solution = np.linalg.lstsq(columns, wanted)[0]
    missed = np.linalg.norm(columns @ solution - wanted, axis=0)
    return solution if (missed <= 1e-6 * np.linalg.norm(wanted, axis=0) + 1e-9).all() else None


def _across(directions: np.ndarray) -> np.ndarray:
    """Orthonormal rows at right angles to these independent columns."""
    return np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :].T


def _stated(fit: Result, hypothesis: Any, value: Any) -> _Restriction:
    estimate = fit._estimate
    size = len(estimate.index)
    names = [hypothesis] if isinstance(hypothesis, str | tuple) else hypothesis
    if isinstance(hypothesis, Mapping):
        pairs = [(j, v) for name, v in hypothesis.items() for j in _positions(fit, name)]
        hypothesis, value = np.eye(size)[[j for j, _ in pairs]], [v for _, v in pairs]
    elif isinstance(names, list | pd.Index) and all(isinstance(n, str | tuple) for n in names):
        hypothesis = np.eye(size)[[j for name in names for j in _positions(fit, name)]]
    try:
        matrix = np.array(hypothesis, dtype=np.float64, ndmin=2)
        departure = matrix @ estimate.coefficients - np.broadcast_to(value, len(matrix))
    except (TypeError, ValueError):
        departure = np.array([])
    if departure.ndim != 1 or not departure.size or not np.isfinite(departure).all():
        raise InputError(
            f"The hypothesis must be a nested fit, names of coefficients, or a finite matrix with "
            f"{size} columns; and `value` one number, or one for each restriction."
        )
    if isinstance(fit, RegressionResult):
        layout = fit._layout
        parts = np.split(matrix.T, np.cumsum([len(b.matrix) for b in layout.bases])[:-1])
        if not all(b.estimable(part).all() for b, part in zip(layout.bases, parts, strict=True)):
            raise InputError(
                "The hypothesis involves aliased columns, so the data cannot test it. Drop one."
            )
    return _Restriction(matrix @ estimate.basis, departure)


def _positions(fit: Result, name: Any) -> list[int]:
    """The coefficients that a name means. Without a parameter, it may mean one of each."""
    index = fit._estimate.index
    labels = [label if index.nlevels == 2 else ("", label) for label in index]
    terms = [str(label) for _, label in labels]
    if isinstance(fit, RegressionResult):
        described = [
            (parameter, term)
            for parameter, design in fit._layout.sample.designs.items()
            for j in range(len(design.names))
            for term, where in design.terms.items()
            if j in where
        ]
        labels = [(owner, label) for (owner, _), (_, label) in zip(described, labels, strict=True)]
        terms = [term for _, term in described]
    parameter, wanted = name if isinstance(name, tuple) and len(name) == 2 else (None, name)
    found = [
        j
        for j, (owner, label) in enumerate(labels)
        if parameter in (None, owner) and wanted in (label, terms[j])
    ]
    if not found:
        known = [*terms, *(label for _, label in labels)]
        raise InputError(
            f"The fit has no coefficient or term {name!r}. {suggestion(wanted, known)}"
        )
    return found
