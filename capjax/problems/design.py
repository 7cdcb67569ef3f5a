"""Design matrices as operators, and the block operations on one design for each predictor.

No other module knows how a design is stored, so another storage needs only another subclass.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import jax
import jax.numpy as jnp
import numpy as np

from capjax.runtime.compiling import padded
from capjax.typing import Array, Basis, Float, Mask, Matrix, PerCell, Transposed, Vector

_MOST_PRODUCTS = 8192  # So many products of two entries of a row are worth keeping in the cache.


class Design(ABC):
    """A matrix X with a row for each cell, on the host or traced.

    It is a pytree whose every leaf has the cells on its last axis, so `jax.tree.map` selects, cuts
    and joins its rows. The vectors that it multiplies may have leading axes.
    """

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @abstractmethod
    def matvec(self, x: Float[Array, "... width"]) -> Float[Array, "... cells"]:
        """Return X x."""

    @abstractmethod
    def rmatvec(self, u: Float[Array, "... cells"]) -> Float[Array, "... width"]:
        """Return X'u."""

    @abstractmethod
    def gram(self, weight: Array, other: "Design | None" = None, used: Mask | None = None) -> Array:
        """Return X' diag(weight) Z for the design Z = `other`, which is X by default.

        Compiled code passes `used`, the columns of X that are not padding, so as to skip the rest.
        """

    @abstractmethod
    def padded(self, width: int, capacity: int) -> "Design":
        """Append columns and rows of zeros, on the host."""

    @abstractmethod
    def narrowed(self, width: int) -> "Design":
        """Keep the first columns, without a copy."""

    @abstractmethod
    def stretch(self, factor: float) -> None:
        """Multiply X by a number in place, on the host, which spares long data a copy."""

    def row_keys(self) -> list[PerCell]:
        """Return vectors that all agree in two cells only if their rows are equal."""
        return [key for leaf in jax.tree.leaves(self) for key in np.atleast_2d(leaf)]

    def toarray(self) -> Transposed:
        """Return X' in full, for a factorisation or a result that is as large. Do not change it."""
        return self.matvec(np.eye(self.width))

    def transformed(self, basis: Basis) -> "Design":
        """Return the design X B."""
        return DenseDesign(self.matvec(basis.T))

    def quadratic(self, matrix: Array, other: "Design") -> PerCell:
        """Return the diagonal of X M Z' for the design Z = `other`."""
        return (self.matvec(matrix.T) * other.toarray()).sum(axis=0)

    def squared_norms(self) -> PerCell:
        """Return each row's sum of squares, which orthonormal columns make a leverage."""
        return (self.toarray() ** 2).sum(axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseDesign(Design):
    """A design that stores every entry."""

    _transposed: Transposed

    @property
    def width(self) -> int:
        return len(self._transposed)

    def matvec(self, x: Array) -> Array:
        return x @ self._transposed

    def rmatvec(self, u: Array) -> Array:
        return u.__array_namespace__().inner(u, self._transposed)

    def gram(self, weight: Array, other: Design | None = None, used: Mask | None = None) -> Array:
        left, right = self._transposed, (other or self).toarray()

        def at_once() -> Array:
            return (left * weight[..., None, :]) @ right.T

        def by_products() -> Array:
            """Multiply the entries of each row in pairs, which all members of a batch share."""
            products = (left[:, None] * right).reshape(-1, weight.shape[-1])
            sums = weight.__array_namespace__().inner(weight, products)
            return sums.reshape(*weight.shape[:-1], len(left), len(right))

        if used is None:
            return by_products() if math.prod(weight.shape[:-1]) > len(right) else at_once()

        def by_column() -> Array:
            """XLA's narrow matrix products are slow on a CPU, and this also skips the padding."""
            return jax.lax.fori_loop(
                0,
                jnp.where(used, jnp.arange(1, len(used) + 1), 0).max(initial=0),
                lambda j, total: total.at[j].set(right @ (left[j] * weight)),
                jnp.zeros((len(left), len(right)), weight.dtype),
            )

        if len(left) * right.size <= _MOST_PRODUCTS:
            return by_products()
        if not 0 < len(left) <= 24 or weight.size < 512:
            return at_once()
        return jax.lax.platform_dependent(cpu=by_column, default=at_once)

    def padded(self, width: int, capacity: int) -> Design:
        return DenseDesign(padded(self._transposed, width, capacity))

    def narrowed(self, width: int) -> Design:
        return DenseDesign(self._transposed[:width])

    def stretch(self, factor: float) -> None:
        self._transposed[:] *= factor

    def toarray(self) -> Transposed:
        return self._transposed


def intercept(count: int, value: float = 1.0, *, present: bool = True) -> Design:
    """Build the design of one constant column, or of no column."""
    return DenseDesign(np.full((int(present), count), value))


def blocks_of(designs: Sequence[Design]) -> list[slice]:
    """Return the entries of x that belong to each design."""
    edges = accumulate((design.width for design in designs), initial=0)
    return [slice(*pair) for pair in pairwise(edges)]


def project(designs: Sequence[Design], scores: Sequence[PerCell]) -> Vector:
    """Turn derivatives in the predictors into their sum's derivatives in x, which is X'u."""
    parts = [design.rmatvec(score) for design, score in zip(designs, scores, strict=True)]
    return parts[0].__array_namespace__().concat(parts, axis=-1)


def weighted_gram(
    designs: Sequence[Design], weights: Sequence[Sequence[Array]], used: Mask | None = None
) -> Matrix:
    """Return X'WX for a symmetric weight matrix in each cell. `used` is as in `Design.gram`."""
    size = range(len(designs))
    masks = [None if used is None else used[block] for block in blocks_of(designs)]
    pairs = [(a, b) for a in size for b in size[: a + 1]]
    lower = {(a, b): designs[a].gram(weights[b][a], designs[b], masks[a]) for a, b in pairs}
    concat = lower[0, 0].__array_namespace__().concat
    rows = ([lower[a, b] if a >= b else lower[b, a].mT for b in size] for a in size)
    return concat([concat(row, axis=-1) for row in rows], axis=-2)


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    """Set square blocks, which may have leading axes, along a diagonal."""
    xp = blocks[0].__array_namespace__()
    rows = (
        [a if i == j else xp.zeros((*a.shape[:-1], b.shape[-1])) for j, b in enumerate(blocks)]
        for i, a in enumerate(blocks)
    )
    return xp.concat([xp.concat(row, axis=-1) for row in rows], axis=-2)


def cell_gradients(
    designs: Sequence[Design], slopes: Sequence[Array | float]
) -> Float[Array, "cells dim"]:
    """Turn each cell's derivatives in its predictors into its derivatives in x."""
    return np.vstack([d.toarray() * slope for d, slope in zip(designs, slopes, strict=True)]).T


def predictor_covariances(
    designs: Sequence[Design], covariance: Matrix
) -> Float[Array, "cells m m"]:
    """Return the covariance X V X' of each cell's predictors."""
    pairs = list(zip(designs, blocks_of(designs), strict=True))
    rows = [[a.quadratic(covariance[i, j], b) for b, j in pairs] for a, i in pairs]
    return np.moveaxis(np.array(rows), -1, 0)
