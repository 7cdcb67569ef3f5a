"""From the arguments of `coverage` to a population of counts, and the models fitted to it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.families.catalogue import expand_broad, names_broad, truncated_family
from capjax.families.derivatives import chance_seen, params_and_slopes
from capjax.families.distribution import Distribution
from capjax.families.family import Family
from capjax.families.links import predictor_of
from capjax.families.options import configured, row_sources
from capjax.families.rowwise import rowwise
from capjax.families.tabulation import of_rows
from capjax.families.traced.freezing import current
from capjax.inference.result import fit_of
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.schemes import Patterns, joint_patterns, patterns_of, resampler
from capjax.popsize.counts.selection.compare import CountsComparison
from capjax.popsize.simulation.loop import NO_SEED, require_population, resized, true_size
from capjax.problems.design import intercept
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.resampling.multinomial import model_cells
from capjax.resampling.streams import Resampler, SampleSize
from capjax.tables import formulas as formula_text
from capjax.tables.columns import finite_numbers, numbers
from capjax.tables.counts import check_arguments, check_family_on, free_formulas
from capjax.tables.frames import as_frame
from capjax.tables.matrices import ModelMatrices, model_matrices
from capjax.tables.merging import distinct_rows
from capjax.tables.model_frame import prepare
from capjax.tables.sources import ByRow, row_columns
from capjax.typing import PerRow, Row, T

FamilyLike = str | Family | Distribution
Specs = dict[str, RegressionSpec]  # The candidates by name, which may be only one.
RowSources = Mapping[str, ByRow] | None
_RESPONSE = "simulated_count"


class Options(NamedTuple):
    """The arguments of `coverage` that belong to the fits."""

    penalty: str | None
    columns: Mapping[str, ByRow] | None
    fixed: Mapping[str, float] | None
    max_count: int | None
    censored_at: int | None


class Population(NamedTuple):
    """The arguments of `coverage` that describe the members, and the terms fitted to them."""

    size: int | None
    formula: str | None
    data: object
    formulas: Mapping[str, str] | None
    exposure: ByRow


class Scenario(NamedTuple):
    """A stream of samples, and each fitted model's columns for the patterns of its law."""

    source: Resampler
    patterns: list[GroupedData]


def models_and_scenario(
    truth: PopsizeResult | CountsComparison | FamilyLike,
    family: FamilyLike | Iterable[FamilyLike] | None,
    params: Mapping[str, object] | None,
    population: Population,
    options: Options,
) -> tuple[Specs, Scenario]:
    """Read the arguments of `coverage` as the models to fit and the population to simulate."""
    if isinstance(truth, PopsizeResult | CountsComparison):
        for name, value in {"params": params, **population._asdict()}.items():
            if value is not None and name != "size":
                raise InputError(f"A fit brings its own `{name}`. To state a truth, pass a family.")
    if isinstance(truth, CountsComparison) and family is None:
        return _of_comparison(truth, population.size, options)
    truth = truth.best if isinstance(truth, CountsComparison) else truth
    fit = fit_of(truth) if isinstance(truth, PopsizeResult) else None
    true = truth.family if isinstance(truth, PopsizeResult) else truncated_family(truth)
    true, fitted = _families(true, [true] if family is None else _listed(family), options)
    if fit is None or family is not None:  # A fit keeps its function as it was.
        fitted = list(map(current, fitted))
    inherited = fit.problem.spec.terms if fit else ()
    terms = inherited if options.penalty is None else as_penalty(options.penalty)
    specs = {one.name: RegressionSpec(one, terms=terms) for one in fitted}
    if fit is None:
        held = {
            n: value for one in fitted for n, value in one.fixed.items() if n in true.parameters
        }
        params = {**held, **params} if isinstance(params, Mapping) else params or held
        scenario = stated_scenario(current(true), params, fitted, population, options.columns)
        return specs, scenario
    if true.reads != fit.family.reads:
        raise InputError("A fit brings its own `columns`. To state a truth, pass a family.")
    fit = replace(fit, problem=replace(fit.problem, spec=replace(fit.problem.spec, family=true)))
    return specs, _fitted_scenario(fit, fitted, population.size, options.columns)


def _of_comparison(
    comparison: CountsComparison, size: int | None, options: Options
) -> tuple[Specs, Scenario]:
    """Let all comparable candidates compete, even one that failed on the data."""
    for name in (name for name, value in options._asdict().items() if value is not None):
        raise InputError(f"A comparison brings its own `{name}`. Pass that to cj.compare.")
    window = comparison.best.family.fit_window
    fits = {n: fit_of(one) for n, one in comparison.fits.items() if one.family.fit_window == window}
    specs = {n: RegressionSpec(f.family, terms=f.problem.spec.terms) for n, f in fits.items()}
    return specs, _compared_scenario(fits, comparison.best_name, size)


def _listed(family: FamilyLike | Iterable[FamilyLike]) -> list[Family]:
    if isinstance(family, str):
        family = [family] if names_broad(family) else truncated_family(family)
    if not isinstance(family, Iterable):
        return [truncated_family(family)]
    if isinstance(family, Mapping) or any(isinstance(one, Mapping) for one in family):
        raise InputError(
            "`family` takes a list of families. For candidates with settings of their own, pass "
            "the result of cj.compare as the truth."
        )
    families = list(map(truncated_family, expand_broad(family)))
    if not families or len({one.name for one in families}) < len(families):
        raise InputError('`family` must list each candidate once, such as ["ztpoisson", "ztgeom"].')
    if len(windows := {str(one.fit_window) for one in families}) > 1:
        raise InputError(
            f"Candidates must be fitted to the same counts, not to {listing(sorted(windows))}. "
            "Study the others by themselves."
        )
    return families


def _families(true: Family, fitted: list[Family], options: Options) -> tuple[Family, list[Family]]:
    """Configure the true and fitted families, which share censoring and by default a cut-off."""

    def reads(family: Family) -> set[str]:
        return set(family.reads)

    columns = dict(options.columns or {})
    known = reads(true).union(*map(reads, fitted))
    top = options.censored_at or true.censored_at or fitted[0].censored_at
    cut_off = options.max_count or true.max_count
    found = []
    for one in fitted:
        own = {name: s for name, s in columns.items() if name in reads(one) or name not in known}
        found.append(configured(one, own, _applicable(options.fixed, one, fitted), cut_off, top))
    true = configured(true, {name: columns[name] for name in reads(true).intersection(columns)})
    return replace(true, censored_at=found[0].censored_at), found


def _applicable(
    by_parameter: Mapping[str, T] | None, family: Family, families: Sequence[Family]
) -> Mapping[str, T] | None:
    """Drop what an option says of parameters that only other candidates have."""
    if not isinstance(by_parameter, Mapping):
        return by_parameter
    others = {name for one in families for name in one.distribution.parameters}
    others -= set(family.distribution.parameters)
    return {name: value for name, value in by_parameter.items() if name not in others}


def _compared_scenario(fits: Mapping[str, PopulationFit], best: str, size: int | None) -> Scenario:
    """Simulate the best candidate. Each keeps its own formulas."""
    _require_population(fits[best])
    patterns = joint_patterns(fits)
    source = _source_of_fit(fits[best], patterns[best], size)
    return Scenario(source, [one.cells for one in patterns.values()])


def _fitted_scenario(
    fit: PopulationFit, families: Sequence[Family], size: int | None, columns: RowSources
) -> Scenario:
    """Simulate a fit. Parameters of the `families` that the fit lacks get an intercept."""
    _require_population(fit)
    rows = []
    for family in families:
        known = {name: values for name, values in fit.rows.row.items() if name in family.reads}
        rows.append(_row_data(family, fit.rows.frame, {**known, **(columns or {})}))
        check_family_on(replace(fit.rows, row=rows[-1]), family, needs_unseen=True)
    own = patterns_of(fit)
    keys = [values for row in rows for values in row.values()]
    of_row, first = distinct_rows([own.of_row, *keys], len(own.of_row))
    patterns = Patterns(own.cells.take(own.of_row[first]), of_row) if keys else own
    cells = [
        _for_family(fit.family, family, patterns.cells, {n: v[first] for n, v in row.items()})
        for family, row in zip(families, rows, strict=True)
    ]
    return Scenario(_source_of_fit(fit, patterns, size), cells)


def _source_of_fit(fit: PopulationFit, patterns: Patterns, size: int | None) -> Resampler:
    size = true_size(size, fit.size.estimate)
    return resized(resampler(fit, patterns, "parametric", NO_SEED, size / fit.size.estimate), size)


def _require_population(fit: PopulationFit) -> None:
    require_population(
        fit, 'Refit with penalty="jeffreys", or state a truth with `params` and `size`.'
    )
    fit.require_units("A simulated population", "Simulate from a fit without them.")


def _for_family(true: Family, family: Family, cells: GroupedData, row: Row) -> GroupedData:
    """Give another family the cells of the true one, whose designs it takes over by name."""
    count = len(cells.y)
    pairs = list(zip(cells.designs, cells.offsets, strict=True))
    known = dict(zip(true.parameters, pairs, strict=True))
    if main := known.get(true.distribution.parameters[0]):
        known[family.distribution.parameters[0]] = main
    constant = intercept(count), np.zeros(count)
    designs, offsets = zip(*(known.get(name, constant) for name in family.parameters), strict=True)
    return cells._replace(designs=designs, offsets=offsets, row=row)


def stated_scenario(
    truth: Family,
    params: Mapping[str, object] | None,
    families: Sequence[Family],
    population: Population,
    columns: RowSources,
) -> Scenario:
    """Simulate a population whose members are drawn evenly from the rows of its `data`."""
    truth.distribution.require_parameters(given := {} if params is None else params, "params")
    if missing := [name for name in truth.parameters if name not in given]:
        raise InputError(
            f"A stated truth needs a value of {listing(missing)}: params={{{missing[0]!r}: ...}}."
        )
    if population.size is None and population.data is None:
        raise InputError("A stated truth needs the size of the population: pass size=1000, say.")
    frame = pd.DataFrame(index=[0]) if population.data is None else as_frame(population.data)
    size = true_size(population.size, len(frame))
    values = np.array([numbers(frame, given[name], name) for name in truth.parameters])
    true_row = _row_data(truth, frame, columns)

    models = [_matrices(one, families, frame, population, columns) for one in families]
    rows = models[0].rows
    if any((model.rows.kept != rows.kept).any() for model in models):
        raise InputError("Some rows of `data` are incomplete for some candidates only. Drop them.")
    true_row = {name: values[rows.kept] for name, values in true_row.items()}
    check_family_on(replace(rows, row=true_row), truth, needs_unseen=True)
    values = values[:, rows.kept]
    if rows.exposure is not None:
        check_arguments(truth, None, None, population.exposure)
        values[0] = _exposed(truth, values, rows.exposure)
    keys = [*(model.cell_of_row for model in models), *values, *true_row.values()]
    of_row, first = distinct_rows(keys, len(rows.y))
    truth = of_rows(truth.given(true_row), first)
    source = _source(truth, values[:, first], np.bincount(of_row) / len(of_row), size)
    patterns = (model.cells.take(model.cell_of_row[first]) for model in models)
    return Scenario(source, [cells._replace(weight=np.ones(len(first))) for cells in patterns])


def _matrices(
    family: Family,
    families: Sequence[Family],
    frame: pd.DataFrame,
    population: Population,
    columns: RowSources,
) -> ModelMatrices:
    """Build the matrices of one fitted family for all members of the population."""
    formulas, exposure = _applicable(population.formulas, family, families), population.exposure
    check_arguments(family, formulas, None, exposure)
    model = f"{_RESPONSE} ~ {formula_text.split(population.formula or '~ 1')[1]}"
    model, formulas = free_formulas(family, model, formulas)
    frame = frame.assign(**{_RESPONSE: 1.0})
    sources = row_sources(family, columns)
    rows, designs = prepare(
        model, frame, family.parameters, formulas=formulas, exposure=exposure, row_sources=sources
    )
    check_family_on(rows, family, needs_unseen=True)
    return model_matrices(rows, designs)


def _row_data(family: Family, frame: pd.DataFrame, columns: RowSources) -> Row:
    sources = row_sources(family, columns)
    row_columns(frame, sources)
    return {name: finite_numbers(frame, s, f"The row datum {name}") for name, s in sources.items()}


def _exposed(truth: Family, values: np.ndarray, exposure: PerRow) -> PerRow:
    """Return the first parameter, with the log of the exposure added to its predictor."""
    eta = predictor_of(truth.links[0], values[0]) + np.log(exposure)
    return rowwise(params_and_slopes, truth, exposure, [eta] * len(values))[0][0]


def _source(truth: Family, values: np.ndarray, share: np.ndarray, size: int) -> Resampler:
    """Make the stream of a population whose patterns have these shares and parameters."""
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
    return resized(Resampler(law, SampleSize(1, float(seen.sum())), NO_SEED), size)
