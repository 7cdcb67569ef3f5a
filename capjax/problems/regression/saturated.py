"""The highest log-likelihood that a family can give one count, which defines the deviance."""

from functools import lru_cache

import numpy as np

from capjax.families.family import Family, with_power_links
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.maximize import search
from capjax.solvers.status import CONCLUSIVE
from capjax.typing import PerCell

# The supremum is often at a boundary, where a fit stops within a fixed distance of it. A heavy
# weight makes that distance small for each unit.
_WEIGHT = 1e3
_CERTAIN = -1e-9  # A log-probability above this is on its way to zero.


def saturated(family: Family, y: PerCell) -> PerCell:
    """For each count in the fit window, the supremum of its log-likelihood over all parameters."""
    counts, position = np.unique(y, return_inverse=True)
    # It may lie at an end of a parameter's range, which only a log link can approach.
    logs = family.with_links(dict.fromkeys(with_power_links(family), "log"))
    suprema = [[_supremum(one, float(count)) for count in counts] for one in {family, logs}]
    return np.fmax.reduce(suprema)[position]


@lru_cache(maxsize=65_536)
def _supremum(family: Family, y: float) -> float:
    """Fit one cell with the program that fitted the data, so that nothing is compiled."""
    size = len(family.parameters)
    one = np.ones(1)
    cell = GroupedData(y * one, _WEIGHT * one, (one[None],) * size, (0 * one,) * size)
    value = float(search(RegressionSpec(family), pad(cell), enough=CONCLUSIVE).value) / _WEIGHT
    return 0.0 if value > _CERTAIN else value if np.isfinite(value) else np.nan
