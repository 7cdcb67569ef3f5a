"""How time and memory grow with the rows and the replicates, and when a fit compiles again."""

import time
import tracemalloc

import jax.monitoring
import numpy as np
import pandas as pd

import capjax as cj
from benchmarks.harness import (
    Row,
    compiled_route,
    interleaved,
    peak_bytes,
    require_agreement,
    timed,
)
from benchmarks.workloads import WORKLOADS, cores, process_on, table

COLUMNS, SLOPE = 10, 0.1


def long_data(rows: int) -> pd.DataFrame:
    """Zero-truncated Poisson counts on continuous columns, made without large temporaries."""
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.standard_normal(rows) for j in range(COLUMNS)}
    y = np.empty(rows)
    for part in (slice(low, low + 100_000) for low in range(0, rows, 100_000)):
        rate = np.exp(0.3 + SLOPE * sum(values[part] for values in columns.values()))
        first = -np.log1p(rng.random(len(rate)) * np.expm1(-rate))  # The first event, given one.
        y[part] = 1 + rng.poisson(np.maximum(rate - first, 0))
    return pd.DataFrame({**columns, "y": y}, copy=False)


def fit_long(rows: int) -> tuple[float, int]:
    """Seconds, and the growth of peak memory beyond the input, for one fit in a fresh process."""
    cj.estimate_popsize("y ~ .", long_data(1000))
    data = long_data(rows)
    before, start = peak_bytes(), time.perf_counter()
    fit = cj.estimate_popsize("y ~ .", data)
    require_agreement("a slope", fit.params["lam"]["x0"], SLOPE, 5 * fit.bse["lam"]["x0"] / SLOPE)
    return time.perf_counter() - start, peak_bytes() - before


def replicate_memory(replicates: int) -> float:
    """The growth of NumPy's and Python's peak memory for each further replicate, in bytes."""
    fit, peaks = WORKLOADS["immigrant"].fit(), []
    with compiled_route():
        fit.bootstrap(1000, seed=1, progress=False)
        for count in (replicates // 10, replicates):
            tracemalloc.start()
            fit.bootstrap(count, seed=1, progress=False)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    return (peaks[1] - peaks[0]) / (0.9 * replicates)


def _compilations() -> Row:
    WORKLOADS["farm-poisson"].fit()
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: events.append(event)
    )
    cj.estimate_popsize("TOTAL_SUB ~ log_size * C_TYPE", table("farmsubmission").head(9000))
    WORKLOADS["immigrant"].fit()
    count = sum(event.endswith("backend_compile_duration") for event in events)
    return Row("Compilations for two other formulas and data sets", count, unit="", target="0")


def run(quick: bool) -> list[Row]:
    """Tenfold rows, tenfold replicates, and the memory of very long data."""
    size, rounds = (20_000, 1) if quick else (100_000, 5)
    small, large, farms = long_data(size), long_data(10 * size), WORKLOADS["farm-poisson"].fit()
    contenders = {
        "rows": timed(lambda: cj.estimate_popsize("y ~ .", small)),
        "rows10": timed(lambda: cj.estimate_popsize("y ~ .", large)),
        "replicates": timed(lambda: farms.bootstrap(size // 100, progress=False)),
        "replicates10": timed(lambda: farms.bootstrap(size // 10, progress=False)),
    }
    interleaved(contenders, 1)
    times = interleaved(contenders, rounds)
    rows = [_compilations()]
    for what, base in (("rows", size), ("replicates", size // 100)):
        growth = times[f"{what}10"] / times[what]
        note = f"{base:,} in {times[what]:.3g} s, {10 * base:,} in {times[f'{what}10']:.3g} s"
        rows.append(
            Row(f"Time for ten times the {what}", growth, unit="x", target="at most 12x", note=note)
        )
    with process_on(len(cores())) as fresh:
        each = fresh.submit(replicate_memory, 5 * size).result()
    note = "its output is 84 bytes: 8 coefficients, N, the likelihood and a status"
    rows.append(Row("Host memory for each further replicate", each, unit="bytes", note=note))
    with process_on(len(cores())) as fresh:
        seconds, grown = fresh.submit(fit_long, 100 * size).result()
    share = grown / (100 * size * (COLUMNS + 1) * 8)
    name = f"Memory for {100 * size:,} rows, over that of the design matrix"
    note = f"{grown / 1e9:.2f} GB beyond the input; {seconds:.1f} s with compilation"
    return [*rows, Row(name, share, unit="x", target="at most 3x", note=note)]
