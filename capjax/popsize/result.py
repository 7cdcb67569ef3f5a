"""What the results of models of counts and of lists share."""

import math
from abc import ABC, abstractmethod
from typing import TypeVar

import numpy as np
import pandas as pd

from capjax.errors import InputError, whole_number
from capjax.inference.result import LikelihoodResult
from capjax.popsize.contrasts import contrast
from capjax.popsize.size import PopulationSize, SizedFit
from capjax.popsize.strata import strata, strata_cov
from capjax.report.summary import amount
from capjax.typing import Index

F = TypeVar("F", bound=SizedFit, covariant=True)

_MOST_VALUES = 200_000_000  # In one simulation.


class SizeResult(LikelihoodResult[F], ABC):
    """A fitted model in which each observed unit stands for some unseen ones."""

    @property
    @abstractmethod
    def popsize(self) -> PopulationSize:
        """The estimate of N, with its standard error and intervals."""

    def strata(
        self, by: object = None, *, interval: str = "lognormal", level: float = 0.95
    ) -> pd.DataFrame:
        """Give the `n_observed`, `estimate`, `se`, `low` and `high` of each stratum.

        The sums for N and its variance run over the stratum's rows, with the covariance of the
        whole fit. A level whose estimate is infinite leaves the strata without it finite.
        Strata differ in their chance of being seen only through the model's covariates.

        A crossing in which nobody was seen has no estimate, and is listed with NaN. Nested columns,
        such as regions and their districts, are not crossed. Where the crossings number over 5,000
        and four fifths are empty, only those that occur are listed.

        The frame's `to_markdown`, `to_latex` and `to_csv` escape its labels.

        Args:
            by: A column, which need not be in the model; a list of columns, for their crossing; a
                label for each row; a condition such as "age > 40" or a boolean mask; or a dict of
                named ones, which may overlap. A formula such as "~ sex + region" or "~ sex:region"
                gives each level of each term, as in R. None gives those of the model's factors.
            interval: "lognormal", "normal" or "normal_mvue".
            level: The confidence level.

        >>> fit = cj.estimate_popsize("contacts ~ sex", cj.datasets.register())
        >>> list(fit.strata("sex").index), list(fit.strata({"young": "age < 30"}).index)
        (['female', 'male'], ['young'])
        """
        return strata(self._fit, by, interval, level)

    def strata_cov(self, by: object = None) -> pd.DataFrame:
        """Give the covariance of the estimates of `strata(by)`, which share the coefficients.

        A stratum without a finite estimate has NaN with the others.

        >>> fit = cj.estimate_popsize("contacts ~ age", cj.datasets.register())
        >>> round(float(fit.strata_cov("region").to_numpy().sum()) ** 0.5 / fit.popsize.se, 6)
        1.0
        """
        return strata_cov(self._fit, by)

    def contrast(
        self, first: object, second: object, kind: str = "difference", *, level: float = 0.95
    ) -> pd.Series:
        """Set one stratum's size against another's, with an `estimate`, `se`, `low` and `high`.

        The standard error allows for their covariance. If a size is infinite, each limit sets a
        limit of one stratum against the opposite limit of the other.

        Args:
            first: A condition such as "year == 2024", or a boolean mask.
            second: The same, for the stratum that is subtracted or divided by. They may overlap.
            kind: "difference", whose limits are normal and may be negative; or "ratio", whose
                limits are normal on the log scale. Its `se` is that of the ratio itself, so
                `se / estimate` is that of the log.
            level: The confidence level.

        >>> fit = cj.estimate_popsize("contacts ~ sex", cj.datasets.register())
        >>> found = fit.contrast("sex == 'male'", "sex == 'female'", "ratio")
        >>> bool(1 < found["low"] < found["estimate"] < found["high"])
        True
        """
        return contrast(self._fit, first, second, kind, level)

    def __repr__(self) -> str:
        size = self.popsize
        found = f"N = {amount(size.estimate)}, se {amount(size.se)}"
        return f"<{self._title()}: {found}, {self.status}>"


def rows_to_simulate(
    fit: SizedFit,
    replicates: int | None,
    population: bool,
    rng: np.random.Generator,
    width: int = 1,
) -> tuple[int, Index]:
    """Return the number of replicates, and the row that each unit or member is like.

    Each unit has `width` values. The rows' shares of a population are rounded by one common shift,
    so that their total is N rounded too.
    """
    count = 1 if replicates is None else whole_number("The number of replicates", replicates)
    values = (fit.size.estimate if population else fit.rows.n_units) * count * width
    if not math.isfinite(values) or not math.isfinite(fit.solution.value):
        raise InputError(f"N is {amount(fit.size.estimate)}, so there is no population to draw.")
    if values > _MOST_VALUES:
        raise InputError(
            f"That is {values:,.0f} values; the limit is {_MOST_VALUES:,}. Ask for fewer "
            "replicates at a time."
        )
    members, gaps = fit.rows.represented, fit.rows.gaps
    if gaps and gaps.is_apart.any():
        raise InputError(
            "Some counts have no complete unit, so no row is like their units. Simulate from a "
            "model without the column that has those gaps."
        )
    if population or gaps:
        totals = np.cumsum(fit.rows.weights * fit.contributions if population else members)
        members = np.diff(np.floor(totals + rng.random()), prepend=0.0)
    return count, np.repeat(np.arange(len(members)), members.astype(np.intp))
