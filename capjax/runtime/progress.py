"""What every long run of refits shares: a seed, a progress bar, and what Ctrl-C means."""

import secrets
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import Mesh

from capjax.errors import ConvergenceWarning, warn, whole_number
from capjax.runtime.batching import run_ranges
from capjax.runtime.devices import from_first_process

MOST_REPLICATES = 10_000_000
T = TypeVar("T")


def as_seed(seed: Any) -> int:
    """The user's seed, or a fresh one that all processes share."""
    return (
        from_first_process(secrets.randbits(32)) if seed is None else whole_number("seed", seed, 0)
    )


def run_with_progress(
    task: Callable[[int, int], T],
    total: int,
    step: int,
    mesh: Mesh,
    progress: bool | None,
    unit: str = "replicate",
) -> T:
    """`run_ranges` with a bar. None shows it in a terminal or notebook once a second has passed."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if jax.process_index() == 0 and (watched if progress is None else progress):
        with _bar(
            total=total, unit=f" {unit}s", delay=0 if progress else 1, leave=bool(progress)
        ) as bar:
            result = run_ranges(task, total, step, mesh, bar.update)
    else:
        result = run_ranges(task, total, step, mesh, lambda count: None)
    if (finished := len(jax.tree.leaves(result)[0])) < total:
        warn(
            f"Interrupted: the first {finished:,} of {total:,} {unit}s had finished, and the "
            "result holds those.",
            ConvergenceWarning,
        )
    return result


def _bar(**options: Any) -> Any:
    from importlib.util import find_spec

    if "ipykernel" in sys.modules and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(**options)
    from tqdm import tqdm

    return tqdm(**options)
