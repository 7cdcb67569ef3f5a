"""What fits of cells take on the host, and what their loop takes to compile, for the planner."""

from collections.abc import Hashable, Sequence

from capjax.families.family import is_costly, is_users, n_terms
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.runtime.planner import Cost

# All are in seconds on one core. Within a factor of two they choose the right route.
_PASSES = 5  # From a nearby start, for each parameter: further ones often near a boundary.
_PASSES_OF_A_DECLARED_START = 16
_CELL = 7e-8  # Once, and again for each parameter.
_COSTLY_CELL = 1e-6  # Of its cost, the part that compiled code saves.
_TERM = 2e-8  # Of a window that a unit sums over.
_PRODUCT = 2e-10  # Of two entries of a row.
_SOLVE = 5e-8  # For each entry of the information.
_COSTLY_TERM = 3e-6  # In each cell.
_PYTHON = 1e-3  # Of a pass of any number of runs.
_COMPILING = 1.5  # For the loop, and as much for each parameter and each complication.


def cost_of_fits(
    spec: RegressionSpec, cells: float, widths: Sequence[int], shape: Hashable, fits: int = 1
) -> Cost:
    """Estimate the cost of some `fits` of so many cells, whose compiled loop has this `shape`."""
    family, dim = spec.family, sum(widths)
    unit = _CELL + len(widths) * (_CELL + _TERM * (n_terms(family) - 1))
    unit += _COSTLY_CELL * is_costly(family) + _COSTLY_TERM * (not spec.has_cheap_gradients)
    each_pass = cells * (unit + _PRODUCT * dim**2) + _SOLVE * (dim + 2) ** 2
    passes = fits * (_PASSES * len(widths) + _PASSES_OF_A_DECLARED_START * spec.n_declared)
    parts = 1 + len(widths) + is_costly(family) + is_users(family) + 2 * len(spec.terms)
    return Cost((spec, shape, fits), passes * each_pass, _COMPILING * parts, passes * _PYTHON)
