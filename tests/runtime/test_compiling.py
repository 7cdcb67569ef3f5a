"""The compiler's options change no value, and its disk cache is where it was asked for."""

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
