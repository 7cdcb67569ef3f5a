"""Two installed versions of capjax side by side, on one core, taking turns at the same calls."""

import contextlib
import json
import math
import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Row
from benchmarks.tasks import TASKS, Task

_PATIENCE = 90.0  # Seconds, after which a call is given up.
_ENOUGH = 20.0  # Seconds of timed calls, after which no further round begins.
_MOST_ROUNDS = 7
_STEADY = 0.85  # The warm-up ends with a call that takes this share of the one before, or more.
_AGREEMENT = 1e-5


class _Timing(NamedTuple):
    seconds: float
    numbers: list[float]


class _Worker:
    """A process of one version that has prepared one task."""

    def __init__(self, python: str, name: str, quick: bool) -> None:
        script = str(Path(__file__).with_name("worker.py"))
        self._command = [python, script, name, "quick" if quick else "full"]
        self._environment = dict(os.environ)
        if python != sys.executable:  # Or it could import this version.
            self._environment.pop("PYTHONPATH", None)
        self._process: subprocess.Popen[str] | None = None

    def time(self) -> _Timing | None:
        """One call, after others until the rate is steady. None if one takes too long."""
        if self._process is None:
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(
                self._command, stdin=pipe, stdout=pipe, text=True, env=self._environment
            )
            before = math.inf
            while (timing := self._call(self._process)) and timing.seconds < _STEADY * before:
                before = timing.seconds
            return timing
        return self._call(self._process)

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def _call(self, process: "subprocess.Popen[str]") -> _Timing | None:
        assert process.stdin is not None
        assert process.stdout is not None
        print(file=process.stdin, flush=True)
        timer = threading.Timer(_PATIENCE, process.kill)
        start = time.monotonic()
        timer.start()
        line = process.stdout.readline()
        timer.cancel()
        if not line and time.monotonic() - start < _PATIENCE:
            raise SystemExit(f"{' '.join(self._command)} failed.")
        return _Timing(**json.loads(line)) if line else None


def _agreement(ours: Sequence[float], theirs: Sequence[float]) -> str:
    differing = (~np.isclose(ours, theirs, rtol=_AGREEMENT, equal_nan=True)).sum()
    if differing:
        return f"{differing} of {len(ours):,} numbers differ by over {_AGREEMENT:g}"
    return f"the numbers agree to {_AGREEMENT:g}"


def _row(name: str, task: Task, baseline: str | None, quick: bool) -> Row:
    ours: list[_Timing] = []
    theirs: list[_Timing] = []
    note = "no --baseline was given"
    with contextlib.ExitStack() as stack:
        own, other = (
            stack.enter_context(contextlib.closing(_Worker(python, name, quick)))
            for python in (sys.executable, baseline or "")
        )
        is_answering = baseline is not None
        while len(ours) < (1 if quick else _MOST_ROUNDS):
            if (timing := own.time()) is None:
                raise SystemExit(f"{name} took over {_PATIENCE:g} s.")
            ours.append(timing)
            if is_answering and (timing := other.time()):
                theirs.append(timing)
                note = f"{len(theirs)} pairs; {_agreement(ours[0].numbers, timing.numbers)}"
            elif is_answering:
                is_answering = False
                note = f"the baseline's first call was stopped after {_PATIENCE:g} s"
            if sum(one.seconds for one in ours + theirs) > _ENOUGH:
                break
    mine, yours = ([one.seconds for one in timings] for timings in (ours, theirs))
    middle = statistics.median(yours) if yours else None
    return Row(f"{name}: {task.what}", statistics.median(mine), "baseline", middle, note=note)


def run(quick: bool, baseline: str | None = None, only: Sequence[str] = ()) -> Iterator[Row]:
    """A row for each task. `baseline` is the Python of an environment that has another version."""
    for name in only or TASKS:
        task = TASKS[name]
        yield _row(name, task, baseline, quick)
