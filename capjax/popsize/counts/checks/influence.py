"""Whether N rests on one unit, or on a small part of the data that has few recaptures."""

import math

import numpy as np

from capjax.popsize.checks import Outcome
from capjax.popsize.counts.diagnostics.influence import without_unit
from capjax.popsize.counts.fit import PopulationFit, size_gradient
from capjax.popsize.counts.messages import times
from capjax.popsize.counts.odds import limiting_odds, population_size
from capjax.popsize.counts.schemes import patterns_of
from capjax.remedies import either
from capjax.report.summary import amount
from capjax.tables.frames import name_row
from capjax.typing import Index, Mask

_DECISIVE = 1.4
"""A factor in N that one unit should not make. With r recaptures in all, one makes r / (r - 1)."""
_WORTH_A_REFIT = 0.15  # The share of N that one step attributes to a unit.
_LONG_STEP = 0.7  # In a unit's own log-odds. A level's only recapture moves them by about one.
_WEAK = 0.3  # A variance of the log-odds, which is about 1 / r in a level with r recaptures.
_CARRIED = 0.5  # The share of the unseen that such levels should not hold.


def check_influence(fit: PopulationFit) -> Outcome:
    """Check that no unit decides N. One Newton step finds suspects, and a refit judges each."""
    size = fit.size.estimate
    for row in _suspects(fit).tolist():
        without, is_infinite = _without(fit, row)
        if not (math.isnan(without) or 1 / _DECISIVE < without / size < _DECISIVE):
            unit = f"seen {times(float(fit.rows.y[row]))}, in {name_row(fit.rows.index, row)}"
            effect = f"N is {amount(without)}"
            if is_infinite.any() and (place := fit.describe_place(_alike(fit, is_infinite))):
                effect += f" in {place}"
            return Outcome(
                False,
                f"N rests on one unit ({unit}): without it {effect}. Check that record, and see "
                f"{either('influence()', '--plot dfpopsize=FILE')} for others.",
            )
    return Outcome(True, f"none is seen to change N by {_DECISIVE - 1:.0%}")


def check_sparse_parts(fit: PopulationFit) -> Outcome:
    """Check that most of the unseen do not stand behind a few units with ill-determined odds."""
    cells = fit.cells
    unseen = np.where(cells.weight > 0, cells.weight * fit.odds, 0.0)
    weak = (fit.log_odds_variances > _WEAK) & (unseen > 0)
    carried = unseen[weak].sum() / max(unseen.sum(), 1.0)
    is_much = carried > _CARRIED and unseen[weak].sum() > fit.size.estimate / 10
    there = _alike(fit, weak) if is_much else weak
    seen = cells.weight[there].sum() / cells.weight.sum()
    if not is_much or carried <= 2 * seen:
        return Outcome(True, "no thin part of the data holds most of the unseen")
    return Outcome(
        False,
        f"{carried:.0%} of the unseen are put in {fit.describe_place(there)}, with {seen:.0%} of "
        "the observed units and too few recaptures to tell. Merge sparse levels or simplify the "
        f"formula, or report that part by itself with {either('strata()', '--strata')}.",
    )


def _alike(fit: PopulationFit, cells: Mask) -> Mask:
    """Add the other cells of the same patterns, such as those that stand for no unseen unit."""
    patterns = patterns_of(fit).of_row
    rows = np.isin(patterns, patterns[cells[fit.cell_of_row]])
    return np.bincount(fit.cell_of_row, rows, len(cells)) > 0


def _suspects(fit: PopulationFit) -> Index:
    """Find the rows whose units move N most and their own odds most, if they do so by much."""
    cells, cell = fit.cells, fit.cell_of_row
    score = fit.derivatives("observed").score
    odds, slopes = fit.odds_and_slopes
    pull = cells.changes(fit.model_covariance @ size_gradient(cells, slopes))
    in_size = np.abs(1 + odds + (score * np.transpose(pull)).sum(axis=1)) / fit.size.estimate
    steps = np.einsum("cab,cb->ca", fit.predictor_covariances, score)
    in_odds = np.abs((steps * fit.log_odds_slopes).sum(axis=1))
    rows = []
    for effect, limit in ((in_size, _WORTH_A_REFIT), (in_odds, _LONG_STEP)):
        by_row = np.where(np.isfinite(effect), effect, 0.0)[cell] * fit.rows.unit_weight
        rows += [by_row.argmax()] if by_row.max() > limit else []
    return np.array(list(dict.fromkeys(rows)), dtype=np.intp)


def _without(fit: PopulationFit, row: int) -> tuple[float, Mask]:
    """Return N without one unit of a row, and the cells whose odds are then infinite."""
    problem, _ = without_unit(fit.problem, (fit.cell_of_row[row], fit.rows.unit_weight[row]))
    end = problem.refit([fit.solution.x] if fit.converged else [])
    odds = limiting_odds(fit.family, problem.cells, end)[0]
    return float(population_size(problem, end)) + fit.outside_cells, np.isinf(odds)
