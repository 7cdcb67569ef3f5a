"""New counts from a fit, for its observed units or for the whole population."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from capjax.errors import InputError, whole_number
from capjax.families.family import Family
from capjax.families.support import LogPmf, Window
from capjax.inference.summary import amount
from capjax.popsize.diagnostics.residuals import in_fit
from capjax.resampling.multinomial import model_cells
from capjax.runtime.progress import as_seed

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

_MOST_VALUES = 200_000_000


def simulate(
    fit: PopsizeResult,
    replicates: int | None = None,
    *,
    population: bool = False,
    seed: int | None = None,
) -> pd.Series | pd.DataFrame:
    """Draw a count for every unit. The index gives the row of the data that the unit is like.

    A row with a frequency weight appears once for each of its units. `attrs["seed"]` is the seed.

    Args:
        replicates: None gives a Series; a number gives a frame with that many columns.
        population: False draws the observed units again, given that they are in the fit window;
            a unit outside it keeps its count, of which the model says nothing. True draws all N
            members, zeros included: a row appears as often as it contributes, rounded at random.
        seed: Fixes the draws.

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
    >>> fit.simulate(3, seed=1).shape, int(fit.simulate(population=True, seed=1).min())
    ((75, 3), 0)
    """
    columns = 1 if replicates is None else whole_number("The number of replicates", replicates)
    seed, layout, family = as_seed(seed), fit._layout, fit.family
    total, rng = fit.popsize.estimate if population else fit.nobs, np.random.default_rng(seed)
    if not math.isfinite(total) or not math.isfinite(fit.llf):
        raise InputError(f"N is {amount(fit.popsize.estimate)}, so there is no population to draw.")
    if total * columns > _MOST_VALUES:
        raise InputError(
            f"That is {total * columns:,.0f} counts; the limit is {_MOST_VALUES:,}. Ask for fewer "
            "replicates at a time."
        )
    members = _members(fit, rng) if population else fit._units
    rows = np.repeat(np.arange(len(members)), members.astype(np.intp))
    cell, shape = layout.cell_of_row[rows], (columns, len(rows))
    if population:
        counts, drawn = np.zeros(shape), rng.random(shape) < fit._moments[0].p_seen[cell]
    else:
        counts = np.tile(layout.sample.y[rows], (columns, 1))
        drawn = np.broadcast_to(in_fit(fit)[rows], shape)
        if family.fit_window != Window(1):
            family = _InFitWindow(family.distribution, family.fit_window, family.counting_window)
    eta = np.array(layout.cells.predictors(fit._fit.x))
    counts[drawn] = _draw(family, eta, np.broadcast_to(cell, shape)[drawn], rng)
    frame = pd.DataFrame(counts.T.astype(np.int64), index=layout.sample.frame.index[rows])
    frame.columns.name, frame.attrs["seed"] = "replicate", seed
    return frame[0].rename(layout.sample.response) if replicates is None else frame


def _members(fit: PopsizeResult, rng: np.random.Generator) -> np.ndarray:
    """Each row's share of N, rounded by one common shift so that the total is N rounded too."""
    weights = fit._layout.sample.weights
    odds = np.where(weights > 0, fit._odds[fit._layout.cell_of_row], 0.0)
    return np.diff(np.floor(np.cumsum(weights * (1 + odds)) + rng.random()), prepend=0.0)


def _draw(
    family: Family, eta: np.ndarray, cell: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A positive count for each unit, from the part of the urn that belongs to its cell."""
    if not cell.size:
        return np.zeros(0)
    held = np.bincount(cell, minlength=eta.shape[1]) > 0
    pattern, size = (np.cumsum(held) - 1)[cell], int(held.sum())
    tail = float(np.clip(1 / len(cell), 1e-12, 1e-6))
    urn = model_cells(family, eta[:, held], np.full(size, 1 / size), tail)
    order = np.argsort(urn.pattern, kind="stable")
    edges = np.concatenate([[0.0], np.cumsum(urn.probability[order])])
    bounds = np.searchsorted(urn.pattern[order], np.arange(size + 1))
    first, end = bounds[pattern], bounds[pattern + 1]
    found = np.searchsorted(edges, rng.uniform(edges[first], edges[end]), "right") - 1
    return urn.resolve(pattern, urn.y[order[found.clip(first, end - 1)]], rng)


@dataclass(frozen=True, repr=False)
class _InFitWindow(Family):
    """A family with all its mass in its fit window, so that the urn holds only those counts."""

    def log_pmf(self, eta: Sequence[Array], window: Window | None = None) -> LogPmf:
        log_f = super().log_pmf(eta, self.fit_window)
        return Partial(lambda y: jnp.where(self.fit_window.holds(y), log_f(y), -jnp.inf))
