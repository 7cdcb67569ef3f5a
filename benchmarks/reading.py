"""`read_table` on a million rows, saved in several ways, beside another version of capjax."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Row, interleaved

# The first call in a process imports the reader, which a user waits for too.
_TIMED = """
import sys, time, warnings, capjax as cj
warnings.simplefilter("ignore")
start = time.perf_counter()
rows = len(cj.read_table(sys.argv[1]))
print(time.perf_counter() - start, rows)
"""
_WAYS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    "commas": lambda table, path: table.to_csv(path, index=False),
    "semicolons and decimal commas": lambda table, path: table.to_csv(
        path, index=False, sep=";", decimal=","
    ),
    "NA among numbers": lambda table, path: table.assign(x=table.x.where(table.x < 1)).to_csv(
        path, index=False, na_rep="NA"
    ),
    "text identifiers and quoted commas": lambda table, path: table.assign(
        id="P" + table.id.astype(str), town=table.town + ", CH"
    ).to_csv(path, index=False),
    "cp1252": lambda table, path: table.to_csv(path, index=False, encoding="cp1252"),
}


def _seconds(python: str, path: Path, rows: int) -> float:
    words = subprocess.check_output([python, "-c", _TIMED, path], cwd=path.parent).split()
    if int(words[1]) != rows:
        raise SystemExit(f"{python} read {int(words[1]):,} of {rows:,} rows.")
    return float(words[0])


def run(quick: bool, baseline: str | None = None) -> Iterator[Row]:
    """Yield a row for each way of saving. `baseline` is a Python that has another version."""
    rows = 10_000 if quick else 1_000_000
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": np.arange(rows),
            "y": 1 + rng.poisson(1, rows),
            "age": rng.integers(18, 90, rows),
            "x": rng.normal(size=rows).round(6),
            "sex": rng.choice(["male", "female"], rows),
            "town": rng.choice(["Zürich", "Basel", "Bern"], rows),
        }
    )
    pythons = {"ours": sys.executable} | ({"theirs": baseline} if baseline else {})
    with tempfile.TemporaryDirectory() as folder:
        for way, save in _WAYS.items():
            save(table, path := Path(folder, "table.csv"))
            timers = {who: partial(_seconds, python, path, rows) for who, python in pythons.items()}
            found = interleaved(timers, 1 if quick else 5)
            note = "" if baseline else "no --baseline was given"
            name = f"read {rows:,} rows: {way}"
            yield Row(name, found["ours"], "baseline", found.get("theirs"), note=note)
