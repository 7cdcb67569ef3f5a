"""Maximising the likelihood of cells, from start values that suit any family."""

import itertools
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.families.family import Family
from capjax.problems.regression.data import GroupedData, PaddedData, pad
from capjax.problems.regression.likelihood import RegressionSpec, objective
from capjax.runtime.compiling import compiled
from capjax.solvers.loop import Trace, iterate
from capjax.solvers.newton import Newton
from capjax.solvers.status import Status

_FEW_CELLS = 32
_MOST_STARTS = 12
_MOST_EXHAUSTED = 2
"""Starts that may run to the iteration limit. Each costs as much as dozens of ordinary fits."""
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
    penalty: Any = 0.0
    """What a penalty added. `value` and `information` are those of the likelihood alone."""


def maximize(spec: RegressionSpec, data: PaddedData, start: Array) -> Fitted:
    """Fit padded cells, from `start` and any starts that the distribution declares.

    Pure JAX: usable under `jit` and `vmap`.
    """
    count = len(spec.family.distribution.starts)
    if not count:
        return climb(spec, data, start)
    predictors = itertools.islice(start_predictors(spec.family), 1, 1 + count)
    starts = jnp.stack([start, *_coefficients(spec.family, data.cells, predictors)])
    fits = jax.vmap(partial(climb, spec, data))(starts)
    heights = jnp.nan_to_num(fits.value + fits.penalty, nan=-jnp.inf, neginf=-jnp.inf)
    equal = heights >= heights.max() - _margin(heights.max())
    best = jnp.where(equal, _rank(fits.status), 1).argmin()
    return jax.tree.map(lambda values: values[best], fits)


def climb(spec: RegressionSpec, data: PaddedData, start: Array) -> Fitted:
    """Fit padded cells from one start."""
    end = iterate(Newton(objective(spec, data), spec.control), start, spec.control)
    local = end.memory.local
    if spec.penalty is not None:
        plain = objective(replace(spec, penalty=None), data).evaluate(end.x)
        local = plain._replace(value=jnp.where(jnp.isfinite(end.value), plain.value, end.value))
    return Fitted(
        x=end.x,
        value=local.value,
        gradient=end.gradient,
        information=local.information,
        direction=end.memory.direction,
        status=end.status,
        n_iter=end.n_iter,
        trace=end.trace,
        penalty=jnp.where(jnp.isfinite(end.value), end.value - local.value, 0.0),
    )


_maximize, _climb = compiled(static=1)(maximize), compiled(static=1)(climb)


def fit_from(spec: RegressionSpec, data: PaddedData, start: np.ndarray) -> Fitted:
    """Fit from one start. The start and the result leave out the padding columns."""
    return _run(_climb, spec, data, start)


def _run(
    program: Callable[..., Fitted], spec: RegressionSpec, data: PaddedData, start: np.ndarray
) -> Fitted:
    if spec.family.distribution.costly and data.count <= _FEW_CELLS:  # Padding would dominate.
        data = pad(data.trimmed(), (_FEW_CELLS, [len(design) for design in data.cells.designs]))
    fit = program(spec, data, data.expand(start))
    trace = fit.trace
    if trace is not None:
        trace = Trace(trace.x[: fit.n_iter + 1, data.used], trace.value[: fit.n_iter + 1])
    arrays = ("x", "gradient", "information", "direction")
    return fit._replace(trace=trace, **{name: data.shrink(getattr(fit, name)) for name in arrays})


def start_predictors(family: Family) -> Iterator[np.ndarray]:
    """Constant linear predictors to start from: an ordinary one, the declared, and further ones.

    No two parameters start equal, which would hold a mixture at a saddle point.
    """
    size = len(family.links)
    ordinary = np.array([link.start for link in family.links]) - 0.1 * np.arange(size)
    yield ordinary
    for start in map(dict, family.distribution.starts):
        yield np.array([start.get(*pair) for pair in zip(family.parameters, ordinary, strict=True)])
    for distance, m in itertools.product((2.0, -2.0, 5.0, -5.0), range(size)):
        yield ordinary + distance * np.eye(size)[m]


def default_starts(family: Family, cells: GroupedData) -> Iterator[Any]:
    """The coefficients of orthonormal columns that come closest to each of `start_predictors`."""
    return _coefficients(family, cells, itertools.islice(start_predictors(family), _MOST_STARTS))


def _coefficients(
    family: Family, cells: GroupedData, predictors: Iterable[np.ndarray]
) -> Iterator[Any]:
    weight = cells.weight * family.fit_window.holds(cells.y)
    weight = weight / weight.sum()
    xp = weight.__array_namespace__()
    constant = [design @ weight for design in cells.designs]
    offset = [d @ (weight * o) for d, o in zip(cells.designs, cells.offsets, strict=True)]
    for eta in predictors:
        yield xp.concat([float(e) * c - o for e, c, o in zip(eta, constant, offset, strict=True)])


def fit_best(
    spec: RegressionSpec,
    data: PaddedData,
    starts: Iterable[np.ndarray] | None = None,
    enough: Container[Status] = _ASKED_FOR,
) -> Fitted:
    """Fit from each start in turn, keeping the best, until its status is `enough`.

    Without `starts`, the first fit also tries all that the distribution declares, under `vmap`.
    """
    best, exhausted, search = None, 0, starts is None and spec.family.distribution.starts
    for start in default_starts(spec.family, data.trimmed()) if starts is None else starts:
        fit = _run(_maximize if search and best is None else _climb, spec, data, start)
        if best is None or _better(fit, best):
            best = fit
        exhausted += int(fit.status == best.status == Status.MAX_ITER.code)
        allowed = _MOST_EXHAUSTED if spec.control.max_iter is None else 1
        if Status.from_code(best.status) in enough or exhausted >= allowed:
            break
    assert best is not None
    return best


def _better(new: Fitted, old: Fitted) -> bool:
    """A clearly higher likelihood wins; between equals, the more conclusive status."""
    if not np.isfinite(new.value) or not np.isfinite(old.value):
        return bool(np.isfinite(new.value))
    rise = new.value + new.penalty - old.value - old.penalty
    if abs(rise) > _margin(old.value):
        return bool(rise > 0)
    return bool(_rank(new.status) < _rank(old.status))


def _margin(value: Any) -> Any:
    """Log-likelihoods that differ by less than this are equal."""
    return 1e-6 + 1e-11 * abs(value)


def _rank(status: Any) -> Any:
    """Zero for a status that is not conclusive, and the lower the more conclusive it is."""
    return sum(-place * (status == end.code) for place, end in enumerate(reversed(CONCLUSIVE), 1))
