"""Checks that a user's function is the law of a count, with errors in the user's terms."""

from dataclasses import replace

import jax
import numpy as np

from capjax.errors import InputError, warn
from capjax.families.family import Family, start_predictors
from capjax.families.support import Window, at_count
from capjax.families.tabulation import Mass, log_probabilities, of_rows, probabilities, total_mass
from capjax.runtime.tracing import check_indexes
from capjax.typing import Array, Eta, Float, Mask, PerCell, Row

Predictors = Float[np.ndarray, "m rows"]

_FAR = 1e6
_BESIDE = 0.03
_RUNS = 8  # Of 16 counts.
_LEAST_RISE = 1.05  # Over one unit of a predictor, in which a rate grows by e.


def uncensored(family: Family) -> Family:
    """Remove the top class, which would take up any missing mass and hide it from a check."""
    return replace(family, censored_at=None)


def at_start(family: Family, rows: int) -> Predictors:
    """Alternate the ordinary predictors with a point beside them, as a slip may vanish there."""
    return next(start_predictors(family))[:, None] + _BESIDE * (np.arange(rows) % 2)


def describe_point(family: Family, eta: Predictors, row: int) -> str:
    """Describe the parameters and the data of one row, for a message."""
    family = uncensored(of_rows(family, [row]))
    params = log_probabilities(family, eta[:, [row]], Window(), np.zeros(1))[1][:, 0]
    values = {**dict(zip(family.parameters, params, strict=True)), **family.fixed}
    values |= {name: column[0] for name, column in family.row.items()}
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def zero_fault(family: Family, eta: Predictors, *, needs_unseen: bool) -> str:
    """Describe what is wrong with the probability of zero, or return an empty text."""
    family = uncensored(family)
    name = family.distribution.root.name
    log_zero = log_probabilities(family, eta, Window(), np.zeros(eta.shape[1]))[0]
    zero, one = log_zero[:2]
    if not family.distribution.normalized and ((zero == 0) & (one == -np.inf)).all():
        zero, one = zero + np.inf, zero  # An infinite term at zero has taken all the mass.
    shift = (
        "If the law's support starts at one, shift it: write its formula for y + 1, so that zero "
        "is a unit that was never seen."
    )
    if needs_unseen and (zero == -np.inf).all():
        return f"{name} gives no probability to zero, so nobody could be unseen. {shift}"
    if (undefined := ~(zero < np.inf) & np.isfinite(one)).any():
        return (
            f"The log-probability {name} is {zero[undefined][0]} at y = 0. {shift} If it "
            "takes 0 log(0), use jax.scipy.special.xlogy."
        )
    if family.distribution.normalized and (mass := total_mass(family, eta)).is_wrong.all():
        rest = mass._replace(value=mass.value - np.exp(np.minimum(zero, 700)))
        if rest.is_one.all():
            return f"The probabilities of {name} sum to one without that of zero. {shift}"
    return ""


def check_zero(family: Family, rows: int, *, needs_unseen: bool) -> None:
    """Refuse a user's distribution that does not cover the count zero."""
    if family.distribution.trusted:
        return
    if fault := zero_fault(family, at_start(family, rows), needs_unseen=needs_unseen):
        raise InputError(fault)


def describe_mass(family: Family, eta: Predictors, mass: Mass, row: int) -> str:
    """Word the message for probabilities that do not sum to one, with the remedy."""
    name = family.distribution.root.name
    found = f"The probabilities of {name} sum to {mass.value[row]:.7g} at "
    found += f"{describe_point(family, eta, row)}, not to one."
    if np.isfinite(mass.undefined[row]) and not mass.is_wrong[row]:
        return (
            f"{found} From y = {mass.undefined[row]:g} on they are not finite. Work with logs "
            "throughout, as with gammaln, or declare the `highest` count."
        )
    return (
        f"{found} Return the log-probability of the whole population, zero included and with its "
        "constants, or declare @cj.distribution(..., normalized=False)."
    )


def check_mass(family: Family, eta: Predictors) -> None:
    """Refuse a user's distribution whose mass is not one, and warn if NaN hides part of it."""
    if family.distribution.trusted or not family.distribution.normalized:
        return
    mass = total_mass(uncensored(family), eta)
    if mass.is_wrong.any():
        raise InputError(describe_mass(family, eta, mass, int(mass.is_wrong.argmax())))
    if (hidden := ~mass.is_one & (mass.undefined > 0) & np.isfinite(mass.undefined)).any():
        warn(describe_mass(family, eta, mass, int(hidden.argmax())))


def has_rising_mean(family: Family) -> bool:
    """Say whether the first predictor raises the mean of one row, as it does if it is a rate's."""
    family = uncensored(of_rows(family, [0, 0]))
    eta = at_start(family, 1) + np.outer(np.eye(len(family.links))[0], [-0.5, 0.5])
    table = np.nan_to_num(probabilities(family, eta, Window(), np.zeros(2), _RUNS))
    lower, higher = (1 - table.cumsum(axis=0)).sum(axis=0)  # The rest count as the last.
    return not higher < _LEAST_RISE * lower


def impossible_counts(family: Family, y: PerCell) -> Mask:
    """Mark the counts that have no probability at any start, though zero or one has."""
    family = uncensored(family)
    impossible = np.ones(len(y), dtype=bool)
    defined = np.zeros(len(y), dtype=bool)
    for start in start_predictors(family):
        eta = np.tile(start[:, None], len(y))
        impossible &= ~np.isfinite(log_probabilities(family, eta, Window(), y)[0][0])
        defined |= np.isfinite(log_probabilities(family, eta, Window(), 0 * y)[0][:2]).any(axis=0)
    return impossible & defined


def check_row_indexes(family: Family) -> None:
    """Refuse row data that the law takes for indexes, if any is beyond the end of its array."""
    root = family.distribution.root
    if family.reads and root.findings.indexes:
        eta = tuple(at_start(family, 1)[:, 0])
        check_indexes(f"The log-probability {root.name}", _of_each_row, family, eta)


def _of_each_row(family: Family, eta: Eta) -> Array:
    def at_lowest(row: Row) -> Array:
        return at_count(family.given(row).log_pmf(eta), family.fit_window.low)

    return jax.lax.map(at_lowest, family.row)


def check_reach(family: Family, y: np.ndarray) -> None:
    """Refuse a table of probabilities that ends below a count. JAX repeats its last entry."""
    if family.distribution.trusted or family.distribution.is_recursive:
        return
    top = int(y.argmax())
    family = uncensored(of_rows(family, [top] * 2))
    first = np.array([max(y[top] - 1, 0), _FAR])
    logs = log_probabilities(family, at_start(family, 1)[:, [0, 0]], Window(), first)[0]
    if np.isfinite(logs[0, 0]) and (logs == logs[0, 0]).all():
        raise InputError(
            f"{family.distribution.root.name} gives every count from {first[0]:g} on the same "
            "probability, as JAX does for an index beyond the end of an array. Make that array "
            f"longer than the largest count, {y[top]:g}, or loop up to y with jax.lax.fori_loop."
        )
