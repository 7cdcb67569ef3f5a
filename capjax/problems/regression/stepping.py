"""Newton's method from the host, for which only one unit's derivatives are compiled.

Compiling the solver's loop takes several times as long as compiling a family, and for data of
ordinary length it saves a few milliseconds. So X'WX and the steps are left to NumPy, and a family's
one program serves every design, every `Control` and every start.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from capjax.families import derivatives
from capjax.families.family import Family, is_users
from capjax.families.rowwise import rowwise
from capjax.problems.design import project, weighted_gram
from capjax.problems.regression.data import GroupedData, PaddedData, pad, standard_shape
from capjax.problems.regression.likelihood import (
    Penalty,
    RegressionSpec,
    fitted_weight,
    information_scale,
    step_length,
    unit_predictors,
    weighted,
    without_penalty,
)
from capjax.runtime.compiling import compiled
from capjax.solvers.loop import iterate_on_host
from capjax.solvers.newton import Newton, Objective, QuadraticModel, with_curvature
from capjax.solvers.solution import Solution
from capjax.typing import Array, Float, Vector

Points = Float[Array, "runs dim"]

_FEW_PATTERNS = 32  # The penalty of so few is compiled without the usual padding.


def newton_on_host(
    spec: RegressionSpec, cells: GroupedData, starts: Points, solver: type[Newton] = Newton
) -> Solution:
    """The fit of unpadded cells from each start, with the starts on the first axis."""
    newton = solver(host_objective(spec, cells), spec.control)
    end = with_curvature(iterate_on_host(lambda runs: newton, np.asarray(starts), spec.control))
    if spec.penalty is None:
        return end
    with np.errstate(all="ignore"):
        plain = host_objective(replace(spec, penalty=None), cells).evaluate(end.x)
        return without_penalty(end, plain)


def host_objective(spec: RegressionSpec, cells: GroupedData) -> Objective:
    """The `objective` at several points. The cells may have a leading axis, to match those."""
    family = spec.family
    weight = fitted_weight(family, cells)
    function = derivatives.INFORMATION[spec.information]
    penalty = spec.penalty and _penalty_of(spec.penalty, family, cells)
    weigh = partial(np.multiply if (weight > 0).all() else weighted, weight)

    def evaluate(x: Points) -> QuadraticModel:
        shape = len(x), cells.y.shape[-1]
        row, y = jax.tree.map(lambda v: np.broadcast_to(v, shape).ravel(), (cells.row, cells.y))
        eta = [values.ravel() for values in unit_predictors(spec, cells, x, weight)]
        terms = rowwise(function, family.given(row), y, eta)
        value, scores, w = jax.tree.map(lambda values: weigh(values.reshape(shape)), terms)
        information = weighted_gram(cells.designs, w)
        model = QuadraticModel(value.sum(axis=1), project(cells.designs, scores), information)
        return model if penalty is None else jax.tree.map(np.add, model, penalty(x))

    return Objective(
        evaluate,
        lambda x, step: step_length(spec, cells, x, step),
        information_scale(spec, weight),
        spec.radius,
        is_users(family),
    )


@compiled(static=1)
def _penalty_at(penalty: Penalty, family: Family, data: PaddedData, x: Vector) -> QuadraticModel:
    return penalty(family, data, x)


def _penalty_of(
    penalty: Penalty, family: Family, cells: GroupedData
) -> Callable[[Points], QuadraticModel]:
    """A penalty depends on the patterns, so cells that differ only in their counts are merged."""
    cells = cells.take(fitted_weight(family, cells) > 0)
    keys = np.vstack(cells.pattern_keys())
    _, first, pattern = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    largest = np.full(len(first), cells.y.max(initial=0))
    patterns = cells.take(first)._replace(y=largest, weight=np.bincount(pattern, cells.weight))
    capacity, widths = standard_shape(len(first), cells.widths)
    data = pad(patterns, (_FEW_PATTERNS if len(first) <= _FEW_PATTERNS else capacity, widths))

    def at(x: Vector) -> QuadraticModel:
        value, *slopes = _penalty_at(penalty, family, data, data.expand(x))
        return QuadraticModel(value, *map(data.shrink, slopes))

    return lambda points: QuadraticModel(*map(np.stack, zip(*map(at, points), strict=True)))
