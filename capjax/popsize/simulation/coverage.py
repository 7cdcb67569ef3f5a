"""`coverage`: how an estimator and its intervals fare on populations of known size."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, InputError, choose, listing, warn, whole_number
from capjax.families.catalogue import truncated_family
from capjax.families.distribution import Distribution
from capjax.families.family import Family
from capjax.families.options import configured
from capjax.families.traced.freezing import current
from capjax.inference.intervals import median, tail_share
from capjax.inference.result import fit_of
from capjax.inference.summary import Summary, Table, amount
from capjax.popsize.profile.interval import has_profile
from capjax.popsize.result import PopsizeResult
from capjax.popsize.simulation.samples import Samples
from capjax.popsize.simulation.scenarios import Scenario, fitted_scenario, stated_scenario
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.runtime.devices import Devices
from capjax.runtime.progress import MOST_REPLICATES, Run
from capjax.solvers.status import Status
from capjax.tables.sources import ByRow
from capjax.typing import Array

Model = str | Family | Distribution
_INTERVALS = ("lognormal", "normal", "profile")


def coverage(
    truth: PopsizeResult | Model,
    samples: int = 1000,
    *,
    params: Mapping[str, object] | None = None,
    size: int | None = None,
    family: Model | None = None,
    penalty: str | None = None,
    intervals: str | Sequence[str] | None = None,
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
) -> "Coverage":
    """Simulate many populations, refit them under `vmap`, and see how N and its intervals fare.

    Args:
        truth: A fit, whose formulas and options the refits keep; or a family or distribution.
        samples: How many populations.
        params: For a family: each parameter on its own scale, as a number, or as a column name or
            array over `data`.
        size: The true N. The default is a fit's estimate, or the number of rows of `data`.
        family: The family to fit, if it is not the true one.
        penalty: None, or "jeffreys".
        intervals: Of "lognormal", "normal" and "profile". The default is all that the family has.
            The profile takes most of the time.
        level: The confidence level.
        seed: Sample i depends only on the seed and i. None picks one and records it.
        formula: For a family: the terms to fit, such as "~ age". `formulas` are those of further
            parameters, and `data` the covariates of the whole population, seen and unseen.
        exposure: For a family: each member's time at risk. `params` are those of one unit of it.
        columns: As in `estimate_popsize`, for the true and the fitted family.
        fixed: What the refits hold. It also gives the truth any value that `params` lacks.
        max_count: The cut-off of the refits. Counts are drawn from the whole law.
        censored_at: The top class of every sample.
        devices: As in `PopsizeResult.bootstrap`, as is `progress`.

    >>> study = cj.coverage(cj.poisson, 200, params={"lam": 0.8}, size=1000, seed=1)
    >>> study.table["coverage"].between(0.9, 0.99).to_dict()
    {'lognormal': True, 'normal': True, 'profile': True}
    """
    whole_number("The number of samples", samples, 2, MOST_REPLICATES)
    run = Run.of(samples, seed, None, devices, progress)._replace(noun="sample")
    tail_share(level)
    model = {"formula": formula, "data": data, "formulas": formulas, "exposure": exposure}
    options = _Options(columns, fixed, max_count, censored_at)
    spec, scenario = _setting(truth, params, size, family, penalty, run.seed, model, options)
    kinds = _kinds(intervals, spec)
    task = Samples(spec, scenario, kinds, level, run)
    table = _frame(run.map(task, task.refitter.batcher.call_size), kinds)
    size = int(scenario.source.size.population)
    study = Coverage(spec.family.name, size, table, kinds, level, run.seed)
    if study.n_failed:
        warn(_failed_note(study), ConvergenceWarning)
    return study


class _Options(NamedTuple):
    columns: Mapping[str, ByRow] | None
    fixed: Mapping[str, float] | None
    max_count: int | None
    censored_at: int | None


def _families(true: Family, family: Model | None, options: _Options) -> tuple[Family, Family]:
    """The true and the fitted family. They share their censoring, and by default their cut-off."""
    fitted = true if family is None else truncated_family(family)
    columns = dict(options.columns or {})
    own = {*true.reads, *true.distribution.optional}
    other = {*fitted.reads, *fitted.distribution.optional}
    top = options.censored_at or true.censored_at or fitted.censored_at
    of_fitted = {
        name: source for name, source in columns.items() if name in other or name not in own
    }
    fitted = configured(fitted, of_fitted, options.fixed, options.max_count or true.max_count, top)
    true = configured(true, {name: columns[name] for name in own.intersection(columns)})
    return replace(true, censored_at=fitted.censored_at), fitted


def _setting(
    truth: PopsizeResult | Model,
    params: Mapping[str, object] | None,
    size: int | None,
    family: Model | None,
    penalty: str | None,
    seed: int,
    model: dict[str, Any],
    options: _Options,
) -> tuple[RegressionSpec, Scenario]:
    """What to fit, and what to simulate."""
    fit = fit_of(truth) if isinstance(truth, PopsizeResult) else None
    true = truth.family if isinstance(truth, PopsizeResult) else truncated_family(truth)
    true, fitted = _families(true, family, options)
    if fit is None or family is not None:  # A fit keeps its function as it was.
        fitted = current(fitted)
    term = fit.problem.spec.penalty if fit and penalty is None else as_penalty(penalty)
    spec = RegressionSpec(fitted, penalty=term)
    if fit is None:
        held = {name: value for name, value in fitted.fixed.items() if name in true.parameters}
        params = {**held, **params} if isinstance(params, Mapping) else params or held
        model |= {"columns": options.columns}
        return spec, stated_scenario(current(true), params, fitted, size, seed, **model)
    for name, value in {"params": params, **model}.items():
        if value is not None:
            raise InputError(f"A fit brings its own `{name}`. To state a truth, pass a family.")
    if true.reads != fit.family.reads:
        raise InputError("A fit brings its own `columns`. To state a truth, pass a family.")
    fit = replace(fit, problem=replace(fit.problem, spec=replace(fit.problem.spec, family=true)))
    return spec, fitted_scenario(fit, fitted, size, seed, options.columns)


def _kinds(intervals: str | Sequence[str] | None, spec: RegressionSpec) -> list[str]:
    offered = _INTERVALS if has_profile(spec.family) else _INTERVALS[:2]
    wanted = [intervals] if isinstance(intervals, str) else intervals
    wanted = offered if wanted is None else wanted
    if not wanted:
        raise InputError(f"`intervals` is empty. Choose from {listing(offered)}.")
    what = f"interval of {spec.family.name}"
    return list(dict.fromkeys(choose(what, kind, offered) for kind in wanted))


def _frame(results: tuple[Array, ...], kinds: Sequence[str]) -> pd.DataFrame:
    seen, estimate, se, status, limits = results
    columns = {"n_observed": seen.astype(np.int64), "estimate": estimate, "se": se}
    columns["status"] = np.array([str(member) for member in Status])[status]
    for j, kind in enumerate(kinds):
        columns[f"{kind}_low"], columns[f"{kind}_high"] = limits[:, j].T
    return pd.DataFrame(columns).rename_axis("sample")


class Coverage:
    """A simulation study of one estimator.

    Attributes:
        size: The true N.
        samples: For each sample: `n_observed`, `estimate`, `se`, `status`, and limits such as
            `lognormal_low`. The estimate is `inf` if no finite one exists, and `nan` if the fit
            failed.
        level: The confidence level.
        seed: The seed that reproduces the samples.
    """

    def __init__(
        self, name: str, size: int, samples: pd.DataFrame, kinds: list[str], level: float, seed: int
    ) -> None:
        self._name = name
        self._kinds = kinds
        self.size = size
        self.samples = samples
        self.level = level
        self.seed = seed
        self._errors = samples["estimate"].dropna() - size

    @property
    def table(self) -> pd.DataFrame:
        """For each interval: its `coverage` with the Monte-Carlo error `mc_se`, and `median_width`.

        `too_low`, `too_high` and `unbounded` are the shares of intervals that lie below the truth,
        lie above it, and have no upper limit. A sample whose fit failed counts as a miss.
        """
        rows = {}
        for kind in self._kinds:
            low, high = self.samples[f"{kind}_low"], self.samples[f"{kind}_high"]
            share = ((low <= self.size) & (high >= self.size)).mean()
            rows[kind] = {
                "coverage": share,
                "mc_se": math.sqrt(share * (1 - share) / len(low)),
                "too_low": (high < self.size).mean(),
                "too_high": (low > self.size).mean(),
                "unbounded": np.isinf(high).mean(),
                "median_width": median((high - low).to_numpy()),
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("interval")

    @property
    def bias(self) -> float:
        """The mean estimate less the true N. It is infinite if any estimate is."""
        return float(self._errors.mean())

    @property
    def bias_se(self) -> float:
        """The Monte-Carlo error of `bias`."""
        return math.inf if self.n_infinite else float(self._errors.sem())

    @property
    def median_bias(self) -> float:
        """The median estimate less the true N."""
        return median(self._errors.to_numpy())

    @property
    def rmse(self) -> float:
        """The root mean square error of the estimates."""
        return math.sqrt((self._errors**2).mean())

    @property
    def n_infinite(self) -> int:
        """The number of samples with no finite estimate."""
        return int(np.isinf(self._errors).sum())

    @property
    def n_failed(self) -> int:
        """The number of samples whose fit failed."""
        return len(self.samples) - len(self._errors)

    def summary(self) -> Summary:
        """A report of the study, as text and as HTML."""
        facts = {
            "Samples": f"{len(self.samples):,} (seed {self.seed})",
            "True N": f"{self.size:,}",
            "Bias": f"{amount(self.bias)} (Monte-Carlo error {amount(self.bias_se)})",
            "Median bias": amount(self.median_bias),
            "Root mean square error": amount(self.rmse),
            "No finite estimate": f"{self.n_infinite:,}",
            "Failed": f"{self.n_failed:,}",
        }
        rows = [
            (kind, *(f"{share:.1%}" for share in shares), amount(width))
            for kind, *shares, width in self.table.itertuples()
        ]
        header = ("", "coverage", "error", "too low", "too high", "unbounded", "median width")
        intervals = Table(f"{100 * self.level:.4g}% intervals", rows, header)
        tables = [Table.of_facts("", facts), intervals]
        notes = [_failed_note(self)] if self.n_failed else []
        return Summary(f"Simulation of {self._name}", tables, notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _failed_note(study: Coverage) -> str:
    return (
        f"{study.n_failed:,} of {len(study.samples):,} samples gave no estimate; `samples` has "
        "their statuses. They count as misses of every interval, and are left out of the bias."
    )
