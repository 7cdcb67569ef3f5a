"""Fresh processes, which must import and compile: what a script or a new notebook waits for."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import Row, has_r_package, interleaved, timed
from benchmarks.workloads import FARM, table

IMPORTS = "import jax, pandas, formulaic"


def _process(command: list[str]) -> Callable[[], float]:
    unset = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))


def run(quick: bool) -> list[Row]:
    """`farm-poisson` to its summary and to 2,000 replicates, against bare imports and against R."""
    with tempfile.TemporaryDirectory() as folder:
        path = (Path(folder) / "farms.csv").as_posix()
        table("farmsubmission").to_csv(path, index=False)
        fit = f"fit = cj.estimate_popsize({FARM!r}, pd.read_csv({path!r})); print(fit.summary())"
        head, boot = "import pandas as pd, capjax as cj", "print(fit.bootstrap(2000).summary())"
        scripts = {
            "imports": IMPORTS,
            "summary": f"{head}; {fit}",
            "bootstrap": f"{head}; {fit}; {boot}",
            "cached": f"{head}; cj.enable_compilation_cache({folder!r}); {fit}; {boot}",
        }
        contenders = {name: _process([sys.executable, "-c", s]) for name, s in scripts.items()}
        contenders["cached"]()  # Fills the disk cache and writes the bytecode.
        if has_r_package():
            code = f"summary(estimatePopsize({FARM}, read.csv('{path}'), model = ztpoisson))"
            contenders["R"] = _process(["Rscript", "-e", f"library(singleRcapture); {code}"])
        times = interleaved(contenders, 1 if quick else 5)

    def row(label: str, key: str, most: str) -> Row:
        note = f"{times[key] / times['imports']:.2f} times as long"
        return Row(
            f"Fresh process, {label}", times[key], f"`{IMPORTS}`", times["imports"], "s", most, note
        )

    missing = "" if "R" in times else "singleRcapture is not installed"
    return [
        row("to the summary", "summary", "at most 2.5 times as long"),
        row("to 2,000 replicates", "bootstrap", "at most 5 times as long"),
        row("to 2,000 replicates, disk cache filled", "cached", ""),
        Row(
            "Fresh process, to the summary",
            times["summary"],
            "singleRcapture",
            times.get("R"),
            note=missing,
        ),
    ]
