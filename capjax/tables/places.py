"""Sets of rows, named by the levels of the model's factors."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from capjax.errors import listing
from capjax.tables.columns import tidied
from capjax.tables.frames import describe_rows
from capjax.tables.levels import MOST_LEVELS
from capjax.tables.model_frame import ModelFrame
from capjax.typing import Index, Mask

_Grouping = tuple[tuple[str, ...], Index, list[tuple]]
"""Some columns, each row's code for its levels of them, and the levels of each code."""


def describe_place(model: ModelFrame, rows: Mask) -> str:
    """Name the levels that make up these rows, or else the rows. Return "" for all rows."""
    if rows[model.weights > 0].all():
        return ""
    ((names, rest),) = covering_levels(model, [rows])
    others = [describe_rows(model.index, rest)] if rest.any() else []
    return listing([*names, *others], 8)


def covering_levels(model: ModelFrame, sets: Sequence[Mask]) -> list[tuple[list[str], Mask]]:
    """Return the levels and pairs of levels that lie wholly in each set, and its other rows."""
    groupings = itertools.tee(_groupings(model), len(sets))
    return list(map(partial(_covering, model.weights > 0), sets, groupings))


def _covering(present: Mask, rows: Mask, groupings: Iterator[_Grouping]) -> tuple[list[str], Mask]:
    names = []
    rest = rows & present
    for columns, codes, labels in groupings:
        outside = np.bincount(codes[present & ~rows], minlength=len(labels))
        wanted = np.bincount(codes[rest], minlength=len(labels))
        for code in np.flatnonzero((outside == 0) & (wanted > 0)):
            parts = (f"level {v!r} of {c}" for c, v in zip(columns, labels[code], strict=True))
            names.append(" with ".join(parts))
            rest &= codes != code
        if not rest.any():
            break
    return names, rest


def _groupings(model: ModelFrame) -> Iterator[_Grouping]:
    read = dict.fromkeys(name for design in model.designs.values() for name in design.side.columns)
    factors = {name for design in model.designs.values() for name in design.levels}
    coded = {name: pd.factorize(tidied(model.frame[name], literal=True)) for name in read}
    few = [name for name in read if name in factors or len(coded[name][1]) <= MOST_LEVELS]
    few.sort(key=lambda name: name not in factors)
    for columns in [*itertools.combinations(few, 1), *itertools.combinations(few[:8], 2)]:
        levels = [coded[name][1].tolist() for name in columns]
        codes = np.ravel_multi_index([coded[name][0] for name in columns], [len(v) for v in levels])
        yield columns, codes, list(itertools.product(*levels))
