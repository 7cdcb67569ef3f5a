"""What every long run shares: its options, its threads, a progress bar, and what Ctrl-C means."""

import contextlib
import itertools
import secrets
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from importlib.util import find_spec
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from capjax.errors import ConvergenceWarning, warn, whole_number
from capjax.remedies import argument, either
from capjax.resampling.runs.ledger import Ledger, Range
from capjax.resampling.runs.parts import Columns, Part
from capjax.resampling.runs.processes import Processes
from capjax.runtime.batching import Footprint, Plan, plan_batches
from capjax.runtime.devices import (
    Devices,
    default_for,
    host_budget,
    is_cpu,
    local_mesh,
    thread_pool,
    workers_for,
)
from capjax.runtime.internals import own_stream

MOST_REPLICATES = 10_000_000
Task = Callable[[int, int], Columns]
"""Gives the replicates from `low` up to `high`."""

_QUEUED = 4  # Ranges for each thread, so that none idles while a slow one is awaited.


def as_seed(seed: int | None) -> int:
    """Return the user's seed, or a fresh one."""
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


class Run(NamedTuple):
    """The checked options of a run of `total` refits, each of which is one `noun`."""

    total: int
    seed: int
    batch_size: int | None
    mesh: Mesh
    progress: bool | None
    noun: str = "replicate"
    is_divisible: bool = True  # Whether the part before a Ctrl-C is of any use.
    # A run with a checkpoint or with other processes has a ledger, and can be mapped only once.
    ledger: Ledger | None = None
    of_format_1: frozenset[int] = frozenset()  # The stored replicates whose rows NumPy drew.

    @classmethod
    def of(
        cls,
        replicates: int,
        seed: int | None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
        noun: str = "replicate",
    ) -> "Run":
        """Check the options of a run that this process makes by itself."""
        total = whole_number(f"The number of {noun}s", replicates, 1, MOST_REPLICATES)
        if batch_size is not None:
            batch_size = whole_number(argument("batch_size", quote=""), batch_size)
        return cls(total, as_seed(seed), batch_size, local_mesh(devices), progress, noun)

    def plan(self, footprint: Footprint) -> Plan:
        """Plan the batches for refits of this size."""
        share = self.ledger.per_device if self.ledger else -(-self.total // self.mesh.size)
        return plan_batches(self.mesh, footprint, share, self.batch_size)

    def map(self, task: Task, step: int, host_bytes: int = 1) -> Columns:
        """Run the task for all replicates, in ranges of `step` that each take `host_bytes`.

        After Ctrl-C they are the finished leading part.
        """
        ledger = self.ledger or Ledger(self.total, self.mesh.size, Processes())
        with jax.default_device(default_for(self.mesh)):
            ledger.verify(task, step)
        ranges = ledger.ranges(step)
        try:
            self._work(ledger, task, ranges, host_bytes)
            columns = ledger.gathered()
        except KeyboardInterrupt:
            if not self.is_divisible:
                raise
            ledger.processes.report_interrupt()
            columns = ledger.gathered()
        if not columns:
            raise KeyboardInterrupt
        if (finished := len(next(iter(columns.values())))) < self.total:
            warn(self.interruption(finished), ConvergenceWarning)
        return columns

    def interruption(self, finished: int) -> str:
        """Word the warning for a run that Ctrl-C ended early."""
        text = f"Interrupted after {finished:,} of {self.total:,} {self.noun}s, which are kept."
        if self.ledger and self.ledger.checkpoint:
            text += f" The same {either('call', 'command')} goes on from the checkpoint."
        return text

    def _work(self, ledger: Ledger, task: Task, ranges: Iterator[Range], host_bytes: int) -> None:
        """Run this process's share of the replicates."""
        workers = max(1, min(workers_for(self.mesh), host_budget() // host_bytes))
        checkpoint = ledger.checkpoint

        def between() -> None:
            if checkpoint is not None:
                checkpoint.save_if_due()
            ledger.processes.check()

        with self._bar(ledger) as advance:

            def keep(part: Part) -> None:
                ledger.add(part)
                advance(len(part.numbers))

            try:
                _run_ranges(task, ranges, self.mesh, workers, keep, between)
            finally:
                if checkpoint is not None:
                    checkpoint.save()

    @contextmanager
    def _bar(self, ledger: Ledger) -> Iterator[Callable[[int], object]]:
        """Show a progress bar in a terminal or notebook. Other processes are assumed in step."""
        notebook = "ipykernel" in sys.modules
        watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
        if jax.process_index() != 0 or not (watched if self.progress is None else self.progress):
            yield lambda count: None
            return
        if notebook and find_spec("ipywidgets"):
            from tqdm.notebook import tqdm
        else:
            from tqdm import tqdm
        asked = bool(self.progress)
        done = self.total - ledger.n_missing
        unit = f" {self.noun}s"
        with tqdm(total=self.total, initial=done, unit=unit, delay=1 - asked, leave=asked) as bar:
            pace = ledger.n_devices / self.mesh.size
            yield lambda count: bar.update(min(round(count * pace), self.total - bar.n))


def _run_ranges(
    task: Task,
    ranges: Iterator[Range],
    mesh: Mesh,
    workers: int,
    keep: Callable[[Part], None],
    between: Callable[[], None],
) -> None:
    """Hand each range's replicates to `keep`, and then call `between`, which may raise.

    However the run ends, every range that has finished is kept.
    """
    pending: deque[Future[Part]] = deque()
    default = default_for(mesh)  # A new thread does not inherit the caller's.

    def work(low: int, high: int) -> Part:
        stream = own_stream() if is_cpu(mesh) and mesh.size == 1 else contextlib.nullcontext()
        with stream, jax.default_device(default):
            return _run_range(task, low, high)

    def submit(count: int) -> None:
        pending.extend(pool.submit(work, *one) for one in itertools.islice(ranges, count))

    try:
        with thread_pool(workers) as pool:
            submit(workers)
            while pending:
                keep(pending[0].result())
                pending.popleft()
                submit(_QUEUED * workers - len(pending))
                between()
    finally:
        for future in pending:
            if not future.cancelled() and future.exception() is None:
                keep(future.result())


def _run_range(task: Task, low: int, high: int) -> Part:
    return Part(np.arange(low, high), task(low, high))
