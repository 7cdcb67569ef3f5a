"""The log-likelihood of many cells, with its gradient and information in x."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import ClassVar

import jax
import jax.numpy as jnp

from capjax.families import derivatives
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family, is_costly, is_users
from capjax.families.rowwise import OfUnit, each_unit
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.runtime.loops import in_any_member
from capjax.runtime.pytrees import Pytree
from capjax.solvers.control import Control
from capjax.solvers.linear import generic_vector, norm, solve_definite
from capjax.solvers.newton import Objective, QuadraticModel
from capjax.solvers.solution import Solution
from capjax.typing import Array, Eta, Matrix, PerCell, Scalar, T, Vector

Penalty = Callable[[Family, PaddedData, Vector], QuadraticModel]

_RADIUS = 2.0  # The largest change in a linear predictor that the first step may make.
_RELATIVE_RADIUS = 1.8  # A relative step of one ends at zero, so no halving of this may give one.


@dataclass(frozen=True)
class RegressionSpec(Pytree):
    """Everything about a fit that is compiled in, and the values that its family holds."""

    family: Family
    # A key of `derivatives.INFORMATION`: the matrix that Newton's method steps by.
    information: str = "observed"
    control: Control = field(default_factory=Control)
    penalty: Penalty | None = None
    # Whether predictors or weights may have units, so that steps are measured relative to the
    # predictors, and no information is taken to be near one.
    unit_free: bool = False
    # Whether a replicate must look for columns that its cells no longer span.
    check_rank: bool = False
    # The positions of the predictors that are known to be the same in every cell.
    constant: tuple[int, ...] = ()

    dynamic: ClassVar = ("family",)

    @property
    def radius(self) -> float:
        """The longest first step."""
        return _RELATIVE_RADIUS if self.unit_free else _RADIUS

    def near_a_maximum(self) -> "RegressionSpec":
        """At an interior maximum p(0) is not within rounding of one, so its guard can go."""
        distribution = replace(self.family.distribution, exact_zero=True)
        return replace(self, family=replace(self.family, distribution=distribution))


def fitted_weight(family: Family, cells: GroupedData) -> PerCell:
    """Each cell's weight in the likelihood: zero outside the fit window. Traced or not."""
    return cells.weight * family.fit_window.holds(cells.y)


def weighted(weight: PerCell, values: T) -> T:
    """`weight * values` for each leaf, where a cell without weight may hold anything."""

    def one(value: Array) -> Array:
        return value.__array_namespace__().where(weight > 0, weight * value, 0.0)

    return jax.tree.map(one, values)


def null_projector(gram: Matrix) -> Matrix:
    """The projection on the null space of X'X, for columns that are close to orthonormal."""
    identity = jnp.eye(len(gram))
    ridge = jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram).max()
    nearly = ridge * solve_definite(gram + ridge * identity, identity)
    return nearly @ nearly


def design_gram(family: Family, cells: GroupedData) -> Matrix:
    """X'X over the fitted units, with a diagonal block for each parameter."""
    weight = fitted_weight(family, cells)
    return jax.scipy.linalg.block_diag(*(design.gram(weight) for design in cells.designs))


def folded_gram(family: Family, cells: GroupedData, size: int) -> Matrix:
    """`design_gram` of `size` generic combinations of the cells. Its rank is at most that one's."""
    factors = jnp.sqrt(fitted_weight(family, cells)) * generic_vector(len(cells.y))
    spare = (0, 0), (0, -len(cells.y) % size)
    scaled = (jnp.pad(design.toarray() * factors, spare) for design in cells.designs)
    folded = [columns.reshape(len(columns), -1, size).sum(1) for columns in scaled]
    return jax.scipy.linalg.block_diag(*(design @ design.T for design in folded))


def unit_predictors(spec: RegressionSpec, cells: GroupedData, x: Vector, weight: PerCell) -> Eta:
    """The predictors as a family takes them: a scalar for each one that is constant.

    A cell without weight borrows those of one with, or its sum over the support could run long.
    """
    eta = cells.predictors(x)
    if spec.information == "expected" or not spec.family.distribution.normalized:
        lender = (weight > 0).argmax()
        where = x.__array_namespace__().where
        eta = tuple(where(weight > 0, values, values[..., lender, None]) for values in eta)
    return tuple(values[0] if a in spec.constant else values for a, values in enumerate(eta))


def weighted_terms(function: OfUnit[T], spec: RegressionSpec, x: Vector, cells: GroupedData) -> T:
    """A function of one unit, summed over the units that each cell has in the likelihood."""
    family = spec.family.given(cells.row)
    weight = fitted_weight(family, cells)
    eta = unit_predictors(spec, cells, x, weight)
    if cells.slots is None:
        if family.censored_at is not None and family.max_count is None and is_costly(family):
            function = partial(_sparing_the_top_class, function)
        return weighted(weight, each_unit(function, family, cells.y, eta))
    terms = jax.vmap(lambda y: each_unit(function, family, y, eta))(cells.slots.y)
    terms = weighted(jnp.where(weight > 0, cells.slots.weight, 0.0), terms)
    return jax.tree.map(lambda by_slot: reduce(jnp.add, by_slot), terms)


def _sparing_the_top_class(function: OfUnit[T], family: Family, y: Array, eta: Eta) -> T:
    """The mass of a top class is a long sum, which a block of units below it does not need."""
    has_top = in_any_member(y >= family.censored_at)  # type: ignore[operator]
    plain = replace(family, censored_at=None)
    return jax.lax.cond(has_top, partial(function, family), partial(function, plain), y, eta)


def value_and_gradient(spec: RegressionSpec, data: PaddedData, x: Vector) -> tuple[Scalar, Vector]:
    """The log-likelihood and its gradient, without the cost of X'WX."""

    def summarize(cells: GroupedData) -> tuple[Scalar, Vector]:
        value, scores = weighted_terms(derivatives.score, spec, x, cells)
        return value.sum(), project(cells.designs, scores)

    return reduce_blocks(summarize, data)


def largest_change(cells: GroupedData, step: Vector) -> PerCell:
    """The most that a step moves any linear predictor of each cell."""
    xp = step.__array_namespace__()
    return reduce(xp.maximum, map(xp.abs, cells.changes(step)))


def _relative_change(family: Family, cells: GroupedData, x: Vector, step: Vector) -> PerCell:
    """The size of a step in each cell, free of the units of the response.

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


def step_length(spec: RegressionSpec, cells: GroupedData, x: Vector, step: Vector) -> Scalar:
    """The most that a step moves a predictor of any fitted cell."""
    if spec.unit_free:
        changes = _relative_change(spec.family, cells, x, step)
    else:
        changes = largest_change(cells, step)
    fitted = fitted_weight(spec.family, cells) > 0
    return x.__array_namespace__().where(fitted, changes, 0.0).max(axis=-1, initial=0.0)


def _usual_information(spec: RegressionSpec, weight: PerCell) -> Scalar:
    """That of an orthonormal column, if one unit has an information near one."""
    total = weight.sum(axis=-1)
    return weight.__array_namespace__().where((total > 0) & (not spec.unit_free), total, 1.0)


def information_scale(spec: RegressionSpec, weight: PerCell) -> Callable[[Matrix], Vector]:
    """The `scale` of an `Objective`, for cells with these weights in the likelihood."""
    xp = weight.__array_namespace__()
    usual = _usual_information(spec, weight)

    def scale(information: Matrix) -> Vector:
        diagonal = xp.abs(information.diagonal(axis1=-2, axis2=-1))
        largest = xp.maximum(diagonal.max(axis=-1, initial=0.0), usual)
        return xp.broadcast_to(largest[..., None], diagonal.shape)

    return scale


def objective(spec: RegressionSpec, data: PaddedData) -> Objective:
    """The log-likelihood as Newton's method wants it. The columns should be orthonormal."""
    weight = fitted_weight(spec.family, data.cells)
    scale = information_scale(spec, weight)
    usual = _usual_information(spec, weight)

    def summarize(x: Vector, cells: GroupedData) -> QuadraticModel:
        function = derivatives.INFORMATION[spec.information]
        value, scores, weights = weighted_terms(function, spec, x, cells)
        information = weighted_gram(cells.designs, weights, data.used)
        return QuadraticModel(value.sum(), project(cells.designs, scores), information)

    def evaluate(x: Vector) -> QuadraticModel:
        model = reduce_blocks(partial(summarize, x), data)
        if spec.penalty is not None:
            model = jax.tree.map(jnp.add, model, spec.penalty(spec.family, data, x))
        ordinary = scale(model.information) if spec.unit_free else usual
        padding = jnp.diag(jnp.where(data.used, 0.0, ordinary))
        return model._replace(information=model.information + padding)

    def length(x: Vector, step: Vector) -> Scalar:
        return reduce_blocks(lambda cells: step_length(spec, cells, x, step), data, jnp.maximum)

    return Objective(evaluate, length, scale, spec.radius, is_users(spec.family))


def without_penalty(end: Solution, plain: QuadraticModel) -> Solution:
    """A penalised solution with the likelihood's own value and information, as in `plain`."""
    xp = end.x.__array_namespace__()
    finite = xp.isfinite(end.value)
    return end._replace(
        value=xp.where(finite, plain.value, end.value),
        information=plain.information,
        penalty=xp.where(finite, end.value - plain.value, 0.0),
    )
