"""The Jeffreys penalty of any family: half the log-determinant of the expected information.

With I = sum of w X'WX, only the small matrix W of one unit is differentiated, twice, along its
linear predictors. The chain rule to the coefficients is then a few matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from capjax.errors import choose
from capjax.families.derivatives import push_forward, working_weight
from capjax.families.family import Family
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.data import GroupedData, PaddedData, reduce_blocks
from capjax.problems.regression.likelihood import (
    Evaluate,
    Term,
    design_gram,
    fitted_weight,
    null_projector,
    weighted,
)
from capjax.runtime.loops import one_at_a_time
from capjax.solvers.newton import QuadraticModel
from capjax.typing import Array, Eta, Mask, Matrix, Row, Vector

_MOST_CURVED = 64
"""The penalty's curvature takes k^3 numbers. Beyond this k, steps use the likelihood's alone."""


@dataclass(frozen=True)
class Jeffreys(Term):
    """The penalty log det(I) / 2 (Firth, 1993).

    The determinant skips directions that no fitted cell spans: the padding, and any level that a
    resample happens to lack.
    """

    name = "jeffreys"
    is_penalty = is_costly = True

    def evaluate(self, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
        limit = 2000 + 100 * jnp.where(data.cells.weight > 0, data.cells.y, 0.0).max()

        def unit_weight(row: Row, eta: Eta) -> Array:
            return jnp.array(working_weight(family.given(row), eta, limit))

        def grams(cells: GroupedData) -> tuple[Matrix, Matrix]:
            weights = tuple(map(tuple, _summands(unit_weight, family, cells, x)))
            return weighted_gram(cells.designs, weights, data.used), design_gram(family, cells)

        information, gram = reduce_blocks(grams, data)
        root, whitening = _root_and_inverse(information + null_projector(gram))
        slopes = partial(_derivatives, unit_weight, family, data.used, x, whitening)
        gradient, curvature, changes = reduce_blocks(slopes, data)
        value = jnp.log(jnp.diag(root)).sum()
        return QuadraticModel(value, gradient / 2, (changes @ changes.T - curvature) / 2)

    def on_host(self, family: Family, cells: GroupedData) -> Evaluate:
        """Merge cells that differ only in their counts, since the penalty ignores those."""
        cells = cells.take(np.atleast_2d(fitted_weight(family, cells)).sum(axis=0) > 0)
        keys = np.vstack(cells.pattern_keys())
        _, first, pattern = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        y = np.full(len(first), cells.y.max(initial=0))
        weight = np.apply_along_axis(partial(np.bincount, pattern), -1, cells.weight)
        return super().on_host(family, cells.take(first)._replace(y=y, weight=weight))


@one_at_a_time
def _root_and_inverse(matrix: Matrix) -> tuple[Matrix, Matrix]:
    root = jnp.linalg.cholesky(matrix)
    return root, solve_triangular(root, jnp.eye(len(root)), lower=True)


def _summands(
    function: Callable[[Row, Eta], Array], family: Family, cells: GroupedData, x: Vector
) -> Array:
    """Weight a function of each cell's predictors, and put the cells on the last axis."""
    weight = fitted_weight(family, cells)
    # Cells without weight borrow the predictors of one with, whose sum over the support is as long.
    own = cells.row, cells.predictors(x)
    row, eta = jax.tree.map(lambda v: jnp.where(weight > 0, v, v[weight.argmax()]), own)
    return weighted(weight, jax.vmap(function, out_axes=-1)(row, eta))


def _derivatives(
    unit_weight: Callable[[Row, Eta], Array],
    family: Family,
    used: Mask,
    x: Vector,
    whitening: Matrix,
    cells: GroupedData,
) -> tuple[Array, Array, Array]:
    """Return the traces of dI and d2I, and dI itself, in coordinates where I is the identity."""

    def slope(row: Row, eta: Eta) -> Array:
        return jnp.stack(push_forward(partial(unit_weight, row), eta)[1])

    def two_derivatives(row: Row, eta: Eta) -> Array:
        first, second = push_forward(partial(slope, row), eta)
        return jnp.stack([first, *second])

    z = jnp.stack([d.matvec(w) for w, d in zip(cells.split(whitening), cells.designs, strict=True)])
    covariance = jnp.einsum("aki,bki->abi", z, z)
    if x.size > _MOST_CURVED:
        scores = (_summands(slope, family, cells, x) * covariance).sum(axis=(1, 2))
        return project(cells.designs, list(scores)), jnp.zeros(()), jnp.zeros((x.size, 0))
    both = _summands(two_derivatives, family, cells, x)
    traces = (both * covariance).sum(axis=(2, 3))
    changes = [
        design.rmatvec(jnp.einsum("abi,aki,bli->ikl", first, z, z).reshape(-1, x.size**2).T).T
        for design, first in zip(cells.designs, both[0], strict=True)
    ]
    return (
        project(cells.designs, list(traces[0])),
        weighted_gram(cells.designs, tuple(map(tuple, traces[1:])), used),
        jnp.concatenate(changes),
    )


def as_penalty(penalty: str | None) -> tuple[Term, ...]:
    """Return the terms that the user's `penalty` asks for."""
    known = {Jeffreys.name: Jeffreys()}
    return () if penalty is None else (known[choose("penalty", penalty, known)],)
