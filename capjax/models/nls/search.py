"""Start values from a grid or from random draws, all fitted in `vmap`-ed batches."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from capjax.errors import InputError, whole_number
from capjax.models.nls.model import CurveModel
from capjax.models.nls.observations import TIGHT_CAPACITY
from capjax.models.parameters import positions_of
from capjax.problems.squares.problem import SquaresProblem
from capjax.problems.squares.residuals import residuals
from capjax.runtime.batching import Batcher, Footprint, plan_batches
from capjax.runtime.devices import local_mesh
from capjax.runtime.planner import Cost
from capjax.solvers.control import Control
from capjax.solvers.status import Status
from capjax.typing import Integer, Scalar, T, Vector

_MOST_POINTS = 1_000_000
_EXPLORING = Control(max_iter=200)
_EXPLORING_PASSES = 50


class Span(NamedTuple):
    """The values to try for one parameter: those of a grid, or any between two."""

    values: np.ndarray
    random: bool


def as_spans(search: object) -> dict[object, Span]:
    """Read `search`, in which a tuple is a range and any other sequence is a grid."""
    usage = (
        "`search` must give a range as a tuple (low, high), or a grid as a list or array, by name: "
        '{"a": (0, 10), "b": np.linspace(0, 1, 11)}.'
    )
    if search is not None and not isinstance(search, Mapping):
        raise InputError(usage)
    spans = {}
    for name, given in (search or {}).items():
        try:
            span = Span(np.array(given, dtype=np.float64, ndmin=1), isinstance(given, tuple))
        except (TypeError, ValueError):
            span = Span(np.array([]), False)
        values = span.values
        valid = values.ndim == 1 and values.size and np.isfinite(values).all()
        if not valid or (span.random and (values.size != 2 or values[0] > values[1])):
            raise InputError(f"{usage} For {name!r} it has {given!r}.")
        spans[name] = span
    return spans


def completed(start: object, spans: Mapping[object, Span]) -> object:
    """Add to `start` a middle value for each parameter that only `search` names."""
    if not spans or not (start is None or isinstance(start, Mapping | pd.Series)):
        return start
    given = {} if start is None else dict(start)
    covered = tuple(f"{name}{mark}" for name in given for mark in "[.")
    missing = [n for n in spans if n not in given and not str(n).startswith(covered)]
    return given | {name: float(np.median(spans[name].values)) for name in missing}


def explore(
    model: CurveModel, spans: Mapping[object, Span], n_starts: int, seed: int
) -> pd.DataFrame:
    """Fit from each start, and list the ends best first. A large grid is cut to its best."""
    count = whole_number("n_starts", n_starts, 1, _MOST_POINTS)
    points = _points(model, spans, count, np.random.default_rng(whole_number("seed", seed, 0)))
    problem = model.problem(TIGHT_CAPACITY)
    mesh = local_mesh(None)

    def at_each(function: Callable[..., T], size: int, cost: Cost | None, points: np.ndarray) -> T:
        plan = plan_batches(mesh, Footprint(size, points[0].nbytes, cost), len(points))
        return Batcher(function, plan)(problem, points)

    if len(points) > count:
        rss = at_each(_rss_at, 8 * len(problem.data.y), None, points)
        points = points[np.argsort(rss, kind="stable")[:count]]
    cost = problem.cost(_fit_from, _EXPLORING_PASSES)
    x, rss, codes = at_each(_fit_from, bytes_of_fit(problem), cost, points)
    table = pd.DataFrame(x, columns=model.parameters.index)
    table.insert(0, "status", [str(Status.from_code(c)) for c in codes], allow_duplicates=True)
    table.insert(0, "rss", rss, allow_duplicates=True)
    return table.iloc[np.argsort(rss, kind="stable")].rename_axis("start")


def bytes_of_fit(problem: SquaresProblem) -> int:
    """Estimate the memory of one fit."""
    return 32 * len(problem.data.y) * (len(problem.start) + 1)


def _points(
    model: CurveModel, spans: Mapping[object, Span], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Lay out the whole grid, repeated if need be, with a Latin hypercube over the ranges."""
    index = model.parameters.index
    axes = {j: span for name, span in spans.items() for j in positions_of(name, index, "search")}
    grids = {j: span.values for j, span in axes.items() if not span.random}
    if (size := math.prod(map(len, grids.values()))) > _MOST_POINTS:
        raise InputError(
            f"The grid has {size:,} points; the limit is {_MOST_POINTS:,}. Thin it, or give ranges."
        )
    total = size if len(grids) == len(axes) else max(size, count)
    points = np.tile(model.parameters.start, (total, 1))
    for j, values in zip(grids, np.meshgrid(*grids.values()), strict=True):
        points[:, j] = np.resize(values, total)
    for j in sorted(axes.keys() - grids.keys()):
        low, high = axes[j].values
        points[:, j] = low + (high - low) * (rng.permutation(total) + rng.random(total)) / total
    return np.clip(points, model.parameters.feasible.lower, model.parameters.feasible.upper)


def _rss_at(problem: SquaresProblem, x: Vector) -> Scalar:
    return jnp.sum(residuals(problem.curve, problem.data, x) ** 2)


def _fit_from(problem: SquaresProblem, start: Vector) -> tuple[Vector, Scalar, Integer]:
    end = problem.descend(start, problem.methods[0], _EXPLORING)
    return end.x, -2 * end.value, start.__array_namespace__().asarray(end.status)
