"""Which rows stand in for which: the classes and the columns of each stage, and its refusals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, listing
from capjax.remedies import argument, setting
from capjax.tables.columns import Column
from capjax.tables.gaps.calibration import Calibration, Groups
from capjax.tables.gaps.weights import Gaps, Stage, summing
from capjax.tables.merging import distinct_rows
from capjax.tables.text.cells import quoted
from capjax.typing import Array, Index, Mask, PerRow

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FEW = 5  # The complete units that a class needs, and the incomplete ones that are worth a refusal.
_MOST_EACH = 10  # Fewer donors than `FEW` cannot stand for this many takers each.
_MATERIAL = 0.01  # Of all units. So few may borrow from units that are somewhat unlike them.
_WIDEST = 4.0  # In standard deviations. One value beyond it should not decide every weight.
_MOST_DENSE = 32  # Columns.


class Outcomes(NamedTuple):
    """The count or history of each observed row, as a rank from the least seen."""

    rank: Index  # -1 where it is missing.
    name: str
    is_apart: Mask | bool = False  # The rows that count as themselves.
    is_lowest: Mask | None = None  # The rows that matter most to N. None is the lowest class.


def are_starved(donors: Array, takers: Array) -> Mask:
    """Say of some classes whether they have too few complete units for their incomplete ones."""
    return (donors < FEW) & (takers >= np.maximum(FEW, _MOST_EACH * donors))


def are_material(units: Array | float, total: float) -> Mask:
    """Say whether so many units that lack true stand-ins could bias N."""
    return np.asarray(units) >= max(FEW, _MATERIAL * total)


def leaving_out(names: list[str]) -> str:
    """Word the remedies for gaps that leave N undetermined. An array is named as "the offset"."""
    condition = " & ".join(f"{quoted(name)}.notna()" for name in names)
    has_array = any(name.startswith("the ") for name in names)
    remedy = (
        f"a mask of them as {argument('subset')}" if has_array else setting("subset", condition)
    )
    return (
        f"Fill some of those gaps, or take {listing(names)} out of the model. To count only the "
        f"complete units and the unseen ones like them, pass {remedy}."
    )


def calibrated(
    frequency: PerRow, weights: PerRow, outcomes: Outcomes, columns: Mapping[str, Column]
) -> Gaps:
    """Weight the complete rows. The count comes first, and then the columns with fewest gaps.

    A stage matches the classes and all the columns that the rows which reach it have.
    """
    mass = weights * (frequency.sum() / weights.sum())
    lacks = {name: np.asarray(pd.isna(values)) for name, values in columns.items()}
    lacks = dict(sorted(lacks.items(), key=lambda pair: frequency @ pair[1]))
    known = {name: columns[name] for name, rows in lacks.items() if not rows.any()}
    every = {outcomes.name: (outcomes.rank < 0) & (mass > 0)} | lacks
    is_complete = ~np.any(list(every.values()), axis=0)
    classes = _classes(outcomes.rank, frequency * (is_complete & ~np.asarray(outcomes.is_apart)))
    is_lowest = classes == 0 if outcomes.is_lowest is None else outcomes.is_lowest

    stages, is_left, current = [], mass > 0, mass
    for name, is_lacking in every.items():
        is_count = name == outcomes.name
        is_left &= is_count | ~np.asarray(outcomes.is_apart)
        if (is_left & is_lacking).any():
            by = np.zeros_like(classes) if is_count else classes
            products = is_lowest if by.any() else None
            rows = _Entering(np.flatnonzero(is_left), is_lacking, by, products, current, name)
            stages.append(stage := _stage(rows, known))
            current = current * stage.factors(stage.calibration.excess)
            is_left &= ~is_lacking
        if not is_count:
            known[name] = columns[name]
    missing = {name: float(frequency @ rows) for name, rows in every.items() if rows.any()}
    return Gaps(mass, is_complete, tuple(stages), missing, outcomes.name in missing)


def _classes(rank: Index, donors: PerRow) -> Index:
    """Merge neighbouring ranks, from the top down, until each class has `FEW` donors."""
    in_rank = np.bincount(rank + 1, donors)[1:]
    from_top = np.zeros(len(in_rank), dtype=np.intp)
    closed, held = 0, 0.0
    for position in reversed(range(len(in_rank))):
        from_top[position] = closed
        if (held := held + in_rank[position]) >= FEW:
            closed, held = closed + 1, 0.0
    return (closed - 1 - from_top).clip(min=0)[rank]


class _Entering(NamedTuple):
    """What a stage is given. The arrays, but for the first, have a value for each observed row."""

    rows: Index
    takes: Mask
    classes: Index
    is_lowest: Mask | None
    mass: PerRow
    name: str


def _stage(given: _Entering, known: Mapping[str, Column]) -> Stage:
    """Merge the rows into groups of equal h, and calibrate them."""
    rows = given.rows
    takes, classes = given.takes[rows], given.classes[rows]
    is_lowest = np.zeros(len(rows), bool) if given.is_lowest is None else given.is_lowest[rows]
    keys = [pd.factorize(values[rows])[0] for values in known.values()]
    group, first = distinct_rows([takes, classes, is_lowest, *keys], len(rows))
    order = np.lexsort([classes[first], takes[first]])
    group, first = np.argsort(order)[group], first[order]
    takes, classes, masses = takes[first], classes[first], np.bincount(group, given.mass[rows])

    coded = [_coded(name, values[rows[first]], masses) for name, values in known.items()]
    z = scipy.sparse.hstack(
        [scipy.sparse.csr_array((len(first), 0)), *(c for c, _ in coded)], "csr"
    )
    labels = [label for _, own in coded for label in own]
    if given.is_lowest is not None:
        z = scipy.sparse.hstack([z, z * is_lowest[first, None]], "csr")
        labels += [label._replace(is_product=True) for label in labels]
    donors, takers = (
        Groups(classes[these], z[these].toarray("F") if len(labels) <= _MOST_DENSE else z[these])
        for these in (~takes, takes)
    )
    calibration = Calibration.of(donors, takers, masses)
    _check_matched(calibration, labels, masses[takes].sum(), masses.sum(), given.name)
    of_row = np.full(len(given.mass), len(first))
    of_row[rows] = group
    return Stage(calibration, of_row)


class _Label(NamedTuple):
    """What a column of z stands for."""

    name: str
    level: str | None = None
    is_product: bool = False


def _coded(name: str, values: Column, masses: Array) -> tuple["csr_array", list[_Label]]:
    """Code a factor or a flag by an indicator for each level, and standardise any other column."""
    codes, levels = pd.factorize(values)
    if isinstance(values, pd.Categorical) or len(levels) <= 2:
        labels = [_Label(name, f"{v:g}" if isinstance(v, float) else str(v)) for v in levels]
        return summing(codes, len(levels)).T.tocsr(), labels
    numbers = np.nan_to_num(np.asarray(values, dtype=float), posinf=0.0, neginf=0.0)
    numbers = numbers - np.average(numbers, weights=masses)
    scaled = numbers / np.sqrt(np.average(numbers**2, weights=masses))
    return scipy.sparse.csr_array(scaled.clip(-_WIDEST, _WIDEST)[:, None]), [_Label(name)]


def _check_matched(
    calibration: Calibration, labels: list[_Label], takers: float, total: float, name: str
) -> None:
    """Refuse a level without donors, and any other total that no weights come near to."""
    has_donors = (calibration.donors.columns**2).sum(axis=0) > 0
    columns = zip(labels, calibration.missed, has_donors, strict=True)
    for label, missed, is_held in sorted(columns, key=lambda one: (one[2], one[0].is_product)):
        among = " among the least seen" * label.is_product
        if label.level is None:
            is_lost = abs(missed) > 1 and are_material(takers, total)
            fault = f"The units that lack it{among} lie beyond all others in {label.name!r}"
        else:
            is_whole = not (is_held or label.is_product)
            is_lost = round(missed) >= FEW if is_whole else are_material(missed, total)
            fault = f"It is missing in all the units with {label.name} = {label.level}{among}"
        if is_lost:
            raise InputError(
                f"The gaps in {name!r} leave N undetermined. {fault}, so no complete unit can "
                f"stand for them. {leaving_out([name])}"
            )
