"""Which replicates are finished, on a disk or in any process, and who runs the rest."""

import io
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from capjax.resampling.runs.checkpoints import Checkpoint
from capjax.resampling.runs.parts import Columns, Part, part_of, write_archive
from capjax.resampling.runs.processes import Processes
from capjax.resampling.runs.witnesses import changed, witnesses

Range = tuple[int, int]


class Ledger:
    """The results of one run so far. Making one is collective, as are `ranges` and `gathered`.

    Args:
        n_devices: Those of this process.
        saved: The replicates that it has read. Processes need not see the same ones.
    """

    def __init__(
        self,
        total: int,
        n_devices: int,
        processes: Processes,
        checkpoint: Checkpoint | None = None,
        saved: Sequence[Part] = (),
    ) -> None:
        self.processes = processes
        self.checkpoint = checkpoint
        self._columns: Columns = {}
        self._held = np.zeros(total, dtype=bool)
        for part in saved:
            self._store(part.take(part.numbers < total))
        self._devices = processes.compare_notes("devices", n_devices)
        masks = processes.exchange("held", np.packbits(self._held).tobytes())
        bits = [np.frombuffer(mask, np.uint8) for mask in masks]
        self._missing = np.unpackbits(np.bitwise_or.reduce(bits), count=total) == 0
        self._held_by_all = np.unpackbits(np.bitwise_and.reduce(bits), count=total) == 1

    @property
    def n_missing(self) -> int:
        """The replicates that no process held at the start."""
        return int(self._missing.sum())

    @property
    def n_devices(self) -> int:
        """Those of all processes."""
        return sum(self._devices)

    @property
    def per_device(self) -> int:
        """Each one's share of the missing replicates."""
        return -(-self.n_missing // self.n_devices)

    def ranges(self, step: int) -> Iterator[Range]:
        """This process's share of the missing replicates, in ranges of up to `step`.

        The processes take turns, so that they advance together. In a turn each device gets the
        longest batch of any, unless the job is too small for that.
        """
        steps = self.processes.compare_notes("steps", step)
        longest = max(-(-size // count) for size, count in zip(steps, self._devices, strict=True))
        each = min(longest, self.per_device)
        turns = dealt(self._missing, [each * count for count in self._devices])
        return (
            (low, min(low + step, end))
            for rank, (first, end) in turns
            if rank == self.processes.rank
            for low in range(first, end, step)
        )

    def verify(self, task: Callable[[int, int], Columns], step: int) -> None:
        """Run some stored replicates again, if a function of the user's made them."""
        if self.checkpoint is None or not (self.checkpoint.has_own_code and self._held.any()):
            return
        stored = Part(np.arange(len(self._held)), self._columns).take(self._held)
        for places in witnesses(stored, step):
            numbers = stored.numbers[places].tolist()
            if (edited := changed(stored.columns, places, task(numbers[0], numbers[-1] + 1))).any():
                self.checkpoint.refuse_edit(numbers[edited.argmax()])

    def add(self, part: Part) -> None:
        """Take replicates that this process has finished."""
        self._store(part)
        if self.checkpoint is not None:
            self.checkpoint.add(part)

    def gathered(self) -> Columns:
        """From all processes: the replicates before the first one that is unfinished."""
        if self.processes.count > 1:
            own = Part(np.arange(len(self._held)), self._columns)
            news = io.BytesIO()
            write_archive(news, own.take(self._held & ~self._held_by_all), {})
            for archive in self.processes.exchange("results", news.getvalue()):
                self._store(part_of(archive))
        count = len(self._held) if self._held.all() else int(self._held.argmin())
        return {name: values[:count] for name, values in self._columns.items()} if count else {}

    def _store(self, part: Part) -> None:
        for name, values in part.columns.items():
            if name not in self._columns:
                self._columns[name] = np.zeros((len(self._held), *values.shape[1:]), values.dtype)
            self._columns[name][part.numbers] = values
        self._held[part.numbers] = True


def dealt(missing: np.ndarray, lengths: Sequence[int]) -> Iterator[tuple[int, Range]]:
    """Deal the stretches of a mask to owners in turn. Each turn takes up to its owner's length.

    >>> list(dealt(np.array([1, 1, 1, 1, 0, 1], dtype=bool), [1, 2]))
    [(0, (0, 1)), (1, (1, 3)), (0, (3, 4)), (1, (5, 6))]
    """
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    turns = itertools.cycle(enumerate(lengths))
    for low, end in edges.reshape(-1, 2).tolist():
        while low < end:
            owner, length = next(turns)
            yield owner, (low, min(low + length, end))
            low += length
