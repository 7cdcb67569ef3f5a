"""A bootstrap that searches all 6,893 models of five lists, against one search by Rcapture."""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.harness import (
    Row,
    has_r_package,
    interleaved,
    reference_dir,
    require_agreement,
    run_r,
    timed,
    wait_for,
)

_SEARCH = """
import json, sys, warnings
import pandas as pd
import capjax as cj

warnings.simplefilter("ignore", cj.CapjaxWarning)
path, criterion, replicates = sys.argv[1:]
table = pd.read_csv(path)
search = cj.compare_lists(table, list(table)[:5], weights="count", criterion=criterion)
search.bootstrap(int(replicates), kind="nonparametric", seed=1).interval("bca")
print(json.dumps(search.best.popsize.estimate))
"""
_RCAPTURE = """
table <- read.csv("{path}")
seconds <- system.time(found <- closedpMS.t(table, dfreq = TRUE, stopiflong = FALSE))[["elapsed"]]
best <- function(name) found$results[which.min(found$results[, name]), "abundance"]
cat(sprintf('{{"seconds": %f, "aic": %f, "bic": %f}}', seconds, best("AIC"), best("BIC")))
"""


def _five_lists() -> tuple[str, pd.DataFrame]:
    """Madigan and York's table, or else a simulated one of its size."""
    if (folder := reference_dir()) is not None:
        return "madigan5", pd.read_csv(folder / "data" / "lists" / "madigan5.csv")
    histories = np.random.default_rng(1).random((620, 5)) < [0.3, 0.35, 0.06, 0.45, 0.45]
    seen = pd.DataFrame(histories[histories.any(axis=1)].astype(int)).add_prefix("L")
    return "a simulated table", seen.value_counts().reset_index()


def _searches(replicates: int) -> Iterator[Row]:
    name, table = _five_lists()
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "table.csv", index=False)
        peer = None
        if has_r_package("Rcapture"):
            peer = run_r(_RCAPTURE.format(path=path.as_posix()), "Rcapture")
        for criterion in ("bic", "aic"):
            command = sys.executable, "-c", _SEARCH, path.name, criterion, str(replicates)
            wait = wait_for(command, path.parent)
            size = json.loads(wait.last_line)
            if peer:
                require_agreement(f"The N that {criterion} picks", size, peer[criterion], 1e-6)
            yield Row(
                f"{replicates:,} searches of {name} by {criterion.upper()}, and BCa, from cold",
                wait.wall,
                "one search by Rcapture",
                peer and peer["seconds"],
                target="faster",
                note="the winners' N agree" if peer else "Rcapture is not installed",
            )


def _one_model(replicates: int, rounds: int) -> Iterator[Row]:
    people = cj.datasets.overlapping_lists()
    terms = "~ . + clinic:shelter + police:hotline"
    for name, formula in {"no covariates": terms, "age": f"{terms} + clinic:age"}.items():
        fit = cj.estimate_from_lists(formula, people, list(people)[:4])
        measure = timed(partial(fit.bootstrap, replicates, seed=1, progress=False))
        with warnings.catch_warnings(action="ignore", category=cj.CapjaxWarning):
            measure()  # Compiles.
            seconds = interleaved({name: measure}, rounds)[name]
        yield Row(f"{replicates:,} replicates of one model of four lists, {name}", seconds)


def run(quick: bool) -> Iterator[Row]:
    """A row for each criterion, and two for a fixed model."""
    yield from _searches(50 if quick else 1000)
    yield from _one_model(200 if quick else 2000, 1 if quick else 5)
