"""Populations of known size to simulate from, each with the model that is fitted to its samples."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing, whole_number
from capjax.families.derivatives import params_and_slopes
from capjax.families.family import Family
from capjax.families.links import predictor_of
from capjax.families.moments import chance_seen
from capjax.families.options import row_sources
from capjax.families.rowwise import rowwise
from capjax.families.tabulation import of_rows
from capjax.inference.counts import check_arguments, check_family_on, free_formulas
from capjax.popsize.fit import PopulationFit
from capjax.popsize.schemes import Patterns, patterns_of, resampler
from capjax.problems.regression.data import GroupedData
from capjax.resampling.multinomial import model_cells
from capjax.resampling.streams import Resampler, SampleSize
from capjax.tables import formulas as formula_text
from capjax.tables.frames import as_frame, finite_numbers, numbers
from capjax.tables.matrices import model_matrices
from capjax.tables.merging import distinct_rows
from capjax.tables.model_frame import prepare
from capjax.tables.sources import ByRow, row_columns
from capjax.typing import PerRow, Row

Columns = Mapping[str, ByRow] | None
_RESPONSE = "simulated_count"


class Scenario(NamedTuple):
    """A stream of samples, and the fitted model's columns for each pattern of its law."""

    source: Resampler
    patterns: GroupedData


def fitted_scenario(
    fit: PopulationFit, family: Family, size: int | None, seed: int, columns: Columns = None
) -> Scenario:
    """The fitted population. Parameters of `family` that the fit lacks get an intercept."""
    if not math.isfinite(fit.size.estimate):
        raise InputError(
            'A fit without a finite N cannot serve as the truth. Refit with penalty="jeffreys", or '
            "state a truth with `params` and `size`."
        )
    fit.require_units("A simulated population", "Simulate from a fit without them.")
    known_row = {name: values for name, values in fit.rows.row.items() if name in family.reads}
    row = _row_data(family, fit.rows.frame, {**known_row, **(columns or {})})
    check_family_on(replace(fit.rows, row=row), family, needs_unseen=True)
    own = patterns_of(fit)
    of_row, first = distinct_rows([own.of_row, *row.values()], len(own.of_row))
    patterns = Patterns(own.cells.take(own.of_row[first]), of_row) if row else own
    source = resampler(fit, patterns, "parametric", seed)
    cells = patterns.cells._replace(row={name: values[first] for name, values in row.items()})
    size = whole_number("size", round(fit.size.estimate) if size is None else size)
    mean = size * source.size.mean / source.size.population

    count = len(cells.y)
    pairs = list(zip(cells.designs, cells.offsets, strict=True))
    known = dict(zip(fit.family.parameters, pairs, strict=True))
    if main := known.get(fit.family.distribution.parameters[0]):
        known[family.distribution.parameters[0]] = main
    constant = np.ones((1, count)), np.zeros(count)
    designs, offsets = zip(*(known.get(name, constant) for name in family.parameters), strict=True)
    source = replace(source, size=SampleSize(size, mean))
    return Scenario(source, cells._replace(designs=designs, offsets=offsets))


def stated_scenario(
    truth: Family,
    params: Mapping[str, object] | None,
    family: Family,
    size: int | None,
    seed: int,
    *,
    formula: str | None,
    data: object,
    formulas: Mapping[str, str] | None,
    exposure: ByRow = None,
    columns: Columns = None,
) -> Scenario:
    """A population whose members are drawn evenly from the rows of `data`."""
    truth.distribution.require_parameters(given := {} if params is None else params, "params")
    if missing := [name for name in truth.parameters if name not in given]:
        raise InputError(
            f"A stated truth needs a value of {listing(missing)}: params={{{missing[0]!r}: ...}}."
        )
    if size is None and data is None:
        raise InputError("A stated truth needs the size of the population: pass size=1000, say.")
    frame = pd.DataFrame(index=[0]) if data is None else as_frame(data)
    size = whole_number("size", len(frame) if size is None else size)
    values = np.array([numbers(frame, given[name], name) for name in truth.parameters])

    true_row = _row_data(truth, frame, columns)

    check_arguments(family, formulas, None, exposure)
    model = f"{_RESPONSE} ~ {formula_text.split(formula or '~ 1')[1]}"
    model, formulas = free_formulas(family, model, formulas)
    frame = frame.assign(**{_RESPONSE: 1.0})
    sources = row_sources(family, columns)
    rows, designs = prepare(
        model, frame, family.parameters, formulas=formulas, exposure=exposure, row_sources=sources
    )
    true_row = {name: values[rows.kept] for name, values in true_row.items()}
    check_family_on(rows, family, needs_unseen=True)
    check_family_on(replace(rows, row=true_row), truth, needs_unseen=True)
    matrices = model_matrices(rows, designs)
    values = values[:, rows.kept]
    if rows.exposure is not None:
        check_arguments(truth, None, None, exposure)
        values[0] = _exposed(truth, values, rows.exposure)
    of_row, first = distinct_rows([matrices.cell_of_row, *values, *true_row.values()], len(rows.y))
    truth = of_rows(truth.given(true_row), first)
    source = _source(truth, values[:, first], np.bincount(of_row) / len(of_row), size, seed)
    patterns = matrices.cells.take(matrices.cell_of_row[first])
    return Scenario(source, patterns._replace(weight=np.ones(len(first))))


def _row_data(family: Family, frame: pd.DataFrame, columns: Columns) -> Row:
    sources = row_sources(family, columns)
    row_columns(frame, sources)
    return {name: finite_numbers(frame, s, f"The row datum {name}") for name, s in sources.items()}


def _exposed(truth: Family, values: np.ndarray, exposure: PerRow) -> PerRow:
    """The first parameter, with the log of the exposure added to its predictor."""
    eta = predictor_of(truth.links[0], values[0]) + np.log(exposure)
    return rowwise(params_and_slopes, truth, exposure, [eta] * len(values))[0][0]


def _source(
    truth: Family, values: np.ndarray, share: np.ndarray, size: int, seed: int
) -> Resampler:
    """Samples from patterns with these shares of the population and these parameters."""
    direct = truth.with_links(dict.fromkeys(truth.parameters, "identity"))
    chance = rowwise(chance_seen, direct, np.ones(len(share)), list(values))
    if (bad := np.flatnonzero(~((chance > 0) & (chance <= 1)))).size:
        pairs = zip(truth.parameters, values[:, bad[0]], strict=True)
        raise InputError(
            f"{truth.name} is not defined at {listing(f'{n} = {v:.4g}' for n, v in pairs)}. Give "
            "`params` on their own scale, not on that of the link."
        )
    seen = share * chance
    law = model_cells(direct, values, seen / seen.sum(), tail=1e-9)
    return Resampler(law, SampleSize(size, size * float(seen.sum())), seed)
