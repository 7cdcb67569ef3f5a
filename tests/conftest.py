"""Fixtures that choose the route of a batch, and that run the command."""

import json
from types import SimpleNamespace

import pytest

import capjax as cj
from capjax.cli import main
from capjax.runtime.planner import PLANNER


@pytest.fixture
def compiled_route():
    with PLANNER.forcing("compiled"):
        yield


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds people.csv, and leaves JAX's cache as it is."""
    monkeypatch.chdir(tmp_path)
    cj.datasets.register(400).to_csv("people.csv", index=False)

    def call(*words, cache=False):
        status = main([*words, *["--no-cache"] * (not cache)])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err, words=" ".join(out.split()))

    return call


@pytest.fixture
def report(run):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def call(*words):
        done = run("estimate", *words, "--json")
        assert done.status == 0, done.err
        return json.loads(done.out, parse_constant=refuse)

    return call
