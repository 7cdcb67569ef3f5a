"""A simulated register whose population is known."""

import numpy as np
import pandas as pd

from capjax.errors import whole_number


def register(size: int = 5000, *, seed: int = 7) -> pd.DataFrame:
    """The people that a service saw at least once, out of a population of `size`.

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
