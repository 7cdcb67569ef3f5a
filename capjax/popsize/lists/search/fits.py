"""Many hierarchical models of many tables at once, as Poisson regressions, and bounds on them.

A model is an argument of the compiled programs, so one serves all models of about one size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from capjax.popsize.lists.search.hierarchy import PADDING, reduced
from capjax.resampling.runs.run import Run
from capjax.runtime.batching import Batcher, Footprint, LazyRows
from capjax.runtime.compiling import padded, round_up
from capjax.runtime.devices import power_of_two_below
from capjax.solvers.control import Control
from capjax.solvers.linear import solve_definite
from capjax.solvers.newton import Newton, Objective, QuadraticModel
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import Array, Float, Index, Int, Mask, Matrix, PerCell, T, Transposed, Vector

Tables = Float[np.ndarray, "tables histories"]  # The units with each history from 1 upward.
TermArray = Int[np.ndarray, "models terms"]

_CONTROL = Control(xtol=1e-8, max_iter=100)
_REST_OF_EXP = 1 / np.array([5040.0, 720, 120, 24, 6, 2])  # (exp(d) - 1 - d) / d^2, from d^5 down.
_SERIES_REACH = 0.02
_NARROWEST = 16
_USUAL_CALL = 4096  # The models of one call, which set the size of an accelerator's batch.
_MOST_TABLES = 128
_MOST_COUNTS = 2**13  # In the tables of one task, so that Ctrl-C and checkpoints stay prompt.
_RIDGE = 1e-13  # Of the diagonal, so that a model without full rank can be solved for.
_MARGIN_ERROR = 1e-11  # Of n. A table that misses a margin by more gives no bound.
_COST_OF_A_MISS = 1000.0  # In deviance, for each unit: more than twice the sum of |coefficients|.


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


def _gram(design: Transposed, weight: PerCell, has_units: Mask) -> Matrix:
    """Compute X'WX, with a one on the diagonal for each term that was removed."""
    return (design * weight) @ design.T + jnp.diag(jnp.where(has_units, 0.0, 1.0))


def _solved(matrix: Matrix, right: Array) -> Array:
    return solve_definite(matrix + jnp.diag(_RIDGE * jnp.diag(matrix)), right)


def _fit(_: None, member: tuple[Index, PerCell]) -> tuple[ModelFits, Vector]:
    terms, counts = member
    holds, has_units, is_possible = reduced(terms, counts > 0)
    design = holds.astype(float)
    log_counts = jnp.log(jnp.where(counts > 0, counts, 1.0))

    def log_likelihood(eta: PerCell) -> Array:
        """Subtract that of a perfect fit. A series keeps the digits of a huge, well-fitted cell."""
        error = eta - log_counts
        near = -counts * error**2 * jnp.polyval(_REST_OF_EXP, error, unroll=len(_REST_OF_EXP))
        is_near = (jnp.abs(error) < _SERIES_REACH) & (counts > 0)
        terms = jnp.where(is_near, near, counts * (error + 1) - jnp.exp(eta))
        return jnp.where(is_possible, terms, 0.0).sum()

    def evaluate(x: Vector) -> QuadraticModel:
        derivatives = jax.value_and_grad(log_likelihood)
        (value, score), (_, second) = jax.jvp(derivatives, (x @ design,), (jnp.ones_like(counts),))
        return QuadraticModel(value, design @ score, _gram(design, -second, has_units))

    def scale(information: Matrix) -> Vector:
        return jnp.maximum(jnp.diag(information), 1.0)

    # Weighted least squares on the log counts, as a GLM starts.
    smoothed = counts + 0.5
    right = design @ (smoothed * jnp.log(smoothed))
    start = _solved(_gram(design, smoothed, has_units), right[None])[0]
    objective = Objective(evaluate, lambda x, step: jnp.abs(step @ design).max(), scale, radius=4.0)
    end = Newton(objective, _CONTROL).solve(start)
    variance = _solved(end.information, jnp.eye(1, len(terms)))[0, 0]
    deviance = jnp.where(end.ended(*CONCLUSIVE), jnp.maximum(-2 * end.value, 0.0), 0.0)
    return ModelFits(deviance, end.x[0], variance, jnp.asarray(end.status)), end.x


def _least_deviances(shared: tuple[Mask, Tables], member: tuple[Index, Vector]) -> Array:
    """Bound one model's deviance in each table from below, by its fit x to the original data.

    Of all the tables that have the margins of y, the fitted one has the least sum of m log m. So
    any other that is not negative bounds the deviance by 2 (sum of y log y - sum of m log m). One
    step of Newton's method from x, taken linearly in the means, has those margins. If it leaves
    a cell negative there is no bound, and the result is NaN.
    """
    filled, tables = shared
    terms, x = member
    holds, has_units, is_possible = reduced(terms, filled)
    design = holds.astype(float)
    means = jnp.where(is_possible, jnp.exp(x @ design), 0.0)
    projection = _solved(_gram(design, means, has_units), design.T) @ (design * means)
    others = jnp.maximum(tables @ projection, 0.0)
    whole = reduced(terms, jnp.ones_like(filled)).design.astype(float)
    missed = jnp.abs((others - tables) @ whole.T).max(axis=1)
    bound = 2 * (xlogy(tables, tables) - xlogy(others, others)).sum(axis=1)
    bound = jnp.maximum(bound - _COST_OF_A_MISS * missed, 0.0)
    return jnp.where(missed <= _MARGIN_ERROR * tables.sum(axis=1), bound, jnp.nan)


class ModelFitter:
    """Runs those programs in batches, on the devices of a run."""

    def __init__(self, run: Run, n_histories: int) -> None:
        self._run = run._replace(total=_USUAL_CALL, ledger=None)
        self._n_histories = n_histories
        # The tables that are searched together.
        self.n_tables = min(_MOST_TABLES, power_of_two_below(_MOST_COUNTS // n_histories))
        self._batchers: dict[tuple[Callable[..., object], int], Batcher] = {}

    def fit(self, terms: TermArray, tables: Tables, rows: Index) -> tuple[ModelFits, Array]:
        """Fit each model to the table of its row. The coefficients are padded as the terms are."""
        coefficients = np.zeros(terms.shape)
        found = ModelFits(
            *(np.zeros(len(terms), dtype) for dtype in (float, float, float, np.int32))
        )
        for these, own in self._by_width(terms):
            members = own, LazyRows(tables, rows[these])
            fitted, x = self._batcher(_fit, own.shape[1], 0)(None, members)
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
        for these, own in self._by_width(terms):
            members = own, _resized(x[these], own.shape[1], 0.0)
            batcher = self._batcher(_least_deviances, own.shape[1], self.n_tables)
            bounds[these] = batcher(shared, members)
        return bounds[:, : len(tables)]

    def _by_width(self, terms: TermArray) -> list[tuple[Index, TermArray]]:
        sizes, which = np.unique((terms != PADDING).sum(axis=1), return_inverse=True)
        widths = np.array([round_up(size, least=_NARROWEST) for size in sizes])[which]
        groups = ((np.flatnonzero(widths == width), width) for width in np.unique(widths))
        return [(these, _resized(terms[these], width, PADDING)) for these, width in groups]

    def _batcher(self, function: Callable[..., T], width: int, n_tables: int) -> Batcher[T]:
        if (function, width) not in self._batchers:
            values = (width + n_tables) * (self._n_histories + width)
            plan = self._run.plan(Footprint(16 * values, 16 * (self._n_histories + n_tables)))
            self._batchers[function, width] = Batcher(function, plan)
        return self._batchers[function, width]


def _resized(values: Array, width: int, filler: float) -> np.ndarray:
    spare = max(width - values.shape[1], 0)
    return np.pad(values[:, :width], ((0, 0), (0, spare)), constant_values=filler)
