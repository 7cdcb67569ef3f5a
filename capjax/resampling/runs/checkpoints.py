"""A folder of finished replicates. docs/checkpoints.md gives the format.

Every file states its own study and seed, and none is ever changed. So no file depends on another,
and any number of processes can add to one folder without a lock.
"""

import contextlib
import os
import re
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from capjax import __version__
from capjax.errors import InputError, listing, warn
from capjax.remedies import argument
from capjax.resampling.runs.fingerprint import OWN_CODE, Fingerprint, as_record, differences
from capjax.resampling.runs.parts import NO_PART, Part, header_of, joined, part_of, write_archive
from capjax.runtime.atomic import written_atomically

Folder = str | os.PathLike[str] | None
FORMAT_VERSION = 2

_OWN_NAME = re.compile(r"capjax-\d{8,}-[0-9a-f]{12}\.npz")
_SHORTEST_WAIT = 1.0  # Seconds between writes, at the start of a run.
_LONGEST_WAIT = 60.0  # The same later on, when each wait is `_SHARE` of the time so far.
_SHARE = 0.02  # However slow the disk, writing also takes no more than this share of the time.


class Contested(InputError):
    """A folder has files of two seeds, as it has for a moment while two runs begin in it."""


def as_folder(checkpoint: Folder) -> Path | None:
    """Read the argument `checkpoint`."""
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise InputError(
            f"{argument('checkpoint')} must be the path of a folder, not {checkpoint!r}."
        )
    if "://" in os.fspath(checkpoint):
        raise InputError(
            f"{argument('checkpoint')} must be a folder on a disk. Mount {checkpoint} as one."
        )
    folder = Path(checkpoint).expanduser().absolute()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(
            f"{argument('checkpoint')} must be a folder, but {str(nearest)!r} is a file."
        )
    return folder


class Checkpoint:
    """The folder of one study. Reading it refuses any other study or seed, and writes nothing.

    Attributes:
        seed: The seed of the folder's files, or else the one asked for, which may be None.
        has_own_code: Whether the study runs a function that its user may have edited.
        of_format_1: In such a study, the replicates whose rows NumPy drew, as format 1 had it.
            They must be drawn so again to notice an edit.
    """

    def __init__(self, folder: Path, study: Fingerprint, seed: int | None) -> None:
        self.folder = folder
        self.seed = seed
        self.has_own_code = any(name.startswith(OWN_CODE) for name in study)
        self._asked_seed = seed
        self._study = study
        self._damaged: list[Path] = []
        files = sorted(self._read(), key=lambda file: -file[0])  # Of two copies, the last is kept.
        self._saved = [part for _, part in files]
        old = (part for version, part in files if version == 1 and self.has_own_code)
        self.of_format_1 = frozenset(number for part in old for number in part.numbers.tolist())
        self._header: dict[str, Any] = {}
        self._unsaved: list[Part] = []
        self._began = time.monotonic()
        self._due = self._began + _SHORTEST_WAIT

    def begin(self, seed: int) -> list[Part]:
        """Claim the folder for this seed, and hand over the replicates that are finished."""
        self._header = {
            "format": "capjax checkpoint",
            "version": FORMAT_VERSION,
            "capjax": __version__,
            "seed": seed,
            "study": as_record(self._study),
        }
        self._set_aside_damaged()
        if not any(len(part.numbers) for part in self._saved):
            self._claim(seed)
        finished, self._saved = self._saved, []
        return finished

    def refuse_edit(self, replicate: int) -> NoReturn:
        """Refuse the folder, since a replicate has come out otherwise than it is stored."""
        raise InputError(
            f"The checkpoint folder {str(self.folder)!r} belongs to another study: its replicate "
            f"{replicate:,} now comes out differently, so the model's function has been edited. "
            "Undo the edit, or name a new folder."
        )

    def add(self, part: Part) -> None:
        """Hold finished replicates until the next `save`."""
        self._unsaved.append(part)

    def save_if_due(self) -> None:
        """Save often enough that a kill loses little, and seldom enough to cost little."""
        if (before := time.monotonic()) >= self._due:
            self.save()
            now = time.monotonic()
            wait = min(_LONGEST_WAIT, max(_SHORTEST_WAIT, _SHARE * (now - self._began)))
            self._due = now + max(wait, (now - before) / _SHARE)

    def save(self) -> None:
        """Write the replicates that were added since the last time."""
        if self._unsaved:
            self._write(joined(self._unsaved))
            self._unsaved = []

    def _claim(self, seed: int) -> None:
        """Write a file without replicates, and take it back if a rival's has appeared.

        Each of two runs looks after it has written, so they cannot both miss the other.
        """
        claim = self._write(NO_PART)
        try:
            self.seed, self._asked_seed = seed, None
            list(self._read())
        except InputError:
            claim.unlink()
            raise

    def _write(self, part: Part) -> Path:
        first = part.numbers[0] if len(part.numbers) else 0
        path = self.folder / f"capjax-{first:08d}-{secrets.token_hex(6)}.npz"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with written_atomically(path) as file:
                write_archive(file, part, self._header)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint folder {str(self.folder)!r}: "
                f"{error.strerror or error}. The files that it holds are safe. Free some space or "
                "mend the folder, and run the same bootstrap again to go on.",
            ) from error
        return path

    def _read(self) -> Iterator[tuple[int, Part]]:
        """Yield the format and the replicates of each sound file."""
        for path in sorted(filter(Path.is_file, self.folder.glob("capjax-*.npz"))):
            try:
                archive = path.read_bytes()
            except FileNotFoundError:  # Another process has set it aside.
                continue
            try:
                self._require_same(header := header_of(archive), path)
                yield header["version"], part_of(archive)
            except (InputError, MemoryError):
                raise
            except Exception:  # zipfile has a dozen errors for bytes that are not as written.
                if _OWN_NAME.fullmatch(path.name):
                    self._damaged.append(path)

    def _require_same(self, header: dict[str, Any], path: Path) -> None:
        where = f"The checkpoint folder {str(self.folder)!r}"
        if header["version"] > FORMAT_VERSION:
            raise InputError(
                f"{where} was written by capjax {header['capjax']}, in format {header['version']}. "
                f"This release reads formats up to {FORMAT_VERSION}. Upgrade capjax."
            )
        if different := differences(self._study, header["study"]):
            raise InputError(
                f"{where} belongs to another study: {path.name} differs in {listing(different)}. "
                "Repeat that study exactly, or name a new folder."
            )
        if self.seed is None:
            self.seed = header["seed"]
        elif header["seed"] != self._asked_seed is not None:
            raise InputError(
                f"{where} holds replicates of the seed {header['seed']}, not of {self.seed}. "
                "Leave out the seed to go on with those, or name a new folder."
            )
        elif header["seed"] != self.seed:
            raise Contested(
                f"{where} mixes the seeds {self.seed} and {header['seed']}, the second in "
                f"{path.name}. Give each run a folder of its own."
            )

    def _set_aside_damaged(self) -> None:
        for path in self._damaged:
            with contextlib.suppress(OSError):
                path.rename(path.with_suffix(".damaged"))
        if self._damaged:
            warn(
                f"The checkpoint folder {str(self.folder)!r} had damaged files: "
                f"{listing(path.name for path in self._damaged)}. They now end in .damaged and can "
                "be deleted. Their replicates are run again."
            )
