"""One model of capture histories as an `Estimator` of N, and what a search shares with it."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.inference.bootstrap.fingerprints import describe_fit, describe_scheme
from capjax.popsize.estimator import (
    Estimates,
    Estimator,
    Explanation,
    counted,
    in_the_limit,
    verdicts,
)
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.messages import vanishing_histories
from capjax.popsize.lists.model import HistoryModel
from capjax.popsize.lists.odds import SEEN_AND_UNSEEN, exactly
from capjax.popsize.lists.profile import with_profile
from capjax.popsize.lists.refits import refitter
from capjax.popsize.lists.samples import Samples, observed_units, parametric
from capjax.popsize.sampling.notes import describe_gaps
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata, strata_with_sizes
from capjax.resampling.refits import Replicates
from capjax.resampling.runs.fingerprint import Figures, Fingerprint, checksums
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.tolerances import NEGLIGIBLE_GAIN
from capjax.typing import Array, Index, Mask, PerReplicate, T

_MOST_EXPLAINED = 200  # The replicates of one verdict that are drawn again, to name its causes.
_MOST_CAUSES = 3


class Sizes(NamedTuple):
    """The units of each sample. A search's checkpoint stores these fields by name."""

    seen: PerReplicate
    unseen: PerReplicate  # NaN if they are not identified.
    is_settled: Mask  # Whether the fit finished.

    def estimates(self, refits: T) -> Estimates[T]:
        """Add up N, and judge it."""
        is_known = self.is_settled & (self.seen > 0)
        totals = np.where(is_known, self.seen + self.unseen, np.nan)
        return Estimates(totals, verdicts(self.unseen, is_known), refits)


class HistoryEstimator(Estimator[T]):
    """A rule for N whose samples are like the data of this fit."""

    def __init__(self, fit: ListsFit) -> None:
        fit.require_usable("cannot be bootstrapped")
        self.fit = fit
        self.size = with_profile(fit)
        self.units, self._histories = observed_units(fit)

    def samples(self, kind: str, seed: int) -> Resampler:
        if kind == "parametric":
            return parametric(self.fit, self.units, self._histories, seed)
        return super().samples(kind, seed)

    def strata(self, by: object) -> tuple[Strata, list[PopulationSize]]:
        return strata_with_sizes(self.fit, by)

    def decoded(self, source: Resampler) -> Samples:
        """Read the cells of a stream as histories."""
        return Samples(source, self._histories)

    def _model_at_fault(self) -> HistoryModel:
        """Return the model whose limit gives a sample without a finite N its verdict."""
        return self.fit.model

    def _explanation(
        self,
        found: Estimates[T],
        seen: PerReplicate,
        source: Callable[[], Resampler],
        infinite: str,
    ) -> Explanation:
        """Name the histories that unusual samples lack. They fill the {} of `infinite`."""
        unusual = "infinite", "none_unseen", "unidentified"
        causes: dict[str, dict[str, float]] = {verdict: {} for verdict in unusual}
        if self.fit.limit.face is not None and any(found.have(v).any() for v in unusual):
            model, samples = self._model_at_fault(), self.decoded(source())
            causes = {v: self._empty_histories(model, samples, v, found.have(v)) for v in unusual}
        reasons = {
            "N is not identified": found.have("unidentified"),
            "no unit was drawn": seen == 0,
            "the fit did not converge": found.have("failed") & (seen > 0),
        }
        return Explanation(
            infinite=infinite.format(_because(causes["infinite"])).strip(),
            failed=counted(reasons) + _because(causes["unidentified"]),
            none_unseen=_because(causes["none_unseen"]),
            causes=causes["infinite"],
        )

    def _empty_histories(
        self, model: HistoryModel, samples: Samples, verdict: str, these: Mask
    ) -> dict[str, float]:
        """Describe what the first of these samples lack, with the share of each description."""
        chosen = np.flatnonzero(these)[:_MOST_EXPLAINED].tolist()
        faces = filter(None, (model.limit(samples.replicate(i)).face for i in chosen))
        lists = self.fit.rows.lists
        phrases = Counter(vanishing_histories(f, verdict, lists, model.classes)[0] for f in faces)
        return {phrase: count / len(chosen) for phrase, count in phrases.most_common() if phrase}


class ListsEstimator(HistoryEstimator[Replicates]):
    """Refit the model to each sample."""

    def fingerprint(self, kind: str) -> Fingerprint:
        return {**describe_scheme("N from lists", kind), **describe_lists(self.fit)}

    def estimate(self, source: Resampler, run: Run) -> Estimates[Replicates]:
        refits = refitter(self.fit.refreshed(), self.decoded(source), run, SEEN_AND_UNSEEN).run()
        flag, seen, unseen = refits.statistic.T
        return Sizes(seen, unseen, flag == 0).estimates(refits)

    def explain(self, found: Estimates[Replicates], source: Callable[[], Resampler]) -> Explanation:
        remedy = "{} Simplify the model, merge lists, or report a lower limit alone."
        return self._explanation(found, found.refits.statistic[:, 1], source, remedy)

    def contributions(
        self, found: Estimates[Replicates], source: Resampler, rows: Index
    ) -> Iterator[Array]:
        fit, samples = self.fit.refreshed(), self.decoded(source)
        model, matrix = fit.model, fit.coordinates.matrix
        coefficients = np.nan_to_num(found.refits.coefficients)
        ends = np.linalg.solve(matrix[:, : len(matrix)], coefficients.T).T
        ends = np.pad(ends, ((0, 0), (0, len(model.start) - len(matrix))))
        for x, total, drawn in zip(ends, found.sizes, samples.each(len(ends)), strict=True):
            face = model.limit(samples.cells(drawn)).face
            sample = model.sample(fit.cells, face)
            with np.errstate(over="ignore"):
                odds = exactly(sample, np.exp(model.terms(x, sample).log_odds))
            odds = odds[fit.rows.pattern[rows]]
            yield 1 + (odds if face else in_the_limit(odds, total))

    def coefficients(
        self, found: Estimates[Replicates], source: Callable[[], Resampler]
    ) -> pd.DataFrame:
        model, values = self.fit.model, found.refits.estimates(in_the_limit=False)
        if self.fit.limit.face is not None:
            values += list(_coefficient_limits(model, self.decoded(source()), len(values)))
        values[found.have("failed")] = np.nan
        return pd.DataFrame(values, columns=model.coordinates.index)


def describe_lists(fit: ListsFit) -> Fingerprint:
    """Identify a fit to a checkpoint and to other processes."""
    rows = fit.rows
    covariates = (one.codes if hasattr(one, "codes") else one for one in rows.covariates.values())
    return {
        "the lists": "; ".join(rows.lists),
        "the histories": checksums(rows.histories.T),
        "the covariates": checksums(covariates),
        **fit.model.describe(fit.cells),
        **describe_fit(fit),
        **describe_gaps(rows),
        # It tells apart the maxima of a mixture, which are often at a boundary.
        "the log-likelihood": Figures(fit.solution.value, NEGLIGIBLE_GAIN),
    }


def _because(causes: dict[str, float]) -> str:
    main = list(causes.items())[:_MOST_CAUSES]
    named = "; ".join(f"{phrase} ({share:.0%})" for phrase, share in main if share >= 0.01)
    return named and f" In those, no unit is {named}."


def _coefficient_limits(model: HistoryModel, samples: Samples, count: int) -> Iterator[Array]:
    known: dict[tuple[bytes, bytes], Array] = {}
    for drawn in samples.each(count):
        if (filled := (drawn.pattern.tobytes(), drawn.y.tobytes())) not in known:
            known[filled] = model.coefficient_limits(model.limit(samples.cells(drawn)))
        yield known[filled]
