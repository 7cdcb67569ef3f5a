"""The result of `estimate_from_lists`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing, whole_number
from capjax.inference.fit import Fit
from capjax.popsize.bootstrap import PopsizeBootstrap, bootstrap
from capjax.popsize.checks import Checks
from capjax.popsize.lists import overlaps
from capjax.popsize.lists.estimator import ListsEstimator
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.functions import FunctionModel
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.profile import profile, with_profile
from capjax.popsize.lists.samples import simulate
from capjax.popsize.profile import SizeProfile
from capjax.popsize.result import SizeResult
from capjax.popsize.size import PopulationSize, name_interval, own_answer, size_statistics
from capjax.report.plots import frequencies, sizes
from capjax.report.plots.axes import Axes
from capjax.report.plots.overlaps import overlaps as plot_overlaps
from capjax.report.summary import Summary, amount
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.runtime.devices import Devices
from capjax.typing import Array, Coefficients

PLOTS = ("overlaps", "marginal", "strata", "profile")


class ListsResult(SizeResult[ListsFit]):
    """A fitted model of capture histories. `popsize` holds the estimate of N.

    For a formula, `params` is a Series, in which a sparse table can make a coefficient infinite or
    NaN. For a `log_prob` it has the form of `start`, and at a boundary is where the fit stopped.
    """

    @property
    def popsize(self) -> PopulationSize:
        """The estimate of N, with its standard error and intervals."""
        return with_profile(self._fit)

    @property
    def verdict(self) -> str:
        """What the data say of N: "finite", "infinite", "none_unseen" or "unidentified".

        It is "failed" if the fit did not finish. `message` names the lists at fault.
        """
        return self._fit.verdict

    @property
    def lists(self) -> list[str]:
        """The names of the lists, in the order of a history."""
        return list(self._fit.rows.lists)

    @property
    def n_missing(self) -> int:
        """The rows that lack a covariate. Their units count too."""
        return self._fit.rows.n_missing

    @property
    def deviance(self) -> float:
        """Twice the fall in log-likelihood from a perfect fit to each set of covariates."""
        return overlaps.deviance(self._fit)

    @property
    def df_resid(self) -> int:
        """The degrees of freedom of `deviance`. A history that cannot occur adds none."""
        return overlaps.residual_df(self._current())

    def overlaps(self) -> pd.DataFrame:
        """Tabulate the `observed` and `fitted` units of each history, with Pearson's `residual`.

        With more than ten lists it has only the histories that occur.

        >>> table = {"A": [1, 0, 1], "B": [0, 1, 1], "n": [60, 30, 20]}
        >>> cj.estimate_from_lists("~ n_lists", table, ["A", "B"], weights="n").overlaps().round(1)
                 observed  fitted  residual
        history
        10             60    45.0       2.2
        01             30    45.0      -2.2
        11             20    20.0       0.0
        """
        return overlaps.overlaps(self._current())

    def marginal_frequencies(self) -> pd.DataFrame:
        """Tabulate the `observed` and `fitted` units on each number of lists, from zero."""
        return overlaps.marginal_frequencies(self._current())

    def predict(self) -> pd.DataFrame:
        """Give each row that holds units its `p_seen`, and its `contribution` 1 / p_seen to N."""
        each = self._fit.contributions
        return pd.DataFrame({"p_seen": 1 / each, "contribution": each}, index=self._fit.rows.index)

    def check(self) -> Checks:
        """Check whether N can be trusted, giving `passed` and a `table`. `summary()` does too.

        - "estimate": N is finite, and above the number observed.
        - "overlaps": the units with each history are those that the fit expects. It is left out
          where the histories are too many to list.

        Passing proves nothing of the unseen: models that fit equally well can differ there.
        """
        return Checks(self._fit.model.name, overlaps.outcomes(self._current()))

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str | None = None,
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> PopsizeBootstrap:
        """Refit many resamples, in batches. The arguments are those of `PopsizeResult`.

        Args:
            kind: "parametric" draws the histories of a population of N from the fit, and so must
                list them all. "semiparametric" draws how many units are seen, and then resamples
                observed units. "nonparametric" resamples exactly n units. None is the first, or
                the second under gaps or clusters.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            if kind is None:
                kind = "parametric" if self._fit.sampling.is_simple else "semiparametric"
            return bootstrap(ListsEstimator(self._current()), kind, request)

    def simulate(
        self, replicates: int | None = None, *, population: bool = False, seed: int | None = None
    ) -> pd.DataFrame:
        """Draw a history for every unit, as a column of zeros and ones for each list.

        The index gives the row of the data that the unit is like, and `attrs["seed"]` the seed.

        Args:
            replicates: With a number, the columns are (replicate, list), so `[0]` is the first.
            population: False draws the observed units again, given that they are seen. True draws
                all N members, the unseen included, as in `PopsizeResult.simulate`.
            seed: Fixes the draws.

        >>> table = {"A": [1, 0, 1], "B": [0, 1, 1], "n": [60, 30, 20]}
        >>> fit = cj.estimate_from_lists("~ A + B", table, ["A", "B"], weights="n")
        >>> fit.simulate(seed=1).shape, fit.simulate(3, population=True, seed=1)[0].shape
        ((110, 2), (200, 2))
        """
        return simulate(self._current(), replicates, population, seed)

    def profile(self) -> SizeProfile:
        """Return the profile likelihood of N: multinomial, or with covariates empirical."""
        return profile(self._current())

    def plot(
        self,
        kind: str = "overlaps",
        *,
        ax: Axes | None = None,
        most: int = 40,
        by: object = None,
        interval: str = "lognormal",
        level: float = 0.95,
    ) -> Axes:
        """Draw on `ax`, or on a new figure, and return the axes.

        The kinds, with their options:

        - "overlaps": observed and fitted units for the `most` largest histories.
        - "marginal": the same by the number of lists that a unit is on.
        - "strata": with intervals (`by`, `interval`, `level`).
        - "profile": the profile likelihood of N (`level`).
        """
        kind = choose("plot", kind, PLOTS)
        if kind == "strata":
            table = self.strata(by, interval=interval, level=level)
            return sizes.strata(table, name_interval(interval, level), ax)
        if by is not None:
            raise InputError('`by` belongs to plot("strata", by=...).')
        if kind == "profile":
            return self.profile().plot(ax, level=level)
        if kind == "marginal":
            return frequencies.marginal(self.marginal_frequencies(), ax)
        return plot_overlaps(self.overlaps(), self.lists, whole_number("most", most), ax)

    def summary(self, level: float = 0.95) -> Summary:
        """Report the fit, beginning with N, its interval and the verdict of `check`."""
        return self.check().leading(super().summary(level), own_answer(self.popsize, level))

    def _current(self) -> ListsFit:
        return self._fit.refreshed()

    def _for_profiles(self) -> Fit:
        """Let no history vanish, so that an infinite coefficient has a finite limit on one side."""
        fit = self._current()
        if not isinstance(model := fit.model, LogLinear):
            return fit
        sample = model.sample(fit.cells, model.whole_face)
        whole = replace(fit.problem, data=sample, feasible=model.feasible, start=model.start)
        return replace(fit, problem=whole)

    def _standard_errors(self, gradients: Array | None = None) -> Array:
        """Give a formula's coefficient on its bound NaN, and a function's zero, as in `mle`."""
        errors = super()._standard_errors(gradients)
        if gradients is not None or isinstance(self._fit.model, FunctionModel):
            return errors
        return np.where(self._fit.basis.any(axis=1), errors, np.nan)

    def _labelled(self, values: Coefficients) -> Any:
        if isinstance(model := self._fit.model, FunctionModel):
            return model.traced.parameters.structure.labelled(values)
        return super()._labelled(values)

    def _structured(self, coefficients: Coefficients) -> Any:
        if isinstance(model := self._fit.model, FunctionModel):
            return model.traced.parameters.structure.unflatten(coefficients)
        return super()._structured(coefficients)

    def _title(self) -> str:
        return f"Population size from {len(self.lists)} lists"

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {"Model": self._fit.model.name, "Lists": listing(self.lists, 10)}
        if self.n_missing:
            facts["Incomplete units"] = self._fit.rows.incomplete_units()
        facts |= super()._facts()
        if self._fit.model.n_patterns == 1:
            facts["Deviance"] = f"{amount(self.deviance)} on {self.df_resid:,} degrees of freedom"
        return facts

    def _statistics(self) -> dict[str, object]:
        first = {"model": self._fit.model.name, **size_statistics(self.popsize)}
        last = {"deviance": self.deviance, "df_resid": self.df_resid, "verdict": self.verdict}
        return {**first, **super()._statistics(), **last}
