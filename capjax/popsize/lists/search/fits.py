"""Many hierarchical models of many tables at once, as Poisson regressions, and bounds on them.

A model is an argument of the compiled programs, so one serves all models of about one size. A small
search compiles nothing: the same code runs in NumPy, with the models on a first axis.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from capjax.popsize.lists.search.hierarchy import PADDING, reduced
from capjax.resampling.runs.run import Run
from capjax.runtime.batching import Batcher, Footprint, LazyRows
from capjax.runtime.compiling import padded, round_up
from capjax.runtime.devices import is_cpu, power_of_two_below
from capjax.runtime.planner import Cost
from capjax.solvers.control import Control
from capjax.solvers.linear import dot, solve_definite
from capjax.solvers.loop import iterate_each
from capjax.solvers.newton import Newton, Objective, QuadraticModel, with_information
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import (
    Array,
    Float,
    Index,
    Int,
    Mask,
    Matrix,
    PerCell,
    Scalar,
    T,
    Transposed,
    Vector,
)

Tables = Float[np.ndarray, "tables histories"]  # The units with each history from 1 upward.
TermArray = Int[np.ndarray, "models terms"]

_CONTROL = Control(xtol=1e-8, max_iter=100)
_NARROWEST = 16
_USUAL_CALL = 4096  # The models of one call, which set the size of an accelerator's batch.
_MOST_TABLES = 128
_MOST_COUNTS = 2**13  # In the tables of one task, so that Ctrl-C and checkpoints stay prompt.
_RIDGE = 1e-13  # Of the diagonal, so that a model without full rank can be solved for.
_MARGIN_ERROR = 1e-11  # Of n. A table that misses a margin by more gives no bound.
_COST_OF_A_MISS = 1000.0  # In deviance, for each unit: more than twice the sum of |coefficients|.
# Seconds on the host: of a fit, of each product in its X'WX, and of each value in a bound.
_A_FIT, _A_PRODUCT, _A_BOUND = 3e-5, 5e-10, 6e-9


class ModelFits(NamedTuple):
    """The fits of some models."""

    deviance: Array  # Zero, the least that it could be, where a fit did not finish.
    log_unseen: Array  # The intercept,
    variance: Array  # and its variance.
    status: Index

    @property
    def is_settled(self) -> Mask:
        """Whether each fit finished."""
        return has_status(self.status, *CONCLUSIVE)


class _Poisson(NamedTuple):
    """One model of one table, without the terms whose lists share no unit."""

    design: Transposed
    has_units: Mask
    is_possible: Mask

    @classmethod
    def of(cls, terms: Index, filled: Mask) -> "_Poisson":
        holds, has_units, is_possible = reduced(terms, filled)
        return cls(holds.astype(float), has_units, is_possible)

    def eta(self, x: Vector) -> PerCell:
        """Compute the log of each cell's mean."""
        return (x[..., None, :] @ self.design)[..., 0, :]

    def margins(self, values: PerCell) -> Vector:
        """Sum the cells that hold each term."""
        return (self.design @ values[..., None])[..., 0]

    def gram(self, weight: PerCell) -> Matrix:
        """Compute X'WX, with a one on the diagonal for each term that was removed."""
        removed = np.eye(self.has_units.shape[-1]) * ~self.has_units[..., None]
        return (self.design * weight[..., None, :]) @ self.design.mT + removed


def _solved(matrix: Matrix, right: Array) -> Array:
    return solve_definite(matrix * (1 + _RIDGE * np.eye(matrix.shape[-1])), right)


def _newton(member: tuple[_Poisson, PerCell]) -> Newton:
    """Set up the log-likelihood, less that of a perfect fit, so that huge cells keep its digits."""
    model, counts = member
    xp = counts.__array_namespace__()
    log_counts = xp.log(xp.where(counts > 0, counts, 1.0))

    def evaluate(x: Vector) -> QuadraticModel:
        eta = model.eta(x)
        error, means = eta - log_counts, xp.where(model.is_possible, xp.exp(eta), 0.0)
        score = xp.where(counts > 0, -counts * xp.expm1(error), -means)
        value = (score + counts * error).sum(axis=-1)
        return QuadraticModel(value, model.margins(score), model.gram(means))

    def length(x: Vector, step: Vector) -> Scalar:
        return xp.abs(model.eta(step)).max(axis=-1)

    def scale(information: Matrix) -> Vector:
        return xp.maximum(xp.linalg.diagonal(information), 1.0)

    return Newton(Objective(evaluate, length, scale, radius=4.0), _CONTROL)


def _fit(_: None, member: tuple[Index, PerCell]) -> tuple[ModelFits, Vector]:
    terms, counts = member
    xp = counts.__array_namespace__()
    model = _Poisson.of(terms, counts > 0)
    # Weighted least squares on the log counts, as a GLM starts.
    smoothed = counts + 0.5
    right = model.margins(smoothed * xp.log(smoothed))
    start = _solved(model.gram(smoothed), right[..., None, :])[..., 0, :]
    end = with_information(iterate_each(_newton, (model, counts), start, _CONTROL))
    intercept = xp.broadcast_to(xp.eye(1, terms.shape[-1]), start[..., None, :].shape)
    variance = _solved(end.information, intercept)[..., 0, 0]
    deviance = xp.where(end.ended(*CONCLUSIVE), xp.maximum(-2 * end.value, 0.0), 0.0)
    return ModelFits(deviance, end.x[..., 0], variance, xp.asarray(end.status)), end.x


def _least_deviances(shared: tuple[Mask, Tables], member: tuple[Index, Vector]) -> Array:
    """Bound one model's deviance in each table from below, by its fit x to the original data.

    Of all the tables that have the margins of y, the fitted one has the least sum of m log m. So
    any other that is not negative bounds the deviance by 2 (sum of y log y - sum of m log m). One
    step of Newton's method from x, taken linearly in the means, has those margins. If it leaves
    a cell negative there is no bound, and the result is NaN.
    """
    filled, tables = shared
    terms, x = member
    xp = x.__array_namespace__()
    model = _Poisson.of(terms, filled)
    means = xp.where(model.is_possible, xp.exp(model.eta(x)), 0.0)
    projection = _solved(model.gram(means), model.design.mT) @ (model.design * means[..., None, :])
    others = xp.maximum(tables @ projection, 0.0)
    whole = _Poisson.of(terms, xp.ones_like(filled)).design
    missed = xp.abs((others - tables) @ whole.mT).max(axis=-1)
    own, other = (dot(m, xp.log(xp.where(m > 0, m, 1.0))) for m in (tables, others))
    bound = xp.maximum(2 * (own - other) - _COST_OF_A_MISS * missed, 0.0)
    return xp.where(missed <= _MARGIN_ERROR * tables.sum(axis=-1), bound, xp.nan)


class ModelFitter:
    """Runs those functions in batches: on the host, or compiled on the devices of a run.

    Args:
        n_fits: About how many models will be fitted to each of the run's tables,
        n_bounds: and how many bounded in each.
    """

    def __init__(self, run: Run, n_histories: int, n_fits: int, n_bounds: int = 0) -> None:
        self._n_histories = n_histories
        # The tables that are searched together.
        self.n_tables = min(_MOST_TABLES, power_of_two_below(_MOST_COUNTS // n_histories))
        fits, bounds = run.total * n_fits, -(-run.total // self.n_tables) * n_bounds
        # All are planned now, so that no route depends on the pace of the threads.
        widths = {round_up(2**j, least=_NARROWEST) for j in range(n_histories.bit_length() + 1)}
        self._fits = {w: self._batcher(_fit, run, fits, w, 0) for w in widths}
        self._bounds = {
            w: self._batcher(_least_deviances, run, bounds, w, self.n_tables) for w in widths
        }

    def fit(self, terms: TermArray, tables: Tables, rows: Index) -> tuple[ModelFits, Array]:
        """Fit each model to the table of its row. The coefficients are padded as the terms are."""
        coefficients = np.zeros(terms.shape)
        found = ModelFits(
            *(np.zeros(len(terms), dtype) for dtype in (float, float, float, np.int32))
        )
        for these, own, batcher in _by_width(terms, self._fits):
            fitted, x = batcher(None, (own, LazyRows(tables, rows[these])))
            coefficients[these, : x.shape[1]] = x[:, : terms.shape[1]]
            for field, values in zip(found, fitted, strict=True):
                field[these] = values
        return found, coefficients

    def least_deviances(
        self, terms: TermArray, x: Array, filled: Mask, tables: Tables
    ) -> Float[np.ndarray, "models tables"]:
        """Bound the deviances, from the fits `x` to data that have units in the cells `filled`."""
        bounds = np.zeros((len(terms), self.n_tables))
        shared = filled, padded(tables, self.n_tables, self._n_histories)
        for these, own, batcher in _by_width(terms, self._bounds):
            members = own, _resized(x[these], own.shape[1], 0.0)
            bounds[these] = batcher(shared, members)
        return bounds[:, : len(tables)]

    def _batcher(
        self, function: Callable[..., T], run: Run, members: int, width: int, n_tables: int
    ) -> tuple[Batcher[T], bool]:
        """Plan a job of so many members, and say whether it stays on the host."""
        values = (width + n_tables) * (self._n_histories + width)
        each = _A_BOUND * values if n_tables else _A_FIT + _A_PRODUCT * width * values
        cost = Cost((function, width, self._n_histories), each, 1.0 if n_tables else 2.0)
        total = max(members, 1) if is_cpu(run.mesh) else _USUAL_CALL
        footprint = Footprint(16 * values, 16 * (self._n_histories + n_tables), cost)
        plan = run._replace(total=total, ledger=None).plan(footprint)
        return Batcher(function, plan), plan.on_host


def _by_width(
    terms: TermArray, batchers: Mapping[int, tuple[Batcher[T], bool]]
) -> Iterator[tuple[Index, TermArray, Batcher[T]]]:
    """Group the models by their program. The host needs no more padding than the largest has."""
    sizes = (terms != PADDING).sum(axis=1)
    distinct, which = np.unique(sizes, return_inverse=True)
    widths = np.array([round_up(size, least=_NARROWEST) for size in distinct])[which]
    for width in np.unique(widths).tolist():
        these, (batcher, on_host) = np.flatnonzero(widths == width), batchers[width]
        yield (
            these,
            _resized(terms[these], sizes[these].max() if on_host else width, PADDING),
            batcher,
        )


def _resized(values: Array, width: int, filler: float) -> np.ndarray:
    spare = max(width - values.shape[1], 0)
    return np.pad(values[:, :width], ((0, 0), (0, spare)), constant_values=filler)
