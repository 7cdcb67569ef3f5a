"""What capjax does for an accelerator, run on a CPU that it takes for one."""

import re
import threading
import tracemalloc
from contextlib import contextmanager, suppress
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import compilations, fit_table, load, table_of

import capjax as cj
from capjax.families.rowwise import each_unit
from capjax.problems.design import intercept
from capjax.problems.regression.data import GroupedData, pad, reduce_blocks
from capjax.resampling import rows, units
from capjax.resampling.runs import run as runs
from capjax.resampling.streams import Resampler
from capjax.runtime import batching, devices
from capjax.runtime.batching import Footprint, plan_batches

pytestmark = pytest.mark.filterwarnings("ignore::capjax.errors.BoundaryWarning")

PEOPLE = load("sim_poisson.csv")
CURVE = {"x": np.arange(1.0, 9), "y": np.array([2.7, 4.1, 5.9, 6.4, 7.6, 7.7, 8.5, 8.4])}


class Stop(Exception):
    pass


@contextmanager
def accelerator(budget=2**32, run=True):
    """Collects the arguments of each call of the device. Unless `run`, the first ends the block."""
    calls, real = [], batching.map_members

    def call(*args):
        calls.append(args)
        if not run:
            raise Stop
        return real(*args)

    with (
        mock.patch.object(devices, "is_accelerator", return_value=True),
        mock.patch.multiple(batching, map_members=call, device_budget=lambda device: budget),
        suppress(Stop),
    ):
        yield calls


def cards(count, gigabytes=16):
    card = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
    return mock.Mock(devices=[card] * count, size=count)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("total", [1, 200, 2000, 8192, 8692, 100_000])
def test_batches_follow_the_job_and_the_devices(total, count):
    plan = runs.Run(total, 0, None, cards(count), None).plan(Footprint(1000, 1000))
    calls = -(-total // plan.size)
    assert calls == -(-total // (8192 * count))
    assert calls * plan.size <= 1.125 * total + count


def test_batches_keep_within_both_budgets():
    assert 2048 < plan_batches(cards(1), Footprint(2**20, 1), 10**6).batch <= 4096
    assert plan_batches(cards(1), Footprint(2**40, 1), 10**6).batch == 1
    assert 2**27 <= plan_batches(cards(4), Footprint(1, 10**6), 10**6).host_bytes <= 2**28
    assert plan_batches(cards(1), Footprint(1, 1), 200, batch_size=8192).batch == 208
    assert plan_batches(cards(1), Footprint(2**40, 1), 200, batch_size=50).batch == 50


def test_the_hosts_budget_is_a_quarter_of_a_containers_limit(tmp_path, monkeypatch):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("4000\n")
    monkeypatch.setattr(devices, "_CONTAINER_LIMITS", [*tmp_path.iterdir(), tmp_path / "absent"])
    assert devices.host_budget.__wrapped__() == 1000


def test_large_batches_leave_room_for_fewer_threads():
    def task(low, high):
        threading.Event().wait(0.01)
        return {"thread": np.array([threading.get_ident()])}

    assert len(set(runs.Run.of(6, 0).map(task, 1, devices.host_budget())["thread"])) == 1


def wasteful(size, x):
    return jnp.sort(jnp.sin(x * size))[7]


def test_the_compilers_analysis_overrules_a_guess_that_is_far_too_low():
    size, members = np.arange(10_000.0), np.linspace(0, 1, 1000)
    with accelerator(budget=10**7) as calls, compilations() as compiled:
        plan = plan_batches(devices.local_mesh(None), Footprint(8, 8), 1000)
        found = batching.Batcher(wasteful, plan)(size, members)
    assert (plan.batch, len({call[1] for call in calls})) == (1024, 1)
    assert 10**7 / 2 < batching.working_bytes(*calls[0]) <= 10**7
    assert sum("map_members" in name for name in compiled) == 2  # The trial, and the one that runs.
    assert found == pytest.approx(np.sort(np.sin(members[:, None] * size))[:, 7])


def test_a_long_run_compiles_one_program():
    group = np.random.default_rng(0).integers(0, 12, 2000)
    y = 1 + np.random.default_rng(1).poisson(np.exp(-1.2 + 0.04 * group))
    fit = cj.estimate_popsize("y ~ g", {"y": y, "g": group})
    with accelerator() as calls:
        found = fit.bootstrap(8192 + 500, seed=1).replicates
    assert len(calls) == 2
    assert len({tuple(map(np.shape, jax.tree.leaves(call[3:]))) for call in calls}) == 1
    assert found[:300] == pytest.approx(fit.bootstrap(300, seed=1).replicates, rel=1e-9)


def test_the_host_holds_what_was_planned(monkeypatch):
    x = np.random.default_rng(0).normal(size=3000)
    fit = cj.estimate_popsize("y ~ x", {"y": 1 + (np.arange(3000) % 3 == 0), "x": x.round(2)})
    monkeypatch.setattr(batching, "_FEEDING_BYTES", 2**25)
    monkeypatch.setattr(runs, "workers_for", lambda mesh: 1)
    monkeypatch.setattr(batching, "working_bytes", lambda *args: 0)
    tracemalloc.start()
    with accelerator(run=False) as calls:
        fit.bootstrap(8192, kind="nonparametric", seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert calls[0][1] >= 256
    assert peak < 2**25


def test_the_host_draws_the_next_batch_while_the_device_works(monkeypatch):
    fit, tally, real = fit_table([50, 20, 5]), Resampler.tally, batching.map_members
    working, drawn = threading.Event(), threading.Event()

    def draw(self, low, high):
        if low > 0:
            assert working.wait(60)
            drawn.set()
        return tally(self, low, high)

    def work(*args):
        working.set()
        assert drawn.wait(60)
        return real(*args)

    monkeypatch.setattr(Resampler, "tally", draw)
    monkeypatch.setattr(batching, "map_members", work)
    with accelerator() as calls:
        fit.bootstrap(1024, seed=1, batch_size=512)
    assert len(calls) == 2


def weighted_glm():
    return cj.glm("y_zt ~ x", PEOPLE, weights=np.arange(len(PEOPLE)) % 3, weight_type="frequency")


def weighted_curve():
    start = {"a": 10.0, "b": 2.0}
    return cj.nls("y ~ a * x / (b + x)", CURVE, start, weights=[1, 2, 0, 1, 3, 1, 1, 2])


def mean_by_mle():
    return cj.mle(lambda p, d: -((d["y"] - p["m"]) ** 2) / 2, {"m": 5.0}, CURVE)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (weighted_glm, {}),
        (mean_by_mle, {}),
        (weighted_curve, {"kind": "residual"}),
        (weighted_curve, {"kind": "wild"}),
        (lambda: weighted_glm().with_cov("cluster", groups=np.arange(len(PEOPLE)) // 5), {}),
        (lambda: mean_by_mle().with_cov("cluster", groups=np.arange(8) // 2), {}),
        (lambda: weighted_curve().with_cov("cluster", groups=np.arange(8) // 2), {"kind": "wild"}),
    ],
)
def test_rows_are_drawn_on_the_device_as_on_a_cpu(fit, options, monkeypatch):
    bootstrap = partial(fit().bootstrap, 20, seed=3, **options)
    expected = bootstrap().params
    monkeypatch.delattr(rows.IndexDraws, "__call__")
    with accelerator():
        found = bootstrap().params
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "drawer", "name"),
    [("y_zt ~ group", Resampler, "tally"), ("y_zt ~ x", units, "_draw_ahead")],
)
def test_a_comparison_draws_once_for_all_candidates(formula, drawer, name):
    comparison = cj.compare(formula, PEOPLE, ["ztpoisson", "ztgeom"])
    expected = comparison.bootstrap(50, seed=2).candidates
    original, drawn = getattr(drawer, name), []

    def counted(*args):
        drawn.append(args)
        return original(*args)

    with accelerator() as calls, mock.patch.object(drawer, name, counted):
        found = comparison.bootstrap(50, seed=2, batch_size=32).candidates
    assert (len(drawn), len(calls)) == (2, 4)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def loops_for_cuda(function, *args):
    """The length of each loop if it is a constant, and what that code gives on this CPU."""
    with jax.enable_x64(True):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
        with mock.patch.object(jax.lax, "platform_dependent", lambda *a, default, cpu: default(*a)):
            found = jax.jit(lambda *args: function(*args))(*args)
    conditions = re.findall(r"cond \{(.*?)\} do", text, flags=re.S)
    bounds = [re.search(r"compare +LT, %\w+, (%c\w*)|$", loop)[1] for loop in conditions]
    lengths = [bound and int(re.search(rf"{bound} = .*dense<(\d+)>", text)[1]) for bound in bounds]
    return lengths, np.asarray(found)


@pytest.mark.parametrize(("count", "blocks"), [(20_000, 1), (1_000_000, 4)])
def test_a_sum_over_blocks_has_a_length_that_is_compiled_in(count, blocks):
    y = np.arange(count, dtype=float)
    data = pad(GroupedData(y, np.ones(count), (intercept(count),), (np.zeros(count),)))
    lengths, found = loops_for_cuda(partial(reduce_blocks, lambda c: c.weight @ c.y), data)
    assert lengths == [blocks]
    assert found == y.sum()


def test_all_units_make_their_sums_over_counts_together():
    family, y, eta = cj.get_family("ztcom_poisson"), np.ones(512), np.linspace(-1, 1, 512)

    def total(y, eta):
        return each_unit(cj.Family.log_likelihood, family, y, (eta, eta / 2))

    loops, found = loops_for_cuda(total, y, eta)
    assert loops == [None]  # The sum's own, and no loop over blocks of units.
    with jax.enable_x64(True):
        assert found == pytest.approx(np.asarray(jax.jit(total)(y, eta)), rel=1e-12)


def test_lists_give_the_replicates_of_a_cpu():
    table, lists = table_of([12, 9, 2, 10, 3, 4, 1]), list("ABC")
    search = cj.compare_lists(table, lists, weights="n")
    for result in (search, search.best):
        expected = result.bootstrap(30, seed=1).replicates
        with accelerator() as calls:
            np.testing.assert_allclose(result.bootstrap(30, seed=1).replicates, expected, 1e-9)
        assert min(batch for _, batch, *_ in calls) >= 30
