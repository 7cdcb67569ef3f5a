"""The highest log-likelihood that a family can give one count, which defines the deviance."""

import itertools
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

from capjax.families.family import Family, start_predictors, with_power_links
from capjax.families.rowwise import chunk_size
from capjax.problems.design import intercept
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import Points, RegressionSpec
from capjax.problems.regression.maximize import MOST_EXHAUSTED, MOST_STARTS
from capjax.problems.regression.objective import objective
from capjax.solvers.loop import StepInfo, first_true, iterate_on_host
from capjax.solvers.newton import Newton, NewtonState
from capjax.solvers.solution import has_status
from capjax.solvers.status import CONCLUSIVE, RUNNING, Status
from capjax.tolerances import value_margin
from capjax.typing import Index, Mask, Matrix, PerCell, Vector

# The supremum is often at a boundary, where a fit stops within a fixed distance of it. A heavy
# weight makes that distance small for each unit.
_WEIGHT = 1e3
_CERTAIN = -1e-9  # A log-probability above this is on its way to zero.
_ABOVE_CERTAIN = 1e-4  # One above this shows that the formula has lost its digits.
_MOST_TOGETHER = 8  # Starts beyond the declared ones, of which a cell may need only the first.
_NEAR = 0.01  # The distance of a predictor from its link's bound.
_OUTWARD = np.array([[-1.0], [1.0]])


def saturated(family: Family, cells: GroupedData) -> PerCell:
    """Maximise the log-likelihood of each cell in the fit window over the free parameters.

    A parameter without columns stays at its offset.
    """
    is_free = [width > 0 for width in cells.widths]
    offsets = tuple(
        offset * (not free) for offset, free in zip(cells.offsets, is_free, strict=True)
    )
    keys = np.column_stack([cells.y, *offsets, *cells.row.values()])
    _, first, position = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    designs = tuple(intercept(len(cells.y), present=free) for free in is_free)
    weight = np.full(len(cells.y), _WEIGHT)
    distinct = GroupedData(cells.y, weight, designs, offsets, cells.row).take(first)
    # The supremum may lie at an end of a parameter's range, which only a log link can approach.
    free = {name for name, free in zip(family.parameters, is_free, strict=True) if free}
    logs = family.with_links(dict.fromkeys(free.intersection(with_power_links(family)), "log"))
    best = np.fmax.reduce([_suprema(one, distinct) for one in {family, logs}]) / _WEIGHT
    is_sound = np.isfinite(best) & (best < _ABOVE_CERTAIN)
    return np.where(is_sound, np.where(best > _CERTAIN, 0.0, best), np.nan)[position]


def _suprema(family: Family, cells: GroupedData) -> PerCell:
    """Fit each cell from the declared starts, and from further ones until its end is conclusive.

    Several starts run together, as a pass costs the same for one run as for hundreds.
    """
    is_free = np.array([width > 0 for width in cells.widths])
    starts = np.array(list(itertools.islice(start_predictors(family), MOST_STARTS)))[:, is_free]
    best = np.full(len(cells.y), -np.inf)
    settled = np.zeros(len(best), dtype=bool)
    exhausted = np.zeros(len(best), dtype=int)
    pending, size = np.arange(len(best)), 1 + len(family.distribution.starts)
    is_required = True
    while pending.size and len(starts):
        group, starts = starts[:size], starts[size:]
        runs = cells.take(np.tile(pending, len(group)))
        values, statuses = _fit_each(family, runs, np.repeat(group, len(pending), axis=0))
        for own in np.arange(len(runs.y)).reshape(len(group), -1):
            counts = is_required | ~settled[pending] & (exhausted[pending] < MOST_EXHAUSTED)
            cell, value, status = pending[counts], values[own[counts]], statuses[own[counts]]
            with np.errstate(invalid="ignore"):
                rise = value - best[cell]
            margin = value_margin(value)
            conclusive = has_status(status, *CONCLUSIVE) & (rise >= -margin)
            settled[cell] = conclusive | settled[cell] & ~(rise > margin)
            exhausted[cell] += has_status(status, Status.MAX_ITER)
            best[cell] = np.fmax(best[cell], value)
        pending, is_required = np.flatnonzero(~settled & (exhausted < MOST_EXHAUSTED)), False
        size = int(np.clip(chunk_size(family) // max(len(pending), 1), 1, _MOST_TOGETHER))
    return best


def _fit_each(family: Family, cells: GroupedData, starts: np.ndarray) -> tuple[PerCell, Index]:
    """Fit each cell from its own start, all together, and return the values and the statuses.

    A run that creeps up to the bound of a link goes on from just beyond it.
    """
    spec, designs = RegressionSpec(family), cells.take(slice(1)).designs
    bounds = np.array([link.bounds for link in family.links])[np.array(cells.widths) > 0].T

    def solver_of(cell: Index, runs: Index) -> Newton:
        own = jax.tree.map(lambda values: values[cell[runs], None], cells._replace(designs=()))
        return _UpToBounds(
            objective(spec, own._replace(designs=designs)), spec.control, bounds=bounds
        )

    end = iterate_on_host(partial(solver_of, np.arange(len(starts))), starts, spec.control)
    values, statuses = np.array(end.value), np.array(end.status)
    is_near = _is_near(end.x, bounds)
    if (again := np.flatnonzero(is_near.any(axis=(0, -1)))).size:
        beyond = np.select(list(is_near), list(bounds + _NEAR * _OUTWARD), end.x)[again]
        further = iterate_on_host(partial(solver_of, again), beyond, spec.control)
        values[again] = np.fmax(values[again], further.value)
        statuses[again] = further.status
    return values, statuses


def _is_near(x: Points, bounds: Matrix) -> Mask:
    """Mark the predictors that lie just within their lower bounds, and then their upper ones."""
    room = (bounds[:, None] - x) * _OUTWARD[:, None]
    return (room >= 0) & (room < _NEAR)


@dataclass(frozen=True)
class _UpToBounds(Newton):
    """Ends a run whose steps a link's bound rejects. It would halve them hundreds of times."""

    bounds: Matrix = field(kw_only=True)

    def step(self, x: Vector, state: NewtonState) -> tuple[NewtonState, StepInfo]:
        state, info = super().step(x, state)
        is_held = _is_near(info.x, self.bounds).any(axis=(0, -1)) & (state.rejections > 0)
        is_held &= info.status == RUNNING
        return state, info._replace(
            status=first_true((is_held, Status.STALLED), otherwise=info.status)
        )
