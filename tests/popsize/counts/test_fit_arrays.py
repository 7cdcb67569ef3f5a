"""`fit_arrays` under `jit` and `vmap`."""

import jax
import numpy as np
import pytest

import capjax as cj


def test_a_hundred_data_sets_one_of_them_all_ones():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    design = np.column_stack([np.ones(80), 1e6 * x])
    y = 1 + rng.poisson(np.exp(0.3 * x), (100, 80)).astype(float)
    y[17] = 1
    with jax.enable_x64(True):
        fit_all = jax.jit(jax.vmap(lambda y: cj.fit_arrays("ztpoisson", y, [design])))
        fits = jax.tree.map(np.asarray, fit_all(y))
        y[3, 0] = 0
        spoiled = jax.tree.map(np.asarray, fit_all(y))
    assert np.flatnonzero(~fits.converged).tolist() == [17]
    assert (cj.Status.from_code(fits.status[17]), fits.estimate[17]) == ("boundary", np.inf)
    assert cj.Status.from_code(spoiled.status[3]) == "invalid_data"
    assert np.isnan(spoiled.estimate[3])

    expected = cj.estimate_popsize("y ~ x", {"y": y[0], "x": design[:, 1]})
    assert fits.params[0] == pytest.approx(expected.params.to_numpy(), rel=1e-8)
    assert fits.cov[0] == pytest.approx(expected.cov_params().to_numpy(), rel=1e-8)
    size = expected.popsize
    assert [fits.estimate[0], fits.se[0]] == pytest.approx([size.estimate, size.se], rel=1e-8)


def test_float32_with_weights_an_offset_and_a_default_design():
    y, f, offset = np.arange(1, 6), np.array([150, 40, 22, 9, 4]), np.full(5, 0.5)
    fit = cj.fit_arrays("oiztgeom", y, {"lam": np.ones((5, 1))}, weights=f, offsets=offset)
    expected = cj.estimate_popsize("y ~ 1", {"y": y}, "oiztgeom", weights=f, offset=offset)
    assert fit.converged
    assert fit.params.dtype == np.float32
    assert np.asarray(fit.params) == pytest.approx(expected.params.to_numpy(), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": np.ones((4, 1))}, "3 rows"),
        ({"designs": {"mu": np.ones((3, 1))}}, "no parameter"),
        ({"designs": np.ones((3, 1)), "start": [0.0, 0.0]}, "1 coefficients"),
    ],
)
def test_wrong_shapes_are_explained(options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.fit_arrays("ztpoisson", [1, 2, 1], **options)


def test_forward_derivatives_pass_through_the_fit():
    y, weights = np.arange(1.0, 5), np.array([50.0, 20, 5, 1])

    def size(weights):
        return cj.fit_arrays("ztpoisson", y, np.ones((4, 1)), weights=weights).estimate

    with jax.enable_x64(True):
        slopes = np.asarray(jax.jacfwd(size)(weights))
    # N is of degree one in the frequencies.
    expected = cj.estimate_popsize("y ~ 1", {"y": y}, weights=weights).popsize.estimate
    assert slopes @ weights == pytest.approx(expected)
