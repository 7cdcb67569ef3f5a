"""Loops and linear solves give each member of a batch what it would get alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special

import capjax as cj
from capjax.runtime.compiling import compiled
from capjax.runtime.loops import one_at_a_time, regrouping_while_loop
from capjax.runtime.pytrees import Packed
from capjax.solvers.linear import solve_damped


def halvings(value, factor, visit=lambda: None):
    def advance(state):
        visit()
        return {"left": state["left"] * factor, "steps": state["steps"] + 1}

    start = {"left": value, "steps": jnp.int32(0)}
    return regrouping_while_loop(lambda state: state["left"] > 1, advance, start)


@pytest.mark.parametrize("size", [5, 64, 203])
@pytest.mark.parametrize("is_shared", [False, True])
def test_regrouped_members_end_where_they_would_alone(size, is_shared):
    rng = np.random.default_rng(size)
    values = np.exp(rng.uniform(-1, 20, size))
    factor = np.array(0.5) if is_shared else rng.uniform(0.2, 0.8, size)
    found = compiled()(jax.vmap(halvings, (0, None if is_shared else 0)))(values, factor)
    steps = np.ceil(np.log(values) / -np.log(factor)).clip(min=0)
    assert (found["steps"] == steps).all()
    assert found["steps"].dtype == np.int32
    assert found["left"] == pytest.approx(values * factor**steps)


def test_one_slow_member_does_not_hold_up_the_rest():
    turns = []

    def one(value):
        return halvings(value, 0.5, lambda: jax.debug.callback(lambda: turns.append(1)))

    values = np.append(2.0**40, np.full(127, 4.0))
    assert compiled()(jax.vmap(one))(values)["steps"].tolist() == [40] + [2] * 127
    jax.effects_barrier()
    assert len(turns) == 40  # Each has 16 lanes, where a plain loop would have 128.


def test_a_cpu_gets_no_batched_lapack_call():
    matrices = np.random.default_rng(0).normal(size=(7, 5, 3, 3))
    inverses = jax.vmap(jax.vmap(one_at_a_time(jnp.linalg.inv)))
    assert compiled()(inverses)(matrices) == pytest.approx(np.linalg.inv(matrices))
    calls = [
        line for line in jax.jit(inverses).lower(matrices).as_text().split("\n") if "lapack" in line
    ]
    assert calls
    assert not any("x3x3x" in line for line in calls)


@pytest.mark.parametrize("size", [1, 3, 16, 17, 40])
@pytest.mark.parametrize("where", ["host", "traced"])
def test_a_newton_step_and_its_verdicts(size, where):
    rng = np.random.default_rng(size)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    least = np.array([1e-3, 0.0, -0.02])
    spectra = np.column_stack([least, np.tile(rng.uniform(0.1, 1, size - 1), (3, 1))])
    matrices = (rotation * spectra[:, None]) @ rotation.T
    gradient = np.tile(rng.normal(size=size), (3, 1))
    solve = solve_damped if where == "host" else compiled()(jax.vmap(solve_damped))
    found = solve(matrices, gradient, np.ones((3, size)))
    assert found.definite.tolist() == [True, True, False]
    assert found.regular.tolist() == [True, False, False]
    assert found.step[0] == pytest.approx(np.linalg.solve(matrices[0], gradient[0]), rel=1e-8)
    assert abs(found.flattest[1] @ rotation[:, 0]) == pytest.approx(1)
    assert found.step[2] @ gradient[2] > 0


def test_short_long_and_heavy_sums_share_a_batch():
    @cj.distribution(rate="identity", power="identity", normalized=False)
    def law(y, rate, power):
        return rate * y - power * (gammaln(y + 2) - gammaln(y + 1))

    rate = np.array([-2.0, -0.001, 0.0, 0.0, -0.2, 0.1])
    power = np.array([0.0, 0.0, 3.0, 2.0, 0.0, 0.0])
    totals = [*(1 / -np.expm1(rate[:2])), *special.zeta([3, 2]), 1 / -np.expm1(-0.2), np.nan]
    found = compiled()(lambda rate, power: law(1, rate, power))(rate, power)
    expected = rate - power * np.log(2) - np.log(totals)
    assert found == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_a_packed_result_keeps_its_shapes_and_types():
    def result(i):
        return {
            "code": i.astype(jnp.int32),
            "odd": i % 2 > 0,
            "m": jnp.full((2, 3), i / 3),
            "e": i[None][:0],
        }

    with jax.enable_x64(True):
        packed = jax.vmap(lambda i: Packed.of(result(i)))(jnp.arange(4.0))
        found = jax.tree.map(np.asarray, packed).unpacked()
        for name, values in jax.vmap(result)(jnp.arange(4.0)).items():
            np.testing.assert_array_equal(found[name], values, strict=True)
