"""NIST's 27 nonlinear regressions from both starts: correct digits and times, beside SciPy.

Both fit at their default settings. SciPy gets the same formula, evaluated by NumPy.
"""

import json
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

import capjax as cj
from benchmarks.harness import Row, interleaved, reference_dir, timed
from capjax.runtime.planner import PLANNER

PEER = "SciPy curve_fit"
CERTIFIED_DIGITS = 11
_NUMPY = {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}
Fitter = Callable[[], tuple[Any, Any]]


def digits(found: Any, certified: Mapping[str, float]) -> float:
    """The correct digits of the worst value: minus the log of its relative error."""
    error = np.abs(np.asarray(found) / np.array(list(certified.values())) - 1).max()
    return float(np.clip(-np.log10(error + 1e-300), 0, CERTIFIED_DIGITS)) if error == error else 0.0


def by_capjax(formula: str, data: pd.DataFrame, start: Mapping[str, float]) -> Fitter:
    """A function that fits, and returns the parameters and their standard errors."""

    def fit() -> tuple[Any, Any]:
        result = cj.nls(formula, data, start)
        return result.params, result.bse

    return fit


def by_scipy(formula: str, data: pd.DataFrame, start: Mapping[str, float]) -> Fitter:
    """The same for SciPy. A failure has no correct digits."""
    left, right = (compile(side.strip(), "formula", "eval") for side in formula.split("~"))
    scope = {"__builtins__": {}, **_NUMPY, **{name: data[name].to_numpy(float) for name in data}}
    y = eval(left, scope)

    def mean(_: None, *values: float) -> np.ndarray:
        return eval(right, scope, dict(zip(start, values, strict=True)))

    def fit() -> tuple[Any, Any]:
        with warnings.catch_warnings(action="ignore"):
            try:
                params, cov = optimize.curve_fit(mean, None, y, list(start.values()))
            except RuntimeError:
                return np.nan, np.nan
            return params, np.sqrt(np.diag(cov))

    return fit


def run(quick: bool) -> list[Row]:
    """How many runs reach the targets, the time of all, and the digits of each."""
    if (folder := reference_dir()) is None:
        return [Row("NIST runs", float("nan"), note="needs the data: set CAPJAX_REFERENCE_DIR")]
    cases = json.loads((folder / "reference" / "nist.json").read_text())[: 2 if quick else None]
    runs = [
        (f"{case['id']}, start {i}", case, pd.read_csv(folder / "data" / case["data"]), start)
        for case in cases
        for i, start in enumerate(case["starts"], 1)
    ]
    fitters = {
        name: [make(case["formula"], data, start) for _, case, data, start in runs]
        for name, make in (("ours", by_capjax), ("theirs", by_scipy))
    }
    began = time.perf_counter()
    found = {"ours": [fit() for fit in fitters["ours"]]}
    first = time.perf_counter() - began
    found["theirs"] = [fit() for fit in fitters["theirs"]]
    contenders = {n: timed(lambda fits=fits: [f() for f in fits]) for n, fits in fitters.items()}
    with PLANNER.forcing("compiled"):
        contenders["ours"]()
        times = interleaved(contenders, 1 if quick else 5)

    def scores(part: int, key: str) -> np.ndarray:
        certified = [case["expected"][key] for _, case, _, _ in runs]
        pairs = (zip(results, certified, strict=True) for results in found.values())
        return np.array([[digits(result[part], wanted) for result, wanted in p] for p in pairs])

    params, bse, count = scores(0, "params"), scores(1, "bse"), len(runs)
    return [
        _row(
            f"NIST runs of {count} with 10 digits in the estimates", (params >= 10).sum(1), "runs"
        ),
        _row(f"NIST runs of {count} with 6 in the standard errors", (bse >= 6).sum(1), "runs"),
        _row(f"All {count} NIST runs, once compiled", list(times.values()), "s"),
        Row(f"All {count} NIST runs, with compilation", first),
        *(_row(run[0], pair, "digits") for run, pair in zip(runs, params.T, strict=True)),
    ]


def _row(name: str, figures: Any, unit: str) -> Row:
    return Row(name, float(figures[0]), PEER, float(figures[1]), unit)
