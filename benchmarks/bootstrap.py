"""Time per parametric replicate, compilation excluded, beside singleRcapture on one core each."""

import tempfile
import time
from concurrent.futures import Executor
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, has_singlercapture, interleaved, require_agreement, run_r
from benchmarks.workloads import WORKLOADS, cores, process_on, table

TARGETS = {"immigrant": 200, "farm-poisson": 50, "farm-inflated": 100, "farm-negbin": 100}
R_SETTINGS = {
    "default": "",
    "optim BFGS": ', fittingMethod = "optim", bootstrapFitcontrol = '
    'controlMethod(optimMethod = "BFGS", silent = TRUE)',
}


def time_capjax(name: str, replicates: int) -> tuple[float, np.ndarray]:
    """Seconds per replicate of a whole call of `bootstrap`, and the replicates."""
    fit = WORKLOADS[name].fit()
    start = time.perf_counter()
    boot = fit.bootstrap(replicates, seed=1, progress=False)
    return (time.perf_counter() - start) / replicates, boot.replicates


def time_r(name: str, setting: str, replicates: int, start: list[float]) -> dict[str, list[float]]:
    """Seconds per replicate in R, its estimate and its replicates. Only the bootstrap is timed."""
    workload = WORKLOADS[name]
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
            cat(sprintf('\\n{{"seconds": %g, "estimate": %.10g, "replicates": [%s]}}\\n',
                seconds / {replicates}, size$pointEstimate, paste(size$boot, collapse = ",")))
        """)


def _rows(name: str, one: Executor, every: Executor, quick: bool) -> list[Row]:
    workload, fit = WORKLOADS[name], WORKLOADS[name].fit()
    count = workload.replicates // (10 if quick else 1)
    ours, _ = (pool.submit(time_capjax, name, count).result()[1] for pool in (one, every))

    def r_seconds(setting: str, replicates: int) -> float:
        theirs = one.submit(time_r, name, setting, replicates, fit.params.tolist()).result()
        require_agreement(f"N of {name}", fit.popsize.estimate, theirs["estimate"], 1e-4)
        place = (ours < np.median(theirs["replicates"])).mean()
        if abs(place - 0.5) > 2 / np.sqrt(replicates) + np.isinf(ours).mean() / 2:
            raise SystemExit(f"{name}: R's median replicate is at capjax's quantile {place:.3f}.")
        return theirs["seconds"]

    contenders = {
        "one": lambda: one.submit(time_capjax, name, count).result()[0],
        "every": lambda: every.submit(time_capjax, name, count).result()[0],
    }
    trial = {}
    if has_singlercapture():
        # R's default can take a minute for one replicate, so it is repeated only where it wins.
        few = 2 if workload.r_replicates < 10 else workload.r_replicates
        tried = ["optim BFGS"] if quick and few == 2 else R_SETTINGS
        trial = {setting: r_seconds(setting, few) for setting in tried}
        best = min(trial, key=trial.__getitem__)
        contenders["R"] = lambda: r_seconds(best, workload.r_replicates)
    times = interleaved(contenders, 1 if quick else 3)
    note = "singleRcapture is not installed"
    if trial:
        note = f"fastest setting: {best}; default {trial.get('default', np.nan):.3g} s; N agrees"
    title = f"Bootstrap replicate, {name}"
    return [
        Row(title, times["one"], "singleRcapture", times.get("R"), "s", f"{TARGETS[name]}x", note),
        Row(
            f"{title}, {len(cores())} cores", times["every"], "one core", times["one"], "s", "1.6x"
        ),
    ]


def run(quick: bool) -> list[Row]:
    """Two rows for each workload: against R, and all cores against one."""
    with process_on(1) as one, process_on(len(cores())) as every:
        return [row for name in WORKLOADS for row in _rows(name, one, every, quick)]
