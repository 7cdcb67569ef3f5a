"""What a checkpoint adds to a long bootstrap, and how long it takes to read one."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import capjax as cj
from benchmarks.harness import Row, clocked, interleaved, timed
from benchmarks.workloads import WORKLOADS
from capjax.resampling.runs.checkpoints import Checkpoint
from capjax.resampling.runs.request import Request

# The quickest replicates fill the disk fastest, and so are the hardest case.
REPLICATES = {"immigrant": 500_000, "farm-poisson": 50_000}


def _rows(name: str, count: int, rounds: int) -> Iterator[Row]:
    fit = WORKLOADS[name].fit()
    plain = fit.bootstrap(count, seed=1, progress=False).replicates
    with tempfile.TemporaryDirectory() as root:
        folders = [Path(root, str(i)) for i in range(rounds)]
        unused = iter(folders)

        def call(folder: Path | None) -> np.ndarray:
            return fit.bootstrap(count, seed=1, progress=False, checkpoint=folder).replicates

        contenders = {
            "with": timed(lambda: call(next(unused))),
            "without": timed(lambda: call(None)),
        }
        with clocked(Request, "start") as opening, clocked(Checkpoint, "save") as writing:
            times = interleaved(contenders, rounds)
        start = time.perf_counter()
        if not np.array_equal(call(folders[0]), plain, equal_nan=True):
            raise SystemExit(f"{name}: the checkpoint's replicates differ from a plain run's.")
        reading = time.perf_counter() - start
        sizes = [path.stat().st_size for path in folders[0].iterdir()]
    title = f"{count:,} replicates, {name}, with a checkpoint"
    cost = times["with"] / times["without"] - 1
    note = f"{cost:+.1%}; {len(sizes)} files, {sum(sizes) / 1e6:.1f} MB"
    yield Row(title, times["with"], "`checkpoint=None`", times["without"], note=note)
    share = 100 * (sum(opening) + sum(writing)) / rounds / times["with"]
    note = "timed directly, as whole calls vary by more; refits go on during a write"
    yield Row("Of that, opening and writing", share, unit="%", target="5%", note=note)
    yield Row("The same call again, which only reads", reading)


def run(quick: bool) -> Iterator[Row]:
    """Three rows for each workload."""
    warnings.simplefilter("ignore", cj.BoundaryWarning)
    for name, count in REPLICATES.items():
        yield from _rows(name, count // (50 if quick else 1), 1 if quick else 5)
