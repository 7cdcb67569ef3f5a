"""A summary shows only the first coefficients of a long term."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import capjax as cj


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    bands = [f"[{i}, {i + 1}]" for i in range(10, 40)]
    columns = {
        "band": rng.choice(bands, 3000),
        "g": rng.choice(list("abcdefghijklmnopqrstu"), 3000),
    }
    return pd.DataFrame({**columns, "x": rng.normal(size=3000), "y": 1 + rng.poisson(1, 3000)})


def labels(summary):
    return [row[0] for table in summary.tables if table.header for row in table.rows]


@pytest.mark.parametrize("model", [cj.estimate_popsize, cj.glm])
def test_a_long_factor_is_abridged_and_the_rest_stay(data, model):
    fit = model("y ~ band * x + g", data)
    shown = labels(fit.summary())
    assert [name for name in shown if "more" in name] == [
        "band[...]: 24 more",
        "band[...]:x: 24 more",
    ]
    assert {"Intercept", "x", "band[T.[15, 16]]", "g[T.u]"} < set(shown)
    assert (len(shown), len(fit.tidy())) == (2 + 20 + 2 * 6, 2 + 20 + 2 * 29)
    assert "abridged from tidy()" in fit.summary().as_latex()
    assert "abridged" not in str(model("y ~ g", data).summary())


def test_a_bootstrap_of_coefficients_is_abridged(data):
    boot = cj.glm("y ~ band", data).bootstrap(20, seed=1)
    assert labels(boot.summary())[-1] == "band[...]: 24 more"


def test_a_long_vector_of_parameters_is_abridged():
    fit = cj.maximize(
        lambda p: -jnp.sum((p["b"] - 1) ** 2) - p["a"] ** 2, {"a": 1.0, "b": np.zeros(25)}
    )
    assert labels(fit.summary())[-2:] == ["b[4]", "b[...]: 20 more"]
