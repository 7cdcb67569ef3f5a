"""The choice among models of counts as an `Estimator` of N."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from capjax.errors import listing
from capjax.families.family import is_costly
from capjax.inference.bootstrap.fingerprints import describe_candidates, describe_scheme
from capjax.popsize.counts.causes import Causes, causes_of, named_causes
from capjax.popsize.counts.checks.outcomes import misfit_notes
from capjax.popsize.counts.estimator import CountEstimator, Found, describe_population, verdicts_of
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.messages import advice
from capjax.popsize.counts.refits import Candidate, affordable, refitter
from capjax.popsize.counts.schemes import joint_patterns
from capjax.popsize.criteria import averaged, price, shares, weighted_sum, winner
from capjax.popsize.estimator import Estimates, Explanation
from capjax.popsize.size import PopulationSize
from capjax.popsize.strata import Strata
from capjax.resampling.refits import Refitter, Replicates
from capjax.resampling.runs.fingerprint import Fingerprint
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.solvers.solution import has_status
from capjax.solvers.status import BELOW_TARGET
from capjax.typing import Array, Float, Mask

Refits = dict[str, Replicates]
Scores = Float[Array, "samples candidates"]  # Infinite where a candidate gave no estimate.


class ChoiceEstimator(CountEstimator):
    """Refit every candidate to each sample, and take the winner's N or the weighted mean.

    The samples, the strata and the coefficients are those of the winner in the data.
    """

    def __init__(
        self, fits: Mapping[str, PopulationFit], criterion: str, average: bool = False
    ) -> None:
        self.fits = fits
        self.criterion = criterion
        self.average = average
        self.rule = f"{'weighting' if average else 'choosing'} by {criterion.upper()}"
        self._scores = scores_of(fits, criterion)
        self.best = list(fits)[int(winner(self._scores))]
        self._patterns = joint_patterns(fits)
        super().__init__(fits[self.best], self._patterns[self.best])
        if average:
            sizes = np.array([fit.size.estimate for fit in fits.values()])
            self.size = replace(self.size, estimate=float(averaged(self._scores, sizes)))

    def fingerprint(self, kind: str) -> Fingerprint:
        return {
            **describe_scheme("a weighted mean of N" if self.average else "the winner's N", kind),
            "the criterion": self.criterion,
            **describe_candidates({n: describe_population(fit) for n, fit in self.fits.items()}),
            "the winner": self.best,
        }

    def estimate(self, source: Resampler, run: Run) -> Found:
        refits, scores = self.refits(source, run, self.fits if self.average else [self.best])
        chosen = winner(scores)
        weights = shares(scores) if self.average else np.eye(len(self.fits))[chosen]
        parts = [
            Candidate(fit, self._patterns[name], refits[name], weight)
            for (name, fit), weight in zip(self.fits.items(), weights.T, strict=True)
        ]
        sizes = weighted_sum(weights, np.column_stack([one.statistic for one in refits.values()]))
        winners = pd.Categorical.from_codes(np.where(np.isnan(sizes), -1, chosen), pd.Index(refits))
        return Estimates(sizes, verdicts_of(sizes, refits[self.best]), parts, winners)

    def refits(
        self, source: Resampler, run: Run, to_the_end: Collection[str]
    ) -> tuple[Refits, Scores]:
        """Fit and score each candidate in each sample, which is drawn once for all of them.

        A mixture or an integral is slowest where it fits no better than a simpler family. So it
        is refitted last, and gives up wherever it cannot win, unless it is in `to_the_end`.
        """
        fits, competes = self.fits, len(self.fits) > 1
        slow = [name for name, fit in fits.items() if _may_give_up(fit)]
        tasks = {
            name: refitter(fits[name], self._patterns[name], source, run, competes=competes)
            for name in sorted(fits, key=lambda name: (name in slow, is_costly(fits[name].family)))
        }
        charged = {name: _charged(fit) for name, fit in fits.items()}
        labels = {name: [f"{i}.{f}" for f in Replicates._fields] for i, name in enumerate(fits)}

        def as_tally(task: Refitter) -> bool:
            """Say whether the host needs a tally of what compiled code draws by unit."""
            return source.by_unit and task.plan.on_host

        routes = {as_tally(task): task for task in tasks.values()}

        def refit(low: int, high: int) -> Columns:
            drawn = {route: task.sampler.draw(low, high) for route, task in routes.items()}
            columns: Columns = {}
            if self.criterion == "bic":
                by_unit = source.by_unit
                seen = source.streams(low, high)[1] if by_unit else drawn[False].counts.sum(axis=1)
                columns["seen"] = seen.astype(np.int64)
            each, lowest = self._price(columns), np.full(high - low, np.inf)
            for name, task in tasks.items():
                batch, cost = task.sampler.batch(drawn[as_tally(task)]), each * charged[name]
                if name in slow:
                    target = np.where(name in to_the_end, -np.inf, (cost - lowest) / 2)
                    batch = batch._replace(start=batch.start._replace(target=target))
                found = task.refit(batch, low)
                lowest = np.minimum(lowest, _scores(found, cost))
                columns.update(zip(labels[name], found._asdict().values(), strict=True))
            return columns

        plans = [task.plan for task in tasks.values()]
        # A range fills every compiled call. Without one it is short, to keep all threads at work.
        plan = max(plans, key=lambda plan: -plan.size if plan.on_host else plan.size)
        columns = run.map(refit, plan.size, plan.host_bytes)
        refits = {name: Replicates(*(columns[label] for label in labels[name])) for name in fits}
        each = self._price(columns)
        scores = [_scores(refits[name], each * charged[name]) for name in fits]
        return refits, np.column_stack(scores) / _scale(self.fit)

    def most_jackknifed(self) -> int:
        return affordable(self.fits.values())

    def explain(self, found: Found, source: Callable[[], Resampler]) -> Explanation:
        parts = dict(zip(self.fits, found.refits, strict=True))
        own = {name: causes_of(part) for name, part in parts.items()}
        total = int(np.isinf(found.sizes).sum())
        origins = []
        for name, causes in sorted(own.items(), key=lambda pair: -pair[1].total):
            if causes.total and total:
                named = named_causes(self.fits[name], causes, brief=True)
                mainly = named and f", mainly by {named}"
                origins.append(f"{name} ({causes.total / total:.0%}{mainly})")
        remedies = advice(self.fit, ["report a lower limit alone"], "best.popsize")
        return Explanation(
            infinite=f"They come from {listing(origins, len(origins))}. {remedies}",
            failed=self._why_failed(found),
            causes=Causes.joined(own.values(), total).by_level(),
            absent={n: np.isnan(p.refits.statistic) & ~_gave_up(p) for n, p in parts.items()},
        )

    def strata(self, by: object) -> tuple[Strata, list[PopulationSize]]:
        groups, sizes = super().strata(by)
        if not self.average:
            return groups, sizes
        each = [[s.estimate for s in f.sampling.sizes(groups.sets)] for f in self.fits.values()]
        means = averaged(self._scores, np.transpose(each)).tolist()
        return groups, [replace(s, estimate=mean) for s, mean in zip(sizes, means, strict=True)]

    def candidates(self, found: Found, source: Callable[[], Resampler], run: Run) -> pd.DataFrame:
        parts = dict(zip(self.fits, found.refits, strict=True))
        sizes = {name: part.refits.statistic for name, part in parts.items()}
        if unfinished := [name for name, part in parts.items() if _gave_up(part).any()]:
            finished, _ = self.refits(source(), run, unfinished)
            for name in unfinished:
                sizes[name] = np.where(
                    parts[name].shares > 0, sizes[name], finished[name].statistic
                )
        return pd.DataFrame(sizes)

    def remarks(self, found: Found) -> list[str]:
        return [*misfit_notes(self.fits, self.best), *super().remarks(found)]

    def _price(self, columns: Columns) -> Array:
        """Return what each sample charges for a coefficient.

        A stored replicate without `seen` was judged by the n of the data, and keeps its winner.
        """
        seen = columns.get("seen", np.zeros(1))
        return price(self.criterion, np.where(seen > 0, seen, self.fit.rows.n_units))


def scores_of(fits: Mapping[str, PopulationFit], criterion: str) -> Array:
    """Return each candidate's criterion in the data."""
    costs = [price(criterion, fit.rows.n_units) * _charged(fit) for fit in fits.values()]
    values = np.array([fit.solution.value for fit in fits.values()])
    return (np.array(costs) - 2 * values) / [_scale(fit) for fit in fits.values()]


def _scale(fit: PopulationFit) -> float:
    """Return the factor by which prior weights inflate a difference of log-likelihoods."""
    rows = fit.rows.observed
    return float(rows.weights @ rows.unit_weight / rows.weights.sum())


def _charged(fit: PopulationFit) -> float:
    """Return twice what a model gains by chance, which without weights is its coefficients."""
    return (fit.dim + fit.added_by_gaps) * _scale(fit)


def _may_give_up(fit: PopulationFit) -> bool:
    """Say whether a refit is slow, unless a penalty parts its objective from the criterion."""
    family = fit.family
    is_slow = bool(family.distribution.starts) or is_costly(family)
    return is_slow and not fit.problem.spec.is_penalised


def _gave_up(candidate: Candidate) -> Mask:
    return np.asarray(has_status(candidate.refits.status, BELOW_TARGET))


def _scores(refits: Replicates, cost: Array) -> Array:
    """Compute the criterion. A lone candidate has no log-likelihood, and needs none."""
    llf = np.where(np.isfinite(refits.value), refits.value, 0.0)
    return np.where(np.isnan(refits.statistic), np.inf, cost - 2 * llf)
