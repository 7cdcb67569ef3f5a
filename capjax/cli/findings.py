"""What one run of the command found. Every table and plot takes its settings from here."""

from dataclasses import dataclass, replace

from capjax.cli.parts import Parts
from capjax.inference.intervals import Interval
from capjax.inference.result import fit_of
from capjax.popsize.bootstrap import PopsizeBootstrap
from capjax.popsize.checks import Checks
from capjax.popsize.comparison import Comparison, choice_note
from capjax.popsize.counts.checks.outcomes import comparison_notes
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.selection.compare import CountsComparison
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.result import SizeResult
from capjax.popsize.size import answer_table, name_interval
from capjax.report.summary import Summary

Fitted = PopsizeResult | ListsResult


@dataclass
class Findings:
    """The results so far. After a comparison, `fit` is that of the best."""

    fit: Fitted
    comparison: Comparison | None
    level: float
    interval: str  # The kind of the fit's own,
    limits: Interval  # and its limits.
    parts: Parts
    is_asked: bool  # Whether the user named that kind.
    boot: PopsizeBootstrap | None = None
    boot_interval: str = "percentile"
    boot_parts: Parts | None = None

    @property
    def is_usable(self) -> bool:
        """Whether the fit is finished and gives an N, which may be infinite."""
        result: SizeResult = self.fit
        return fit_of(result).is_usable

    def checks(self) -> Checks:
        """Check the fit. Only a model of counts has a check that depends on the level."""
        fit = self.fit
        return fit.check(self.level) if isinstance(fit, PopsizeResult) else fit.check()

    @property
    def has_choice(self) -> bool:
        """Whether the data chose the model, so that its own interval is too short."""
        return self.comparison is not None and len(self.comparison.ranked) > 1

    def quoted(self) -> tuple[str, Interval] | None:
        """Return the kind and the limits of the interval to quote. A choice needs a bootstrap."""
        if self.boot is not None and (self.has_choice or not self.is_asked):
            return self.boot_interval, self.boot.interval(self.boot_interval, self.level)
        return None if self.has_choice else (self.interval, self.limits)

    def quoted_parts(self) -> Parts:
        """Return the bootstrap's strata and contrasts, unless the fit's kind was asked for."""
        is_own = self.is_asked and self.interval == self.parts.interval
        return self.parts if is_own or self.boot_parts is None else self.boot_parts

    def summaries(self) -> list[Summary]:
        """Return the parts of the report. The first is the answer."""
        checks, own = self.checks(), self.fit.summary(self.level)
        answer = self._answer(checks)
        summaries = [answer]
        if self.comparison is not None:
            summaries = self._with_ranking(answer, self.comparison, "estimate" in checks.failures)
        tables = own.tables[1:] if own.tables[0] == answer.tables[0] else own.tables
        notes = [note for note in own.notes if note not in checks.failures.values()]
        summaries.append(replace(own, tables=tables, notes=notes))
        notes = ["Only the whole population has a profile interval."] * (self.interval == "profile")
        summaries += self.parts.summaries(self.level, notes)
        if self.boot is not None:
            summaries.append(self.boot.summary(self.level, interval=self.boot_interval))
        if self.boot_parts is not None:
            summaries += self.boot_parts.summaries(self.level, [], ", by the bootstrap")
        return summaries

    def _answer(self, checks: Checks) -> Summary:
        size, (kind, limits) = self.fit.popsize, self.quoted() or ("", None)
        name = name_interval(kind, self.level)
        if self.boot is not None and kind == self.boot_interval:
            size = replace(size, estimate=self.boot.estimate, se=self.boot.se)
            name = name.replace(" interval", " bootstrap interval")
        opening = Summary("The answer", [], [choice_note()] if limits is None else [])
        return checks.leading(opening, answer_table(size, name, limits))

    def _with_ranking(
        self, answer: Summary, comparison: Comparison, has_no_n: bool
    ) -> list[Summary]:
        """Add the ranking. Its words for a failed check are better, as it knows what else fits."""
        ranking = comparison.summary(self.level, interval=self.interval)
        notes = [note for note in ranking.notes if note != choice_note()]
        if isinstance(comparison, CountsComparison):
            fits = {name: fit_of(comparison.fits[name]) for name in comparison.ranked}
            failures = [note for note in notes if has_no_n and self.fit.message in note]
            failures += comparison_notes(fits, comparison.best_name, self.level)
            answer = replace(answer, notes=[choice_note()] * (self.quoted() is None) + failures)
        return [answer, replace(ranking, notes=notes)]
