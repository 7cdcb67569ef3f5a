"""Candidates that compete: their criteria on the data, and their refits to other samples."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from capjax.families.family import is_costly
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.refits import Candidate, refitter
from capjax.popsize.counts.schemes import Patterns, patterns_of
from capjax.popsize.criteria import averaged, price, shares, winner
from capjax.resampling.refits import Replicates
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Float

Refits = dict[str, Replicates]


class Ranking(NamedTuple):
    """The candidates that compete, in the order given."""

    fits: Mapping[str, PopulationFit]
    criterion: str

    @property
    def prices(self) -> Array:
        """What the criterion charges each for its coefficients."""
        fits = list(self.fits.values())
        return price(self.criterion, fits[0].rows.n_units) * np.array([fit.dim for fit in fits])

    def scores(self) -> Array:
        """The criterion of each."""
        return self.prices - 2 * np.array([fit.solution.value for fit in self.fits.values()])

    @property
    def best(self) -> str:
        """The name of the winner."""
        return list(self.fits)[int(winner(self.scores()))]

    @property
    def average(self) -> float:
        """The weighted mean of N."""
        sizes = np.array([fit.size.estimate for fit in self.fits.values()])
        return float(averaged(self.scores(), sizes))

    def patterns(self) -> dict[str, Patterns]:
        """Each candidate's view of the groups of rows that no candidate tells apart."""
        own = list(map(patterns_of, self.fits.values()))
        of_row, first = distinct_rows([patterns.of_row for patterns in own], len(own[0].of_row))
        joint = (Patterns(patterns.cells.take(patterns.of_row[first]), of_row) for patterns in own)
        return dict(zip(self.fits, joint, strict=True))

    def refits(self, source: Resampler, run: Run, *, to_the_end: Collection[str]) -> Refits:
        """Each candidate's fit of each sample, which is drawn once for all of them.

        A mixture or an integral is slowest where it fits no better than a simpler family. So it
        is refitted last, and gives up wherever it cannot win, unless it is in `to_the_end`.
        """
        patterns = self.patterns()
        competes = len(self.fits) > 1
        prices = dict(zip(self.fits, self.prices, strict=True))
        slow = [name for name, fit in self.fits.items() if _may_give_up(fit)]
        order = [*(name for name in self.fits if name not in slow), *slow]
        tasks = {
            n: refitter(self.fits[n], patterns[n], source, run, competes=competes) for n in order
        }

        labels = {
            name: [f"{position}.{field}" for field in Replicates._fields]
            for position, name in enumerate(self.fits)
        }

        def refit(low: int, high: int) -> Columns:
            drawn = tasks[order[0]].sampler.draw(low, high)
            columns: Columns = {}
            lowest = np.full(high - low, np.inf)
            for name, task in tasks.items():
                batch = task.sampler.batch(drawn)
                if name in slow:
                    target = np.where(name in to_the_end, -np.inf, (prices[name] - lowest) / 2)
                    batch = batch._replace(start=batch.start._replace(target=target))
                found = task.refit(batch, low)
                lowest = np.minimum(lowest, _scores(found, prices[name]))
                columns.update(zip(labels[name], found._asdict().values(), strict=True))
            return columns

        plan = max((task.plan for task in tasks.values()), key=lambda plan: plan.size)
        columns = run.map(refit, plan.size, plan.host_bytes)
        return {name: Replicates(*(columns[label] for label in labels[name])) for name in tasks}

    def scores_in(self, refits: Refits) -> Float[Array, "samples candidates"]:
        """Infinite where a candidate gave no estimate."""
        pairs = zip(self.fits, self.prices, strict=True)
        return np.column_stack([_scores(refits[name], cost) for name, cost in pairs])

    def candidates(self, refits: Refits, *, average: bool) -> list[Candidate]:
        """Each one's part in the samples, in the order given."""
        scores = self.scores_in(refits)
        parts = shares(scores) if average else np.eye(len(self.fits))[winner(scores)]
        patterns = self.patterns()
        return [
            Candidate(fit, patterns[name], refits[name], part)
            for (name, fit), part in zip(self.fits.items(), parts.T, strict=True)
        ]


def _may_give_up(fit: PopulationFit) -> bool:
    """Not if a penalty parts the objective from the criterion, or if rival starts may follow."""
    family = fit.family
    has_no_terms = fit.dim == len(family.parameters)
    is_slow = bool(family.distribution.starts) or (is_costly(family) and has_no_terms)
    return is_slow and not fit.problem.spec.is_penalised


def _scores(refits: Replicates, cost: float) -> Array:
    """A lone candidate has no log-likelihood, and needs none."""
    llf = np.where(np.isfinite(refits.value), refits.value, 0.0)
    return np.where(np.isnan(refits.statistic), np.inf, cost - 2 * llf)
