"""The language of nonlinear formulas, and the rules of the self-starting models."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import capjax as cj
from capjax.models.nls.expressions import Level, evaluate, parse, parse_formula
from capjax.models.nls.model import with_columns_found
from capjax.models.nls.self_start import CATALOGUE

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


# From R 4.2.2, with x = 2, a = 3 and b = 7.
FROM_R = {
    "x^-a * b": 0.875,
    "x^-a^2": 0.001953125,
    "-2^2": -4,
    "a * b %% x": 3,
    "b / a %% x": 7,
    "-b %% x": 1,
    "b %% -x": -1,
    "b %% x^2 * a": 9,
    "a * b %/% x": 9,
    "-b %/% x": -4,
    "b %/% 0": np.inf,
    "!x == 3": 1,
    "a * !x - 2": 3,
    "!x & 0 | 1": 1,
    "1 | x & 0": 1,
    "x > 1 && a < 2 || b == 8": 0,
    "(x > 1) + (a > 1)": 2,
    "-(x > 1)": -1,
    "(1 < b) < 2": 1,
    "TRUE + TRUE": 2,
    "(x > 1) == TRUE": 1,
    "1e2L / 010": 10,
    "log(base = 2, b)": 2.8073549220576,
    "atan2(x = x, y = a)": 0.982793723247329,
    "pmin(b, a, x)": 2,
    "ceiling(b / x) * as.numeric(x > 1)": 4,
    "ifelse(log(-x) > 0, a, b)": np.nan,
    "x < 0 & log(-x) > 0": 0,
    "x > 0 & log(-x) > 0": np.nan,
    "log(-x) > 0 | x > 0": 1,
    "x + # the rest\n a": 5,
}


@pytest.mark.parametrize("text", FROM_R)
def test_values_are_those_of_r(text):
    with jax.enable_x64(True):
        assert_allclose(evaluate(parse(text, {}), {"x": 2.0, "a": 3.0, "b": 7.0}), FROM_R[text])


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("y ~ a * exp(b * x)", "Y X B", "Y ~ a * exp(b * X)"),
        ("y ~ a * dose + b * age", "y DOSE Age", "y ~ a * DOSE + b * Age"),
        ("y ~ a * x + b * (g == 'u')", "y x G", "y ~ a * x + b * (G == 'u')"),
        ("y ~ SSmicmen(x, a, b) + z", "y X z", "y ~ SSmicmen(X, a, b) + z"),
    ],
)
def test_a_column_in_another_letter_case_is_taken_and_named(text, columns, expected):
    with pytest.warns(cj.DataWarning, match="was taken for it"):
        found = with_columns_found(parse_formula(text, CATALOGUE), ["a", "b"], columns.split())
    assert found[:2] == parse_formula(expected, CATALOGUE)[:2]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("y ~ a * exp(k * x)", ["y", "x", "K"]),
        ("y ~ a * exp(k * x)", ["y", "X", "K"]),
        ("y ~ a * A", ["y", "a"]),
        ("y ~ a * Y", ["y"]),
        ("y ~ a * dose", ["y", "Dose", "DOSE"]),
    ],
)
def test_what_may_be_a_parameter_is_not_taken_for_a_column(text, columns):
    with pytest.raises(cj.InputError, match="neither a start value nor a column"):
        cj.nls(text, dict.fromkeys(columns, X), {"a": 1.0})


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
        ("y ~ x %in% 1", "Cannot use part.*%in%"),
        ("y ~ a <- 1", "Cannot use part.*<-"),
        ("y ~ 2 * g == 'a'", "Cannot use part"),
        ("y ~ log(x, base = 2, base = 3)", "Cannot use part"),
        ("y ~ " + "x + " * 5000 + "x", "Cannot read"),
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
