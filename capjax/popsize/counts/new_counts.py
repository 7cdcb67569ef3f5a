"""New counts from a fit, for its observed units or for the whole population."""

import numpy as np
import pandas as pd

from capjax.errors import InputError
from capjax.inference.sums.tails import quantiles
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.prediction import chance_of_any_unit, of_all_seen
from capjax.popsize.result import rows_to_simulate
from capjax.resampling.runs.run import as_seed


def simulate(
    fit: PopulationFit, replicates: int | None, population: bool, seed: int | None
) -> pd.Series | pd.DataFrame:
    """See `PopsizeResult.simulate`."""
    seed = as_seed(seed)
    rng = np.random.default_rng(seed)
    columns, rows = rows_to_simulate(fit, replicates, population, rng)
    cell = fit.cell_of_row[rows]
    shape = (columns, len(rows))
    if population:
        counts = np.zeros(shape)
        drawn = rng.random(shape) < chance_of_any_unit(fit, fit.cells)[0][cell]
    else:
        counts = np.tile(fit.rows.y[rows], (columns, 1))
        drawn = np.broadcast_to(fit.in_likelihood[rows], shape)
    cell = np.broadcast_to(cell, shape)[drawn]
    family = of_all_seen(fit, fit.cells) if population else fit.family.given(fit.cells.row)
    counts[drawn] = quantiles(family, np.array(fit.eta(fit.cells)), cell, rng.random(len(cell)))
    if np.isnan(counts).any():
        raise InputError(
            f"{family.name} gives real probability to counts that cannot be tabulated at this fit, "
            "as they are too large or their probabilities are not finite."
        )
    frame = pd.DataFrame(counts.T.astype(np.int64), index=fit.rows.index[rows])
    frame.columns.name = "replicate"
    frame.attrs["seed"] = seed
    return frame[0].rename(fit.rows.response) if replicates is None else frame
