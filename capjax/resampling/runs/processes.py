"""Messages among the processes of `jax.distributed`, during one collective call.

They pass through the key-value store of JAX's coordinator. An all-gather of arrays would not do:
on CPUs it fails for good if one process arrives 30 seconds after another, and a process that is
still working cannot learn from it that another has failed.
"""

import itertools
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax

from capjax.errors import CapjaxWarning, InputError, warn
from capjax.runtime.internals import coordinator_store

_CALLS = itertools.count()  # Every process makes the same collective calls, in the same order.
_CHUNK_BYTES = 2**24
_POLL_SECONDS = 1
_TRANSFER_SECONDS = 600
_PATIENCE_SECONDS = 60  # After this long, a process says whom it waits for.
_ERRORS = {kind.__name__: kind for kind in (InputError, OSError, RuntimeError)}


class Processes:
    """The processes of a call, where there is only one. `_ByCoordinator` serves several."""

    rank = 0
    count = 1

    def exchange(self, topic: str, message: bytes) -> list[bytes]:
        """Send a message on a topic, and wait for every process's, in the order of their ranks."""
        return [message]

    def compare_notes(self, topic: str, note: object) -> list[Any]:
        """Exchange a note that JSON can hold."""
        return list(map(json.loads, self.exchange(topic, json.dumps(note).encode())))

    def check(self) -> None:
        """Raise what has stopped another process, if anything has. It does not wait."""

    def report_interrupt(self) -> None:
        """Have the others end their work as after Ctrl-C, and go on to the exchange of results."""

    def report_failure(self, error: BaseException) -> None:
        """Have the others stop with this error."""

    def close(self) -> None:
        """End a call that succeeded."""


@contextmanager
def joining(*, alone: bool = False) -> Iterator[Processes]:
    """Join the processes for one call. Whatever stops one within the block stops all."""
    is_alone = alone or jax.process_count() == 1
    processes = Processes() if is_alone else _ByCoordinator()
    try:
        yield processes
        processes.close()
    except BaseException as error:
        processes.report_failure(error)
        raise


class _ByCoordinator(Processes):
    def __init__(self) -> None:
        self.rank = jax.process_index()
        self.count = jax.process_count()
        self._store = coordinator_store()
        self._call = f"capjax/{next(_CALLS)}"
        self._topics: list[str] = []
        self._next_check = 0.0

    def exchange(self, topic: str, message: bytes) -> list[bytes]:
        own = f"{self._call}/{topic}/{self.rank}"
        lows = range(0, len(message), _CHUNK_BYTES)
        for i, low in enumerate(lows):
            self._post(f"{own}/{i}", message[low : low + _CHUNK_BYTES])
        self._post(f"{own}/chunks", str(len(lows)).encode())
        self._topics.append(topic)
        ranks = range(self.count)
        return [message if rank == self.rank else self._message(topic, rank) for rank in ranks]

    def check(self) -> None:
        if time.monotonic() >= self._next_check:
            self._next_check = time.monotonic() + _POLL_SECONDS
            self._raise_failure()
            if self._store.key_value_dir_get_bytes(f"{self._call}/interrupted"):
                raise KeyboardInterrupt

    def report_interrupt(self) -> None:
        self._post(f"{self._call}/interrupted/{self.rank}", b"yes")

    def report_failure(self, error: BaseException) -> None:
        kind = next((k for k, v in _ERRORS.items() if isinstance(error, v)), "RuntimeError")
        reason = str(error) if type(error).__name__ == kind else repr(error)
        text = f"Process {self.rank} has stopped, so all do. Its error: {reason}"
        with suppress(jax.errors.JaxRuntimeError):  # The coordinator may be what failed.
            if not self._store.key_value_dir_get_bytes(f"{self._call}/failed"):
                self._post(f"{self._call}/failed/{self.rank}", json.dumps([kind, text]).encode())

    def close(self) -> None:
        """Free the coordinator's memory, once every process has read everything."""
        topics = set(self._topics)
        self.exchange("end", b"")
        for topic in topics:
            self._store.key_value_delete(f"{self._call}/{topic}/{self.rank}")

    def _post(self, key: str, value: bytes) -> None:
        self._store.key_value_set_bytes(key, value, allow_overwrite=True)

    def _get(self, key: str, seconds: int) -> bytes:
        return self._store.blocking_key_value_get_bytes(key, 1000 * seconds)

    def _message(self, topic: str, rank: int) -> bytes:
        """Wait for a message in short turns, which let Ctrl-C and others' failures through."""
        theirs = f"{self._call}/{topic}/{rank}"
        for turn in itertools.count(1):
            try:
                chunks = int(self._get(f"{theirs}/chunks", _POLL_SECONDS))
                break
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            self._raise_failure()
            if turn * _POLL_SECONDS == _PATIENCE_SECONDS and len(self._topics) == 1:
                warn(
                    f"Process {self.rank} is waiting for process {rank}. Under jax.distributed, "
                    "every process must make the same calls of `bootstrap` and `coverage`.",
                    CapjaxWarning,
                )
        return b"".join(self._get(f"{theirs}/{i}", _TRANSFER_SECONDS) for i in range(chunks))

    def _raise_failure(self) -> None:
        for _, report in self._store.key_value_dir_get_bytes(f"{self._call}/failed"):
            kind, text = json.loads(report)
            raise _ERRORS[kind](text)
