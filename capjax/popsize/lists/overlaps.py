"""The observed and fitted numbers of units with each history, and whether they agree."""

import numpy as np
import pandas as pd
import scipy

from capjax.popsize.checks import LEAST_EXPECTED, FrequencyTest, Outcome
from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.functions import FunctionModel, too_many_histories
from capjax.remedies import either
from capjax.tables.histories.classes import HistoryCounts
from capjax.tables.histories.codes import Histories, all_histories, spelled
from capjax.tables.merging import distinct_rows

_MOST_LISTS_SHOWN = 10  # Beyond this, a table has only the histories that occur.
_MOST_PROBABILITIES = 2**22
_IMPOSSIBLE = -600.0  # A log-probability. It allows for the log of 1e-300 in place of that of zero.


def overlaps(fit: ListsFit) -> pd.DataFrame:
    """See `ListsResult.overlaps`."""
    cells = fit.cells
    if fit.model.n_lists <= _MOST_LISTS_SHOWN:
        histories = all_histories(fit.model.n_lists)[1:]
        observed, fitted = fit.rows.counts(), fit.expected_units(histories)
    else:
        which, first = distinct_rows(list(cells.histories.T), len(cells.weight))
        histories, observed = cells.histories[first], np.bincount(which, cells.weight)
        fitted = fit.expected_units(histories)
    with np.errstate(invalid="ignore", divide="ignore"):
        residual = np.where(fitted > 0, (observed - fitted) / np.sqrt(fitted), 0.0)
    columns = {
        "observed": np.rint(observed).astype(np.int64),
        "fitted": fitted,
        "residual": residual,
    }
    frame = pd.DataFrame(columns, index=pd.Index(spelled(histories), name="history"))
    return frame.iloc[np.lexsort([*~histories.T[::-1], histories.sum(axis=1)])]


def marginal_frequencies(fit: ListsFit) -> pd.DataFrame:
    """See `ListsResult.marginal_frequencies`."""
    if not _can_list(fit):
        raise too_many_histories("The table of frequencies", fit.model, "overlaps()")
    histories, _, observed, fitted = _whole_table(fit)
    k = histories.sum(axis=1)
    frame = pd.DataFrame({"observed": np.bincount(k, observed), "fitted": np.bincount(k, fitted)})
    frame.loc[0, "fitted"] = fit.size.estimate - fit.size.n_observed
    return frame.rename_axis("count")


def deviance(fit: ListsFit) -> float:
    """Compute the deviance against a free probability for each history of each pattern."""
    cells = fit.cells
    shares = cells.weight / fit.pattern_units[cells.pattern]
    return max(2 * float(scipy.special.xlogy(cells.weight, shares).sum() - fit.solution.value), 0.0)


def residual_df(fit: ListsFit) -> int:
    """Count the degrees of freedom of the `deviance`. A `log_prob` may rule histories out."""
    model = fit.model
    cells = model.n_patterns * (2**model.n_lists - 1)
    if isinstance(model, FunctionModel) and _can_list(fit):
        histories, patterns = all_histories(model.n_lists)[1:], np.arange(model.n_patterns)
        points = map(fit.problem.smooth.inset, (model.start, fit.solution.x))
        logs = np.fmax(*(model.table(x, None, histories, patterns)[0] for x in points))
        cells = int((logs > _IMPOSSIBLE).sum())
    return cells - model.n_patterns - fit.dim


def outcomes(fit: ListsFit) -> dict[str, Outcome]:
    """See `ListsResult.check`."""
    is_finite = fit.verdict == "finite"
    found = {"estimate": Outcome(is_finite, "N is finite" if is_finite else fit.message)}
    if fit.verdict != "failed" and _can_list(fit):
        found["overlaps"] = _check_overlaps(fit)
    return found


def _can_list(fit: ListsFit) -> bool:
    size = fit.model.n_patterns * 2**fit.model.n_lists
    return size <= _MOST_PROBABILITIES or fit.limit.face is not None


def _whole_table(fit: ListsFit) -> HistoryCounts:
    classes, cells = fit.model.classes, fit.cells
    fitted = fit.expected_units(classes.examples(np.arange(1, classes.count)))
    return classes.tabulated(fitted, cells.histories, cells.weight, LEAST_EXPECTED)


def _check_overlaps(fit: ListsFit) -> Outcome:
    """Test the histories. Rare ones share a cell with those on as many lists, or else with all.

    Pooling can only lower G, so the test is conservative on the lesser of the cells less one and
    the degrees of freedom of the deviance.
    """
    histories, is_single, observed, fitted = _whole_table(fit)
    k = histories.sum(axis=1)
    label = np.where(is_single & (fitted >= LEAST_EXPECTED), 1 + np.arange(len(k)), -k)
    _, cell = np.unique(label, return_inverse=True)
    label = np.where(np.bincount(cell, fitted)[cell] >= LEAST_EXPECTED, label, 0)
    labels, cell = np.unique(label, return_inverse=True)
    df = min(len(labels) - 1, residual_df(fit))
    pooled = np.bincount(cell, observed), np.bincount(cell, fitted)
    test = FrequencyTest(*pooled, df, lambda cell: _described(int(labels[cell]), histories, fit))
    test = test._replace(design_effect=fit.sampling.design_effect)
    if test.passed:
        return Outcome(True, "too few cells to test" if df < 1 else test.figures)
    return Outcome(
        False,
        f"The overlaps do not follow the model {test.misfit}. N may be far outside its interval. "
        "Allow for heterogeneity, or for lists that depend on each other, as "
        f"{either('cj.compare_lists', 'the command without a formula')} does.",
    )


def _described(label: int, histories: Histories, fit: ListsFit) -> str:
    if label > 0:
        return f"on {' and '.join(np.array(fit.rows.lists)[histories[label - 1]])} alone"
    return "with rare histories" + f" on {-label} of the lists" * (label < 0)
