"""Start values from a grid or from random draws, all fitted in `vmap`-ed batches."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from capjax.errors import InputError, whole_number
from capjax.models.nls.model import Model
from capjax.models.parameters import positions_of
from capjax.problems.squares.problem import Curve, Limits, Rows, Settings, minimize, misfit
from capjax.runtime.batching import Batcher
from capjax.runtime.devices import local_mesh
from capjax.solvers.control import Control
from capjax.solvers.status import Status

_MOST_POINTS = 1_000_000
_EXPLORING = Control(max_iter=200)
TIGHT_CAPACITY = 16
"""Many fits at once are worth a program of their own size."""


class Span(NamedTuple):
    """The values to try for one parameter: those of a grid, or any between two."""

    values: np.ndarray
    random: bool


def as_spans(search: Any) -> dict[Any, Span]:
    """A tuple is a range, and any other sequence is a grid."""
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


def completed(start: Any, spans: Mapping[Any, Span]) -> Any:
    """`start`, with a middle value for each parameter that only `search` names."""
    if not spans or not (start is None or isinstance(start, Mapping | pd.Series)):
        return start
    given = {} if start is None else dict(start)
    covered = tuple(f"{name}{mark}" for name in given for mark in "[.")
    missing = [n for n in spans if n not in given and not str(n).startswith(covered)]
    return given | {name: float(np.median(spans[name].values)) for name in missing}


def explore(model: Model, spans: Mapping[Any, Span], n_starts: Any, seed: Any) -> pd.DataFrame:
    """Where each start led, best first. Of a larger grid, only the best points are started from."""
    count = whole_number("n_starts", n_starts, 1, _MOST_POINTS)
    points = _points(model, spans, count, np.random.default_rng(whole_number("seed", seed, 0)))
    rows, mesh = model.data.rows(model.curve, TIGHT_CAPACITY), local_mesh(None)
    if len(points) > count:
        rss = Batcher(_rss_at, model.curve, mesh, 8 * len(rows.y))(rows, points)
        points = points[np.argsort(rss, kind="stable")[:count]]
    settings = Settings(model.curve, "levenberg-marquardt", _EXPLORING)
    batcher = Batcher(_fit_from, settings, mesh, working_bytes(rows, points[0]))
    x, rss, codes = batcher((rows, model.limits), points)
    table = pd.DataFrame(x, columns=model.parameters.index)
    table.insert(0, "status", [str(Status.from_code(c)) for c in codes], allow_duplicates=True)
    table.insert(0, "rss", rss, allow_duplicates=True)
    return table.iloc[np.argsort(rss, kind="stable")].rename_axis("start")


def working_bytes(rows: Rows, x: np.ndarray) -> int:
    """Roughly the memory of one fit."""
    return 32 * len(rows.y) * (len(x) + 1)


def _points(
    model: Model, spans: Mapping[Any, Span], count: int, rng: np.random.Generator
) -> np.ndarray:
    """The whole grid, repeated if need be, with a Latin hypercube over the ranges."""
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
    return np.clip(points, *model.limits)


def _rss_at(curve: Curve, rows: Rows, x: Array) -> Array:
    return jnp.sum(misfit(curve, rows, x) ** 2)


def _fit_from(settings: Settings, shared: tuple[Rows, Limits], start: Array) -> tuple[Array, ...]:
    return minimize(settings, *shared, start)[:3]
