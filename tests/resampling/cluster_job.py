"""One of the two processes of test_cluster.py. It writes the outcome of each case as JSON."""

import errno
import json
import os
import sys
import threading
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
from support import fit_table, load, replicates_run

import capjax as cj
from capjax.resampling.runs import checkpoints, processes


def outcome(fit, count, stop_at=None, stop=None, **options):
    with replicates_run(stop_at, stop) as ran:
        try:
            boot = fit.bootstrap(count, **options)
        except (cj.InputError, OSError) as error:
            return {"error": type(error).__name__, "message": str(error)}
    return {"replicates": boot.replicates.tolist(), "seed": boot.seed, "ran": ran}


def alone(table):
    boot = table.bootstrap(200, seed=4)
    if jax.process_index() == 0:
        table.residuals("quantile"), table.simulate(), table.influence("one_step")
        boot.interval("bca", 0.8)
        cj.ratio_regression("y ~ 1", {"y": [1, 2, 3, 4]}, weights=[900, 400, 90, 20]).bootstrap(9)
    return "done"


def late(table, folder, rank):
    """The second process comes only when the first has said that it is waiting."""
    said = folder / "said"
    while rank and not said.exists():
        time.sleep(0.05)
    with mock.patch.multiple(
        processes, _PATIENCE_SECONDS=1, warn=lambda text, _: said.write_text(text)
    ):
        return outcome(table, 10, seed=4)


def first(table, folder, rank):
    own = folder / f"machine-{rank}"
    with mock.patch.object(jax, "process_count", return_value=1):
        table.bootstrap(100, seed=1 + rank, checkpoint=own)
    full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with mock.patch.object(os, "fsync", side_effect=[None, full, full] if rank else None):
        disk = outcome(table, 5_000_000, seed=4, checkpoint=folder / f"full-{rank}")
    units = cj.estimate_popsize("y_zt ~ x", load("sim_poisson.csv"))
    return {
        "disk": disk,
        "alone": alone(table),
        "late": late(table, folder, rank),
        "data": outcome(fit_table([50 + rank, 20, 5]), 10, seed=4),
        "seed": outcome(table, 10, seed=4 if rank else None),
        "count": outcome(table, 10 + rank, seed=4),
        "folder": outcome(table, 10, checkpoint=own if rank else None),
        "folders": outcome(table, 10, checkpoint=own),
        "argument": outcome(table, 10, kind="wild" if rank else "parametric"),
        "unequal": outcome(table, 2000, **({"batch_size": 64, "devices": "all"} if rank else {})),
        "units": outcome(units, 300, seed=4),
        "one": outcome(table, 1, seed=4),
        "interrupt": outcome(table, 5_000_000, 3000 if rank else None, KeyboardInterrupt, seed=4),
    }


def second(table, folder, rank):
    found = {
        "resumed": outcome(table, 3000, checkpoint=folder / "killed", batch_size=1 + 511 * rank),
        "own folders": outcome(table, 900, checkpoint=folder / ("new" if rank else "machine-0")),
    }
    stored = processes.coordinator_store().key_value_dir_get_bytes("capjax/0")
    found["left"] = sum(len(value) for _, value in stored)
    return found


def main(stage, address, folder, rank):
    jax.config.update("jax_num_cpu_devices", 1 + rank * (stage == "first"))
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        initialization_timeout=100,
    )
    warnings.simplefilter("ignore", cj.CapjaxWarning)
    table = fit_table([50, 20, 5])
    found = {"first": first, "second": second}[stage](table, folder, rank)
    (folder / f"{stage}-{rank}.json").write_text(json.dumps(found))
    if stage == "first":
        mock.patch.multiple(checkpoints, _SHORTEST_WAIT=0, _LONGEST_WAIT=0, _SHARE=1e9).start()
        hang = threading.Event().wait
        outcome(table, 3000, 2048, hang, seed=4, checkpoint=folder / "killed")


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]))
