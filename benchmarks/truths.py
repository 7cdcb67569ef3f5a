"""Populations of known size, drawn with NumPy alone, on which intervals are measured."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import capjax as cj


@dataclass(frozen=True)
class Truth:
    """Poisson counts, whose rates have the mean `rate` and vary by factors of mean one.

    Attributes:
        alpha: The variance of a gamma factor.
        sigma: The standard deviation of the log of a log-normal factor.
        classes: The shares of some classes, each with its relative rate.
        hiding: The share of the units that hide after their first capture.
        extra_ones: The share of all units that are seen exactly once, whatever their rate.
    """

    name: str
    size: int
    rate: float = 1.0
    covariates: bool = False
    alpha: float = 0.0
    sigma: float = 0.0
    classes: tuple[tuple[float, float], ...] = ((1.0, 1.0),)
    hiding: float = 0.0
    extra_ones: float = 0.0

    @property
    def label(self) -> str:
        """The name, and whether there are covariates."""
        return self.name + "; two covariates" * self.covariates

    @property
    def formula(self) -> str:
        """The one that is fitted."""
        return "y ~ male + age" if self.covariates else "y ~ 1"

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The observed units of one population."""
        size = self.size
        male, age = rng.integers(2, size=size), rng.integers(-1, 2, size=size)
        rate = self.rate * np.exp(self.covariates * (0.5 * male - 0.3 * age - 0.31))
        if self.alpha:
            rate *= rng.gamma(1 / self.alpha, self.alpha, size)
        rate *= rng.lognormal(-(self.sigma**2) / 2, self.sigma, size)
        shares, factors = np.transpose(self.classes)
        rate *= rng.choice(factors / (shares @ factors), size, p=shares)
        y = rng.poisson(rate)
        y = np.where(rng.random(size) < self.hiding, np.minimum(y, 1), y)
        y = np.where(rng.random(size) < self.extra_ones, 1, y)
        return pd.DataFrame({"y": y, "male": male, "age": age})[y > 0]


_FEW_HIGH = (0.8, 1.0), (0.2, 4.0)
IN_THE_SET = (
    Truth("Poisson", 1000),
    Truth("Gamma rates, alpha = 1/3", 300, alpha=1 / 3),
    Truth("Gamma rates, alpha = 1", 10_000, alpha=1),
    Truth("Log-normal rates, sigma = 0.5", 300, sigma=0.5),
    Truth("Log-normal rates, sigma = 0.8", 2000, sigma=0.8),
    Truth("Log-normal rates, sigma = 0.8", 10_000, sigma=0.8),
    Truth("A fifth have 4 times the rate", 300, classes=_FEW_HIGH),
    Truth("A fifth have 4 times the rate", 2000, classes=_FEW_HIGH),
    Truth("Half have 3 times the rate", 10_000, classes=((0.5, 1), (0.5, 3))),
    Truth("Poisson, a fifth hide", 300, hiding=0.2),
    Truth("Poisson, a fifth hide", 2000, hiding=0.2),
    Truth("Gamma rates, alpha = 1, a fifth hide", 10_000, alpha=1, hiding=0.2),
    Truth("Gamma rates, alpha = 1/3", 2000, alpha=1 / 3, covariates=True),
    Truth("A fifth have 4 times the rate", 2000, classes=_FEW_HIGH, covariates=True),
    Truth("Poisson, a fifth hide", 1000, hiding=0.2, covariates=True),
)
OUTSIDE_THE_SET = (
    Truth("Gamma rates, alpha = 1/3, a fifth hide", 2000, alpha=1 / 3, hiding=0.2),
    Truth("Log-normal rates, sigma = 0.8, a fifth hide", 2000, sigma=0.8, hiding=0.2),
    Truth("Poisson, a fifth of all are seen once", 2000, extra_ones=0.2),
    Truth("Three classes, rates 1 : 7 : 13", 2000, classes=((1 / 3, 1), (1 / 3, 7), (1 / 3, 13))),
)
NEAR_EXTRA_ONES = (
    Truth("Half have 5 times the rate", 2000, classes=((0.5, 1), (0.5, 5))),
    Truth("Half have 4 times the rate", 300, classes=((0.5, 1), (0.5, 4))),
)
"""Two classes, of which the lower is seldom seen twice. They were sought out as the worst cases."""
TRUTHS = (*IN_THE_SET, *NEAR_EXTRA_ONES, *OUTSIDE_THE_SET)


def covers(limits: np.ndarray, size: int) -> np.ndarray:
    """The share of the samples whose interval holds N. One without an interval is a miss."""
    return ((limits[..., 0] <= size) & (limits[..., 1] >= size)).mean(axis=0)


def relative_width(limits: np.ndarray, size: int) -> np.ndarray:
    """The median width over N."""
    low, high = limits[..., 0], limits[..., 1]
    return np.nanmedian(high - np.where(np.isinf(low), 0.0, low), axis=0) / size


def studied(
    measure: Callable[[Truth, pd.DataFrame, int], np.ndarray],
    samples: int,
    *,
    seed: int,
    truths: Sequence[Truth] = TRUTHS,
) -> Iterator[tuple[Truth, np.ndarray]]:
    """For each truth, `measure(truth, data, number)` of every sample, on all cores."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(os.cpu_count(), context) as pool:
        runs = [
            pool.map(partial(_one, measure, t, seed), range(samples), chunksize=10) for t in truths
        ]
        for truth, found in zip(truths, runs, strict=True):
            yield truth, np.array(list(found))


def _one(
    measure: Callable[[Truth, pd.DataFrame, int], np.ndarray], truth: Truth, seed: int, number: int
) -> np.ndarray:
    place = TRUTHS.index(truth) if truth in TRUTHS else len(TRUTHS)
    data = truth.draw(np.random.default_rng([seed, place, number]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.CapjaxWarning)
        return measure(truth, data, number)
