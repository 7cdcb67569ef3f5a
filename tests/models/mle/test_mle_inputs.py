"""The forms that parameters and data may take, what is refused, and `check_gradient`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint

import capjax as cj
from capjax.models.mle.inputs import as_arrays
from capjax.models.parameters import as_parameters

DATA = pd.DataFrame({"t": [0.2, 0.4, 0.6, 0.8], "id": list("abcd"), "unused": np.nan})
CLOSED = np.arange(4.0)


class Layer(NamedTuple):
    w: np.ndarray
    b: float


def exponential(params, data):
    return jnp.log(params["rate"]) - params["rate"] * data["t"]


@pytest.mark.parametrize(
    ("start", "names"),
    [
        (1.0, [0]),
        ([1.0, 2.0], [0, 1]),
        (np.array([1.0, 2.0]), [0, 1]),
        (pd.Series({"z": 1.0, "a": 2.0}), ["z", "a"]),
        (
            {"z": {"y": 1.0, "x": 2.0}, "a": Layer(np.array([[3.0, 4.0]]), 5.0)},
            ["z.y", "z.x", "a.w[0,0]", "a.w[0,1]", "a.b"],
        ),
    ],
)
def test_parameters_keep_their_form_and_order(start, names):
    parameters = as_parameters(start)
    assert list(parameters.index) == names
    assert list(parameters.start) == list(range(1, len(names) + 1))
    assert repr(parameters.structure.labelled(parameters.start)) == repr(start)


@pytest.mark.parametrize("fixed", ["b", ["b[0]", "b[1]"], [1, -1], [False, True, True], {"b": 1}])
def test_ways_to_fix(fixed):
    assert list(as_parameters({"bb": 1, "b": np.ones(2)}, fixed).fixed) == [False, True, True]


@pytest.mark.parametrize(
    "bounds", [{"a": (0, None)}, [(0, None), (None, None)], Bounds([0, -np.inf], np.inf)]
)
def test_a_start_outside_its_bounds_moves_inside(bounds):
    a, b = as_parameters({"a": -1, "b": -1}, bounds=bounds).start
    assert 0 < a < 0.1
    assert b == -1


def test_a_start_is_moved_onto_the_equalities_even_if_they_repeat():
    twice = LinearConstraint([[1, 1, 1], [0.1, 0.1, 0.1]], [1, 0.1], [1, 0.1])
    parameters = as_parameters(np.ones(3), constraints=twice)
    assert parameters.start == pytest.approx([1 / 3] * 3)
    assert parameters.feasible.face().basis.shape == (3, 2)


def test_data_become_64_bit():
    frame = pd.DataFrame({"n": np.int32([1, 2]), "flag": [True, False], "text": ["a", "b"]})
    assert {k: v.dtype for k, v in as_arrays(frame)[0].items()} == {"n": float, "flag": float}
    arrays = as_arrays({"x": np.ones((2, 2), np.float32), "group": [0, 1]})[0]
    assert (arrays["x"].dtype, arrays["group"].dtype) == (np.float64, np.int64)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"loglik": "rate"}, "must be a function"),
        ({"loglik": lambda p, d: math.log(p["rate"])}, "jnp.log for math.log"),
        ({"loglik": lambda p, d: None}, "needs a `return`"),
        ({"loglik": lambda p, d: d["t"] > p["rate"]}, "real numbers, not bool"),
        ({"loglik": lambda p, d: p["rat"]}, "no 'rat' in `start`. Did you mean 'rate'"),
        ({"loglik": lambda p, d: d["T"]}, "no 'T' in the data. Did you mean 't'"),
        ({"loglik": lambda p, d: d["id"]}, "'id' does not hold numbers"),
        ({"loglik": lambda p, d: d["t"] - d["t"][:, None]}, "broadcast against a row"),
        ({"loglik": lambda p, d: p["rate"], "method": "bhhh"}, "not their sum"),
        ({"data": DATA.assign(t=[1, np.nan, 2, 3])}, "missing or infinite in t; .* 1 row: 1"),
        ({"data": "durations.csv"}, "cj.read_table"),
        ({"data": {"t": []}}, "no rows"),
        ({"start": {"rate": "1"}}, "real numbers, not '1' for rate"),
        ({"start": {"rate": np.nan}}, "finite, and is not for rate"),
        ({"start": {}}, "from 1 to 5,000 numbers"),
        ({"fixed": "rat"}, "Did you mean 'rate'"),
        ({"fixed": [3]}, "position 3"),
        ({"fixed": [True, False]}, "needs 1 entries"),
        ({"fixed": {"rate": "x"}}, "needs a number"),
        ({"fixed": "rate", "bounds": {"rate": (2, 3)}}, "fixed outside"),
        ({"bounds": (0, 1)}, "a pair for each"),
        ({"bounds": {"rate": 0}}, "must be a pair"),
        ({"bounds": {"rate": (2, 1)}}, "rate leave no value"),
        ({"constraints": {"type": "eq"}}, "LinearConstraint"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "column for each of rate"),
        ({"constraints": LinearConstraint([1], 2, 1)}, "lower one first"),
        ({"constraints": LinearConstraint([1], 2, 3), "fixed": "rate"}, "No point satisfies"),
        ({"constraints": LinearConstraint([1], 2, 3), "bounds": [(0, 1)]}, "No point satisfies"),
        ({"method": "newtn"}, "Did you mean 'newton'"),
        ({"control": cj.Control(batch_size=2)}, "`batch_size` has no effect"),
        ({"validation": DATA}, "for early stopping"),
        (
            {
                "loglik": lambda p, d: p["rate"] * CLOSED,
                "method": "sgd",
                "control": cj.Control(batch_size=2),
            },
            "Minibatches are cut from `data`",
        ),
    ],
)
def test_refusals(given, message):
    with pytest.raises(cj.InputError, match=message):
        cj.mle(**{"loglik": exponential, "start": {"rate": 1.0}, "data": DATA, **given})


@pytest.mark.parametrize("setting", ["batch_size", "clip", "patience", "seed"])
def test_negative_settings_are_refused(setting):
    with pytest.raises(cj.InputError, match=setting):
        cj.Control(**{setting: -1})


def test_check_gradient_finds_a_wrong_custom_rule():
    @jax.custom_jvp
    def cube(x):
        return x**3

    cube.defjvp(lambda x, dx: (cube(x[0]), 3.001 * x[0] ** 2 * dx[0]))
    check = cj.check_gradient(lambda p: cube(p["b"]) + jnp.sin(p["a"]), {"b": 2.0, "a": 0.0})
    assert not check
    assert check.table["ok"].to_dict() == {"b": False, "a": True}
    assert check.table["numeric"].to_list() == pytest.approx([12, 1], rel=1e-9)
    assert "differ for b." in repr(check)


def test_check_gradient_in_any_units():
    x = np.array([[1e9, 1e-6], [-3e9, 2e-6], [5e8, 4e-6]])

    def rows(beta, x):
        return jnp.tanh(x @ beta + 0.3)

    def scores(beta, x):
        return x / np.cosh(x @ beta + 0.3)[:, None] ** 2

    check = cj.check_gradient(rows, np.zeros(2), x, gradient=scores, hessian=True)
    assert check.ok
    assert check.max_relative_difference < 1e-7
    assert not cj.check_gradient(rows, np.zeros(2), x, gradient=lambda *a: scores(*a) * [1, 1.0001])
    assert not cj.check_gradient(rows, np.zeros(2), x, hessian=lambda beta, x: np.eye(2))
    for options, message in (
        ({"gradient": lambda beta, x: np.ones(3)}, "must give 2 derivatives"),
        ({"hessian": lambda beta, x: np.ones(3)}, "2 by 2"),
        ({"data": x * np.nan}, "not finite at `params`"),
    ):
        with pytest.raises(cj.InputError, match=message):
            cj.check_gradient(rows, np.zeros(2), **{"data": x, **options})


@pytest.mark.parametrize(
    ("name", "right"), [("L-BFGS-B", "lbfgs"), ("de", "differential-evolution"), ("sga", "sgd")]
)
def test_another_name_of_a_method_is_refused_with_the_right_one(name, right):
    with pytest.raises(cj.InputError, match=f"Unknown method.*'{right}'"):
        cj.maximize(lambda x: -(x**2), 1.0, method=name)
