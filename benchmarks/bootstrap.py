"""Whole default calls of `bootstrap`, compilation excluded, beside singleRcapture on one core."""

import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from benchmarks.harness import (
    Row,
    compiled_route,
    has_r_package,
    interleaved,
    require_agreement,
    run_r,
)
from benchmarks.workloads import (
    DEFAULT_REPLICATES,
    HARD_WORKLOADS,
    WORKLOADS,
    cores,
    process_on,
    table,
)

EVERY_WORKLOAD = WORKLOADS | HARD_WORKLOADS
_SLOW_IN_R = 10  # With fewer replicates than this, R's default can take a minute for each.
R_SETTINGS = {
    "default": "",
    "optim BFGS": ', fittingMethod = "optim", bootstrapFitcontrol = '
    'controlMethod(optimMethod = "BFGS", silent = TRUE)',
}


def time_capjax(name: str, replicates: int) -> tuple[float, np.ndarray]:
    """The seconds of a whole call of `bootstrap`, and its replicates."""
    fit = EVERY_WORKLOAD[name].fit()
    start = time.perf_counter()
    with compiled_route():
        boot = fit.bootstrap(replicates, seed=1, progress=False)
    return time.perf_counter() - start, boot.replicates


def time_r(name: str, setting: str, replicates: int, start: list[float]) -> dict[str, list[float]]:
    """The seconds of one replicate in R, its log-likelihood and its replicates."""
    workload = EVERY_WORKLOAD[name]
    model = ", ".join(f"{key}Formula = {text}" for key, text in workload.formulas.items())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        table(workload.data).to_csv(path, index=False)
        return run_r(f"""
            set.seed(1)
            fit <- estimatePopsize({workload.formula}, read.csv("{path.as_posix()}"),
                model = {workload.family}, method = "IRLS", controlModel = controlModel({model}),
                controlMethod = controlMethod(coefStart = c({", ".join(map(repr, start))})))
            seconds <- system.time(size <- redoPopEstimation(fit, popVar = "bootstrap",
                control = controlPopVar(B = {replicates}{R_SETTINGS[setting]})))[3]
            cat(sprintf('\\n{{"seconds": %g, "llf": %.10g, "replicates": [%s]}}\\n',
                seconds / {replicates}, logLik(fit), paste(pmin(size$boot, 1e300), collapse = ",")))
        """)


def _rows(name: str, one: Executor, every: Executor, quick: bool) -> Iterator[Row]:
    workload = EVERY_WORKLOAD[name]
    fit = workload.fit()
    count = DEFAULT_REPLICATES // (10 if quick else 1)
    pools = {"one": one, "every": every} if name in WORKLOADS else {"one": one}
    for pool in pools.values():  # Compiles.
        ours = pool.submit(time_capjax, name, count).result()[1]

    def r_seconds(setting: str, replicates: int) -> float:
        """For as many replicates as capjax runs."""
        theirs = one.submit(time_r, name, setting, replicates, fit.params.tolist()).result()
        require_agreement(f"The log-likelihood of {name}", fit.llf, theirs["llf"], 1e-6)
        place = (ours < np.median(theirs["replicates"])).mean()
        allowed = 2 / math.sqrt(replicates) + np.isinf(ours).mean() / 2
        if abs(place - 0.5) > allowed:
            raise SystemExit(f"{name}: R's median replicate is at capjax's quantile {place:.3f}.")
        return count * theirs["seconds"]

    contenders = {
        key: lambda pool=pool: pool.submit(time_capjax, name, count).result()[0]
        for key, pool in pools.items()
    }
    note = "singleRcapture is not installed"
    if not workload.r_replicates:
        note = "singleRcapture lacks the model"
    elif not math.isfinite(fit.popsize.estimate):
        note = "singleRcapture is not run where N is infinite"
    elif has_r_package():
        is_slow = workload.r_replicates < _SLOW_IN_R
        tried = ["optim BFGS"] if quick and is_slow else R_SETTINGS
        trial = {key: r_seconds(key, 2 if is_slow else workload.r_replicates) for key in tried}
        best = min(trial, key=trial.__getitem__)
        contenders["R"] = lambda: r_seconds(best, workload.r_replicates)
        note = f"R scaled from {workload.r_replicates} replicates by its fastest setting, {best}"
    times = interleaved(contenders, 1 if quick else 3)
    title = f"{count:,} replicates, {name}"
    yield Row(title, times["one"], "singleRcapture", times.get("R"), note=note)
    if "every" in times:
        title += f", {len(cores())} cores"
        yield Row(title, times["every"], "one core", times["one"], target="1.6x")


def run(quick: bool, only: Sequence[str] = ()) -> Iterator[Row]:
    """A row against R for each workload; for the main four, another of all cores against one."""
    with process_on(1) as one, process_on(len(cores())) as every:
        for name in EVERY_WORKLOAD:
            if not only or name in only:
                yield from _rows(name, one, every, quick)
