"""How a fit of cells ended: which parameters diverge in which cells, and what is left flat."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from capjax.families import derivatives
from capjax.families.family import Family, is_users, may_have_peaks, unclamped, with_power_links
from capjax.families.rowwise import rowwise
from capjax.problems.causes import Cause, ClampedLink, Divergence, EndOfRange, LostDigits, Ridge
from capjax.problems.protocol import Diagnosis
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import fitted_weight
from capjax.solvers.solution import Solution
from capjax.solvers.status import FLAT, Status
from capjax.tolerances import SINGULAR_RATIO, value_margin
from capjax.typing import Array, Basis, Eta, Flag, Mask, Vector

_NO_INFORMATION = 1e-4  # A standard error of 100 in a linear predictor determines nothing.
_WEAK_INFORMATION = 1e-2  # Up to here, a direction is flat if the one that diverges is as weak.
_FREE = 1e-3  # A predictor is free in a cell if unit flat directions move it this far.
_MOVING = 0.02  # Toward a boundary, a Newton step moves a diverging predictor by about one.
_ARRIVED = 1e-5  # A free parameter this near 0 or 1 has reached it, as has one above _HUGE.
_HUGE = 1e6
_APPROACHING = 0.05  # One that is still moving need only be this near, or above _LARGE.
_LARGE = 5.0
_LOCATION = 2.0  # A predictor of this size is clear of the usual ends of a range, 0 and 1.
_HIDDEN = 1e-6  # A score or a log-likelihood that a link's bounds may hide without harm.
_AT_ZERO = 1e-9
_MODERATE = 7.0
"""A predictor within this of its link's start, and a third of the way to its bounds, keeps its
parameter far from where a fit stops on the way to a boundary."""


def diagnose(family: Family, cells: GroupedData, solution: Solution) -> Diagnosis:
    """Diagnose the fit of any family of counts."""
    status = Status.from_code(solution.status)
    flat = flat_directions(solution)
    found = _divergences(family, cells, solution, flat)
    explained = np.any([np.zeros(len(cells.y), bool), *(one.cells for one in found)], axis=0)
    power = with_power_links(family)
    is_at_end = bool(power) and is_blocked(solution) and not _runs_off(family, cells, solution)
    direction: Vector = np.zeros_like(solution.x)
    causes: tuple[Cause, ...] = ()
    if clamped := clamped_link(family, cells, solution.x, ~explained):
        status = Status.STALLED
        causes = (clamped,)
    elif is_at_end and (not found or {d.parameter for d in found} & {*power}):
        status = Status.STALLED
        causes = (EndOfRange(tuple(power)),)
    elif found or status is Status.BOUNDARY:
        status = Status.BOUNDARY
        causes = (*found, *LostDigits.if_any(solution.gain * is_users(family)))
        direction = recession(family, cells, solution, flat, found)
    elif status is Status.SINGULAR:
        causes = (Ridge(),)
    return Diagnosis(status, np.eye(len(flat)), solution.information, flat, direction, causes)


def _is_moderate(family: Family, cells: GroupedData, x: Vector) -> Flag:
    """Say whether no fitted cell has a parameter near an end of its range. Traced or not."""
    extreme = cells.weight > 0 if with_power_links(family) else cells.weight < 0
    for link, eta in zip(family.links, cells.predictors(x), strict=True):
        low, high = (bound - link.start for bound in link.bounds)
        shift = eta - link.start
        extreme = extreme | (shift < max(-_MODERATE, low / 3)) | (shift > min(_MODERATE, high / 3))
    return ~(extreme & (fitted_weight(family, cells) > 0)).any(axis=-1)


def ridge_or_boundary(family: Family, cells: GroupedData, solution: Solution) -> Solution:
    """Call a flat end a ridge if no parameter is extreme, as rounding can carry steps along one.

    The `state` becomes whether the supremum is thus attained, on a ridge.
    """
    attained = solution.ended(*FLAT) & _is_moderate(family, cells, solution.x)
    attained &= solution.ended(Status.SINGULAR) | ~(solution.gain > value_margin(solution.value))
    xp = solution.x.__array_namespace__()
    status = xp.where(attained, Status.SINGULAR.code, solution.status)
    if may_have_peaks(family) and with_power_links(family):
        is_stuck = solution.ended(*FLAT) & _is_at_zero(family, cells, solution.x)
        status = xp.where(is_stuck, Status.STALLED.code, status)
    return solution._replace(status=status, state=attained)


def _is_at_zero(family: Family, cells: GroupedData, x: Vector) -> Flag:
    """Say whether a power link has run into zero, which also stops the other parameters short."""
    at_zero = cells.weight < 0
    for link, eta in zip(family.links, cells.predictors(x), strict=True):
        if link.exponent is not None:  # An exact zero is the design's doing.
            at_zero = at_zero | (eta > -_AT_ZERO) & (eta < _AT_ZERO) & (eta != 0)
    return (at_zero & (fitted_weight(family, cells) > 0)).any(axis=-1)


def is_blocked(solution: Solution) -> bool:
    """Say whether a fit ended as one does that meets the end of a parameter's range."""
    exhausted = solution.ended(Status.MAX_ITER) and not solution.stopped
    return bool(exhausted or solution.ended(*FLAT, Status.STALLED, Status.SADDLE))


def _runs_off(family: Family, cells: GroupedData, solution: Solution) -> bool:
    """Say whether all of a user's predictors with power links grow, as a location's may."""
    if not (is_users(family) and solution.ended(Status.BOUNDARY)):
        return False
    fitted = fitted_weight(family, cells) > 0
    moves = zip(
        family.links, cells.predictors(solution.x), cells.changes(solution.direction), strict=True
    )
    return all(
        ((np.abs(eta) > _LOCATION) & (eta * step > 0))[fitted].all()
        for link, eta, step in moves
        if link.exponent is not None
    )


def flat_directions(solution: Solution) -> Basis:
    """Find the eigenvectors along which the information has vanished: one or more at a flat end."""
    if not solution.ended(*FLAT):
        return np.zeros((len(solution.x), 0))
    values, vectors = np.linalg.eigh(solution.information)
    step = solution.direction
    along = step @ solution.information @ step / (step @ step or 1.0)
    weak = min(10 * along, _WEAK_INFORMATION)
    return vectors[:, values <= max(_NO_INFORMATION, weak, SINGULAR_RATIO * values[-1], values[0])]


def recession(
    family: Family, cells: GroupedData, solution: Solution, flat: Basis, found: Sequence[Divergence]
) -> Vector:
    """Find the flat direction that carries the diverging predictors further, and no others."""
    if not found:
        return solution.direction
    targets = np.zeros((len(cells.designs), len(cells.y)))
    for one in found:
        m = family.parameters.index(one.parameter)
        targets[m, one.cells] = cells.changes(solution.x)[m][one.cells]
    present = np.tile(cells.weight > 0, len(targets))
    changes = np.hstack(cells.changes(flat.T)).T
    return flat @ np.linalg.lstsq(changes[present], targets.ravel()[present], rcond=_FREE)[0]


def _divergences(
    family: Family, cells: GroupedData, solution: Solution, flat: Basis
) -> list[Divergence]:
    """Find the parameters that lie in the flat directions and have run far toward a limit."""
    if not flat.size:
        return []
    eta = cells.predictors(solution.x)
    values, slopes = rowwise(derivatives.params_and_slopes, family, cells.y, eta)
    steps = cells.changes(solution.direction * solution.ended(Status.BOUNDARY))
    found = []
    for m, name in enumerate(family.parameters):
        value = values[m]
        free = np.linalg.norm(cells.changes(flat.T)[m], axis=0) > _FREE
        heading = np.sign(slopes[m] * steps[m]) * (np.abs(steps[m]) > _MOVING)
        toward_one = (heading > 0) & (value > 1 - _APPROACHING) & (value < 1)
        for limit, there in (
            ("0", (np.abs(value) < _ARRIVED) | (heading < 0) & (np.abs(value) < _APPROACHING)),
            ("1", (np.abs(1 - value) < _ARRIVED) | toward_one),
            ("infinity", (value > _HUGE) | (heading > 0) & (value > _LARGE)),
        ):
            if (where := free & there & (cells.weight > 0)).any():
                found.append(Divergence(name, limit, where))
    return found


def clamped_link(family: Family, cells: GroupedData, x: Vector, among: Mask) -> ClampedLink | None:
    """Find cells beyond a link's bounds, where it is constant and so hides their score."""
    eta = cells.predictors(x)
    weight = fitted_weight(family, cells)
    for m, (name, link) in enumerate(zip(family.parameters, family.links, strict=True)):
        low, high = link.bounds
        beyond = ((eta[m] < low) | (eta[m] > high)) & (weight > 0) & among
        if beyond.any():
            out = cells.take(beyond)
            error = rowwise(_hidden_by_bounds, family.given(out.row), out.y, out.predictors(x))
            beyond[beyond] = ~(weight[beyond] * error[m] < _HIDDEN)
        if beyond.any():
            return ClampedLink(name, link, beyond)
    return None


def _hidden_by_bounds(family: Family, y: Array, eta: Eta) -> Eta:
    """Return the score, or the change in log-likelihood, that each predictor's bounds hide."""
    clipped = tuple(jnp.clip(e, *link.bounds) for e, link in zip(eta, family.links, strict=True))
    value, seen = derivatives.score(family, y, eta)
    pairs = zip(seen, derivatives.score(family, y, clipped)[1], strict=True)
    change = jnp.nan_to_num(jnp.abs(unclamped(family).log_likelihood(y, eta) - value), posinf=0.0)
    return tuple(jnp.maximum(jnp.where(a == 0, jnp.abs(b), 0.0), change) for a, b in pairs)
