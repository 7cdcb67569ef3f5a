"""`glm`: generalized linear models, from a formula or from arrays."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from capjax.errors import InputError, choose
from capjax.families.builtin.counts import geom, negbin, poisson
from capjax.families.catalogue import FAMILIES, get_family
from capjax.families.distribution import Distribution
from capjax.families.exponential import EXPONENTIAL_FAMILIES, ExponentialFamily
from capjax.families.family import Family
from capjax.families.links import Link
from capjax.families.support import Window
from capjax.families.validation import check_distribution, check_mass
from capjax.models.glm.inputs import check_response, from_arrays
from capjax.models.glm.kinds import ClassicalResult, CountResult
from capjax.models.glm.result import GLMResult
from capjax.problems.regression.exponential.diagnosis import judge_general
from capjax.problems.regression.exponential.problem import Problem, fit_classical, unit_free
from capjax.problems.regression.exponential.terms import with_power_links
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.solve import fit_layout
from capjax.solvers.control import Control, as_control
from capjax.tables.matrices import lay_out
from capjax.tables.model_frame import prepare


def glm(
    formula: Any,
    data: Any,
    family: str | Distribution | Family = "poisson",
    link: str | Link | None = None,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    formulas: Mapping[str, str] | None = None,
    links: Mapping[str, str | Link] | None = None,
    theta: float | None = None,
    scale: float | str | None = None,
    method: Any = "newton",
    start: Any = None,
    control: Control | None = None,
) -> GLMResult:
    """Fit a generalized linear model, g(mu) = X b + offset (Nelder and Wedderburn, 1972).

    Args:
        formula: Such as "y ~ age + sex". A formula is code: never take one from someone you do
            not trust. Or the response as an array, in which case `data` is the design matrix and
            no intercept is added.
        data: A pandas or polars frame, or a dict of arrays.
        family: "poisson", "binomial", "gaussian", "gamma" or "negative_binomial"; or any
            distribution or family of `estimate_popsize`, by name or as an object.
        link: The link of the first parameter: "log", "identity", "sqrt", "reciprocal", "logit",
            "probit", "cloglog", `cj.links.power(a)` or a `Link`. None takes the family's own.
        weights: Prior weights, as a column name or an array. Zero leaves a row out. For a binomial
            share they are the numbers of trials.
        offset: A column name or array added to the first predictor, or a dict by parameter.
        subset: A pandas query or a boolean mask that selects rows.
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
    if family is poisson and not links and not isinstance(offset, Mapping):
        family = poisson.name  # The same model, and the classical route copes with more.
    model = _model(family, link, links, formulas)
    classical = isinstance(model, ExponentialFamily)
    parameters = model.parameters[:1] if classical else model.parameters
    _check_options(model, parameters, formulas, offset, theta)
    scale = _scale_rule(model, scale)
    spec = RegressionSpec(model, control=as_control(control))
    if classical or with_power_links(model):
        spec = unit_free(spec)
    if isinstance(formula, str):
        sample, matrices = prepare(
            formula,
            data,
            parameters,
            formulas=formulas,
            weights=weights,
            offset=offset,
            subset=subset,
        )
    elif subset is not None or formulas:
        raise InputError('`subset` and `formulas` need a formula such as "y ~ x", not arrays.')
    else:
        sample, matrices = from_arrays(formula, data, parameters, weights, offset)
    check_response(sample, model)
    layout = lay_out(sample, matrices, sample.weights > 0)
    del matrices  # Long data should not be held twice during the fit.
    if classical:
        problem = Problem(spec, None if theta is None else float(theta))
        return ClassicalResult(*fit_classical(problem, layout, method, start), scale)._announce()
    fit = fit_layout(spec, layout, method, start)
    if np.isfinite(fit.value):
        present = np.flatnonzero(layout.cells.weight)
        spread = present[np.linspace(0, len(present) - 1, 8).astype(int)]
        check_mass(model, np.array(layout.cells.take(spread).predictors(fit.x)))
    return CountResult(spec, layout, fit, judge_general(spec, layout, fit), scale)._announce()


def _model(family: Any, link: Any, links: Any, formulas: Any) -> Family:
    """The family with its links. A negative binomial with a formula for alpha is `cj.negbin`."""
    if isinstance(family, str):
        known = {**EXPONENTIAL_FAMILIES, **{base.name: base for base in (geom, negbin)}, **FAMILIES}
        family = known[choose("family", family, known)]
    if isinstance(family, ExponentialFamily) and len(family.parameters) > 1 and (formulas or links):
        family = negbin
    if isinstance(family, Distribution):
        family = Family(family, Window(), Window(1))
    elif callable(family):
        raise InputError("A bare function is not a family. Decorate it with @cj.distribution(...).")
    model = get_family(family).with_links({} if links is None else links)
    if link is not None:
        model = model.with_links({model.parameters[0]: link})
    if not isinstance(model, ExponentialFamily):
        check_distribution(model)
    return model


def _check_options(
    model: Family, parameters: tuple[str, ...], formulas: Any, offset: Any, theta: Any
) -> None:
    if formulas is not None:
        model.distribution.require_parameters(formulas, "formulas")
    if isinstance(offset, Mapping):
        model.distribution.require_parameters(offset, "offset")
        if set(offset) - set(parameters):
            raise InputError("Only the mean takes an offset here. Use family=cj.negbin for more.")
    if theta is not None and len(parameters) == len(model.parameters):
        raise InputError(
            '`theta` belongs to family="negative_binomial", without `formulas` or `links`.'
        )
    if theta is not None and not _is_positive(theta):
        raise InputError(f"`theta` must be a positive, finite number, not {theta!r}.")


def _scale_rule(model: Family, scale: Any) -> float | str:
    if scale is None:
        return "pearson" if isinstance(model, ExponentialFamily) and not model.discrete else 1.0
    if _is_positive(scale):
        return float(scale)
    if isinstance(scale, str) and scale.casefold() in ("pearson", "x2"):
        return "pearson"
    raise InputError(f'`scale` must be a positive number or "pearson", not {scale!r}.')


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and 0 < float(value) < math.inf
