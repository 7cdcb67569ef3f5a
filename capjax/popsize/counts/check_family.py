"""`check_family`: the tests that a new family should pass before it meets real data."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np

from capjax.errors import InputError, whole_number
from capjax.families import derivatives
from capjax.families.catalogue import truncated_family
from capjax.families.distribution import Distribution
from capjax.families.family import Family, support_of
from capjax.families.options import configured
from capjax.families.rowwise import rowwise
from capjax.families.tabulation import Mass, of_rows, total_mass
from capjax.families.traced.freezing import current
from capjax.families.validation import at_start, describe_point, uncensored, zero_fault
from capjax.popsize.checks import Checks, Outcome
from capjax.popsize.counts.odds import odds_and_slopes
from capjax.problems.design import intercept
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.maximize import search
from capjax.resampling.multinomial import model_cells
from capjax.resampling.streams import Resampler, SampleSize
from capjax.runtime.tracing import explaining_derivatives
from capjax.solvers.status import Status
from capjax.typing import Array

_COUNTS = np.array([1.0, 2.0, 3.0, 4.0, 10.0, 100.0, 1000.0])
_UNITS = 10**9
_MOST_IN_TAIL = 5000  # Units beyond a table are drawn one by one.
_HOPELESS = -1e15  # After a count with so low a log-probability, those of larger ones may overflow.
_USUAL_DATUM = 8.0
_POINTS_AT_ONCE = 128
_FAR_ERROR = 5.0  # An error of k parameters passes sqrt(k) by this less than once in 250,000 times.


def check_family(
    family: str | Family | Distribution,
    *,
    span: float = 6.0,
    seed: int = 0,
    columns: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Checks:
    """Check that the mass is one, the derivatives finite, and simulated parameters recovered.

    Only a log-probability that JAX cannot trace raises an error; the rest is reported. The
    result has `passed`, and a `table` with the rows "mass", "derivatives" and "recovery".

    Args:
        family: A family, or a distribution, which is then truncated at zero.
        span: Derivatives are checked on a grid of linear predictors up to this far from each link's
            ordinary value, and the mass up to half as far. With a log link, 6 is 0.0025 to 403.
        seed: For the two simulated samples, of a thousand million units each; or of fewer, under a
            heavy tail.
        columns: A number for each row datum that the family reads. The default is 8.
        fixed: Parameters to hold, as in `estimate_popsize`.

    >>> cj.check_family(cj.poisson).table["passed"].to_dict()
    {'mass': True, 'derivatives': True, 'recovery': True}
    """
    family = current(configured(truncated_family(family), columns, fixed))
    seed = whole_number("seed", seed, 0)
    if not (isinstance(span, Real) and 0 < span < np.inf):
        raise InputError(f"`span` must be a positive number, such as 6, not {span!r}.")
    row = {name: (columns or {}).get(name, _USUAL_DATUM) for name in family.reads}
    if not all(isinstance(value, Real) for value in row.values()):
        raise InputError(f"Without data, `columns` must hold numbers, such as 8, not {columns!r}.")
    family = family.given({name: np.array([value], dtype=float) for name, value in row.items()})
    mass = _check_mass(family, _grid(family, span / 2))
    unchecked = Outcome(False, "Recovery was not tried, as simulation needs a mass of one.")
    with explaining_derivatives():
        outcomes = {
            "mass": mass,
            "derivatives": _check_derivatives(family, _grid(family, span)),
            "recovery": _check_recovery(family, seed) if mass.passed else unchecked,
        }
    return Checks(family.name, outcomes)


def _grid(family: Family, span: float) -> np.ndarray:
    """Return a column of predictors for each point at which the links are defined."""
    steps = (0, -0.5, 0.5, -1, 1) if len(family.links) <= 4 else (0, -1, 1)
    axes = [link.start + span * np.array(steps) for link in family.links]
    eta = np.array(list(itertools.product(*axes))).T
    return eta[:, np.isfinite(_params(family, eta)).all(axis=0)]


def _repeated(family: Family, count: int) -> Family:
    """Repeat the family's one row of data for this many points."""
    return of_rows(family, np.zeros(count, dtype=np.intp))


def _params(family: Family, eta: Array) -> np.ndarray:
    ones = np.ones(eta.shape[1])
    values, _ = rowwise(
        derivatives.params_and_slopes, _repeated(family, len(ones)), ones, list(eta)
    )
    return np.array(values)


def _place(family: Family, eta: Array) -> str:
    return describe_point(family, np.asarray(eta)[:, None], 0)


def _skipped(count: int) -> str:
    return f" ({count:,} more have tails too long to sum)" if count else ""


def _check_mass(family: Family, eta: np.ndarray) -> Outcome:
    if fault := zero_fault(_repeated(family, 2), at_start(family, 2), needs_unseen=True):
        return Outcome(False, fault)
    groups = np.array_split(eta, -(-eta.shape[1] // _POINTS_AT_ONCE), axis=1)
    masses = [total_mass(_repeated(uncensored(family), g.shape[1]), g) for g in groups]
    found = Mass(*map(np.concatenate, zip(*masses, strict=True)))
    mass = found.value
    is_undefined = np.isfinite(found.undefined)
    skipped = ~found.is_one & ~found.is_wrong & ~is_undefined
    skipped |= is_undefined & (not family.distribution.normalized) & ~found.is_one
    skipped[0] = False
    if (wrong := np.flatnonzero(~skipped & ~found.is_one)).size:
        first = found.undefined[wrong[0]]
        undefined = f"From y = {first:g} on they are not finite. " * bool(is_undefined[wrong[0]])
        return Outcome(
            False,
            f"The probabilities sum to {mass[wrong[0]]:.7g} at {_place(family, eta[:, wrong[0]])}, "
            f"and miss one at {wrong.size:,} of {len(mass):,} points. {undefined}Include "
            "zero and every constant, or declare normalized=False, and use links that keep "
            "parameters in range.",
        )
    return Outcome(True, f"one at {(~skipped).sum():,} points{_skipped(skipped.sum())}")


def _check_derivatives(family: Family, grid: np.ndarray) -> Outcome:
    support = support_of(family, family.fit_window)
    counts = _COUNTS[(support.low <= _COUNTS) & (support.high >= _COUNTS)]
    eta = np.repeat(grid, len(counts), axis=1)
    y = np.tile(counts, grid.shape[1])
    each = _repeated(family, len(y))
    value, score, information = rowwise(derivatives.observed, each, y, list(eta))
    odds, slopes = odds_and_slopes(each, y, list(eta))
    finite = np.isfinite([value, odds, *score, *slopes, *itertools.chain(*information)]).all(axis=0)
    impossible = (value == -np.inf) & ~np.isfinite(np.resize(value[: len(counts)], len(y)))
    is_hopeless = (value < _HOPELESS) & np.isfinite(value)
    impossible |= np.logical_or.accumulate(is_hopeless.reshape(-1, len(counts)), axis=1).ravel()
    endless = np.isnan(odds) & (not family.distribution.normalized) & np.isfinite(odds[0])
    if (wrong := np.flatnonzero(~(finite | impossible | endless))).size:
        i = wrong[0]
        what = "A derivative" if np.isfinite(value[i]) else "The log-likelihood"
        return Outcome(
            False,
            f"{what} is not finite at y = {y[i]:g}, {_place(family, eta[:, i])}. Work with "
            "logarithms throughout (jnp.logaddexp, jnp.log1p, cj.log_rising), and keep both "
            "branches of any jnp.where finite.",
        )
    skipped = int(endless.sum()) // len(counts)
    return Outcome(True, f"finite at {grid.shape[1] - skipped:,} points{_skipped(skipped)}")


def _check_recovery(family: Family, seed: int) -> Outcome:
    """Fit huge samples from two points, and measure the error in standard errors."""
    ordinary = np.array([link.start for link in family.links])
    size = len(ordinary)
    errors = []
    shift = np.array([0.4, *(-0.3 + 0.05 * np.arange(size - 1))])
    for eta in (ordinary + shift, ordinary - shift / 2):
        try:
            law = model_cells(family, eta[:, None], np.ones(1), tail=1e-10, short=True)
        except InputError:
            return Outcome(False, f"Counts cannot be simulated at {_place(family, eta)}.")
        units = min(_UNITS, round(_MOST_IN_TAIL / max(law.in_tails, 1e-30)))
        drawn = Resampler(law, SampleSize(units, units), seed).tally(0, 1)
        designs, offsets = (intercept(len(drawn.y)),) * size, (np.zeros(len(drawn.y)),) * size
        row = _repeated(family, len(drawn.y)).row
        cells = GroupedData(drawn.y, drawn.counts[0], designs, offsets, row)
        fit = search(RegressionSpec(replace(family, row={})), pad(cells))
        status = Status.from_code(fit.status)
        error = fit.x - eta
        errors.append(np.sqrt(abs(error @ fit.information @ error)))
        if status is not Status.CONVERGED or not errors[-1] < _FAR_ERROR + np.sqrt(size):
            return Outcome(
                False,
                f"A sample from {_place(family, eta)} was fitted as {_place(family, fit.x)}, with "
                f"the status {status}. The counts {family.fit_window} may not identify every "
                "parameter: fix or drop one. If there are several peaks, declare `starts`.",
            )
    return Outcome(True, f"within {max(errors):.1f} standard errors in two samples")
