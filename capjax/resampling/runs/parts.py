"""Some finished replicates, and the archive in which they reach a disk or another process."""

import io
import json
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

Columns = dict[str, np.ndarray]
"""Named arrays with the replicates on their first axis."""


class Part(NamedTuple):
    """The replicates with these numbers. A part that has none may lack the columns too."""

    numbers: np.ndarray
    columns: Columns

    def take(self, chosen: np.ndarray) -> "Part":
        """Keep the replicates that a mask picks."""
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return Part(self.numbers[chosen], columns)


NO_PART = Part(np.zeros(0, dtype=np.int64), {})


def joined(parts: Sequence[Part]) -> Part:
    """Join the replicates of several parts into one."""
    if not (parts := [part for part in parts if len(part.numbers)]):
        return NO_PART
    columns = {name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns}
    return Part(np.concatenate([part.numbers for part in parts]), columns)


def write_archive(file: IO[bytes], part: Part, header: Mapping[str, object]) -> None:
    """Write a NumPy .npz file, with `header.json` beside its arrays."""
    with zipfile.ZipFile(file, "w") as archive:
        text = json.dumps({**header, "columns": list(part.columns)}, allow_nan=False)
        archive.writestr("header.json", text)
        for name, values in {"replicate": part.numbers, **part.columns}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def header_of(archive: bytes) -> dict[str, Any]:
    """Read the header of an archive."""
    with zipfile.ZipFile(io.BytesIO(archive)) as members:
        return json.loads(members.read("header.json"))


def part_of(archive: bytes) -> Part:
    """Read the replicates of an archive. Reading a member whole has zipfile verify its CRC-32."""
    with zipfile.ZipFile(io.BytesIO(archive)) as members:
        arrays = {
            name: np.load(io.BytesIO(members.read(f"{name}.npy")), allow_pickle=False)
            for name in ("replicate", *header_of(archive)["columns"])
        }
    return Part(arrays.pop("replicate"), arrays)
