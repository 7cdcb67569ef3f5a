"""Run the benchmarks and print a Markdown table. Peers that are not installed are said to be."""

import argparse
import contextlib
import importlib
import inspect
from pathlib import Path

from benchmarks import report
from benchmarks.harness import compiled_route

SPEED = (
    "waits",
    "bootstrap",
    "broad",
    "versions",
    "refit",
    "textbook",
    "limits",
    "glm",
    "influence",
    "nist",
    "scaling",
    "lists",
    "checkpoints",
    "gpu",
)
COMPILED = ("broad", "textbook", "influence", "scaling", "lists", "checkpoints")
"""Those that time compiled rates in this process. Other processes choose their own route."""


def main() -> None:
    """The command `python -m benchmarks`."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = ", ".join(SPEED)
    parser.add_argument(
        "names", nargs="*", help=f"any of {names} (default: all), coverage or registers"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that they run")
    parser.add_argument("--chart", type=Path, help="also draw the speed-ups to this image file")
    parser.add_argument(
        "--baseline",
        metavar="PYTHON",
        help="for waits, versions and registers: a Python with another capjax",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        default=(),
        metavar="TASK",
        help="for waits, bootstrap, versions, gpu and registers",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {*SPEED, "coverage", "registers"}:
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(report.environment(), end="\n\n")
    print(report.markdown([]), flush=True)
    rows = []
    for name in options.names or SPEED:
        run = importlib.import_module(f"benchmarks.{name}").run
        own = {key: vars(options)[key] for key in list(inspect.signature(run).parameters)[1:]}
        with compiled_route() if name in COMPILED else contextlib.nullcontext():
            for row in run(options.quick, **own):
                print(report.markdown([row]).splitlines()[-1], flush=True)
                rows.append(row)
    if options.chart:
        report.chart(rows, options.chart)


if __name__ == "__main__":
    main()
