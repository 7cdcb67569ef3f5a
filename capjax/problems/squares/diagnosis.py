"""What the solver's last point means: the status in words, and coordinates for inference."""

from collections.abc import Sequence

import numpy as np

from capjax.errors import listing
from capjax.inference.result import Estimate
from capjax.models.nls.model import Model
from capjax.models.nls.observations import linearized
from capjax.problems.squares.problem import Fit
from capjax.solvers.loop import Trace
from capjax.solvers.status import Status
from capjax.tables.frames import describe_rows

UNFINISHED = (Status.STALLED, Status.MAX_ITER, Status.SINGULAR)
UNSTARTED = (Status.INVALID_START, Status.NONFINITE_GRADIENT)
RUNAWAY = 100.0
"""An unfinished fit has run off if a parameter has grown by this factor."""
_ELSEWHERE = 'Try another `start`, or many: search={"name": (low, high)}.'
_MESSAGES = {
    Status.CONVERGED: "The fit reached a verified minimum of the sum of squares.",
    Status.SADDLE: f"The sum of squares is level here, but this is no minimum. {_ELSEWHERE}",
    Status.STALLED: (
        "No step, however short, lowered the sum of squares, and yet this is no minimum. The model "
        f"may be undefined or not smooth just beyond it, and need `bounds`. {_ELSEWHERE}"
    ),
}


def estimate_of(model: Model, fit: Fit, notes: Sequence[str], limited: bool) -> Estimate:
    """The estimate, in coordinates in which J'J is the identity wherever it is not zero.

    `limited` says that the user set the iteration limit, so that reaching it proves nothing.
    """
    status, index = Status.from_code(fit.status), model.parameters.index
    status, rank = _ranked(fit, status)
    basis = _coordinates(fit, rank)
    size = basis.shape[1]
    flat = np.eye(size)[:, rank:] if rank < size else None
    information = np.diag(np.arange(size) < rank) * (np.nan if status in UNSTARTED else 1.0)
    message = status.message
    if not (limited and status is Status.MAX_ITER):
        status, message = _explained(model, fit, status, basis, rank)
    if (pressed := ~fit.tangent.free & ~model.parameters.fixed).any() and status == "converged":
        notes = [*notes, f"At a bound, and so treated as known: {listing(index[pressed])}."]
    if fit.cornered and status is Status.CONVERGED:
        notes = [
            *notes,
            "The minimum lies in a corner of the model, where standard errors describe one side "
            "only. Prefer profile or bootstrap intervals.",
        ]
    steps = int(fit.n_iter)
    return Estimate(
        index=index,
        coefficients=fit.x,
        basis=basis,
        information=information,
        flat=flat,
        value=float(fit.rss),
        status=status,
        message=message,
        n_iter=steps,
        trace=fit.trace and Trace(*(part[: steps + 1] for part in fit.trace)),
        notes=tuple(notes),
    )


def _ranked(fit: Fit, status: Status) -> tuple[Status, int]:
    """The rank. Where two terms of a model merge, the fit stalls just short of losing one."""
    values, pull = fit.tangent.unit.values, fit.tangent.unit.pull
    firm = values > 1e-5 * values[0]
    level = np.sum(pull[firm] ** 2) < 1e-8 * fit.rss
    if status is Status.STALLED and level and firm.sum() < fit.tangent.free.sum():
        return Status.SINGULAR, int(firm.sum())
    return status, int(np.count_nonzero(values))


def _coordinates(fit: Fit, rank: int) -> np.ndarray:
    """Columns that each move the whitened mean by one unit, then those that do not move it."""
    free, spectrum = fit.tangent.free, fit.tangent.unit
    values, firm = spectrum.values[:rank], spectrum.directions[free, :rank]
    flat = np.linalg.qr(firm, mode="complete")[0][:, rank:]
    basis = np.zeros((len(free), free.sum()))
    basis[free] = np.hstack([firm / values, flat / values.min(initial=1.0)])
    return basis / spectrum.scale[:, None]


def _explained(
    model: Model, fit: Fit, status: Status, basis: np.ndarray, rank: int
) -> tuple[Status, str]:
    index, start = model.parameters.index, model.parameters.start
    if status in UNSTARTED:
        return status, _bad_start(model, fit.x)
    unit = basis * fit.tangent.unit.scale[:, None]
    vague = np.linalg.norm(unit[:, rank:], axis=1) > 1e-4 * np.linalg.norm(unit, axis=1)
    loose = vague | (np.linalg.norm(basis, axis=1) * np.sqrt(fit.rss) > np.abs(fit.x) / 10)
    ran = loose & (start != 0) & (np.abs(fit.x) > RUNAWAY * np.abs(start))
    if status in UNFINISHED and ran.any() and not _aliased_at_start(model):
        places = listing(f"{n} = {v:.3g}" for n, v in zip(index[ran], fit.x[ran], strict=True))
        return Status.BOUNDARY, (
            f"No minimum was found: the parameters appear to run off toward infinity "
            f"({places}). The data may call for a simpler model, or for `bounds`. {_ELSEWHERE}"
        )
    if status is not Status.SINGULAR:
        return status, _MESSAGES.get(status, status.message)
    *others, last = map(str, index[vague])
    if others and np.count_nonzero(vague) > basis.shape[1] - rank:
        return status, (
            f"{listing(others, 20)} and {last} are not separately identified: a change in one can "
            "be undone by the rest. Hold one with `fixed`, or remove it. If the model should "
            f"identify them, this is a poor stopping point. {_ELSEWHERE}"
        )
    return status, (
        f"The mean does not depend on {listing(index[vague], 20)} at this point, so the data "
        f"cannot identify {'them' if others else 'it'}. {_ELSEWHERE}"
    )


def _aliased_at_start(model: Model) -> bool:
    """If so, a loss of rank comes from the form of the model, and not from where the fit went."""
    data, parameters = model.data, model.parameters
    slopes = linearized(model.curve, data.columns, len(data.y), parameters.start)[1]
    with np.errstate(all="ignore"):
        slopes = slopes[:, ~parameters.fixed] / np.linalg.norm(slopes[:, ~parameters.fixed], axis=0)
    slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
    return bool(slopes.size) and np.linalg.matrix_rank(slopes, rtol=1e-12) < slopes.shape[1]


def _bad_start(model: Model, x: np.ndarray) -> str:
    data, index = model.data, model.parameters.index
    mean, slopes = linearized(model.curve, data.columns, len(data.y), x)
    if (bad := ~np.isfinite(mean) & (data.weights > 0)).any():
        cause = f"the model is not finite in {describe_rows(data.frame.index, bad, mean)}"
    elif (
        bad := ~np.isfinite(slopes[data.weights > 0]).all(axis=0) & ~model.parameters.fixed
    ).any():
        cause = f"the slope of the model in {listing(index[bad])} is not finite"
    else:
        cause = f"the model reaches {np.abs(mean).max():.3g}, and the sum of squares overflows"
    return f"Nothing was fitted: at the start values {cause}. {_ELSEWHERE}"
