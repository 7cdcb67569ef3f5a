"""Where tests find data and expected values.

`tests/data` holds what was simulated for this project. Third-party data, and the expected values
that go with them, are read from the folder named by CAPJAX_REFERENCE_DIR; without it, the tests
that need them are skipped.
"""

import json
import os
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import jax.monitoring
import numpy as np
import pandas as pd
import pytest

import capjax as cj
from capjax.inference.result import fit_of
from capjax.popsize.lists.estimator import ListsEstimator
from capjax.resampling.runs import run as runs
from capjax.runtime.planner import PLANNER

LOCAL = Path(__file__).parent / "data"
REFERENCE = Path(folder) if (folder := os.environ.get("CAPJAX_REFERENCE_DIR")) else None
_UNSET = "needs third-party data: set CAPJAX_REFERENCE_DIR"


def data_path(name):
    if (LOCAL / name).exists():
        return LOCAL / name
    if REFERENCE is None:
        pytest.skip(_UNSET)
    return REFERENCE / "data" / name


def load(name):
    return pd.read_csv(data_path(name))


@cache
def reference(name):
    """A file of expected values: the whole if at hand, else its part on local data, else None."""
    path = LOCAL / name if REFERENCE is None else REFERENCE / "reference" / name
    return json.loads(path.read_text()) if path.exists() else None


def as_params(cases):
    """Cases for `parametrize`, named by their ids. If there are none, one skip says why."""
    if not cases:
        return [pytest.param(None, marks=pytest.mark.skip(reason=_UNSET))]
    return [pytest.param(case, id=case.get("id")) for case in cases]


def popsize_cases():
    return reference("popsize.json") + reference("popsize_extra.json")


def fit_case(case, **options):
    """Fit a case of popsize.json, given whole or by its id."""
    if isinstance(case, str):
        case = next((c for c in popsize_cases() if c["id"] == case), None) or pytest.skip(_UNSET)
    prior = case.get("prior_weights")
    return cj.estimate_popsize(
        case["formula"],
        load(case["data"]),
        case["family"],
        formulas=case["formulas"],
        links=case["links"],
        weights=prior or case["weights"],
        weight_type="prior" if prior else "frequency",
        offset=case["offset"],
        subset=case.get("subset"),
        **options,
    )


def fit_table(frequencies, family="ztpoisson", **options):
    """Fit f1 units seen once, f2 twice and so on."""
    table = {"y": range(1, len(frequencies) + 1), "f": frequencies}
    return cj.estimate_popsize("y ~ 1", table, family, weights="f", **options)


def table_of(counts):
    """The lists A, B and so on. Count i is that of the history whose bits spell i + 1."""
    codes = np.arange(1, len(counts) + 1)
    lists = "ABCDEFGH"[: len(counts).bit_length()]
    return pd.DataFrame({name: codes >> j & 1 for j, name in enumerate(lists)} | {"n": counts})


def resampled_rows(seed, replicate, count):
    """The rows of a case resample, by SplitMix64 in Python's own integers."""
    key, pairs = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]), (count + 1) // 2
    halves = []
    for position in range(replicate * pairs, (replicate + 1) * pairs):
        z = (key + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        halves += reversed(divmod(z ^ z >> 31, 2**32))
    return np.array([half * count >> 32 for half in halves[:count]])


def history_samples(result, kind, seed):
    """The samples that a bootstrap of this fit of lists draws."""
    estimator = ListsEstimator(fit_of(result))
    return estimator.decoded(estimator.samples(kind, seed))


@contextmanager
def compilations():
    """Collects the names of the functions that JAX lowers inside the block."""
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextmanager
def replicates_run(stop_at=None, stop=None):
    """Collects the numbers of the replicates that are run. From `stop_at` on, raises `stop()`."""
    numbers, run = [], runs._run_range

    def counted(task, low, high):
        if stop_at is not None and low >= stop_at:
            raise stop()
        part = run(task, low, high)
        numbers.extend(range(low, high))
        return part

    with mock.patch.object(runs, "_run_range", counted):
        yield numbers


def _numbers_in(path):
    with np.load(path) as archive:
        return archive["replicate"].tolist()


def held(folder):
    """The numbers of the replicates in a checkpoint."""
    return sorted(number for path in folder.glob("*.npz") for number in _numbers_in(path))


def tear(folder):
    """Cut short the checkpoint's file that holds replicate zero. Returns its replicates."""
    (path,) = [path for path in folder.glob("*.npz") if 0 in _numbers_in(path)]
    lost = _numbers_in(path)
    path.write_bytes(path.read_bytes()[:-100])
    return lost


def on_both_routes(work):
    """Returns what the work gives on the host, and then in the compiled loop."""
    found = []
    for route in ("host", "compiled"):
        with PLANNER.forcing(route):
            found.append(work())
    return found
