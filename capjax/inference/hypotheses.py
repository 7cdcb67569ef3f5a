"""Tests of a smaller model within a larger one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, suggestion, warn
from capjax.inference.fit import Fit
from capjax.inference.intervals import chi_squared_p
from capjax.inference.matrices import complement
from capjax.inference.regression import RegressionFit
from capjax.inference.result import LikelihoodResult, Result, fit_of
from capjax.report.summary import amount, p_value
from capjax.runtime.pytrees import by_value
from capjax.solvers.status import CONCLUSIVE, TOLERANCE_MET
from capjax.tolerances import SINGULAR_RATIO, value_margin
from capjax.typing import Array

_CONTRADICTION = 1e-4  # A departure without variance above this share is no rounding error.
_TIE = 1e-7  # A fit ends this close to a boundary, so a smaller statistic is zero.
_SPANNED = 1e-6  # The share of a column that rounding may leave outside a span that contains it.
_NOT_NESTED = "Compare models that are not nested by AIC."


class HypothesisTest(NamedTuple):
    """A test statistic, its degrees of freedom, and its p-value."""

    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        return f"<statistic {self.statistic:,.4f} on {self.df} df, p {p_value(self.p_value)}>"


class _Restriction(NamedTuple):
    """The hypothesis that `departure` is zero. `slopes` is its gradient in free coordinates."""

    slopes: Array
    departure: Array


def lr_test(
    first: LikelihoodResult, second: LikelihoodResult, *, boundary: bool = False
) -> HypothesisTest:
    """Test two nested fits to the same data, given in either order, by their likelihood ratio.

    The statistic is twice the gain in the log-likelihood (Wilks, 1938). Nesting is checked for
    formula fits of one family; between families, and for `mle` and `nls`, it is yours to know.
    GLMs that were given a `scale` are compared by their deviances over the larger one's dispersion;
    if that is estimated, the p-value is from the F law for the statistic over its df.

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
    inner, outer = fit_of(small), fit_of(large)
    if any(isinstance(fit, RegressionFit) and fit.problem.spec.terms for fit in (inner, outer)):
        raise InputError(
            "A penalised fit does not maximise the likelihood. Use cj.wald_test, or fit.drop1()."
        )
    one_family = _by_designs(inner, outer) is not None  # This refuses fits that are not nested.
    gain = large.llf - small.llf
    if inner.quasi or outer.quasi:
        if not (inner.quasi and outer.quasi and one_family):
            raise InputError("A test that allows for `scale` needs it in both fits, of one family.")
        gain = float(outer.solution.value - inner.solution.value) / outer.dispersion
    if gain < -10 * value_margin(large.llf):
        raise InputError(
            f"The larger model has the lower log-likelihood ({amount(large.llf)} against "
            f"{amount(small.llf)}), so it does not contain the smaller, or it stopped at a local "
            f"maximum. {_NOT_NESTED}"
        )
    warn_if_robust("The likelihood-ratio test", "cj.wald_test", inner, outer)
    df = large.n_free - small.n_free
    gain /= 1 + max(outer.added_by_gaps - inner.added_by_gaps, 0.0) / df  # Rao and Scott (1981).
    statistic = 2 * gain if 2 * gain > _TIE else 0.0
    t_df = outer.t_df if outer.quasi else None
    p = chi_squared_p(statistic, df, t_df)
    if boundary:
        p = (p + chi_squared_p(statistic, df - 1, t_df)) / 2
    return HypothesisTest(statistic, df, p)


def warn_if_robust(what: str, instead: str, *fits: Fit) -> None:
    """Say that a method takes the likelihood to be right, though the covariance does not."""
    if kinds := {fit.cov_kind for fit in fits if fit.is_robust}:
        warn(
            f"{what} takes the likelihood to be right, and ignores the {listing(sorted(kinds))} "
            f"covariance. To allow for that, use {instead}."
        )


def wald_test(fit: Result, hypothesis: object, *, value: object = 0.0) -> HypothesisTest:
    """Test linear restrictions by Wald's statistic, with the fit's covariance, robust or not.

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
    if isinstance(hypothesis, Result):
        small, large = _ordered(fit, hypothesis)
        outer = fit_of(large)
        slopes, departure = _between(fit_of(small), outer)
        if len(slopes) < large.n_free - small.n_free:
            raise InputError(
                "The fits differ in a parameter that is no coefficient, such as theta, which a "
                "Wald test would leave out. Use cj.lr_test."
            )
    else:
        outer = _finished(fit, Result)
        slopes, departure = _stated(outer, hypothesis, value)
    se = outer.standard_errors(slopes)
    if not np.isfinite(se).all():
        raise InputError(
            "The hypothesis involves a coefficient that is at a boundary or not identified, and so "
            "has no standard error. Use cj.lr_test."
        )
    scale = np.where(se > 0, se, 1.0)
    slopes, departure = slopes / scale[:, None], departure / scale
    variances, axes = np.linalg.eigh(slopes @ outer.covariance @ slopes.T)
    free = variances > SINGULAR_RATIO
    along = axes.T @ departure
    allowed = _CONTRADICTION * (1 + np.abs(departure).max())
    if not free.any() or (np.abs(along[~free]) > allowed).any():
        raise InputError(
            "The restrictions contradict each other, or concern what the fit holds fixed, or "
            "outnumber the clusters of its covariance. Test fewer of them."
        )
    statistic = float((along[free] ** 2 / variances[free]).sum())
    df = int(free.sum())
    return HypothesisTest(statistic, df, chi_squared_p(statistic, df, outer.t_df))


def _finished(result: object, kind: type[Result]) -> Fit:
    if not isinstance(result, kind):
        raise InputError(
            f"Expected a fit by maximum likelihood, such as that of cj.estimate_popsize, cj.glm "
            f"or cj.mle, not {type(result).__name__}."
        )
    fit_of(result).require("cannot be tested", (*CONCLUSIVE, *TOLERANCE_MET))
    return fit_of(result)


def require_same_data(first: Fit, second: Fit) -> None:
    """Refuse to compare fits whose likelihoods are of different things."""
    if first.support and second.support and first.support != second.support:
        raise InputError(
            f"One model is fitted to {first.support} and the other to {second.support}, so their "
            "likelihoods cannot be compared."
        )
    if first.scale_rule and second.scale_rule and first.scale_rule != second.scale_rule:
        raise InputError(
            f"One fit has {first.scale_rule} and the other {second.scale_rule}. Give both the same "
            "`scale`."
        )
    sizes = [fit.rows.n_units for fit in (first, second)]
    pairs = zip(first.rows.responses(), second.rows.responses(), strict=False)
    if sizes[0] != sizes[1] or not all(np.array_equal(a, b) for a, b in pairs):  # type: ignore[arg-type]
        raise InputError(
            f"The fits are of different data ({sizes[0]:,.0f} and {sizes[1]:,.0f} observations). "
            "Give both the same rows, response and weights. If a column of one alone has gaps, "
            "use cj.wald_test on that fit."
        )
    if not (first.rows.responses() and second.rows.responses()):
        shared = first.rows.frame.columns.intersection(second.rows.frame.columns)
        one, other = (fit.rows.frame[shared].reset_index(drop=True) for fit in (first, second))
        if differing := [name for name in shared if not one[name].equals(other[name])]:
            warn(
                f"The data of the two fits differ in {listing(map(repr, differing))}. The test is "
                "valid only if both likelihoods are of the same observations."
            )


def _ordered(first: Any, second: Any) -> tuple[LikelihoodResult, LikelihoodResult]:
    """Return the smaller and the larger of two fits to the same data."""
    require_same_data(_finished(first, LikelihoodResult), _finished(second, LikelihoodResult))
    if first.n_free == second.n_free:
        raise InputError(f"Both fits have {first.n_free} free coefficients. {_NOT_NESTED}")
    return (first, second) if first.n_free < second.n_free else (second, first)


def _between(small: Fit, large: Fit) -> _Restriction:
    """Express the smaller fit as a restriction of the larger."""
    if restriction := _by_designs(small, large):
        return restriction
    if isinstance(large, RegressionFit):
        raise InputError("A Wald test needs two fits of one family and link. Use cj.lr_test.")
    inner, outer = small.coordinates.index, large.coordinates.index
    if unknown := [label for label in inner if label not in outer]:
        raise InputError(f"The larger fit has no {listing(map(repr, unknown))}. {_NOT_NESTED}")
    # The smaller model is the point `target` and the directions `free`, in the larger's terms.
    target = np.zeros(len(outer))
    free = np.zeros((len(outer), small.dim))
    target[outer.get_indexer(inner)] = small.coefficients
    free[outer.get_indexer(inner)] = small.basis
    within = _spanned(large.basis, np.column_stack([free, target - large.coefficients]))
    if within is None:
        raise InputError(f"The larger fit's constraints exclude the smaller fit. {_NOT_NESTED}")
    across = complement(within[:, :-1]).T
    return _Restriction(across, -across @ within[:, -1])


def _by_designs(small: Fit, large: Fit) -> _Restriction | None:
    """Find the smaller model among the larger's columns, if both are regressions of one family."""
    if not (isinstance(small, RegressionFit) and isinstance(large, RegressionFit)):
        return None
    if by_value(small.family) != by_value(large.family):
        return None
    if large.fixed_theta not in (None, small.fixed_theta):
        raise InputError(f"The larger fit holds theta where the smaller does not. {_NOT_NESTED}")
    inner, outer = (fit.matrices.cells_for()[0].take(large.in_likelihood) for fit in (small, large))
    slopes, departures = [], []
    blocks = zip(large.predictors, outer.split(np.eye(large.dim)), strict=True)
    for m, (name, axes) in enumerate(blocks):
        wanted = np.vstack([inner.designs[m].toarray(), inner.offsets[m] - outer.offsets[m]]).T
        within = _spanned(outer.designs[m].toarray().T, wanted)
        if within is None:
            raise InputError(
                f"The smaller fit's terms or offset for {name} are not within the larger's. "
                + _NOT_NESTED
            )
        across = complement(within[:, :-1]).T
        slopes.append(across @ axes.T)
        departures.append(across @ (large.solution.x @ axes - within[:, -1]))
    return _Restriction(np.vstack(slopes), np.concatenate(departures))


def _spanned(columns: Array, wanted: Array) -> Array | None:
    """Solve `columns @ solution = wanted`, or return None if there is no solution."""
    size = np.linalg.norm(columns, axis=1, keepdims=True)
    size = np.where(size > 0, size, 1.0)
    columns, wanted = columns / size, wanted / size
    solution = np.linalg.lstsq(columns, wanted)[0]
    missed = np.linalg.norm(columns @ solution - wanted, axis=0)
    return solution if (missed <= _SPANNED * np.linalg.norm(wanted, axis=0) + 1e-9).all() else None


def _stated(fit: Fit, hypothesis: Any, value: Any) -> _Restriction:
    size = len(fit.basis)
    names = [hypothesis] if isinstance(hypothesis, str | tuple) else hypothesis
    if isinstance(hypothesis, Mapping):
        pairs = [(j, v) for name, v in hypothesis.items() for j in _positions(fit, name)]
        hypothesis = np.eye(size)[[j for j, _ in pairs]]
        value = [v for _, v in pairs]
    elif isinstance(names, list | pd.Index) and all(isinstance(n, str | tuple) for n in names):
        hypothesis = np.eye(size)[[j for name in names for j in _positions(fit, name)]]
    try:
        matrix = np.array(hypothesis, dtype=np.float64, ndmin=2)
        departure = matrix @ fit.coefficients - np.broadcast_to(value, len(matrix))
    except (TypeError, ValueError):
        departure = np.array([])
    if departure.ndim != 1 or not departure.size or not np.isfinite(departure).all():
        raise InputError(
            f"The hypothesis must be a nested fit, names of coefficients, or a finite matrix with "
            f"{size} columns; and `value` one number, or one for each restriction."
        )
    if isinstance(fit, RegressionFit) and not fit.matrices.is_estimable(matrix).all():
        raise InputError(
            "The hypothesis involves aliased columns, so the data cannot test it. Drop one."
        )
    return _Restriction(matrix @ fit.basis, departure)


def _positions(fit: Fit, name: object) -> list[int]:
    """Find the coefficients that a name means. Without a parameter, it may mean one of each."""
    index = fit.coordinates.index
    labels = [label if index.nlevels == 2 else ("", label) for label in index]
    terms = [str(label) for _, label in labels]
    if isinstance(fit, RegressionFit):
        described = [
            (parameter, term)
            for parameter, design in fit.rows.designs.items()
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
        hint = suggestion(wanted, known)
        raise InputError(f"The fit has no coefficient or term {name!r}. {hint}")
    return found
