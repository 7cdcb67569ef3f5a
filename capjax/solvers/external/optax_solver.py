"""Any optax optimiser as a solver. A turn is one update, or one pass over minibatches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from capjax.solvers.control import Control
from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.status import Status

NAMES = ("lbfgs", "sgd", "adam")
_MOST_REJECTIONS = 40
_LEVEL = 1e-6
"""A gradient, in standardised coordinates, from which Newton's method needs a step or two."""


def is_optimizer(method: Any) -> bool:
    """Whether `method` has the form of an optax optimiser."""
    return isinstance(method, tuple) and all(hasattr(method, part) for part in ("init", "update"))


def optimizer_for(method: Any, control: Control) -> Any:
    """One of `NAMES` or the user's optimiser, with the clipping that `control` asks for."""
    import optax

    if method == "lbfgs":
        method = optax.lbfgs()
    elif method == "sgd":
        method = optax.sgd(control.step_size or 0.1, control.momentum or None)
    elif method == "adam":
        method = optax.adam(control.step_size or 0.05, control.momentum or 0.9)
    clipping = [optax.clip_by_global_norm(control.clip)] if control.clip else []
    return optax.chain(*clipping, method)


class OptaxState(NamedTuple):
    """The point to try next, what is known of the current one, and the best so far."""

    trial: Array
    state: Any
    key: Array
    value: Array
    gradient: Array
    start: Array
    floor: Array
    """A value so far below the best that reaching it means divergence."""
    share: Array
    """The part of each update that is taken. Every rejection halves it."""
    best: Array
    best_score: Array
    waited: Array


@dataclass(frozen=True)
class OptaxSolver:
    """Ascent by an optax optimiser, on an objective whose curvature is about one.

    Args:
        objective: Of a point, and of the rows of a minibatch or None for all of them.
        monitor: What patience watches, if not the objective.
        report: From the value and gradient, those that the user's stopping rules should see.
    """

    optimizer: Any
    objective: Callable[[Array, Array | None], Array]
    monitor: Callable[[Array], Array] | None
    report: Callable[[Array, Array], tuple[Array, Array]]
    control: Control
    rows: int
    seed: Any
    max_iter: int = 1000

    def init(self, x: Array) -> OptaxState:
        """The first turn tries the start itself."""
        low, one = jnp.full((), -jnp.inf, x.dtype), jnp.ones((), x.dtype)
        state, key = self.optimizer.init(x), jax.random.key(self.seed)
        return OptaxState(
            x, state, key, low, jnp.zeros_like(x), low, low, one, x, low, jnp.int32(0)
        )

    def step(self, x: Array, memory: OptaxState) -> StepInfo:
        """Judge the last pass and make the next. One that failed is repeated with shorter steps."""
        value, gradient = jax.value_and_grad(self.objective)(memory.trial, None)
        moved = jnp.isfinite(value) & jnp.isfinite(gradient).all() & (value > memory.floor)
        first = memory.value == -jnp.inf
        idle = ~first & (memory.trial == x).all()
        x, value, gradient, state = jax.tree.map(
            partial(jnp.where, moved),
            (memory.trial, value, gradient, memory.state),
            (x, memory.value, memory.gradient, self.optimizer.init(x)),
        )
        score = value if self.monitor is None else self.monitor(x)
        better = score > memory.best_score
        waited = jnp.where(better, 0, memory.waited + moved)
        share = jnp.where(moved, memory.share, memory.share / 2)
        key, shuffle = jax.random.split(memory.key)
        trial, state = self._pass(x, value, gradient, state, share, shuffle)
        start = jnp.where(first, value, memory.start)
        # Minibatches wander by nature. Full steps may give back a hundredth of what was gained.
        least = start - 1 if self._batched else start + 0.99 * (value - start) - 1e-9
        floor = jnp.maximum(memory.floor, least)
        best, best_score = jnp.where(better, x, memory.best), jnp.fmax(score, memory.best_score)
        memory = OptaxState(
            trial, state, key, value, gradient, start, floor, share, best, best_score, waited
        )
        unwanted = ~better & (self.control.patience is not None)
        status = first_true(
            [
                (first & ~moved, Status.NONFINITE_GRADIENT),
                (waited >= (self.control.patience or jnp.inf), Status.PATIENCE),
                ((abs(gradient).max() < _LEVEL) & ~unwanted, Status.CONVERGED),
                (idle | (share < 0.5**_MOST_REJECTIONS), Status.STALLED),
            ]
        )
        return StepInfo(x, *self.report(value, gradient), memory, moved, status, jnp.bool_(False))

    @property
    def _batched(self) -> bool:
        return (self.control.batch_size or self.rows) < self.rows

    def _pass(
        self, x: Array, value: Array, gradient: Array, state: Any, share: Array, key: Array
    ) -> tuple[Array, Any]:
        def update(x: Array, state: Any, rows: Any, value: Array, gradient: Array) -> Any:
            def loss(x: Array) -> Array:
                return -self.objective(x, rows)

            change, state = self.optimizer.update(
                -gradient, state, x, value=-value, grad=-gradient, value_fn=loss
            )
            return x + share * change, state

        def on_batch(carry: tuple[Array, Any], rows: Array) -> tuple[Any, None]:
            return update(*carry, rows, *jax.value_and_grad(self.objective)(carry[0], rows)), None

        size = self.control.batch_size or self.rows
        if not self._batched:
            return update(x, state, None, value, gradient)
        order = jax.random.permutation(key, self.rows)[: self.rows // size * size]
        return jax.lax.scan(on_batch, (x, state), order.reshape(-1, size))[0]
