"""The one random stream of draws over rows, on the host and in compiled code."""

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from support import resampled_rows

from capjax.resampling.rows import IndexDraws


def integers(seed, high, size):
    return IndexDraws(seed, high, size, Partial(lambda drawn, n_cells: drawn), size)


def test_the_bits_are_those_of_splitmix64():
    assert np.array_equal(integers(4, 40_001, 40_001)(3), resampled_rows(4, 3, 40_001))


@pytest.mark.parametrize("seed", [0, 2**130 + 7])
@pytest.mark.parametrize(("high", "size"), [(1, 3), (2, 7), (1880, 1880), (1_500_000_000, 40_001)])
def test_compiled_code_draws_the_integers_of_the_host(seed, high, size):
    draws = integers(seed, high, size)
    with jax.enable_x64(True):
        found = np.asarray(jax.jit(jax.vmap(draws.on_device(size)))(np.arange(70_000, 70_003)))
    assert np.array_equal(found, [draws(i) for i in range(70_000, 70_003)])
    assert found.shape == (3, size)
    assert 0 <= found.min() <= found.max() < high


def test_the_integers_are_uniform_and_independent():
    draws = integers(7, 6, 30_000)
    first = draws(0)
    others = [np.roll(first, 1), draws(1), draws.of_format_1(0), integers(8, 6, 30_000)(0)]
    for other in others:
        assert stats.chisquare(np.bincount(6 * first + other, minlength=36)).pvalue > 0.001
