"""A diagnosis in the user's terms: what happened, to which parameters and rows, and the remedy."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from capjax.errors import BoundaryWarning, ConvergenceWarning, listing, warn
from capjax.inference.fit import Fit
from capjax.problems import causes
from capjax.remedies import another_start, either
from capjax.solvers.status import Status
from capjax.typing import Array

F = TypeVar("F", bound=Fit)

_CHECK_THE_SIGN = (
    "Check the sign: capjax maximises, so the function must not be negated as it is for R's optim "
    "or SciPy's minimize. If the sign is right, look for a missing term, or set `bounds` short of "
    "the limit."
)
_NOT_FITTED = "Nothing was fitted: at the start values"
_IN_SOME_ROWS = "Merge levels, drop the term, or leave those rows out."
_IN_EVERY_ROW = "As that holds in every row, check the response, or choose a simpler family."


class Vocabulary(NamedTuple):
    """The words in which one kind of model describes its diagnosis."""

    objective: str
    names: Sequence[str]  # The coefficients, as a sentence names them.
    # Texts in place of a status's own, for when there is no cause to name.
    statuses: Mapping[Status, str]
    other_starts: str = ""  # How to try them, if not by `start`.

    @property
    def elsewhere(self) -> str:
        return self.other_starts or f"Try {another_start()}."


def explained(fit: F, words: Vocabulary) -> F:
    """Give a fit its message, and notes for the causes that do not bear on its status."""
    found = fit.diagnosis.causes
    sentences = [_sentence(cause, fit, words) for cause in found]
    if diverging := [cause for cause in found if isinstance(cause, causes.Divergence)]:
        sentences.insert(0, f"{rising(fit)}.")
        local = any(fit.describe_place(cause.cells) for cause in diverging)
        sentences.append(
            "The fit stopped close to that limit, and coefficients that it involves have no "
            f"standard error. {_IN_SOME_ROWS if local else _IN_EVERY_ROW}"
        )
    usual = words.statuses.get(fit.status, fit.status.message)
    message = " ".join(filter(None, sentences)) or usual
    return noted(replace(fit, message=message))


def noted(fit: F) -> F:
    """Add a note for each cause that does not bear on the fit's status."""
    return replace(fit, notes=(*fit.notes, *filter(None, map(_note, fit.diagnosis.causes))))


def announce(fit: Fit) -> None:
    """Warn of a doubtful fit. Each entry point calls this once."""
    if not fit.converged:
        warn(fit.message, BoundaryWarning if fit.status is Status.BOUNDARY else ConvergenceWarning)


def rising(fit: Fit) -> str:
    """Name the diverging parameters, as in "The likelihood keeps rising as lam tends to 0"."""
    clauses = []
    for cause in fit.diagnosis.causes:
        if isinstance(cause, causes.Divergence):
            place = fit.describe_place(cause.cells)
            clauses.append(f"{cause.parameter} tends to {cause.limit}{place and ' for '}{place}")
    how = " and ".join(clauses) or "some coefficients grow without limit"
    return f"The likelihood keeps rising as {how}"


def _sentence(cause: causes.Cause, fit: Fit, words: Vocabulary) -> str:
    names = np.array(words.names, dtype=object)
    match cause:
        case causes.Ridge():
            return _ridge(fit, words)
        case causes.PoissonLimit():
            return (
                "The likelihood keeps rising as theta tends to infinity: the counts are no more "
                'dispersed than Poisson counts. The fit equals that of family="poisson": use that '
                "one."
            )
        case causes.Levelling(involved):
            moved = names[involved[: len(names)]]  # A log-linear x ends in padding.
            return (
                f"There is no finite maximum: the {words.objective} levels off while still rising "
                f"in {listing(moved) or 'some parameters'}. Set `bounds`, fix a "
                "parameter or simplify the model."
            )
        case causes.Unbounded(limits):
            return _unbounded(limits, words)
        case causes.Runaway(involved):
            pairs = zip(names[involved], fit.coefficients[involved], strict=True)
            return (
                "No minimum was found: the parameters appear to run off toward infinity "
                f"({listing(f'{name} = {value:.3g}' for name, value in pairs)}). The data may call "
                f"for a simpler model, or for `bounds`. {words.elsewhere}"
            )
        case causes.RankLoss(before, after):
            fell = f"During the fit, the rank of the weighted design fell from {before} to {after}."
            undetermined = (
                "Some rows carry next to no information beside the others, so the coefficients "
                "that rest on them are not determined. Fit those rows apart, or choose another "
                "link."
            )
            return f"{fell} {undetermined}" if fit.status is Status.SINGULAR else fell
        case causes.ClampedLink(parameter, link, cells):
            return (
                f"The predictor of {parameter} left the range {link.bounds[0]:g} to "
                f"{link.bounds[1]:g}, in which the {link.name} link can be computed, in "
                f"{fit.describe_cells(cells)}. The fit is not a maximum. Check those rows for "
                "outliers, or change the units of the response."
            )
        case causes.EndOfRange(parameters):
            return (
                "The fit stopped short of a maximum, probably as the link lets "
                f"{listing(parameters)} reach the end of its range. Choose a link that cannot, "
                "such as log or logit."
            )
        case causes.Undefined(cells, involved):
            what = f"the slope in {listing(names[involved])}" if involved.any() else "the model"
            why = f"{what} is not finite in {fit.describe_cells(cells)}"
            why = why if cells.any() else f"the {words.objective} overflows"
            when = "The fit stopped where" if fit.solution.n_iter else _NOT_FITTED
            return f"{when} {why}. {words.elsewhere}"
        case causes.WrongGradient(involved):
            return (
                f"The values of the {words.objective} contradict its derivatives in "
                f"{listing(names[involved])}, so this is no maximum. Look for an index that is out "
                "of range, a `stop_gradient` or a wrong custom derivative"
                + either("; see cj.check_gradient.", ".")
            )
    return ""


def _unbounded(limits: Array, words: Vocabulary) -> str:
    infinities = {np.inf: "infinity", -np.inf: "minus infinity"}
    paths = (
        f"{name} tends to {infinities.get(limit, f'{limit:.4g}')}"
        for name, limit in zip(words.names, limits, strict=True)
        if not np.isnan(limit)
    )
    return (
        f"The {words.objective} has no maximum: it rises without limit as {listing(paths)}. "
        + _CHECK_THE_SIGN
    )


def _ridge(fit: Fit, words: Vocabulary) -> str:
    involved = list(itertools.compress(words.names, fit.diagnosis.is_flat(fit.basis)))
    *others, last = involved or ["some parameters"]
    if len(involved) <= fit.diagnosis.flat.shape[1]:
        return (
            f"The {words.objective} does not depend on {listing([*others, last], 20)} at this "
            f"point, so the data cannot identify {'them' if others else 'it'}. {words.elsewhere}"
        )
    return (
        f"The {words.objective} is flat in a direction that involves {listing(involved, 20)}, "
        f"which can offset each other: {listing(others, 20)} and {last} are not separately "
        "identified. Fix or remove one of them, unless this is a poor stopping point. "
        + words.elsewhere
    )


def _note(cause: causes.Cause) -> str:
    match cause:
        case causes.Kink():
            return (
                "The minimum lies in a corner of the model, where standard errors describe one "
                "side only. Prefer profile or bootstrap intervals."
            )
        case causes.LostDigits(gain):
            return (
                "The formula loses its digits on the way to that limit, so the fit stopped about "
                f"{gain:.1g} short of it. A form without differences of nearly equal terms, as "
                "with jnp.log1p and jnp.expm1, would get closer."
            )
        case causes.Shrunk(factor):
            return f"The start values failed, so the fit began from 1/{factor} of them."
    return ""
