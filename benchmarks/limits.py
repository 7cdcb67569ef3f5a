"""Whether textbook laws reach their limits: each of twelve is fitted to 200 small tables."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy import optimize, special

import capjax as cj
from benchmarks.harness import Row
from benchmarks.laws import LAWS, MOST_COUNT, TRIALS, Law, Limit

_DIGITS = 150  # A link keeps a parameter within exp(100), and a formula may cancel its square.
_SAME_VALUE = 1e-3  # A difference in log-likelihood that changes no inference.
_SAME_SIZE = 1e-2


def tables(law: Law, count: int, seed: int = 0) -> Iterator[np.ndarray]:
    """The units seen once, twice and so on: from the law itself, its limits, and beyond them."""
    rng = np.random.default_rng(seed)
    top = TRIALS if law.declared.highest == TRIALS else MOST_COUNT
    y = np.arange(1, top + 1)
    own = np.array(law.exact(top, *map(mp.mpf, law.truth)), dtype=float)[1:]
    for i in range(count):
        limit = law.limits[rng.integers(len(law.limits))]
        p = [
            own,
            np.exp(limit.log_pmf(y, rng.uniform(-0.7, 0.7))),
            special.binom(3, y) * rng.uniform(0.1, 1.0) ** y,  # Less dispersed than any limit.
            y ** -rng.uniform(1.8, 3.0),  # More dispersed.
        ][i % 4]
        yield np.trim_zeros(rng.multinomial(rng.integers(15, 300), p / p.sum()), "b")


def limiting_fit(limit: Limit, units: np.ndarray) -> tuple[float, float]:
    """The log-likelihood and N of a limiting family. N is NaN if the limit leaves it open."""
    y = np.arange(1, len(units) + 1)

    def seen(t: float) -> float:
        return 1.0 if limit.is_finite is False else -np.expm1(limit.log_pmf(np.zeros(1), t)[0])

    def loss(t: float) -> float:
        return -units @ (limit.log_pmf(y, t) - np.log(seen(t)))

    best = optimize.minimize_scalar(loss, bounds=(-12, 6), options={"xatol": 1e-9})
    size = units.sum() / seen(best.x)
    return -best.fun, {True: size, False: np.inf, None: np.nan}[limit.is_finite]


def exact_value(law: Law, eta: Iterable[float], units: np.ndarray) -> float:
    """The log-likelihood at a point."""
    inverse = {"log": mp.exp, "logit": mp.sigmoid}
    with mp.workdps(_DIGITS):
        pairs = zip(law.declared.links, eta, strict=True)
        zero, *p = law.exact(len(units), *(inverse[link.name](value) for link, value in pairs))
        cells = zip(units.tolist(), p, strict=True)
        return float(sum(n * mp.log(chance / (1 - zero)) for n, chance in cells if n))


def exceeds_supremum(law: Law, value: float, eta: np.ndarray, units: np.ndarray) -> bool:
    """Whether the exact form stays below a value, at the estimate and in a search from there."""
    if exact_value(law, eta, units) > value - _SAME_VALUE / 10:
        return False
    best = optimize.minimize(
        lambda x: -exact_value(law, x.clip(-100, 100), units), eta, method="Nelder-Mead"
    )
    return not -best.fun > value - _SAME_VALUE / 10


class Outcome(NamedTuple):
    """One fit, and what is wrong with it."""

    status: str
    seconds: float
    short: float  # Of the best limiting family's log-likelihood.
    faults: list[str]


def judged(law: Law, units: np.ndarray) -> Outcome:
    """Fit a table, and set the fit against the exact form and the limiting families."""
    table = {"y": np.arange(1, len(units) + 1), "units": units}
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=cj.CapjaxWarning):
        fit = cj.estimate_popsize("y ~ 1", table, cj.zero_truncated(law.declared), weights="units")
    seconds = time.perf_counter() - began
    value, size = max(limiting_fit(limit, units) for limit in law.limits)
    is_at_limit = fit.status == "boundary" and abs(fit.llf - value) < _SAME_VALUE / 100
    has_size = is_at_limit and len(units) > 1 and not np.isnan(size)
    faults = {
        "unfinished": fit.status not in ("converged", "boundary"),
        "above the supremum": exceeds_supremum(law, fit.llf, fit.params.to_numpy(), units),
        "below its limit": fit.llf < value - _SAME_VALUE,
        "with another N than its limit": has_size
        and not np.isclose(fit.popsize.estimate, size, _SAME_SIZE),
    }
    return Outcome(fit.status, seconds, value - fit.llf, [text for text in faults if faults[text]])


def run(quick: bool) -> Iterator[Row]:
    """For each law, the slowest fit after the first, and any faults."""
    for law in LAWS:
        first, *rest = found = [judged(law, units) for units in tables(law, 8 if quick else 200)]
        counts = Counter(text for one in found for text in (one.status, *one.faults))
        note = ", ".join(f"{count} {text}" for text, count in counts.items())
        note += f"; at most {max(0, *(one.short for one in found)):.1g} below its limit"
        note += f"; first fit {first.seconds:.1f} s"
        slowest = max(one.seconds for one in rest)
        yield Row(f"`{law.declared.name}`, slowest fit", slowest, target="no fault", note=note)
