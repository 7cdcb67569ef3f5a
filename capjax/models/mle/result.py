"""The fit of a user's function, and the results of `maximize` and `mle`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import jax
import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing
from capjax.inference.bootstrap.bca import Jackknifed
from capjax.inference.bootstrap.fingerprints import (
    describe_fit,
    describe_function,
    describe_scheme,
    settings,
)
from capjax.inference.bootstrap.result import (
    CoefficientBootstrap,
    bootstrap_coefficients,
    jackknife_coefficients,
    resampled_cases,
)
from capjax.inference.diagnosis import Vocabulary, explained
from capjax.inference.fit import Fit
from capjax.inference.influence import Influence, influence
from capjax.inference.matrices import condition_numbers
from capjax.inference.result import LikelihoodResult, Result
from capjax.models.functions import Checked
from capjax.models.mle.inputs import Flattened
from capjax.models.parameters import Parameters
from capjax.problems.causes import Active
from capjax.problems.function.members import cost_of
from capjax.problems.function.objective import shapes_of
from capjax.problems.function.problem import FunctionProblem
from capjax.report.summary import Table
from capjax.resampling.jackknife import Jackknife
from capjax.resampling.rows import RowSampler
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.fingerprint import Fingerprint, checksums
from capjax.resampling.runs.request import collective
from capjax.resampling.runs.run import Run
from capjax.runtime.devices import Devices
from capjax.solvers.control import Control
from capjax.solvers.external.driver import take_rows
from capjax.solvers.methods import Method
from capjax.solvers.newton import QuadraticModel
from capjax.solvers.status import Status
from capjax.tables.rows import Rows
from capjax.tolerances import SAME_VALUE
from capjax.typing import Coefficients, Index

_BOUNDS_HINT = "If the range of a parameter ends here, give it `bounds`."
_STATUSES = {
    Status.STALLED: f"{Status.STALLED.message} {_BOUNDS_HINT}",
    Status.NONFINITE_VALUE: (
        "The objective became infinite. That may be rounding, as in log(1 - exp(-x)) for a tiny x, "
        "which jnp.expm1 and jnp.log1p avoid; or it may have no maximum, as when its sign is wrong."
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionFit(Fit[FunctionProblem, Rows]):
    """A maximum of a user's function."""

    function: object  # The user's, which the problem holds only weakly.
    parameters: Parameters
    method: Method
    control: Control

    def worded(self) -> Self:
        """Add the fit's message, and a note on the restrictions that bind."""
        fit = explained(self, Vocabulary("objective", self.parameters.names, _STATUSES))
        if not (binding := listing(fit.restriction_names(fit.active))):
            return fit
        note = (
            f"Standard errors and AIC take what binds ({binding}) as an equality. Profile "
            "intervals and the bootstrap let it come free."
        )
        verified = f"The fit reached a verified maximum, held by: {binding}."
        message = verified if fit.converged else fit.message
        return replace(fit, message=message, notes=fit.notes + (note,) * self.problem.likelihood)

    @property
    def active(self) -> Index:
        """The rows of the feasible set whose inequalities bind."""
        masks = [cause.inequalities for cause in self.diagnosis.causes if isinstance(cause, Active)]
        return self.problem.feasible.inequalities.source[masks[0] if masks else slice(0)]

    @property
    def binding(self) -> Index:
        """The rows of the feasible set that bind, its equality constraints included."""
        feasible = self.problem.feasible
        equalities = len(feasible.lower) + np.flatnonzero(feasible.low == feasible.high)
        return np.union1d(equalities, self.active)

    def restriction_names(self, rows: Index) -> list[str]:
        """Name rows of the feasible set, as "bound on sigma" or "constraint 0"."""
        names = self.parameters.names
        size = len(names)
        return [f"bound on {names[r]}" if r < size else f"constraint {r - size}" for r in rows]

    def refreshed(self) -> Self:
        """Return the fit for further work, or refuse if what the function captures has changed."""
        problem = self.problem
        assert isinstance(problem.function, Checked)
        x = problem.smooth.inset(self.solution.x)

        def same(function: Checked) -> bool:
            value = replace(problem, function=function).smooth.value(x)
            return bool(np.isclose(value, self.solution.value, SAME_VALUE, 0.0, equal_nan=True))

        function = problem.function.refreshed(x, problem.data, same)
        return replace(self, problem=replace(problem, function=function))

    @cached_property
    def quadratic(self) -> QuadraticModel:
        """The derivatives in all parameters; NaN in fixed ones that cannot be differentiated."""
        problem = self.refreshed().problem
        checked = problem.function
        assert isinstance(checked, Checked)
        flat = checked.function
        assert isinstance(flat, Flattened)

        def derivatives(frozen: tuple[bool, ...]) -> QuadraticModel:
            function = replace(checked, function=replace(flat, frozen=frozen))
            x = problem.smooth.inset(self.solution.x)
            return replace(problem, function=function).summed.in_parameters(x)

        model = derivatives((False,) * len(flat.frozen))
        if np.isfinite(model.information).all() or not any(flat.frozen):
            return model
        value, gradient, information = derivatives(flat.frozen)
        fixed = self.parameters.fixed
        information = np.where(fixed | fixed[:, None], np.nan, information)
        return QuadraticModel(value, np.where(fixed, np.nan, gradient), information)


class FunctionResult(Result[FunctionFit]):
    """A maximum of a user's function. `params`, `bse` and `gradient` have the form of `start`."""

    @property
    def method(self) -> str:
        """The name of the method; "optax" for an optimiser that was passed in."""
        return self._fit.method if isinstance(self._fit.method, str) else "optax"

    @property
    def control(self) -> Control:
        """The settings of the iteration."""
        return self._fit.control

    @property
    def free(self) -> pd.Series:
        """Whether each parameter can move, given the equalities and the binding inequalities."""
        return pd.Series(self._fit.basis.any(axis=1), index=self._fit.coordinates.index)

    @property
    def gradient(self) -> Any:
        """The gradient at the estimate. It need not be zero where a restriction binds."""
        return self._labelled(self._fit.quadratic.gradient)

    @property
    def hessian(self) -> pd.DataFrame:
        """The second derivatives at the estimate, in all parameters."""
        index = self._fit.coordinates.index
        return pd.DataFrame(-self._fit.quadratic.information, index=index, columns=index)

    @property
    def multipliers(self) -> pd.Series:
        """The Lagrange multiplier of each binding bound and constraint: gradient + A'm = 0."""
        fit = self._fit
        if not fit.binding.size:
            return pd.Series([], dtype=float)
        moving = ~fit.parameters.fixed
        matrix = fit.problem.feasible.rows[0][fit.binding][:, moving]
        norms = np.linalg.norm(matrix, axis=1)
        norms = np.where(norms > 0, norms, 1.0)
        values = np.linalg.lstsq(matrix.T / norms, -fit.quadratic.gradient[moving])[0] / norms
        return pd.Series(values, index=fit.restriction_names(fit.binding))

    def condition_numbers(self, *, normalize: bool = False) -> pd.Series:
        """Return the condition number of the Hessian's leading columns, as each one joins them.

        A jump points to a parameter that the earlier ones nearly determine. Fixed parameters are
        left out. `normalize` scales the Hessian to a unit diagonal, so that units do not count.
        """
        moving = ~self._fit.parameters.fixed
        matrix = self._fit.quadratic.information[moving][:, moving]
        if normalize:
            root = np.sqrt(np.abs(np.diag(matrix)))
            matrix = matrix / np.outer(*[np.where(root > 0, root, 1.0)] * 2)
        return pd.Series(condition_numbers(matrix), index=self._fit.coordinates.index[moving])

    def predict(self, *args: object, **options: object) -> NoReturn:
        """Refuse, as a bare function has no mean. `delta_method` gives any other quantity."""
        raise InputError(
            "A function of the parameters does not say what the mean of a row is. Write the "
            "prediction as such a function, and pass it to `delta_method`."
        )

    def _restriction_facts(self) -> dict[str, object]:
        fit = self._fit
        finishing = fit.solution.n_finishing
        then = f", then {finishing} Newton step{'s' * (finishing > 1)}" if finishing else ""
        facts = {
            "Method": self.method + then,
            "Fixed": listing(np.array(fit.parameters.names)[fit.parameters.fixed], 8),
            "Binding": listing(fit.restriction_names(fit.binding), 8),
        }
        return {label: text for label, text in facts.items() if text}

    def _heading(self, parameter: str) -> str:
        return "Parameters"

    def _labelled(self, values: Coefficients) -> Any:
        return self._fit.parameters.structure.labelled(values)

    def _structured(self, coefficients: Coefficients) -> Any:
        return self._fit.parameters.structure.unflatten(coefficients)

    def _current(self) -> FunctionFit:
        return self._fit.refreshed()


class MaximizeResult(FunctionResult):
    """The maximum of a function that is no likelihood, and so has no standard errors."""

    @property
    def value(self) -> float:
        """The objective at `params`."""
        return float(self._fit.solution.value)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return one row for each parameter: `estimate` and `gradient`."""
        columns = {"estimate": self._fit.coefficients, "gradient": self._fit.quadratic.gradient}
        return pd.DataFrame(columns, index=self._fit.coordinates.index)

    def _title(self) -> str:
        return "Maximisation"

    def _facts(self) -> dict[str, object]:
        return {"Objective": f"{self.value + 0.0:.10g}", **self._restriction_facts()}

    def _coefficient_tables(self, level: float) -> list[Table]:
        return [Table.of_frame("Parameters", self.tidy())]


class MLEResult(FunctionResult, LikelihoodResult[FunctionFit]):
    """A maximum-likelihood fit. `params`, `bse` and `gradient` have the structure of `start`."""

    @property
    def nobs(self) -> float:
        """The number of rows, or the sum of their weights; NaN for a sum without data."""
        return round(super().nobs) or math.nan

    @property
    def df_resid(self) -> float:
        """`nobs` less the free parameters."""
        return self.nobs - self.n_free

    @property
    def scores(self) -> pd.DataFrame:
        """The gradient at the estimate of the log-likelihood of one unit in each row."""
        fit = self._current()
        rows = fit.problem.rows(fit.solution.x, fit.coordinates.matrix, "observed")
        gradients = rows.jacobian[0].toarray()
        return pd.DataFrame(gradients.T, index=fit.rows.index, columns=fit.coordinates.index)

    def influence(self) -> Influence:
        """Measure each row's influence: `dfbeta` is Vs for its score s, and Cook's s'Vs / k."""
        return influence(self._current())

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "case",
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> CoefficientBootstrap:
        """Resample the rows, or the clusters of `with_cov`, and refit under the same restrictions.

        Args:
            replicates: How many resamples.
            kind: "case": n rows drawn with replacement (Efron, 1979).
            seed: Replicate i depends only on this and on i. None draws one, kept as `seed`.
            batch_size: Replicates in one `vmap`. None suits the device.
            devices: "all", a number of them, or a list. None uses the first.
            progress: Whether to show a bar. None shows one in a terminal or a notebook.
            checkpoint: A folder that keeps finished replicates, for a later call to go on from.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            choose("bootstrap", kind, ("case", "nonparametric"))
            fit = self._current()
            fit.require("cannot be bootstrapped", [Status.CONVERGED])
            if not fit.problem.per_row:
                _require_exchangeable(fit)
            run = request.start(partial(_describe, fit))
            return bootstrap_coefficients(fit, _case_sampler(fit, run), partial(_jackknife, fit))

    def _title(self) -> str:
        return "Maximum likelihood"

    def _facts(self) -> dict[str, object]:
        rows = {"Observations": f"{self.nobs:,}"} if self._fit.problem.n_rows else {}
        free = {"Free parameters": self.n_free}
        return {**rows, **free, **super()._facts(), **self._restriction_facts()}


def _describe(fit: FunctionFit) -> Fingerprint:
    """Identify the bootstrap. Rows get unequal weights, as the function may hold rows itself."""
    problem = fit.problem
    weights = fit.rows.frequency * np.linspace(1, 2, problem.n_rows)
    smooth = (problem.reweighted(weights) if problem.per_row else problem).smooth
    return {
        **describe_scheme("a likelihood", "case"),
        "the data": checksums(jax.tree.leaves(problem.data)),
        "the restrictions": settings(*jax.tree.leaves(problem.feasible)),
        **describe_function("the log-likelihood", lambda x: smooth.value(smooth.inset(x)), fit),
        **describe_fit(fit),
    }


def _case_sampler(fit: FunctionFit, run: Run) -> RowSampler:
    problem, x = fit.problem, fit.solution.x
    count = problem.n_rows
    draw = resampled_cases(fit, run.seed, count)
    bytes_each = 32 * count * (len(x) + 1)
    near = problem.about(x)
    cost = cost_of((problem.function, problem.n_left_out, shapes_of(near)), count, len(x))
    return RowSampler(problem, near, x, draw, run, count, bytes_each, cost=cost)


def _jackknife(fit: FunctionFit, run: Run) -> Jackknifed:
    """Refit without each unit. A function that gives a sum is handed shorter data."""
    if not fit.problem.per_row:
        count = Jackknife.of(fit.rows.frequency).left_out.shape[1]
        fit = replace(fit, problem=replace(fit.problem, n_left_out=count))
    return jackknife_coefficients(fit, partial(_case_sampler, fit), run)


def _require_exchangeable(fit: FunctionFit) -> None:
    """Refuse to resample a sum, unless all its rows are in the data, in no special order."""
    problem = fit.problem
    x = problem.smooth.inset(fit.solution.x)
    order = np.random.default_rng(0).permutation(problem.n_rows)
    shuffled, repeated = (
        replace(problem, data=take_rows(problem.data, problem.n_rows, rows)).smooth.value(x)
        for rows in (order, order // 2)
    )
    if (
        not np.isclose(shuffled, fit.solution.value, 100 * SAME_VALUE)
        or repeated == fit.solution.value
    ):
        raise InputError(
            "This log-likelihood cannot be resampled by rows. Return one value for each row, or "
            "pass every array that has rows in `data`."
        )
