"""The result of `estimate_popsize`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from capjax.inference.fit import Fit
from capjax.inference.regression import RegressionResult
from capjax.popsize.bootstrap import PopsizeBootstrap, bootstrap
from capjax.popsize.checks import Checks
from capjax.popsize.counts import prediction
from capjax.popsize.counts.checks.outcomes import outcomes
from capjax.popsize.counts.diagnostics import frequencies, plotting, residuals, terms
from capjax.popsize.counts.diagnostics.influence import PopsizeInfluence, influence
from capjax.popsize.counts.estimator import CountEstimator
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.new_counts import simulate
from capjax.popsize.counts.profile import profile, with_profile
from capjax.popsize.counts.schemes import usual_kind
from capjax.popsize.profile import SizeProfile
from capjax.popsize.result import SizeResult
from capjax.popsize.sampling.streams import is_designed
from capjax.popsize.size import PopulationSize, own_answer, size_statistics
from capjax.report.summary import Summary, amount
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.resampling.runs.run import Run
from capjax.runtime.devices import Devices
from capjax.tables.model_frame import Offsets
from capjax.tables.new_data import NewData
from capjax.tables.sources import ByRow


class PopsizeResult(RegressionResult[PopulationFit], SizeResult[PopulationFit]):
    """A fitted capture-recapture model. `popsize` holds the estimate of N."""

    @property
    def popsize(self) -> PopulationSize:
        """The estimate of N, with its standard error and intervals."""
        return with_profile(self._fit)

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: units times free parameters, less the coefficients."""
        free = sum(basis.rank > 0 for basis in self._fit.matrices.bases)
        return round(self.nobs) * free - self.n_free

    @property
    def scores(self) -> pd.DataFrame:
        """The gradient in the coefficients of the log-likelihood of one unit in each row."""
        return residuals.scores(self._fit)

    def check(self, level: float = 0.95) -> Checks:
        """Check whether N can be trusted, giving `passed` and a `table`. `summary()` does too.

        - "estimate": N is finite. If not, only the next check can follow.
        - "frequencies": the numbers of units with each count are those that the fit expects.
        - "units": no single unit changes N by 40%.
        - "levels": no small part of the data with under four recaptures holds most of the unseen.
        - "interval": at `level`, the likelihood allows no N of twice the log-normal upper limit,
          and N is not finite by a penalty alone.

        Passing proves nothing of the zeros: families that fit equally well can differ there.

        >>> table = cj.datasets.frequency_table("apprehensions")
        >>> checks = cj.estimate_popsize("y ~ 1", table, weights="units").check()
        >>> checks.passed, list(checks.table.query("not passed").index)
        (False, ['frequencies'])
        """
        return Checks(self.family.name, outcomes(self._fit, level))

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
        """Refit many resamples, in compiled batches. Ctrl-C keeps the replicates that finished.

        Args:
            replicates: How many, up to ten million.
            kind: "parametric" simulates a population of N from the fit. "semiparametric" draws
                how many units are seen, and then resamples observed units. "nonparametric"
                resamples exactly n units, and so leaves out the variation in n. None is the first
                if the family is fitted to all counts from one, and otherwise the second. It is the
                second too under gaps, unequal prior weights or clusters, which are drawn whole.
            seed: Replicate i depends only on the seed and i. None picks one and records it.
            batch_size: Replicates in one `vmap` on one device. None suits the device.
            devices: "all", a number, or a list from `jax.devices()`. Under `jax.distributed`
                the call is collective: every process makes it, and gets the whole result.
            progress: Whether to show a bar. None shows one in terminals and notebooks.
            checkpoint: A folder that keeps finished replicates. A later call of the same study
                reuses them, with their seed, and runs only the rest.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            if kind is None:
                is_resampled = is_designed(self._fit.sampling)
                kind = "semiparametric" if is_resampled else usual_kind(self.family)
            return bootstrap(CountEstimator(self._fit), kind, request)

    def popsize_for(
        self,
        data: object = None,
        *,
        params: object = None,
        weights: ByRow = None,
        offset: Offsets = None,
        exposure: ByRow = None,
        columns: Mapping[str, ByRow] | None = None,
    ) -> PopulationSize:
        """Estimate N for other observed units, or under other coefficients, without a refit.

        The standard error uses the fit's covariance, which `with_cov` can replace. Under clusters,
        other units are taken to be seen together as the fit's own are.

        Args:
            data: Observed units in place of the fit's own. They need their counts only if the
                family's counting window leaves some counts out.
            params: Coefficients in place of the estimates: a whole vector, or any of them by name,
                as a Series like `fit.params` or as `{"lam": {"Intercept": 0.0}}`.
            weights: A column name or an array. By default, the fit's weight column.
            offset: The offset of new data, as `exposure` and `columns` are its exposure and row
                data. By default, they are read from the fit's columns.

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
        >>> round(fit.popsize_for(params=[np.log(np.log(2))]).estimate, 6)
        150.0
        """
        new = NewData(data, offset, exposure, columns)
        return prediction.popsize_for(self._fit, new, params, weights)

    def predict(
        self,
        data: object = None,
        kind: str | None = None,
        *,
        se: bool = False,
        offset: Offsets = None,
        exposure: ByRow = None,
        columns: Mapping[str, ByRow] | None = None,
    ) -> pd.DataFrame | pd.Series:
        """Predict each row of the fit, or of new `data`.

        Args:
            data: New rows. An offset, an exposure or row data that came from a column are read
                from the same column.
            kind: None gives a frame of all of these. The last four give a Series, unless `se` is
                set.
                "link": each linear predictor with its offset, as `eta_lam` and so on.
                "parameters": each parameter, as `lam` and so on.
                "mean_observed": the mean count of a unit in the fit window.
                "mean_population": the mean count of any unit, seen or not.
                "p_seen": the chance of being seen, 1 - q(0).
                "contribution": the members of the population that one observed unit stands for.
                Where that depends on the count, new data without counts get none.
            se: Add a column `<name>_se` for each, by the delta method with the fit's covariance.
            offset: That of new data, as in `estimate_popsize`. So are `exposure` and `columns`.

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 1, 2, 1, 3, 2, 1, 4]})
        >>> fit.predict().head(1).round(3)
           eta_lam    lam  mean_observed  mean_population  p_seen  contribution
        0    0.353  1.423          1.875            1.423   0.759         1.317
        """
        return prediction.predict(self._fit, NewData(data, offset, exposure, columns), kind, se)

    def simulate(
        self, replicates: int | None = None, *, population: bool = False, seed: int | None = None
    ) -> pd.Series | pd.DataFrame:
        """Draw a count for every unit. The index gives the row of the data that the unit is like.

        A row with a frequency weight appears once for each of its units. `attrs["seed"]` is the
        seed.

        Args:
            replicates: None gives a Series; a number gives a frame with that many columns.
            population: False draws the observed units again, given that they are in the fit window;
                a unit outside it keeps its count, of which the model says nothing. True draws all N
                members, zeros included: a row appears as often as it contributes, rounded at
                random.
            seed: Fixes the draws.

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
        >>> fit.simulate(3, seed=1).shape, int(fit.simulate(population=True, seed=1).min())
        ((75, 3), 0)
        """
        return simulate(self._fit, replicates, population, seed)

    def marginal_frequencies(self, *, max_count: int | None = None) -> pd.DataFrame:
        """Tabulate the `observed` and `fitted` units with each count from zero to `max_count`.

        The fitted number is the sum of q(count) / q(C) over the units in the counting window C, so
        at zero it is the unseen part of N. For any other count outside C, such as one under `zot*`,
        it is what the model would have expected. `max_count` is by default the largest count in the
        data.

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
        >>> fit.marginal_frequencies().round(1)
               observed  fitted
        count
        0           0.0    71.8
        1          50.0    51.3
        2          20.0    18.4
        3           5.0     4.4
        """
        return frequencies.marginal_frequencies(self._fit, max_count)

    def goodness_of_fit(
        self,
        small: str = "group",
        *,
        cells: str = "all",
        min_fitted: float = 5.0,
        df: int | None = None,
    ) -> pd.DataFrame:
        """Test the marginal frequencies in the counting window, by Pearson's chi-squared and by G.

        chi2 = sum (O - E)^2 / E and G = 2 sum O log(O / E). The rows "chi2" and "G" have
        `statistic`, `df`, `p_value` and `n_cells`. Each parameter of the family costs one degree of
        freedom, however many coefficients it has: further ones hardly move the marginal counts.

        Args:
            small: What to do with cells whose fitted number is below `min_fitted`: "group" them
                into one, "drop" them (G can then be negative), or "keep" them.
            cells: "all" has a cell for every count up to the largest, which takes the upper tail.
                "observed", singleRcapture's convention, has only the counts that occur, and counts
                the degrees of freedom before grouping or dropping, less one for each coefficient.
            min_fitted: The fitted number below which a cell is small.
            df: Degrees of freedom in place of max(1, cells - parameters - 1).

        >>> tees = cj.datasets.frequency_table("golf_tees")
        >>> cj.estimate_popsize("y ~ 1", tees, weights="units").goodness_of_fit().df.tolist()
        [5, 5]
        """
        return frequencies.goodness_of_fit(self._fit, small, cells, min_fitted, df)

    def residuals(
        self, kind: str = "pearson", *, seed: int | None = None
    ) -> pd.Series | pd.DataFrame:
        """Return the residual of one unit in each row.

        With mu and v the mean and variance of a count in the fit window:

        - "response": y - mu. "response_population" subtracts the mean of any unit, seen or not.
        - "pearson": (y - mu) / sqrt(v). "standardized" also divides by sqrt(1 - leverage).
          With several parameters, the leverage is Var(mu) / v.
        - "working": the score over the working weight; a frame if there are several parameters. It
          is NaN if that weight is singular, as at some boundaries.
        - "deviance": the signed root of the unit's share of the deviance.
        - "quantile": the normal quantile of a point drawn uniformly between F(y - 1) and F(y) (Dunn
          and Smyth, 1996). Only these are normal under the model. `seed` fixes the draws.

        Outside the fit window, working and deviance residuals are zero and those that need mu are
        NaN.

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
        >>> fit.residuals("response").round(3).tolist()
        [-0.4, 0.6, 1.6]
        """
        return residuals.residuals(self._fit, kind, seed)

    def influence(
        self,
        method: str = "exact",
        *,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
    ) -> PopsizeInfluence:
        """Find leverages, Cook's distances, and the coefficients and N without each unit.

        From a row with a frequency weight one unit is taken; a row with a prior weight goes whole.

        Args:
            method: "exact" refits once for each distinct row, so its cost grows with their square.
                "one_step" takes one Newton step and treats N as linear in it, at a cost in
                proportion to the rows; it still refits the few rows for which that step is long.
            batch_size: As in `bootstrap`.
            devices: As in `bootstrap`.
            progress: As in `bootstrap`.

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
        >>> fit.influence().dfpopsize.round(2).tolist()
        [3.15, 0.1, -3.18]
        """
        return influence(self._fit, method, Run.of(1, 0, batch_size, devices, progress))

    def profile(self) -> SizeProfile:
        """Return the profile empirical likelihood of N. It takes no account of a penalty."""
        return profile(self._fit)

    def drop1(self) -> pd.DataFrame:
        """Refit without each term in turn, and test the loss by the likelihood ratio.

        The index is (parameter, term), after a first row for the whole model. The columns are `df`,
        `llf`, `aic`, `statistic`, `p_value`, the `estimate` of N and the refit's `status`.
        Intercepts stay, and so does a term that is part of an interaction. The refits of a
        penalised fit are penalised too, and are compared by the plain likelihood at their
        estimates.

        >>> fit = cj.estimate_popsize("contacts ~ sex + region", cj.datasets.register())
        >>> fit.drop1().df.loc["lam"].to_dict()
        {'sex': 1, 'region': 2}
        """
        return terms.drop1(self._fit)

    def plot(self, kind: str = "overview", *, ax: object = None, **options: object) -> Any:
        """Draw on `ax`, or on a new figure, and return the axes.

        The kinds, with their options:

        - "overview": the next six on one page, under N (`interval`, `level`, `seed`). It takes and
          returns six axes.
        - "marginal": observed and fitted frequencies (`max_count`).
        - "rootogram": the same, with a band for their differences (`max_count`, `level`).
        - "qq": residuals against normal quantiles (`residuals="quantile"`, `seed`, `level`).
        - "residuals": against a linear predictor (`parameter`, `residuals="pearson"`, `seed`).
          If the fitted variance is infinite, the default is "quantile".
        - "leverage" (`parameter`) and "cooks": by row.
        - "scale_location": the size of the residuals against a linear predictor (`parameter`).
        - "dfpopsize": the change in N without each unit against its contribution, and
          "dfpopsize_box". Pass `influence=fit.influence(...)` to reuse one.
        - "strata": with intervals (`by`, `interval`, `level`).
        - "profile": the profile likelihood of N (`level`).

        >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
        >>> fit.plot("rootogram").get_xlabel()
        'Times seen'
        """
        return plotting.plot(self._fit, kind, ax, **options)

    def summary(self, level: float = 0.95) -> Summary:
        """Report the fit, beginning with N, its interval and the verdict of `check`."""
        return self.check(level).leading(super().summary(level), own_answer(self.popsize, level))

    def _for_profiles(self) -> Fit:
        """Drop any penalty, as profile intervals belong to the likelihood."""
        if self._fit.problem.spec.is_penalised:
            self._fit.require("has no profile likelihood")
        return self._fit.unpenalised

    def _title(self) -> str:
        return f"Population size by {self.family.name}"

    def _facts(self) -> dict[str, object]:
        facts = self._model_facts()
        if self._fit.problem.spec.is_penalised:
            facts["Penalty"] = "Jeffreys"
        deviance = f"{amount(self.deviance)} on {self.df_resid:,} degrees of freedom"
        return {**facts, **super()._facts(), "Deviance": deviance}

    def _statistics(self) -> dict[str, object]:
        size = self.popsize
        first = {"family": self.family.name, **size_statistics(size)}
        last = {"deviance": self.deviance, "df_resid": self.df_resid}
        return {**first, **super()._statistics(), **last}
