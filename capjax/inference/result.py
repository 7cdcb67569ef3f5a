"""What every fit offers: coefficients, covariances, intervals, the delta method and a summary."""

import math
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
import pandas as pd
from jax.extend.core import jaxpr_as_fun

from capjax.errors import InputError, choose
from capjax.inference.covariance import with_covariance
from capjax.inference.fit import Fit
from capjax.inference.intervals import wald_table
from capjax.inference.profile import profile_intervals
from capjax.remedies import either
from capjax.report.summary import Summary, Table, amount, number, p_value
from capjax.runtime.pickling import Picklable
from capjax.runtime.tracing import check_traceable, explaining_derivatives, require_numbers
from capjax.solvers.solution import Trace
from capjax.solvers.status import Status
from capjax.typing import Array, Coefficients

F = TypeVar("F", bound=Fit, covariant=True)


def fit_of(result: "Result[F] | F") -> F:
    """Return the fit behind a result that a user hands back, as to `lr_test`, or a fit itself."""
    return result._fit if isinstance(result, Result) else result


class Result(Picklable, Generic[F]):
    """A fitted model. Each kind of model adds its own members."""

    def __init__(self, fit: F) -> None:
        self._fit = fit

    @property
    def cov_kind(self) -> str:
        """The covariance behind `bse` and every interval."""
        return self._fit.cov_kind

    @property
    def params(self) -> Any:
        """The estimated coefficients."""
        return self._labelled(self._fit.estimates)

    @property
    def bse(self) -> Any:
        """The standard errors of `params`; NaN for one that is at a boundary or not identified."""
        return self._labelled(self._standard_errors())

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._fit.status

    @property
    def converged(self) -> bool:
        """Whether the fit reached a verified interior maximum."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, with the cause and a remedy."""
        return self._fit.message

    @property
    def n_iter(self) -> int:
        """The number of steps taken."""
        return int(self._fit.solution.n_iter)

    @property
    def trace(self) -> pd.DataFrame | None:
        """The objective (`value`) and coefficients at each step, under `Control(trace=True)`."""
        trace = self._fit.solution.trace
        if trace is None:
            return None
        index = self._fit.coordinates.index
        coefficients = trace.x @ self._fit.coordinates.matrix.T
        frame = pd.DataFrame(coefficients, columns=index).rename_axis("iteration")
        label = "value" if index.nlevels == 1 else ("value", "")
        frame.insert(0, label, self._traced_values(trace), allow_duplicates=True)
        return frame

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients."""
        fit = self._fit
        unknown = fit.diagnosis.is_flat(fit.basis)
        matrix = fit.basis @ fit.covariance @ fit.basis.T
        matrix = np.where(unknown | unknown[:, None], np.nan, matrix)
        return pd.DataFrame(matrix, index=fit.coordinates.index, columns=fit.coordinates.index)

    def with_cov(self, kind: object, *, groups: object = None) -> Self:
        """Return the same fit with another covariance, which every standard error then uses.

        Args:
            kind: "observed" or "expected" information; "bhhh", the outer product of the scores; a
                sandwich, "HC0" (or "sandwich" or "HC") to "HC5" or "HC4m"; "cluster"; or a matrix.
            groups: For "cluster": a column name, or a label for each row.
        """
        return self._with(with_covariance(self._current(), kind, groups))

    def conf_int(self, kind: str = "wald", level: float = 0.95) -> pd.DataFrame:
        """Return confidence limits `low` and `high` for the coefficients: "wald" or "profile".

        Both follow the dispersion and `with_cov`. Under a sandwich, cluster or given covariance,
        a profile's deviance is divided by the ratio of that variance to the model's.
        """
        if not isinstance(kind, str):
            raise InputError(f"Give the level by name: conf_int(level=0.95), not conf_int({kind}).")
        if choose("interval", kind, ("wald", "profile")) == "wald":
            return self._wald_table(level)[["low", "high"]]
        limits = profile_intervals(self._for_profiles(), level)
        return pd.DataFrame(limits, index=self._fit.coordinates.index, columns=["low", "high"])

    def delta_method(self, function: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """Return the `estimate`, `se`, `low` and `high` of a JAX function of the parameters.

        The function gets the coefficients keyed as in `params`, and returns a number, a vector or
        a dict of numbers.
        """

        def of_vector(coefficients: Coefficients) -> Any:
            value = function(self._structured(coefficients))
            require_numbers("The function", value, named=True)
            return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, float), value)

        if not callable(function):
            raise InputError(
                f"delta_method takes a function of the parameters, not {str(function)[:40]!r}."
            )
        centre = np.array(self._fit.coefficients)
        jaxpr, shapes = check_traceable("The function", of_vector, centre)
        with jax.enable_x64(True), explaining_derivatives():
            value = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(jaxpr)(centre))
            slopes = jax.jacfwd(jaxpr_as_fun(jaxpr))(centre)
        leaves = jax.tree.leaves_with_path(value)
        labels = [
            jax.tree_util.keystr(path, simple=True, separator=".")
            + (f"[{i}]" if np.ndim(leaf) else "")
            for path, leaf in leaves
            for i in range(np.size(leaf))
        ]
        estimate = np.concatenate([np.ravel(np.asarray(leaf)) for _, leaf in leaves])
        rows = np.vstack([np.asarray(s).reshape(-1, len(centre)) for s in jax.tree.leaves(slopes)])
        table = wald_table(estimate, self._standard_errors(rows), level, self._fit.t_df)
        frame = pd.DataFrame(table, index=labels if leaves[0][0] else None)
        return frame[["estimate", "se", "low", "high"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients: `estimate`, `se`, `statistic`, `p_value`, `low`, `high`."""
        return self._wald_table(level)

    def glance(self) -> pd.DataFrame:
        """Return the statistics of the whole fit, as one row."""
        ending = {"status": str(self.status), "n_iter": self.n_iter}
        return pd.DataFrame([self._statistics() | ending])

    def summary(self, level: float = 0.95) -> Summary:
        """Return a report to print or to publish. It abridges a term of over 20 coefficients."""
        facts = {
            **self._facts(),
            "Status": f"{self.status} after {self.n_iter} iterations",
            **({"Covariance": self.cov_kind} if self.cov_kind else {}),
        }
        if self._fit.clusters is not None:
            facts["Clusters"] = f"{self._fit.n_clusters:,}"
        whole = either("tidy()", "those of --json")
        coefficients = [table.abridged(whole) for table in self._coefficient_tables(level)]
        tables = [Table.of_facts("", facts), *coefficients, *self._tables(level)]
        return Summary(self._title(), tables, self._notes(level))

    def __repr__(self) -> str:
        return f"<{self._title()}: {self.status}>"

    def _with(self, fit: Fit) -> Self:
        """Wrap another fit in the same kind of result."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _fit=fit)
        return other

    def _standard_errors(self, gradients: Array | None = None) -> Array:
        """Return standard errors of the coefficients, or of quantities with these gradients."""
        basis = self._fit.basis
        return self._fit.standard_errors(basis if gradients is None else gradients @ basis)

    def _wald_table(self, level: float) -> pd.DataFrame:
        fit = self._fit
        table = wald_table(fit.estimates, self._standard_errors(), level, fit.t_df)
        return pd.DataFrame(table, index=fit.coordinates.index)

    def _coefficient_tables(self, level: float) -> list[Table]:
        tidy = self.tidy(level)
        share = f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"
        header = ("", "estimate", "se", "z" if self._fit.t_df is None else "t", "p", *share)
        groups: dict[str, list[tuple[str, ...]]] = {}
        for label, estimate, se, statistic, p, low, high in tidy.itertuples():
            group, term = label if tidy.index.nlevels == 2 else ("", label)
            ratio = "-" if math.isnan(statistic) else f"{statistic:.2f}"
            numbers = number(estimate), number(se), ratio, p_value(p), number(low), number(high)
            row = (str(term), *numbers)
            groups.setdefault(group, []).append(row)
        return [Table(self._heading(group), rows, header) for group, rows in groups.items()]

    # What a kind of model may override.

    def _title(self) -> str:
        return "Fit"

    def _heading(self, parameter: str) -> str:
        return "Coefficients"

    def _facts(self) -> dict[str, object]:
        """Return the lines at the top of the summary."""
        return {"Objective": amount(float(self._fit.solution.value))}

    def _tables(self, level: float) -> list[Table]:
        """Return the tables that follow the coefficients in the summary."""
        return []

    def _notes(self, level: float) -> list[str]:
        """Return the notes that end the summary."""
        return [*(() if self.converged else [self.message]), *self._fit.notes]

    def _statistics(self) -> dict[str, object]:
        """Return the columns of `glance`."""
        return {"value": float(self._fit.solution.value)}

    def _labelled(self, values: Coefficients) -> Any:
        """Put a value for each coefficient in the form of `params`."""
        return pd.Series(values, index=self._fit.coordinates.index, copy=True)

    def _structured(self, coefficients: Coefficients) -> Any:
        """Put traced coefficients in the form that a user's function gets."""
        index = self._fit.coordinates.index
        if index.nlevels == 1:
            return dict(zip(index, coefficients, strict=True))
        nested: dict[str, dict[str, Array]] = {}
        for (parameter, term), value in zip(index, coefficients, strict=True):
            nested.setdefault(parameter, {})[term] = value
        return nested

    def _traced_values(self, trace: Trace) -> Array:
        """Return the objective at each step, as the result reports it."""
        return trace.value

    def _current(self) -> F:
        """Return the fit, for work that evaluates the model again."""
        return self._fit

    def _for_profiles(self) -> Fit:
        """Return the fit whose likelihood is profiled."""
        return self._current()


class LikelihoodResult(Result[F]):
    """A fit by maximum likelihood, which has information criteria."""

    @property
    def nobs(self) -> float:
        """The sample size in BIC: the rows that have weight, or the sum of frequency weights."""
        return self._fit.rows.n_units

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, constants included."""
        return float(self._fit.solution.value)

    @property
    def n_free(self) -> int:
        """The number of freely estimated coefficients."""
        return self._fit.dim

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 llf. Weights for gaps add to k, as they do in `bic`."""
        return 2 * (self.n_free + self._fit.added_by_gaps) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log(n) - 2 llf."""
        return (self.n_free + self._fit.added_by_gaps) * math.log(self.nobs) - 2 * self.llf

    def _statistics(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("nobs", "n_free", "llf", "aic", "bic")}

    def _facts(self) -> dict[str, object]:
        criteria = f"{amount(self.aic)}, {amount(self.bic)}"
        return {"Log-likelihood": amount(self.llf), "AIC, BIC": criteria}
