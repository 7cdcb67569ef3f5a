"""The result of `maximize`, and what `mle` shares with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from capjax.errors import InputError, listing
from capjax.inference.conditioning import condition_numbers
from capjax.inference.result import Estimate, Result
from capjax.inference.summary import Table
from capjax.models.parameters import Parameters
from capjax.problems.function.curvature import Derivatives
from capjax.problems.function.problem import Optimum
from capjax.runtime.compiling import compiled
from capjax.solvers.control import Control
from capjax.solvers.newton import QuadraticModel
from capjax.solvers.preconditioner import Function, Problem, observed
from capjax.solvers.status import Status


@dataclass(frozen=True)
class Model:
    """A checked call of `mle` or `maximize`."""

    problem: Problem
    parameters: Parameters
    method: Any
    control: Control
    frame: pd.DataFrame | None
    per_row: bool
    """Whether the function gives a value for each row."""

    @property
    def user_function(self) -> Any:
        """The function as it was given."""
        return self.problem.function.function  # type: ignore[attr-defined]


@compiled(static=1)
def _derivatives(function: Function, data: Any, x: Array) -> QuadraticModel:
    return observed(lambda x: function(x, data), data, x)


class FunctionResult(Result):
    """A maximum of a user's function. `params`, `bse` and `gradient` have the form of `start`."""

    def __init__(self, model: Model, optimum: Optimum) -> None:
        self._model, self._optimum = model, optimum
        # Rounding leaves the point near the walls that hold it; report it on them.
        x = model.problem.region.face(optimum.binding).settle(optimum.x)
        super().__init__(
            Estimate(
                index=model.parameters.index,
                coefficients=x,
                basis=optimum.basis,
                information=optimum.information,
                flat=optimum.flat,
                value=optimum.value,
                status=optimum.status,
                message="",
                n_iter=optimum.n_iter,
                trace=optimum.trace,
            )
        )
        self._estimate = replace(self._estimate, message=self._explained(), notes=self._notes())

    @property
    def method(self) -> str:
        """The name of the method; "optax" for an optimiser that was passed in."""
        return self._model.method if isinstance(self._model.method, str) else "optax"

    @property
    def control(self) -> Control:
        """The settings of the iteration."""
        return self._model.control

    @property
    def free(self) -> pd.Series:
        """Whether each parameter can move, given the equalities and the binding inequalities."""
        return pd.Series(self._estimate.basis.any(axis=1), index=self._estimate.index)

    @property
    def gradient(self) -> Any:
        """The gradient at the estimate. It need not be zero where a restriction binds."""
        return self._labelled(self._local.gradient)

    @property
    def hessian(self) -> pd.DataFrame:
        """The second derivatives at the estimate, in all parameters."""
        index = self._estimate.index
        return pd.DataFrame(-self._local.information, index=index, columns=index)

    @property
    def multipliers(self) -> pd.Series:
        """The Lagrange multiplier of each binding bound and constraint: gradient + A'm = 0."""
        rows, moving = self._binding_rows, ~self._model.parameters.fixed
        if not rows.size:
            return pd.Series([], dtype=float)
        matrix = self._model.problem.region.rows[0][rows][:, moving]
        norms = np.linalg.norm(matrix, axis=1)
        norms = np.where(norms > 0, norms, 1.0)
        values = np.linalg.lstsq(matrix.T / norms, -self._local.gradient[moving])[0] / norms
        return pd.Series(values, index=[self._row_name(row) for row in rows])

    def condition_numbers(self, *, normalize: bool = False) -> pd.Series:
        """The condition number of the Hessian's leading columns, as each parameter joins them.

        A jump points to a parameter that the earlier ones nearly determine. Fixed parameters are
        left out. `normalize` scales the Hessian to a unit diagonal, so that units do not count.
        """
        moving = ~self._model.parameters.fixed
        matrix = self._local.information[np.ix_(moving, moving)]
        if normalize:
            root = np.sqrt(np.abs(np.diag(matrix)))
            matrix = matrix / np.outer(*[np.where(root > 0, root, 1.0)] * 2)
        return pd.Series(condition_numbers(matrix), index=self._estimate.index[moving])

    @property
    def _problem(self) -> Problem:
        """The problem for further work, if what the function closes over is still the same."""
        problem, x, value = self._model.problem, self._optimum.x, self._optimum.value
        function = problem.function.current(x, problem.data)  # type: ignore[attr-defined]
        if function == problem.function:
            return problem
        problem = replace(problem, function=function)
        if not np.isclose(problem.value(x), value, rtol=1e-9, atol=0.0, equal_nan=True):
            raise InputError(
                "A variable that the function uses has changed since the fit. Fit again, or pass "
                "such values in `data`."
            )
        return problem

    @cached_property
    def _local(self) -> Derivatives:
        problem = self._problem
        frozen = problem.function.frozen  # type: ignore[attr-defined]
        thawed = replace(problem.function, frozen=(False,) * len(frozen))  # type: ignore[type-var]
        local = _derivatives(thawed, problem.data, self._optimum.x)
        if np.isfinite(local.information).all() or not any(frozen):
            return Derivatives(*local)
        local, fixed = (
            _derivatives(problem.function, problem.data, self._optimum.x),
            self._model.parameters.fixed,
        )
        information = np.where(fixed | fixed[:, None], np.nan, local.information)
        return Derivatives(local.value, np.where(fixed, np.nan, local.gradient), information)

    @property
    def _binding_rows(self) -> np.ndarray:
        """Rows of the region: its equality constraints, and the inequalities that bind."""
        region = self._model.problem.region
        equalities = len(region.lower) + np.flatnonzero(region.low == region.high)
        return np.union1d(equalities, region.inequalities.source[self._optimum.binding])

    @property
    def _names(self) -> pd.Index:
        """The parameters as a sentence names them."""
        index = self._estimate.index
        return index.map("params[{}]".format) if index.dtype.kind == "i" else index

    def _row_name(self, row: int) -> str:
        index = self._names
        return f"bound on {index[row]}" if row < len(index) else f"constraint {row - len(index)}"

    def _binding_names(self) -> str:
        sources = self._model.problem.region.inequalities.source[self._optimum.binding]
        return listing(map(self._row_name, sources))

    def _explained(self) -> str:
        status = self.status
        names = listing(self._names[self._unidentified()]) or "some parameters"
        if status is Status.CONVERGED and self._optimum.binding.any():
            return f"The fit reached a verified maximum, held by: {self._binding_names()}."
        if status is Status.BOUNDARY:
            return (
                f"There is no finite maximum: the objective levels off while still rising in "
                f"{names}. Set `bounds`, fix a parameter or simplify the model."
            )
        if status is Status.SINGULAR:
            return (
                f"The objective is flat in a direction that involves {names}, which cannot all be "
                "identified. Fix or remove one of them."
            )
        if status is Status.STALLED:
            return f"{status.message} If the range of a parameter ends here, give it `bounds`."
        return status.message

    def _notes(self) -> tuple[str, ...]:
        return ()

    def _restriction_facts(self) -> dict[str, object]:
        finishing = self._optimum.n_finishing
        then = f", then {finishing} Newton step{'s' * (finishing > 1)}" if finishing else ""
        facts = {
            "Method": self.method + then,
            "Fixed": listing(self._names[self._model.parameters.fixed], 8),
            "Binding": listing(map(self._row_name, self._binding_rows), 8),
        }
        return {label: text for label, text in facts.items() if text}

    def _heading(self, parameter: str) -> str:
        return "Parameters"

    def _labelled(self, values: np.ndarray) -> Any:
        return self._model.parameters.structure.labelled(values)

    def _structured(self, coefficients: Any) -> Any:
        return self._model.parameters.structure.unflatten(coefficients)


class MaximizeResult(FunctionResult):
    """The maximum of a function that is no likelihood, and so has no standard errors."""

    cov_kind = ""

    @property
    def value(self) -> float:
        """The objective at `params`."""
        return self._estimate.value

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter: `estimate` and `gradient`."""
        columns = {"estimate": self._estimate.coefficients, "gradient": self._local.gradient}
        return pd.DataFrame(columns, index=self._estimate.index)

    def _covariance_of(self, kind: str, groups: Any = None) -> np.ndarray:
        raise InputError("Standard errors need a likelihood: use cj.mle, or see `hessian`.")

    def _title(self) -> str:
        return "Maximisation"

    def _facts(self) -> dict[str, object]:
        return {"Objective": f"{self.value + 0.0:.10g}", **self._restriction_facts()}

    def _coefficient_tables(self, level: float) -> list[Table]:
        return [Table.of_frame("Parameters", self.tidy())]
