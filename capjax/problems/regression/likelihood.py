"""What a regression maximises: the log-likelihood of many cells, and any further terms."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families import derivatives
from capjax.families.family import Family, is_costly
from capjax.families.rowwise import OfUnit, each_unit, rowwise
from capjax.problems.design import block_diagonal, project, weighted_gram
from capjax.problems.regression.data import (
    GroupedData,
    PaddedData,
    pad,
    reduce_blocks,
    standard_shape,
)
from capjax.runtime.compiling import compiled, padded
from capjax.runtime.loops import in_any_member
from capjax.runtime.pytrees import Pytree
from capjax.solvers.control import Control
from capjax.solvers.linear import generic_vector, solve_definite
from capjax.solvers.newton import QuadraticModel
from capjax.typing import Array, Eta, Float, Mask, Matrix, PerCell, T, Vector

Evaluate = Callable[[Vector], QuadraticModel]
Points = Float[Array, "runs dim"]

_FEW_CELLS = 32  # A term of so few cells is compiled without the usual padding.


class Term(Pytree, ABC):
    """A summand of the objective besides the log-likelihood, such as a penalty or a prior.

    It gets x in the coordinates of the designs in `data`. A restricted problem, as in the profile
    of a coefficient, has other designs, so a term on single entries of x does not carry over to it.
    """

    name: ClassVar[str]  # Identifies it in a checkpoint.
    # A penalty only steers the estimate, so the value and the information are reported without it.
    is_penalty: ClassVar[bool] = False
    # Whether it costs far more than the likelihood's gradient.
    is_costly: ClassVar[bool] = False

    @abstractmethod
    def evaluate(self, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
        """Return the value and its derivatives, which are zero in padding columns. Pure JAX."""

    def on_host(self, family: Family, cells: GroupedData) -> Evaluate:
        """Return `evaluate` as a function of several points, without any padding."""
        capacity, widths = standard_shape(len(cells.y), cells.widths)
        capacity = _FEW_CELLS if len(cells.y) <= _FEW_CELLS else capacity
        data = pad(cells.reweighted(np.zeros(len(cells.y))), (capacity, widths))

        def at(x: Vector, weight: PerCell) -> QuadraticModel:
            own = data.reweighted(padded(weight, data.shape[0]))
            value, gradient, information = _evaluate_term(self, family, own, data.expand(x))
            return QuadraticModel(value, data.shrink(gradient), data.shrink(information, axes=2))

        def evaluate(points: Points) -> QuadraticModel:
            weights = np.broadcast_to(cells.weight, (len(points), len(cells.y)))
            return QuadraticModel(*map(np.stack, zip(*map(at, points, weights), strict=True)))

        return evaluate


@compiled()
def _evaluate_term(term: Term, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
    return term.evaluate(family, data, x)


@dataclass(frozen=True)
class RegressionSpec(Pytree):
    """Everything about a fit that is compiled in, and the values that its family and terms hold."""

    family: Family
    # A key of `derivatives.INFORMATION`: the matrix that Newton's method steps by.
    information: str = "observed"
    control: Control = field(default_factory=Control)
    terms: tuple[Term, ...] = ()  # What is added to the log-likelihood.
    # Whether predictors or weights may have units, so that steps are measured relative to the
    # predictors, and no information is taken to be near one.
    unit_free: bool = False
    # Whether a replicate must look for columns that its cells no longer span.
    check_rank: bool = False
    # Whether a replicate is also fitted from the starts that its distribution declares.
    tries_declared: bool = True
    # The positions of the predictors that are known to be the same in every cell.
    constant: tuple[int, ...] = ()

    dynamic: ClassVar = ("family", "terms")

    @property
    def is_penalised(self) -> bool:
        """Whether the estimate maximises something other than the value that is reported."""
        return any(term.is_penalty for term in self.terms)

    @property
    def has_cheap_gradients(self) -> bool:
        """Whether many evaluations are affordable, as quasi-Newton steps and spare starts need."""
        return not any(term.is_costly for term in self.terms)

    @property
    def n_declared(self) -> int:
        """The number of further starts that a replicate tries."""
        return len(self.family.distribution.starts) * self.tries_declared

    def unpenalised(self) -> "RegressionSpec":
        """Drop the terms that are penalties."""
        return replace(self, terms=tuple(term for term in self.terms if not term.is_penalty))

    def near_a_maximum(self) -> "RegressionSpec":
        """Drop the guard against a p(0) within rounding of one, which no interior maximum has."""
        distribution = replace(self.family.distribution, exact_zero=True)
        return replace(self, family=replace(self.family, distribution=distribution))


def fitted_weight(family: Family, cells: GroupedData) -> PerCell:
    """Return each cell's weight, or zero if it lies outside the fit window. Traced or not."""
    return cells.weight * family.fit_window.holds(cells.y)


def weighted(weight: PerCell, values: T) -> T:
    """Multiply each leaf by the weights, and give zero where a cell has none, whatever it holds."""

    def one(value: Array) -> Array:
        return value.__array_namespace__().where(weight > 0, weight * value, 0.0)

    return jax.tree.map(one, values)


def null_projector(gram: Matrix) -> Matrix:
    """Project on the null space of X'X, for columns that are close to orthonormal."""
    xp = gram.__array_namespace__()
    identity = xp.broadcast_to(xp.eye(gram.shape[-1]), gram.shape)
    ridge = xp.finfo(gram.dtype).eps ** 0.75 * gram.max(axis=(-2, -1), keepdims=True)
    nearly = ridge * solve_definite(gram + ridge * identity, identity)
    return nearly @ nearly


def design_gram(family: Family, cells: GroupedData) -> Matrix:
    """Return X'X over the fitted units, with a diagonal block for each parameter."""
    weight = fitted_weight(family, cells)
    return block_diagonal([design.gram(weight) for design in cells.designs])


def folded_gram(family: Family, cells: GroupedData, size: int) -> Matrix:
    """Return the `design_gram` of `size` generic sums of cells, whose rank is no higher."""
    factors = jnp.sqrt(fitted_weight(family, cells)) * generic_vector(len(cells.y))
    spare = (0, 0), (0, -len(cells.y) % size)
    scaled = (jnp.pad(design.toarray() * factors, spare) for design in cells.designs)
    folded = [columns.reshape(len(columns), -1, size).sum(1) for columns in scaled]
    return block_diagonal([design @ design.T for design in folded])


def unit_predictors(spec: RegressionSpec, cells: GroupedData, x: Vector, weight: PerCell) -> Eta:
    """Return the predictors as a family takes them: a scalar for each one that is constant.

    A cell without weight borrows those of one with, or its sum over the support could run long.
    """
    eta = cells.predictors(x)
    if spec.information == "expected" or not spec.family.distribution.normalized:
        lender = (weight > 0).argmax()
        eta = tuple(jnp.where(weight > 0, values, values[lender]) for values in eta)
    return tuple(values[0] if a in spec.constant else values for a, values in enumerate(eta))


def sum_by_cell(function: OfUnit[T], spec: RegressionSpec, x: Vector, cells: GroupedData) -> T:
    """Sum a function of one unit over the units that each cell has in the likelihood."""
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
    """Skip the long sum for the mass of a top class, in a block that has no unit there."""
    has_top = in_any_member(y >= family.censored_at)  # type: ignore[operator]
    plain = replace(family, censored_at=None)
    return jax.lax.cond(has_top, partial(function, family), partial(function, plain), y, eta)


def likelihood(spec: RegressionSpec, data: PaddedData, x: Vector) -> QuadraticModel:
    """Evaluate the log-likelihood with its gradient and information. Pure JAX."""
    function = derivatives.INFORMATION[spec.information]

    def of_block(cells: GroupedData) -> QuadraticModel:
        return _summed(cells, sum_by_cell(function, spec, x, cells), data.used)

    return reduce_blocks(of_block, data)


def in_present_cells(
    function: Callable[[Family, PerCell, Eta], T],
    family: Family,
    cells: GroupedData,
    x: Points,
    weight: PerCell,
) -> T:
    """Weigh a function of rows on the host, at each point, and evaluate no cell without weight."""
    shape = *x.shape[:-1], cells.y.shape[-1]
    present = slice(None) if weight.all() else np.flatnonzero(np.broadcast_to(weight > 0, shape))

    def gathered(values: Array) -> Array:
        return np.broadcast_to(values, shape).ravel()[present]

    row, y, eta, factor = jax.tree.map(gathered, (cells.row, cells.y, cells.predictors(x), weight))

    def weighed(values: Array) -> Array:
        spread = np.zeros((math.prod(shape), *values.shape[1:]))
        spread[present] = (factor * values.T).T
        return spread.reshape(shape + values.shape[1:])

    return jax.tree.map(weighed, function(family.given(row), y, eta))


def likelihood_on_host(spec: RegressionSpec, cells: GroupedData, x: Points) -> QuadraticModel:
    """Evaluate the `likelihood` at several points, with only one unit's derivatives compiled."""
    return _summed(cells, by_cell_on_host(spec, cells, x))


def by_cell_on_host(spec: RegressionSpec, cells: GroupedData, x: Points) -> derivatives.Derivatives:
    """Sum the derivatives of the units in each cell, at several points."""
    function = partial(rowwise, derivatives.INFORMATION[spec.information])
    return in_present_cells(function, spec.family, cells, x, fitted_weight(spec.family, cells))


def _summed(
    cells: GroupedData, by_cell: tuple[PerCell, Eta, derivatives.Weight], used: Mask | None = None
) -> QuadraticModel:
    """Sum the cells' values, and carry their derivatives from the predictors to x."""
    value, scores, weights = by_cell
    information = weighted_gram(cells.designs, weights, used)
    return QuadraticModel(value.sum(axis=-1), project(cells.designs, scores), information)
