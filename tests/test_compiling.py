"""The compiler's options change no value."""

import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np
import pytest
from scipy import special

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


def test_an_option_that_xla_has_dropped_is_done_without(monkeypatch):
    monkeypatch.setitem(compiling._OPTIONS, "xla_cpu_no_such_thing", True)
    assert compiling.compiled()(lambda x: 2 * x)(X) == pytest.approx(2 * X)


def test_a_long_sum_keeps_its_digits():
    assert compiling.compiled()(jnp.sum)(np.full(4_000_000, 0.1)) == pytest.approx(4e5, rel=1e-14)
