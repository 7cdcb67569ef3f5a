"""Orthonormal columns in place of a design's own, so that no result depends on units."""

from dataclasses import dataclass

import numpy as np

from capjax.typing import Array, Float, Index, Mask, PerCell, Transposed

_BLOCK = 16_384
_ALIASED = 1e-11
"""A column is aliased when the earlier ones leave less than this share of its norm."""
_UNINVOLVED = 1e-9  # A unit column with less than this in a null vector takes no part in it.
ESTIMABLE = 1e-7  # What rounding leaves of a product with a null vector, as a share of its terms.


@dataclass(frozen=True)
class Orthonormalization:
    """The map from the internal coordinates of one design to its coefficients."""

    matrix: Float[Array, "columns rank"]  # The coefficients `matrix @ x` are those of least norm.
    # `whitening.T @ design` has orthonormal rows; it skips aliased columns.
    whitening: Float[Array, "columns rank"]
    # The internal coordinates of any coefficients are `inverse @ them`.
    inverse: Float[Array, "rank columns"]
    null: Float[Array, "columns aliased"]  # Changes of the coefficients that change no fitted row.
    aliased: Index  # The column that each null vector expresses by earlier ones.

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return self.matrix.shape[1]

    def estimable(self, rows: Array) -> Mask:
        """Say whether the fit determines each linear function, given as a column of `rows`."""
        size = np.abs(self.null.T) @ np.abs(rows)
        return (np.abs(self.null.T @ rows) <= ESTIMABLE * size).all(axis=0)


def orthonormalize(design: Transposed, weights: PerCell) -> Orthonormalization:
    """Return the basis in which a design has the identity as its weighted mean square."""
    triangle = _triangle(design, weights / weights.sum())
    norms = np.linalg.norm(triangle, axis=0)
    norms = np.where(norms > 0, norms, 1.0)
    unit = triangle / norms
    kept = _independent(unit)
    rotation, factor = np.linalg.qr(unit[:, kept])
    whitening = np.zeros((len(design), kept.sum()))
    whitening[kept] = np.linalg.inv(factor)

    aliased = np.flatnonzero(~kept)
    null = np.eye(len(design))[:, aliased] - whitening @ (rotation.T @ unit[:, aliased])
    null = np.where(np.abs(null) > _UNINVOLVED, null, 0.0) / norms[:, None]
    whitening = whitening / norms[:, None]
    across = np.linalg.qr(null)[0]
    matrix = whitening - across @ (across.T @ whitening)
    return Orthonormalization(matrix, whitening, rotation.T @ triangle, null, aliased)


def _triangle(design: Transposed, shares: PerCell) -> np.ndarray:
    """Return R with R'R = X'WX: by Cholesky if that is well conditioned, and else by QR."""
    blocks = [slice(low, low + _BLOCK) for low in range(0, design.shape[1], _BLOCK)]
    with np.errstate(all="ignore"):
        if (shares == shares[0]).all():
            gram = design @ design.T * shares[0]
        else:
            gram = sum((design[:, rows] * shares[rows]) @ design[:, rows].T for rows in blocks)
        norms = np.sqrt(np.diag(gram))
        unit = gram / np.outer(norms, norms)
    if len(design) and np.isfinite(unit).all() and np.linalg.eigvalsh(unit)[0] > 1e-6:
        return np.linalg.cholesky(unit).T * norms
    triangle: np.ndarray = np.zeros((len(design), len(design)))
    for rows in blocks:
        weighted = (design[:, rows] * np.sqrt(shares[rows])).T
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, weighted]), mode="r"))
    return triangle


def _independent(unit: np.ndarray) -> np.ndarray:
    """Find the unit columns that add something to those before them, by repeated Gram-Schmidt."""
    kept = np.abs(np.diag(unit)) > _ALIASED
    if kept.all():
        return kept
    spanned = np.zeros_like(unit)
    for j, values in enumerate(unit.T):
        for _ in range(2):
            values = values - spanned[:, :j] @ (values @ spanned[:, :j])
        norm = np.linalg.norm(values)
        kept[j] = norm > _ALIASED
        spanned[:, j] = values / norm if kept[j] else 0.0
    return kept
