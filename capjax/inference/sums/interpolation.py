"""A costly function of a row's predictors, found for thousands of rows from a few dozen.

Rows that differ only in their continuous predictors are grouped into panels. A crowded panel is
evaluated at Chebyshev's nodes, and interpolated if its last coefficients have vanished. If not, it
is halved. Rows that are left without a crowded panel are evaluated themselves.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from capjax.families.family import Family
from capjax.families.tabulation import of_rows
from capjax.inference.sums.terms import Predictors
from capjax.tables.merging import distinct_rows
from capjax.typing import Float, Index

Values = Float[np.ndarray, "values rows"]
OfRows = Callable[[Family, Predictors], Values]

_NODES = chebyshev.chebpts2(17)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_CROWDED = 2  # Rows for each node.
_WIDTH = 2.0  # Of a first panel. A log or a logit link leaves moments smooth on this scale.
_MOST_PANELS = 32  # Along a predictor at first, since it may have units.
# The error allowed after each halving, as a share of a value's largest size in the panel. Halving
# gains four digits on a smooth function, so what outlasts two is the noise of the sums themselves.
_ERRORS = (1e-9, 1e-9, 1e-6, 1e-6, 1e-6)
_ROUNDING = 1e-14  # Of the largest value of any kind, as one that should vanish is all noise.
_ROWS_AT_ONCE = 4096


class _Panel(NamedTuple):
    """Rows that lie in a box of the continuous predictors, and agree in all else."""

    rows: Index
    place: Float[np.ndarray, "continuous rows"]  # Within the box, from -1 to 1.
    nodes: Predictors


def interpolated(function: OfRows, family: Family, eta: Predictors) -> Values:
    """Return `function(family, eta)` about as accurately as the function itself does."""
    pattern, first = distinct_rows([*eta, *family.row.values()], eta.shape[1])
    family, eta = of_rows(family, first), eta[:, first]
    pending = np.ones(len(first), dtype=bool)
    parts = []
    for halvings, error in enumerate(_ERRORS):
        if not (panels := list(_crowded(family, eta, np.flatnonzero(pending), halvings))):
            break
        like = np.repeat([panel.rows[0] for panel in panels], panels[0].nodes.shape[1])
        known = function(of_rows(family, like), np.hstack([panel.nodes for panel in panels]))
        for panel, own in zip(panels, np.hsplit(known, len(panels)), strict=True):
            if (values := _within(panel, own, error)) is not None:
                parts.append((panel.rows, values))
                pending[panel.rows] = False
    if (rows := np.flatnonzero(pending)).size or not parts:
        parts.append((rows, function(of_rows(family, rows), eta[:, rows])))
    found = np.empty((len(parts[0][1]), len(first)))
    for place, values in parts:
        found[:, place] = values
    return found[:, pattern]


def _crowded(family: Family, eta: Predictors, rows: Index, halvings: int) -> Iterator[_Panel]:
    """Yield the panels of these rows that are worth interpolating."""
    rows = rows[np.isfinite(eta[:, rows]).all(axis=0)]
    own = eta[:, rows]
    is_continuous = np.array([len(np.unique(values)) > len(_NODES) for values in own])
    if not (size := int(is_continuous.sum())):
        return
    widths = np.maximum(_WIDTH, np.ptp(own, axis=1, keepdims=True) / _MOST_PANELS) / 2**halvings
    keys = np.where(is_continuous[:, None], np.floor(own / widths), own)
    group, _ = distinct_rows([*keys, *(values[rows] for values in family.row.values())], len(rows))
    counts, order = np.bincount(group), np.argsort(group, kind="stable")
    is_crowded = counts > _CROWDED * len(_NODES) ** size
    for count, end in zip(counts[is_crowded], counts.cumsum()[is_crowded], strict=True):
        members = order[end - count : end]
        points = own[:, members][is_continuous]
        low, span = points.min(axis=1, keepdims=True), np.ptp(points, axis=1, keepdims=True)
        grid = _NODES[np.indices([len(_NODES)] * size).reshape(size, -1)]
        nodes = np.repeat(own[:, members[:1]], grid.shape[1], axis=1)
        nodes[is_continuous] = low + span * (1 + grid) / 2
        yield _Panel(rows[members], 2 * (points - low) / np.where(span > 0, span, 1.0) - 1, nodes)


def _within(panel: _Panel, known: Values, error: float) -> Values | None:
    """Interpolate the values at a panel's nodes, or return None if they do not determine it.

    A value that is not finite must be the same at all nodes.
    """
    is_odd = ~np.isfinite(known).all(axis=1, keepdims=True)
    odd, known = np.where(is_odd, known, 0.0), np.where(is_odd, 0.0, known)
    if not np.array_equal(odd, np.roll(odd, 1, axis=1), equal_nan=True):
        return None
    shape = [len(_NODES)] * len(panel.place)
    coefficients = known.reshape(-1, *shape)
    for _ in shape:
        coefficients = np.tensordot(coefficients, _TO_COEFFICIENTS, (1, 1))
    coefficients = coefficients.reshape(known.shape)
    is_last = np.indices(shape).max(axis=0).ravel() >= len(_NODES) - 2
    largest = abs(known).max(axis=1)
    allowed = error * largest + _ROUNDING * largest.max()
    if (abs(coefficients[:, is_last]).sum(axis=1) > allowed).any():
        return None
    pieces = np.array_split(panel.place, -(-len(panel.rows) // _ROWS_AT_ONCE), axis=1)
    return odd[:, :1] + np.hstack([coefficients @ _basis(place) for place in pieces])


def _basis(place: np.ndarray) -> Float[np.ndarray, "nodes rows"]:
    """Evaluate each product of Chebyshev's polynomials, with one for each continuous predictor."""
    factors = (chebyshev.chebvander(values, len(_NODES) - 1).T for values in place)
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, place.shape[1]), factors)
