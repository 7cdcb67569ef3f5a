"""Mapping a pure function over very many members, in batches, within bounded memory."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from capjax.runtime.compiling import Jitted, Tuning, round_up
from capjax.runtime.devices import (
    AXIS,
    MOST_IN_A_BATCH,
    batch_size_for,
    device_budget,
    host_budget,
    is_cpu,
    is_exhaustion,
    power_of_two_below,
    split_among,
    workers_for,
)
from capjax.runtime.planner import PLANNER, Cost
from capjax.runtime.pytrees import Packed
from capjax.typing import Array, Index, Integer, Mask, T

_CPU_CALL_BYTES = 2**27
_HOST_CALL_BYTES = 2**23  # Enough to outweigh Python, and little enough for the cache.
_MOST_ON_HOST = 2048
_FEEDING_BYTES = 2**28  # The most that a host thread prepares for one call of an accelerator.
_SHORT_MEMBERS = 256  # A CPU's batch is this large only if a member has a few hundred values.


class Footprint(NamedTuple):
    """Roughly the bytes and the time that one member takes."""

    device: int  # As working memory. On an accelerator it is only a first guess.
    host: int  # While its inputs are made and its results are read.
    cost: Cost | None = None  # Without one, the members can only be compiled.


class Plan(NamedTuple):
    """How members are put into calls."""

    mesh: Mesh
    batch: int  # The members of one `vmap` on one device.
    groups: int  # The batches that a device runs in one call.
    host_bytes: int  # What a thread holds for one call.
    cost: Cost | None = None
    on_host: bool = False  # Whether NumPy runs each call, so that no loop is compiled.

    @property
    def size(self) -> int:
        """The members of one call."""
        return self.batch * self.groups * self.mesh.size


def plan_batches(
    mesh: Mesh, footprint: Footprint, per_device: int, batch_size: int | None = None
) -> Plan:
    """Plan a job of `per_device` members on each device, in batches of at most `batch_size`."""
    cost = footprint.cost
    if cost and is_cpu(mesh) and mesh.size == 1 and not PLANNER.compiles(cost, per_device):
        each = footprint.device + footprint.host
        batch = min(power_of_two_below(_HOST_CALL_BYTES // each), _MOST_ON_HOST)
        batch = min(batch, batch_size or batch)
        return Plan(mesh, batch, 1, batch * each, cost, on_host=True)
    batch = batch_size or batch_size_for(mesh.devices[0], footprint.device)
    if is_cpu(mesh):
        batch = min(batch, round_up(per_device, steps=8)) if batch_size else batch
        # A batch takes under a millisecond, so one call holds several to outweigh Python.
        batch_bytes = batch * (footprint.device + footprint.host)
        groups = min(max(1, 128 // batch), power_of_two_below(_CPU_CALL_BYTES // batch_bytes))
        return Plan(mesh, batch, groups, batch_bytes * groups * mesh.size, cost)
    even = _even_batch(per_device)
    if batch_size is None:
        room = min(_FEEDING_BYTES, host_budget() // workers_for(mesh))
        batch = _halved_to(even, min(batch, room // (footprint.host * mesh.size)))
    elif batch_size > per_device:
        batch = min(batch_size, round_up(per_device, steps=8))
    return Plan(mesh, batch, 1, batch * mesh.size * footprint.host)


def _even_batch(count: int) -> int:
    """Size the fewest equal batches that hold `count` members, with under an eighth spare."""
    batches = max(1, -(-count // MOST_IN_A_BATCH))
    return round_up(-(-count // batches), steps=8)


def _halved_to(batch: int, limit: int) -> int:
    """Halve a batch until it is within the limit, so that it still divides the planned calls."""
    while batch > max(1, limit):
        batch = -(-batch // 2)
    return batch


def _map_members(
    function: Callable[..., T],
    batch: int,
    mesh: Mesh,
    shared: object,
    is_real: Mask,
    members: object,
) -> Packed[T]:
    """Map `function(shared, member)` over the members, in `vmap`-ed batches on each device.

    The real members come first. Where they run one at a time, the padding is skipped.
    """

    def on_device(shared: object, is_real: Mask, members: object) -> Packed[T]:
        def one(member: object) -> Packed[T]:
            return Packed.of(function(shared, member))

        if batch == 1:
            return _in_turn(jax.jit(one), members, is_real)
        if len(is_real) == batch:
            return jax.vmap(one)(members)
        return jax.lax.map(one, members, batch_size=batch)

    if mesh.size == 1:
        return on_device(shared, is_real, members)
    split = PartitionSpec(AXIS)
    specs = PartitionSpec(), split, split
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(shared, is_real, members)


def _tuning(function: object, batch: int, mesh: Mesh) -> Tuning:
    return Tuning(is_batch=True, long_loops=batch < _SHORT_MEMBERS)


map_members = Jitted(_map_members, static=3, tuning=_tuning)
_compiled_bytes = map_members.working_bytes


def _in_turn(function: Callable[..., Packed[T]], members: object, is_real: Mask) -> Packed[T]:
    def member(i: Integer | int) -> object:
        return jax.tree.map(partial(jax.lax.dynamic_index_in_dim, index=i, keepdims=False), members)

    def run(i: Integer, rows: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, function(member(i)).values, i, axis=0)

    first = jax.eval_shape(function, member(0))
    blank = jnp.zeros((len(is_real), *first.values.shape))
    return replace(first, values=jax.lax.fori_loop(0, is_real.sum(), run, blank))


@dataclass(frozen=True, eq=False)
class LazyRows:
    """`values[rows]` as members of a `Batcher`, which gathers them a call at a time.

    Values on a device stay there.
    """

    values: Array
    rows: Index

    def __len__(self) -> int:
        return len(self.rows)


def selected(members: T, rows: Index) -> T:
    """Select the members at these positions, which may repeat, without copying them."""

    def select(leaf: Array | LazyRows) -> LazyRows:
        if isinstance(leaf, LazyRows):
            return LazyRows(leaf.values, leaf.rows[rows])
        return LazyRows(leaf, rows)

    return jax.tree.map(select, members)


class Batcher(Generic[T]):
    """Maps a function in calls of one shape, with batches that fit in memory.

    On an accelerator, a batch is halved until the compiler's analysis of its program is within
    the budget. On any device it is halved if memory runs out all the same.

    Args:
        function: Defined at module level, of a pytree that all members share and of one member.
            If the plan is for the host, it gets several members instead, as NumPy arrays.
    """

    def __init__(self, function: Callable[..., T], plan: Plan) -> None:
        self._function = function
        self._plan = plan
        self._fitting: set[Hashable] = set()  # The shapes of the calls that are known to fit.
        self._lock = threading.Lock()

    def __call__(self, shared: object, members: object) -> T:
        """Map the function over any number of members, which are on the arrays' first axis."""
        count = len(jax.tree.leaves(members)[0])
        if cost := self._plan.cost:
            PLANNER.record(cost, count, "host" if self._plan.on_host else "compiled")
        run = self._on_host if self._plan.on_host else self._compiled
        parts = run(shared, members, count)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)

    def _on_host(self, shared: object, members: object, count: int) -> Iterator[T]:
        for low in range(0, count, size := self._plan.size):
            part = slice(low, min(low + size, count))
            with np.errstate(all="ignore"):
                found = self._function(
                    shared, jax.tree.map(partial(_filled, self._plan.mesh, part), members)
                )
            yield found

    def _compiled(self, shared: object, members: object, count: int) -> Iterator[T]:
        low = 0
        while low < count:
            plan = self._plan
            try:
                found = self._call(plan, shared, members, low, count)
            except Exception as error:
                if plan.batch == 1 or not is_exhaustion(error):
                    raise
                self._shrink(plan.batch // 2)
                continue
            if found is not None:
                yield found.unpacked()
                low += plan.size

    def _call(
        self, plan: Plan, shared: object, members: object, low: int, count: int
    ) -> Packed[T] | None:
        """Run one call from member `low` on. If the batch is too large, shrink it and give None."""
        mesh = plan.mesh
        is_real = np.arange(low, low + plan.size) < count
        with _admission(mesh), jax.default_device(mesh.devices[0]):
            part = jax.tree.map(partial(_filled, mesh, slice(low, low + plan.size)), members)
            arguments = self._function, plan.batch, mesh, shared, is_real, part
            return map_members(*arguments) if is_cpu(mesh) or self._fits(plan, arguments) else None

    def _fits(self, plan: Plan, arguments: tuple) -> bool:
        """Compile a call, and say whether it fits in memory. If not, shrink the batch."""
        shapes = tuple(map(np.shape, jax.tree.leaves(arguments[3:])))
        with self._lock:
            if shapes in self._fitting or plan.batch == 1:
                return True
            needed = working_bytes(*arguments)
            budget = device_budget(plan.mesh.devices[0])
            if needed <= budget:
                self._fitting.add(shapes)
                return True
        self._shrink(_halved_to(plan.batch, plan.batch * budget // needed))
        return False

    def _shrink(self, batch: int) -> None:
        with self._lock:
            self._plan = self._plan._replace(batch=min(self._plan.batch, batch))


def working_bytes(
    function: Callable[..., object],
    batch: int,
    mesh: Mesh,
    shared: object,
    is_real: Mask,
    members: object,
) -> int:
    """Measure what a call of `map_members` takes on each device, beyond the shared arrays."""
    own = sum(leaf.nbytes for leaf in jax.tree.leaves(members)) // mesh.size
    return own + _compiled_bytes(function, batch, mesh, shared, is_real, members)


def _admission(mesh: Mesh) -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if is_cpu(mesh) else _two_calls(mesh)


@functools.cache
def _two_calls(mesh: Mesh) -> threading.Semaphore:
    """Admit to an accelerator the call that it runs and the next, however many threads draw."""
    return threading.Semaphore(2)


def _filled(mesh: Mesh, part: slice, leaf: np.ndarray | LazyRows) -> Array:
    """Pad a part to a whole call: with NaN, at which a solver stops, or else the last value."""
    size = part.stop - part.start
    if not isinstance(leaf, LazyRows):
        values = np.asarray(leaf[part])
    elif isinstance(leaf.values, np.ndarray):
        values = leaf.values[leaf.rows[part]]
    else:
        return _gathered_on_devices(mesh, leaf.values, leaf.rows[part], size)
    if (spare := size - len(values)) == 0:
        return values
    filler = np.nan if np.issubdtype(values.dtype, np.floating) else values[-1]
    return np.concatenate([values, np.full((spare, *values.shape[1:]), filler, values.dtype)])


def _gathered_on_devices(mesh: Mesh, values: Array, rows: Index, size: int) -> Array:
    """Gather rows on the devices, unless they are already the leading rows of a whole call."""
    if len(values) == size and np.array_equal(rows, np.arange(len(rows))):
        return values
    with jax.enable_x64(True):
        return split_among(values[np.pad(rows, (0, size - len(rows)), "edge")], mesh)
