"""The verdict on N in words, with the lists at fault."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capjax.errors import listing
from capjax.inference.diagnosis import Vocabulary, explained
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.functions import FunctionModel
from capjax.popsize.lists.loglinear import LogLinear
from capjax.popsize.lists.terms import Face
from capjax.remedies import profile_call
from capjax.solvers.status import CONCLUSIVE, FLAT, Status
from capjax.tables.frames import describe_rows
from capjax.tables.histories.classes import HistoryClasses
from capjax.typing import Array, Mask

_MOST_PHRASES = 6
_HEADLINES = {
    "infinite": "N has no finite estimate: the likelihood keeps rising with the number unseen",
    "none_unseen": "The likelihood is highest with nobody unseen, so N is only the number observed",
    "unidentified": "N is not identified: fits with any number unseen are equally good",
}
_INFORMATIVE_LIMIT = {"infinite": "lower", "none_unseen": "upper"}


def explained_lists(fit: ListsFit) -> ListsFit:
    """Give the fit its message, and a note on any bound that binds."""
    model = fit.model
    names = model.traced.parameters.names if isinstance(model, FunctionModel) else None
    names = names or fit.coordinates.names
    fit = explained(fit, Vocabulary("likelihood", names, {}))
    held = ~fit.basis.any(axis=1) & (fit.coordinates.lower < fit.coordinates.upper)
    if fit.status in CONCLUSIVE and held.any():
        note = (
            f"A bound holds {listing(np.array(names)[held])}, which counts in neither the standard "
            "errors nor AIC. The profile and the bootstrap let it come free."
        )
        fit = replace(fit, notes=(*fit.notes, note))
    if fit.status not in FLAT:
        return fit
    message = _of_sparse_table(fit) if fit.limit.span.size else _of_flat(fit, names)
    return replace(fit, message=message)


def vanishing_histories(
    face: Face, verdict: str, lists: Sequence[str], classes: HistoryClasses
) -> tuple[str, Mask]:
    """Name the vanishing histories, as "on A and B", and mark the patterns at fault."""
    vanishing = ~np.asarray(face.possible)
    vanishing[:, 0] = False
    with np.errstate(over="ignore"):
        patterns = _at_fault(np.exp(face.log_odds), verdict) & vanishing.any(axis=1)
    if not patterns.any():
        return "", patterns
    common = np.asarray(vanishing[patterns].all(axis=0))
    common = common if common.any() else vanishing[patterns][0]
    found = list(itertools.islice(classes.conditions(common), _MOST_PHRASES + 1))
    names = np.array(lists)
    phrases = [_phrase(names[on].tolist(), names[off].tolist(), lists) for on, off in found]
    has_likes = len(found) > _MOST_PHRASES or any(itertools.starmap(classes.has_likes, found))
    more = ", or the like" * has_likes
    return ", or ".join(phrases[:_MOST_PHRASES]) + more, patterns & vanishing[:, common].all(axis=1)


def _of_flat(fit: ListsFit, names: Sequence[str]) -> str:
    """Explain a fit whose limit is known only from where it stopped."""
    verdict = fit.verdict
    if verdict == "finite" and fit.status is Status.SINGULAR:
        return f"{fit.message} N itself is determined."
    involved = listing(np.array(names)[fit.diagnosis.is_flat(fit.basis)], 8) or "some parameters"
    if verdict == "finite":
        return (
            f"The fit is at a boundary, where the likelihood levels off in {involved}. N is "
            "finite, and its standard error takes that limit as known."
        )
    where = _among(fit, _at_fault(fit.pattern_odds.value, verdict))
    remedy = f"Simplify the model{_or_else(verdict)}"
    return f"{_HEADLINES[verdict]}{where}. That involves {involved}. {remedy}"


def _of_sparse_table(fit: ListsFit) -> str:
    assert fit.limit.face is not None
    verdict = fit.verdict
    phrase, patterns = vanishing_histories(
        fit.limit.face, verdict, fit.rows.lists, fit.model.classes
    )
    cause = f"no unit is {phrase}{_among(fit, patterns)}"
    if verdict == "finite":
        return (
            f"The fit is at a boundary, as {cause}. {_coefficients(fit)} N is finite, and its "
            "standard error takes those histories to be impossible."
        )
    assert isinstance(fit.model, LogLinear)
    if not phrase or fit.model.never_identifies():
        involved = np.array(fit.coordinates.names)[~np.isfinite(fit.estimates)]
        return (
            f"{_HEADLINES[verdict]}, as the terms {listing(involved[::-1], 8)} can offset it. No "
            "data can estimate the interaction of all the lists. Drop the highest of those terms."
        )
    remedy = "Drop a term that involves those lists, or merge them" + _or_else(verdict)
    return f"{_HEADLINES[verdict]}, as {cause}. {_coefficients(fit)} {remedy}"


def _or_else(verdict: str) -> str:
    side = _INFORMATIVE_LIMIT.get(verdict)
    return f", or report the {side} limit of {profile_call()}." if side else "."


def _coefficients(fit: ListsFit) -> str:
    names, values = np.array(fit.coordinates.names), fit.estimates
    kinds = {
        "minus infinity": values == -math.inf,
        "infinity": values == math.inf,
        "undefined": np.isnan(values),
    }
    parts = [f"{kind} for {listing(names[these])}" for kind, these in kinds.items() if these.any()]
    return f"The coefficient is {'; '.join(parts)}."


def _at_fault(odds: Array, verdict: str) -> Mask:
    by_verdict = {"infinite": np.isinf(odds), "unidentified": np.isnan(odds)}
    return by_verdict.get(verdict, np.ones(len(odds), dtype=bool))


def _among(fit: ListsFit, patterns: Mask) -> str:
    if patterns.all() or not patterns.any():
        return ""
    rows = fit.rows
    these = patterns[rows.pattern]
    for name in rows.factors():
        values = np.asarray(rows.covariates[name])
        if not np.isin(values[~these], levels := np.unique(values[these])).any():
            return f" where {name} is {listing(map(repr, levels.tolist()))}"
    return f" among {describe_rows(rows.index, these)}"


def _phrase(on: list[str], off: list[str], lists: Sequence[str]) -> str:
    rest = [name for name in lists if name not in off]
    if not on and len(rest) > 1:
        return f"missing from {_joined(off, 'and')}"
    if not on:
        return f"on {rest[0]} alone"
    if len(off) > 1 and len(on) + len(off) == len(lists):
        return f"on {_joined(on, 'and')} alone"
    return f"on {_joined(on, 'and')}" + (f" but not {_joined(off, 'or')}" if off else "")


def _joined(names: list[str], word: str) -> str:
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
