"""What every fit offers: coefficients, covariances, intervals, the delta method and a summary."""

import copy
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import cloudpickle
import jax
import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, warn
from capjax.families.validation import check_traceable
from capjax.inference import covariance
from capjax.inference.covariance import Leverages, Scores
from capjax.inference.intervals import critical_value, profile_limit, two_sided_p
from capjax.inference.summary import Summary, Table, amount, number, p_value
from capjax.solvers.loop import Trace
from capjax.solvers.status import Status

_COVARIANCES = ("observed", "expected", "bhhh", "sandwich", *covariance.SANDWICHES, "cluster")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What a solver found.

    Linear algebra stays in well-scaled internal coordinates, one for each free direction. Fixed,
    constrained and aliased coefficients have none of their own.
    """

    index: pd.Index
    coefficients: np.ndarray
    basis: np.ndarray
    """(coefficients, coordinates): how the coefficients move with the internal coordinates."""
    information: np.ndarray
    """Minus the Hessian, in internal coordinates."""
    flat: np.ndarray | None = None
    """(coordinates, directions), orthonormal: where the information has vanished, at an edge."""
    value: float
    status: Status
    message: str
    n_iter: int
    trace: Trace | None = None
    """With `x` as coefficients."""
    notes: tuple[str, ...] = ()
    """Warnings other than `message` that the summary should repeat."""


class Result:
    """A fitted model. A subclass overrides the hooks at the end for what it can supply."""

    cov_kind: str = "observed"
    """The covariance behind `bse` and every Wald interval."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._chosen_covariance: np.ndarray | None = None

    @property
    def params(self) -> Any:
        """The estimated coefficients."""
        return self._labelled(self._estimate.coefficients)

    @property
    def bse(self) -> Any:
        """Their standard errors; NaN for one that is at a boundary or not identified."""
        return self._labelled(self._standard_errors())

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return self._estimate.status

    @property
    def converged(self) -> bool:
        """Whether the fit reached a verified interior maximum."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, with the cause and a remedy."""
        return self._estimate.message

    @property
    def n_iter(self) -> int:
        """The number of steps taken."""
        return self._estimate.n_iter

    @property
    def trace(self) -> pd.DataFrame | None:
        """The objective (`value`) and coefficients at each step, under `Control(trace=True)`."""
        trace, index = self._estimate.trace, self._estimate.index
        if trace is None:
            return None
        frame = pd.DataFrame(trace.x, columns=index).rename_axis("iteration")
        label = "value" if index.nlevels == 1 else ("value", "")
        frame.insert(0, label, trace.value, allow_duplicates=True)
        return frame

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        basis, index = self._estimate.basis, self._estimate.index
        unknown = self._unidentified()
        matrix = np.where(unknown | unknown[:, None], np.nan, basis @ self._covariance() @ basis.T)
        return pd.DataFrame(matrix, index=index, columns=index)

    def with_cov(self, kind: Any, *, groups: Any = None) -> Self:
        """The same fit with another covariance, which every standard error then uses.

        Args:
            kind: "observed" or "expected" information; "bhhh", the outer product of the scores; a
                sandwich, "HC0" (or "sandwich") to "HC5" or "HC4m"; "cluster"; or a matrix.
            groups: For "cluster": a column name, or a label for each row.
        """
        name = choose("covariance", kind, _COVARIANCES) if isinstance(kind, str) else "given"
        if (name == "cluster") != (groups is not None):
            raise InputError('with_cov("cluster") needs `groups=`, and no other kind takes them.')
        matrix = self._given(kind) if name == "given" else self._covariance_of(name, groups)
        other = copy.copy(self)
        other.cov_kind, other._chosen_covariance = name, matrix
        return other

    def conf_int(self, kind: str = "wald", level: float = 0.95) -> pd.DataFrame:
        """Confidence limits `low` and `high` for the coefficients: "wald" or "profile"."""
        if not isinstance(kind, str):
            raise InputError(
                f"Give the level by name: conf_int(level=0.95), not conf_int({kind!r})."
            )
        critical = critical_value(level, self._t_df())
        centre, se = self._estimate.coefficients, self._standard_errors()
        if choose("interval", kind, ("wald", "profile")) == "wald":
            limits = np.column_stack([centre - critical * se, centre + critical * se])
        else:
            limits = np.array([self._profile_interval(j, se[j], critical) for j in range(len(se))])
        return pd.DataFrame(limits, index=self._estimate.index, columns=["low", "high"])

    def delta_method(self, function: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """The `estimate`, `se`, `low` and `high` of a JAX function of the parameters.

        The function gets the coefficients keyed as in `params`, and returns a number, a vector or
        a dict of numbers.
        """

        def of_vector(coefficients: Any) -> Any:
            return function(self._structured(coefficients))

        centre = np.array(self._estimate.coefficients)
        check_traceable("The function", of_vector, centre)
        with jax.enable_x64(True):
            value, slopes = of_vector(jax.numpy.asarray(centre)), jax.jacfwd(of_vector)(centre)
        leaves = jax.tree.leaves_with_path(value)
        labels = [
            jax.tree_util.keystr(path, simple=True, separator=".")
            + (f"[{i}]" if np.ndim(leaf) else "")
            for path, leaf in leaves
            for i in range(np.size(leaf))
        ]
        estimate = np.concatenate([np.ravel(np.asarray(leaf)) for _, leaf in leaves])
        rows = np.vstack([np.asarray(s).reshape(-1, len(centre)) for s in jax.tree.leaves(slopes)])
        se = self._se_of(rows @ self._estimate.basis)
        margin = critical_value(level, self._t_df()) * se
        columns = {
            "estimate": estimate,
            "se": se,
            "low": estimate - margin,
            "high": estimate + margin,
        }
        return pd.DataFrame(columns, index=labels if leaves[0][0] else None)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each coefficient: `estimate`, `se`, `statistic`, `p_value`, `low`, `high`."""
        centre, se = self._estimate.coefficients, self._standard_errors()
        statistic = centre / np.where(se > 0, se, np.nan)
        columns = {"estimate": centre, "se": se, "statistic": statistic}
        frame = pd.DataFrame(columns, index=self._estimate.index)
        limits = self.conf_int(level=level).to_numpy()
        p_values = two_sided_p(statistic, self._t_df())
        return frame.assign(p_value=p_values, low=limits[:, 0], high=limits[:, 1])

    def glance(self) -> pd.DataFrame:
        """The statistics of the whole fit, as one row."""
        return pd.DataFrame(
            [{**self._statistics(), "status": str(self.status), "n_iter": self.n_iter}]
        )

    def summary(self, level: float = 0.95) -> Summary:
        """A report of the fit, as text and as HTML."""
        facts = {
            **self._facts(),
            "Status": f"{self.status} after {self.n_iter} iterations",
            **({"Covariance": self.cov_kind} if self.cov_kind else {}),
        }
        tables = [Table.of_facts("", facts), *self._coefficient_tables(level), *self._tables(level)]
        notes = [*(() if self.converged else [self.message]), *self._estimate.notes]
        return Summary(self._title(), tables, notes)

    def __repr__(self) -> str:
        return f"<{self._title()}: {self.status}>"

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)  # A fit may hold the user's own functions.

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(pickle.loads(state))

    def _announce(self) -> Self:
        """Warn of a doubtful fit. Each entry point calls this once."""
        if not self.converged:
            edge = self.status is Status.BOUNDARY
            warn(self.message, BoundaryWarning if edge else ConvergenceWarning)
        return self

    def _covariance(self) -> np.ndarray:
        """The current covariance, in internal coordinates."""
        chosen = self._chosen_covariance
        return self._default_covariance if chosen is None else chosen

    @cached_property
    def _default_covariance(self) -> np.ndarray:
        return self._covariance_of(type(self).cov_kind)

    def _covariance_of(self, kind: str, groups: Any = None) -> np.ndarray:
        flat = self._estimate.flat
        if kind in ("observed", "expected"):
            return covariance.invert(self._information(kind), flat)
        scores = self._scores()
        if kind == "bhhh":
            return covariance.invert(covariance.meat("HC0", scores, None), flat)
        if kind == "cluster":
            middle = covariance.clustered_meat(scores, self._per_row(groups, "`groups`"))
        elif kind in ("sandwich", "HC0"):
            middle = covariance.meat("HC0", scores, None)
        else:
            middle = covariance.meat(kind, scores, self._leverages())
        bread = covariance.invert(self._information("observed"), flat)
        return bread @ middle @ bread

    def _given(self, matrix: Any) -> np.ndarray:
        return covariance.given(matrix, self._estimate.index, self._estimate.basis)

    def _se_of(self, slopes: np.ndarray) -> np.ndarray:
        """The standard error of each quantity whose internal gradient is a row of `slopes`."""
        variance = ((slopes @ self._covariance()) * slopes).sum(axis=1)
        return np.where(self._unidentified(slopes), np.nan, np.sqrt(np.maximum(variance, 0.0)))

    def _standard_errors(self) -> np.ndarray:
        return self._se_of(self._estimate.basis)

    def _unidentified(self, slopes: np.ndarray | None = None) -> np.ndarray:
        slopes, flat = self._estimate.basis if slopes is None else slopes, self._estimate.flat
        if flat is None:
            return np.zeros(len(slopes), dtype=bool)
        return np.linalg.norm(slopes @ flat, axis=1) > 1e-4 * np.linalg.norm(slopes, axis=1)

    def _profile_interval(self, j: int, se: float, critical: float) -> list[float]:
        centre = float(self._estimate.coefficients[j])
        if se == 0:
            return [centre, centre]
        step = se if math.isfinite(se) else float(np.linalg.norm(self._estimate.basis[j]))
        return [
            profile_limit(self._profile(j), centre, sign * step, critical, self._edge(j, sign))
            for sign in (-1, 1)
        ]

    def _coefficient_tables(self, level: float) -> list[Table]:
        tidy = self.tidy(level)
        share = f"{50 * (1 - level):.4g}%", f"{50 * (1 + level):.4g}%"
        header = ("", "estimate", "se", "z" if self._t_df() is None else "t", "p", *share)
        groups: dict[str, list[tuple[str, ...]]] = {}
        for label, estimate, se, statistic, p, low, high in tidy.itertuples():
            group, term = label if tidy.index.nlevels == 2 else ("", label)
            ratio = "-" if math.isnan(statistic) else f"{statistic:.2f}"
            row = (
                str(term),
                number(estimate),
                number(se),
                ratio,
                p_value(p),
                number(low),
                number(high),
            )
            groups.setdefault(group, []).append(row)
        return [Table(self._heading(group), rows, header) for group, rows in groups.items()]

    # Hooks.

    def _title(self) -> str:
        return "Fit"

    def _heading(self, parameter: str) -> str:
        return "Coefficients"

    def _facts(self) -> dict[str, object]:
        """The lines at the top of the summary."""
        return {"Objective": amount(self._estimate.value)}

    def _tables(self, level: float) -> list[Table]:
        """Tables that follow the coefficients in the summary."""
        return []

    def _statistics(self) -> dict[str, object]:
        """The columns of `glance`."""
        return {"value": self._estimate.value}

    def _labelled(self, values: np.ndarray) -> Any:
        """A value for each coefficient, in the form of `params`."""
        return pd.Series(values, index=self._estimate.index, copy=True)

    def _structured(self, coefficients: Any) -> Any:
        """Traced coefficients in the form that a user's function gets."""
        index = self._estimate.index
        if index.nlevels == 1:
            return dict(zip(index, coefficients, strict=True))
        nested: dict[str, dict[str, Any]] = {}
        for (parameter, term), value in zip(index, coefficients, strict=True):
            nested.setdefault(parameter, {})[term] = value
        return nested

    def _t_df(self) -> float | None:
        """Degrees of freedom for t quantiles, or None for normal ones."""
        return None

    def _information(self, kind: str) -> np.ndarray:
        """The "observed" or "expected" information, in internal coordinates."""
        if kind == "expected":
            raise InputError('This model has no expected information. Use "observed" or "bhhh".')
        return self._estimate.information

    def _scores(self) -> Scores:
        raise InputError("This covariance needs a log-likelihood with one value for each row.")

    def _leverages(self) -> Leverages | None:
        return None

    def _per_row(self, source: Any, what: str) -> pd.Series:
        """A column name or an array, as one value for each row of `_scores`."""
        raise InputError(f"This fit has no rows to which {what} could belong.")

    def _profile(self, j: int) -> Callable[[float], float]:
        """Twice the fall in the log-likelihood as a function of the value of coefficient j."""
        raise InputError('This fit has no profile likelihood. Use kind="wald".')

    def _edge(self, j: int, sign: int) -> float | None:
        """The bound on coefficient j below (-1) or above (1), if it has one."""
        return None


class LikelihoodResult(Result):
    """A fit by maximum likelihood, which has information criteria."""

    nobs: float
    """The sample size in BIC."""

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, constants included."""
        return self._estimate.value

    @property
    def n_free(self) -> int:
        """The number of freely estimated coefficients."""
        return self._estimate.basis.shape[1]

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 k - 2 llf."""
        return 2 * self.n_free - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log(n) - 2 llf."""
        return self.n_free * math.log(self.nobs) - 2 * self.llf

    def _statistics(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("nobs", "n_free", "llf", "aic", "bic")}

    def _facts(self) -> dict[str, object]:
        return {
            "Log-likelihood": amount(self.llf),
            "AIC, BIC": f"{amount(self.aic)}, {amount(self.bic)}",
        }
