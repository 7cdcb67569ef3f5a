"""`compare`: several candidates for one population, ranked by an information criterion."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import pandas as pd

from capjax.errors import BoundaryWarning, ConvergenceWarning, InputError, choose, listing, warn
from capjax.families.catalogue import includes_broad
from capjax.inference.bootstrap.result import Note
from capjax.inference.result import fit_of
from capjax.popsize.comparison import Comparison, candidates_table
from capjax.popsize.counts.checks.outcomes import comparison_notes
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.selection.candidates import fit_candidates, specifications
from capjax.popsize.counts.selection.estimator import ChoiceEstimator, scores_of
from capjax.popsize.criteria import winner
from capjax.remedies import either
from capjax.report.summary import Table
from capjax.solvers.status import Status


def compare(
    formula: str,
    data: object,
    families: object = "broad",
    *,
    criterion: str = "aic",
    **options: object,
) -> "CountsComparison":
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
    comparison = CountsComparison(fits, criterion)
    for text, category in _warnings(comparison):
        warn(text, category)
    return comparison


class CountsComparison(Comparison[PopsizeResult]):
    """The `Comparison` of models of counts.

    Likelihoods of different counts cannot be compared. So only the candidates with the widest fit
    window are ranked, and the others are shown beside them, as is any whose fit failed.
    """

    def __init__(self, fits: Mapping[str, PopsizeResult], criterion: str) -> None:
        usable = {name: fit for name, fit in fits.items() if fit_of(fit).is_usable}
        if not usable:
            name, fit = next(iter(fits.items()))
            raise InputError(f"No candidate gives an estimate. For {name}: {fit.message}")
        self._window = max(usable.values(), key=_breadth).family.fit_window
        self._rivals = {
            n: fit_of(f) for n, f in usable.items() if f.family.fit_window == self._window
        }
        self._fits = dict(fits)
        self.criterion = criterion
        self.best_name = list(self._rivals)[int(winner(scores_of(self._rivals, criterion)))]
        self.best = fits[self.best_name]

    @property
    def fits(self) -> dict[str, PopsizeResult]:
        return self._fits

    def with_cov(self, kind: str, *, groups: object = None) -> Self:
        fits = {name: fit.with_cov(kind, groups=groups) for name, fit in self.fits.items()}
        return type(self)(fits, self.criterion)

    @cached_property
    def _figures(self) -> pd.DataFrame:
        rows = {name: {**_row(f), "ranked": name in self._rivals} for name, f in self.fits.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("candidate")

    def _estimator(self, average: bool) -> ChoiceEstimator:
        return ChoiceEstimator(self._rivals, self.criterion, average)

    def _rankings(self, table: pd.DataFrame, interval: str) -> tuple[str, list[Table]]:
        heading = f"Ranked by {self.criterion.upper()}, on the counts {self._window}"
        columns = "k", "llf", "AIC", "BIC", "weight", "status"
        tables = [candidates_table(heading, table[table["ranked"]], columns, interval)]
        if len(beside := table[~table["ranked"]]):
            tables.append(candidates_table("Not ranked", beside, ("fitted to", "status"), interval))
        return "Comparison of candidates", tables

    def _loser_notes(self) -> list[str]:
        """Word the ends of the losers that did not converge. The ranked ones share a note."""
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
        notes = [text for text, _ in _warnings(self)] + self._loser_notes()
        notes += comparison_notes(self._rivals, self.best_name, level)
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
        return notes


def _warnings(comparison: CountsComparison) -> list[Note]:
    """Collect what bears on the choice. The table gives the other candidates' statuses."""
    found: list[Note] = [
        (f"{name} is not ranked. {fit.message}", ConvergenceWarning)
        for name, fit in comparison.fits.items()
        if not fit_of(fit).is_usable
    ]
    if not comparison.best.converged:
        on_boundary = comparison.best.status is Status.BOUNDARY
        text = f"The best candidate is {comparison.best_name}. {comparison.best.message}"
        found.append((text, BoundaryWarning if on_boundary else ConvergenceWarning))
    return found


def _breadth(fit: PopsizeResult) -> tuple[float, float]:
    """Measure a fit window by the units in it, and then by its width."""
    cells = fit_of(fit).cells
    window = fit.family.fit_window
    return round(float(cells.weight @ window.holds(cells.y)), 6), window.high - window.low


def _row(fit: PopsizeResult) -> dict[str, object]:
    size = fit.popsize
    return {
        "family": fit.family.name,
        "n_free": fit.n_free,
        "llf": fit.llf,
        **{name: float(scores_of({"": fit_of(fit)}, name)[0]) for name in ("aic", "bic")},
        "status": str(fit.status),
        "estimate": size.estimate,
        "se": size.se,
        "window": str(fit.family.fit_window),
    }
