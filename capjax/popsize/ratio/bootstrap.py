"""The bootstrap of a ratio regression, which refits whole frequency tables on the host."""

from collections.abc import Callable

import numpy as np

from capjax.inference.bootstrap.bca import Jackknifed
from capjax.popsize.bootstrap.sizes import SizeReplicates
from capjax.popsize.size import PopulationSize
from capjax.resampling.jackknife import JackknifeSamples
from capjax.resampling.multinomial import CellProbabilities
from capjax.resampling.runs.parts import Columns
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import Resampler, SampleSize
from capjax.typing import Array, PerReplicate

_CHUNK_VALUES = 2**18


class RatioBootstrap(SizeReplicates):
    """Bootstrap replicates of a ratio regression's population size.

    Args:
        table: The number of units with each count from one, and then any above a cut-off.
        estimator: From such tables, in rows, to N.
    """

    def __init__(
        self,
        size: PopulationSize,
        table: Array,
        estimator: Callable[[np.ndarray], PerReplicate],
        kind: str,
        run: Run,
    ) -> None:
        self._table = table
        self._estimator = estimator
        pattern, y, units = self._cells()
        n = size.n_observed
        law = CellProbabilities(pattern, y, units / units.sum())
        sample_size = SampleSize(n if kind == "nonparametric" else size.estimate, n)
        super().__init__(size, self._sizes(Resampler(law, sample_size, run.seed), run), kind, run)

    def _cells(self) -> tuple[Array, Array, Array]:
        seen = np.flatnonzero(self._table)
        return np.zeros(len(seen), np.intp), seen + 1.0, self._table[seen]

    def _sizes(self, source: Resampler, run: Run) -> PerReplicate:
        def sizes(low: int, high: int) -> Columns:
            drawn = source.tally(low, high)
            tables = np.zeros((len(drawn.counts), len(self._table)))
            tables[:, drawn.y.astype(np.intp) - 1] = drawn.counts
            return {"statistic": np.asarray(self._estimator(tables))}

        return run.map(sizes, max(1, _CHUNK_VALUES // len(self._table)))["statistic"]

    def _jackknife(self) -> Jackknifed:
        source = JackknifeSamples.of(*self._cells())
        repeats = source.jackknife.repeats
        return Jackknifed(self._sizes(source, self._aside(len(repeats)))[:, None], repeats)

    def _remedy(self) -> str:
        return "Their fitted ratios vanish on the way to k = 0. Use fewer terms in `ratio_formula`."

    def _why_failed(self) -> str:
        return (
            "Their tables have too few pairs of neighbouring counts for the coefficients. Use "
            "fewer terms in `ratio_formula`, or cj.estimate_popsize."
        )
