"""Loops under `vmap`, where JAX by itself runs every member until the slowest has ended."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from capjax.runtime.internals import eval_jaxpr
from capjax.typing import Array, Flag, T

MEMBERS_A_LANE = 8
FEWEST_REGROUPED = 64  # Fewer lanes than these members fill would leave a vector unit idle.


def regrouping_while_loop(running: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T:
    """Run `lax.while_loop`, but under a large `vmap` let a member that has ended give up its lane.

    Each turn advances an eighth of the members: the first of those that are still running. A
    member's result does not depend on the others. `running` may close over no traced value.
    """
    traced = jax.make_jaxpr(advance)(state)
    structure = jax.tree.structure(state)

    @jax.jit  # Traced once, for the loop and for its batched form.
    def step(data: Sequence[Array], state: T) -> T:
        leaves = eval_jaxpr(traced.jaxpr, data, *jax.tree.leaves(state))
        return jax.tree.unflatten(structure, leaves)

    def plain(data: Sequence[Array], state: T) -> T:
        return jax.lax.while_loop(running, partial(step, data), state)

    def batched(size: int, is_batched: tuple, data: Sequence[Array], state: T) -> tuple[T, T]:
        data_axes, state_axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
        if size < FEWEST_REGROUPED:
            end = jax.vmap(plain, (data_axes, state_axes))(data, state)
        else:
            states = jax.vmap(lambda one: one, (state_axes,), axis_size=size)(state)
            end = _in_lanes(running, step, data, data_axes, states)
        return end, jax.tree.map(lambda _: True, end)

    return _with_vmap_rule(plain, batched)(list(traced.consts), state)


def _with_vmap_rule(
    function: Callable[..., T], rule: Callable[..., tuple[T, T]]
) -> Callable[..., T]:
    """Apply `custom_vmap`, but keep the function's own derivatives: JAX's fail on integers."""
    mapped = custom_vmap(lambda *args: function(*args))  # It would trace any default argument.
    mapped.def_vmap(rule)
    wrapped = jax.custom_jvp(lambda *args: mapped(*args))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def _in_lanes(
    running: Callable[[T], Flag],
    step: Callable[[Sequence[Array], T], T],
    data: Sequence[Array],
    axes: Sequence[int | None],
    states: T,
) -> T:
    """Advance the running members in turn. A state is one row, for one gather and one scatter."""
    _, unpack = ravel_pytree(jax.tree.map(lambda values: values[0], states))
    pack = jax.vmap(lambda state: ravel_pytree(state)[0])
    are_running = jax.vmap(lambda row: running(unpack(row)))

    def turn(carry: tuple) -> tuple:
        rows, is_running = carry
        size = len(rows)
        (chosen,) = jnp.nonzero(is_running, size=size // MEMBERS_A_LANE, fill_value=size)
        take = partial(jnp.take, indices=chosen, axis=0, mode="clip")
        own = [part if axis is None else take(part) for part, axis in zip(data, axes, strict=True)]
        new = pack(jax.vmap(step, (axes, 0))(own, jax.vmap(unpack)(take(rows))))
        rows = rows.at[chosen].set(new, mode="drop")
        return rows, are_running(rows)

    rows = pack(states)
    rows, _ = jax.lax.while_loop(lambda carry: carry[1].any(), turn, (rows, are_running(rows)))
    return jax.vmap(unpack)(rows)


def while_loop(running: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T:
    """Run `lax.while_loop`, or a loop in Python for a state of NumPy arrays."""
    if not all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(running, advance, state)
    while running(state):
        state = advance(state)
    return state


def if_any(flag: Flag, needed: Callable[[], T], otherwise: T) -> T:
    """Compute what some member of a batch needs, traced or not, or else return `otherwise`."""
    if isinstance(flag, np.ndarray | np.bool_):
        return needed() if flag.any() else otherwise
    return jax.lax.cond(in_any_member(flag), needed, lambda: otherwise)


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function that calls LAPACK loop over the members of a `vmap` on a CPU.

    jaxlib shares a batched LAPACK call among the threads that also run programs, and waits for
    them. With a program on every core none is free, and in JAX 0.10 all wait for ever.
    """

    def batched(size: int, is_batched: Sequence[bool], *args: Array) -> tuple[T, T]:
        pairs = zip(args, is_batched, strict=True)
        members = [a if flag else jnp.broadcast_to(a, (size, *a.shape)) for a, flag in pairs]
        found = jax.lax.platform_dependent(
            *members,
            cpu=lambda *members: jax.lax.map(lambda own: wrapped(*own), members),
            default=jax.vmap(function),
        )
        return found, jax.tree.map(lambda _: True, found)

    wrapped = _with_vmap_rule(function, batched)
    return wrapped


@custom_vmap
def in_any_member(flag: Flag) -> Flag:
    """Return the flag; under `vmap`, say whether it holds in any member.

    As the condition of a loop it keeps the members in step, so that whatever depends on the
    counter alone is computed once for all. Further turns must be harmless to a member.
    """
    return flag


@in_any_member.def_vmap
def _(size: int, is_batched: list[bool], flags: Array) -> tuple[Flag, bool]:
    return in_any_member(flags.any()), False
