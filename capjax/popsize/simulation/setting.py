"""From the arguments of `coverage` to what is simulated and what is fitted to it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from capjax.errors import InputError, listing
from capjax.families.catalogue import expand_broad, names_broad, truncated_family
from capjax.families.distribution import Distribution
from capjax.families.family import Family
from capjax.families.options import configured
from capjax.families.traced.freezing import current
from capjax.inference.result import fit_of
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.selection.compare import CountsComparison
from capjax.popsize.simulation.scenarios import (
    Population,
    Scenario,
    applicable,
    compared_scenario,
    fitted_scenario,
    stated_scenario,
)
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.tables.sources import ByRow

Model = str | Family | Distribution


class Options(NamedTuple):
    """The arguments of `coverage` that belong to the fits."""

    penalty: str | None
    columns: Mapping[str, ByRow] | None
    fixed: Mapping[str, float] | None
    max_count: int | None
    censored_at: int | None


class Setting(NamedTuple):
    """The candidates by name, which may be only one, and the samples."""

    specs: dict[str, RegressionSpec]
    scenario: Scenario


def setting(
    truth: PopsizeResult | CountsComparison | Model,
    family: Model | Iterable[Model] | None,
    params: Mapping[str, object] | None,
    population: Population,
    options: Options,
) -> Setting:
    """See `coverage`."""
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
        return Setting(specs, scenario)
    if true.reads != fit.family.reads:
        raise InputError("A fit brings its own `columns`. To state a truth, pass a family.")
    fit = replace(fit, problem=replace(fit.problem, spec=replace(fit.problem.spec, family=true)))
    return Setting(specs, fitted_scenario(fit, fitted, population.size, options.columns))


def _of_comparison(comparison: CountsComparison, size: int | None, options: Options) -> Setting:
    """Let all comparable candidates compete, even one that failed on the data."""
    for name in (name for name, value in options._asdict().items() if value is not None):
        raise InputError(f"A comparison brings its own `{name}`. Pass that to cj.compare.")
    window = comparison.best.family.fit_window
    fits = {n: fit_of(one) for n, one in comparison.fits.items() if one.family.fit_window == window}
    specs = {n: RegressionSpec(f.family, terms=f.problem.spec.terms) for n, f in fits.items()}
    return Setting(specs, compared_scenario(fits, comparison.best_name, size))


def _listed(family: Model | Iterable[Model]) -> list[Family]:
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
        found.append(configured(one, own, applicable(options.fixed, one, fitted), cut_off, top))
    true = configured(true, {name: columns[name] for name in reads(true).intersection(columns)})
    return replace(true, censored_at=found[0].censored_at), found
