"""The highest log-likelihood that a family can give one count, which defines the deviance."""

import itertools

import jax
import numpy as np

from capjax.families.family import Family, start_predictors, with_power_links
from capjax.problems.design import intercept
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.maximize import MOST_EXHAUSTED, MOST_STARTS
from capjax.problems.regression.objective import objective
from capjax.solvers.loop import iterate_on_host
from capjax.solvers.newton import Newton
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, Status
from capjax.tolerances import value_margin
from capjax.typing import Index, PerCell, Vector

# The supremum is often at a boundary, where a fit stops within a fixed distance of it. A heavy
# weight makes that distance small for each unit.
_WEIGHT = 1e3
_CERTAIN = -1e-9  # A log-probability above this is on its way to zero.
_ABOVE_CERTAIN = 1e-4  # One above this shows that the formula has lost its digits.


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
    """Fit each cell from the declared starts, and from further ones until its end is conclusive."""
    is_free = np.array([width > 0 for width in cells.widths])
    best = np.full(len(cells.y), -np.inf)
    settled = np.zeros(len(best), dtype=bool)
    exhausted = np.zeros(len(best), dtype=int)
    for count, eta in enumerate(itertools.islice(start_predictors(family), MOST_STARTS)):
        is_required = count <= len(family.distribution.starts)
        pending = np.flatnonzero(is_required | ~settled & (exhausted < MOST_EXHAUSTED))
        if not pending.size:
            break
        end = _fit_each(RegressionSpec(family), cells.take(pending), eta[is_free])
        with np.errstate(invalid="ignore"):
            rise = end.value - best[pending]
        margin = value_margin(end.value)
        conclusive = end.ended(*CONCLUSIVE) & (rise >= -margin)
        settled[pending] = conclusive | settled[pending] & ~(rise > margin)
        exhausted[pending] += end.ended(Status.MAX_ITER)
        best[pending] = np.fmax(best[pending], end.value)
    return best


def _fit_each(spec: RegressionSpec, cells: GroupedData, start: Vector) -> Solution:
    """Fit each cell as a run of its own, with all runs advancing together."""
    designs = cells.take(slice(1)).designs

    def solver_of(runs: Index) -> Newton:
        own = jax.tree.map(lambda values: values[runs, None], cells._replace(designs=()))
        return Newton(objective(spec, own._replace(designs=designs)), spec.control)

    return iterate_on_host(solver_of, np.tile(start, (len(cells.y), 1)), spec.control)
