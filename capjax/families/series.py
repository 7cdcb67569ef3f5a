"""Sums over all counts in compiled code: expectations, and a normalising constant.

A sum visits every count until its terms vanish. Those of a heavy tail never do. So if a law is
smooth on the scale of y at the count 1,024, the rest is an integral: Boole's rule on 32 whole
counts in each doubling up to 2^30, and beyond that the power of y that the last doubling shows.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from capjax.families.support import Count, LogPmf, Support, at_count
from capjax.runtime.loops import in_any_member
from capjax.typing import Array, Flag, Number, Scalar, T

Params = tuple[Array, ...]
LogTerm = Callable[[Params, Count], Array]

UNNORMALIZED_LIMIT = 100_000  # The constant is summed at every step of a fit.
MOMENT_LIMIT = 10_000_000  # Moments are summed once, after it.
RECURSION_LIMIT = 10_000  # The cost of a sum of recursions is the square of this.
TAIL_START = 1024.0
TAIL_END = 2.0**30  # Further out, rounding in terms of the size y log y takes over.
PER_DOUBLING = 32
PROBES = np.array([TAIL_START - 1, TAIL_START, TAIL_START + 1, TAIL_END / 2, TAIL_END])
_DOUBLINGS = 2.0 ** np.arange(np.log2(TAIL_START), np.log2(TAIL_END))
TAIL_NODES = np.append(np.outer(_DOUBLINGS, 1 + np.arange(PER_DOUBLING) / PER_DOUBLING), TAIL_END)
REMAINDER_ERROR = 1e-2  # The relative error allowed for the part beyond `TAIL_END`.

_STEEPEST = 64.0  # The powers of y up to which Boole's rule has a negligible error.
_QUIET_TERMS = 4  # Negligible terms in a row that end a sum of unknown total. A law may have gaps.
MASS_EXPONENT = 0.4  # A sum of probabilities within eps to this power, 5e-7, of one is complete.


def is_smooth(logs: Array) -> Flag:
    """Say whether a tail can be integrated, from the log-probabilities of the `PROBES`."""
    before, at, after = logs[:3]
    slope = (after - before) / 2 * TAIL_START
    curvature = (after - 2 * at + before) * TAIL_START**2
    return (abs(slope) < _STEEPEST) & (abs(curvature) < _STEEPEST) & (logs[-1] > -np.inf)


def remainder(half: Array, last: Array) -> Array:
    """Extrapolate the sum beyond `TAIL_END` of terms that are `last` there and `half` halfway.

    It is infinite if they fall no faster than 1 / y.
    """
    xp = last.__array_namespace__()
    alike = xp.sign(half) * xp.sign(last) > 0
    power = xp.log2(xp.where(alike, half, 4.0) / xp.where(alike, last, 1.0)) - 1
    beyond = TAIL_END * last / xp.where(power > 0, power, 1.0)
    return xp.where(alike, xp.where(power > 0, beyond, xp.copysign(xp.inf, last)), 0.0)


def tail_weight(y: Array, stride: Array) -> Array:
    """Weigh a count from `TAIL_START` on, which is `stride` after the one before it."""
    xp = y.__array_namespace__()
    place = y / stride
    phase = place - 4 * xp.floor(place / 4)
    inner = stride * xp.where(phase == 0, 28.0, xp.where(phase == 2, 24.0, 64.0))
    joint = 14 * (stride + xp.where(y < TAIL_END, 2 * stride, 0.0))
    boole = xp.where(place == 2 * PER_DOUBLING, joint, inner) / 45
    # A sum exceeds its integral by half of its first term.
    return xp.where(y == TAIL_START, 14 * TAIL_START / PER_DOUBLING / 45 + 0.5, boole)


TAIL_WEIGHTS = tail_weight(TAIL_NODES, np.diff(TAIL_NODES, prepend=TAIL_START - 1))


def _sum_over_counts(
    add: Callable[[T, Scalar, Number], tuple[T, Flag]],
    totals: T,
    support: Support,
    last: Number,
    smooth: Flag,
) -> tuple[T, Flag]:
    """Apply `add(totals, y, weight)` while it asks for more. Also says whether it still does.

    Every count up to `last` is visited, or the nodes of a `smooth` tail in place of the large ones.
    Under `vmap` all members visit the same count, so what depends on y alone is computed once.
    """

    def stage(state: tuple[T, Flag], is_tail: Flag) -> tuple[tuple[T, Flag], None]:
        end = jnp.where(smooth, jnp.where(is_tail, TAIL_END, TAIL_START - 1), last * ~is_tail)

        def visit(walk: tuple) -> tuple:
            y, stride, (totals, wants_more) = walk
            weight = jnp.where(is_tail, tail_weight(y, stride), 1.0)
            found = add(totals, y, weight)
            takes_part = wants_more & (y <= end)
            state = jax.tree.map(partial(jnp.where, takes_part), found, (totals, wants_more))
            stride = jnp.where(is_tail & (y >= 2 * PER_DOUBLING * stride), y / PER_DOUBLING, stride)
            return y + stride, stride, state

        def goes_on(walk: tuple) -> Flag:
            y, _, (_, wants_more) = walk
            return in_any_member(wants_more & (y <= end))

        first = jnp.where(is_tail, TAIL_START, float(support.low)).astype(float)
        return jax.lax.while_loop(goes_on, visit, (first, jnp.ones_like(first), state))[2], None

    start: tuple[T, Flag] = totals, jnp.bool_(True)
    if not support.may_be_heavy:
        return stage(start, np.False_)[0]
    return jax.lax.scan(stage, start, np.array([False, True]))[0]


def _last(support: Support, limit: Number) -> Number:
    limit = jnp.minimum(limit, RECURSION_LIMIT) if support.recursive else limit
    return jnp.minimum(limit, support.high)


def reachable(log_term: LogPmf, support: Support, limit: int) -> Number:
    """Return the limit, or zero if the terms still rise halfway to it and a sum is in vain."""
    if support.is_finite or support.recursive:
        return limit
    return jnp.where(at_count(log_term, limit // 2) > at_count(log_term, limit // 2 - 1), 0, limit)


def expectation(
    function: Callable[[Array], T], log_pmf: LogPmf, support: Support, limit: Number
) -> T:
    """Sum the mean of `function(y)`. It may be infinite, and is NaN if the tail outlasts `limit`.

    The sum ends once nearly all the mass is in and the terms, with room for a fourth moment, no
    longer register. Asking for the mass carries it across any gap between two modes.
    """
    low = jnp.asarray(support.low, dtype=float)
    eps = jnp.finfo(low.dtype).eps

    def terms(y: Array) -> tuple[Array, tuple[Array, T]]:
        log_p = log_pmf(y)
        p = jnp.exp(log_p)
        return log_p, jax.tree.map(lambda f: jnp.where(p > 0, p * f, 0.0), (1.0, function(y)))

    smooth: Flag = np.False_
    if support.may_be_heavy:
        logs, probed = jax.vmap(terms)(jnp.asarray(PROBES, dtype=float))
        smooth = is_smooth(logs)

    def add(totals: tuple, y: Scalar, weight: Number) -> tuple[tuple, Flag]:
        log_p, found = terms(y)
        totals = jax.tree.map(lambda total, term: total + weight * term, totals, found)
        registers = weight * found[0] * (1 + y) ** 2 > eps
        unfinished = (totals[0] < 1 - eps**MASS_EXPONENT) | registers
        return totals, unfinished & ~jnp.isnan(log_p)

    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(terms, low)[1])
    totals, is_cut = _sum_over_counts(add, zeros, support, _last(support, limit), smooth)
    allowed = eps**MASS_EXPONENT
    if support.may_be_heavy:
        rest = jax.tree.map(lambda t: jnp.where(smooth & is_cut, remainder(*t[-2:]), 0.0), probed)
        totals = jax.tree.map(jnp.add, totals, rest)
        allowed += REMAINDER_ERROR * jnp.minimum(rest[0], 1.0)
    mass, total = totals
    complete = (mass > 1 - allowed) & (mass < 1 + allowed + REMAINDER_ERROR)
    return jax.tree.map(lambda t: jnp.where(complete, t, jnp.nan), total)


def normalize(term: LogTerm, params: Params, support: Support) -> LogPmf:
    """Return the log-pmf proportional to `exp(term(params, y))`. The term is a pytree."""
    zero = term(params, np.float64(0))
    high = support.high if support.is_finite else None
    rest = _log_sum_of_positive(support._replace(high=np.inf), term, high, params)
    log_term = Partial(term.__call__, params)  # type: ignore[operator]
    return Partial(_normalized, log_term, jnp.logaddexp(zero, rest), rest - zero)


def _normalized(log_term: LogPmf, log_total: Array, log_odds_seen: Array, y: Array) -> Array:
    return jnp.where(y == 0, -jax.nn.softplus(log_odds_seen), log_term(y) - log_total)


@jax.custom_jvp
def _against_peak(rise: Array) -> tuple[Array, Array]:
    """Divide a term and the old peak by the new peak, taken for a constant, with one exp."""
    ratio = jnp.exp(-jnp.abs(rise))
    return jnp.where(rise > 0, 1.0, ratio), jnp.where(rise > 0, ratio, 1.0)


@_against_peak.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    term, old_peak = _against_peak(*primals)
    return (term, old_peak), (term * tangents[0], jnp.zeros_like(old_peak))


def _sum_of_positive(
    support: Support, term: LogTerm, high: Number | None, params: Params
) -> tuple[Array, Params]:
    """Return the log of the sum of the terms y >= 1, and its gradient; NaN if it never ends."""
    support = support if high is None else support._replace(high=high)
    zero = jnp.zeros_like(params[0])
    tiny = jnp.finfo(zero.dtype).eps / 100
    value_and_gradient = jax.value_and_grad(term)
    smooth: Flag = np.False_
    if support.may_be_heavy:
        probed = jax.vmap(value_and_gradient, (None, 0))(params, jnp.asarray(PROBES, dtype=float))
        smooth = is_smooth(probed[0])
    # A trial step can make the terms grow for ever. One look ahead saves the sum.
    last = _last(support, reachable(Partial(term, params), support, UNNORMALIZED_LIMIT))

    def add(state: tuple, y: Scalar, weight: Number) -> tuple[tuple, Flag]:
        quiet, peak, totals = state
        log_term, gradient = value_and_gradient(params, y)
        scaled, shrink = _against_peak(log_term - peak)
        found = scaled, *(jnp.where(scaled > 0, scaled * slope, 0.0) for slope in gradient)
        totals = tuple(t * shrink + weight * f for t, f in zip(totals, found, strict=True))
        registers = (scaled * y > tiny * totals[0]) | (totals[0] == 0) | support.is_finite
        quiet = jnp.where(registers, 0, quiet + 1)
        peak = jax.lax.stop_gradient(jnp.maximum(peak, log_term))
        return (quiet, peak, totals), quiet < _QUIET_TERMS

    lowest = zero + jnp.finfo(zero.dtype).min
    start = zero, lowest, (zero,) * (1 + len(params))
    (_, peak, totals), is_cut = _sum_over_counts(add, start, support._replace(low=1), last, smooth)
    ended = ~is_cut | (last >= support.high)
    if support.may_be_heavy:
        reached = smooth & is_cut
        logs = jnp.where(reached, probed[0][-2:] - peak, -jnp.inf)
        rest, linear = jax.linearize(lambda logs: remainder(*jnp.exp(logs)), logs)
        far = rest, *(jnp.where(rest > 0, linear(slopes[-2:]), 0.0) for slopes in probed[1])
        totals = tuple(t + f for t, f in zip(totals, far, strict=True))
        ended |= reached & jnp.isfinite(totals[0])
    total, *slopes = totals
    return jnp.where(ended, peak + jnp.log(total), jnp.nan), tuple(s / total for s in slopes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_sum_of_positive(
    support: Support, term: LogTerm, high: Number | None, params: Params
) -> Array:
    return _sum_of_positive(support, term, high, params)[0]


@_log_sum_of_positive.defjvp
def _(support: Support, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Reverse mode cannot pass through a loop of unknown length, so the loop sums the gradient too.
    term, high = jax.lax.stop_gradient(primals[:2])
    value, gradient = _sum_of_positive(support, term, high, primals[2])
    return value, jax.tree.reduce(jnp.add, jax.tree.map(jnp.multiply, gradient, tangents[-1]))
