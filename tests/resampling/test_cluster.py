"""Two processes of `jax.distributed` on this machine. `cluster_job.py` is what each one runs."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import fit_table, held, load, tear

import capjax as cj

JOB = Path(__file__).with_name("cluster_job.py")


@contextmanager
def two_processes(stage, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, str(JOB), stage, address, str(folder)]
    with_support = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, JOB.parents[1:3]))}
    jobs = [subprocess.Popen([*command, str(rank)], env=with_support) for rank in range(2)]
    try:
        yield jobs
    finally:
        for job in jobs:
            job.kill()
            job.wait()


def outcomes(stage, folder):
    return [json.loads((folder / f"{stage}-{rank}.json").read_text()) for rank in range(2)]


def before_and_after_a_kill(folder):
    with two_processes("first", folder) as jobs:
        deadline = time.monotonic() + 300
        while len(held(folder / "killed")) < 2048:  # Where they hang, until they are killed.
            assert time.monotonic() < deadline
            assert [job.poll() for job in jobs] == [None, None]
            time.sleep(0.1)
    lost = tear(folder / "killed")
    with two_processes("second", folder) as jobs:
        assert [job.wait(300) for job in jobs] == [0, 0]
    return outcomes("first", folder), lost, outcomes("second", folder)


def test_two_processes(tmp_path, subtests):
    """Starting them takes seconds, so one job meets every case."""
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo listens on the host name's address, which is not loopback here")
    first, lost, second = before_and_after_a_kill(tmp_path)
    table = fit_table([50, 20, 5])

    def assert_whole(case, expected):
        """Each gets every replicate, and each replicate that was run was run once."""
        assert case[0]["replicates"] == case[1]["replicates"]
        assert case[0]["replicates"] == pytest.approx(expected.replicates, rel=1e-10)
        return sorted(case[0]["ran"] + case[1]["ran"])

    def case(name, stage=first):
        return [own[name] for own in stage]

    with subtests.test("unequal batches and devices, and a fresh seed"):
        unequal = case("unequal")
        expected = table.bootstrap(2000, seed=unequal[0]["seed"])
        assert assert_whole(unequal, expected) == list(range(2000))
        assert 500 < len(unequal[0]["ran"]) < len(unequal[1]["ran"])

    with subtests.test("draws on the device"):
        fit = cj.estimate_popsize("y_zt ~ x", load("sim_poisson.csv"))
        assert assert_whole(case("units"), fit.bootstrap(300, seed=4)) == list(range(300))

    with subtests.test("fewer replicates than processes"):
        assert assert_whole(case("one"), table.bootstrap(1, seed=4)) == [0]

    for name, error, words in [
        ("data", "InputError", "Processes 0 and 1 differ in the weights"),
        ("seed", "InputError", "differ in the seed"),
        ("count", "InputError", "differ in the number of replicates"),
        ("folder", "InputError", "differ in having a checkpoint"),
        ("folders", "InputError", "hold different seeds: 1, 2"),
        ("argument", "InputError", "Unknown bootstrap 'wild'"),
        ("disk", "OSError", "No space left"),
    ]:
        with subtests.test(f"all stop: {name}"):
            assert [own["error"] for own in case(name)] == [error, error]
            assert all(words in own["message"] for own in case(name))

    with subtests.test("Ctrl-C in one stops both"):
        count = len(case("interrupt")[0]["replicates"])
        assert 0 < count < 10_000
        assert_whole(case("interrupt"), table.bootstrap(count, seed=4))
        assert len(case("interrupt")[0]["ran"]) < 1_000_000

    with subtests.test("other calls wait for nobody"):
        assert first[0]["alone"] == "done"

    with subtests.test("a process says whom it waits for"):
        assert "Process 0 is waiting for process 1" in (tmp_path / "said").read_text()
        assert_whole(case("late"), table.bootstrap(10, seed=4))

    with subtests.test("a kill and a torn file"):
        ran = assert_whole(case("resumed", second), table.bootstrap(3000, seed=4))
        assert ran == [*lost, *range(2048, 3000)]
        assert held(tmp_path / "killed") == list(range(3000))

    with subtests.test("a folder on each machine, of which one is new"):
        ran = assert_whole(case("own folders", second), table.bootstrap(900, seed=1))
        assert ran == list(range(100, 900))

    with subtests.test("the coordinator keeps no results"):
        assert np.max(case("left", second)) < 100
