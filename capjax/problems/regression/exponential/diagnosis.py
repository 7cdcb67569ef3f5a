"""How the fit of an exponential family ended: separation, loss of rank, or the Poisson limit."""

import numpy as np

from capjax.families.exponential import ExponentialFamily
from capjax.problems.causes import Cause, Divergence, PoissonLimit, RankLoss
from capjax.problems.protocol import Diagnosis
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.diagnosis import clamped_link, recession
from capjax.problems.regression.exponential.starts import finite_ends
from capjax.problems.regression.exponential.working import working_at
from capjax.solvers.solution import Solution
from capjax.solvers.status import FLAT, Status
from capjax.tolerances import NEGLIGIBLE_GAIN, SINGULAR_RATIO, value_margin
from capjax.typing import Basis, Mask, Transposed

_UNINFORMATIVE_CELL = 1e-7  # A cell's information, where that of an ordinary cell is about one.
_OUTSIDE_SPAN = 1e-6  # The share of a cell's row that the other cells must fail to span.
_SPAN_RATIO = 1e-8  # Over some of the cells, a singular value below this share is zero.
_POISSON_EXCESS = 1e-3  # A variance this close to the mean, alpha mu, is the Poisson's.


def diagnose(
    family: ExponentialFamily, cells: GroupedData, solution: Solution, pinned: Mask | None
) -> Diagnosis:
    """Diagnose a fit in the coordinates of the mean. An estimated theta is taken as known.

    `pinned` marks the cells whose means a finite predictor holds at an end of their range.
    """
    rank = cells.widths[0]
    found = Diagnosis(
        Status.from_code(solution.status),
        np.eye(len(solution.x))[:, :rank],
        solution.information[:rank, :rank],
        flat=np.zeros((rank, 0)),
        direction=np.zeros_like(solution.x),
    )
    if clamped := clamped_link(family, cells, solution.x, cells.weight > 0):
        return found._replace(status=Status.STALLED, causes=(clamped,))
    if not solution.ended(*FLAT):
        return _with_rank_loss(found) if _follows_rounding(solution) else found
    flat, causes = _at_limits(family, cells, solution, pinned)
    if causes:
        diverging = [cause for cause in causes if isinstance(cause, Divergence)]
        if diverging and pinned is None:
            direction = recession(family, cells, solution, found.basis @ flat, diverging)
            found = found._replace(direction=direction)
        return found._replace(status=Status.BOUNDARY, flat=flat, causes=tuple(causes))
    return _with_rank_loss(found)


def _follows_rounding(solution: Solution) -> bool:
    """Say whether the steps went on to the end, though they could gain only rounding."""
    unfinished = solution.ended(Status.MAX_ITER, Status.STALLED) and not solution.stopped
    gain = solution.gradient @ solution.direction
    return bool(unfinished and gain < value_margin(solution.value))


def _with_rank_loss(found: Diagnosis) -> Diagnosis:
    """Call a fit singular if its working weights leave too few digits to invert the information."""
    rank = len(found.information)
    values, vectors = np.linalg.eigh(found.information)
    flat = vectors[:, values <= SINGULAR_RATIO * values[-1]]
    if not flat.size:
        return found
    loss = RankLoss(rank, rank - flat.shape[1])
    return found._replace(status=Status.SINGULAR, flat=flat, causes=(loss,))


def _at_limits(
    family: ExponentialFamily, cells: GroupedData, solution: Solution, pinned: Mask | None
) -> tuple[Basis, list[Cause]]:
    """Find the directions that cells at a limit leave without a variance, and name the limits."""
    at = working_at(family, cells, solution.x)
    design = cells.designs[0].toarray()
    present = cells.weight > 0
    information = cells.weight * at.weight * cells.designs[0].squared_norms()
    at_end = np.isin(cells.y, (family.low, family.high))
    certain = at_end & (cells.weight * at.deviance < NEGLIGIBLE_GAIN)
    spent = present & (certain | (information < _UNINFORMATIVE_CELL))
    flat = _row_space(design[:, present & ~spent])[1]
    lost = flat.shape[1]
    outside = np.linalg.norm(flat.T @ design, axis=0) / np.linalg.norm(design, axis=0).clip(1e-300)
    limit = spent & (outside > _OUTSIDE_SPAN)
    if pinned is not None:
        active = pinned & np.isin(cells.y, [end for end, _ in finite_ends(family)])
        flat = _row_space(np.hstack([flat, _row_space(design[:, active])[0]]))[0]
        limit = limit | pinned
        lost = 0

    causes: list[Cause] = []
    estimates_theta = len(solution.x) > len(design)
    if estimates_theta and np.exp(solution.x[-1]) * at.mean[present].max() < _POISSON_EXCESS:
        causes.append(PoissonLimit())
    # Rows with positive responses may weigh little beside the others, but do not tend to zero.
    if limit.any() and (cells.weight * at.mean * cells.y)[limit & ~certain].sum() <= 0:
        top = (at.mean > 0.5) & (family.high == 1)
        sides = ("0", limit & ~top), ("1", limit & top)
        causes += [Divergence("mu", end, where) for end, where in sides if where.any()]
        causes += [RankLoss(len(design), len(design) - lost)] if lost else []
    return flat, causes


def _row_space(columns: Transposed) -> tuple[Basis, Basis]:
    """Return orthonormal bases of the span of some cells' rows, and of what they leave out."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(columns.T, mode="r"))
    rank = (values > _SPAN_RATIO * values.max(initial=0)).sum()
    return vectors[:rank].T, vectors[rank:].T
