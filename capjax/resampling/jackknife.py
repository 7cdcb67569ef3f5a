"""The samples of a jackknife: the data without one unit of each cell in turn."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.streams import CellCounts, Resampler, SampleSize
from capjax.typing import Float, Index, Int, PerCell, PerReplicate

MOST_SAMPLES = 4096
FEWEST_GROUPS = 128  # Their error in a 95% limit is a fifth of that of 2,000 replicates.
_MOST_DEALT = 30_000_000  # Units that can be listed one by one.


class Jackknife(NamedTuple):
    """Which units each sample lacks. Equal units share one sample."""

    units: PerCell
    left_out: Int[np.ndarray, "samples each"]  # Their cells.
    repeats: PerReplicate  # How many samples of the full jackknife each one stands for.

    @classmethod
    def of(cls, units: PerCell, most: int = MOST_SAMPLES) -> "Jackknife":
        """Plan a sample for each cell; or, beyond `most` cells, for each random group of units.

        A group's effect is the sum of its units', so the effects keep their sums of squares and of
        cubes. With m groups, the acceleration of a BCa interval has an error near 0.4 / m.
        """
        cells = np.flatnonzero(units)
        if len(cells) <= most or units.sum() > _MOST_DEALT:
            return cls(units, cells[:, None], units[cells])
        dealt = np.repeat(cells, units[cells].astype(np.intp))
        np.random.default_rng(0).shuffle(dealt)
        each = -(-len(dealt) // most)
        count = len(dealt) // each
        return cls(units, dealt[: count * each].reshape(count, each), np.ones(count))

    def counts(self, low: int, high: int) -> Float[np.ndarray, "samples cells"]:
        """Count the units that are left in the samples from `low` up to `high`."""
        left_out = self.left_out[low:high]
        counts = np.tile(self.units, (len(left_out), 1))
        np.subtract.at(counts, (np.arange(len(left_out))[:, None], left_out), 1)
        return counts


@dataclass(frozen=True)
class JackknifeSamples(Resampler):
    """A jackknife as a stream of samples, which whatever refits a bootstrap can refit."""

    jackknife: Jackknife = field(kw_only=True)

    @classmethod
    def of(cls, pattern: Index, y: PerCell, units: PerCell, most: int) -> "JackknifeSamples":
        """Make the stream from cells that each hold some units."""
        n = float(units.sum())
        law = CellProbabilities(pattern, y, units / n)
        return cls(law, SampleSize(n, n), 0, jackknife=Jackknife.of(units, most))

    @property
    def is_long(self) -> bool:
        return False

    @property
    def keeps_peaks(self) -> bool:
        return self.jackknife.left_out.shape[1] > 1

    def tally(self, low: int, high: int) -> CellCounts:
        return CellCounts(self.law.pattern, self.law.y, self.jackknife.counts(low, high))
