"""Maximising the likelihood of cells, from start values that suit any family."""

import itertools
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from capjax.engine.cells import Cells, Padded
from capjax.engine.compiling import compiled
from capjax.engine.likelihood import Recipe, objective
from capjax.families.family import Family
from capjax.solvers.loop import Trace, iterate
from capjax.solvers.newton import Newton
from capjax.solvers.status import Status

_MOST_STARTS = 12
CONCLUSIVE = (Status.CONVERGED, Status.BOUNDARY, Status.SINGULAR)
"""The ends at which a fit can go no higher, most conclusive first."""
_ASKED_FOR = (
    Status.CONVERGED,
    Status.SMALL_GRADIENT,
    Status.SMALL_CHANGE,
    Status.SMALL_RELATIVE_CHANGE,
)


class Fitted(NamedTuple):
    """The end of a fit, in the coordinates of the cells' columns."""

    x: Any
    value: Any
    gradient: Any
    information: Any
    direction: Any
    """The next Newton step. At a boundary it points outward; on a flat ridge, along it."""
    status: Any
    n_iter: Any
    trace: Trace | None


def maximize(recipe: Recipe, data: Padded, start: Array) -> Fitted:
    """Fit padded cells. Pure JAX: usable under `jit` and `vmap`."""
    end = iterate(Newton(objective(recipe, data), recipe.control), start, recipe.control)
    information, direction = end.memory.local.information, end.memory.direction
    return Fitted(
        end.x, end.value, end.gradient, information, direction, end.status, end.n_iter, end.trace
    )


_maximize = compiled(static=1)(maximize)


def fit_from(recipe: Recipe, data: Padded, start: np.ndarray) -> Fitted:
    """Fit from one start. The start and the result leave out the padding columns."""
    fit: Fitted = _maximize(recipe, data, data.expand(start))
    trace = fit.trace
    if trace is not None:
        trace = Trace(trace.x[: fit.n_iter + 1, data.used], trace.value[: fit.n_iter + 1])
    arrays = ("x", "gradient", "information", "direction")
    return fit._replace(trace=trace, **{name: data.shrink(getattr(fit, name)) for name in arrays})


def start_predictors(family: Family) -> Iterator[np.ndarray]:
    """Constant linear predictors to start from: an ordinary one, then ever further from it.

    No two parameters start equal, which would hold a mixture at a saddle point.
    """
    size = len(family.links)
    ordinary = np.array([link.start for link in family.links]) - 0.1 * np.arange(size)
    yield ordinary
    for distance, m in itertools.product((2.0, -2.0, 5.0, -5.0), range(size)):
        yield ordinary + distance * np.eye(size)[m]


def default_starts(family: Family, cells: Cells) -> Iterator[Any]:
    """The coefficients of orthonormal columns that come closest to each of `start_predictors`."""
    weight = cells.weight * family.fit_window.holds(cells.y)
    weight = weight / weight.sum()
    xp = weight.__array_namespace__()
    constant = [design @ weight for design in cells.designs]
    offset = [d @ (weight * o) for d, o in zip(cells.designs, cells.offsets, strict=True)]
    for eta in itertools.islice(start_predictors(family), _MOST_STARTS):
        yield xp.concat([float(e) * c - o for e, c, o in zip(eta, constant, offset, strict=True)])


def fit_best(
    recipe: Recipe,
    data: Padded,
    starts: Iterable[np.ndarray] | None = None,
    enough: Container[Status] = _ASKED_FOR,
) -> Fitted:
    """Fit from each start in turn, keeping the best, until its status is `enough`."""
    best = None
    for start in default_starts(recipe.family, data.trimmed()) if starts is None else starts:
        fit = fit_from(recipe, data, start)
        if best is None or _better(fit, best):
            best = fit
        if Status.from_code(best.status) in enough or (
            best.status == Status.MAX_ITER.code and recipe.control.max_iter is not None
        ):
            break
    assert best is not None
    return best


def _better(new: Fitted, old: Fitted) -> bool:
    """A clearly higher likelihood wins; between equals, the more conclusive status."""
    if not np.isfinite(new.value) or not np.isfinite(old.value):
        return bool(np.isfinite(new.value))
    if abs(new.value - old.value) > 1e-6 + 1e-11 * abs(old.value):
        return bool(new.value > old.value)
    rank = {status.code: -place for place, status in enumerate(reversed(CONCLUSIVE), 1)}
    return rank.get(int(new.status), 0) < rank.get(int(old.status), 0)
