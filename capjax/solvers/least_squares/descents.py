"""The two ways to shorten a Gauss-Newton step: damp it, or halve it.

Both keep one number between turns, their reach. Lengths are in scaled parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from capjax.errors import InputError
from capjax.solvers.control import Control
from capjax.solvers.least_squares.linearization import Linearization, ScaledSVD

_SECULAR_STEPS = 12


class Descent(Protocol):
    """How far to go, and which way, while the minimum is still distant."""

    def first_reach(self, tangent: Linearization, x: Array) -> Array:
        """The reach of the first step."""

    def step(self, tangent: Linearization, reach: Array) -> Array:
        """A step within the reach."""

    def next_reach(self, reach: Array, length: Array, ratio: Array, moved: Array) -> Array:
        """The reach after a step of this length kept this share of its promise."""


@dataclass(frozen=True)
class LevenbergMarquardt:
    """The best step of the linear model within a trust region (More 1978).

    The reach is the region's radius. It starts small, as a share of the scaled start, because a
    long first step is what most often throws a parameter to where it has no effect.
    """

    first: float = 0.1

    def first_reach(self, tangent: Linearization, x: Array) -> Array:
        """A share of the scaled start or, from zero, of the residuals."""
        size = jnp.linalg.norm(jnp.where(tangent.free, tangent.peak * x, 0))
        return self.first * jnp.where(size > 0, size, jnp.sqrt(tangent.rss))

    def step(self, tangent: Linearization, reach: Array) -> Array:
        """The step -(J'J + damping D^2)^-1 J'r, with the least damping that keeps it in reach."""
        spectrum = tangent.damped
        step = spectrum.values * spectrum.pull / _damped_squares(spectrum, reach)
        return spectrum.directions @ step / spectrum.scale

    def next_reach(self, reach: Array, length: Array, ratio: Array, moved: Array) -> Array:
        """Shrink after a poor step, and grow after a good one."""
        shrunk = jnp.minimum(reach, 10 * length) / 2
        kept = jnp.where(ratio > 0.75, jnp.maximum(reach, 1.5 * length), reach)
        return jnp.where(moved, jnp.where(ratio < 0.25, shrunk, kept), length / 4)


def _damped_squares(spectrum: ScaledSVD, radius: Array) -> Array:
    """Newton's method on 1 / length, which is concave in the damping and so never overshoots."""
    squares = jnp.where(spectrum.values > 0, spectrum.values**2, 1)
    slopes = spectrum.values * spectrum.pull

    def refine(_: int, damping: Array) -> Array:
        step = slopes / (squares + damping)
        length = jnp.linalg.norm(step)
        rise = (length / radius - 1) / jnp.sum((step / length) ** 2 / (squares + damping))
        return damping + jnp.where(length > radius, rise, 0)

    return squares + jax.lax.fori_loop(0, _SECULAR_STEPS, refine, jnp.zeros_like(radius))


@dataclass(frozen=True)
class GaussNewton:
    """The Gauss-Newton step, halved until the sum of squares falls (Hartley 1961).

    The reach is the multiple of the full step.
    """

    first: float = 1.0

    def first_reach(self, tangent: Linearization, x: Array) -> Array:
        """The multiple that every step tries first."""
        return jnp.asarray(self.first, x.dtype)

    def step(self, tangent: Linearization, reach: Array) -> Array:
        """A multiple of the least-squares solution of the linear model."""
        return reach * tangent.unit.whitening @ tangent.unit.pull

    def next_reach(self, reach: Array, length: Array, ratio: Array, moved: Array) -> Array:
        """Half after a rejection; otherwise the whole again."""
        return jnp.where(moved, self.first, reach / 2)


DEFAULT = "levenberg-marquardt"
DESCENTS: dict[str, Callable[..., Descent]] = {
    "levenberg-marquardt": LevenbergMarquardt,
    "gauss-newton": GaussNewton,
}
_ALIASES = {"lm": "levenberg-marquardt", "gn": "gauss-newton"}


def spelt_out(method: Any) -> Any:
    """A method's name without abbreviation, in lower case and with hyphens."""
    if not isinstance(method, str):
        return method
    name = method.casefold().replace("_", "-")
    return _ALIASES.get(name, name)


def check_control(control: Control) -> None:
    """Refuse a setting that these methods would ignore."""
    for name in ("momentum", "batch_size", "clip", "patience"):
        if getattr(control, name):
            raise InputError(
                f'`{name}` has no effect on a least-squares method. Use "sgd" or "adam" with it.'
            )
