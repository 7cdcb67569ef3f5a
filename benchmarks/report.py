"""Rows of results as a Markdown table and as a chart."""

import importlib.metadata
import platform
from collections.abc import Sequence
from pathlib import Path

import jax

from benchmarks.harness import Row, has_module, has_r_package, run_r
from benchmarks.workloads import cores


def environment() -> str:
    """The device, the cores and the version of everything that was timed."""
    packages = [
        name
        for name in ("jax", "numpy", "pandas", "scipy", "statsmodels", "glum")
        if has_module(name)
    ]
    versions = [f"{name} {importlib.metadata.version(name)}" for name in packages]
    if has_r_package():
        both = 'packageVersion("singleRcapture"), getRversion()'
        versions.append(run_r(f"""cat(sprintf('"singleRcapture %s on R %s"', {both}))"""))
    machine = f"{jax.devices()[0].device_kind}, {platform.machine()}, {len(cores())} cores"
    machine += f", {_vector_width()}"
    return f"{machine}; Python {platform.python_version()}, {', '.join(versions)}"


def _vector_width() -> str:
    """That of an x86 processor, which can change a time by a factor of two."""
    info = Path("/proc/cpuinfo")
    flags = info.read_text().split() if info.exists() else []
    widths = (bits for flag, bits in (("avx512f", 512), ("avx2", 256)) if flag in flags)
    return f"{bits}-bit vectors" if (bits := next(widths, None)) else "vector width unknown"


def figure(value: float | None, unit: str) -> str:
    """A measurement to three digits, in a unit that suits it."""
    if value is None:
        return ""
    if unit == "s" and value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "µs")
    digits = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{digits}{unit}" if unit == "x" else f"{digits} {unit}".strip()


def markdown(rows: Sequence[Row]) -> str:
    """One line for each row. The ratio is the peer's figure over capjax's."""
    lines = ["| Work | capjax | Peer | Ratio | Target | Note |", "|---|--:|---|--:|---|---|"]
    for row in rows:
        peer = f"{row.peer} {figure(row.theirs, row.unit)}".strip()
        ratio = figure(row.ratio, "x") if row.unit == "s" else ""
        cells = (row.name, figure(row.ours, row.unit), peer, ratio, row.target, row.note)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def chart(rows: Sequence[Row], path: Path) -> None:
    """Bars of the speed-ups over other packages, on a log scale."""
    import matplotlib.pyplot as plt

    own = ("one core", "`", "baseline", "cj.", "three families")
    shown = [r for r in rows if r.theirs and r.unit == "s" and not r.peer.startswith(own)][::-1]
    ratios = [row.theirs / row.ours for row in shown if row.theirs]
    fig, ax = plt.subplots(figsize=(11, 1 + 0.36 * len(shown)), layout="constrained")
    colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    labels = [f"{row.name} vs {row.peer}" for row in shown]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colours)
    ax.bar_label(bars, [figure(ratio, "x") for ratio in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="Peer's time over capjax's (above 1, capjax is faster)")
    ax.set_xlim(min([1, *ratios]) / 8, max([1, *ratios]) * 4)
    ax.spines[["top", "right"]].set_visible(False)
    fig.savefig(path, dpi=110)
