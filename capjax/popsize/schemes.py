"""The three bootstrap schemes, each an urn and a law for the sample size."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from capjax.errors import InputError
from capjax.families.derivatives import Eta
from capjax.families.family import Family
from capjax.families.support import Window, log_mass
from capjax.problems.regression.data import GroupedData
from capjax.resampling.multinomial import CellProbabilities, model_cells
from capjax.resampling.streams import Resampler, SampleSize
from capjax.runtime.rowwise import rowwise
from capjax.tables.merging import distinct_rows

if TYPE_CHECKING:
    from capjax.popsize.result import PopsizeResult

KINDS = ("parametric", "semiparametric", "nonparametric")


@dataclass(frozen=True)
class Patterns:
    """The distinct covariate patterns of a fit: rows that differ at most in their count."""

    cells: GroupedData
    """One for each pattern. `weight` is that of one unit."""
    of_row: np.ndarray


def patterns_of(fit: "PopsizeResult") -> Patterns:
    """Merge a fit's cells across counts, but not across prior weights."""
    cells, cell_of_row = fit._layout.cells, fit._layout.cell_of_row
    keys = [*(column for design in cells.designs for column in design), *cells.offsets]
    of_cell, first = distinct_rows(keys, len(cells.y))
    if not fit._prior:
        return Patterns(
            cells.take(first)._replace(weight=np.ones(len(first))), of_cell[cell_of_row]
        )
    weight = fit._weight_each
    of_row, first = distinct_rows([of_cell[cell_of_row], weight], len(weight))
    return Patterns(cells.take(cell_of_row[first])._replace(weight=weight[first]), of_row)


def chance_seen(family: Family, y: Array, eta: Eta) -> Array:
    """1 - q(0), for `rowwise`."""
    return np.e ** log_mass(family.log_pmf(eta), Window(1), family.distribution.exact_zero)


def observed_cells(
    pattern_of_row: np.ndarray, y: np.ndarray, units: np.ndarray
) -> CellProbabilities:
    """The urn of the observed units themselves."""
    cell, first = distinct_rows([pattern_of_row, y], len(y))
    count = np.bincount(cell, units)
    held = count > 0
    return CellProbabilities(pattern_of_row[first][held], y[first][held], count[held] / count.sum())


def resampler(fit: "PopsizeResult", patterns: Patterns, kind: str, seed: int) -> Resampler:
    """The stream of samples of one scheme. With prior weights, a unit keeps its row's weight."""
    units, n = fit._units, fit.nobs
    odds = np.where(units > 0, fit._odds[fit._layout.cell_of_row], 0.0)
    population = float(units @ (1 + odds))
    if kind == "parametric":
        return _parametric(fit, patterns, units * (1 + odds), population, seed)
    urn = observed_cells(patterns.of_row, fit._layout.sample.y, units)
    return Resampler(
        urn, SampleSize(n if kind == "nonparametric" else float(np.round(population)), n), seed
    )


def _parametric(
    fit: "PopsizeResult", patterns: Patterns, members: np.ndarray, population: float, seed: int
) -> Resampler:
    """Each row stands for `members` of the population, of whom a share 1 - q(0) is seen again."""
    family, size = fit.family, len(patterns.cells.y)
    eta = np.array(patterns.cells.predictors(fit._fit.x))
    if family.counting_window == Window(1):
        seen = np.bincount(patterns.of_row, fit._units, size)
    elif math.isinf(population):
        raise InputError(
            f"An infinite population cannot be simulated from {family.name}. Use "
            'kind="semiparametric".'
        )
    else:
        seen = np.bincount(patterns.of_row, members, size) * rowwise(
            chance_seen, family, patterns.cells.y, list(eta)
        )
    mean = float(seen.sum())
    # About one replicate in a thousand has a unit beyond the tables.
    urn = model_cells(family, eta, seen / mean, tail=float(np.clip(1e-3 / mean, 1e-13, 1e-6)))
    return Resampler(urn, SampleSize(population, mean), seed)
