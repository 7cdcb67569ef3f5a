"""What the benchmarks share: a row of results, interleaved timing, and access to the peers."""

import importlib.util
import json
import os
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import pandas as pd

import capjax as cj


@dataclass(frozen=True)
class Row:
    """One figure of capjax's, beside a peer's when that peer is present."""

    name: str
    ours: float
    peer: str = ""
    theirs: float | None = None
    unit: str = "s"
    target: str = ""
    note: str = ""
    """How the answers were checked, or why the peer is missing."""

    @property
    def ratio(self) -> float | None:
        """The peer's figure over ours: for times, how many times faster capjax is."""
        return None if self.theirs is None else self.theirs / self.ours


def timed(function: Callable[[], Any]) -> Callable[[], float]:
    """A function that calls `function` and returns the seconds that it took."""

    def measure() -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return measure


@contextmanager
def clocked(owner: object, name: str) -> Iterator[list[float]]:
    """Collects the seconds of each call of a function or method within the block."""
    original = getattr(owner, name)
    times: list[float] = []

    def call(*args: Any) -> Any:
        start = time.perf_counter()
        result = jax.block_until_ready(original(*args))
        times.append(time.perf_counter() - start)
        return result

    with mock.patch.object(owner, name, call):
        yield times


def interleaved(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The median of what each contender reports, taking turns so that drift affects all alike."""
    results = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in contenders}


def compiled_route() -> AbstractContextManager[None]:
    """Send every batch to the compiled loop, as a version without a planner does by itself."""
    if not has_module("capjax.runtime.planner"):
        return nullcontext()
    return importlib.import_module("capjax.runtime.planner").PLANNER.forcing("compiled")


class Wait(NamedTuple):
    """The seconds of a whole process."""

    wall: float
    cpu: float
    last_line: str  # Of what it printed.
    was_stopped: bool = False


def wait_for(
    command: Sequence[str], folder: Path, patience: float | None = None, is_installed: bool = False
) -> Wait:
    """Time a process that finds no compiled program on disk.

    It runs the capjax that this one does, unless it `is_installed` with one of its own.
    """
    dropped = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE", "PYTHONPATH"
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    if not is_installed:
        environment["PYTHONPATH"] = str(Path(cj.__file__).parents[1])
    with tempfile.TemporaryDirectory() as empty:
        environment |= {"CAPJAX_CACHE_DIR": empty, "MPLBACKEND": "Agg"}
        before, start, done = os.times(), time.perf_counter(), None
        with suppress(subprocess.TimeoutExpired):
            done = subprocess.run(
                command,
                cwd=folder,
                env=environment,
                timeout=patience,
                capture_output=True,
                text=True,
            )
        wall, after = time.perf_counter() - start, os.times()
    if done and done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    cpu = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return Wait(wall, cpu, done.stdout.rstrip().rpartition("\n")[2] if done else "", done is None)


def require_agreement(what: str, ours: float, theirs: float, tolerance: float) -> None:
    """Stop the benchmark if two answers differ by more than a relative tolerance."""
    if not abs(ours / theirs - 1) <= tolerance:
        raise SystemExit(f"{what}: capjax gives {ours!r} and the peer {theirs!r}.")


def peak_bytes() -> int:
    """This process's peak memory. On Linux, `getrusage` would include that of its parent."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def has_module(name: str) -> bool:
    """Whether a Python module is installed."""
    try:
        return importlib.util.find_spec(name) is not None
    except ModuleNotFoundError:  # The package above it is missing.
        return False


@cache
def has_r_package(package: str = "singleRcapture") -> bool:
    """Whether R and this package of it are installed."""
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_r(code: str, package: str = "singleRcapture") -> Any:
    """Run R code with a package attached. Its last line of output is read as JSON."""
    script = f"suppressMessages(library({package})); options(warn = -1)\n{code}"
    done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def reference_dir() -> Path | None:
    """The folder of third-party data and expected values, if CAPJAX_REFERENCE_DIR names one."""
    folder = os.environ.get("CAPJAX_REFERENCE_DIR")
    return Path(folder) if folder else None


def dataset(name: str) -> pd.DataFrame:
    """One of singleRcapture's data sets, from the reference folder or else downloaded."""
    if (folder := reference_dir()) is None:
        return cj.datasets.fetch(name)
    return pd.read_csv(folder / "data" / f"{name}.csv")
