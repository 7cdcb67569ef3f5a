"""Run the benchmarks and print a Markdown table. Peers that are not installed are said to be."""

import argparse
import importlib
from pathlib import Path

from benchmarks import report

SPEED = ("bootstrap", "refit", "textbook", "glm", "influence", "nist", "cold", "scaling")


def main() -> None:
    """The command `python -m benchmarks`."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    names = ", ".join(SPEED)
    parser.add_argument("names", nargs="*", help=f"any of {names} (default: all), or coverage")
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that they run")
    parser.add_argument("--chart", type=Path, help="also draw the speed-ups to this image file")
    options = parser.parse_args()
    if unknown := set(options.names) - {*SPEED, "coverage"}:
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    print(report.environment(), end="\n\n")
    print(report.markdown([]), flush=True)
    rows = []
    for name in options.names or SPEED:
        found = importlib.import_module(f"benchmarks.{name}").run(options.quick)
        print(*report.markdown(found).splitlines()[2:], sep="\n", flush=True)
        rows += found
    if options.chart:
        report.chart(rows, options.chart)


if __name__ == "__main__":
    main()
