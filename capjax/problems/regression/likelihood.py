"""The log-likelihood of many cells, with its gradient and information in x."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families import derivatives
from capjax.families.derivatives import Weight
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family
from capjax.families.rowwise import each_unit
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.runtime.pytrees import Pytree
from capjax.solvers.control import Control
from capjax.solvers.newton import Objective, QuadraticModel
from capjax.typing import Array, Design, Eta, Mask, Matrix, PerCell, Scalar, T, Vector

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

    dynamic: ClassVar = ("family",)


def fitted_weight(family: Family, cells: GroupedData) -> PerCell:
    """Each cell's weight in the likelihood: zero outside the fit window. Traced or not."""
    return cells.weight * family.fit_window.holds(cells.y)


def weighted(weight: PerCell, values: T) -> T:
    """`weight * values` for each leaf, where a cell without weight may hold anything."""
    return jax.tree.map(lambda value: jnp.where(weight > 0, weight * value, 0.0), values)


def project(designs: Sequence[Design], scores: Sequence[PerCell]) -> Vector:
    """X'u: from derivatives in the predictors to derivatives in x."""
    return jnp.concatenate([design @ u for design, u in zip(designs, scores, strict=True)])


def weighted_gram(designs: Sequence[Design], weights: Weight, used: Mask) -> Matrix:
    """X'WX, for a symmetric weight matrix in each cell. `used` marks the real columns."""
    size = range(len(designs))
    masks = jnp.split(used, np.cumsum([len(design) for design in designs])[:-1])
    pairs = [(a, b) for a in size for b in size[: a + 1]]
    lower = {(a, b): _cross(designs[a], weights[b][a], designs[b], masks[a]) for a, b in pairs}
    return jnp.block([[lower[a, b] if a >= b else lower[b, a].T for b in size] for a in size])


def _cross(left: Design, weight: PerCell, right: Design, used: Mask) -> Array:
    def at_once() -> Array:
        return (left * weight) @ right.T

    def by_column() -> Array:
        """XLA's narrow matrix products are slow on a CPU, and this also skips the padding."""
        return jax.lax.fori_loop(
            0,
            jnp.where(used, jnp.arange(1, len(used) + 1), 0).max(initial=0),
            lambda j, total: total.at[j].set(right @ (left[j] * weight)),
            jnp.zeros((len(left), len(right)), weight.dtype),
        )

    if not 0 < len(left) <= 24 or weight.size < 512:
        return at_once()
    return jax.lax.platform_dependent(cpu=by_column, default=at_once)


def null_projector(gram: Matrix) -> Matrix:
    """The projection on the null space of X'X, for columns that are close to orthonormal."""
    identity = jnp.eye(len(gram))
    ridge = jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram).max()
    root = jnp.linalg.cholesky(gram + ridge * identity)
    nearly = ridge * jax.scipy.linalg.cho_solve((root, True), identity)
    return nearly @ nearly


def design_gram(family: Family, cells: GroupedData) -> Matrix:
    """X'X over the fitted units, with a diagonal block for each parameter."""
    weight = fitted_weight(family, cells)
    return jax.scipy.linalg.block_diag(*((design * weight) @ design.T for design in cells.designs))


def _weighted_terms(
    function: Callable[[Family, Array, Eta], T], family: Family, x: Vector, cells: GroupedData
) -> T:
    weight = fitted_weight(family, cells)
    # A cell without weight gets ordinary values, or a sum over its support could run long.
    pairs = zip(cells.predictors(x), family.links, strict=True)
    eta = tuple(jnp.where(weight > 0, value, link.start) for value, link in pairs)
    return weighted(weight, each_unit(function, family.given(cells.row), cells.y, eta))


def value_and_gradient(family: Family, data: PaddedData, x: Vector) -> tuple[Scalar, Vector]:
    """The log-likelihood and its gradient, without the cost of X'WX."""

    def summarize(cells: GroupedData) -> tuple[Scalar, Vector]:
        value, scores = _weighted_terms(derivatives.score, family, x, cells)
        return value.sum(), project(cells.designs, scores)

    return reduce_blocks(summarize, data)


def largest_change(cells: GroupedData, step: Vector) -> PerCell:
    """The most that a step moves any linear predictor of each cell."""
    return jax.tree.reduce(jnp.maximum, [abs(change) for change in cells.changes(step)])


def _relative_change(family: Family, cells: GroupedData, x: Vector, step: Vector) -> PerCell:
    """The size of a step in each cell, free of the units of the response.

    The predictor of a power link has units, so it is compared with its distance from zero, unless
    it may cross zero. Other predictors are pure numbers.
    """
    length = jnp.linalg.norm(step) / (1 + jnp.linalg.norm(x))
    positive = isinstance(family, ExponentialFamily) and family.low == 0
    predictors = zip(family.links, cells.predictors(x), cells.changes(step), strict=True)
    for link, eta, change in predictors:
        if link.exponent is None:
            length = jnp.maximum(length, jnp.abs(change) / jnp.maximum(1, jnp.abs(eta) / 100))
        elif positive or link.exponent != 1:
            length = jnp.maximum(length, jnp.abs(change / eta))
    return length


def objective(spec: RegressionSpec, data: PaddedData) -> Objective:
    """The log-likelihood as Newton's method wants it. The columns should be orthonormal."""
    family = spec.family
    total = 1.0 if spec.unit_free else fitted_weight(family, data.cells).sum()
    total = jnp.where(total > 0, total, 1.0)

    def summarize(x: Vector, cells: GroupedData) -> QuadraticModel:
        function = derivatives.INFORMATION[spec.information]
        value, scores, weights = _weighted_terms(function, family, x, cells)
        information = weighted_gram(cells.designs, weights, data.used)
        return QuadraticModel(value.sum(), project(cells.designs, scores), information)

    def evaluate(x: Vector) -> QuadraticModel:
        model = reduce_blocks(partial(summarize, x), data)
        if spec.penalty is not None:
            model = jax.tree.map(jnp.add, model, spec.penalty(family, data, x))
        ordinary = scale(model.information) if spec.unit_free else total
        padding = jnp.diag(jnp.where(data.used, 0.0, ordinary))
        return model._replace(information=model.information + padding)

    def length(x: Vector, step: Vector) -> Scalar:
        def longest(cells: GroupedData) -> Scalar:
            if spec.unit_free:
                changes = _relative_change(family, cells, x, step)
            else:
                changes = largest_change(cells, step)
            return jnp.where(fitted_weight(family, cells) > 0, changes, 0.0).max()

        return reduce_blocks(longest, data, jnp.maximum)

    def scale(information: Matrix) -> Vector:
        return jnp.full(len(information), jnp.maximum(abs(jnp.diag(information)).max(), total))

    return Objective(evaluate, length, scale, _RELATIVE_RADIUS if spec.unit_free else _RADIUS)
