"""The number of unseen units behind each observed one, and whether it is infinite."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.families.derivatives import Eta
from capjax.families.family import Family
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.problem import Fitted
from capjax.runtime.rowwise import rowwise
from capjax.solvers.status import Status


def odds(family: Family, y: Array, eta: Eta) -> Array:
    """The unseen units that a unit with the count y stands for: its contribution, less one."""
    return jnp.where(family.counting_window.holds(y), jnp.exp(family.log_odds_unseen(eta)), 0.0)


def odds_and_slopes(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta]:
    """`odds` and its derivatives in the linear predictors."""
    return jax.value_and_grad(lambda eta: odds(family, y, eta))(eta)


def is_flat(status: Any) -> Any:
    """Whether a fit ended with a direction in which the likelihood no longer changes."""
    return (status == Status.BOUNDARY.code) | (status == Status.SINGULAR.code)


def diverges(status: Any, here: Any, beyond: Any) -> Any:
    """Whether a unit's odds are infinite in the limit that the fit was heading for.

    `beyond` is `odds` one step further. Finite limits have long been reached by then, so odds that
    still grow have none. Huge odds at an edge belong to a predictor that ran ahead of the rest.
    """
    growing = (status == Status.BOUNDARY.code) & (here > 1) & (beyond > 1.01 * here)
    return growing | is_flat(status) & (here > 1e7)


def undetermined(status: Any, here: Any, beyond: Any) -> Any:
    """Whether a unit's odds change along a ridge on which the likelihood does not."""
    return (status == Status.SINGULAR.code) & (abs(beyond - here) > 1e-5 * (1 + here))


def population(weight: Any, status: Any, here: Any, beyond: Any) -> Any:
    """N at the end of a fit: infinite if some unit diverges, and NaN if the fit failed.

    It serves NumPy and JAX arrays alike.
    """
    xp = here.__array_namespace__()
    present = weight > 0
    total = (weight * (1 + xp.where(present, here, 0.0))).sum()
    known = (status == Status.CONVERGED.code) | is_flat(status)
    known &= ~(present & undetermined(status, here, beyond)).any()
    infinite = (present & diverges(status, here, beyond)).any()
    return xp.where(infinite, xp.inf, xp.where(known, total, xp.nan))


def odds_at(family: Family, cells: GroupedData, x: Array) -> Array:
    """`odds` for each cell."""
    return jax.vmap(partial(odds, family))(cells.y, cells.predictors(x))


def fitted_population(family: Family, cells: GroupedData, fit: Fitted) -> Array:
    """`population` inside compiled code."""
    here, beyond, aside = jax.vmap(partial(odds_at, family, cells))(_probes(cells, fit))
    return population(
        cells.weight, fit.status, _unless_free(family, cells, fit, here, aside), beyond
    )


def probe(family: Family, cells: GroupedData, fit: Fitted) -> tuple[np.ndarray, np.ndarray, Any]:
    """On the host: each cell's odds at the fit and a step beyond it, and their slopes."""
    here, slopes = rowwise(odds_and_slopes, family, cells.y, cells.predictors(fit.x))
    if not is_flat(fit.status):
        return here, here, slopes
    beyond, aside = (
        rowwise(odds_and_slopes, family, cells.y, cells.predictors(x))[0]
        for x in _probes(cells, fit)[1:]
    )
    return _unless_free(family, cells, fit, here, aside), beyond, slopes


def _probes(cells: GroupedData, fit: Fitted) -> Any:
    """The fit, a step beyond it, and a step along a blend of the directions that are flattest."""
    xp, size = fit.x.__array_namespace__(), len(fit.x)
    eps = xp.finfo(fit.x.dtype).eps
    ridge = xp.maximum(1e3 * eps * abs(fit.information).max(), eps**0.5)
    flat = xp.sin(xp.arange(1.0, size + 1))
    for _ in range(2):
        flat = ridge * xp.linalg.solve(fit.information + ridge * xp.eye(size), flat)
    moves = xp.where(cells.weight > 0, xp.stack(cells.changes(flat)), 0.0)
    longest = xp.maximum(abs(moves).max(), abs(flat).max() / 10)
    return xp.stack([fit.x, fit.x + fit.direction, fit.x + flat / longest])


def _unless_free(family: Family, cells: GroupedData, fit: Fitted, here: Any, aside: Any) -> Any:
    """The odds, made infinite where the supremum of the likelihood does not pin them down.

    If omega reaches one, say, then lam is free, and so are the odds. And with no count above the
    lowest, every family fits perfectly as its rate vanishes, wherever else the fit may have gone.
    """
    xp, window = here.__array_namespace__(), family.fit_window
    free = (fit.status == Status.BOUNDARY.code) & (abs(aside - here) > 1e-2 * here + 1e-4)
    informative = ((cells.weight > 0) & window.holds(cells.y) & (cells.y > window.low)).any()
    hopeless = is_flat(fit.status) & ~informative & family.counting_window.holds(cells.y)
    return xp.where(free | hopeless, xp.inf, here)
