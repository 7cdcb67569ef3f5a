"""The log-likelihood of many cells, with its gradient and information in the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.families import derivatives
from capjax.families.derivatives import Eta, Matrix
from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.solvers.control import Control
from capjax.solvers.newton import Objective, QuadraticModel

UnitDerivatives = Callable[[Family, Array, Eta], tuple[Array, Eta, Matrix]]


def _scoring(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta, Matrix]:
    """Fisher scoring. Where the score is linear in y, its expectation needs no sum over y."""
    if not isinstance(family, ExponentialFamily):
        return derivatives.expected(family, y, eta)
    information = derivatives.observed(family, family.mean(eta), eta)[2]
    return *derivatives.score(family, y, eta), information


INFORMATION: dict[str, UnitDerivatives] = {
    "newton": derivatives.observed,
    "irls": _scoring,
    "bhhh": derivatives.outer,
}


@dataclass(frozen=True)
class RegressionSpec:
    """Everything about a fit that is compiled in."""

    family: Family
    unit: UnitDerivatives = derivatives.observed
    control: Control = field(default_factory=Control)
    penalty: Callable[[Family, PaddedData, Array], QuadraticModel] | None = None
    """A term that is added to the log-likelihood, as a function of the coefficients."""
    radius: float = 2.0
    """The largest change in a linear predictor that the first step may make."""
    length: Callable[[Family, GroupedData, Array, Array], Array] | None = None
    """The size of a step (last) from a point in each cell, where predictors or weights have units.

    By default it is the change in the predictors, and a unit of weight has information near one.
    """


def fitted_weight(family: Family, cells: GroupedData) -> Array:
    """Each cell's weight in the likelihood: zero outside the fit window."""
    return jnp.where(family.fit_window.holds(cells.y), cells.weight, 0.0)


def weighted(weight: Array, values: Any) -> Any:
    """`weight * values` for each leaf, where a cell without weight may hold anything."""
    return jax.tree.map(lambda value: jnp.where(weight > 0, weight * value, 0.0), values)


def project(designs: Sequence[Array], scores: Sequence[Array]) -> Array:
    """X'u: from derivatives in the predictors to derivatives in the coefficients."""
    return jnp.concatenate([design @ u for design, u in zip(designs, scores, strict=True)])


def weighted_gram(designs: Sequence[Array], weights: Matrix, used: Array) -> Array:
    """X'WX, for a symmetric weight matrix in each cell. `used` marks the real columns."""
    size = range(len(designs))
    masks = jnp.split(used, np.cumsum([len(design) for design in designs])[:-1])
    lower = {
        (a, b): _cross(designs[a], weights[b][a], designs[b], masks[a])
        for a in size
        for b in size[: a + 1]
    }
    return jnp.block([[lower[a, b] if a >= b else lower[b, a].T for b in size] for a in size])


def _cross(left: Array, weight: Array, right: Array, used: Array) -> Array:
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


def _weighted_units(unit: Callable[..., Any], family: Family, x: Array, cells: GroupedData) -> Any:
    weight = fitted_weight(family, cells)
    # A cell without weight gets ordinary values, or a sum over its support could run long.
    eta = tuple(
        jnp.where(weight > 0, value, link.start)
        for value, link in zip(cells.predictors(x), family.links, strict=True)
    )
    return weighted(weight, jax.vmap(partial(unit, family))(cells.y, eta))


def value_and_gradient(family: Family, data: PaddedData, x: Array) -> tuple[Array, Array]:
    """The log-likelihood and its gradient, without the cost of X'WX."""

    def summarize(cells: GroupedData) -> tuple[Array, Array]:
        value, scores = _weighted_units(derivatives.score, family, x, cells)
        return value.sum(), project(cells.designs, scores)

    return reduce_blocks(summarize, data)


def _local(spec: RegressionSpec, used: Array, x: Array, cells: GroupedData) -> QuadraticModel:
    value, scores, information = _weighted_units(spec.unit, spec.family, x, cells)
    return QuadraticModel(
        value.sum(), project(cells.designs, scores), weighted_gram(cells.designs, information, used)
    )


def _largest_change(family: Family, cells: GroupedData, x: Array, step: Array) -> Array:
    return jax.tree.reduce(jnp.maximum, [abs(change) for change in cells.changes(step)])


def objective(spec: RegressionSpec, data: PaddedData) -> Objective:
    """The log-likelihood as Newton's method wants it. The columns should be orthonormal."""
    absolute = spec.length is None
    total = fitted_weight(spec.family, data.cells).sum() if absolute else 1.0

    def evaluate(x: Array) -> QuadraticModel:
        local = reduce_blocks(partial(_local, spec, data.used, x), data)
        if spec.penalty is not None:
            local = jax.tree.map(jnp.add, local, spec.penalty(spec.family, data, x))
        ordinary = total if absolute else scale(local.information)
        padding = jnp.diag(jnp.where(data.used, 0.0, ordinary))
        return local._replace(information=local.information + padding)

    def length(x: Array, step: Array) -> Array:
        def longest(cells: GroupedData) -> Array:
            moves = (spec.length or _largest_change)(spec.family, cells, x, step)
            return jnp.where(fitted_weight(spec.family, cells) > 0, moves, 0.0).max()

        return reduce_blocks(longest, data, jnp.maximum)

    def scale(information: Array) -> Array:
        return jnp.full(len(information), jnp.maximum(abs(jnp.diag(information)).max(), total))

    return Objective(evaluate, length, scale, spec.radius)
