"""The objective of a regression: the log-likelihood plus the spec's further terms.

Compiling the solver's loop takes several times as long as compiling a family, and for data of
ordinary length it saves a few milliseconds. So the same sum can also be evaluated from the host,
where X'WX and the steps are left to NumPy, and a family's one program serves every design, every
`Control` and every start.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp

from capjax.families import derivatives
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family, is_users
from capjax.problems.design import project
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.problems.regression.likelihood import (
    Evaluate,
    RegressionSpec,
    by_cell_on_host,
    fitted_weight,
    likelihood,
    likelihood_on_host,
    sum_by_cell,
)
from capjax.solvers.linear import norm
from capjax.solvers.newton import Objective, QuadraticModel
from capjax.solvers.solution import Solution
from capjax.typing import Mask, Matrix, PerCell, Scalar, Vector

_RADIUS = 2.0  # The largest change in a linear predictor that the first step may make.
_RELATIVE_RADIUS = 1.8  # A relative step of one ends at zero, so no halving of this may give one.


def objective(spec: RegressionSpec, data: PaddedData | GroupedData) -> Objective:
    """Assemble the objective for Newton's method. The columns should be orthonormal.

    Padded data give a pure JAX function of one point. Bare cells give one for the host, of several
    points at once; their weights may then have a leading axis to match those.
    """
    family = spec.family
    if isinstance(data, GroupedData):
        further = (term.on_host(family, data) for term in spec.terms)
        parts: list[Evaluate] = [partial(likelihood_on_host, spec, data), *further]
        return _sum(spec, data, parts, partial(_step_length, spec, data))

    def length(x: Vector, step: Vector) -> Scalar:
        return reduce_blocks(lambda cells: _step_length(spec, cells, x, step), data, jnp.maximum)

    further = (partial(term.evaluate, family, data) for term in spec.terms)
    return _sum(spec, data.cells, [partial(likelihood, spec, data), *further], length, data.used)


def _sum(
    spec: RegressionSpec,
    cells: GroupedData,
    parts: Sequence[Evaluate],
    length: Callable[[Vector, Vector], Scalar],
    used: Mask | None = None,
) -> Objective:
    """Add up the parts, and give each padding column an ordinary information."""
    total = fitted_weight(spec.family, cells).sum(axis=-1)
    xp = total.__array_namespace__()
    # The information of an orthonormal column, if that of one unit is near one.
    usual = xp.where((total > 0) & (not spec.unit_free), total, 1.0)

    def scale(information: Matrix) -> Vector:
        diagonal = xp.abs(information.diagonal(axis1=-2, axis2=-1))
        largest = xp.maximum(diagonal.max(axis=-1, initial=0.0), usual)
        return xp.broadcast_to(largest[..., None], diagonal.shape)

    def evaluate(x: Vector) -> QuadraticModel:
        model = reduce(partial(jax.tree.map, operator.add), (part(x) for part in parts))
        if used is None:
            return model
        ordinary = scale(model.information) if spec.unit_free else usual
        padding = jnp.diag(jnp.where(used, 0.0, ordinary))
        return model._replace(information=model.information + padding)

    radius = _RELATIVE_RADIUS if spec.unit_free else _RADIUS
    return Objective(evaluate, length, scale, radius, is_users(spec.family))


def gradient(spec: RegressionSpec, data: PaddedData | GroupedData, x: Vector) -> Vector:
    """Compute the objective's gradient near a maximum, without the cost of X'WX."""
    if isinstance(data, GroupedData):
        further = (term.on_host(spec.family, data)(x).gradient for term in spec.terms)
        return sum(further, project(data.designs, by_cell_on_host(spec, data, x)[1]))

    def of_block(cells: GroupedData) -> Vector:
        scores = sum_by_cell(derivatives.score_alone, spec.near_a_maximum(), x, cells)
        return project(cells.designs, scores)

    further = (term.evaluate(spec.family, data, x).gradient for term in spec.terms)
    return sum(further, reduce_blocks(of_block, data))


def without_penalties(
    spec: RegressionSpec, data: PaddedData | GroupedData, end: Solution
) -> Solution:
    """Take any penalties out of a solution's value and information, and record their sum."""
    if not spec.is_penalised:
        return end
    plain = objective(spec.unpenalised(), data).evaluate(end.x)
    xp = end.x.__array_namespace__()
    finite = xp.isfinite(end.value)
    return end._replace(
        value=xp.where(finite, plain.value, end.value),
        information=plain.information,
        penalty=xp.where(finite, end.value - plain.value, 0.0),
    )


def _step_length(spec: RegressionSpec, cells: GroupedData, x: Vector, step: Vector) -> Scalar:
    """Measure a step by the most that it moves a predictor of any fitted cell."""
    if spec.unit_free:
        changes = _relative_change(spec.family, cells, x, step)
    else:
        changes = cells.largest_change(step)
    fitted = fitted_weight(spec.family, cells) > 0
    return x.__array_namespace__().where(fitted, changes, 0.0).max(axis=-1, initial=0.0)


def _relative_change(family: Family, cells: GroupedData, x: Vector, step: Vector) -> PerCell:
    """Measure a step in each cell, free of the units of the response.

    The predictor of a power link has units, so it is compared with its distance from zero, unless
    it may cross zero. Other predictors are pure numbers.
    """
    xp = x.__array_namespace__()
    length = (norm(step) / (1 + norm(x)))[..., None]
    positive = isinstance(family, ExponentialFamily) and family.low == 0
    predictors = zip(family.links, cells.predictors(x), cells.changes(step), strict=True)
    for link, eta, change in predictors:
        if link.exponent is None:
            length = xp.maximum(length, xp.abs(change) / xp.maximum(1, xp.abs(eta) / 100))
        elif positive or link.exponent != 1:
            length = xp.maximum(length, xp.abs(change / eta))
    return length
