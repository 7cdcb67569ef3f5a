"""The four population-size models that are timed, and processes that run them on chosen cores."""

import multiprocessing
import os
import warnings
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache

import pandas as pd

import capjax as cj
from benchmarks.harness import dataset

FARM = "TOTAL_SUB ~ log_size + log_distance + C_TYPE"


@dataclass(frozen=True)
class Workload:
    """A model, and how many replicates take capjax and singleRcapture a few seconds."""

    data: str
    formula: str
    family: str
    replicates: int
    r_replicates: int
    formulas: Mapping[str, str] = field(default_factory=dict)

    def fit(self) -> "cj.PopsizeResult":
        """Fit the model, from the frame onward."""
        frame = table(self.data)
        return cj.estimate_popsize(self.formula, frame, self.family, formulas=self.formulas)


WORKLOADS = {
    "immigrant": Workload(
        "netherlandsimmigrant", "capture ~ gender + age + nation", "ztpoisson", 30_000, 60
    ),
    "farm-poisson": Workload("farmsubmission", FARM, "ztpoisson", 6000, 40),
    "farm-inflated": Workload(
        "farmsubmission", FARM, "ztoigeom", 2000, 6, {"omega": "~ C_TYPE + log_size"}
    ),
    "farm-negbin": Workload("farmsubmission", FARM, "ztnegbin", 2000, 8),
}


@cache
def table(name: str) -> pd.DataFrame:
    """A data set, read once."""
    return dataset(name)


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
