"""How the fit of a generalized linear model ended: separation, loss of rank, a link's limits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from capjax.errors import listing
from capjax.families import derivatives
from capjax.families.family import Family
from capjax.popsize.odds import is_flat
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.diagnosis import (
    Divergence,
    describe_drifts,
    drifts,
    flat_directions,
)
from capjax.problems.regression.exponential.problem import Outcome, Problem, may_be_at_edge
from capjax.problems.regression.exponential.starts import finite_edges, units_at
from capjax.problems.regression.exponential.terms import unclamped, with_power_links
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import Fitted
from capjax.runtime.rowwise import rowwise
from capjax.solvers.status import Status
from capjax.tables.frames import describe_rows
from capjax.tables.matrices import ModelMatrices

_REMEDY = (
    "The fit stopped close to that limit, and coefficients that it involves have no standard "
    "error. Merge levels, drop the term, or leave those rows out."
)
_POISSON = (
    "The likelihood keeps rising as theta tends to infinity: the counts are no more dispersed than "
    'Poisson counts. The fit equals that of family="poisson": use that one.'
)


class Verdict(NamedTuple):
    """The status of a fit, its cause in the user's terms, and the directions without a variance."""

    status: Status
    message: str
    flat: np.ndarray | None = None


def judge_general(spec: RegressionSpec, layout: ModelMatrices, fit: Fitted) -> Verdict:
    """The verdict on a fit of any distribution or truncated family."""
    family, status, flat = spec.family, Status.from_code(fit.status), flat_directions(fit)
    if clamped := _clamped(family, layout, layout.cells, fit.x):
        return clamped
    found, names = drifts(family, layout, fit), with_power_links(family)
    explained = found and not any(drift.parameter in names for drift in found)
    if names and not explained and may_be_at_edge(spec, fit):
        return Verdict(
            Status.STALLED,
            f"The fit stopped short of a maximum, probably as the link lets {listing(names)} reach "
            "the end of its range. Choose a link that cannot, such as log or logit.",
            flat,
        )
    if found or status is Status.BOUNDARY:
        cause = f"The likelihood keeps rising as {describe_drifts(found, layout)}."
        return Verdict(Status.BOUNDARY, f"{cause} {_REMEDY}", flat)
    return _plain(status, flat)


def judge_classical(problem: Problem, layout: ModelMatrices, outcome: Outcome) -> Verdict:
    """The verdict on a fit of a classical family. `flat` concerns the mean's coefficients only."""
    family, fit = problem.family, outcome.fit
    status, cells = Status.from_code(fit.status), problem.for_engine(layout.data).trimmed()
    if clamped := _clamped(family, layout, cells, fit.x):
        return clamped
    if not is_flat(fit.status):
        return _plain(status)
    at, design, present = units_at(family, cells, fit.x), cells.designs[0], cells.weight > 0
    information = cells.weight * at.weight * (design**2).sum(axis=0)
    certain = np.isin(cells.y, (family.low, family.high)) & (cells.weight * at.deviance < 1e-3)
    spent = present & (certain | (information < 1e-7))
    flat = _row_space(design[:, present & ~spent])[1]
    lost = flat.shape[1]
    limit = spent & (
        np.linalg.norm(flat.T @ design, axis=0) > 1e-6 * np.linalg.norm(design, axis=0)
    )
    if outcome.pinned is not None:
        held = outcome.pinned & np.isin(cells.y, [end for end, _ in finite_edges(family)])
        flat = _row_space(np.hstack([flat, _row_space(design[:, held])[0]]))[0]
        limit, lost = limit | outcome.pinned, 0
    sentences = [_POISSON] if is_poisson(problem, layout, fit) else []
    # Rows with positive responses may weigh little beside the others, but do not tend to zero.
    if limit.any() and (cells.weight * at.mean * cells.y)[limit & ~certain].sum() <= 0:
        top = at.mean > 0.5 if family.high == 1 else np.zeros_like(limit)
        found = [
            Divergence("mu", e, c) for e, c in (("0", limit & ~top), ("1", limit & top)) if c.any()
        ]
        cause = f"The likelihood keeps rising as {describe_drifts(found, layout)}."
        sentences += [cause, *([_rank_change(layout.rank, lost)] if lost else []), _REMEDY]
    if sentences:
        return Verdict(Status.BOUNDARY, " ".join(sentences), flat)
    return _singular(fit.information[: layout.rank, : layout.rank], status)


def is_poisson(problem: Problem, layout: ModelMatrices, fit: Fitted) -> bool:
    """Whether an estimated theta has run off to infinity."""
    if not (problem.estimates_theta and is_flat(fit.status)):
        return False
    cells = problem.for_engine(layout.data).trimmed()
    largest = units_at(problem.family, cells, fit.x).mean[cells.weight > 0].max()
    return bool(np.exp(fit.x[-1]) * largest < 1e-3)


def _plain(status: Status, flat: np.ndarray | None = None) -> Verdict:
    if status is Status.CONVERGED:
        return Verdict(status, status.message)
    if status is Status.INVALID_START:
        cause = (
            "At the start some parameter lies outside its range, so the likelihood is undefined."
        )
        return Verdict(status, f"{cause} Give another `start`, or choose a link such as log.")
    return Verdict(status, f"{status.message} The coefficients are those of the last step.", flat)


def _singular(information: np.ndarray, status: Status) -> Verdict:
    """No mean is at a limit, yet the information has all but vanished in some direction."""
    values, vectors = np.linalg.eigh(information)
    flat = vectors[:, values <= 1e-11 * values[-1]]
    if not flat.size:
        return _plain(status)
    return Verdict(
        Status.SINGULAR,
        f"{_rank_change(len(values), flat.shape[1])} Some rows carry next to no information beside "
        "the others, so the coefficients that rest on them are not determined. Fit those rows "
        "apart, or choose another link.",
        flat,
    )


def _rank_change(rank: int, lost: int) -> str:
    return f"During the fit, the rank of the weighted design fell from {rank} to {rank - lost}."


def _row_space(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal bases of the span of some cells' columns, and of what they leave out."""
    _, values, vectors = np.linalg.svd(np.linalg.qr(columns.T, mode="r"))
    rank = (values > 1e-8 * values.max(initial=0)).sum()
    return vectors[:rank].T, vectors[rank:].T


def _clamping_error(family: Family, y: Array, eta: derivatives.Eta) -> derivatives.Eta:
    """For each predictor, the score or the change in the log-likelihood that its bounds hide."""
    held = tuple(jnp.clip(e, *link.bounds) for e, link in zip(eta, family.links, strict=True))
    value, seen = derivatives.score(family, y, eta)
    pairs = zip(seen, derivatives.score(family, y, held)[1], strict=True)
    change = jnp.nan_to_num(abs(unclamped(family).log_likelihood(y, eta) - value), posinf=0.0)
    return tuple(jnp.maximum(jnp.where(a == 0, abs(b), 0.0), change) for a, b in pairs)


def _clamped(
    family: Family, layout: ModelMatrices, cells: GroupedData, x: np.ndarray
) -> Verdict | None:
    """A link is constant beyond its bounds, so a row out there that still pulls is ignored."""
    eta = cells.predictors(x)
    for m, (name, link) in enumerate(zip(family.parameters, family.links, strict=True)):
        low, high = link.bounds
        beyond = ((eta[m] < low) | (eta[m] > high)) & (cells.weight > 0)
        if not beyond.any():
            continue
        error = rowwise(_clamping_error, family, cells.y[beyond], [e[beyond] for e in eta])[m]
        beyond[beyond] = ~(cells.weight[beyond] * error < 1e-6)
        if beyond.any():
            rows = describe_rows(layout.sample.frame.index, beyond[layout.cell_of_row])
            return Verdict(
                Status.STALLED,
                f"The predictor of {name} left the range {low:g} to {high:g}, in which the "
                f"{link.name} link can be computed, in {rows}. The fit is not a maximum. Check "
                "those rows for outliers, or change the units of the response.",
            )
    return None
