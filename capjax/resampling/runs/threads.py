"""Ranges of replicates on host threads, so that one's draw overlaps another's refit."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import Mesh

from capjax.resampling.runs.ledger import Range
from capjax.resampling.runs.parts import Columns, Part
from capjax.runtime.devices import default_for, is_cpu
from capjax.runtime.internals import own_stream

Task = Callable[[int, int], Columns]
"""Gives the replicates from `low` up to `high`."""

_QUEUED = 4  # Ranges for each thread, so that none idles while a slow one is awaited.


def run_ranges(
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
    pool = ThreadPoolExecutor(workers, thread_name_prefix="capjax")
    default = default_for(mesh)  # A new thread does not inherit the caller's.

    def work(low: int, high: int) -> Part:
        stream = own_stream() if is_cpu(mesh) and mesh.size == 1 else contextlib.nullcontext()
        with stream, jax.default_device(default):
            return _run_range(task, low, high)

    def submit(count: int) -> None:
        pending.extend(pool.submit(work, *one) for one in itertools.islice(ranges, count))

    try:
        submit(workers)
        while pending:
            keep(pending[0].result())
            pending.popleft()
            submit(_QUEUED * workers - len(pending))
            between()
    finally:
        pool.shutdown(cancel_futures=True)
        for future in pending:
            if not future.cancelled() and future.exception() is None:
                keep(future.result())


def _run_range(task: Task, low: int, high: int) -> Part:
    return Part(np.arange(low, high), task(low, high))
