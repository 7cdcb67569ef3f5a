"""The population-size models whose bootstraps are timed, and processes on chosen cores."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.harness import dataset

FARM = "TOTAL_SUB ~ log_size + log_distance + C_TYPE"
DEFAULT_REPLICATES = 2000


@dataclass(frozen=True)
class Workload:
    """A model to bootstrap.

    Attributes:
        r_replicates: How many take singleRcapture a few seconds. Zero if it lacks the model.
        replicates: Those of one call. Where the default would take minutes, there are fewer.
        options: Further arguments of the fit.
    """

    data: str
    formula: str
    family: str
    r_replicates: int = 0
    replicates: int = DEFAULT_REPLICATES
    formulas: Mapping[str, str] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def fit(self) -> "cj.PopsizeResult":
        """Fit the model, from the frame onward."""
        family = cj.zero_truncated(cj.binomial("T")) if self.family == "binomial" else self.family
        frame = table(self.data)
        return cj.estimate_popsize(
            self.formula, frame, family, formulas=self.formulas, **self.options
        )


WORKLOADS = {
    "immigrant": Workload(
        "netherlandsimmigrant", "capture ~ gender + age + nation", "ztpoisson", 60
    ),
    "farm-poisson": Workload("farmsubmission", FARM, "ztpoisson", 40),
    "farm-inflated": Workload(
        "farmsubmission", FARM, "ztoigeom", 6, formulas={"omega": "~ C_TYPE + log_size"}
    ),
    "farm-negbin": Workload("farmsubmission", FARM, "ztnegbin", 8),
}
HARD_WORKLOADS = {
    "carcass-poisson": Workload("carcassubmission", FARM, "ztpoisson", 40),
    "carcass-negbin": Workload("carcassubmission", FARM, "ztnegbin", 4),
    "carcass-oiztnegbin": Workload("carcassubmission", FARM, "oiztnegbin", 2, 200),
    "carcass-zthurdlenegbin": Workload("carcassubmission", FARM, "zthurdlenegbin", 2, 200),
    "carcass-com": Workload("carcassubmission", FARM, "ztcom_poisson", 0, 32),
    "carcass-lognormal": Workload("carcassubmission", FARM, "ztpoisson_lognormal", 0, 200),
    "carcass-mixture": Workload("carcassubmission", FARM, "ztpoisson_mixture", 0, 200),
    "table-mixture": Workload("poisson", "y ~ 1", "ztpoisson_mixture", 0, 500),
    "300-levels": Workload("levels", "y ~ level", "ztpoisson", 2, 200),
    "farm-censored": Workload("farmsubmission", FARM, "ztnegbin", options={"censored_at": 25}),
    "farm-cut-off": Workload("farmsubmission", FARM, "ztnegbin", options={"max_count": 10}),
    "row-data": Workload("occasions", "y ~ x", "binomial"),
}


def _poisson(rng: np.random.Generator) -> dict[str, Any]:
    return {"y": rng.poisson(1.2, 3000)}


def _levels(rng: np.random.Generator) -> dict[str, Any]:
    level = rng.integers(300, size=15_500)
    rate = np.exp(rng.normal(0.4, 0.2, 300))[level]
    return {"y": rng.poisson(rate), "level": [f"L{j:03}" for j in level]}


def _occasions(rng: np.random.Generator) -> dict[str, Any]:
    x, occasions = rng.normal(size=18_000), rng.integers(4, 13, 18_000)
    return {"y": rng.binomial(occasions, 1 / (1 + np.exp(1.8 - 0.4 * x))), "x": x, "T": occasions}


def _log_series(rng: np.random.Generator) -> dict[str, Any]:
    return {"y": rng.logseries(0.99, 1000)}


def _yule_simon(rng: np.random.Generator) -> dict[str, Any]:
    return {"y": rng.geometric(np.exp(-rng.exponential(1 / 2.0, 4000))) - 1}


def _long_table(rng: np.random.Generator) -> dict[str, Any]:
    count = np.arange(1, 4001)
    return {"y": count, "units": 1 + rng.poisson(1e6 / count**1.5)}


_SIMULATED: dict[str, Callable[[np.random.Generator], dict[str, Any]]] = {
    "poisson": _poisson,
    "levels": _levels,
    "occasions": _occasions,
    "log-series": _log_series,
    "yule-simon": _yule_simon,
    "long-table": _long_table,
}


@cache
def table(name: str) -> pd.DataFrame:
    """One of singleRcapture's data sets, or the observed units of a simulated one."""
    if name not in _SIMULATED:
        return dataset(name)
    return pd.DataFrame(_SIMULATED[name](np.random.default_rng(0))).query("y > 0")


def cores() -> list[int]:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def confine(count: int) -> None:
    """Keep this process, and those it starts, to `count` cores, where the system allows it."""
    warnings.simplefilter("ignore", cj.BoundaryWarning)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores()[:count])


def process_on(count: int) -> ProcessPoolExecutor:
    """A fresh process that is confined to `count` cores before JAX starts its threads."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), confine, (count,))
