"""Tables whose files record each column's type, and value labels as Stata, SPSS and haven do."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandas.api import types

from capjax.errors import InputError, listing, warn
from capjax.files.cells import Conventions, holds_numbers, names_identifier
from capjax.files.options import ReadOptions
from capjax.remedies import either, setting
from capjax.tables.frames import column_name
from capjax.tables.levels import MOST_LEVELS
from capjax.tables.text.cells import Label, is_placeholder, spells, tidy, to_number, top_class
from capjax.tables.text.spellings import as_levels

ValueLabels = Mapping[Any, str]
_MOST_CLASSES = 12  # With more values, labels such as "41 years" describe a quantity.


@dataclass(frozen=True)
class SavedTable:
    """A table as another program saved it."""

    frame: pd.DataFrame  # Codes that the file declares missing are missing here.
    labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # By column.
    is_main: bool = True  # False for what may be a by-product, such as a sheet of notes.
    totals: Collection[int] = ()  # The rows, from one, that are named as sums of others.


def as_label(text: str, code: object = None) -> Label:
    """Make a label. A numeral means its own number, since Stata's `encode` numbers texts anew."""
    number = to_number(text, ".")
    if number is None and isinstance(code, int | float):
        number = float(code)
    return Label(text, math.nan if number is None else number)


def labelled(values: pd.Series, labels: ValueLabels, conventions: Conventions) -> pd.Series:
    """Return a factor if most of the values in use have a label, and else the values unchanged."""
    named = {cell.casefold() for cell in conventions.missing or ()}
    labels = {code: tidy(text) for code, text in labels.items() if tidy(text)}
    absent = [code for code, text in labels.items() if text.casefold() in named]
    values = values.mask(values.isin(absent)) if absent else values
    used = sorted(values.dropna().unique().tolist())
    found = {code: labels[code] for code in used if code in labels}
    if not found:
        return values
    if isinstance(used[0], str):
        return _factor(values, {code: found.get(code, code) for code in used})
    if len(used) > _MOST_CLASSES or len(found) < len(used):
        found = {code: text for code, text in found.items() if not spells(text, code)}
    if len(found) == len(used):
        return _factor(values, found)
    if 2 * sum(not is_placeholder(text) for text in found.values()) > len(used):
        bare = [f"{code:.15g}" for code in used if code not in labels]
        if bare:
            warn(
                f"Column {values.name!r} has value labels, but none for {listing(bare)}. Each of "
                "those codes was made a level. If it means no answer, name it in "
                f"{setting('missing')}."
            )
        return _factor(values, {code: labels.get(code, f"{code:.15g}") for code in used})
    if found and not _are_anchors(found, used):
        shown = listing(f"{code:.15g} for {text!r}" for code, text in found.items())
        warn(
            f"Column {values.name!r} is read as numbers, but some are labelled codes: {shown}. "
            "The file does not declare them missing, so a fit would take them at face value. If "
            f"they mean no answer, name the codes or their labels in {setting('missing')}."
        )
    return values


def _factor(values: pd.Series, labels: ValueLabels) -> pd.Series:
    """Make a factor. Codes that share a label are one level, which stands for no single number."""
    if names_identifier(values.name) and len(set(labels.values())) < len(labels):  # Namesakes.
        labels = {code: f"{text} ({code})" for code, text in labels.items()}
    levels: dict[str, Label] = {}
    for code, text in labels.items():
        levels[text] = as_label(text, None if text in levels else code)
    positions = {text: j for j, text in enumerate(levels)}
    codes = values.map({code: positions[text] for code, text in labels.items()}).astype(float)
    categories = pd.Index(list(levels.values()), dtype=object)
    factor = pd.Categorical.from_codes(codes.fillna(-1).astype(int), categories)
    return pd.Series(factor, values.index, name=values.name)


def _are_anchors(labels: ValueLabels, used: Collection[float]) -> bool:
    """Say whether the labels only name the two ends of a rating scale, and perhaps its middle."""
    low, high = min(used), max(used)
    is_scale = high - low + 1 == len(used) and high - low <= 10
    is_plain = not any(is_placeholder(text) or top_class(text) for text in labels.values())
    return is_scale and is_plain and {low, high} <= set(labels) <= {low, (low + high) / 2, high}


def from_typed(table: SavedTable, options: ReadOptions) -> pd.DataFrame:
    """Return the tidy table, with each row labelled by its number."""
    if options.header_row or options.names:
        raise InputError(
            f"This kind of file names its own columns: drop {setting('header_row')}, "
            f"{setting('names')}."
        )
    frame = table.frame
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    frame = frame.drop(index=options.skip_rows, errors="ignore")
    if totals := [row for row in table.totals if row in frame.index]:
        warn(f"Left out row {listing(totals)}, which the file names as a total.")
        frame = frame.drop(index=totals)
    frame = frame.rename(columns=lambda name: tidy(str(name)))
    labels = {tidy(name): found for name, found in table.labels.items()}
    unanswered = []
    text = [column_name(name, frame.columns) for name in options.text]
    conventions = Conventions(
        usual=".", missing=options.missing or (), is_literal=options.is_literal
    )
    for name, cells in frame.items():
        values = _without_missing(cells, conventions)
        if marked := _no_answers(values, labels.get(name, {}), conventions):
            unanswered.append(f"{listing(map(repr, marked.values()))} in {name!r}")
            values = _without(values, list(marked))
        if name in labels:
            values = labelled(values, labels[name], conventions)
        if name in text and not isinstance(values.dtype, pd.CategoricalDtype):
            values = conventions.as_text(values, is_declared=True)
        elif _is_only_text(values, is_key=name in text or names_identifier(name)):
            values = values.astype(object)
        if values is not cells:
            frame[name] = values
    if unanswered:
        keep = either("missing=[]", "--missing ''")
        warn(
            f"The labels {listing(unanswered)} say that there is no answer, so those cells were "
            f"read as missing. To keep them, pass {keep}."
        )
    return frame


def _no_answers(values: pd.Series, labels: ValueLabels, conventions: Conventions) -> ValueLabels:
    """Return the codes or levels in use whose labels mark a gap, unless the user named them."""
    if not labels and not isinstance(values.dtype, pd.CategoricalDtype):
        return {}
    texts = {}
    for code in values.dropna().unique().tolist():
        text = tidy(labels.get(code, ""))
        texts[code] = text if text and not spells(text, code) else f"{code}"
    marks = set(conventions.marks(texts.values()))
    named = {cell.casefold() for cell in conventions.missing or ()}
    return {c: text for c, text in texts.items() if text in marks and text.casefold() not in named}


def _without(values: pd.Series, codes: list[object]) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(codes)
    return values.mask(values.isin(codes))


def _is_only_text(values: pd.Series, *, is_key: bool) -> bool:
    """Say whether a program made a category of mere text, whose spellings nobody vouched for."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return False
    levels = list(map(str, values.cat.categories))
    if len(levels) > MOST_LEVELS and is_key:
        return True
    return len(as_levels(levels, [1] * len(levels))[0]) < len(levels)


def _without_missing(values: pd.Series, conventions: Conventions) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        named = [*(conventions.missing or ()), *conventions.missing_numbers()]
        return values.mask(values.isin(named)) if named else values
    if types.infer_dtype(values) == "string":
        return conventions.as_text(values)
    if conventions.missing and holds_numbers(values):
        return values.mask(values.isin(conventions.missing_numbers()))
    return values
