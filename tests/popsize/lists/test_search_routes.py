"""A search among models of lists ends alike in NumPy and in the compiled loop."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import compilations

import capjax as cj
from capjax.runtime.planner import PLANNER
from capjax.tables.histories.codes import all_histories

pytestmark = pytest.mark.filterwarnings("ignore::capjax.CapjaxWarning")

LISTS = ["A", "B", "C", "D"]
TABLES = {
    "full": [310, 240, 45, 180, 70, 30, 12, 150, 25, 60, 9, 20, 8, 7, 3],
    "sparse": [30, 24, 2, 18, 0, 1, 0, 15, 0, 0, 0, 1, 0, 0, 0],
    # Its information has a condition near 1e8, which leaves a standard error eight digits.
    "huge": [3e7, 2e7, 4e6, 18, 7, 3, 1, 1e7, 2e6, 1e6, 9e5, 2, 0, 1, 0],
}


def searched(counts, lists=LISTS):
    table = pd.DataFrame(all_histories(len(lists))[1:] * 1, columns=lists).assign(n=counts)
    return cj.compare_lists(table, lists, weights="n")


@pytest.mark.parametrize("name", TABLES)
def test_both_routes_rank_and_bootstrap_alike(name):
    found = []
    for route in ("host", "compiled"):
        with PLANNER.forcing(route):
            search = searched(TABLES[name])
            boots = [search.bootstrap(40, seed=1), search.bootstrap(5, seed=1, average=True)]
        found.append((search.table.sort_index(), *boots))
    (table, *boots), (other, *others) = found
    assert name != "sparse" or set(table["verdict"]) >= {"finite", "infinite", "unidentified"}
    pd.testing.assert_frame_equal(table, other, rtol=1e-6, atol=1e-6)
    for host, compiled in zip(boots, others, strict=True):
        assert_allclose(host.replicates, compiled.replicates, rtol=1e-8)


def test_a_small_search_compiles_nothing():
    with compilations() as names:
        boot = searched([60, 50, 12, 40, 9, 8, 3], LISTS[:3]).bootstrap(200, seed=1)
    assert names == []
    assert np.isfinite(boot.replicates).any()
