"""The result of `mle`: scores, profile likelihoods and the case bootstrap."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from capjax.errors import InputError, choose
from capjax.inference.bootstrap import (
    CoefficientBootstrap,
    case_counts,
    case_rows,
    run_bootstrap,
)
from capjax.inference.covariance import Scores
from capjax.inference.result import LikelihoodResult
from capjax.models.mle.maximum import FunctionResult
from capjax.problems.function.curvature import LocalCurvature, Surveyor
from capjax.problems.function.problem import optimize
from capjax.runtime.compiling import compiled
from capjax.runtime.devices import Devices
from capjax.solvers.control import Control
from capjax.solvers.preconditioner import (
    ROUND,
    Function,
    Preconditioner,
    ascend,
    take_rows,
    term_slopes,
)
from capjax.solvers.status import Status
from capjax.tables.frames import column, per_row

_LEVELLED = (Status.CONVERGED, Status.BOUNDARY, Status.SINGULAR)


def _by_row(function: Function, x: Array, data: Any) -> Array:
    values = function(x, data)
    return values.reshape(len(values), -1).sum(axis=1)


@compiled(static=1)
def _row_scores(function: Function, data: Any, x: Array, basis: Array) -> Array:
    at = jnp.zeros(basis.shape[1])
    return term_slopes(lambda z: _by_row(function, x + basis @ z, data), data, at)[1].T


def _refit(
    settings: tuple[Function, int], shared: tuple[Any, Preconditioner, Any], drawn: Array
) -> Any:
    """One replicate: `drawn` holds the weights of the rows, or for a summed function the rows."""
    (function, rows), (data, chart, box) = settings, shared

    def resampled(x: Array, data: Any) -> Array:
        if jnp.issubdtype(drawn.dtype, jnp.integer):
            return function(x, take_rows(data, rows, drawn))
        return jnp.where(drawn > 0, drawn * _by_row(function, x, data), 0.0)

    end = ascend(resampled, "newton", Control(xtol=1e-6), data, chart, 2 * ROUND)
    step = end.memory.inner.direction  # Taken unchecked, it squares the error that remains.
    x = chart.point(end.x + jnp.where(end.status == Status.CONVERGED.code, step, 0.0))
    drift = chart.basis @ step
    units = jnp.linalg.norm(chart.basis, axis=1)
    for bound in box:
        x = jnp.where(abs(x - bound) < 1e-11 * units, bound, x)
    relative = abs(drift) / units
    diverging = (end.status == Status.BOUNDARY.code) & (relative > 1e-2 * jnp.nanmax(relative))
    diverging &= jnp.isinf(jnp.where(drift > 0, box[1], box[0]))
    return jnp.where(diverging, jnp.sign(drift) * jnp.inf, x), end.status


class MLEResult(FunctionResult, LikelihoodResult):
    """A maximum-likelihood fit. `params`, `bse` and `gradient` have the structure of `start`."""

    @property
    def nobs(self) -> float:  # type: ignore[override]
        """The number of rows; NaN if the function gives a sum and there are no data."""
        return self._model.problem.rows or math.nan

    @property
    def df_resid(self) -> float:
        """The rows less the free parameters."""
        return self.nobs - self.n_free

    @property
    def scores(self) -> pd.DataFrame:
        """The gradient of each row's log-likelihood at the estimate."""
        index, frame = self._estimate.index, self._rows
        return pd.DataFrame(self._slopes(np.eye(len(index))), index=frame.index, columns=index)

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "case",
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
    ) -> CoefficientBootstrap:
        """Resample the rows and refit, in `vmap`-ed batches and under the same restrictions.

        Args:
            replicates: How many resamples.
            kind: "case": n rows drawn with replacement (Efron, 1979).
            seed: Replicate i depends only on this and on i. None draws one, kept as `seed`.
            batch_size: Replicates in one `vmap`. None suits the device.
            devices: "all", a number of them, or a list. None uses the first.
            progress: Whether to show a bar. None shows one in a terminal or a notebook.
        """
        choose("bootstrap", kind, ("case", "nonparametric"))
        if not self.converged:
            raise InputError(
                f"A fit with the status {self.status} cannot be bootstrapped. {self.message}"
            )
        problem, view, index = self._problem, self._view, self._estimate.index
        if not self._model.per_row:
            self._require_exchangeable()
        return run_bootstrap(
            _refit,
            (problem.function, problem.rows),
            (problem.data, problem.chart(view.x, view.strides, view.weight), problem.region.box),
            partial(case_counts if self._model.per_row else case_rows, rows=problem.rows),
            pd.Series(self._estimate.coefficients, index=index),
            bytes_each=32 * problem.rows * (len(index) + 1),
            replicates=replicates,
            seed=seed,
            batch_size=batch_size,
            devices=devices,
            progress=progress,
        )

    def _require_exchangeable(self) -> None:
        """A sum can be resampled only if all its rows are in the data, in no special order."""
        problem, x = self._problem, self._optimum.x
        order = np.random.default_rng(0).permutation(problem.rows)
        shuffled, repeated = (
            replace(problem, data=take_rows(problem.data, problem.rows, rows)).value(x)
            for rows in (order, order // 2)
        )
        if not np.isclose(shuffled, self.llf, rtol=1e-7) or repeated == self.llf:
            raise InputError(
                "This log-likelihood cannot be resampled by rows. Return one value for each row, "
                "or pass every array that has rows in `data`."
            )

    @cached_property
    def _view(self) -> LocalCurvature:
        """The likelihood at the estimate, in all directions that the equalities leave free."""
        problem = self._problem
        surveyor = Surveyor(problem, "newton", Control(), self._model.parameters.start)
        return surveyor.survey(self._optimum.x, problem.region.face().basis, 1.0)

    @property
    def _rows(self) -> pd.DataFrame:
        frame, rows = self._model.frame, self._model.problem.rows
        if frame is not None and len(frame) == rows:
            return frame
        data = self._model.problem.data
        named = data.items() if isinstance(data, dict) else ()
        columns = {name: v for name, v in named if getattr(v, "shape", None) == (rows,)}
        return pd.DataFrame(columns, index=pd.RangeIndex(rows))

    def _slopes(self, basis: np.ndarray) -> np.ndarray:
        if not self._model.per_row:
            raise InputError("Scores need a log-likelihood with one value for each row, not a sum.")
        problem = self._problem
        return _row_scores(problem.function, problem.data, self._optimum.x, basis)

    def _scores(self) -> Scores:
        values = self._slopes(self._estimate.basis)
        return Scores(values, np.ones(len(values)))

    def _per_row(self, source: Any, what: str) -> pd.Series:
        rows = self._rows
        return column(rows, source) if isinstance(source, str) else per_row(rows, source, what)

    def _profile_interval(self, j: int, se: float, critical: float) -> list[float]:
        if self.status not in _LEVELLED:
            raise InputError(f"A fit with the status {self.status} has no profile likelihood.")
        # A parameter on a bound has no standard error, and yet has room on one side.
        return super()._profile_interval(
            j, se if se > 0 else float(np.linalg.norm(self._view.basis[j])), critical
        )

    def _profile(self, j: int) -> Callable[[float], float]:
        problem, view = self._problem, self._view
        axis, solved = np.eye(len(view.x))[j], [view.x]

        def drop(value: float) -> float:
            held = replace(problem, region=problem.region.holding(axis, value))
            last = min(solved, key=lambda x: abs(x[j] - value))
            # First along the quadratic model's profile; failing that, moving little else.
            for metric in (view.basis, np.diag(np.linalg.norm(view.basis, axis=1))):
                start = held.region.nearest(last, metric, 1e-3)
                start = held.region.nearest(last, metric) if start is None else start
                if start is not None and (end := optimize(held, start)).status in _LEVELLED:
                    solved.append(end.x)
                    return 2 * (self.llf - end.value)
            return math.nan

        return drop

    def _edge(self, j: int, sign: int) -> float | None:
        edge = float(self._model.problem.region.box[sign > 0][j])
        return edge if math.isfinite(edge) else None

    def _notes(self) -> tuple[str, ...]:
        if not self._optimum.binding.any():
            return ()
        return (
            f"Standard errors and AIC take what binds ({self._binding_names()}) as an equality. "
            "Profile intervals and the bootstrap let it come free.",
        )

    def _title(self) -> str:
        return "Maximum likelihood"

    def _facts(self) -> dict[str, object]:
        rows = {"Observations": f"{self.nobs:,}"} if self._model.problem.rows else {}
        free = {"Free parameters": self.n_free}
        return {**rows, **free, **super()._facts(), **self._restriction_facts()}
