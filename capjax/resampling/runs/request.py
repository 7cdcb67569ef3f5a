"""From the arguments of a bootstrap to a run on which its folder and all processes agree."""

import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from capjax.errors import InputError, listing
from capjax.resampling.runs.checkpoints import Checkpoint, Contested, Folder, as_folder
from capjax.resampling.runs.fingerprint import Fingerprint, as_record, differences
from capjax.resampling.runs.ledger import Ledger
from capjax.resampling.runs.processes import Processes, joining
from capjax.resampling.runs.run import Run
from capjax.runtime.devices import Devices

_RETRIES = 8
_PAUSE = 0.05  # Seconds.


class Request(NamedTuple):
    """A run whose study is still to be stated, and whose seed is provisional."""

    run: Run
    asked_seed: int | None
    folder: Path | None
    processes: Processes

    def start(self, describe: Callable[[], Fingerprint]) -> Run:
        """Start the run. `describe` is called only for a checkpoint or for other processes."""
        if self.folder is None and self.processes.count == 1:
            return self.run
        study = describe()
        for attempt in range(_RETRIES if self.processes.count == 1 else 0):
            try:
                return self._started(study)
            except Contested:  # The run that comes back first keeps its seed, for both.
                time.sleep(random.SystemRandom().uniform(0, _PAUSE * (1 + attempt)))
        return self._started(study)

    def _started(self, study: Fingerprint) -> Run:
        run, processes = self.run, self.processes
        checkpoint = Checkpoint(self.folder, study, self.asked_seed) if self.folder else None
        options = {
            f"the number of {run.noun}s": str(run.total),
            "the seed": str(self.asked_seed),
            "having a checkpoint": str(checkpoint is not None),
        }
        note = {
            "study": as_record({**study, **options}),
            "known_seed": checkpoint.seed if checkpoint else self.asked_seed,
            "fresh_seed": run.seed,
        }
        notes = processes.compare_notes("study", note)
        _require_one_study({**study, **options}, notes, processes)
        seed = _common_seed(notes)
        saved = checkpoint.begin(seed) if checkpoint else ()
        ledger = Ledger(run.total, run.mesh.size, processes, checkpoint, saved)
        of_format_1 = checkpoint.of_format_1 if checkpoint else frozenset()
        return run._replace(seed=seed, ledger=ledger, of_format_1=of_format_1)


@contextmanager
def collective(
    replicates: int,
    seed: int | None,
    batch_size: int | None,
    devices: Devices,
    progress: bool | None,
    checkpoint: Folder,
    *,
    noun: str = "replicate",
    alone: bool = False,
) -> Iterator[Request]:
    """Open a call that all processes make, unless `alone`. An error in the block stops all.

    So every check that could fail in one process only belongs inside the block.
    """
    with joining(alone=alone) as processes:
        run = Run.of(replicates, seed, batch_size, devices, progress, noun)
        asked_seed = None if seed is None else run.seed
        yield Request(run, asked_seed, as_folder(checkpoint), processes)


def _require_one_study(study: Fingerprint, notes: Sequence[Any], processes: Processes) -> None:
    """Refuse studies that differ. Tolerances are one-sided, so all first hear each verdict."""
    faults = [
        f"Processes {processes.rank} and {rank} differ in {listing(different)}."
        for rank, note in enumerate(notes)
        if (different := differences(study, note["study"]))
    ]
    for fault in filter(None, processes.compare_notes("verdict", faults[:1])):
        raise InputError(
            f"{fault[0]} Under jax.distributed they share one run, so each must make the same call "
            "on the same data. Run different studies as separate jobs."
        )


def _common_seed(notes: Sequence[Any]) -> int:
    known = sorted({note["known_seed"] for note in notes} - {None})
    if len(known) > 1:
        raise InputError(
            f"The checkpoint folders of the processes hold different seeds: {listing(known)}. "
            "Give them the folders of one run, or new ones."
        )
    return known[0] if known else notes[0]["fresh_seed"]
