"""A compiled comparison of the broad set with its bootstrap, over that of three families."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.harness import Row, interleaved, timed
from benchmarks.truths import Truth

NARROW = ("ztpoisson", "ztgeom", "ztnegbin")
PUBLISHED = ("golf_tees", "cottontails", "insurance", "apprehensions")
SIMULATED = (
    Truth("Poisson", 2000),  # The dearest case: most candidates are at a boundary.
    Truth("log-normal rates", 2000, sigma=0.8),
    Truth("a fifth hide", 2000, hiding=0.2),
)


def _tables() -> dict[str, pd.DataFrame]:
    drawn = {truth.name: truth.draw(np.random.default_rng(1))["y"] for truth in SIMULATED}
    return {
        **{name: cj.datasets.frequency_table(name) for name in PUBLISHED},
        "three counts": pd.DataFrame({"y": [1, 2, 3], "units": [60, 12, 1]}),
        **{name: y.value_counts().rename("units").reset_index() for name, y in drawn.items()},
    }


def _study(table: pd.DataFrame, families: object) -> None:
    with warnings.catch_warnings(action="ignore", category=cj.CapjaxWarning):
        cj.compare("y ~ 1", table, families, weights="units").bootstrap(
            2000, seed=1, progress=False
        )


def run(quick: bool) -> list[Row]:
    """One row for each frequency table."""
    rows = []
    for name, table in _tables().items():
        sets = {"broad": "broad", "narrow": NARROW}
        contenders = {key: timed(partial(_study, table, value)) for key, value in sets.items()}
        interleaved(contenders, 1)  # Compiles.
        times = interleaved(contenders, 1 if quick else 7)
        rows.append(
            Row(
                f"Broad comparison and 2,000 replicates, {name}",
                times["broad"],
                "three families",
                times["narrow"],
                target="at most 10 times as long",
                note=f"{times['broad'] / times['narrow']:.1f} times as long",
            )
        )
    return rows
