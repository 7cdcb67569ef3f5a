"""Which replicates are finished, on a disk or in any process, and who runs the rest."""

import io
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from capjax.resampling.runs.checkpoints import Checkpoint
from capjax.resampling.runs.parts import Columns, Part, part_of, write_archive
from capjax.resampling.runs.processes import Processes

Range = tuple[int, int]
_MOST_ORDINARY = 128
_MOST_EXTREME = 32
_RELATIVE_ERROR = 1e-5
_ERROR_IN_SPREAD = 1e-3  # Of the distance between a column's quartiles.
_HUGE = 1e300


class Ledger:
    """The results of one run so far. Making one is collective, as are `ranges` and `gathered`.

    Args:
        n_devices: How many devices this process has.
        saved: The replicates that this process has read. Others may see different ones.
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
        """The number of devices in all processes together."""
        return sum(self._devices)

    @property
    def per_device(self) -> int:
        """Each device's share of the missing replicates."""
        return -(-self.n_missing // self.n_devices)

    def ranges(self, step: int) -> Iterator[Range]:
        """Return this process's share of the missing replicates, in ranges of up to `step`.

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
        for places in _witnesses(stored, step):
            numbers = stored.numbers[places].tolist()
            if (
                edited := _changed(stored.columns, places, task(numbers[0], numbers[-1] + 1))
            ).any():
                self.checkpoint.refuse_edit(numbers[edited.argmax()])

    def add(self, part: Part) -> None:
        """Take replicates that this process has finished."""
        self._store(part)
        if self.checkpoint is not None:
            self.checkpoint.add(part)

    def gathered(self) -> Columns:
        """Collect from all processes the replicates before the first unfinished one."""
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


def _witnesses(stored: Part, batch: int) -> list[slice]:
    """Choose the replicates to run again, as stretches that are numbered in a row.

    An edit that leaves the estimate alone acts where replicates stray from it. So these are one
    batch of ordinary replicates, and the most extreme in each column.
    """
    names = sorted(stored.columns, key=lambda name: "status" not in name)  # Failures come first.
    table = np.column_stack([_finite(stored.columns[name]) for name in names])
    extremes = np.column_stack([table.argmin(axis=0), table.argmax(axis=0)]).ravel().tolist()
    first = stored.numbers[: min(batch, _MOST_ORDINARY)]
    count = int((first - first[0] == np.arange(len(first))).sum())
    further = [place for place in dict.fromkeys(extremes) if place >= count][:_MOST_EXTREME]
    return [slice(0, count), *(slice(place, place + 1) for place in further)]


def _changed(stored: Columns, places: slice, again: Columns) -> np.ndarray:
    """Mark the replicates that came out otherwise, in the digits that any machine would give."""
    found = np.zeros(places.stop - places.start, dtype=bool)
    for name, values in stored.items():
        candidate, dot, field = name.rpartition(".")
        old, new = (one.reshape(len(found), -1) for one in (values[places], again[name]))
        if field == "status":
            found |= (old[:, 0] == 0) != (new[:, 0] == 0)
        elif values.dtype.kind == "f":
            spread = np.ptp(np.quantile(_finite(values), [0.25, 0.75], 0, method="lower"), axis=0)
            error = _ERROR_IN_SPREAD * np.where(spread < _HUGE / 2, spread, 0.0)
            is_same = np.isclose(new, old, _RELATIVE_ERROR, error) | np.isnan(old) | np.isnan(new)
            # Short of a maximum, where a fit stops depends on rounding.
            status = stored.get(f"{candidate}{dot}status")
            counts = status is None or field == "statistic" or status[places] == 0
            found |= counts & ~is_same.all(axis=1)
    return found


def _finite(values: np.ndarray) -> np.ndarray:
    """Return a row of finite numbers for each replicate, with a column's first in place of NaN."""
    table = values.reshape(len(values), -1).astype(float)
    first = table[np.isnan(table).argmin(axis=0), np.arange(table.shape[1])]
    return np.nan_to_num(np.where(np.isnan(table), first, table), posinf=_HUGE, neginf=-_HUGE)
