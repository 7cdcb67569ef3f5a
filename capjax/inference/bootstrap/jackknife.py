"""Any model's coefficients without each unit, refitted in batches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capjax.inference.bootstrap.bca import Jackknifed
from capjax.inference.fit import Fit
from capjax.resampling.jackknife import Jackknife
from capjax.resampling.refits import Refitter
from capjax.resampling.rows import RowSampler
from capjax.resampling.runs.run import Run
from capjax.tables.merging import distinct_rows
from capjax.typing import Array, Index, PerCell


def refit_coefficients(fit: Fit, sampler: RowSampler) -> tuple[Array, Index]:
    """The coefficients and the status of each sample, whose x may go on beyond the fit's."""
    matrix = np.pad(fit.coordinates.matrix, ((0, 0), (0, len(sampler.x) - len(fit.solution.x))))
    found = Refitter(sampler.problem, matrix, sampler, sampler.run).run()
    return found.estimates(), found.status


def jackknife_coefficients(
    fit: Fit, case_sampler: Callable[[Run], RowSampler], run: Run
) -> Jackknifed:
    """The case bootstrap's program refits it, from other weights. Equal units share a refit."""
    rows = fit.rows
    kind_of_row, first = distinct_rows([fit.cell_of_row, rows.unit_weight], len(rows.weights))
    cell, weight = fit.cell_of_row[first], rows.unit_weight[first]
    jackknife = Jackknife.of(np.bincount(kind_of_row, rows.frequency))

    def weights(i: int) -> PerCell:
        return np.bincount(cell, jackknife.counts(i, i + 1)[0] * weight)

    sampler = replace(case_sampler(run._replace(total=len(jackknife.repeats))), draw=weights)
    return Jackknifed(refit_coefficients(fit, sampler)[0], jackknife.repeats)
