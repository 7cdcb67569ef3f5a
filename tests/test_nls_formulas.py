"""The language of nonlinear formulas, and the rules of the self-starting models."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import capjax as cj
from capjax.models.nls.catalogue import CATALOGUE
from capjax.models.nls.expressions import Level, evaluate, parse, parse_formula

VALUES = {"x": 2.0, "a.b": 3.0, "lambda": 4.0, "dose (~mg)": 5.0, Level("g", "a^b"): 1.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x^3 * 2", 17),
        ("-x^2 + 2^-1 + x**.5e1", 28.5),
        ("2^3^2", 512),
        ("a.b * lambda\n + `dose (~mg)`", 17),
        ("x > 1 & x < 3 | x == 7", 1),
        ("(x > 1) + (1 < x <= 2) - (!x != 2)", 1),
        ("ifelse(x >= 3, 1, np.cos(pi))", -1),
        ("log(8, base = x) + pmax(x, 1, a.b) + 7 %% x", 7),
        ("(g == 'a^b') - ('a^b' != g)", 1),
    ],
)
def test_arithmetic_is_that_of_r(text, expected):
    with jax.enable_x64(True):
        assert_allclose(evaluate(parse_formula(f"y ~ {text}", {}).mean, VALUES), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * x", 'needs one "~"'),
        ("y ~ 2 x", "write every product"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "Cannot read"),
        ("y ~ print(x)", "Unknown function 'print'"),
        ("y ~ min(x, 1)", "Did you mean 'pmin'"),
        ("y ~ exp(x, 1)", r"exp takes \(x\)"),
        ("y ~ a[g]", "Cannot use indexing"),
        ("y ~ exp(x).real", "Cannot use part"),
        ("y ~ x * 'text'", "Cannot use part"),
        ("y ~ x @ x", "Cannot use part"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(cj.InputError, match=message):
        parse_formula(text, {})


@pytest.mark.parametrize(
    "text", ["(x / b)^0.5", "sqrt(b * x)", "1 / (1 + (b / x)^b)", "1 / (1 + exp(800 * b + x))"]
)
def test_a_limit_at_zero_has_derivatives(text):
    def at(b, x):
        return evaluate(parse(text, {}), {"x": x, "b": b})

    with jax.enable_x64(True):
        both = jax.jit(lambda *a: (jax.jacfwd(at)(*a), jax.jacfwd(jax.jacfwd(at))(*a)))(1.5, 0.0)
        assert both == (0, 0)


X = np.linspace(0, 20, 30)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("SSasymp", (1, 9, -1.5)),
        ("SSasympOff", (-5, -1.5, 2)),
        ("SSasympOrig", (5, -2)),
        ("SSbiexp", (5, 0, 2, -2)),
        ("SSfol", (-2, 0, -1)),
        ("SSfpl", (9, 2, 8, 2)),
        ("SSgompertz", (5, 4, 0.8)),
        ("SSlogis", (-3, 12, -2)),
        ("SSmicmen", (7, 3)),
        ("SSweibull", (2, -6, -4, 2)),
    ],
)
def test_a_self_start_is_close_to_the_curve_in_any_row_order(name, truth):
    model = CATALOGUE[name]
    inputs = [np.full(30, 2.0), X[::-1]][-model.n_inputs :]
    with jax.enable_x64(True):
        y = np.asarray(model(*inputs, *map(float, truth)))
        start = model.start(*inputs, y)
        assert_allclose(model(*inputs, **start), y, atol=0.05 * np.ptp(y))
    assert_allclose(list(start.values()), truth, rtol=0.25, atol=0.2)
