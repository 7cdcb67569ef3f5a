"""The calls that are timed in two versions of capjax. They use only its public names."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import capjax as cj
from benchmarks.populations import people
from benchmarks.workloads import HARD_WORKLOADS, WORKLOADS, Workload, table

Call = Callable[[], Any]


class Task(NamedTuple):
    """One row of a comparison between versions.

    Attributes:
        what: What one call does.
        prepare: From whether to be quick, to the call. That gives numbers that must agree.
    """

    what: str
    prepare: Callable[[bool], Call]


def _bootstrap(workload: Workload, quick: bool) -> Call:
    fit = workload.fit()
    count = workload.replicates // (10 if quick else 1)
    return lambda: fit.bootstrap(count, seed=1, progress=False).replicates


def _jeffreys(quick: bool) -> Call:
    fit = partial(cj.estimate_popsize, "y ~ 1", table("log-series"), "ztnegbin", penalty="jeffreys")
    return lambda: fit().popsize.estimate


@cj.distribution(rho="log")
def _yule(y: Any, rho: Any) -> Any:
    return jnp.log(rho) + gammaln(y + 1) + gammaln(rho + 1) - gammaln(y + rho + 2)


def _fit_yule(method: str) -> "cj.PopsizeResult":
    family = cj.zero_truncated(_yule)
    return cj.estimate_popsize("y ~ 1", table("yule-simon"), family, method=method)


def _influence(quick: bool) -> Call:
    return lambda: _fit_yule("newton").influence(progress=False).dfpopsize


def _irls(quick: bool) -> Call:
    return lambda: _fit_yule("irls").popsize.estimate


def _ratio(quick: bool) -> Call:
    def call() -> list[float]:
        size = cj.ratio_regression("y ~ 1", table("long-table"), weights="units").popsize
        return [size.estimate, size.se]

    return call


def _coverage(quick: bool) -> Call:
    study = partial(cj.coverage, cj.poisson, 100 if quick else 1000, params={"lam": 0.8}, size=1000)
    return lambda: study(seed=1, progress=False).samples.drop(columns="status")


def _register(formula: str, quick: bool) -> Call:
    data = people(np.random.default_rng(0), 20_000).query("y > 0")
    count = 50 if quick else 500

    def call() -> np.ndarray:
        fit = cj.estimate_popsize(formula, data)
        return fit.bootstrap(count, kind="semiparametric", seed=1, progress=False).replicates

    return call


TASKS = {
    **{
        name: Task(f"{one.replicates:,} replicates", partial(_bootstrap, one))
        for name, one in (WORKLOADS | HARD_WORKLOADS).items()
    },
    "jeffreys": Task("a penalised fit", _jeffreys),
    "yule-influence": Task("a fit and `influence()`", _influence),
    "yule-irls": Task("a fit by IRLS", _irls),
    "ratio": Task("a fit and `popsize`", _ratio),
    "coverage": Task("1,000 samples", _coverage),
    "complete-factors": Task("a fit and 500 replicates", partial(_register, "y ~ z + g")),
    "complete-continuous": Task("a fit and 500 replicates", partial(_register, "y ~ z + x")),
}


def numbers(answer: object) -> list[float]:
    """What a call gave, in a form that can pass between two versions."""
    return np.asarray(answer, dtype=float).ravel().tolist()
