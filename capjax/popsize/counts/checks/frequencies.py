"""Whether the numbers of units with each count are those that the fit expects.

The test is G = 2 sum O log(O / E), on one degree of freedom less than there are cells. None is
taken off for the coefficients, which keeps the test conservative under any covariates (Chernoff
and Lehmann, 1954).
"""

import math

import numpy as np

from capjax.families.family import Family, is_costly, support_of
from capjax.families.tabulation import of_rows
from capjax.inference.sums.terms import terms
from capjax.popsize.checks import LEAST_EXPECTED, FrequencyTest, Outcome
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.messages import times
from capjax.problems.regression.likelihood import fitted_weight
from capjax.remedies import broad_comparison
from capjax.tables.merging import distinct_rows
from capjax.typing import Array

_NEGLIGIBLE = 1e-9  # Of all units. The last cell's share is a difference, and no more accurate.
_MOST_PROBABILITIES = 2**21
_MOST_COSTLY_PROBABILITIES = 2**15
_FEWEST_COUNTS = 32  # Where the patterns are too many to tabulate so far, some stand for all.
_MOST_COUNTS = 2**16


def check_frequencies(fit: PopulationFit) -> Outcome:
    """Check that the family fits the counts in its fit window."""
    test = frequency_test(fit)
    if test.passed:
        is_saturated = test.df <= len(fit.family.parameters)
        return Outcome(True, "too few cells to test" if is_saturated else test.figures)
    return Outcome(
        False,
        f"The counts do not follow {fit.family.name} {test.misfit}. N extends that "
        "law to zero, so it may be far outside its interval. Try other families, "
        f"with {broad_comparison()}.",
    )


def frequency_test(fit: PopulationFit) -> FrequencyTest:
    """Test the counts. G is divided by the effect of the design (Rao and Scott, 1981)."""
    window = support_of(fit.family.given(fit.cells.row), fit.family.fit_window)
    low, high = fit.family.fit_window.low, float(np.max(window.high))
    if not fit.in_likelihood.any():
        return FrequencyTest(np.zeros(1), np.zeros(1), 0)
    observed, expected, scale = _frequencies(fit, high)
    starts = _cell_starts(expected)
    observed, expected = (np.add.reduceat(values, starts) for values in (observed, expected))
    expected = np.maximum(expected, _NEGLIGIBLE * expected.sum())
    design_effect = fit.sampling.design_effect
    lasts = [*(low + starts[1:] - 1), high if fit.family.censored_at is None else math.inf]

    def describe(cell: int) -> str:
        first, last = float(low + starts[cell]), float(lasts[cell])
        if math.isinf(last):
            return f"seen {times(first)} or more"
        return (
            f"seen {times(first)}" if first == last else f"seen {first:,.0f} to {last:,.0f} times"
        )

    return FrequencyTest(observed, expected, len(starts) - 1, describe, design_effect, scale)


def _frequencies(fit: PopulationFit, high: float) -> tuple[Array, Array, float]:
    """Tabulate the observed and expected units from the lowest count. The last takes the rest.

    Long data give those of every k-th pattern. The third result scales them up to all.
    """
    family, low = fit.family, fit.family.fit_window.low
    is_dear = is_costly(family) or not family.distribution.normalized
    budget = _MOST_COSTLY_PROBABILITIES if is_dear else _MOST_PROBABILITIES
    cells = fit.cells
    weight = fitted_weight(family, cells)
    eta = cells.predictors(fit.solution.x)
    pattern, first = distinct_rows([*eta, *cells.row.values()], len(cells.y))
    units = np.bincount(pattern, weight)
    chosen = np.flatnonzero(units)
    chosen = chosen[:: math.ceil(len(chosen) * _FEWEST_COUNTS / budget)]
    law = of_rows(family.given(cells.row), first[chosen])
    most = int(min(budget // len(chosen), _MOST_COUNTS, high - low))
    expected = _expected(law, np.array([e[first[chosen]] for e in eta]), units[chosen], most)

    is_chosen = np.zeros(len(first), dtype=bool)
    is_chosen[chosen] = True
    place = (cells.y - low).clip(0, len(expected) - 1).astype(np.intp)
    observed = np.bincount(place, weight * is_chosen[pattern], len(expected))
    return observed, expected, float(weight.sum() / observed.sum())


def _expected(family: Family, eta: np.ndarray, units: Array, most: int) -> Array:
    """Compute the expected units of up to `most` counts, until few are left, and of the rest."""
    window = family.fit_window
    highest = support_of(family, window).high
    total = units.sum()
    found = np.zeros(0)
    while len(found) < most and total - found.sum() >= LEAST_EXPECTED:
        counts = window.low + np.arange(len(found), min(max(2 * len(found), 8), most))
        log_p = terms(family, eta, counts[:, None])[0]
        is_possible = (counts[:, None] <= highest) & ~np.isnan(log_p)
        found = np.append(found, np.exp(np.where(is_possible, log_p, -np.inf)) @ units)
    return np.append(found, max(total - found.sum(), 0.0))


def _cell_starts(expected: Array) -> Array:
    """Find where each cell begins. What is left at the end is a cell, however little it expects."""
    below = np.append(0.0, np.cumsum(expected))
    starts = [0]
    least = max(LEAST_EXPECTED, 10 * _NEGLIGIBLE * below[-1])
    while (end := np.searchsorted(below, below[starts[-1]] + least)) < len(expected):
        starts.append(int(end))
    if expected[-1] >= least and starts[-1] < len(expected) - 1:
        starts.append(len(expected) - 1)  # The table was cut short of most units.
    return np.array(starts)
