"""What identifies a fit to a checkpoint and to other processes.

Checkpoints store these facts. So they are in the user's terms, and one may be added but never
redefined. A function cannot be stored, and is known by its values at a few points.
"""

from collections.abc import Callable, Mapping
from itertools import product

import numpy as np

from capjax.families import derivatives
from capjax.families.family import is_users
from capjax.families.rowwise import rowwise
from capjax.inference.fit import Fit
from capjax.inference.regression import RegressionFit
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.resampling.runs.fingerprint import (
    CLUSTERS,
    OWN_CODE,
    Figures,
    Fingerprint,
    checksums,
    close_to,
)
from capjax.typing import Array, Row, Vector

SOLVER_ERROR = 1e-4  # In standard errors: more than any two solvers differ by at one maximum.
_FUNCTION_ERROR = 1e-6  # What rounding may leave in a formula that cancels.
_SHIFTS = (-2.5, -1.0, 1.0, 2.5)  # Of the predictors at which a family is evaluated.
_STEPS = (0, 1, 2, 5)  # From its lowest count to those at which it is evaluated.
# From an estimate to the points at which a function is evaluated. They are irrational, so that a
# round estimate does not give a tie in rounding.
_FACTORS = (0.6**0.5, 1.7**0.5)


def describe_scheme(subject: str, kind: str) -> Fingerprint:
    """Say which bootstrap it is."""
    return {"what is bootstrapped": subject, "the kind of bootstrap": kind}


def describe_fit(fit: Fit) -> Fingerprint:
    """State what every model has. Where a fit stops at a boundary depends on rounding."""
    study: dict[str, str | Figures] = {
        "the coefficients' names": "; ".join(fit.coordinates.names),
        "the weights": checksums(
            [fit.rows.frequency, fit.rows.observed.weights[fit.rows.is_complete]]
        ),
    }
    if fit.clusters is not None:
        study[CLUSTERS] = checksums([fit.clusters])
    if fit.converged:
        sizes = np.abs(fit.coefficients)
        rounding = 1e-7 * sizes + 1e-12 * sizes.max(initial=0)
        errors = fit.standard_errors(fit.basis)
        study["the estimate"] = Figures(fit.coefficients, SOLVER_ERROR * errors + rounding)
    return study


def describe_regression(fit: RegressionFit) -> Fingerprint:
    """Identify a model with linear predictors."""
    rows = fit.rows
    designs = (design.build(rows.frame) for design in rows.designs.values())
    offsets = (rows.total_offsets.get(name, np.zeros(len(rows.y))) for name in rows.designs)
    return {
        **describe_spec(fit.problem.spec, rows.row),
        "the response": checksums([rows.y]),
        "the covariates": checksums(column for design in designs for column in design),
        "the offsets": checksums(offsets),
        "the row data": checksums(rows.row[name] for name in sorted(rows.row)),
        **describe_fit(fit),
    }


def describe_spec(spec: RegressionSpec, row: Row) -> Fingerprint:
    """Identify the family and the penalty, for cells with these row data."""
    family = spec.family
    windows = family.fit_window, family.counting_window
    ends = [*(end for w in windows for end in (w.low, w.high)), family.censored_at or np.inf]
    starts = [eta for start in family.distribution.starts for _, eta in start]
    shift, step = np.transpose(list(product(_SHIFTS, _STEPS)))
    y = max(family.fit_window.low, 1) + step
    eta = [link.start + shift * (-0.8) ** a for a, link in enumerate(family.links)]
    largest = {name: np.full(len(y), values.max()) for name, values in row.items()}
    values, _, _ = rowwise(derivatives.INFORMATION["observed"], family.given(largest), y, eta)
    is_own = is_users(family) or not all(link.trusted for link in family.links)
    return {
        **({OWN_CODE: "yes"} if is_own else {}),
        "the family": family.name,
        "the links": "; ".join(link.name for link in family.links),
        "the counts that are used": settings(ends),
        "the declared starts": settings(starts),
        "the penalty": "; ".join(term.name for term in spec.terms) or "none",
        "the log-likelihood": close_to(values, _FUNCTION_ERROR),
    }


def describe_candidates(facts: Mapping[str, Fingerprint]) -> Fingerprint:
    """Identify several models, by name and in order."""
    named = {f"{fact} of {name}": own[fact] for name, own in facts.items() for fact in own}
    return {"the candidates": "; ".join(facts), **named}


def describe_function(
    name: str, function: Callable[[Vector], Array | float], fit: Fit
) -> Fingerprint:
    """Evaluate a user's function on both sides of the estimate, at points with two digits."""
    if not fit.converged:
        return {OWN_CODE: "yes"}
    points = ([float(f"{factor * x:.1e}") for x in fit.solution.x] for factor in _FACTORS)
    values = checksums((function(np.array(point)) for point in points), 1e-9)
    return {OWN_CODE: "yes", name: values}


def settings(*values: Array | list[float]) -> Figures:
    """Record numbers that the user gave, such as bounds. Infinite ones are compared too."""
    return close_to(np.concatenate([np.ravel(part) for part in values]).clip(-1e300, 1e300), 1e-12)
