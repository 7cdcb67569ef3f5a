"""`coverage`: how an estimator and its intervals fare on populations of known size."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from capjax.errors import ConvergenceWarning, InputError, choose, listing, warn, whole_number
from capjax.families.catalogue import truncated_family
from capjax.families.validation import check_distribution
from capjax.inference.intervals import Interval, tail_share
from capjax.inference.summary import Summary, Table, amount
from capjax.popsize.arrays import ArrayFit, fit_cells
from capjax.popsize.profile.interval import Profile, has_profile
from capjax.popsize.result import PopsizeResult
from capjax.popsize.simulation.scenarios import Scenario, fitted_truth, stated_truth
from capjax.popsize.size import PopulationSize
from capjax.problems.regression.data import GroupedData
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.penalty import as_penalty
from capjax.resampling.streams import CellCounts
from capjax.runtime.batching import Batcher
from capjax.runtime.compiling import round_up
from capjax.runtime.devices import Devices, local_mesh
from capjax.runtime.progress import MOST_REPLICATES, as_seed, run_with_progress
from capjax.solvers.status import Status

_INTERVALS = ("lognormal", "normal", "profile")


def coverage(
    truth: Any,
    samples: int = 1000,
    *,
    params: Mapping[str, Any] | None = None,
    size: int | None = None,
    family: Any = None,
    penalty: str | None = None,
    intervals: str | Sequence[str] | None = None,
    level: float = 0.95,
    seed: int | None = None,
    formula: str | None = None,
    data: Any = None,
    formulas: Mapping[str, str] | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> "Coverage":
    """Simulate many populations, refit them under `vmap`, and see how N and its intervals fare.

    Args:
        truth: A fit, whose formulas and penalty the refits keep; or a family or distribution.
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
        devices: As in `PopsizeResult.bootstrap`, as is `progress`.

    >>> study = cj.coverage(cj.poisson, 200, params={"lam": 0.8}, size=1000, seed=1)
    >>> study.table["coverage"].between(0.9, 0.99).to_dict()
    {'lognormal': True, 'normal': True, 'profile': True}
    """
    total, seed = whole_number("The number of samples", samples, 2, MOST_REPLICATES), as_seed(seed)
    tail_share(level)
    model = {"formula": formula, "data": data, "formulas": formulas}
    spec, population = _setting(truth, params, size, family, penalty, seed, model)
    kinds, mesh = _kinds(intervals, spec), local_mesh(devices)
    task = _Samples(spec, population, kinds, level, mesh)
    results = run_with_progress(task, total, task.batcher.call_size, mesh, progress, "sample")
    true_size = int(population.source.size.population)
    study = Coverage(spec.family.name, true_size, _frame(results, kinds), kinds, level, seed)
    if study.n_failed:
        warn(study._failed_note(), ConvergenceWarning)
    return study


def _setting(
    truth: Any,
    params: Mapping[str, Any] | None,
    size: int | None,
    family: Any,
    penalty: str | None,
    seed: int,
    model: dict[str, Any],
) -> tuple[RegressionSpec, Scenario]:
    """What to fit, and what to simulate."""
    is_fit = isinstance(truth, PopsizeResult)
    true = truth.family if is_fit else truncated_family(truth)
    fitted = true if family is None else truncated_family(family)
    for one in (true, fitted):
        check_distribution(one)
    term = truth._spec.penalty if is_fit and penalty is None else as_penalty(penalty)
    spec = RegressionSpec(fitted, penalty=term)
    if not is_fit:
        return spec, stated_truth(true, params, fitted, size, seed, **model)
    for name, value in {"params": params, **model}.items():
        if value is not None:
            raise InputError(f"A fit brings its own `{name}`. To state a truth, pass a family.")
    return spec, fitted_truth(truth, fitted, size, seed)


def _kinds(intervals: str | Sequence[str] | None, spec: RegressionSpec) -> list[str]:
    offered = _INTERVALS if has_profile(spec.family) else _INTERVALS[:2]
    wanted = (
        offered if intervals is None else [intervals] if isinstance(intervals, str) else intervals
    )
    if not wanted:
        raise InputError(f"`intervals` is empty. Choose from {listing(offered)}.")
    what = f"interval of {spec.family.name}"
    return list(dict.fromkeys(choose(what, kind, offered) for kind in wanted))


def _fit_sample(spec: RegressionSpec, shared: None, cells: GroupedData) -> ArrayFit:
    return fit_cells(spec, cells, None)


class _Samples:
    """Called with a range of sample numbers, gives their estimates and intervals."""

    def __init__(
        self, spec: RegressionSpec, truth: Scenario, kinds: Sequence[str], level: float, mesh: Mesh
    ) -> None:
        self._family, self._truth, self._kinds, self._level = spec.family, truth, kinds, level
        self._plain = spec.penalty is None
        source = truth.source
        likely = min(source.likely_cells, source.size.likely_most)
        self._capacity = round_up(likely, least=32, steps=2)
        width = sum(len(design) + 4 for design in truth.patterns.designs)
        self.batcher = Batcher(_fit_sample, spec, mesh, 8 * self._capacity * width)

    def __call__(self, low: int, high: int) -> tuple[np.ndarray, ...]:
        members = self._members(self._truth.source.tally(low, high))
        fits, seen = self.batcher(None, members), members.weight.sum(axis=1)
        limits = np.full((high - low, len(self._kinds), 2), np.nan)
        for i in np.flatnonzero(~np.isnan(fits.estimate)).tolist():
            size = PopulationSize(float(fits.estimate[i]), float(fits.se[i]), seen[i])
            limits[i] = [
                self._profile(members, fits, i, size)
                if kind == "profile"
                else size.interval(kind, self._level)
                for kind in self._kinds
            ]
        return seen, fits.estimate, fits.se, fits.status, limits

    def _members(self, tally: CellCounts) -> GroupedData:
        """Each sample's own cells, padded to one capacity, with the samples on the first axis."""
        most = int((tally.counts > 0).sum(axis=1).max())
        capacity = round_up(most, least=self._capacity, steps=2)
        counts = np.pad(tally.counts, ((0, 0), (0, capacity)))
        pattern, y = (np.pad(values, (0, capacity)) for values in (tally.pattern, tally.y))
        order = np.argsort(counts == 0, axis=1, kind="stable")[:, :capacity]
        cells = self._truth.patterns.take(pattern[order])
        return cells._replace(
            y=y[order].astype(float),
            weight=np.take_along_axis(counts, order, axis=1).astype(float),
            designs=tuple(design.swapaxes(0, 1) for design in cells.designs),
        )

    def _profile(
        self, members: GroupedData, fits: ArrayFit, i: int, size: PopulationSize
    ) -> Interval:
        cells, fit = jax.tree.map(lambda values: values[i], (members, fits))
        interior = self._plain and bool(fit.converged)
        found = Profile(self._family, cells.take(cells.weight > 0), fit.params, size, interior)
        try:
            return found.interval(self._level)
        except InputError:  # One sample without a profile is a miss, not the end of the study.
            return math.nan, math.nan


def _frame(results: tuple[np.ndarray, ...], kinds: Sequence[str]) -> pd.DataFrame:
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
        self._name, self._kinds = name, kinds
        self.size, self.samples, self.level, self.seed = size, samples, level, seed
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
                "median_width": _median(high - low),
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
        return _median(self._errors)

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
        tables = [
            Table.of_facts("", facts),
            Table(f"{100 * self.level:.4g}% intervals", rows, header),
        ]
        notes = [self._failed_note()] if self.n_failed else []
        return Summary(f"Simulation of {self._name}", tables, notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _failed_note(self) -> str:
        return (
            f"{self.n_failed:,} of {len(self.samples):,} samples gave no estimate; `samples` has "
            "their statuses. They count as misses of every interval, and are left out of the bias."
        )


def _median(values: pd.Series) -> float:
    return float(np.median(values.dropna())) if values.notna().any() else math.nan
