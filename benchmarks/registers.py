"""Bias and coverage of N under gaps, weights and clusters, and the cost of gaps to a replicate.

`--only` takes the keys of `SETTINGS`, and "speed". The seeds fix all figures but the times.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks import versions
from benchmarks.harness import Row, interleaved
from benchmarks.populations import SETTINGS, Setting, Study, by_count, people, register
from benchmarks.truths import covers
from capjax.runtime.planner import PLANNER

SAMPLES, REPLICATES = 500, 200
_YEARS = "year == 2024", "year == 2023"
_MOST_BIAS, _COVERAGE = 0.015, (0.92, 0.97)
_TIMED = {
    "factors only": ("y ~ z + g", "g"),
    "a continuous covariate with gaps": ("y ~ z + x", "x"),
    "a continuous covariate beside a factor with gaps": ("y ~ x + g", "g"),
}


def _measured(study: Study, seed: int) -> list[float]:
    """Return the estimate, then the se and limits of the formula and of the bootstrap."""
    fit, boot = study.fit, study.fit.bootstrap(REPLICATES, seed=seed, progress=False)
    if study.contrast:
        analytic, drawn = (one.contrast(*_YEARS, kind=study.contrast) for one in (fit, boot))
        return [*analytic[["estimate", "se", "low", "high"]], *drawn[["se", "low", "high"]]]
    size = getattr(fit, "best", fit).popsize
    return [size.estimate, size.se, *size.interval(), boot.se, *boot.interval()]


def _sample(setting: Setting, number: int) -> np.ndarray:
    """Measure one sample over its truth. A refusal gives NaN, which counts as a miss."""
    try:
        study = setting.draw(np.random.default_rng(number))
        return np.array(_measured(study, number)) / study.truth
    except cj.InputError:
        return np.full(7, np.nan)


def _accuracy(setting: Setting, samples: int) -> Row:
    found = np.array([_sample(setting, number) for number in range(samples)])
    finite = found[np.isfinite(found[:, 0])]
    bias, spread = finite[:, 0].mean() - 1, finite[:, 0].std(ddof=1)
    shares = covers(found[:, [[2, 3], [5, 6]]], 1)
    analytic, drawn = np.median(finite[:, [1, 4]], axis=0) / spread
    is_met = abs(bias) <= _MOST_BIAS and all(_COVERAGE[0] <= s <= _COVERAGE[1] for s in shares)
    return Row(
        f"Bias: {setting.label}",
        round(100 * bias, 2),
        unit="%",
        target=("met" if is_met else "missed") if setting.holds else "none",
        note=f"±{spread / np.sqrt(len(finite)):.2%}; analytic and bootstrap cover {shares[0]:.1%} "
        f"and {shares[1]:.1%}, with a median se of {analytic:.2f} and {drawn:.2f} times the true "
        f"{spread:.1%}; {samples - len(finite)} of {samples} without an estimate",
    )


def _replicate_seconds(formula: str, data: pd.DataFrame, replicates: int) -> float:
    """Time a replicate by the processor's clock, which counts every thread."""
    fit, start = cj.estimate_popsize(formula, data), time.process_time()
    fit.bootstrap(replicates, kind="semiparametric", seed=1, progress=False)
    return (time.process_time() - start) / replicates


def _costs(quick: bool) -> Iterator[Row]:
    """Time a replicate with gaps against one of the same units without."""
    for size in (2000,) if quick else (2000, 20_000):
        population = people(rng := np.random.default_rng(0), size)
        for name, (formula, column) in _TIMED.items():
            tables = {
                "gaps": register(rng, population, **{column: by_count}),
                "none": register(rng, population),
            }
            count = 50 if quick else 1000
            calls = {k: partial(_replicate_seconds, formula, v, count) for k, v in tables.items()}
            for route in ("host", "compiled"):
                with PLANNER.forcing(route):
                    interleaved(calls, 1)
                    seconds = interleaved(calls, 1 if quick else 3)
                yield Row(
                    f"A replicate, {name}, N = {size:,}, {route}",
                    seconds["gaps"],
                    "complete data",
                    seconds["none"],
                    target="at least 0.5x",
                )


def run(quick: bool, baseline: str | None = None, only: Sequence[str] = ()) -> Iterator[Row]:
    """Give a row for each setting, and then those of speed."""
    if unknown := set(only) - {*SETTINGS, "speed"}:
        raise SystemExit(f"{', '.join(unknown)} is none of {', '.join(SETTINGS)} and speed.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.CapjaxWarning)
        for name in only or [*SETTINGS, "speed"]:
            if name != "speed":
                yield _accuracy(SETTINGS[name], 4 if quick else SAMPLES)
                continue
            yield from _costs(quick)
            yield from versions.run(quick, baseline, ["complete-factors", "complete-continuous"])
