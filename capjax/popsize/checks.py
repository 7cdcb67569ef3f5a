"""The outcomes of named checks, and the one test of observed against expected frequencies."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from capjax.inference.intervals import chi_squared_p
from capjax.report.summary import Summary, Table
from capjax.typing import Array

SIGNIFICANT = 0.005  # The other checks have the rest of the 1% in which a true model may fail.
LEAST_EXPECTED = 5.0  # A check pools neighbouring cells until they expect so many units.


class Outcome(NamedTuple):
    """The `detail` of a pass is a phrase. That of a failure is sentences, with the next step."""

    passed: bool
    detail: str


class FrequencyTest(NamedTuple):
    """The numbers of units in some cells, against those that a fit expects."""

    observed: Array
    expected: Array
    df: int
    describe: Callable[[int], str] = str  # Names the units of a cell, as in "seen twice".
    design_effect: float = 1.0
    scale: float = 1.0  # From the units that were tested to all, if only some were.

    @property
    def pearson(self) -> float:
        """Pearson's statistic, the sum of (O - E)^2 / E."""
        difference = self.observed - self.expected
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(difference == 0, 0.0, difference**2 / self.expected).sum())

    @property
    def g(self) -> float:
        """The likelihood-ratio statistic G = 2 sum O log(O / E)."""
        return float(2 * scipy.special.rel_entr(self.observed, self.expected).sum())

    @property
    def statistic(self) -> float:
        """G as a check uses it, with each term scaled to a mean of one."""
        return float(self._terms().sum() / self.design_effect)

    @property
    def p_value(self) -> float:
        """The p-value of `statistic`, which is one without a degree of freedom."""
        return chi_squared_p(self.statistic, self.df) if self.df > 0 else 1.0

    @property
    def passed(self) -> bool:
        """Whether the misfit is within chance."""
        return not self.p_value < SIGNIFICANT

    @property
    def figures(self) -> str:
        """The test in a few words, such as "G = 3.1 on 4 df, p = 0.54"."""
        p = "p < 0.0001" if self.p_value < 1e-4 else f"p = {self.p_value:.2g}"
        return f"G = {self.statistic:,.1f} on {self.df:,} df, {p}"

    @property
    def misfit(self) -> str:
        """The figures in brackets, and then the cell that adds most to them."""
        worst = int(self._terms().argmax())
        expected, observed = self.scale * self.expected[worst], self.scale * self.observed[worst]
        return (
            f"({self.figures}): it expects {expected:,.{int(expected < 10)}f} units "
            f"{self.describe(worst)}, and the data have {observed:,.0f}"
        )

    def _terms(self) -> Array:
        deviances = 2 * scipy.special.kl_div(self.observed, self.expected).clip(min=0)
        return deviances / (1 + 1 / (6 * np.maximum(self.expected, LEAST_EXPECTED)))


class Checks:
    """What some checks found. It is true if every one passed.

    Attributes:
        table: For each check: whether it `passed`, and the `detail`.
    """

    def __init__(self, name: str, outcomes: Mapping[str, Outcome]) -> None:
        self._name = name
        self.table = pd.DataFrame(list(outcomes.values()), index=pd.Index(outcomes, name="check"))

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return bool(self.table["passed"].all())

    @property
    def failures(self) -> dict[str, str]:
        """The detail of each check that failed."""
        return {str(name): detail for name, ok, detail in self.table.itertuples() if not ok}

    def leading(self, summary: Summary, answer: Table) -> Summary:
        """Open a summary with the answer and the verdict of these checks. Failures become notes."""
        verdict = f"FAILED: {', '.join(self.failures)}" if not self else "passed"
        answer = replace(answer, rows=[*answer.rows, ("Checks", verdict)])
        notes = dict.fromkeys([*summary.notes, *self.failures.values()])
        return replace(summary, tables=[answer, *summary.tables], notes=list(notes))

    def summary(self) -> Summary:
        """Report the checks, to print or to publish."""
        rows = list(self.table.itertuples())
        facts = {name: f"passed: {detail}" if ok else "FAILED" for name, ok, detail in rows}
        notes = list(self.failures.values())
        return Summary(f"Checks of {self._name}", [Table.of_facts("", facts)], notes)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
