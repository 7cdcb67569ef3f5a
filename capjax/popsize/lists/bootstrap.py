"""The results of bootstrapping a population size from capture histories."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import BoundaryWarning, choose, listing
from capjax.inference.bootstrap.fingerprints import describe_fit, describe_scheme
from capjax.inference.bootstrap.result import Note
from capjax.popsize.allocation import Contributions, in_the_limit
from capjax.popsize.bootstrap.sizes import StratifiedReplicates
from capjax.popsize.counts.schemes import KINDS, ObservedUnits
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.messages import vanishing_histories
from capjax.popsize.lists.model import Cells, HistoryModel, evaluate
from capjax.popsize.lists.odds import VERDICTS, exactly, verdicts
from capjax.popsize.lists.problem import Face
from capjax.popsize.lists.refits import refitted
from capjax.popsize.lists.samples import Samples, check_scheme, observed_units
from capjax.report.summary import Table
from capjax.resampling.refits import Replicates
from capjax.resampling.runs.fingerprint import Figures, Fingerprint, checksums
from capjax.resampling.runs.request import Request
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.status import CONCLUSIVE
from capjax.tolerances import NEGLIGIBLE_GAIN
from capjax.typing import Array, PerReplicate

_MOST_EXPLAINED = 200  # The replicates of one verdict that are drawn again, to name its causes.
_MOST_CAUSES = 3


class Sizes(NamedTuple):
    """The units of each sample."""

    seen: PerReplicate
    unseen: PerReplicate  # NaN if they are not identified.
    is_settled: np.ndarray  # Whether the fit finished.

    @property
    def verdicts(self) -> np.ndarray:
        """Positions in `VERDICTS`."""
        return np.asarray(verdicts(self.unseen, self.is_settled & (self.seen > 0)))

    @property
    def totals(self) -> PerReplicate:
        """N."""
        return np.where(self.is_settled & (self.seen > 0), self.seen + self.unseen, np.nan)


def describe_lists(fit: ListsFit) -> Fingerprint:
    """What identifies a fit to a checkpoint and to other processes."""
    rows = fit.rows
    covariates = (one.codes if hasattr(one, "codes") else one for one in rows.covariates.values())
    return {
        "the lists": "; ".join(rows.lists),
        "the histories": checksums(rows.histories.T),
        "the covariates": checksums(covariates),
        **fit.model.describe(fit.cells),
        **describe_fit(fit),
        # It tells apart the maxima of a mixture, which are often at a boundary.
        "the log-likelihood": Figures(fit.solution.value, NEGLIGIBLE_GAIN),
    }


def checked_kind(fit: ListsFit, kind: str) -> str:
    """The name of a scheme by which this fit can be resampled."""
    kind = choose("bootstrap", kind, KINDS)
    fit.require("cannot be bootstrapped", CONCLUSIVE if fit.is_usable else ())
    check_scheme(fit, kind)
    return kind


def bootstrap(fit: ListsFit, kind: str, request: Request) -> "ListsBootstrap":
    """See `ListsResult.bootstrap`."""
    kind = checked_kind(fit, kind)
    run = request.start(lambda: {**describe_scheme("N from lists", kind), **describe_lists(fit)})
    refits = refitted(fit, Samples.of(fit, kind, run.seed), run)
    return ListsBootstrap(fit, refits, kind, run)._announce()


class HistoryReplicates(StratifiedReplicates):
    """Replicates of N from capture histories, each with its verdict."""

    _fit: ListsFit

    def __init__(self, fit: ListsFit, sizes: Sizes, kind: str, run: Run) -> None:
        super().__init__(fit.size, sizes.totals, kind, run)
        self._fit = fit
        self._sizes = sizes

    @property
    def verdicts(self) -> pd.Series:
        """That of each replicate, as `ListsResult.verdict` gives it."""
        labels = pd.Categorical.from_codes(self._sizes.verdicts, pd.Index(VERDICTS))
        return pd.Series(labels, name="verdict").rename_axis("replicate")

    @property
    def causes(self) -> dict[str, float]:
        """The empty histories behind infinite replicates, each with its share of the first 200."""
        return dict(self._causes["infinite"])

    def _face_of(self, cells: Cells) -> Face | None:
        """That of a sample without a finite estimate."""
        return self._fit.model.limit(cells).face

    def _samples(self) -> Samples:
        return Samples.of(self._fit, self.kind, self.seed)

    def _units(self) -> ObservedUnits:
        return observed_units(self._fit)[0]

    @cached_property
    def _causes(self) -> dict[str, dict[str, float]]:
        found: dict[str, dict[str, float]] = {verdict: {} for verdict in VERDICTS[1:4]}
        codes = self._sizes.verdicts
        if self._fit.limit.face is None or not self.verdicts.isin(list(found)).any():
            return found
        samples = self._samples()
        for verdict in found:
            chosen = np.flatnonzero(codes == VERDICTS.index(verdict))[:_MOST_EXPLAINED].tolist()
            faces = filter(None, (self._face_of(samples.replicate(i)) for i in chosen))
            phrases = Counter(
                vanishing_histories(f, verdict, self._fit.rows.lists)[0] for f in faces
            )
            found[verdict] = {p: count / len(chosen) for p, count in phrases.most_common() if p}
        return found

    def _because(self, verdict: str) -> str:
        causes = list(self._causes[verdict].items())[:_MOST_CAUSES]
        named = "; ".join(f"{phrase} ({share:.0%})" for phrase, share in causes if share >= 0.01)
        return f" In those, no unit is {named}." * bool(named)

    def _tables(self) -> list[Table]:
        counts = self.verdicts.value_counts(sort=False)
        if not counts[["none_unseen", "unidentified"]].any():
            return []
        return [Table.of_facts("Verdicts", {name: self._share(n) for name, n in counts.items()})]

    def _notes(self, level: float) -> list[Note]:
        notes = super()._notes(level)
        if count := int((self.verdicts == "none_unseen").sum()):
            text = f"{self._of_all(count)} leave nobody unseen, and count as the number observed."
            notes.append((text + self._because("none_unseen"), BoundaryWarning))
        return notes

    def _remedy(self) -> str:
        remedy = "Simplify the model, merge lists, or report a lower limit alone."
        return f"{self._because('infinite')} {remedy}".strip()

    def _why_failed(self) -> str:
        is_empty = self._sizes.seen == 0
        reasons = {
            "N is not identified": self.verdicts == "unidentified",
            "no unit was drawn": is_empty,
            "the fit did not converge": (self.verdicts == "failed") & ~is_empty,
        }
        found = (f"{text} in {these.sum():,}" for text, these in reasons.items() if these.any())
        return f"Of those, {listing(found)}.{self._because('unidentified')}"


class ListsBootstrap(HistoryReplicates):
    """Bootstrap replicates of N, and of the coefficients, under one model of capture histories.

    Attributes:
        replicates: N for each replicate: `inf` if it has no finite estimate, and `nan` if it is not
            identified or its fit failed. None is ever redrawn or clipped.
        kind: The resampling scheme.
        seed: The seed that reproduces the replicates.
        interrupted: Whether Ctrl-C ended the run early.
    """

    def __init__(self, fit: ListsFit, refits: Replicates, kind: str, run: Run) -> None:
        super().__init__(fit, _sizes_of(refits), kind, run)
        self._refits = refits

    @cached_property
    def params(self) -> pd.DataFrame:
        """The coefficients of each replicate, with limits as in the fit's own `params`."""
        model, values = self._fit.model, self._refits.estimates(in_the_limit=False)
        if self._fit.limit.face is not None:
            values += list(_coefficient_limits(model, self._samples(), len(values)))
        values[(self.verdicts == "failed").to_numpy()] = np.nan
        return pd.DataFrame(values, columns=model.coordinates.index).rename_axis("replicate")

    def _contributions(self) -> Iterable[Contributions]:
        return _contributions(self._fit.refreshed(), self._samples(), self._refits)

    def _estimate_again(
        self, source: Resampler, run: Run
    ) -> tuple[PerReplicate, Iterable[Contributions]]:
        fit = self._fit.refreshed()
        samples = Samples(source, observed_units(fit)[1])
        refits = refitted(fit, samples, run)
        return _sizes_of(refits).totals, _contributions(fit, samples, refits)


def _sizes_of(refits: Replicates) -> Sizes:
    flag, seen, unseen = refits.statistic.T
    return Sizes(seen, unseen, flag == 0)


def _coefficient_limits(model: HistoryModel, samples: Samples, count: int) -> Iterator[Array]:
    known: dict[tuple[bytes, bytes], Array] = {}
    for drawn in samples.each(count):
        if (filled := (drawn.pattern.tobytes(), drawn.y.tobytes())) not in known:
            known[filled] = model.coefficient_limits(model.limit(samples.cells(drawn)))
        yield known[filled]


def _contributions(fit: ListsFit, samples: Samples, refits: Replicates) -> Iterator[Contributions]:
    model, totals = fit.model, _sizes_of(refits).totals
    matrix = fit.coordinates.matrix
    ends = np.linalg.solve(matrix[:, : len(matrix)], np.nan_to_num(refits.coefficients).T).T
    ends = np.pad(ends, ((0, 0), (0, len(model.start) - len(matrix))))
    for x, total, drawn in zip(ends, totals, samples.each(len(totals)), strict=True):
        cells = samples.cells(drawn)
        face = model.limit(cells).face
        sample = model.sample(fit.cells, face)
        with np.errstate(over="ignore"):
            odds = exactly(sample, np.exp(evaluate(model.terms, x, sample).log_odds))[drawn.pattern]
        odds = odds if face else in_the_limit(odds, total)
        yield Contributions(drawn.pattern, drawn.y, drawn.counts[0].astype(np.int64), 1 + odds)
