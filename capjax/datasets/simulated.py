"""Simulated data whose population is known."""

import numpy as np
import pandas as pd

from capjax.errors import whole_number


def register(size: int = 5000, *, seed: int = 7) -> pd.DataFrame:
    """Simulate the people that a service saw at least once, out of a population of `size`.

    `contacts` is Poisson with the log rate -0.5 + 0.45 [male] - 0.02 (age - 40), plus 0.35 in the
    north and -0.4 in the west. `attrs["true_size"]` is `size`. The draws come from NumPy's frozen
    legacy generator, so a seed gives the same table in every release.

    >>> people = cj.datasets.register()
    >>> list(people.columns), people.attrs["true_size"]
    (['contacts', 'sex', 'age', 'region'], 5000)
    """
    size = whole_number("size", size, 1, 100_000_000)
    rng = np.random.RandomState(whole_number("seed", seed, 0, 2**32 - 1))
    male = rng.random_sample(size) < 0.6
    age = np.round(18 + rng.gamma(4.0, 5.5, size)).astype(np.int64)
    region = rng.choice(3, size, p=[0.4, 0.35, 0.25])
    log_rate = -0.5 + 0.45 * male - 0.02 * (age - 40) + np.array([0.0, 0.35, -0.4])[region]
    everyone = pd.DataFrame(
        {
            "contacts": rng.poisson(np.exp(log_rate)),
            "sex": np.where(male, "male", "female"),
            "age": age,
            "region": np.array(["east", "north", "west"])[region],
        }
    )
    seen = everyone[everyone["contacts"] > 0].reset_index(drop=True)
    seen.attrs["true_size"] = size
    return seen


def overlapping_lists(size: int = 3000, *, seed: int = 7) -> pd.DataFrame:
    """Simulate the people on at least one of four lists, out of a population of `size`.

    The histories follow a log-linear model. Its main effects are -1.6 - 0.03 (age - 35) for the
    clinic, -2 + 0.7 [male] for the police, -2.2 for the shelter and -1.5 for the hotline. The
    clinic refers people to the shelter (1.3), and those known to the police avoid the hotline
    (-0.9). `attrs["true_size"]` is `size`, and a seed gives the same table in every release.

    >>> list(cj.datasets.overlapping_lists())
    ['clinic', 'police', 'shelter', 'hotline', 'sex', 'age']
    """
    size = whole_number("size", size, 1, 10_000_000)
    rng = np.random.RandomState(whole_number("seed", seed, 0, 2**32 - 1))
    male = rng.random_sample(size) < 0.5
    age = np.round(18 + rng.gamma(4.0, 4.25, size)).astype(np.int64)

    def pair(first: np.ndarray, second: float, both: float) -> tuple[np.ndarray, np.ndarray]:
        """Draw two lists that depend on each other, and on no other."""
        log_odds = first + np.logaddexp(0, second + both) - np.logaddexp(0, second)
        on_first = rng.logistic(size=size) < log_odds
        return on_first, rng.logistic(size=size) < second + both * on_first

    clinic, shelter = pair(-1.6 - 0.03 * (age - 35), -2.2, 1.3)
    police, hotline = pair(-2.0 + 0.7 * male, -1.5, -0.9)
    on = pd.DataFrame({"clinic": clinic, "police": police, "shelter": shelter, "hotline": hotline})
    everyone = on.astype(np.int64).assign(sex=np.where(male, "male", "female"), age=age)
    seen = everyone[on.any(axis=1)].reset_index(drop=True)
    seen.attrs["true_size"] = size
    return seen
