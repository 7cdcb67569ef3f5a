"""New counts from a fit, for its observed units or for the whole population."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from capjax.families.family import Family
from capjax.families.support import LogPmf, Window
from capjax.families.tabulation import of_rows
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.result import rows_to_simulate
from capjax.resampling.multinomial import model_cells
from capjax.resampling.runs.run import as_seed
from capjax.typing import Array


def simulate(
    fit: PopulationFit, replicates: int | None, population: bool, seed: int | None
) -> pd.Series | pd.DataFrame:
    """See `PopsizeResult.simulate`."""
    seed = as_seed(seed)
    family, rng = fit.family, np.random.default_rng(seed)
    columns, rows = rows_to_simulate(fit, replicates, population, rng)
    cell = fit.cell_of_row[rows]
    shape = (columns, len(rows))
    if population:
        counts = np.zeros(shape)
        drawn = rng.random(shape) < fit.population_moments[1][cell]
    else:
        counts = np.tile(fit.rows.y[rows], (columns, 1))
        drawn = np.broadcast_to(fit.in_likelihood[rows], shape)
        if family.fit_window != Window(1):
            family = _InFitWindow(
                **{field.name: getattr(family, field.name) for field in fields(family)}
            )
    eta = np.array(fit.eta(fit.cells))
    counts[drawn] = _draw(
        family.given(fit.cells.row), eta, np.broadcast_to(cell, shape)[drawn], rng
    )
    frame = pd.DataFrame(counts.T.astype(np.int64), index=fit.rows.index[rows])
    frame.columns.name = "replicate"
    frame.attrs["seed"] = seed
    return frame[0].rename(fit.rows.response) if replicates is None else frame


def _draw(family: Family, eta: np.ndarray, cell: Array, rng: np.random.Generator) -> Array:
    """Draw a positive count for each unit, from the part of the law that belongs to its cell."""
    if not cell.size:
        return np.zeros(0)
    held = np.bincount(cell, minlength=eta.shape[1]) > 0
    pattern = (np.cumsum(held) - 1)[cell]
    size = int(held.sum())
    tail = float(np.clip(1 / len(cell), 1e-12, 1e-6))
    law = model_cells(of_rows(family, held), eta[:, held], np.full(size, 1 / size), tail)
    order = np.argsort(law.pattern, kind="stable")
    edges = np.concatenate([[0.0], np.cumsum(law.probability[order])])
    bounds = np.searchsorted(law.pattern[order], np.arange(size + 1))
    first, end = bounds[pattern], bounds[pattern + 1]
    found = np.searchsorted(edges, rng.uniform(edges[first], edges[end]), "right") - 1
    return law.resolve(pattern, law.y[order[found.clip(first, end - 1)]], rng)


@dataclass(frozen=True, repr=False)
class _InFitWindow(Family):
    """A family with all its mass in its fit window, so that its tables hold only those counts."""

    def log_pmf(self, eta: Sequence[Array], window: Window | None = None) -> LogPmf:
        log_f = super().log_pmf(eta, self.fit_window)
        return Partial(lambda y: jnp.where(self.fit_window.holds(y), log_f(y), -jnp.inf))
