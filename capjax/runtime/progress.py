"""What every long run shares: its options, a progress bar, and what Ctrl-C means."""

import secrets
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import jax
from jax.sharding import Mesh

from capjax.errors import ConvergenceWarning, warn, whole_number
from capjax.runtime.batching import run_ranges
from capjax.runtime.devices import Devices, from_first_process, local_mesh
from capjax.typing import T

MOST_REPLICATES = 10_000_000


def as_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that all processes share."""
    if seed is None:
        return from_first_process(secrets.randbits(32))
    return whole_number("seed", seed, 0)


class Run(NamedTuple):
    """The checked options of a run of `total` refits, each of which is one `noun`."""

    total: int
    seed: int
    batch_size: int | None
    mesh: Mesh
    progress: bool | None
    noun: str = "replicate"
    alone: bool = False  # For work that one process may ask for without the others.

    @classmethod
    def of(
        cls,
        replicates: int,
        seed: int | None,
        batch_size: int | None = None,
        devices: Devices = None,
        progress: bool | None = None,
    ) -> "Run":
        """From the arguments of a `bootstrap` method."""
        total = whole_number("The number of replicates", replicates, 1, MOST_REPLICATES)
        return cls(total, as_seed(seed), batch_size, local_mesh(devices), progress)

    def map(self, task: Callable[[int, int], T], step: int) -> T:
        """`run_ranges` with a bar, which by default appears after a second if anyone watches."""
        run = partial(run_ranges, task, self.total, step, self.mesh, alone=self.alone)
        notebook = "ipykernel" in sys.modules
        watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
        if jax.process_index() == 0 and (watched if self.progress is None else self.progress):
            if notebook and find_spec("ipywidgets"):
                from tqdm.notebook import tqdm
            else:
                from tqdm import tqdm
            asked = bool(self.progress)
            with tqdm(total=self.total, unit=f" {self.noun}s", delay=1 - asked, leave=asked) as bar:
                result = run(bar.update)
        else:
            result = run(lambda count: None)
        if (finished := len(jax.tree.leaves(result)[0])) < self.total:
            warn(
                f"Interrupted: the first {finished:,} of {self.total:,} {self.noun}s had finished, "
                "and the result holds those.",
                ConvergenceWarning,
            )
        return result
