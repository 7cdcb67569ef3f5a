"""The functions that make factors. Each keeps its levels in a `state`, for new data."""

from itertools import pairwise

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, whole_number
from capjax.tables.formulas.coding import CONTRASTS
from capjax.tables.formulas.values import Learnt, Value, as_text, cells, is_text, number
from capjax.tables.levels import MOST_COEFFICIENTS
from capjax.tables.text.spellings import respelled


def factor(
    state: Learnt,
    /,
    x: Value,
    contrasts: Value = None,
    *,
    levels: Value = None,
    labels: Value = None,
) -> pd.Series:
    """Serve as R's `factor` and `C`. A flat list in place of the contrasts is the levels.

    The result has `attrs["contrasts"]`, which is None for the usual ones.
    """
    if isinstance(contrasts, list | np.ndarray) and np.ndim(contrasts) == 1 and levels is None:
        contrasts, levels = None, contrasts
    values = pd.Categorical(x).remove_unused_categories()
    if levels is not None and not state:
        state["levels"] = _matched(levels, values.categories)
    known: pd.Index = state.setdefault("levels", values.categories)
    if len(unseen := values.categories.difference(known, sort=False)):
        raise InputError(
            "It has levels that the fit never saw, or that its `levels=` leaves out: "
            f"{listing(map(repr, unseen.tolist()))}."
        )
    codes = np.append(known.get_indexer(values.categories), -1)[values.codes]
    values = pd.Categorical.from_codes(codes, known)
    coded = pd.Series(values if labels is None else _labelled(codes, labels, len(known)))
    coded.attrs["contrasts"] = contrasts
    return coded


def relevel(state: Learnt, /, x: Value, ref: Value) -> pd.Series:
    """Make `ref` the baseline of a factor. It is a level, or else a position from one."""
    values = factor(state, x)
    levels = values.cat.categories
    (base,) = _matched([ref], levels)
    if base not in levels and isinstance(ref, int) and 1 <= ref <= len(levels):
        base = levels[ref - 1]
    if base not in levels:
        raise InputError(f"{ref!r} is none of the levels {listing(map(repr, levels.tolist()))}.")
    values.attrs["contrasts"] = CONTRASTS["contr.treatment"](base)
    return values


def _matched(given: Value, present: pd.Index) -> pd.Index:
    """Match levels by their text, as R does, so that "2" and 2 are the same one."""
    wanted = cells(given)
    whole_number("The number of levels", wanted.size, 1, MOST_COEFFICIENTS)
    if is_text(wanted) == is_text(cells(present)):
        return pd.Index(respelled(wanted.tolist(), present.tolist()))
    by_text = dict(zip(as_text(cells(present)), present.tolist(), strict=True))
    return pd.Index([by_text.get(*pair) for pair in zip(as_text(wanted), given, strict=True)])


def _labelled(codes: np.ndarray, labels: Value, count: int) -> pd.Categorical:
    """Give the levels their labels, and merge any that get the same one."""
    if cells(labels).shape != (count,):
        raise InputError(f"It has {count} levels, but {np.size(labels)} labels.")
    merged, names = pd.factorize(as_text(cells(labels)))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], names)


def cut(
    state: Learnt,
    /,
    x: Value,
    breaks: Value,
    labels: Value = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Value:
    """Return the interval that holds each value. One number asks for that many of equal width."""
    x = np.asarray(number(x), dtype=float)
    if "edges" not in state:
        state["edges"] = _edges(x, breaks)
    edges = state["edges"]
    codes = np.digitize(x, edges, right) - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1))
    labels = _intervals(edges, right, include_lowest) if labels is None else labels
    return pd.Series(_labelled(codes, labels, len(edges) - 1))


def _edges(x: np.ndarray, breaks: Value) -> np.ndarray:
    if np.size(cells(breaks)) > 1:
        whole_number("The number of intervals", np.size(breaks) - 1, 1, MOST_COEFFICIENTS)
        edges = np.sort(np.asarray(number(breaks), dtype=float))
        if not (np.diff(edges) > 0).all():
            raise InputError(f"The breaks {listing(edges.tolist(), 12)} are not all different.")
        return edges
    count = whole_number("The number of intervals", np.asarray(breaks).item(), 2, MOST_COEFFICIENTS)
    edges = np.linspace(np.nanmin(x), np.nanmax(x), count + 1)
    edges[[0, -1]] += np.array([-1, 1]) * (edges[-1] - edges[0]) / 1000
    return edges


def _intervals(edges: np.ndarray, right: bool, include_lowest: bool) -> list[str]:
    """Name the intervals, with three digits or as many as tell their edges apart."""
    spellings = ([f"{edge:.{digits}g}" for edge in edges] for digits in range(3, 18))
    texts = next((one for one in spellings if len(set(one)) == len(edges)), list(map(str, edges)))
    texts = [text.replace("inf", "Inf") for text in texts]
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if include_lowest:
        names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
    return names
