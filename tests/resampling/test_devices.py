"""Several devices, memory exhaustion, and lowering for CUDA."""

import json
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest
from support import LOCAL, fit_table, load

import capjax as cj
from capjax.families import derivatives, rowwise
from capjax.popsize.estimator import KINDS
from capjax.problems.regression import maximize
from capjax.problems.regression.problem import SCORING
from capjax.runtime import batching
from capjax.runtime.devices import batch_size_for

SCRIPT = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 3)
import pandas as pd, capjax as cj
from capjax.runtime import devices

fits = [cj.estimate_popsize(f, pd.read_csv(sys.argv[1])) for f in ("y_zt ~ x", "y_zt ~ group")]
replicates = [fit.bootstrap(600, seed=4, devices="all").replicates.tolist() for fit in fits]

def ids(choice):
    return [device.id for device in devices.local_mesh(choice).devices]

def where(self, low, high):
    places.append(jax.numpy.zeros(1).device.id)  # That of the work which the host steers.
    return refit(self, low, high)

from capjax.resampling.refits import Refitter
refit, Refitter.__call__, places = Refitter.__call__, where, []
with jax.default_device(jax.devices()[1]):
    chosen = [ids(None), ids(2), ids("all"), ids([jax.devices()[2]])]
    fits[1].bootstrap(5)
with jax.default_device("cpu"):
    chosen.append(ids(None))

devices.is_accelerator = lambda device: True
pair = cj.compare("y_zt ~ x", pd.read_csv(sys.argv[1]), ["ztpoisson", "ztgeom"])
compared = pair.bootstrap(50, seed=2, devices="all", batch_size=12).candidates.to_numpy().tolist()
print(json.dumps([replicates, chosen, places, compared]))
"""


def test_several_devices_give_the_same_replicates_and_the_default_one_is_respected():
    command = [sys.executable, "-c", SCRIPT, str(LOCAL / "sim_poisson.csv")]
    replicates, chosen, places, compared = json.loads(subprocess.check_output(command))
    fits = [cj.estimate_popsize(f, load("sim_poisson.csv")) for f in ("y_zt ~ x", "y_zt ~ group")]
    expected = np.array([fit.bootstrap(600, seed=4).replicates for fit in fits])
    assert np.array(replicates) == pytest.approx(expected, rel=1e-10)
    assert chosen == [[1], [1, 0], [1, 0, 2], [2], [0]]
    assert places == [1]
    pair = cj.compare("y_zt ~ x", load("sim_poisson.csv"), ["ztpoisson", "ztgeom"])
    expected = pair.bootstrap(50, seed=2).candidates.to_numpy()
    assert np.array(compared) == pytest.approx(expected, rel=1e-9)  # As three accelerators.


def test_the_batch_shrinks_until_it_fits(monkeypatch, compiled_route):
    fit, run, tried = fit_table([50, 20, 5]), batching.map_members, []
    expected = fit.bootstrap(200, seed=1).replicates

    def cramped(function, batch, *rest):
        tried.append(batch)
        if batch > 7:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(function, batch, *rest)

    monkeypatch.setattr(batching, "map_members", cramped)
    assert fit.bootstrap(200, seed=1, batch_size=28).replicates == pytest.approx(
        expected, rel=1e-10
    )
    assert list(dict.fromkeys(tried)) == [28, 14, 7]


def test_an_accelerator_gets_batches_sized_by_its_memory():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 2**34}

    assert batch_size_for(Card(), 2**20) == 4096
    assert batch_size_for(jax.devices("cpu")[0], 2**20) == 1


def lowered_for_cuda(module, name, static, call, monkeypatch):
    """Export, for CUDA, the program that `call` runs through `module.name`."""
    original, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or original(*args))
    call()
    settings, arrays = calls[0][:static], calls[0][static:]
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(original.__wrapped__(*settings, *structure.unflatten(leaves)))

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*map(np.asarray, leaves))
    assert exported.platforms == ("cuda",)
    return exported.mlir_module()


@pytest.mark.parametrize("method", ["newton", "irls"])
def test_the_fit_lowers_for_cuda(method, monkeypatch, compiled_route):
    def call():
        fit_table([50, 20, 5], method=method)

    with jax.enable_x64(True):
        function = derivatives.INFORMATION[SCORING[method]]
        traced = jax.jit(rowwise.each_unit, static_argnums=0).trace(
            function, cj.get_family("ztpoisson"), np.ones(8), (np.zeros(8),)
        )
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    monkeypatch.setattr(maximize, "SHARED_CAPACITY", 0)  # As for long data.
    text = lowered_for_cuda(maximize, "run_newton", 1, call, monkeypatch)
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.parametrize("formula", ["y_zt ~ x", "y_zt ~ group"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_bootstrap_lowers_for_cuda(formula, kind, monkeypatch, compiled_route):
    fit = cj.estimate_popsize(formula, load("sim_poisson.csv"))
    text = lowered_for_cuda(
        batching, "map_members", 3, lambda: fit.bootstrap(2, kind=kind), monkeypatch
    )
    assert "stablehlo.while" in text
    assert "callback" not in text


def test_importing_is_lazy_and_using_changes_no_setting(tmp_path):
    script = f"""
        import gc, sys, capjax as cj
        assert not {{"jax", "pandas"}} & set(sys.modules)
        assert cj.links.power(2).name
        folder = cj.enable_compilation_cache({str(tmp_path)!r})
        cj.estimate_popsize("y ~ 1", {{"y": [1, 1, 2]}}).summary()
        import jax
        assert not jax.config.jax_enable_x64
        assert not {{"matplotlib", "optax", "formulaic", "scipy.optimize"}} & set(sys.modules)
        assert gc.isenabled()
        assert list(folder.glob("*-cache"))
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
