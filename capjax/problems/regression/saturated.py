"""The highest log-likelihood that a family can give one count, which defines the deviance."""

from collections.abc import Hashable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from capjax.families.family import Family, n_terms, with_power_links
from capjax.problems.regression.data import GroupedData, PaddedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.maximize import default_starts, newton_from_declared, search
from capjax.runtime.batching import Batcher
from capjax.runtime.devices import local_mesh
from capjax.runtime.pytrees import by_value
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import Array, PerCell

# The supremum is often at a boundary, where a fit stops within a fixed distance of it. A heavy
# weight makes that distance small for each unit.
_WEIGHT = 1e3
_CERTAIN = -1e-9  # A log-probability above this is on its way to zero.
_ABOVE_CERTAIN = 1e-4  # One above this shows that the formula has lost its digits.
_MOST_SINGLY = 500  # More fits than this repay the compiling of a batch.


def saturated(family: Family, cells: GroupedData) -> PerCell:
    """For each cell in the fit window, the supremum of its log-likelihood over the free parameters.

    A parameter without columns stays at its offset.
    """
    is_free = [len(design) > 0 for design in cells.designs]
    offsets = tuple(
        offset * (not free) for offset, free in zip(cells.offsets, is_free, strict=True)
    )
    keys = np.column_stack([cells.y, *offsets, *cells.row.values()])
    _, first, position = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    ones = np.ones((1, len(cells.y)))
    designs = tuple(ones[: int(free)] for free in is_free)
    distinct = GroupedData(cells.y, _WEIGHT * ones[0], designs, offsets, cells.row).take(first)
    # It may lie at an end of a parameter's range, which only a log link can approach.
    free = {name for name, free in zip(family.parameters, is_free, strict=True) if free}
    logs = family.with_links(dict.fromkeys(free.intersection(with_power_links(family)), "log"))
    best = np.fmax.reduce([_suprema(one, distinct) for one in {family, logs}]) / _WEIGHT
    is_sound = np.isfinite(best) & (best < _ABOVE_CERTAIN)
    return np.where(is_sound, np.where(best > _CERTAIN, 0.0, best), np.nan)[position]


def _suprema(family: Family, cells: GroupedData) -> PerCell:
    """Few are fitted by the program that fitted the data, so that nothing is compiled."""
    spec = RegressionSpec(family)
    values: np.ndarray = np.full(len(cells.y), np.nan)
    known = _remembered(by_value(family))
    if len(values) > _MOST_SINGLY:
        members = jax.tree.map(lambda values: values.T[..., None], cells)
        values[:] = Batcher(_supremum, local_mesh(None), 1024 * n_terms(family))(spec, members)
        known = {}
    for i in np.flatnonzero(np.isnan(values)):
        cell = cells.take(slice(i, i + 1))
        if (key := by_value(cell)) not in known:
            known[key] = float(search(spec, pad(cell), enough=CONCLUSIVE).value)
        values[i] = known[key]
    return values


@lru_cache(maxsize=64)
def _remembered(family: Hashable) -> dict[Hashable, float]:
    return {}


def _supremum(spec: RegressionSpec, cell: GroupedData) -> Array:
    """That of one cell, in compiled code. NaN if the first start does not settle it."""
    start = next(default_starts(spec.family, cell))
    end = newton_from_declared(
        spec, PaddedData(cell, jnp.int32(1), jnp.ones(len(start), bool)), start
    )
    return jnp.where(end.ended(*CONCLUSIVE), end.value, jnp.nan)
