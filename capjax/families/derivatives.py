"""One unit's derivatives with respect to its linear predictors, by autodiff.

Differentiating per unit and then forming X'WX costs a few scalar derivatives for each row,
however many coefficients there are. A function of (family, y, eta) here also suits `rowwise`.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from capjax.families.exponential import ExponentialFamily
from capjax.families.family import Family, support_of
from capjax.families.series import expectation
from capjax.families.support import LogPmf, Window, log_mass
from capjax.families.traced.cancelling import cancelled
from capjax.typing import Array, Eta, T

Weight = tuple[Eta, ...]
"""An (m, m) matrix as nested tuples, so that each entry stays contiguous under `vmap`."""
Derivatives = tuple[Array, Eta, Weight]
"""The log-likelihood, the score and one kind of information."""


def push_forward(function: Callable[[Eta], T], eta: Eta) -> tuple[T, list[T]]:
    """Return the value of a function, and its derivative along each predictor."""
    if len(eta) == 1:
        value, slope = jax.jvp(function, (eta,), ((jnp.ones_like(eta[0]),),))
        return value, [slope]
    basis = tuple(jnp.eye(len(eta), dtype=eta[0].dtype))
    value, slopes = jax.vmap(lambda t: jax.jvp(function, (eta,), (t,)), out_axes=(None, 0))(basis)
    return value, [jax.tree.map(lambda s, m=m: s[m], slopes) for m in range(len(eta))]


def params_and_slopes(family: Family, y: Array, eta: Eta) -> tuple[Eta, Eta]:
    """Return each parameter on its own scale, and its derivative in its own predictor."""
    return jax.jvp(family.params, (eta,), (jax.tree.map(jnp.ones_like, eta),))


def chance_seen(family: Family, y: Array, eta: Eta) -> Array:
    """Return 1 - q(0)."""
    return jnp.exp(log_mass(family.log_pmf(eta), Window(1), family.distribution.is_exact_at_zero))


def score(family: Family, y: Array, eta: Eta) -> tuple[Array, Eta]:
    """Return the log-likelihood and its first derivatives."""
    return jax.value_and_grad(lambda eta: cancelled(lambda: family.log_likelihood(y, eta)))(eta)


def score_alone(family: Family, y: Array, eta: Eta) -> Eta:
    """Return the score alone, in the form that runs fastest when nothing else is needed."""
    return jax.grad(lambda eta: cancelled(lambda: family.log_likelihood(y, eta), staged=True))(eta)


def observed(family: Family, y: Array, eta: Eta) -> Derivatives:
    """Differentiate a unit, and give the observed information: minus the Hessian."""
    if family.distribution.normalized:
        return with_curvature(partial(score, family, y), eta)
    (value, first), slopes = push_forward(partial(score, family, y), eta)  # One sum serves all.
    return value, first, tuple(tuple(-entry for entry in row) for _, row in slopes)


def with_curvature(value_and_gradient: Callable[[Eta], tuple[Array, Eta]], eta: Eta) -> Derivatives:
    """Return a function's value, its gradient and minus its Hessian.

    Each predictor has a pass of its own, which skips all that does not depend on it.
    """
    score_at = jax.jit(value_and_gradient)  # Traced once for all passes.
    upper = []
    for a, own in enumerate(eta):

        def along(value: Array, a: int = a) -> tuple[Eta, Array]:
            log_likelihood, first = score_at((*eta[:a], value, *eta[a + 1 :]))
            return first, log_likelihood

        first, second, value = jax.jvp(along, (own,), (-jnp.ones_like(own),), has_aux=True)
        upper.append(second)
    size = range(len(eta))
    return value, first, tuple(tuple(upper[min(a, b)][max(a, b)] for b in size) for a in size)


def expected(family: Family, y: Array, eta: Eta) -> Derivatives:
    """Differentiate a unit, and give the expected information, which is the IRLS weight."""
    if isinstance(family, ExponentialFamily):
        return *score(family, y, eta), observed(family, family.mean(eta), eta)[2]
    return *score(family, y, eta), working_weight(family, eta, limit=100_000 + 100 * y)


def outer(family: Family, y: Array, eta: Eta) -> Derivatives:
    """Differentiate a unit, and give the outer product of its score, as BHHH needs."""
    value, first = score(family, y, eta)
    return value, first, _outer(first)


INFORMATION = {"observed": observed, "expected": expected, "outer": outer}


def _outer(vector: Sequence[Array]) -> Weight:
    return tuple(tuple(a * b for b in vector) for a in vector)


def pmf_and_score(family: Family, eta: Eta) -> tuple[LogPmf, Callable[[Array], Eta]]:
    """Return the log-pmf of a count in the fit window, and its score, as functions of the count."""
    log_f, tangents = push_forward(lambda eta: family.log_pmf(eta, family.fit_window), eta)
    return log_f, lambda y: tuple(jax.jvp(lambda f: f(y), (log_f,), (t,))[1] for t in tangents)


def working_weight(family: Family, eta: Eta, limit: Array) -> Weight:
    """Return the variance of the score, summed over the counts in the fit window up to `limit`."""
    log_f, score_at = pmf_and_score(family, eta)
    support = support_of(family, family.fit_window)
    return expectation(lambda y: _outer(score_at(y)), log_f, support, limit)
