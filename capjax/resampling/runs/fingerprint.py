"""What tells one study from another, on any machine and in any release.

A hash would not serve: the last digits of a design or an estimate depend on the processor, and a
traced program on the version of JAX. So a study is some texts, and some numbers with tolerances.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

_GOLDEN = 0.6180339887498949
_STAND_INS: dict[str, Any] = {"nan": -_GOLDEN, "posinf": np.pi, "neginf": -np.e}
_DATA_ERROR = 1e-12  # What reading a file, or a transform such as poly, may leave in a column.


class Figures(NamedTuple):
    """Numbers that another machine gives to within `tolerance`. Only finite ones are compared."""

    values: ArrayLike
    tolerance: ArrayLike


Fingerprint = Mapping[str, str | Figures]
"""Everything but the seed that determines the replicates. Messages quote the names."""

OWN_CODE = "having a function of the user's"
"""A study with this fact runs some stored replicates again, to notice an edit."""

CLUSTERS = "the clusters"
"""A study that lacks this fact, for itself or for a candidate, has independent units."""

Record = dict[str, str | list[float | None]]
"""A study as JSON holds it."""


def close_to(values: ArrayLike, share: float) -> Figures:
    """Give values a relative tolerance, which is absolute for values below one."""
    return Figures(values, share * np.maximum(np.abs(values), 1))


def checksums(columns: Iterable[ArrayLike], share: float = _DATA_ERROR) -> Figures:
    """Reduce each column to its length, its sum, and a weighted sum that depends on its order."""
    values: list[float] = []
    tolerances: list[float] = []
    for column in columns:
        finite = np.nan_to_num(np.ravel(column).astype(float), **_STAND_INS)
        weights = np.arange(1, len(finite) + 1) * _GOLDEN % 1
        error = share * np.abs(finite).sum()
        values += [len(finite), finite.sum(), (weights * finite).sum()]
        tolerances += [0, error, error]
    return Figures(np.array(values), np.array(tolerances))


def as_record(study: Fingerprint) -> Record:
    """Convert a study to JSON's types, with null for a number that is not finite."""

    def numbers(figures: Figures) -> list[float | None]:
        return [float(value) if np.isfinite(value) else None for value in np.ravel(figures.values)]

    return {name: fact if isinstance(fact, str) else numbers(fact) for name, fact in study.items()}


def differences(study: Fingerprint, record: Record) -> list[str]:
    """Name the facts that differ, passing over any that only a later release states."""
    shared = (name for name in study if name in record)
    different = [name for name in shared if not _agrees(study[name], record[name])]
    ours, theirs = (any(name.startswith(CLUSTERS) for name in one) for one in (study, record))
    return different + [CLUSTERS] * (ours != theirs)


def _agrees(fact: str | Figures, recorded: str | list[float | None]) -> bool:
    if isinstance(fact, str) or isinstance(recorded, str):
        return fact == recorded
    ours = np.ravel(fact.values)
    theirs = np.array(recorded, dtype=float)
    if ours.shape != theirs.shape:
        return False
    return not (np.isfinite(ours) & (np.abs(ours - theirs) > np.ravel(fact.tolerance))).any()
