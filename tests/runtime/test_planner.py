"""Which route a job takes."""

import numpy as np
import pytest
from support import compilations, fit_table
from threadpoolctl import threadpool_info, threadpool_limits

import capjax as cj
from capjax.runtime.batching import Footprint, plan_batches
from capjax.runtime.devices import local_mesh, thread_pool
from capjax.runtime.planner import Cost, Planner

COST = Cost("loop", each=0.001, compiling=2.0)


def test_a_job_is_compiled_if_it_would_repay_that_alone():
    assert [Planner().compiles(COST, members) for members in (1999, 2000)] == [False, True]


def test_work_on_the_host_counts_toward_its_own_loop_alone():
    planner = Planner()
    planner.record(COST, 1500, "host")
    assert planner.compiles(COST, 600)
    assert not planner.compiles(COST._replace(program="another"), 600)


def test_a_compiled_loop_serves_every_later_job():
    planner = Planner()
    assert [planner.takes_loop(COST, foreseen) for foreseen in (1, 5000, 1)] == [False, True, True]


def test_a_forced_route_leaves_no_trace():
    planner = Planner()
    with planner.forcing("compiled"):
        assert planner.takes_loop(COST)
    assert not planner.takes_loop(COST)


def test_a_huge_batch_size_plans_no_more_than_the_job():
    for cost in (None, COST):
        assert plan_batches(local_mesh(None), Footprint(1000, 100, cost), 100, 10**12).size <= 2048


@pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")
def test_new_formulas_and_rows_compile_nothing_for_any_small_job():
    def sitting(formula, rows):
        fit = cj.estimate_popsize(formula, cj.datasets.register().iloc[:rows], "ztoigeom")
        fit.bootstrap(100, seed=1).interval("bca")
        fit.popsize.interval("profile")
        fit.influence()
        cj.coverage(fit, 20, seed=1)

    sitting("contacts ~ sex", 900)
    with compilations() as names:
        sitting("contacts ~ sex * region + age", 700)
    assert not names


def test_a_repeated_call_ends_up_compiled_with_the_same_replicates():
    fit = fit_table([503, 199, 71, 20, 4], cj.zero_truncated(cj.binomial(37)))
    first = fit.bootstrap(40_000, seed=1).replicates
    with compilations() as names:
        for _ in range(30):
            last = fit.bootstrap(40_000, seed=1).replicates
            if names:
                break
    assert names == ["jit(_map_members)"]
    np.testing.assert_allclose(last, first, rtol=1e-10)


def test_blas_has_one_thread_beside_ours_and_its_own_again_afterwards():
    def threads():
        return min(one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas")

    with threadpool_limits(2, "blas"):
        with thread_pool(2), thread_pool(2) as inner:
            assert inner.submit(threads).result() == 1
        assert threads() == 2
