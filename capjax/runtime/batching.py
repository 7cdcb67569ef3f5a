"""Mapping a pure function over very many members, in batches, within bounded memory."""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from capjax.errors import whole_number
from capjax.runtime.compiling import Tuning, compiled
from capjax.runtime.devices import (
    AXIS,
    batch_size_for,
    from_every_process,
    is_cpu,
    own_stream,
    power_of_two_below,
    workers_for,
)
from capjax.runtime.pytrees import Packed
from capjax.typing import Array, Integer, Mask, T

_CALL_BYTES = 2**27
_SHORT_MEMBERS = 256  # A CPU's batch is this large only if a member has a few hundred values.


def _tuning(function: object, batch: int, mesh: Mesh) -> Tuning:
    return Tuning(is_batch=True, long_loops=batch < _SHORT_MEMBERS)


@compiled(static=3, tuning=_tuning)
def map_members(
    function: Callable[..., T],
    batch: int,
    mesh: Mesh,
    shared: object,
    members: object,
    is_real: Mask,
) -> Packed[T]:
    """`function(shared, member)` for each member. A device runs its share in `vmap`-ed batches.

    The real members come first. Where they run one at a time, the padding is skipped.
    """

    def on_device(shared: object, members: object, is_real: Mask) -> Packed[T]:
        def one(member: object) -> Packed[T]:
            return Packed.of(function(shared, member))

        if batch == 1:
            return _in_turn(jax.jit(one), members, is_real)
        if len(is_real) == batch:
            return jax.vmap(one)(members)
        return jax.lax.map(one, members, batch_size=batch)

    if mesh.size == 1:
        return on_device(shared, members, is_real)
    split = PartitionSpec(AXIS)
    specs = PartitionSpec(), split, split
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(shared, members, is_real)


def _in_turn(function: Callable[..., Packed[T]], members: object, is_real: Mask) -> Packed[T]:
    def member(i: Integer | int) -> object:
        return jax.tree.map(partial(jax.lax.dynamic_index_in_dim, index=i, keepdims=False), members)

    def run(i: Integer, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, function(member(i)).values, i, axis=0)

    first = jax.eval_shape(function, member(0))
    blank = jnp.zeros((len(is_real), *first.values.shape))
    return replace(first, values=jax.lax.fori_loop(0, is_real.sum(), run, blank))


class Batcher(Generic[T]):
    """Maps a function in calls of one shape, and halves the batch if memory runs out.

    Args:
        function: Defined at module level, of a pytree that all members share and of one member.
        bytes_each: Roughly the working memory of one member.
        batch_size: Members in one `vmap` on one device. None suits the device.
    """

    def __init__(
        self, function: Callable[..., T], mesh: Mesh, bytes_each: int, batch_size: int | None = None
    ) -> None:
        self._function = function
        self._mesh = mesh
        if batch_size is None:
            self.batch = batch_size_for(mesh.devices[0], bytes_each)
        else:
            self.batch = whole_number("batch_size", batch_size)
        # On a CPU a batch takes under a millisecond, so one call holds several to outweigh Python.
        groups = _CALL_BYTES // (bytes_each * self.batch) if is_cpu(mesh) else 1
        self._groups = min(max(1, 128 // self.batch), power_of_two_below(groups))
        self._lock = threading.Lock()

    @property
    def call_size(self) -> int:
        """The members of one compiled call."""
        return self.batch * self._groups * self._mesh.size

    def __call__(self, shared: object, members: object) -> T:
        """The results for any number of members, whose arrays have them on the first axis."""
        while True:
            batch = self.batch
            try:
                return self._run(batch, shared, members)
            except (jax.errors.JaxRuntimeError, MemoryError) as error:
                exhausted = isinstance(error, MemoryError) or _is_exhaustion(str(error))
                if batch == 1 or not exhausted:
                    raise
                with self._lock:
                    self.batch = min(self.batch, batch // 2)

    def _run(self, batch: int, shared: object, members: object) -> T:
        count = len(jax.tree.leaves(members)[0])
        size = batch * self._groups * self._mesh.size
        parts = []
        for low in range(0, count, size):
            part = jax.tree.map(partial(_filled, slice(low, low + size)), members)
            is_real = np.arange(low, low + size) < count
            with jax.default_device(self._mesh.devices[0]):
                found = map_members(self._function, batch, self._mesh, shared, part, is_real)
            parts.append(found.unpacked())
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def _filled(part: slice, values: np.ndarray) -> np.ndarray:
    """A whole call. The padding is NaN, at which a solver stops at once, or else the last value."""
    values = np.asarray(values[part])
    if (spare := part.stop - part.start - len(values)) == 0:
        return values
    filler = np.nan if np.issubdtype(values.dtype, np.floating) else values[-1]
    return np.concatenate([values, np.full((spare, *values.shape[1:]), filler, values.dtype)])


def _is_exhaustion(message: str) -> bool:
    return "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower()


def run_ranges(
    task: Callable[[int, int], T],
    total: int,
    step: int,
    mesh: Mesh,
    advance: Callable[[int], object],
    *,
    alone: bool = False,
) -> T:
    """`task(low, high)` over `range(total)`, on every core and process, joined in order.

    After Ctrl-C the result is the finished leading part, so it is shorter than `total`. A run that
    is `alone` involves no other process, and Ctrl-C leaves nothing of it.
    """
    rank = 0 if alone else jax.process_index()
    processes = 1 if alone else jax.process_count()
    workers = workers_for(mesh)
    lows = iter(range(rank * step, total, processes * step))
    done = np.zeros(total, dtype=bool)
    store: T | None = None
    pending: deque[tuple[int, Future[T]]] = deque()
    pool = ThreadPoolExecutor(workers, thread_name_prefix="capjax")

    def work(low: int) -> T:
        with own_stream() if is_cpu(mesh) and mesh.size == 1 else contextlib.nullcontext():
            return task(low, min(low + step, total))

    def submit(count: int) -> None:
        for low in itertools.islice(lows, count):
            pending.append((low, pool.submit(work, low)))

    try:
        submit(workers)
        while pending:
            low, future = pending.popleft()
            part = future.result()
            submit(4 * workers - len(pending))
            store = _blank(part, total) if store is None else store
            for whole, piece in zip(jax.tree.leaves(store), jax.tree.leaves(part), strict=True):
                whole[low : low + step] = piece
            done[low : low + step] = True
            advance(min(processes * step, total - (low - rank * step)))
    except KeyboardInterrupt:
        if alone or not done.any():
            raise
    finally:
        pool.shutdown(cancel_futures=True)
    if processes > 1:
        store, done = _exchanged(_blank(task(0, 1), total) if store is None else store, done)
    finished = total if done.all() else int(done.argmin())
    return jax.tree.map(lambda whole: whole[:finished], store)


def _blank(part: T, total: int) -> T:
    return jax.tree.map(lambda piece: np.zeros((total, *piece.shape[1:]), piece.dtype), part)


def _exchanged(store: T, done: np.ndarray) -> tuple[T, np.ndarray]:
    """Give every process each member from the process that ran it."""
    ran = from_every_process(done)
    owner = ran.argmax(axis=0), np.arange(len(done))
    return jax.tree.map(lambda whole: from_every_process(whole)[owner], store), ran.sum(axis=0) > 0
