"""The negative binomial as a textbook writes it, beside the built-in one, on the farms."""

from typing import Any

import jax.numpy as jnp
from jax.scipy import stats
from jax.scipy.special import betaln, gammaln

import capjax as cj
from benchmarks.harness import Row, interleaved, require_agreement, timed
from benchmarks.workloads import FARM, process_on, table


def _by_gammaln(y: Any, mu: Any, r: Any) -> Any:
    choices = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return choices + r * jnp.log(r / (r + mu)) + y * jnp.log(mu / (r + mu))


def _by_betaln(y: Any, mu: Any, r: Any) -> Any:
    p = r / (r + mu)
    return -betaln(r, y + 1) - jnp.log(r + y) + r * jnp.log(p) + y * jnp.log1p(-p)


def _by_nbinom(y: Any, mu: Any, r: Any) -> Any:
    return stats.nbinom.logpmf(y, r, r / (r + mu))


FORMS = {"gammaln": _by_gammaln, "betaln": _by_betaln, "jax.scipy.stats": _by_nbinom}
_BUILT_IN = "cj.negbin"


def _fit(name: str) -> "cj.PopsizeResult":
    law = cj.distribution(mu="log", r="log")(FORMS[name]) if name in FORMS else cj.negbin
    return cj.estimate_popsize(FARM, table("farmsubmission"), cj.zero_truncated(law))


def _first_use(name: str) -> float:
    table("farmsubmission")
    return timed(lambda: _fit(name).bootstrap(20, seed=1, progress=False))()


def _in_new_process(name: str) -> float:
    with process_on(2) as process:
        return process.submit(_first_use, name).result()


def run(quick: bool) -> list[Row]:
    """For each form, the wait for a first fit and bootstrap, and then the time of a replicate."""
    names, rounds, count = [_BUILT_IN, *FORMS], 1 if quick else 5, 100 if quick else 1000
    first = interleaved({name: lambda n=name: _in_new_process(n) for name in names}, rounds)
    fits = {name: _fit(name) for name in names}
    calls = {n: lambda f=fit: f.bootstrap(count, seed=1, progress=False) for n, fit in fits.items()}
    errors = {name: call().se for name, call in calls.items()}
    warm = interleaved({name: timed(call) for name, call in calls.items()}, rounds)
    rows = []
    for name in FORMS:
        require_agreement(f"The bootstrap by {name}", errors[name], errors[_BUILT_IN], 1e-4)
        for label, times, per in (
            ("first fit and 20 replicates", first, 1),
            ("replicate", warm, count),
        ):
            ours, theirs = times[name] / per, times[_BUILT_IN] / per
            note = f"{ours / theirs:.2f} times as long"
            target = "at most 1.5 times as long"
            rows.append(Row(f"By {name}, {label}", ours, _BUILT_IN, theirs, "s", target, note))
    return rows
