"""What can be learnt of a GPU run without a GPU: its memory, its loops and the host's part in it.

Memory and loops are those of XLA's GPU compiler for an A100. Times are those of the same code
paths on one core of the CPU.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import capjax as cj
from benchmarks import a100
from benchmarks.harness import Row, clocked, compiled_route
from benchmarks.report import figure
from benchmarks.scaling import long_data
from benchmarks.workloads import FARM, HARD_WORKLOADS, WORKLOADS, process_on, table
from capjax.problems.regression import maximize
from capjax.problems.regression.data import large_block
from capjax.resampling import units
from capjax.resampling.rows import bytes_of_cells
from capjax.resampling.runs import run as runs
from capjax.runtime import batching

Call = Callable[..., Any]  # Takes the number of replicates and a seed.

REPLICATES = 8192
_TARGET = "within 1.5x"
_SLOW = ("farm-jeffreys", "farm-coverage", "carcass-com")


def _population(name: str, kind: str = "parametric", **options: str) -> Call:
    workload = (WORKLOADS | HARD_WORKLOADS)[name]
    fit = workload.fit()
    if options:
        fit = cj.estimate_popsize(workload.formula, table(workload.data), fit.family, **options)
    return partial(fit.bootstrap, kind=kind)


def _glm(name: str) -> Call:
    return cj.glm(WORKLOADS[name].formula, table(WORKLOADS[name].data)).bootstrap


def _normal(params: dict[str, jax.Array], data: dict[str, jax.Array]) -> jax.Array:
    return -jnp.log(params["sd"]) - ((data["log_size"] - params["mean"]) / params["sd"]) ** 2 / 2


def _curve(kind: str) -> Call:
    fit = cj.nls("TOTAL_SUB ~ a * exp(b * log_size)", table("farmsubmission"), {"a": 1, "b": 0.1})
    return partial(fit.bootstrap, kind=kind)


def _comparison() -> Call:
    """Its memory is that of the first candidate."""
    return cj.compare(FARM, table("farmsubmission"), ["ztnegbin", "ztgeom", "ztpoisson"]).bootstrap


BOOTSTRAPS: dict[str, Callable[[], Call]] = {
    **{name: partial(_population, name) for name in (*WORKLOADS, "carcass-com")},
    "farm-semiparametric": partial(_population, "farm-poisson", "semiparametric"),
    "farm-nonparametric": partial(_population, "farm-poisson", "nonparametric"),
    "farm-jeffreys": partial(_population, "farm-poisson", penalty="jeffreys"),
    "farm-comparison": _comparison,
    "farm-coverage": lambda: partial(cj.coverage, WORKLOADS["farm-poisson"].fit()),
    "immigrant-glm": partial(_glm, "immigrant"),
    "farm-glm": partial(_glm, "farm-poisson"),
    "farm-mle": lambda: cj.mle(_normal, {"mean": 5, "sd": 1}, table("farmsubmission")).bootstrap,
    "farm-nls-residual": partial(_curve, "residual"),
    "farm-nls-parametric": partial(_curve, "parametric"),
}


class _Stop(Exception):
    """Ends a run at the call that the device would make first."""


def _memory_row(name: str) -> Row:
    """Let capjax plan for an A100, and then have only a third of the memory that this takes.

    It must then estimate a smaller batch's memory, and that batch's program is the check.
    """
    call = BOOTSTRAPS[name]()
    program = batching.map_members
    found: list[tuple[int, int, int]] = []

    def analyse(function: object, batch: int, *rest: Any) -> int:
        compiled = a100.compile_call(program, 3, function, batch, *rest)
        members = sum(leaf.nbytes for leaf in jax.tree.leaves(rest[-1]))
        found.append((batch, members + a100.working_bytes(compiled), a100.open_loops(compiled)))
        return found[-1][1]

    with (
        a100.planning_for(80),
        compiled_route(),
        mock.patch.object(runs, "workers_for", return_value=1),
        mock.patch.object(runs, "plan_batches", wraps=runs.plan_batches) as planned,
        mock.patch.multiple(
            batching,
            working_bytes=analyse,
            device_budget=lambda device: found[0][1] // 3,
            map_members=mock.Mock(side_effect=_Stop),
        ),
        contextlib.suppress(_Stop),
    ):
        call(REPLICATES, seed=1)
    (first, whole, loops), (batch, compiled, _) = found[0], found[-1]
    estimate = whole * batch / first
    guess = first * planned.call_args_list[0].args[1].device
    note = (
        f"{compiled / estimate:.2f} of the estimate. A batch of {first:,} takes "
        f"{figure(whole / 1e6, 'MB')}, {whole / guess:.2f} of the first guess; {loops} open loops"
    )
    title = f"{name}: memory of a batch of {batch:,}"
    return Row(title, compiled / 1e6, "estimate", estimate / 1e6, "MB", _TARGET, note)


def _fit_row(rows: int) -> Row:
    """Long data are fitted by one program. Shorter ones are stepped through on the host."""
    program = maximize.run_newton
    with (
        mock.patch.object(maximize, "run_newton", side_effect=_Stop) as called,
        contextlib.suppress(_Stop),
    ):
        cj.estimate_popsize("y ~ .", long_data(rows))
    _, spec, data, _ = called.call_args.args
    compiled = a100.compile_call(program, 1, *called.call_args.args)
    found = a100.working_bytes(compiled)
    capacity, widths = data.shape
    estimate = bytes_of_cells(spec.family, large_block(capacity), widths)
    note = f"{found / estimate:.2f} of the estimate; {a100.open_loops(compiled)} open loops"
    title = f"A fit of {rows:,} rows: memory"
    return Row(title, found / 1e6, "estimate", estimate / 1e6, "MB", _TARGET, note)


def _host_row(name: str, quick: bool) -> Row:
    """The time of the ranges, less that of the device's programs. A call's set-up is left out."""
    call = BOOTSTRAPS[name]()
    batch = 64 if quick or name in _SLOW else 512
    count = 4 * batch
    with (
        a100.planning_for(80),
        compiled_route(),
        mock.patch.object(runs, "workers_for", return_value=1),
        mock.patch.object(batching, "MOST_IN_A_BATCH", batch),
        mock.patch.object(batching, "working_bytes", return_value=0),
        clocked(runs, "_run_range") as ranges,
        clocked(batching, "map_members") as refits,
        clocked(units, "_draw_ahead") as draws,
    ):
        call(count, seed=1)  # Compiles.
        for times in (ranges, refits, draws):
            times.clear()
        call(count, seed=1)
    total = sum(ranges)
    host = total - sum(refits) - sum(draws)
    note = f"{figure(host / count, 's')} of {figure(total / count, 's')} a replicate"
    return Row(f"{name}: the host's share", 100 * host / total, unit="%", note=note)


def run(quick: bool, only: Sequence[str] = ()) -> Iterator[Row]:
    """A row of memory for the fit and each bootstrap, and one of the host's time for each."""
    names = [name for name in BOOTSTRAPS if name in only or not only]
    names = names[:2] if quick and not only else names
    if a100.toolkit() is None:
        yield Row("Programs compiled for a GPU", 0, unit="", note=f"needs {a100.PACKAGES}")
    else:
        with process_on(2) as compiler:
            compiler.submit(a100.prepare_process).result()
            for rows in () if only else (20_000,) if quick else (20_000, 1_000_000):
                yield compiler.submit(_fit_row, rows).result()
            yield from compiler.map(_memory_row, names)
    with process_on(1) as one:
        one.submit(a100.prepare_process).result()
        yield from one.map(_host_row, names, [quick] * len(names))
