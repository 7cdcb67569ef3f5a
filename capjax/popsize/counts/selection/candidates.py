"""The candidates of a comparison: from what the user listed to fits of the same rows."""

import inspect
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from capjax.errors import InputError, Withheld, listing, suggestion, warn, withholding_warnings
from capjax.families.catalogue import expand_broad, get_family, names_broad
from capjax.families.family import Family
from capjax.inference.result import fit_of
from capjax.popsize.counts.estimate import estimate_popsize
from capjax.popsize.counts.result import PopsizeResult
from capjax.remedies import argument, either
from capjax.runtime.devices import in_threads
from capjax.tables.frames import SHARED_COLUMNS, as_frame
from capjax.tables.model_frame import ModelFrame

Specification = dict[str, Any]  # The arguments of `estimate_popsize`, without the data.

_OPTIONS = tuple(inspect.signature(estimate_popsize).parameters)[3:]
_OF_THE_DATA = ("weights", "weight_type", "subset", "censored_at")
_OWN = ("name", "family", "formula", *(name for name in _OPTIONS if name not in _OF_THE_DATA))
_BY_NAME = ("formulas", "links", "offset", "fixed", "columns")


def specifications(
    formula: str, families: object, options: Mapping[str, object]
) -> dict[str, Specification]:
    """Collect each candidate's arguments, under a name of its own."""
    for name in options:
        if name not in _OPTIONS:
            known = suggestion(name, ("families", "criterion", *_OPTIONS))
            raise InputError(f"compare has no option {name!r}. {known}")
    if names_broad(families):
        families = [families]
    if isinstance(families, str) or not isinstance(families, Iterable):
        raise InputError('`families` must be a list, such as ["ztpoisson", "ztgeom"], or "broad".')
    if isinstance(families, Mapping):
        own = [_own(candidate) | {"name": name} for name, candidate in families.items()]
    else:
        own = [_own(candidate) for candidate in expand_broad(families)]
    if not own:
        raise InputError('`families` is empty. List some, such as ["ztpoisson", "ztgeom"].')
    _check_parameters(own, options)
    return {
        name: {"formula": formula, **_applicable(options, one), **one}
        for name, one in zip(_take_names(own), own, strict=True)
    }


def _own(candidate: object) -> Specification:
    given: Specification = (
        dict(candidate) if isinstance(candidate, Mapping) else {"family": candidate}
    )
    for key in given:
        if key in _OF_THE_DATA:
            raise InputError(
                f"Candidates must be fitted to the same data. Pass `{key}` to compare itself."
            )
        if key not in _OWN:
            raise InputError(f"A candidate has no setting {key!r}. {suggestion(key, _OWN)}")
    return given | {"family": get_family(given.get("family", "ztpoisson"))}


def _names(family: Family, option: str) -> tuple[str, ...]:
    """Return what an option that is a dict may name in this family."""
    distribution = family.distribution
    if option == "columns":
        return distribution.reads
    return distribution.parameters


def _check_parameters(own: list[Specification], options: Mapping[str, object]) -> None:
    for option in _BY_NAME:
        known = dict.fromkeys(name for one in own for name in _names(one["family"], option))
        what = "row datum" if option == "columns" else "parameter"
        for name in given if isinstance(given := options.get(option), Mapping) else ():
            if name not in known:
                raise InputError(
                    f"{argument(option)} names {name!r}, which is no {what} of any candidate. "
                    + suggestion(name, known) * bool(known)
                )


def _applicable(options: Mapping[str, object], own: Specification) -> Specification:
    """Drop what the shared options say of parameters that this candidate lacks or holds."""
    kept = dict(options)
    held = {*own["family"].fixed, *(own.get("fixed") or ())}
    for option in _BY_NAME:
        if isinstance(given := options.get(option), Mapping):
            known = set(_names(own["family"], option)) - held
            kept[option] = {name: value for name, value in given.items() if name in known}
    return kept


def _take_names(own: list[Specification]) -> list[str]:
    """Take the given names, or else the family's with whatever tells two of one family apart."""
    families = Counter(one["family"].name for one in own)
    names = []
    for one in own:
        family = one["family"].name
        details = [one["formula"]] if "formula" in one else []
        details += [f"{name} {text}" for name, text in dict(one.get("formulas") or {}).items()]
        details += [f"{name} = {value}" for name, value in dict(one.get("fixed") or {}).items()]
        details += [f"up to {one['max_count']}"] if one.get("max_count") else []
        shared = details and families[family] > 1
        names.append(str(one.pop("name", f"{family}: {'; '.join(details)}" if shared else family)))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        naming = either(', or name them: families={"first": ..., "second": ...}', "")
        raise InputError(
            f"Two candidates are called {listing(map(repr, repeated))}. Drop one{naming}."
        )
    return names


def fit_candidates(
    specified: Mapping[str, Specification], data: object
) -> dict[str, PopsizeResult]:
    """Fit each to the rows that all can use. Of their warnings, those about the data pass, once."""
    frame = as_frame(data)
    withheld: Withheld = []

    def fitted() -> dict[str, PopsizeResult]:
        found = in_threads(lambda name: _fit(name, specified[name], frame), specified)
        withheld.extend(warning for _, warnings in found for warning in warnings)
        return {name: fit for name, (fit, _) in zip(specified, found, strict=True)}

    fits = fitted()
    every = [fit_of(fit).rows for fit in fits.values()]
    if any(rows.gaps for rows in every) and len({(*_read(rows).items(),) for rows in every}) > 1:
        # Likelihoods compare only on the same rows under the same weights.
        shared = sorted(pair for rows in every for pair in _read(rows).items())
        frame = frame.copy(deep=False)
        frame.attrs[SHARED_COLUMNS] = dict(shared)
        withheld.clear()
        fits = fitted()
    for text, category, cells in dict.fromkeys(withheld):
        if text not in {fit.message for fit in fits.values()}:
            warn(text, category, cells=cells)
    first, *others = (fit_of(fit).rows for fit in fits.values())
    for other in others:
        if not np.array_equal(first.kept, other.kept):
            raise InputError(
                "Candidates must be fitted to the same rows, but an array or a response of one has "
                "gaps where the others have none. Make that a column of the data."
            )
        if not np.array_equal(first.y, other.y):
            raise InputError(
                f"Candidates must model the same counts, but {first.response!r} and "
                f"{other.response!r} differ. Give every formula the same response."
            )
    return fits


def _read(rows: ModelFrame) -> dict[str, bool]:
    """Name the columns that a model reads besides its counts, and say which are factors."""
    names = [n for d in (*rows.designs.values(), *rows.computed.values()) for n in d.side.columns]
    names += [rows.exposure_column or "", *rows.offset_columns.values(), *rows.row_columns.values()]
    factors = rows.factors()
    return {name: name in factors for name in names if name in rows.frame}


def _fit(name: str, specification: Specification, frame: object) -> tuple[PopsizeResult, Withheld]:
    try:
        with withholding_warnings() as withheld:
            return estimate_popsize(data=frame, **specification), withheld
    except InputError as error:
        raise InputError(f"Cannot fit the candidate {name}. {error}") from error
