"""The three bootstrap schemes, each a law for the cells and one for the sample size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from capjax.errors import InputError, warn
from capjax.families.derivatives import chance_seen
from capjax.families.family import Family
from capjax.families.rowwise import rowwise
from capjax.families.support import Window
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.estimator import ObservedUnits
from capjax.popsize.sampling.streams import require_parametric
from capjax.problems.regression.data import GroupedData
from capjax.remedies import setting
from capjax.resampling.multinomial import model_cells
from capjax.resampling.streams import Resampler, SampleSize
from capjax.tables.merging import distinct_rows
from capjax.typing import Index, PerRow


@dataclass(frozen=True)
class Patterns:
    """The distinct covariate patterns of a fit: rows that differ at most in their count."""

    cells: GroupedData  # One for each pattern. `weight` is that of one unit.
    of_row: Index


def patterns_of(fit: PopulationFit) -> Patterns:
    """Merge a fit's cells across counts, but not across prior weights."""
    cells, cell_of_row = fit.cells, fit.cell_of_row
    of_cell, first = distinct_rows(cells.pattern_keys(), len(cells.y))
    if fit.rows.is_frequency:
        distinct = cells.take(first)._replace(weight=np.ones(len(first)))
        return Patterns(distinct, of_cell[cell_of_row])
    weight = fit.rows.own_weight
    of_row, first = distinct_rows([of_cell[cell_of_row], weight], len(weight))
    return Patterns(cells.take(cell_of_row[first])._replace(weight=weight[first]), of_row)


def joint_patterns(fits: Mapping[str, PopulationFit]) -> dict[str, Patterns]:
    """Group the rows that no candidate tells apart, and give each candidate's view of them."""
    own = list(map(patterns_of, fits.values()))
    of_row, first = distinct_rows([patterns.of_row for patterns in own], len(own[0].of_row))
    joint = (Patterns(patterns.cells.take(patterns.of_row[first]), of_row) for patterns in own)
    return dict(zip(fits, joint, strict=True))


def usual_kind(family: Family) -> str:
    """Return the default scheme. A model that ignores some counts cannot simulate them."""
    return "parametric" if family.fit_window == Window(1) else "semiparametric"


def observed_units(fit: PopulationFit, patterns: Patterns) -> ObservedUnits:
    """Describe the rows for a stream, which holds 31 bits of a count. No fit window is wider."""
    y = np.minimum(fit.rows.y, 2**31 - 1)
    return ObservedUnits(patterns.of_row, y, fit.rows.frequency, fit.contributions, fit.sampling)


def resampler(
    fit: PopulationFit, patterns: Patterns, kind: str, seed: int, growth: float = 1.0
) -> Resampler:
    """Return the stream of one scheme. With prior weights, a unit keeps its row's weight.

    The tables are long enough for a population that is `growth` times the fit's.
    """
    units = observed_units(fit, patterns)
    if kind != "parametric":
        return units.resampler(kind, seed)
    require_parametric(fit.sampling)
    members = units.frequency * units.contributions
    return _parametric(fit, patterns, members, units.population, seed, growth)


def _parametric(
    fit: PopulationFit,
    patterns: Patterns,
    members: PerRow,
    population: float,
    seed: int,
    growth: float,
) -> Resampler:
    """Simulate the fit. Each row stands for `members`, of whom a share 1 - q(0) is seen again."""
    family = fit.family.given(patterns.cells.row)
    size = len(patterns.cells.y)
    eta = np.array(patterns.cells.predictors(fit.solution.x))
    if family.counting_window == Window(1):
        seen = np.bincount(patterns.of_row, fit.rows.frequency, size)
    elif math.isinf(population):
        raise InputError(
            f"An infinite population cannot be simulated from {family.name}. Use "
            f"{setting('kind', 'semiparametric')}."
        )
    else:
        chance = rowwise(chance_seen, family, patterns.cells.y, list(eta))
        seen = np.bincount(patterns.of_row, members, size) * chance
    mean = float(seen.sum())
    # About one replicate in a thousand has a unit beyond the tables, or at most each if it grows.
    tail = float(np.clip(min(1e-3, 1 / growth) / mean, 1e-13, 1e-6))
    lump = math.isfinite(family.counting_window.high)
    law = model_cells(family, eta, seen / mean, tail, lump=lump)
    source = Resampler(law, SampleSize(population, mean), seed)
    _check_cut_off(fit, source)
    return source


def _check_cut_off(fit: PopulationFit, source: Resampler) -> None:
    """Warn if samples put most units above the cut-off, where they add nothing to N's variance."""
    if (top := fit.family.max_count) is None:
        return
    observed = fit.rows.frequency @ (fit.rows.y <= top)
    drawn = source.size.mean * (source.law.probability @ (np.abs(source.law.y) <= top))
    if drawn < observed / 2:
        warn(
            f"The fitted law puts {drawn:,.0f} observed units at or below "
            f"{setting('max_count', top)}, where the data have {observed:,.0f}. Its samples are "
            "unlike the data, and may vary far too little. Bootstrap with "
            f"{setting('kind', 'semiparametric')}, or raise the cut-off."
        )
