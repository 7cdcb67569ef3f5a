"""The whole wait of each feature: a fresh process, with its imports and with nothing compiled."""

import json
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, Wait, has_r_package, require_agreement, wait_for
from benchmarks.sittings import sittings, write_inputs
from benchmarks.workloads import DEFAULT_REPLICATES, WORKLOADS, table

_HEADLINE = "headline/python/small"
_FORMULA = WORKLOADS["immigrant"].formula
_PATIENCE = 40.0  # Seconds, after which a sitting is stopped.
_IN_PYTHON = f"""
import json, sys, numpy as np, pandas as pd, capjax as cj
fit = cj.estimate_popsize("{_FORMULA}", pd.read_csv("immigrants.csv"))
boot = fit.bootstrap(int(sys.argv[1]), seed=1)
print(fit.summary(), boot.summary())
print(json.dumps([fit.popsize.estimate, boot.replicates.tolist()]))
"""
# The peer's default is its fastest setting for this model.
_IN_R = f"""
library(singleRcapture); set.seed(1)
fit <- estimatePopsize({_FORMULA}, read.csv("immigrants.csv"), model = ztpoisson,
    popVar = "bootstrap", controlPopVar = controlPopVar(B = as.integer(commandArgs(TRUE))))
print(summary(fit)); size <- popSizeEst(fit)
cat(sprintf("\\n[%.10g, %.10g]\\n", size$pointEstimate, median(size$boot)))
"""


def _headline(folder: Path, quick: bool) -> Row:
    """Time a whole script for the immigrants, beside singleRcapture's."""
    table("netherlandsimmigrant").to_csv(folder / "immigrants.csv", index=False)
    count = DEFAULT_REPLICATES // (10 if quick else 1)
    command = [sys.executable, "-c", _IN_PYTHON, str(count)]
    waits = [wait_for(command, folder) for _ in range(1 if quick else 3)]
    ours = statistics.median_low(waits)
    name = f"{_HEADLINE}: the immigrants and {count:,} replicates"
    if not has_r_package():
        return Row(name, ours.wall, note=f"{_cpu(ours)}; singleRcapture is not installed")
    (folder / "immigrants.R").write_text(_IN_R)
    theirs = wait_for(["Rscript", "immigrants.R", str(count)], folder)
    (size, replicates), (peer, median) = (json.loads(w.last_line) for w in (ours, theirs))
    require_agreement("The immigrants' N", size, peer, 1e-5)
    require_agreement("The median replicate", np.median(replicates), median, 3 / count**0.5)
    return Row(name, ours.wall, "singleRcapture", theirs.wall, note=_cpu(ours, theirs))


def _cpu(*waits: Wait) -> str:
    figures = ("stopped" if wait.was_stopped else f"{wait.cpu:.1f} s" for wait in waits)
    return "CPU " + " against ".join(figures)


def run(quick: bool, baseline: str | None = None, only: Sequence[str] = ()) -> Iterator[Row]:
    """Yield a row for each sitting, with its wall time, and its CPU time as the note.

    Each of `only` selects the names that have all its parts, as "plot" or "command/large" do.
    """
    every = {_HEADLINE: [], **sittings()}
    wanted = [set(one.split("/")) for one in only or ["small", "large"][: 2 - quick]]
    if unknown := [one for one in wanted if not any(one <= set(n.split("/")) for n in every)]:
        raise SystemExit(f"No sitting is {'/'.join(unknown[0])}. There are {', '.join(every)}.")
    with tempfile.TemporaryDirectory() as place:
        write_inputs(folder := Path(place))
        for name, arguments in every.items():
            if not any(one <= set(name.split("/")) for one in wanted):
                continue
            if name == _HEADLINE:
                yield _headline(folder, quick)
                continue
            ours = wait_for([sys.executable, *arguments], folder, _PATIENCE)
            if baseline is None:
                yield Row(name, ours.wall, note=_cpu(ours))
            else:
                theirs = wait_for([baseline, *arguments], folder, _PATIENCE, is_installed=True)
                yield Row(name, ours.wall, "baseline", theirs.wall, note=_cpu(ours, theirs))
