"""`coverage`: how an estimator and its intervals fare on populations of known size."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, InputError, choose, listing, warn, whole_number
from capjax.families.family import Family
from capjax.inference.intervals import tail_share
from capjax.popsize.counts.profile.interval import has_profile
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.schemes import KINDS, usual_kind
from capjax.popsize.counts.selection.compare import Comparison
from capjax.popsize.simulation.identity import describe_simulation
from capjax.popsize.simulation.result import Coverage, failed_note
from capjax.popsize.simulation.samples import Findings, Samples
from capjax.popsize.simulation.scenarios import Population, Scenario
from capjax.popsize.simulation.setting import Model, Options, setting
from capjax.popsize.simulation.studies import BOOTSTRAP_INTERVALS, Analysis, Studies
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.resampling.runs.run import MOST_REPLICATES, Run
from capjax.runtime.devices import Devices
from capjax.solvers.status import Status
from capjax.tables.sources import ByRow

_INTERVALS = ("lognormal", "normal", "profile")
_REPLICATES = 500


def coverage(
    truth: PopsizeResult | Comparison | Model,
    samples: int = 1000,
    *,
    params: Mapping[str, object] | None = None,
    size: int | None = None,
    family: Model | Iterable[Model] | None = None,
    penalty: str | None = None,
    intervals: str | Sequence[str] | None = None,
    replicates: int | None = None,
    kind: str | None = None,
    criterion: str | None = None,
    level: float = 0.95,
    seed: int | None = None,
    formula: str | None = None,
    data: object = None,
    formulas: Mapping[str, str] | None = None,
    exposure: ByRow = None,
    columns: Mapping[str, ByRow] | None = None,
    fixed: Mapping[str, float] | None = None,
    max_count: int | None = None,
    censored_at: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
    checkpoint: Folder = None,
) -> Coverage:
    """Simulate many populations, fit them, and see how N and its intervals fare.

    Args:
        truth: A fit, whose formulas and options the refits keep; a comparison, whose winner
            is then true and whose candidates compete in each sample; or a family or distribution.
        samples: How many populations.
        params: For a family: each parameter on its own scale, as a number, or as a column name or
            array over `data`.
        size: The true N. The default is a fit's estimate, or the number of rows of `data`.
        family: The family to fit, if it is not the true one; or candidates, as a list or "broad".
        penalty: None, or "jeffreys".
        intervals: Of the fit's own, "lognormal", "normal" and "profile", and of a bootstrap's,
            "percentile", "bca" and "basic". The default is all of its own that a family has. With
            candidates it is the winner's "lognormal", and the "percentile" that chooses again.
        replicates: Those of each sample's bootstrap: 500 by default. `kind` is its scheme, by
            default that of the fit's or the comparison's `bootstrap`.
        criterion: What chooses among candidates: "aic", "bic", or by default the comparison's.
        level: The confidence level.
        seed: Sample i depends only on the seed and i. None picks one and records it.
        formula: For a family: the terms to fit, such as "~ age". `formulas` are those of further
            parameters, and `data` the covariates of the whole population, seen and unseen.
        exposure: For a family: each member's time at risk. `params` are those of one unit of it.
        columns: As in `estimate_popsize`, for the true and the fitted family.
        fixed: What the refits hold. It also gives the truth any value that `params` lacks.
        max_count: The cut-off of the refits. Counts are drawn from the whole law.
        censored_at: The top class of every sample.
        devices: As in `PopsizeResult.bootstrap`, as are `progress` and `checkpoint`.

    >>> study = cj.coverage(cj.poisson, 200, params={"lam": 0.8}, size=1000, seed=1)
    >>> study.table["coverage"].between(0.9, 0.99).to_dict()
    {'lognormal': True, 'normal': True, 'profile': True}
    """
    with collective(samples, seed, None, devices, progress, checkpoint, noun="sample") as request:
        whole_number("The number of samples", samples, 2, MOST_REPLICATES)
        tail_share(level)
        population = Population(size, formula, data, formulas, exposure)
        options = Options(penalty, columns, fixed, max_count, censored_at)
        specs, scenario = setting(truth, family, params, population, options)
        usual = truth.criterion if isinstance(truth, Comparison) else "aic"
        analysis = _analysis(specs, intervals, level, replicates, kind, criterion, usual)
        run = request.start(partial(describe_simulation, specs, scenario, analysis))
        found = _findings(specs, scenario.seeded(run.seed), analysis, run)
    name = next(iter(specs))
    if len(specs) > 1:
        name = f"the choice among {len(specs)} candidates by {analysis.criterion.upper()}"
    frame = _frame(found, analysis.kinds, list(specs))
    size = int(scenario.source.size.population)
    study = Coverage(name, size, frame, analysis.kinds, level, run.seed)
    if study.n_failed:
        warn(failed_note(study), ConvergenceWarning)
    return study


def _analysis(
    specs: Mapping[str, RegressionSpec],
    intervals: str | Sequence[str] | None,
    level: float,
    replicates: int | None,
    kind: str | None,
    criterion: str | None,
    usual_criterion: str,
) -> Analysis:
    several = len(specs) > 1
    family = next(iter(specs.values())).family
    kinds = _kinds(intervals, family, several=several)
    if set(kinds).isdisjoint(BOOTSTRAP_INTERVALS) and (replicates, kind) != (None, None):
        raise InputError('`replicates` and `kind` need a bootstrap, as in intervals="percentile".')
    if not several and criterion is not None:
        raise InputError('`criterion` needs several candidates, as in family="broad".')
    count = _REPLICATES if replicates is None else replicates
    return Analysis(
        kinds,
        level,
        choose("criterion", criterion or usual_criterion, ("aic", "bic")),
        choose("bootstrap", kind or ("semiparametric" if several else usual_kind(family)), KINDS),
        whole_number("The number of replicates", count, 1, MOST_REPLICATES),
    )


def _findings(
    specs: Mapping[str, RegressionSpec], scenario: Scenario, analysis: Analysis, run: Run
) -> Findings:
    """Samples that are bootstrapped, or fitted by several candidates, are taken one by one."""
    if len(specs) > 1 or not set(analysis.kinds).isdisjoint(BOOTSTRAP_INTERVALS):
        each = Run(analysis.replicates, run.seed, None, run.mesh, False, is_divisible=False)
        studies = Studies(specs, scenario, analysis, each)
        return Findings(**run.map(lambda *ends: studies(*ends)._asdict(), 1))
    (spec,) = specs.values()
    samples = Samples(spec, scenario, analysis.kinds, analysis.level, run)
    plan = samples.plan
    return Findings(**run.map(lambda *ends: samples(*ends)._asdict(), plan.size, plan.host_bytes))


def _kinds(intervals: str | Sequence[str] | None, family: Family, *, several: bool) -> list[str]:
    own = _INTERVALS if has_profile(family) else _INTERVALS[:2]
    offered = *own, *BOOTSTRAP_INTERVALS
    wanted = [intervals] if isinstance(intervals, str) else intervals
    if wanted is None:
        wanted = ("lognormal", "percentile") if several else own
    if not wanted:
        raise InputError(f"`intervals` is empty. Choose from {listing(offered, len(offered))}.")
    what = f"interval of {family.name}"
    return list(dict.fromkeys(choose(what, kind, offered) for kind in wanted))


def _frame(found: Findings, kinds: Sequence[str], candidates: Sequence[str]) -> pd.DataFrame:
    columns: dict[str, object] = {
        "n_observed": found.seen.astype(np.int64),
        "estimate": found.estimate,
        "se": found.se,
        "status": np.array([str(member) for member in Status])[found.status],
    }
    if len(candidates) > 1:
        columns["winner"] = pd.Categorical.from_codes(found.winner, pd.Index(candidates))
    for j, kind in enumerate(kinds):
        columns[f"{kind}_low"], columns[f"{kind}_high"] = found.limits[:, j].T
    return pd.DataFrame(columns).rename_axis("sample")
