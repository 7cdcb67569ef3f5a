"""Registers of known size with gaps, weights, households and years, drawn without capjax."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import capjax as cj

SIZE = 2000
Rng = np.random.Generator
Chance = Callable[[pd.DataFrame], Any]
"""From a population to each unit's chance of a gap."""


class Study(NamedTuple):
    """One sample's fit or comparison, and the true value of what it estimates."""

    fit: Any
    truth: float
    contrast: str | None = None  # The kind of contrast between two years, in place of N.


def people(
    rng: Rng, size: int = SIZE, slopes: str = "zxg", base: float = -0.4, alpha: float = 0.0
) -> pd.DataFrame:
    """Draw a population with a flag z, a normal x, a factor g and an exposure t, and its counts.

    The rate depends on the columns in `slopes`, and on a gamma factor with the variance `alpha`.
    """
    z, level, t = (
        rng.integers(2, size=size),
        rng.integers(3, size=size),
        rng.uniform(0.5, 1.5, size),
    )
    x = rng.normal(size=size)
    effects = {"z": 0.4 * z, "x": 0.4 * x, "g": 0.4 * (level - 1), "t": np.log(t)}
    rate = np.exp(base + sum(effects[name] for name in slopes))
    y = rng.poisson(rate * (rng.gamma(1 / alpha, alpha, size) if alpha else 1.0))
    return pd.DataFrame({"y": y, "z": z, "x": x, "g": np.array(list("abc"))[level], "t": t})


def register(rng: Rng, population: pd.DataFrame, **chances: Chance) -> pd.DataFrame:
    """Keep the observed units, and make gaps in each named column."""
    gaps = {
        name: population[name].mask(rng.random(len(population)) < chance(population))
        for name, chance in chances.items()
    }
    return population.assign(**gaps)[population["y"] > 0]


def by_count(data: pd.DataFrame) -> np.ndarray:
    """Give a gap to 40% of the units seen once, and to 10% of the others."""
    return np.where(data["y"] == 1, 0.4, 0.1)


def by_flag(data: pd.DataFrame) -> np.ndarray:
    """Give a gap to 40% of the units with the flag, and to 10% of the others."""
    return np.where(data["z"] == 1, 0.4, 0.1)


def _by_both(data: pd.DataFrame) -> np.ndarray:
    return np.where((data["y"] == 1) & (data["z"] == 1), 0.6, 0.05)


def _by_itself(data: pd.DataFrame) -> np.ndarray:
    return np.where(data["x"] < 0, 0.6, 0.05)


def _counts(
    slopes: str,
    rng: Rng,
    family: str = "ztpoisson",
    base: float = -0.4,
    alpha: float = 0.0,
    **chances: Chance,
) -> Study:
    data = register(rng, people(rng, SIZE, slopes, base, alpha), **chances)
    formula, exposure = "y ~ " + " + ".join(slopes.strip("t")), "t" if "t" in slopes else None
    return Study(cj.estimate_popsize(formula, data, family, exposure=exposure), SIZE)


def _choice(rng: Rng, **chances: Chance) -> Study:
    data = register(rng, people(rng, SIZE, "zg", base=0.0), **chances)
    return Study(cj.compare("y ~ z + g", data, ["ztpoisson", "ztgeom", "ztnegbin"]), SIZE)


def _lists(rng: Rng) -> Study:
    population = people(rng)
    shift = population["g"].map({"a": -0.5, "b": 0.0, "c": 0.5}).to_numpy()
    is_on = rng.random((3, SIZE)) < 1 / (1 + np.exp(np.array([[1.0], [0.7], [1.3]]) - shift))
    population = population.assign(A=is_on[0], B=is_on[1], C=is_on[2], y=is_on.sum(axis=0))
    data = register(rng, population, g=by_count)
    return Study(cj.estimate_from_lists("~ (A + B + C) * g", data, lists=list("ABC")), SIZE)


def _weighted(rng: Rng, **chances: Chance) -> Study:
    population = people(rng, SIZE, "zg")
    population["w"] = rng.choice([1.0, 2.0, 5.0], SIZE) * (2 - population["z"])
    data = register(rng, population, **chances)
    fit = cj.estimate_popsize("y ~ z + g", data, weights="w", weight_type="prior")
    return Study(fit, population["w"].sum())


def _households(shared: float, rng: Rng, **chances: Chance) -> Study:
    """Fit 800 households of 2.5 people on average, who have a share of their captures in common."""
    count = 800
    home = np.repeat(np.arange(count), 1 + rng.poisson(1.5, count))
    z = rng.integers(2, size=count)
    rate = np.exp(-0.4 + 0.4 * z)
    y = rng.poisson(shared * rate)[home] + rng.poisson((1 - shared) * rate[home])
    data = register(rng, pd.DataFrame({"y": y, "z": z[home], "home": home}), **chances)
    return Study(cj.estimate_popsize("y ~ z", data).with_cov("cluster", groups="home"), len(home))


def _districts(rng: Rng) -> Study:
    """Fit 100 districts of 20 people on average, whose counts have a normal copula of one half."""
    district = np.repeat(np.arange(100), 5 + rng.poisson(15, 100))
    luck = (rng.normal(size=100)[district] + rng.normal(size=len(district))) / np.sqrt(2)
    z = rng.integers(2, size=len(district))
    y = stats.poisson.ppf(stats.norm.cdf(luck), np.exp(-0.4 + 0.4 * z))
    data = register(rng, pd.DataFrame({"y": y, "z": z, "district": district}))
    return Study(cj.estimate_popsize("y ~ z", data).with_cov("cluster", groups="district"), len(y))


def _years(kind: str, rng: Rng) -> Study:
    sizes = {2023: SIZE, 2024: SIZE * 3 // 2}
    years = [people(rng, size, "zg").assign(year=year) for year, size in sizes.items()]
    data = register(rng, pd.concat(years, ignore_index=True), g=by_count)
    truth = sizes[2024] / sizes[2023] if kind == "ratio" else sizes[2024] - sizes[2023]
    return Study(cj.estimate_popsize("y ~ z + g + C(year)", data), truth, kind)


class Setting(NamedTuple):
    """A way to draw and fit a register."""

    label: str
    draw: Callable[[Rng], Study]
    holds: bool = True  # Whether the gaps are as the method assumes.


SETTINGS = {
    "complete": Setting("No gaps", partial(_counts, "zx")),
    "by-count": Setting("x missing by count", partial(_counts, "zx", x=by_count)),
    "by-covariate": Setting("x missing by z", partial(_counts, "zx", x=by_flag)),
    "by-both": Setting("x missing by count and z", partial(_counts, "zx", x=_by_both)),
    "count": Setting("Count missing by z", partial(_counts, "zg", y=by_flag)),
    "exposure": Setting("Exposure missing by count", partial(_counts, "zt", t=by_count)),
    "two-columns": Setting(
        "x missing by count, g by z", partial(_counts, "zxg", x=by_count, g=by_flag)
    ),
    "geometric": Setting(
        "`ztgeom`, g missing", partial(_counts, "zg", family="ztgeom", alpha=1.0, g=by_count)
    ),
    "negbin": Setting(
        "`ztnegbin`, g missing",
        partial(_counts, "zg", family="ztnegbin", base=0.5, alpha=0.5, g=by_count),
    ),
    "chao": Setting("`chao`, g missing", partial(_counts, "zg", family="chao", g=by_count)),
    "lists": Setting("Three lists, g missing", _lists),
    "choice-complete": Setting("Choice by AIC, no gaps", _choice),
    "choice": Setting("Choice by AIC, g missing", partial(_choice, g=by_count)),
    "weights": Setting("Prior weights of 1 to 10", _weighted),
    "weights-gaps": Setting("Prior weights, g missing", partial(_weighted, g=by_count)),
    "together": Setting("Households met together", partial(_households, 1.0)),
    "sharing": Setting("Households sharing half their captures", partial(_households, 0.5)),
    "independent": Setting("Households met independently", partial(_households, 0.0)),
    "sharing-gaps": Setting("Households sharing, z missing", partial(_households, 0.5, z=by_count)),
    "districts": Setting("Districts of 20 with related counts", _districts),
    "difference": Setting("Difference of two years, g missing", partial(_years, "difference")),
    "ratio": Setting("Ratio of two years, g missing", partial(_years, "ratio")),
    "by-itself": Setting("x missing by x itself", partial(_counts, "zx", x=_by_itself), False),
    "count-by-itself": Setting(
        "Count missing by the count itself", partial(_counts, "zg", y=by_count), False
    ),
}
