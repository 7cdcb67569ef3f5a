"""`compare`: several candidates for one population, ranked by an information criterion."""

from collections.abc import Mapping
from typing import Self

import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, listing, warn
from capjax.families.catalogue import includes_broad
from capjax.inference.bootstrap.result import Note
from capjax.inference.result import fit_of
from capjax.popsize.counts.checks.comparison import comparison_notes
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.selection.bootstrap import ComparisonBootstrap, reselect
from capjax.popsize.counts.selection.candidates import fit_candidates, specifications
from capjax.popsize.counts.selection.limits import (
    choice_note,
    covariance_fact,
    lacking_notes,
    limits_column,
    own_limits,
)
from capjax.popsize.counts.selection.ranking import Ranking
from capjax.popsize.criteria import tied, weights
from capjax.popsize.size import name_interval
from capjax.remedies import either
from capjax.report.plots.axes import Axes
from capjax.report.plots.sizes import forest
from capjax.report.summary import Summary, Table, amount
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.runtime.devices import Devices
from capjax.solvers.status import Status


def compare(
    formula: str,
    data: object,
    families: object = "broad",
    *,
    criterion: str = "aic",
    **options: object,
) -> "Comparison":
    """Fit several candidates to the same rows, and rank them.

    The winner's own interval treats the choice as certain, and can cover the truth half as often
    as it claims. Report the interval of `Comparison.bootstrap`, which chooses again in every
    replicate (Norris and Pollock, 1996).

    Args:
        formula: As in `estimate_popsize`, for each candidate that has none of its own.
        data: A row for each observed unit.
        families: A list of candidates, or a dict of them by name. Each is a family's name, a family
            object, or a dict of arguments for `estimate_popsize`, such as
            `{"family": "ztgeom", "formula": "y ~ age"}`. "broad", alone or in the list, stands for
            nine families that allow for gamma, log-normal and two-class rates, and for extra ones.
            It takes those to be units that were caught and then hid (`oizt*`), and not units that
            would otherwise have gone unseen (`ztoi*`). The counts cannot tell which.
        criterion: "aic" or "bic".
        **options: Further arguments of `estimate_popsize`, for all candidates. What they say of a
            parameter applies to the candidates that have it.

    >>> tees = cj.datasets.frequency_table("golf_tees")
    >>> both = cj.compare("y ~ 1", tees, ["ztpoisson", "ztgeom"], weights="units")
    >>> both.table[["aic", "weight", "estimate"]].round(1)
                 aic  weight  estimate
    candidate
    ztgeom     666.0     1.0     230.3
    ztpoisson  691.8     0.0     168.6
    """
    criterion = choose("criterion", criterion, ("aic", "bic"))
    fits = fit_candidates(specifications(formula, families, options), data)
    return Comparison(fits, criterion)._announce()


class Comparison:
    """Candidates fitted to the same rows.

    Likelihoods of different counts cannot be compared. So only the candidates with the widest fit
    window are ranked, and the others are shown beside them, as is any whose fit failed.

    Attributes:
        fits: Every candidate's fit, by name.
        ranked: The names of the candidates that compete, in the order given.
        best_name: The name of the winner. A tie goes to the candidate that was listed first.
        criterion: "aic" or "bic".
    """

    def __init__(self, fits: Mapping[str, PopsizeResult], criterion: str) -> None:
        self.fits = dict(fits)
        self.criterion = criterion
        usable = {name: fit for name, fit in fits.items() if fit_of(fit).is_usable}
        if not usable:
            name, fit = next(iter(fits.items()))
            raise InputError(f"No candidate gives an estimate. For {name}: {fit.message}")
        self._window = max(usable.values(), key=_breadth).family.fit_window
        self.ranked = [name for name in usable if fits[name].family.fit_window == self._window]
        self._ranking = Ranking({name: fit_of(fits[name]) for name in self.ranked}, criterion)
        self._scores = pd.Series(self._ranking.scores(), index=self.ranked)
        self.best_name = self._ranking.best

    @property
    def best(self) -> PopsizeResult:
        """The fit of the winner."""
        return self.fits[self.best_name]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate, the best first, with its own 95% log-normal interval.

        `delta` is the criterion less its minimum, and `weight` is proportional to exp(-delta / 2).
        Both are NaN for a candidate that is not `ranked`.
        """
        return self.tidy()

    @property
    def average(self) -> float:
        """The weighted mean of the ranked candidates' N (Buckland, Burnham and Augustin, 1997)."""
        return self._ranking.average

    def tidy(self, level: float = 0.95, *, interval: str = "lognormal") -> pd.DataFrame:
        """`table` at another level, or with another kind of `PopulationSize.interval`."""
        scores = self._scores
        order = [self.best_name, *scores.sort_values(kind="stable").index, *self.fits]
        rows = {name: _row(self.fits[name], interval, level) for name in dict.fromkeys(order)}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")
        place = list(table.columns).index("status")
        table.insert(place, "weight", pd.Series(weights(scores.to_numpy()), index=scores.index))
        table.insert(place, "delta", scores - scores.min())
        return table.assign(ranked=table.index.isin(self.ranked))

    def with_cov(self, kind: str, *, groups: object = None) -> "Comparison":
        """The same ranking, with every candidate's errors from `Result.with_cov`."""
        fits = {name: fit.with_cov(kind, groups=groups) for name, fit in self.fits.items()}
        return Comparison(fits, self.criterion)

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        kind: str = "semiparametric",
        average: bool = False,
        seed: int | None = None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        checkpoint: Folder = None,
    ) -> ComparisonBootstrap:
        """Refit every ranked candidate to each resample, and keep the N of its own winner.

        The arguments are those of `PopsizeResult.bootstrap`. Resamples come from the winner's
        population; if that is infinite, their size is Poisson.

        Args:
            kind: "parametric" draws counts from the winner, which then wins too often.
            average: Keep each replicate's weighted mean of N, in place of its winner's.
        """
        with collective(replicates, seed, batch_size, devices, progress, checkpoint) as request:
            return reselect(self._ranking, kind, average, request)

    def summary(self, level: float = 0.95, *, interval: str = "lognormal") -> Summary:
        """A report of the comparison. The arguments are those of `tidy`."""
        table = self.tidy(level, interval=interval)
        criterion = self.criterion.upper()
        facts = {
            "Observed units": f"{self.best.popsize.n_observed:,}",
            "Best": self.best_name,
            "Estimate of N": amount(self.best.popsize.estimate),
            f"{criterion}-weighted estimate": amount(self.average),
            **covariance_fact(self.best.cov_kind),
        }
        texts = pd.DataFrame(
            {
                "k": table["n_free"],
                **{name: table[name.lower()].map(amount) for name in ("llf", "AIC", "BIC")},
                "weight": table["weight"].map("{:.3f}".format),
                "fitted to": table["window"],
                "status": table["status"],
                "N": table["estimate"].map(amount),
                **limits_column(table, interval, level),
            }
        )
        ranking = texts[table["ranked"]].drop(columns="fitted to")
        heading = f"Ranked by {criterion}, on the counts {self._window}"
        tables = [Table.of_facts("", facts), Table.of_frame(heading, ranking)]
        if len(beside := texts[~table["ranked"]]):
            tables.append(Table.of_frame("Not ranked", beside.iloc[:, -4:]))
        notes = [*self._notes(level), *lacking_notes(table, interval)]
        return Summary("Comparison of candidates", tables, notes)

    def plot(
        self, ax: Axes | None = None, *, level: float = 0.95, interval: str = "lognormal"
    ) -> Axes:
        """A forest plot of each candidate's N and its own interval."""
        table = self.tidy(level, interval=interval)
        return forest(table, self.best.popsize.n_observed, name_interval(interval, level), ax)

    def __repr__(self) -> str:
        return (
            f"<Comparison of {len(self.fits)} candidates: {self.best_name} is best by "
            f"{self.criterion.upper()}, N = {amount(self.best.popsize.estimate)}>"
        )

    def _announce(self) -> Self:
        for text, category in self._warnings():
            warn(text, category)
        return self

    def _warnings(self) -> list[Note]:
        """What bears on the choice. The table gives the other candidates' statuses."""
        found: list[Note] = [
            (f"{name} is not ranked. {fit.message}", ConvergenceWarning)
            for name, fit in self.fits.items()
            if not fit_of(fit).is_usable
        ]
        if not self.best.converged:
            on_boundary = self.best.status is Status.BOUNDARY
            text = f"The best candidate is {self.best_name}. {self.best.message}"
            found.append((text, BoundaryWarning if on_boundary else ConvergenceWarning))
        return found

    def _loser_notes(self) -> list[str]:
        """The messages of the others that did not converge. Those that are ranked share a note."""
        ended = {
            name: fit
            for name, fit in self.fits.items()
            if fit_of(fit).is_usable and not fit.converged and name != self.best_name
        }
        losers = [name for name in self.ranked if name in ended]
        notes = [f"{name}: {fit.message}" for name, fit in ended.items() if name not in losers]
        if losers:
            notes.append(
                f"The data do not determine every parameter of {listing(losers, 10)}, as when a "
                "simpler family fits as well. "
                + either(
                    "Each fit's `message` says more.", "Name one alone after --family for more."
                )
            )
        return notes

    def _notes(self, level: float) -> list[str]:
        notes = [text for text, _ in self._warnings()] + self._loser_notes()
        notes += comparison_notes(self._ranking.fits, self.best_name, level)
        if includes_broad(fit.family for fit in self.fits.values()):
            notes.append(
                "Extra ones are taken to be units that hid after one capture (oizt*). If they "
                "would otherwise have gone unseen (ztoi*), N is lower. Counts cannot tell which."
            )
        if apart := [name for name, f in self.fits.items() if f.family.fit_window != self._window]:
            notes.append(
                f"Likelihoods of different counts cannot be compared, so the ranking leaves out "
                f"{listing(apart)}."
            )
        if len(equal := self._scores.index[tied(self._scores.to_numpy())]) > 1:
            notes.append(f"The data cannot tell {listing(equal)} apart. The first listed is taken.")
        if len(self.ranked) > 1:
            notes.append(choice_note())
        return notes


def _breadth(fit: PopsizeResult) -> tuple[float, float]:
    """The units in the fit window; between equals, its width."""
    cells = fit_of(fit).cells
    window = fit.family.fit_window
    return round(float(cells.weight @ window.holds(cells.y)), 6), window.high - window.low


def _row(fit: PopsizeResult, interval: str, level: float) -> dict[str, object]:
    size = fit.popsize
    low, high = own_limits(size, interval, level)
    return {
        "family": fit.family.name,
        **{name: getattr(fit, name) for name in ("n_free", "llf", "aic", "bic")},
        "status": str(fit.status),
        "estimate": size.estimate,
        "se": size.se,
        "low": low,
        "high": high,
        "window": str(fit.family.fit_window),
    }
