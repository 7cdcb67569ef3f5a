"""The calls that are timed in two versions of capjax. They use only its public names."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import capjax as cj
from benchmarks.workloads import FARM, HARD_WORKLOADS, WORKLOADS, Workload, table

Call = Callable[[], Any]


class Task(NamedTuple):
    """One row of a comparison between versions.

    Attributes:
        what: What one call does.
        prepare: From whether to be quick, to the call. That gives numbers that must agree.
        target: How many times faster than release a62fe0b it should be.
        with_compilation: Whether the first call of a process is timed, and not a later one.
        is_released: Whether release a62fe0b can run it.
    """

    what: str
    prepare: Callable[[bool], Call]
    target: float | None = None
    with_compilation: bool = False
    is_released: bool = True


def _bootstrap(workload: Workload, quick: bool) -> Call:
    fit = workload.fit()
    count = workload.replicates // (10 if quick else 1)

    def call() -> Any:
        boot = fit.bootstrap(count, seed=1, progress=False)
        return boot.estimate if workload.has_ties else boot.replicates

    return call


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


def _lindley(y: Any, theta: Any) -> Any:
    return 2 * jnp.log(theta) + jnp.log(y + theta + 2) - (y + 3) * jnp.log1p(theta)


def _negbin(y: Any, mu: Any, r: Any) -> Any:
    choices = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return choices + r * jnp.log(r / (r + mu)) + y * jnp.log(mu / (r + mu))


def _edit(function: Callable[..., Any], links: dict[str, Any], replicates: int, _: bool) -> Call:
    """A user has fitted another family to the farms, and now writes this one."""

    def use(family: Any) -> Any:
        fit = cj.estimate_popsize(FARM, table("farmsubmission"), family)
        str(fit.summary())
        if not replicates:
            return fit.popsize.estimate
        return fit.bootstrap(replicates, seed=1, progress=False).replicates

    use("ztpoisson")
    return lambda: use(cj.zero_truncated(cj.distribution(**links)(function)))


def _bootstraps(workloads: dict[str, Workload]) -> dict[str, Task]:
    return {
        name: Task(
            f"{one.replicates:,} replicates",
            partial(_bootstrap, one),
            one.target,
            is_released=not one.options and one.family != "binomial",
        )
        for name, one in workloads.items()
    }


_NEW_FAMILIES = {
    "lindley": (_lindley, {"theta": "log"}),
    "negbin": (_negbin, {"mu": "log", "r": "log"}),
}
TASKS = {
    **_bootstraps(WORKLOADS),
    **_bootstraps(HARD_WORKLOADS),
    "jeffreys": Task("a penalised fit", _jeffreys, 5),
    "jeffreys-first": Task("the same, compilation included", _jeffreys, 5, with_compilation=True),
    "yule-influence": Task("a fit and `influence()`", _influence, 10),
    "yule-irls": Task("a fit by IRLS", _irls, 10),
    "ratio": Task("a fit and `popsize`", _ratio, 100),
    "coverage": Task("1,000 samples", _coverage, 4),
    **{
        f"new-{name}-{until}": Task(
            "compilation included", partial(_edit, *law, count), target, with_compilation=True
        )
        for name, law in _NEW_FAMILIES.items()
        for until, count, target in (("summary", 0, 2), ("bootstrap", 200, 1.4))
    },
}


def numbers(answer: object) -> list[float]:
    """What a call gave, in a form that can pass between two versions."""
    return np.asarray(answer, dtype=float).ravel().tolist()
