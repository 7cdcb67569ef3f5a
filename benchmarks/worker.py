"""A script that times one task whenever it reads a line, in the capjax that its Python has."""

import json
import sys
import time
import warnings
from pathlib import Path


def main(name: str, quick: bool) -> None:
    """Each answer is a line of JSON with the seconds and the numbers."""
    from benchmarks.workloads import confine

    confine(1)
    warnings.simplefilter("ignore")
    from benchmarks.harness import compiled_route
    from benchmarks.tasks import TASKS, numbers

    call = TASKS[name].prepare(quick)
    for _ in sys.stdin:
        start = time.perf_counter()
        with compiled_route():
            answer = call()
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "numbers": numbers(answer)}), flush=True)


if __name__ == "__main__":
    # The checkout goes last, so that it supplies the benchmarks but hides no installed capjax.
    sys.path[:] = [*sys.path[1:], str(Path(__file__).parents[1])]
    main(sys.argv[1], sys.argv[2] == "quick")
