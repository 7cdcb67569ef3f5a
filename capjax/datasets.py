"""Data to try capjax on: published frequency tables, simulated populations, and real ones."""

import os

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, whole_number
from capjax.files.reading import read_table
from capjax.runtime.cache import cache_folder

__all__ = ["fetch", "frequency_table", "households", "overlapping_lists", "register"]

_BUTTERFLIES = (
    *(118, 74, 44, 24, 29, 22, 20, 19, 20, 15, 12, 14, 6, 12, 6, 9, 9, 6, 10, 10, 11, 5, 3, 3),
    119,  # Seen 25 times or more.
)
# The units seen once, twice and so on; the true size; the study.
_TABLES = {
    "golf_tees": ((46, 28, 21, 13, 23, 14, 6, 11), 250, "Borchers, Buckland and Zucchini (2002)"),
    "cottontails": ((43, 16, 8, 6, 0, 2, 1), 135, "Edwards and Eberhardt (1967)"),
    "insurance": ((1317, 239, 42, 14, 4, 4, 1), 9461, "Simar (1976)"),
    "apprehensions": ((1645, 183, 37, 13, 1, 1), None, "van der Heijden and others (2003)"),
    "butterflies": (_BUTTERFLIES, None, "Fisher, Corbet and Williams (1943)"),
}
SOURCE = (
    "https://raw.githubusercontent.com/ncn-foreigners/singleRcapture/"
    "b78f2b302dcdf276ff7e972c2853f1c96b907368/data/"
)
SHA256 = {
    "netherlandsimmigrant": "57403d99f658f9a623c4431f66cb2ba1713284fd478d69b298c8953487027dba",
    "farmsubmission": "88438191be19935dfddbb2fc8606eae5a2772ffb5866c2ea39f79eff665aeaa1",
    "carcassubmission": "7418c0e609d4a12f4be43b63c5ee0c3679d28de2f7769ae1bb6f7b23470a7d95",
}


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


def households(*, seed: int = 0) -> pd.DataFrame:
    """Simulate two years of a register, out of 18,000 people in 2023 and 19,800 in 2024.

    `contacts` is Poisson with the log rate -0.5 + 0.3 [male] + 0.2 [2024] - 0.015 (age - 40). A
    `household` lies in one of 120 districts, and its members share contacts at the rate 0.2. `age`
    is text. It is blank or "?" for 22% of those seen once, and for 5% of the others.
    `attrs["true_size"]` is 37,800, and a seed gives the same table in every release.

    >>> list(cj.datasets.households())
    ['year', 'district', 'household', 'sex', 'age', 'contacts']
    """
    rng = np.random.RandomState(whole_number("seed", seed, 0, 2**32 - 1))
    year = np.repeat([2023, 2024], [18_000, 19_800])
    size = len(year)
    home = np.cumsum((rng.random_sample(size) < 0.35) | (year != np.roll(year, 1)))
    shares = rng.lognormal(0.0, 0.6, 120)
    district = 1 + rng.choice(len(shares), size, p=shares / shares.sum())[home]
    male = rng.random_sample(size) < 0.5
    age = np.minimum(np.round(18 + rng.gamma(4.0, 5.5, size)), 95).astype(np.int64)
    rate = np.exp(-0.5 + 0.3 * male + 0.2 * (year == 2024) - 0.015 * (age - 40))
    contacts = rng.poisson(0.2, size)[home] + rng.poisson(rate - 0.2)
    is_known = rng.random_sample(size) >= np.where(contacts == 1, 0.22, 0.05)
    everyone = pd.DataFrame(
        {
            "year": year,
            "district": [f"D{number:03}" for number in district],
            "household": home,
            "sex": np.where(male, "male", "female"),
            "age": np.where(is_known, age.astype(str), rng.choice(["", "", "?"], size)),
            "contacts": contacts,
        }
    )
    seen = everyone[contacts > 0].reset_index(drop=True)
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


def frequency_table(name: str) -> pd.DataFrame:
    """Return a published table of the number of `units` that were seen `y` times.

    `attrs["true_size"]` is the size of the population, or None, and `attrs["source"]` the study.

    Args:
        name: "golf_tees" (groups of tees found by 8 observers), "cottontails" (penned rabbits
            trapped over 18 nights), "insurance" (motor policies with a claim), "apprehensions"
            (people apprehended by the police of four Dutch cities in 1995) or "butterflies"
            (species collected in Malaya; `y` is text, as its top class is "25+").

    >>> tees = cj.datasets.frequency_table("golf_tees")
    >>> fit = cj.estimate_popsize("y ~ 1", tees, "ztgeom", weights="units")
    >>> round(fit.popsize.estimate), tees.attrs["true_size"]
    (230, 250)
    """
    units, true_size, source = _TABLES[name := choose("table", name, _TABLES)]
    table = pd.DataFrame({"y": range(1, len(units) + 1), "units": units})
    if name == "butterflies":
        table["y"] = [*map(str, table["y"][:-1]), f"{len(units)}+"]
    table.attrs.update(true_size=true_size, source=source)
    return table


def fetch(
    name: str, *, cache_dir: str | os.PathLike[str] | None = None, base_url: str = SOURCE
) -> pd.DataFrame:
    """Download a data set of the R package singleRcapture (MIT licence) once, and keep it.

    The file comes from a fixed commit and is checked by its SHA-256. Reading it needs the package
    rdata, which is in capjax's extra "files".

    Args:
        name: "netherlandsimmigrant" (1,880 people apprehended in four Dutch cities; van der
            Heijden and others, 2003), or "farmsubmission" or "carcassubmission" (12,036 and 1,858
            British farms that sent samples to a laboratory; Böhning and others, 2013).
        cache_dir: Where to keep the file. The default is `data` in the folder named by
            `CAPJAX_CACHE_DIR`, else in the user's cache folder.
        base_url: A mirror of the folder that holds the .rda files.
    """
    import pooch

    name = choose("data set", name, SHA256)
    folder = cache_folder(cache_dir, "data")
    file = f"{name}.rda"
    url = f"{base_url.rstrip('/')}/{file}"
    store = pooch.create(folder, "", registry={file: SHA256[name]}, urls={file: url})
    logger = pooch.get_logger()
    was_disabled = logger.disabled
    logger.disabled = True
    try:
        path = store.fetch(file)
    except OSError as error:
        raise OSError(
            f"Cannot download {url} to {folder} ({error}). Put the file there yourself, or pass "
            "another `base_url=` or `cache_dir=`."
        ) from error
    except ValueError as error:
        raise InputError(f"{url} was not kept. {error} Check `base_url=`.") from error
    finally:
        logger.disabled = was_disabled
    return read_table(path)
