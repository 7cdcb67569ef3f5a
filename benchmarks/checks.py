"""How often `fit.check()` fails a true model. Run as `python -m benchmarks.checks`."""

import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.truths import Truth, studied

SAMPLES = 200
FAMILIES = {"ztpoisson": 0.0, "ztgeom": 1.0, "ztnegbin": 0.5}  # With the variance of their rates.
TRUTHS = [
    Truth(family, size, alpha=alpha, covariates=covariates)
    for family, alpha in FAMILIES.items()
    for size in (300, 1000)
    for covariates in (False, True)
]


def failures(truth: Truth, data: pd.DataFrame, number: int) -> np.ndarray:
    """Whether any check fails, and whether that of the frequencies does."""
    checks = cj.estimate_popsize(truth.formula, data, truth.name).check()
    return np.array([not checks.passed, not checks.table["passed"].get("frequencies", True)])


if __name__ == "__main__":
    for truth, found in studied(failures, SAMPLES, seed=3, truths=TRUTHS):
        some, frequencies = found.mean(axis=0)
        print(f"{truth.label}, N = {truth.size:,}: {some:.1%}; frequencies {frequencies:.1%}")
