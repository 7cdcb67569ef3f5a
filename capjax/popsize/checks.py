"""The outcomes of some named checks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from capjax.report.summary import Summary, Table


class Outcome(NamedTuple):
    """The `detail` of a pass is a phrase. That of a failure is sentences, with the next step."""

    passed: bool
    detail: str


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
        """A report of the checks, to print or to publish."""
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
