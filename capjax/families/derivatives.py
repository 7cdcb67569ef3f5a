"""One unit's derivatives with respect to its linear predictors, by autodiff.

Differentiating per unit and then forming X'WX costs a few scalar derivatives for each row,
however many coefficients there are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from capjax.families.family import Family
from capjax.families.support import LogPmf, Window

Eta = tuple[Array, ...]
Matrix = tuple[tuple[Array, ...], ...]
"""A small matrix as nested tuples, so that each entry stays a contiguous array under `vmap`."""


def push_forward(function: Callable[[Eta], Any], eta: Eta) -> tuple[Any, list[Any]]:
    """The value of a function, and its derivative along each predictor."""
    if len(eta) == 1:
        value, slope = jax.jvp(function, (eta,), ((jnp.ones_like(eta[0]),),))
        return value, [slope]
    basis = tuple(jnp.eye(len(eta), dtype=eta[0].dtype))
    value, slopes = jax.vmap(lambda t: jax.jvp(function, (eta,), (t,)), out_axes=(None, 0))(basis)
    return value, [jax.tree.map(lambda s, m=m: s[m], slopes) for m in range(len(eta))]


def score(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta]:
    """The log-likelihood and its first derivatives."""
    return jax.value_and_grad(lambda eta: family.log_likelihood(y, eta))(eta)


def observed(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta, Matrix]:
    """The log-likelihood, the score and the observed information."""
    (value, first), slopes = push_forward(lambda eta: score(family, y, eta), eta)
    return value, first, tuple(tuple(-entry for entry in second) for _, second in slopes)


def expected(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta, Matrix]:
    """The log-likelihood, the score and the expected information: the IRLS working weight."""
    return *score(family, y, eta), working_weight(family, eta, reach(y))


def outer(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta, Matrix]:
    """The log-likelihood, the score and its outer product: the information of BHHH."""
    value, first = score(family, y, eta)
    return value, first, _outer(first)


def _outer(vector: Any) -> Matrix:
    return tuple(tuple(a * b for b in vector) for a in vector)


def reach(y: Array) -> Array:
    """How far a sum over the support may run for a unit with the count y."""
    return 100_000 + 100 * y


def working_weight(family: Family, eta: Eta, limit: Array) -> Matrix:
    """The variance of the score under the fitted law of an observed count."""
    log_f, tangents = push_forward(lambda eta: family.log_pmf(eta, family.fit_window), eta)

    def squared_score(y: Array) -> Matrix:
        return _outer([jax.jvp(lambda f: f(y), (log_f,), (t,))[1] for t in tangents])

    return expectation(squared_score, log_f, family.fit_window, limit)


def expectation(
    function: Callable[[Array], Any], log_pmf: LogPmf, window: Window, limit: Any
) -> Any:
    """The mean of `function(y)` under a pmf on a window; NaN if its tail outlasts `limit`.

    The sum ends once nearly all the mass is in and the terms, with room for a fourth moment, no
    longer register. Asking for the mass carries it across any gap between two modes.
    """
    low = jnp.asarray(window.low, dtype=float)
    eps = jnp.finfo(low.dtype).eps

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        y, _, mass, total = state
        p = jnp.exp(log_pmf(y))
        total = jax.tree.map(lambda t, f: t + jnp.where(p > 0, p * f, 0.0), total, function(y))
        mass = mass + p
        unfinished = (mass < 1 - eps**0.4) | (p * (1 + y) ** 2 > eps)
        return y + 1, unfinished & (y < window.high), mass, total

    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, low))
    start = (low, jnp.bool_(True), jnp.zeros_like(low), zeros)
    _, _, mass, total = jax.lax.while_loop(lambda s: s[1] & (s[0] <= limit), add, start)
    return jax.tree.map(lambda t: jnp.where(mass > 1 - eps**0.4, t, jnp.nan), total)
