"""`coverage`: how an estimator and its intervals fare on populations of known size."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from capjax.errors import ConvergenceWarning, InputError, choose, listing, warn, whole_number
from capjax.inference.intervals import median, tail_share
from capjax.popsize.comparison import Comparison
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.selection.compare import CountsComparison
from capjax.popsize.estimator import KINDS
from capjax.popsize.lists.result import ListsResult
from capjax.popsize.lists.search.compare import ListsComparison
from capjax.popsize.simulation.counts import CountsExperiment
from capjax.popsize.simulation.lists import ListsExperiment
from capjax.popsize.simulation.loop import BOOTSTRAP_INTERVALS, Analysis, Experiment, SampleResults
from capjax.popsize.simulation.scenarios import FamilyLike, Options, Population, models_and_scenario
from capjax.report.summary import Summary, Table, amount
from capjax.resampling.runs.checkpoints import Folder
from capjax.resampling.runs.request import collective
from capjax.resampling.runs.run import MOST_REPLICATES
from capjax.runtime.devices import Devices
from capjax.solvers.status import Status
from capjax.tables.sources import ByRow

_REPLICATES = 500


class Coverage:
    """A simulation study of one estimator.

    Attributes:
        size: The true N.
        samples: For each sample: `n_observed`, `estimate`, `se`, `status`, and limits such as
            `lognormal_low`. The estimate is `inf` if no finite one exists, and `nan` if the fit
            failed. With several candidates these are the `winner`'s.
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
        """Report the study, to print or to publish."""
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
        notes = [failed_note(self)] if self.n_failed else []
        return Summary(f"Simulation of {self._name}", tables, notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def failed_note(study: Coverage) -> str:
    """Word the note on samples without an estimate."""
    return (
        f"{study.n_failed:,} of {len(study.samples):,} samples gave no estimate; `samples` has "
        "their statuses. They count as misses of every interval, and are left out of the bias."
    )


def coverage(
    truth: PopsizeResult | ListsResult | Comparison | FamilyLike,
    samples: int = 1000,
    *,
    params: Mapping[str, object] | None = None,
    size: int | None = None,
    family: FamilyLike | Iterable[FamilyLike] | None = None,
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
            A fit or a search of lists takes none of the arguments that describe counts.
        samples: How many populations.
        params: For a family: each parameter on its own scale, as a number, or as a column name or
            array over `data`.
        size: The true N, of which up to 10^10 may be seen. The default is a fit's estimate, or the
            number of rows of `data`.
        family: The family to fit, if it is not the true one; or candidates, as a list or "broad".
        penalty: None, or "jeffreys".
        intervals: Of the fit's own, "lognormal", "normal" and "profile", and of a bootstrap's,
            "percentile", "bca" and "basic". The default is all of its own that a family has, and
            the first two for lists. With candidates it is the winner's "lognormal", and the
            "percentile" that chooses again.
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
        usual = truth.criterion if isinstance(truth, Comparison) else "aic"
        rule = choose("criterion", criterion or usual, ("aic", "bic"))
        experiment = _experiment(truth, family, params, population, options, rule)
        if criterion is not None and not experiment.chooses:
            raise InputError('`criterion` needs several candidates, as in family="broad".')
        analysis = _analysis(experiment, intervals, level, replicates, kind)
        run = request.start(lambda: experiment.fingerprint(analysis))
        found = experiment.simulate(analysis, run)
    size, frame = int(experiment.source.size.population), _frame(found, analysis.kinds, experiment)
    study = Coverage(experiment.name, size, frame, analysis.kinds, level, run.seed)
    if study.n_failed:
        warn(failed_note(study), ConvergenceWarning)
    return study


def _experiment(
    truth: PopsizeResult | ListsResult | Comparison | FamilyLike,
    family: FamilyLike | Iterable[FamilyLike] | None,
    params: Mapping[str, object] | None,
    population: Population,
    options: Options,
    criterion: str,
) -> Experiment:
    if isinstance(truth, ListsResult | ListsComparison):
        given = {"family": family, "params": params, **population._asdict(), **options._asdict()}
        for name, value in given.items():
            if value is not None and name != "size":
                raise InputError(f"`{name}` is for counts. A fit of lists brings its own model.")
        return ListsExperiment(truth, population.size, criterion)
    of_counts = cast(PopsizeResult | CountsComparison | FamilyLike, truth)
    return CountsExperiment(
        *models_and_scenario(of_counts, family, params, population, options), criterion
    )


def _analysis(
    experiment: Experiment,
    intervals: str | Sequence[str] | None,
    level: float,
    replicates: int | None,
    kind: str | None,
) -> Analysis:
    offered = *experiment.intervals, *BOOTSTRAP_INTERVALS
    wanted = [intervals] if isinstance(intervals, str) else intervals
    if wanted is None:
        wanted = ("lognormal", "percentile") if experiment.chooses else experiment.usual_intervals
    if not wanted:
        raise InputError(f"`intervals` is empty. Choose from {listing(offered, len(offered))}.")
    count = _REPLICATES if replicates is None else replicates
    analysis = Analysis(
        list(dict.fromkeys(choose(f"interval of {experiment.name}", k, offered) for k in wanted)),
        level,
        choose("bootstrap", kind or experiment.usual_kind, KINDS),
        whole_number("The number of replicates", count, 1, MOST_REPLICATES),
    )
    if not analysis.bootstraps and (replicates, kind) != (None, None):
        raise InputError('`replicates` and `kind` need a bootstrap, as in intervals="percentile".')
    return analysis


def _frame(found: SampleResults, kinds: Sequence[str], experiment: Experiment) -> pd.DataFrame:
    columns: dict[str, object] = {
        "n_observed": found.seen.astype(np.int64),
        "estimate": found.estimate,
        "se": found.se,
        "status": np.array([str(member) for member in Status])[found.status],
    }
    if experiment.chooses:
        columns["winner"] = experiment.winners(found.winner, np.isnan(found.estimate))
    for j, kind in enumerate(kinds):
        columns[f"{kind}_low"], columns[f"{kind}_high"] = found.limits[:, j].T
    return pd.DataFrame(columns).rename_axis("sample")
