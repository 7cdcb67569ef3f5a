"""The Jeffreys penalty of any family: half the log-determinant of the expected information.

With I = sum of w X'WX, only the small matrix W of one unit is differentiated, twice, along its
linear predictors. The chain rule to the coefficients is then a few matrix products.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.linalg import solve_triangular

from capjax.errors import choose
from capjax.families.derivatives import push_forward, working_weight
from capjax.families.family import Family
from capjax.families.rowwise import rowwise
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.problems.regression.likelihood import (
    Evaluate,
    Points,
    Term,
    design_gram,
    fitted_weight,
    in_present_cells,
    null_projector,
    weighted,
)
from capjax.runtime.loops import one_at_a_time
from capjax.solvers.newton import QuadraticModel
from capjax.typing import Array, Eta, Mask, Matrix, Scalar, Vector

_MOST_CURVED = 64
"""The penalty's curvature takes k^3 numbers. Beyond this k, steps use the likelihood's alone."""
_MOST_AT_ONCE = 2**22  # Numbers in a temporary array of the host, which takes no blocks of cells.
_CHUNK = 32  # Each unit sums over its support, so a short table should not be padded far.

_Slopes = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Jeffreys(Term):
    """The penalty log det(I) / 2 (Firth, 1993).

    The determinant skips directions that no fitted cell spans: the padding, and any level that a
    resample happens to lack.
    """

    name = "jeffreys"
    is_penalty = is_costly = True

    def evaluate(self, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
        limit = _limit(data.cells)

        def summands(order: int, cells: GroupedData) -> list[Array]:
            weight = fitted_weight(family, cells)
            # A cell without weight borrows the predictors of one with, or its sum could run long.
            own = cells.row, cells.predictors(x)
            row, eta = jax.tree.map(lambda v: jnp.where(weight > 0, v, v[weight.argmax()]), own)
            unit = jax.vmap(lambda r, e: _weights(order, family.given(r), limit, e), out_axes=-1)
            return weighted(weight, unit(row, eta))

        def grams(cells: GroupedData) -> tuple[Matrix, Matrix]:
            (weights,) = summands(0, cells)
            return _gram(cells, weights, data.used), design_gram(family, cells)

        def slopes(cells: GroupedData) -> _Slopes:
            found = summands(1 if x.size > _MOST_CURVED else 2, cells)
            return _slopes(cells, whitening, data.used, *found[1:])

        value, whitening = _factorised(*reduce_blocks(grams, data))
        return _model(value, *reduce_blocks(slopes, data))

    def on_host(self, family: Family, cells: GroupedData) -> Evaluate:
        """Merge cells that differ only in their counts, since the penalty ignores those."""
        cells = cells.take(np.atleast_2d(fitted_weight(family, cells)).sum(axis=0) > 0)
        keys = np.vstack(cells.pattern_keys())
        _, first, pattern = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        weight = np.apply_along_axis(partial(np.bincount, pattern), -1, cells.weight)
        limit = np.broadcast_to(_limit(cells)[..., None], weight.shape)
        cells = cells.take(first)._replace(weight=weight)
        gram = design_gram(family, cells)

        def evaluate(x: Points) -> QuadraticModel:
            unit = partial(rowwise, _with_two_derivatives, chunk=_CHUNK)
            found = in_present_cells(unit, family, cells._replace(y=limit), x, weight)
            weights, *slopes = (np.moveaxis(np.asarray(part), (0, 1), (-2, -1)) for part in found)
            value, whitening = _factorised(_gram(cells, weights, None), gram)
            order = 1 if x.shape[-1] > _MOST_CURVED else 2
            return _model(value, *_slopes(cells, whitening, None, *slopes[:order]))

        return evaluate


def _limit(cells: GroupedData) -> Scalar:
    """Return the count at which a sum over the support is given up."""
    xp = cells.weight.__array_namespace__()
    return 2000 + 100 * xp.where(cells.weight > 0, cells.y, 0.0).max(axis=-1, initial=0.0)


def _weights(order: int, family: Family, limit: Scalar, eta: Eta) -> list[Array]:
    """Return one unit's W and its derivatives up to an order, whose directions come first."""
    if not order:
        return [jnp.array(working_weight(family, eta, limit))]
    lower, slopes = push_forward(partial(_weights, order - 1, family, limit), eta)
    return [*lower, jnp.stack([slope[-1] for slope in slopes])]


_with_two_derivatives = partial(_weights, 2)


def _gram(cells: GroupedData, weights: Array, used: Mask | None) -> Matrix:
    return weighted_gram(cells.designs, tuple(map(tuple, weights)), used)


def _factorised(information: Matrix, gram: Matrix) -> tuple[Scalar, Matrix]:
    """Return half the log-determinant of I, and the inverse of its Cholesky factor."""
    matrix = information + null_projector(gram)
    xp = matrix.__array_namespace__()
    inverse = np.array(list(map(_by_lapack, matrix))) if xp is np else _inverse_root(matrix)
    return -xp.log(inverse.diagonal(axis1=-2, axis2=-1)).sum(axis=-1), inverse


@one_at_a_time
def _inverse_root(matrix: Matrix) -> Matrix:
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def _by_lapack(matrix: Matrix) -> Matrix:
    root, failure = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return np.full_like(root, np.nan) if failure else scipy.linalg.lapack.dtrtri(root, lower=1)[0]


def _slopes(
    cells: GroupedData, whitening: Matrix, used: Mask | None, dw: Array, d2w: Array | None = None
) -> _Slopes:
    """Return the traces of dI and d2I, and dI itself, in coordinates where I is the identity.

    The derivatives of W have the cells last, and before them any axis of runs.
    """
    xp = whitening.__array_namespace__()
    z = [d.matvec(w) for w, d in zip(cells.split(whitening), cells.designs, strict=True)]
    covariance = xp.stack([xp.stack([(a * b).sum(axis=-2) for b in z]) for a in z])
    gradient = project(cells.designs, list((dw * covariance).sum(axis=(1, 2))))
    if d2w is None:
        return gradient, xp.zeros(()), xp.zeros((*gradient.shape, 0))
    at_once = max(1, _MOST_AT_ONCE // max(1, z[0].size)) if xp is np else _MOST_CURVED
    parts = [
        _gram(cells, own[..., None, :] * design.toarray()[low : low + at_once], None)
        for design, own in zip(cells.designs, dw, strict=True)
        for low in range(0, design.width, at_once)
    ]
    changes = whitening[..., None, :, :] @ xp.concat(parts, axis=-3) @ whitening.mT[..., None, :, :]
    curvature = _gram(cells, (d2w * covariance).sum(axis=(2, 3)), used)
    return gradient, curvature, changes.reshape(*gradient.shape, -1)


def _model(value: Scalar, gradient: Vector, curvature: Array, changes: Array) -> QuadraticModel:
    return QuadraticModel(value, gradient / 2, (changes @ changes.mT - curvature) / 2)


def as_penalty(penalty: str | None) -> tuple[Term, ...]:
    """Return the terms that the user's `penalty` asks for."""
    known = {Jeffreys.name: Jeffreys()}
    return () if penalty is None else (known[choose("penalty", penalty, known)],)
