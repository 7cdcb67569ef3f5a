"""Newton's method on cells: from one start, from the declared ones, or from several in turn."""

import itertools
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from operator import itemgetter

import jax
import numpy as np

from capjax.families.family import Family, may_have_peaks, start_predictors
from capjax.families.rowwise import SHORT_CHUNK, chunk_size
from capjax.problems.design import Design
from capjax.problems.regression.costs import cost_of_fits
from capjax.problems.regression.data import SHARED_CAPACITY, VERY_LONG, GroupedData, PaddedData
from capjax.problems.regression.diagnosis import ridge_or_boundary
from capjax.problems.regression.likelihood import (
    RegressionSpec,
    fitted_weight,
)
from capjax.problems.regression.objective import objective, without_penalties
from capjax.runtime.compiling import compiled
from capjax.runtime.devices import is_cpu, local_mesh
from capjax.runtime.planner import PLANNER
from capjax.solvers.loop import iterate_each
from capjax.solvers.newton import Newton, with_information
from capjax.solvers.solution import Solution
from capjax.solvers.status import FLAT, TOLERANCE_MET, Status
from capjax.tolerances import value_margin
from capjax.typing import Integer, PerCell, Scalar, Starts, Vector

MOST_STARTS = 12
MOST_EXHAUSTED = 2  # Starts that may reach the iteration limit. Each costs dozens of usual fits.
_AGREEING = 3  # Declared starts that settle a boundary by ending equally high.


def newton(
    spec: RegressionSpec,
    data: PaddedData | GroupedData,
    start: Vector,
    solver: type[Newton] = Newton,
    target: Scalar | None = None,
) -> Solution:
    """Fit padded cells from one traced start, or bare cells from several starts in NumPy."""

    def solver_of(own: tuple[PerCell | None, Scalar | None]) -> Newton:
        weight, target = own
        own_data = data if weight is None else data.reweighted(weight)
        return solver(objective(spec, own_data), spec.control, target=target)

    own = data.weight if data.weight.ndim > 1 else None, target
    end = with_information(iterate_each(solver_of, own, start, spec.control))
    with np.errstate(all="ignore"):
        return without_penalties(spec, data, end)


def newton_from_declared(
    spec: RegressionSpec, data: PaddedData, start: Vector, target: Scalar | None = None
) -> Solution:
    """Keep the best fit from `start` and from the distribution's declared starts.

    A traced start is one run's. In NumPy the starts and the weights have the runs first.
    """
    xp = start.__array_namespace__()
    if not (count := spec.n_declared):
        return newton(spec, data.cells if xp is np else data, start, target=target)
    declared = itertools.islice(default_starts(spec.family, data.cells, 1 + count), 1, None)
    starts = xp.stack([start, *declared])
    if xp is np:
        weight, target = jax.tree.map(lambda v: np.concat([v] * len(starts)), (data.weight, target))
        fits = newton(spec, data.cells.reweighted(weight), np.concat(starts), target=target)
        fits = fits.mapped(lambda v: v.reshape(starts.shape[:2] + v.shape[1:]))
    else:
        fits = jax.lax.map(partial(newton, spec, data, target=target), starts)
    heights = xp.nan_to_num(fits.height, nan=-xp.inf, neginf=-xp.inf)
    highest = heights.max(axis=0)
    best = xp.where(heights >= highest - value_margin(highest), _preference(fits), -1).argmax(0)
    return fits.mapped(itemgetter((best, *xp.indices(best.shape))))


@compiled(static=1)
def run_newton(
    solver: type[Newton], spec: RegressionSpec, data: PaddedData, start: Vector
) -> Solution:
    """Run `newton` as one program, which keeps long data on the device."""
    return newton(spec, data, start, solver)


def default_starts(family: Family, cells: GroupedData, most: int = MOST_STARTS) -> Iterator[Vector]:
    """Yield the x that comes closest to each of `start_predictors`."""
    weight = fitted_weight(family, cells)
    xp = weight.__array_namespace__()
    total = weight.sum(axis=-1, keepdims=True)
    share = weight / xp.where(total > 0, total, 1.0)
    constant = [_regressed(1.0, design, share) for design in cells.designs]
    offset = [_regressed(o, d, share) for d, o in zip(cells.designs, cells.offsets, strict=True)]
    for eta in itertools.islice(start_predictors(family), most):
        parts = zip(eta, constant, offset, strict=True)
        yield xp.concat([float(e) * c - o for e, c, o in parts], axis=-1)


def _regressed(target: PerCell | float, design: Design, share: PerCell) -> Vector:
    """Solve weighted least squares. A batch takes the columns to be orthonormal."""
    x = design.rmatvec(share * target)
    is_alone = isinstance(x, np.ndarray) and x.ndim == 1
    if is_alone and not np.allclose(design.rmatvec(share * design.matvec(x)), x):
        return np.linalg.lstsq(design.gram(share), x)[0]
    return x


def fit_from(
    spec: RegressionSpec, data: PaddedData, start: Vector, solver: type[Newton] = Newton
) -> Solution:
    """Fit from one start, on the host. The start and the solution have no padding columns."""
    return next(_fits(spec, data, [[start]], solver))


def _fits(
    spec: RegressionSpec, data: PaddedData, groups: Iterable[Starts], solver: type[Newton] = Newton
) -> Iterator[Solution]:
    """Yield the fit from each start as it is asked for. The starts of a group may run together."""
    cells = data.trimmed()
    for starts in groups:
        ends: Iterable[Solution]
        if _takes_loop(spec, data):
            ends = (_of_long_data(spec, data, start, solver) for start in starts)
        else:
            ends = newton(spec, cells, np.array(starts), solver).unstacked()
        for end in map(Solution.trimmed, ends):
            yield ridge_or_boundary(spec.family, cells, end) if end.ended(*FLAT) else end


def _takes_loop(spec: RegressionSpec, data: PaddedData) -> bool:
    """Say whether a fit gets the compiled loop, which only long data can repay."""
    if data.n_cells <= SHARED_CAPACITY:
        return False
    if data.n_cells > VERY_LONG or not spec.has_cheap_gradients or not is_cpu(local_mesh(None)):
        return True
    capacity, widths = data.shape
    shape = run_newton, capacity, *widths
    return PLANNER.takes_loop(cost_of_fits(spec, int(data.n_cells), data.trimmed().widths, shape))


def _of_long_data(
    spec: RegressionSpec, data: PaddedData, start: Vector, solver: type[Newton]
) -> Solution:
    end = run_newton(solver, spec, data, data.expand(start)).relocated(data.shrink)
    gradient, information = data.shrink(end.gradient), data.shrink(end.information, axes=2)
    return end._replace(
        gradient=gradient, information=information, direction=data.shrink(end.direction)
    )


def _in_groups(starts: Iterable[Vector], first: int, later: int) -> Iterator[Starts]:
    remaining = iter(starts)
    group = list(itertools.islice(remaining, first))
    while group:
        yield group
        group = list(itertools.islice(remaining, later))


def search(
    spec: RegressionSpec,
    data: PaddedData,
    starts: Iterable[Vector] | None = None,
    enough: Collection[Status] = (Status.CONVERGED, *TOLERANCE_MET),
) -> Solution:
    """Fit from each start in turn, keeping the best, until its status is `enough`.

    Without `starts` they are the default ones, of which all that are declared are tried. If
    several of those end equally high at a boundary, the search goes no further. A user's law is
    fitted to a short table from all of them, as one of its limits may lie above the nearest peak.
    """
    family, rows = spec.family, max(int(data.n_cells), 1)
    required = 1
    if starts is None:
        starts = default_starts(family, data.trimmed())
        required += len(family.distribution.starts)
        if may_have_peaks(family) and rows <= SHORT_CHUNK and spec.has_cheap_gradients:
            starts = list(starts)
            required = len(starts)
    # Starts that fit in one call of the family's program cost little more than one.
    together = chunk_size(family) // rows if spec.has_cheap_gradients else 1
    first = min(required, together or 1) if may_have_peaks(family) else required
    allowed = MOST_EXHAUSTED if spec.control.max_iter is None else 1
    best = None
    exhausted = 0
    heights = []
    for count, end in enumerate(_fits(spec, data, _in_groups(starts, first, together or 1)), 1):
        best = end if best is None else better(best, end)
        exhausted += bool(end.ended(Status.MAX_ITER) and best.ended(Status.MAX_ITER))
        heights.append(end.height)
        agreeing = (np.array(heights) >= best.height - value_margin(best.value)).sum()
        is_settled = count == required and agreeing >= _AGREEING and best.ended(Status.BOUNDARY)
        if count >= required and (best.ended(*enough) or is_settled or exhausted >= allowed):
            break
    assert best is not None
    return best


def better(old: Solution, new: Solution) -> Solution:
    """Prefer a clearly higher end, then the more conclusive one, then the old one."""
    if not np.isfinite(new.value) or not np.isfinite(old.value):
        return new if np.isfinite(new.value) else old
    rise = float(new.height - old.height)
    if abs(rise) > value_margin(old.value):
        return new if rise > 0 else old
    return new if _preference(new) > _preference(old) else old


def _preference(solution: Solution) -> Integer | np.integer:
    """Rank a maximum first, then a ridge at moderate parameters, a boundary, and any ridge."""
    attained = 0 if solution.state is None else solution.state
    singular = solution.ended(Status.SINGULAR) * (1 + 2 * attained)
    return 4 * solution.ended(Status.CONVERGED) + 2 * solution.ended(Status.BOUNDARY) + singular
