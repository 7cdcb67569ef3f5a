"""`glm`: generalized linear models, from a formula or from arrays."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from capjax.errors import InputError
from capjax.families.builtin import negbin, poisson
from capjax.families.catalogue import DISTRIBUTIONS, FURTHER_DISTRIBUTIONS, get_family, named_family
from capjax.families.distribution import Distribution
from capjax.families.exponential import EXPONENTIAL_FAMILIES, ExponentialFamily
from capjax.families.family import Family, with_power_links
from capjax.families.links import Link
from capjax.families.options import configured, row_sources
from capjax.families.support import Window
from capjax.families.traced.freezing import current
from capjax.inference.diagnosis import announce
from capjax.inference.regression import RegressionFit
from capjax.models.glm.fit import ExponentialFit, completed
from capjax.models.glm.inputs import (
    check_response,
    checked_counts,
    from_arrays,
    without_certain_rows,
)
from capjax.models.glm.result import GLMResult
from capjax.problems.regression.exponential.problem import ExponentialProblem
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem
from capjax.problems.solve import solve
from capjax.solvers.control import Control, as_control
from capjax.solvers.methods import REGRESSION, Method, as_method
from capjax.tables.counts import check_arguments, free_formulas
from capjax.tables.frames import as_frame
from capjax.tables.matrices import model_matrices
from capjax.tables.model_frame import Offsets, prepare
from capjax.tables.response import has_top_class
from capjax.tables.rows import is_frequency
from capjax.tables.slips import check_covariates
from capjax.tables.slips.offsets import check_time_at_risk
from capjax.tables.sources import ByRow

_LAWS = {"poisson": poisson, "negative_binomial": negbin}


def glm(
    formula: object,
    data: object,
    family: str | Distribution | Family = "poisson",
    link: str | Link | None = None,
    *,
    weights: ByRow = None,
    weight_type: str = "prior",
    offset: Offsets = None,
    exposure: ByRow = None,
    columns: Mapping[str, ByRow] | None = None,
    fixed: Mapping[str, float] | None = None,
    max_count: int | None = None,
    censored_at: int | None = None,
    subset: ByRow = None,
    formulas: Mapping[str, str] | None = None,
    links: Mapping[str, str | Link] | None = None,
    theta: float | None = None,
    scale: float | str | None = None,
    method: Method = "newton",
    start: object = None,
    control: Control | None = None,
) -> GLMResult:
    """Fit a generalized linear model, g(mu) = X b + offset (Nelder and Wedderburn, 1972).

    Args:
        formula: Such as "y ~ age + sex", or "cbind(successes, failures) ~ dose" for a binomial. Or
            the response as an array; `data` is then the design matrix, and no intercept is added.
        data: A pandas or polars frame, or a dict of arrays.
        family: "poisson", "binomial", "gaussian", "gamma" or "negative_binomial"; or any
            distribution or family of `estimate_popsize`, by name or as an object.
        link: The link of the first parameter: "log", "identity", "sqrt", "reciprocal", "logit",
            "probit", "cloglog", `cj.links.power(a)` or a `Link`. None takes the family's own.
        weights: A column name or an array. Zero leaves a row out.
        weight_type: "prior" if a row is one observation with that weight, as a binomial share is
            with its number of trials; or "frequency" if it stands for that many equal rows.
        offset: What is added to the first predictor: a column name, an expression such as
            "log(months)", or an array. Or a dict of those by parameter.
        exposure: Time at risk, given in the same ways. Its log is added to the offset.
        columns: As in `estimate_popsize`, as are `fixed` and `censored_at`. These and `max_count`
            are for counts, and turn "poisson" and "negative_binomial" into `cj.poisson` and
            `cj.negbin`.
        max_count: Truncates the law there. Rows with larger counts get no weight.
        subset: A condition such as "x > 0", or a boolean mask, that selects rows.
        formulas: The terms of a distribution's further parameters: `{"alpha": "~ sex"}`.
        links: Their links.
        theta: Fixes the negative binomial's variance at mu + mu^2 / theta. None estimates it.
        scale: The dispersion behind the standard errors: a number, or "pearson" to estimate it.
            None is "pearson" for the Gaussian and gamma families, and otherwise one.
        method: "newton", "irls" (Fisher scoring), or any method of `mle`.
        start: Start coefficients: a vector, an earlier `params`, or a dict by term.
        control: The settings of the iteration.

    >>> table = {"y": [2, 4, 9, 15], "group": ["a", "a", "b", "b"]}
    >>> fit = cj.glm("y ~ group", table)
    >>> fit.params.round(4).to_dict(), round(fit.deviance, 4)
    ({'Intercept': 1.0986, 'group[T.b]': 1.3863}, 2.1956)
    """
    needs_law = bool(fixed) or max_count is not None or censored_at is not None
    if isinstance(formula, str):
        data = as_frame(data)
        needs_law |= has_top_class(formula, data)
    if family is poisson and not links and not isinstance(offset, Mapping):
        family = poisson.name  # The same model, and the classical route copes with more.
    model = _model(family, link, links, formulas, needs_law)
    if needs_law and theta is not None and model.parameters == negbin.parameters:
        fixed = {"alpha": 1 / _positive_theta(theta), **(fixed or {})}
        theta = None
    model = current(configured(model, columns, fixed, max_count, censored_at))
    classical = isinstance(model, ExponentialFamily)
    parameters = model.parameters[:1] if classical else model.parameters
    check_arguments(model, formulas, offset, exposure)
    _check_options(model, parameters, offset, theta)
    sources = row_sources(model, columns)
    scale = _scale_rule(model, scale)
    control = as_control(control)
    method = as_method(method, control, REGRESSION)
    frequency = is_frequency(weight_type)
    if isinstance(formula, str):
        formula, formulas = free_formulas(model, formula, formulas)
        rows, designs = prepare(
            formula,
            data,
            parameters,
            formulas=formulas,
            weights=weights,
            is_frequency=frequency,
            offset=offset,
            exposure=exposure,
            row_sources=sources,
            may_be_censored=not classical,
            may_be_pair=isinstance(model, ExponentialFamily) and model.high == 1,
            subset=subset,
        )
        check_covariates(rows)
    elif subset is not None or formulas:
        raise InputError('`subset` and `formulas` need a formula such as "y ~ x", not arrays.')
    else:
        rows, designs = from_arrays(
            formula, data, parameters, weights, frequency, offset, exposure, sources
        )
    if isinstance(model, ExponentialFamily):
        check_response(rows, model)
    else:
        rows, model = checked_counts(rows, model)
    matrices = model_matrices(without_certain_rows(rows, designs[0], model), designs)
    del designs  # Long data should not be held twice during the fit.

    spec = RegressionSpec(model, unit_free=classical or bool(with_power_links(model)))
    problem = RegressionProblem(spec, matrices.data)
    if classical:
        problem, factor = ExponentialProblem.of(spec, matrices.data, theta and float(theta))
        matrices = matrices if factor == 1 else matrices.stretched(factor)
    starts = [] if start is None else [matrices.coordinates(start, "`start`")]
    further = int(problem.data.used.sum()) - matrices.rank  # An estimated theta starts at one.
    starts = [np.pad(x, (0, further)) for x in starts]
    solution = solve(problem, starts, method, control)
    fit = (ExponentialFit if classical else RegressionFit).of(problem, solution, matrices)
    fit = completed(fit, scale, theta)
    if _is_count(model):
        check_time_at_risk(matrices, fit.problem, fit.solution if fit.converged else None)
    announce(fit)
    return GLMResult(fit)


def _is_count(family: Family) -> bool:
    return not isinstance(family, ExponentialFamily) or (family.discrete and family.high > 1)


def _named(name: str) -> Family | Distribution:
    if name.casefold().startswith("quasi"):
        usual = next((n for n in EXPONENTIAL_FAMILIES if n in name.casefold()), "poisson")
        raise InputError(f'For a quasi-likelihood, pass family="{usual}" and scale="pearson".')
    bases = {base.name: base for base in (*DISTRIBUTIONS, *FURTHER_DISTRIBUTIONS)}
    known: dict[str, Family | Distribution] = {**bases, **EXPONENTIAL_FAMILIES}
    return known.get(name.casefold()) or named_family(name, also=known)


def _model(
    family: str | Distribution | Family,
    link: str | Link | None,
    links: Mapping[str, str | Link] | None,
    formulas: Mapping[str, str] | None,
    needs_law: bool,
) -> Family:
    """Resolve the family and its links. A negative binomial with more formulas is `cj.negbin`.

    A classical family is only a kernel in its mean. `needs_law` asks for its probabilities.
    """
    family = _named(family) if isinstance(family, str) else family
    if isinstance(family, ExponentialFamily) and needs_law:
        if family.name not in _LAWS:
            raise InputError(
                f"`fixed`, `max_count` and censoring are for counts, not for {family.name}. "
                'For successes out of T trials, use family=cj.binomial("T").'
            )
        family = _LAWS[family.name]
    if isinstance(family, ExponentialFamily) and len(family.parameters) > 1 and (formulas or links):
        family = negbin
    if isinstance(family, Distribution):
        family = Family(family, Window(), Window(1))
    elif callable(family):
        raise InputError("A bare function is not a family. Decorate it with @cj.distribution(...).")
    model = get_family(family).with_links({} if links is None else links)
    if link is not None:
        model = model.with_links({model.parameters[0]: link})
    return model


def _check_options(
    model: Family,
    parameters: tuple[str, ...],
    offset: object,
    theta: object,
) -> None:
    if isinstance(offset, Mapping) and set(offset) - set(parameters):
        raise InputError("Only the mean takes an offset here. Use family=cj.negbin for more.")
    if theta is not None and len(parameters) == len(model.parameters):
        raise InputError(
            '`theta` belongs to family="negative_binomial", without `formulas` or `links`.'
        )
    if theta is not None:
        _positive_theta(theta)


def _positive_theta(theta: Any) -> float:
    if not _is_positive(theta):
        raise InputError(f"`theta` must be a positive, finite number, not {theta!r}.")
    return float(theta)


def _scale_rule(model: Family, scale: float | str | None) -> float | str:
    if scale is None:
        return "pearson" if isinstance(model, ExponentialFamily) and not model.discrete else 1.0
    if _is_positive(scale):
        return float(scale)
    if isinstance(scale, str) and scale.casefold() == "pearson":
        return "pearson"
    raise InputError(f'`scale` must be a positive number or "pearson", not {scale!r}.')


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf
