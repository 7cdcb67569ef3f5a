"""The compiler's options change no value, and its disk cache mends itself."""

import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np
import pytest
from scipy import special

import capjax as cj
from capjax.runtime import compiling

PLAIN = "exp expm1 log log1p log2 sqrt cbrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh"
SPECIAL = "erf erfc expit logit ndtr log_ndtr ndtri gammaln digamma"
PAIRS = {name: (getattr(jnp, name), getattr(np, name)) for name in PLAIN.split()}
PAIRS |= {name: (getattr(jsp, name), getattr(special, name)) for name in SPECIAL.split()}
X = np.linspace(0.01, 0.99, 1024)


@pytest.mark.parametrize("long_loops", [False, True])
def test_vectorised_functions_are_right(long_loops):
    found = compiling.compiled(tuning=lambda: compiling.Tuning(long_loops=long_loops))(
        lambda x: {name: ours(x) for name, (ours, _) in PAIRS.items()}
    )(X)
    for name, (_, theirs) in PAIRS.items():
        assert found[name] == pytest.approx(theirs(X), rel=1e-12), name


def test_a_long_sum_keeps_its_digits():
    assert compiling.compiled()(jnp.sum)(np.full(4_000_000, 0.1)) == pytest.approx(4e5, rel=1e-14)


def test_the_cache_folder_expands_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("CAPJAX_CACHE_DIR", "~/other")
    assert cj.enable_compilation_cache("~/kept") == tmp_path / "kept"
    assert cj.enable_compilation_cache() == tmp_path / "other" / "compiled"
    assert (tmp_path / "kept").is_dir()


def test_a_damaged_entry_of_the_cache_is_replaced(tmp_path):
    script = f"""
        import jax, capjax as cj
        folder = cj.enable_compilation_cache({str(tmp_path)!r})
        def start_afresh():
            jax.clear_caches()
            cj.enable_compilation_cache(folder)
            return [float(jax.jit(f)(1.0)) for f in (jax.lax.sin, jax.lax.cos, jax.lax.exp)]
        expected = start_afresh()
        start_afresh()  # Finds them sound.
        cut, flipped, sound = sorted(folder.glob("*-cache"))
        (folder / "my-cache").write_text("mine")
        cut.write_bytes(cut.read_bytes()[:100])
        flipped.write_bytes(flipped.read_bytes()[::-1])
        written = sound.stat().st_mtime_ns
        assert start_afresh() == expected
        assert cut.stat().st_size > 100 and flipped.exists() and (folder / "my-cache").exists()
        assert sound.stat().st_mtime_ns == written
    """
    command = [sys.executable, "-W", "error::UserWarning", "-c", textwrap.dedent(script)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
