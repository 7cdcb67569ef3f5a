"""A design is an operator, and nothing but its own module knows how it is stored."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import capjax as cj
from capjax.popsize.counts.odds import population_size
from capjax.problems import design as module
from capjax.problems.design import DenseDesign, Design, predictor_covariances, weighted_gram
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, pad
from capjax.problems.regression.likelihood import RegressionSpec
from capjax.problems.regression.problem import RegressionProblem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Factor(Design):
    """Row i has `value[i]` in the column `level[i]`. It refuses to be written out."""

    level: np.ndarray
    value: np.ndarray
    levels: int = field(metadata={"static": True})

    @property
    def width(self):
        return self.levels

    def matvec(self, x):
        return x[..., self.level] * self.value

    def rmatvec(self, u):
        return (u * self.value) @ (self.level[:, None] == np.arange(self.levels))

    def gram(self, weight, other=None, used=None):
        return self.rmatvec(weight * self.value)[..., None] * np.eye(self.levels)

    def padded(self, width, capacity):
        spare = 0, capacity - len(self.level)
        return Factor(np.pad(self.level, spare), np.pad(self.value, spare), width)

    def narrowed(self, width):
        return replace(self, levels=int(width))

    def stretch(self, factor):
        self.value[:] *= factor

    def toarray(self):
        raise AssertionError("A fit must need only the products of its design.")


def test_no_other_module_names_the_storage():
    (storage,) = fields(DenseDesign)
    sources = Path(cj.__file__).parent.rglob("*.py")
    assert [p for p in sources if f".{storage.name}" in p.read_text()] == [Path(module.__file__)]


def test_a_design_cannot_pass_for_an_array():
    design = DenseDesign(np.ones((2, 3)))
    for read in (len, list, lambda d: d[0], lambda d: d * 2, lambda d: np.asarray(d, float)):
        with pytest.raises(TypeError):
            read(design)


# These shapes take each of the three routes of a compiled `gram`.
@pytest.mark.parametrize(("width", "count"), [(0, 5), (1, 1), (3, 40), (8, 600), (30, 100)])
def test_the_products_are_those_of_the_matrix(width, count):
    rng = np.random.default_rng(width)
    a, b = rng.normal(size=(count, width)), rng.normal(size=(count, 5))
    x, u = rng.normal(size=(2, width)), rng.normal(size=(2, count))
    left, right = DenseDesign(a.T), DenseDesign(b.T)
    expected = x @ a.T, u @ a, np.einsum("ia,ri,ib->rab", a, u, b)
    on_host = left.matvec(x), left.rmatvec(u), left.gram(u, right)

    def products(left, right, x, u):
        return left.matvec(x), left.rmatvec(u), left.gram(u, right, jnp.ones(width, bool))

    with jax.enable_x64(True):
        traced = jax.jit(jax.vmap(products, (None, None, 0, 0)))(left, right, x, u)
    for found in (on_host, traced):
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-11)
    wide = left.padded(width + 2, count + 3)
    np.testing.assert_array_equal(wide.narrowed(width).toarray(), np.pad(a.T, ((0, 0), (0, 3))))


def test_the_block_operations_are_those_of_the_stacked_jacobian():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 7)), rng.normal(size=(3, 7))
    jacobian = np.stack([np.vstack([a, 0 * b]), np.vstack([0 * a, b])])
    weights, covariance = rng.normal(size=(2, 2, 7)), np.cov(rng.normal(size=(5, 9)))
    weights += weights.swapaxes(0, 1)
    designs = DenseDesign(a), DenseDesign(b)
    expected = np.einsum("api,abi,bqi->pq", jacobian, weights, jacobian)
    np.testing.assert_allclose(weighted_gram(designs, weights), expected)
    expected = np.einsum("api,pq,bqi->iab", jacobian, covariance, jacobian)
    np.testing.assert_allclose(predictor_covariances(designs, covariance), expected)


def test_a_factor_stored_by_level_is_fitted_on_the_host_and_in_compiled_code():
    people = cj.datasets.register(600)
    expected = cj.estimate_popsize("contacts ~ region", people)
    level, names = people.region.factorize()
    value = (np.bincount(level) / len(level))[level] ** -0.5  # The columns are then orthonormal.
    y = people.contacts.to_numpy(float)
    cells = GroupedData(y, np.ones_like(y), (Factor(level, value, len(names)),), (0 * y,))
    problem = RegressionProblem(RegressionSpec(expected.family), pad(cells, (1024, [4])))
    end = problem.refit([])
    assert end.value == pytest.approx(expected.llf, rel=1e-10)
    assert population_size(problem, end) == pytest.approx(expected.popsize.estimate, rel=1e-7)
    with jax.enable_x64(True):
        size = jax.jit(lambda p: population_size(p, p.solve(WarmStart(jnp.zeros(4)))))(problem)
        assert float(size) == pytest.approx(expected.popsize.estimate, rel=1e-7)
