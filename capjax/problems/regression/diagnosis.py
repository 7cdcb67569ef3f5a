"""What a fit at the edge of the parameter space is doing, in the user's terms."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from capjax.errors import listing
from capjax.families.derivatives import Eta
from capjax.families.family import Family
from capjax.popsize.odds import is_flat
from capjax.problems.regression.problem import Fitted
from capjax.runtime.rowwise import rowwise
from capjax.solvers.status import Status
from capjax.tables.frames import describe_rows
from capjax.tables.matrices import ModelMatrices
from capjax.tables.model_frame import ModelFrame

_MOST_LEVELS = 50


def flat_directions(fit: Fitted) -> np.ndarray | None:
    """The directions in which the information has vanished, if the fit ended at an edge."""
    if not is_flat(fit.status):
        return None
    values, vectors = np.linalg.eigh(fit.information)
    along = fit.direction @ fit.information @ fit.direction / (fit.direction @ fit.direction)
    return vectors[:, values <= max(1e-4, min(10 * along, 1e-2), 1e-11 * values[-1], values[0])]


class Divergence(NamedTuple):
    """A parameter that heads for an end of its range in some cells."""

    parameter: str
    limit: str
    cells: np.ndarray


def unit_params(family: Family, y: Array, eta: Eta) -> Eta:
    """The parameters on their own scale, for `rowwise`."""
    return family.params(eta)


def drifts(family: Family, layout: ModelMatrices, fit: Fitted) -> list[Divergence]:
    """The parameters that lie in the flat directions and have run far toward a limit."""
    cells, flat = layout.cells, flat_directions(fit)
    if flat is None:
        return []
    values = rowwise(unit_params, family, cells.y, cells.predictors(fit.x))
    ahead = rowwise(unit_params, family, cells.y, cells.predictors(fit.x + fit.direction))
    found = []
    for m, name in enumerate(family.parameters):
        value, free = values[m], np.linalg.norm(cells.changes(flat.T)[m], axis=0) > 1e-3
        moving = (fit.status == Status.BOUNDARY.code) & (
            abs(cells.changes(fit.direction)[m]) > 0.02
        )
        up, down = moving & (ahead[m] > value), moving & (ahead[m] < value)
        for limit, there in (
            ("0", (abs(value) < 1e-5) | down & (abs(value) < 0.05)),
            ("1", (abs(1 - value) < 1e-5) | up & (value > 0.95) & (value < 1)),
            ("infinity", (value > 1e6) | up & (value > 5)),
        ):
            if (where := free & there & (cells.weight > 0)).any():
                found.append(Divergence(name, limit, where))
    return found


def describe_drifts(found: list[Divergence], layout: ModelMatrices) -> str:
    """A clause such as "lam tends to 0 for level 'A' of group"."""
    clauses = []
    for drift in found:
        place = describe_place(layout.sample, drift.cells[layout.cell_of_row])
        clauses.append(f"{drift.parameter} tends to {drift.limit}{' for ' * bool(place)}{place}")
    return " and ".join(clauses) or "some coefficients grow without limit"


def describe_place(sample: ModelFrame, rows: np.ndarray) -> str:
    """Name the levels that make up these rows, or else the rows. Empty if they are all."""
    if rows[sample.weights > 0].all():
        return ""
    names, rest = covering_levels(sample, rows)
    others = [describe_rows(sample.frame.index, rest)] if rest.any() else []
    return listing([*names, *others], 8)


def covering_levels(sample: ModelFrame, rows: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The levels, and crossings of two, that lie wholly in `rows`, and the rows that are left."""
    present = sample.weights > 0
    names, rest = [], rows & present
    for columns, codes, labels in _groupings(sample):
        outside = np.bincount(codes[present & ~rows], minlength=len(labels))
        wanted = np.bincount(codes[rest], minlength=len(labels))
        for code in np.flatnonzero((outside == 0) & (wanted > 0)):
            parts = (f"level {v!r} of {c}" for c, v in zip(columns, labels[code], strict=True))
            names.append(" with ".join(parts))
            rest &= codes != code
        if not rest.any():
            break
    return names, rest


def _groupings(
    sample: ModelFrame,
) -> Iterator[tuple[tuple[str, ...], np.ndarray, list[tuple[object, ...]]]]:
    read = dict.fromkeys(name for design in sample.designs.values() for name in design.side.columns)
    factors = {name for design in sample.designs.values() for name in design.levels}
    coded = {name: pd.factorize(sample.frame[name]) for name in read}
    few = [name for name in read if name in factors or len(coded[name][1]) <= _MOST_LEVELS]
    few.sort(key=lambda name: name not in factors)
    for columns in itertools.chain(
        itertools.combinations(few, 1), itertools.combinations(few[:8], 2)
    ):
        levels = [coded[name][1].tolist() for name in columns]
        codes = np.ravel_multi_index([coded[name][0] for name in columns], [len(v) for v in levels])
        yield columns, codes, list(itertools.product(*levels))
