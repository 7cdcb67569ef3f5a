"""Any optax optimiser as a solver. A pass is one update, or one epoch of minibatches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from capjax.solvers.active_set import Report
from capjax.solvers.control import Control
from capjax.solvers.loop import StepInfo, first_true
from capjax.solvers.methods import Method
from capjax.solvers.status import Status
from capjax.typing import Index, Integer, Scalar, Vector

if TYPE_CHECKING:
    import optax

_MOST_REJECTIONS = 40  # Each halves the updates, which by then are below rounding.
SMALL_GRADIENT = 1e-6  # From here, in preconditioned coordinates, Newton needs a step or two.


def optimizer_for(method: Method, control: Control) -> "optax.GradientTransformation":
    """Build the named optimiser, or take the user's, with any clipping that `control` asks for."""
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

    trial: Vector
    optimizer: "optax.OptState"
    key: jax.Array
    value: Scalar
    gradient: Vector
    start_value: Scalar
    floor: Scalar  # A value so far below the best that reaching it means divergence.
    share: Scalar  # The part of each update that is taken. Every rejection halves it.
    best: Vector
    best_score: Scalar
    waited: Integer  # The accepted passes since the best point.


@dataclass(frozen=True)
class OptaxSolver:
    """Ascent by an optax optimiser, on an objective whose curvature is about one."""

    optimizer: "optax.GradientTransformation"
    # The objective takes a point, and the rows of a minibatch or None for all rows.
    objective: Callable[[Vector, Index | None], Scalar]
    monitor: Callable[[Vector], Scalar] | None  # What patience watches, if not the objective.
    report: Report
    control: Control
    n_rows: int
    seed: Integer
    max_iter: int = 1000

    def init(self, x: Vector) -> OptaxState:
        """Make the start itself the first trial."""
        low = jnp.full((), -jnp.inf, x.dtype)
        return OptaxState(
            x,
            self.optimizer.init(x),
            jax.random.key(self.seed),
            value=low,
            gradient=jnp.zeros_like(x),
            start_value=low,
            floor=low,
            share=jnp.ones((), x.dtype),
            best=x,
            best_score=low,
            waited=jnp.int32(0),
        )

    def step(self, x: Vector, state: OptaxState) -> tuple[OptaxState, StepInfo]:
        """Judge the last epoch and run the next. One that failed is repeated with shorter steps."""
        value, gradient = jax.value_and_grad(self.objective)(state.trial, None)
        accepted = jnp.isfinite(value) & jnp.isfinite(gradient).all() & (value > state.floor)
        first = state.value == -jnp.inf
        idle = ~first & (state.trial == x).all()
        x, value, gradient, optimizer = jax.tree.map(
            partial(jnp.where, accepted),
            (state.trial, value, gradient, state.optimizer),
            (x, state.value, state.gradient, self.optimizer.init(x)),
        )
        score = value if self.monitor is None else self.monitor(x)
        better = score > state.best_score
        key, shuffle = jax.random.split(state.key)
        start = jnp.where(first, value, state.start_value)
        # Minibatches wander by nature. Full steps may give back a hundredth of what was gained.
        least = start - 1 if self._batched else start + 0.99 * (value - start) - 1e-9
        state = OptaxState(
            x,
            optimizer,
            key,
            value,
            gradient,
            start,
            floor=jnp.maximum(state.floor, least),
            share=jnp.where(accepted, state.share, state.share / 2),
            best=jnp.where(better, x, state.best),
            best_score=jnp.fmax(score, state.best_score),
            waited=jnp.where(better, 0, state.waited + accepted),
        )
        unwanted = ~better & (self.control.patience is not None)
        status = first_true(
            (first & ~accepted, Status.NONFINITE_GRADIENT),
            (state.waited >= (self.control.patience or jnp.inf), Status.PATIENCE),
            ((jnp.abs(gradient).max() < SMALL_GRADIENT) & ~unwanted, Status.CONVERGED),
            (idle | (state.share < 0.5**_MOST_REJECTIONS), Status.STALLED),
        )
        trial, optimizer = self._epoch(x, state, shuffle)
        info = StepInfo(x, *self.report(value, gradient), accepted, status, jnp.bool_(False))
        return state._replace(trial=trial, optimizer=optimizer), info

    @property
    def _batched(self) -> bool:
        return (self.control.batch_size or self.n_rows) < self.n_rows

    def _epoch(self, x: Vector, state: OptaxState, key: jax.Array) -> tuple:
        """Return the point and the optimiser's state after one update for each minibatch."""

        def update(carry: tuple, rows: Index | None, value: Scalar, gradient: Vector) -> tuple:
            def loss(x: Vector) -> Scalar:
                return -self.objective(x, rows)

            x, optimizer = carry
            change, optimizer = self.optimizer.update(
                -gradient, optimizer, x, value=-value, grad=-gradient, value_fn=loss
            )
            return x + state.share * change, optimizer

        def on_batch(carry: tuple, rows: Index) -> tuple[tuple, None]:
            return update(carry, rows, *jax.value_and_grad(self.objective)(carry[0], rows)), None

        if not self._batched:
            return update((x, state.optimizer), None, state.value, state.gradient)
        size = self.control.batch_size or self.n_rows
        order = jax.random.permutation(key, self.n_rows)[: self.n_rows // size * size]
        return jax.lax.scan(on_batch, (x, state.optimizer), order.reshape(-1, size))[0]
