"""Leave-one-out influence on the 12,036 farms, against singleRcapture's `dfpopsize`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import capjax as cj
from benchmarks.harness import (
    Row,
    dataset,
    has_r_package,
    interleaved,
    require_agreement,
    run_r,
    timed,
)

FORMULA = "TOTAL_SUB ~ log_size + log_distance + C_TYPE"

# The peer's dfpopsize is two loops over the rows: a refit for each, then N for each. Both are timed
# on all the farms, and scaled up if the time limit cuts them short. Its default refit is a
# few scoring steps, so the answers are compared on a small sample with the refits run to the end.
_PEER = """
farms <- read.csv("{path}")
model <- function(data) estimatePopsize({formula}, data = data, model = "ztgeom", method = "IRLS")
fit <- model(farms)
refits <- system.time(log <- capture.output(try(silent = TRUE, {{
  setTimeLimit(elapsed = {budget}); invisible(dfbeta(fit, trace = TRUE))
}})))[["elapsed"]]
setTimeLimit()
rows <- sum(grepl("Removing", log))
sizes <- system.time(dfpopsize(fit, dfbeta = matrix(0, rows, length(coef(fit)))))[["elapsed"]]
change <- dfpopsize(model(farms[1:{small}, ]), maxitNew = 100)
cat(sprintf('{{"seconds": %f, "rows": %d, "median": %.10g}}\\n',
            refits + sizes, rows, median(change)))
"""
_SMALL = 100

_MEMORY = """
import pandas, capjax, benchmarks.harness
fit = capjax.estimate_popsize({formula!r}, pandas.read_csv({path!r}), "ztgeom")
fit.influence()
print(benchmarks.harness.peak_bytes() / 1e6)
"""


def run(quick: bool) -> list[Row]:
    """Time exact and one-step influence, and measure the peak memory of a fresh process."""
    farms = dataset("farmsubmission")
    farms, budget = (farms.head(300), 0.3) if quick else (farms, 20)
    fit = cj.estimate_popsize(FORMULA, farms, "ztgeom")
    change = fit.influence().dfpopsize
    row = change.abs().idxmax()
    refit = cj.estimate_popsize(FORMULA, farms.drop(row), "ztgeom")
    require_agreement("dfpopsize", change[row], fit.popsize.estimate - refit.popsize.estimate, 1e-6)
    contenders = {"exact": timed(fit.influence), "step": timed(lambda: fit.influence("one_step"))}
    seconds = interleaved(contenders, rounds=1 if quick else 3)

    theirs, note = None, "R with singleRcapture is not installed"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "farms.csv"
        farms.to_csv(path, index=False)
        script = _MEMORY.format(formula=FORMULA, path=str(path))
        peak = float(subprocess.check_output([sys.executable, "-c", script], text=True))
        if has_r_package():
            code = _PEER.format(path=path.as_posix(), formula=FORMULA, budget=budget, small=_SMALL)
            peer = run_r(code)
            ours = cj.estimate_popsize(FORMULA, farms.head(_SMALL), "ztgeom").influence().dfpopsize
            require_agreement("median dfpopsize", ours.median(), peer["median"], 1e-3)
            theirs = peer["seconds"] * len(farms) / peer["rows"]
            note = f"the peer's default, approximate refits, timed on {peer['rows']:,} rows"
    name = f"Influence of {len(farms):,} farms"
    return [
        Row(f"{name}, exact", seconds["exact"], "singleRcapture", theirs, target="20x", note=note),
        Row(f"{name}, one step", seconds["step"]),
        Row(f"{name}, peak memory of the process", peak, unit="MB"),
    ]
