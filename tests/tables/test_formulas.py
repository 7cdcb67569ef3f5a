"""Formulas mean what they mean in R, or are refused."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import capjax as cj
from capjax.tables.formulas import evaluation
from capjax.tables.model_frame import prepare

FOLDER = Path(__file__).parents[1] / "data"
FRAME = pd.read_csv(FOLDER / "formulas.csv").assign(y=[1, 2, 1, 3, 1, 2, 1, 1])
IN_R = dict(line.split("\t") for line in (FOLDER / "formulas.tsv").read_text().splitlines()[1:])
UNITS = np.array([3, 1, 9, 2, 1, 7, 4, 2])


def design(terms, data=FRAME, **options):
    rows, matrices = prepare(f"y ~ {terms}", data, ("lam",), **options)
    return rows.designs["lam"], matrices[0]


@pytest.mark.parametrize("terms", IN_R)
def test_the_model_matrix_is_that_of_r_also_for_new_rows(terms):
    """formulas.R made the table."""
    before = FRAME.copy()
    expected = np.array(IN_R[terms].split(), dtype=float).reshape(-1, len(FRAME))
    fitted, matrix = design(terms)
    np.testing.assert_allclose(matrix, expected, rtol=1e-10, atol=1e-11)
    for rows in ([5], [6, 1, 2]):
        rebuilt = pickle.loads(pickle.dumps(fitted)).build(FRAME.iloc[rows])
        np.testing.assert_allclose(rebuilt, expected[:, rows], rtol=1e-10, atol=1e-11)
    pd.testing.assert_frame_equal(FRAME, before)


@pytest.mark.parametrize(
    ("python", "r"),
    [
        ("I(x**2 // 2 % 3)", "I((x^2 %/% 2) %% 3)"),
        ("I(~flag & (x > 1))", "I(!flag & x > 1)"),
        ("I(not flag or x > 3 and k > 2)", "I(!flag | x > 3 & k > 2)"),
        ("I(1 < x < 3)", "I(1 < x & x < 3)"),
        ("I(g not in ['a'])", "I(g > 'a')"),
        ("x.clip(upper=2) + z.abs().round(1)", "pmin(x, 2) + round(abs(z), 1)"),
        ("g.map({'a': 1, 'b': 2, 'c': 2})", "ifelse(g == 'a', 1, 2)"),
        ("{x + z}", "I(x + z)"),
        ("np.where(g.isin(['a', 'b']), x, 0)", "ifelse(g != 'c', x, 0)"),
        ("I(g.str.startswith('a') + flag)", "I((g == 'a') + flag)"),
        ("I((x > 2).astype(int) - x.iloc[0] + x.iloc[:2].sum())", "I((x > 2) + 1.25)"),
        ("I(x / x.max() + np.mean(z))", "I(x / max(x) + mean(z))"),
        ("C(k, levels=list(range(3, 0, -1)))", "factor(k, 3:1)"),
        ("C(g, {'p': [1, 0, -1], 'q': [0, 1, -1]})", "C(g, contr.sum)"),
        ("I(flag * 4000000000 * 4000000000)", "I(1.6e19 * flag)"),
    ],
)
def test_pythons_spellings_mean_the_same(python, r):
    fitted, matrix = design(python)
    np.testing.assert_allclose(matrix, design(r)[1])
    np.testing.assert_allclose(fitted.build(FRAME[3:6]), matrix[:, 3:6])


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("I(x^2)", "I(x ** 2)"),
        ("log(a.b)", "log(`a.b`)"),
        ("as.factor(k)", "C(k)[T.3]"),
        ("C(`class`):x", "C(`class`)[3]:x"),
        ("I(k == 2 | flag)", "I((k == 2) | flag)"),
        ("cut(x, c(0, 2.5, Inf))", "cut(x, c(0, 2.5, Inf))[T.(2.5,Inf]]"),
        ("ifelse(x > 2, 'high', 'low')", "ifelse(x > 2, 'high', 'low')[T.low]"),
    ],
)
def test_a_coefficient_is_named_for_what_was_computed(terms, name):
    assert design(terms)[0].names[-1] == name


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(x - x[1])", r"R counts from one.*x\.iloc\[0\]"),
        ("x + x^2", r"x\^2 would be just x.*I\(x\^2\)"),
        ("log(x)**3", r"I\(log\(x\)\^3\)"),
        ("(x:z)^2", r"I\(\(x \* z\)\^2\)"),
        ("x.fillna(0)", "would find no gap"),
        ("I(x > 1 && flag)", "works on each row"),
        ("I(k = 2 + 1 = 3)", "Compare with =="),
        ("log(x, base=2, base=3)", "names an argument twice"),
        ("log(Q('a b'))", "in backticks"),
        ("exp10(z)", "Unknown function 'exp10'"),
        ("standardize(z)", "Unknown function"),
        ("cs(z, df=3)", "Unknown function"),
        ("2:x", r"I\(2 \* x\)"),
        ("z + x:1", "number cannot be crossed"),
        ("C(g, spans_intercept=FALSE)", "spans_intercept"),
        ("scale(x, state=1)", "state"),
        ("I(2 * bs(x, df=4))", "cannot be computed with"),
        ("I(2 * poly(x, 2))", "cannot be computed with"),
        ("I(x - mean(x, 1))", "It has too many arguments"),
        ("cut(x)", "The call lacks 1 required positional argument: 'breaks'"),
        ("d$x", "without its table"),
        ("body mass", "in backticks"),
        ("I(g == 'a)", "never closed"),
        ("(" * 2000 + "x" + ")" * 2000, "nested too deeply"),
        ("I(" + "x + " * 5000 + "x)", "nested too deeply"),
        ("poly(k, 3)", "distinct values, 3"),
        ("x / 2", r"2 is no term.*I\(x / 2\)"),
        ("x^0.5", r"I\(x\^0.5\)"),
        ("x + (1 | g)", "no random effects"),
        ("I(max(x, 0) * z)", "pmin, pmax"),
        ("mean(x)", "one value for each row"),
        ("sqrt(x, z)", "takes only 1"),
        ("np.minimum(x, z, w)", "takes only 2"),
        ("poly(x, z, degree=2)", "takes one column"),
        ("I(k == '2')", "compares text with a number"),
        ("I(g > 'B')", "order of these texts is unclear"),
        ("I(g + 1)", "'g' is text or a factor"),
        ("as.numeric(factor(k))", "position of each level"),
        ("I(k == c(1, 2))", "Cannot evaluate"),
        ("I(log(z) > 0)", "undefined in 3 rows"),
        ("ifelse(sqrt(z) > 1, 1, 0)", "undefined in 3 rows"),
        ("I((k > 1) %/% (k > 1))", "undefined in 3 rows"),
        ("ifelse(sqrt(z) > 1, 'a', 'b')", "no level in 3 rows"),
        ("cut(x, c(1, 2, 5))", "no level in 1 row: 0"),
        ("cut(x, c(0, 2, 2, 5))", "not all different"),
        ("factor(k, levels=1:2)", "leaves out: 3"),
        ("factor(k, labels=c('a', 'b'))", "3 levels, but 2 labels"),
        ("relevel(g, 'd')", "none of the levels"),
        ("is.na(x)", "would find no gap"),
        ("ns(x, 3)", r"cr\(x"),
        ("cbind(x, z)", "binomial `glm`"),
        ("I(x / T)", "no column 'T'"),
        ("I(k %in% 1:1e12)", "Its length"),
    ],
    ids=lambda text: text[:30],
)
def test_what_r_would_not_mean_is_refused(terms, message):
    with pytest.raises(cj.InputError, match=message):
        design(terms)


@pytest.mark.parametrize("terms", ["x:flag", "0 + flag", "flag + x:I(z > 0)", "0 + flag + g:flag"])
@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_condition_is_a_factor_where_that_gives_another_model(terms, dtype):
    fitted, matrix = design(terms, FRAME.astype({"flag": dtype}))
    as_factors = design(terms.replace("flag", "factor(flag)").replace("I(", "factor("))[1]
    np.testing.assert_array_equal(matrix, as_factors)
    np.testing.assert_array_equal(fitted.build(FRAME.astype({"flag": int})[2:3]), matrix[:, 2:3])


def test_elsewhere_a_condition_is_one_column():
    assert design("x * flag")[0].names == ("Intercept", "x", "flag", "x:flag")
    assert design("0 + as.numeric(flag)")[0].names == ("as.numeric(flag)",)
    assert design("0 + flag")[0].names == ("flag[False]", "flag[True]")


def test_an_ordered_factor_keeps_its_order_in_new_rows():
    data = FRAME.assign(g=pd.Categorical(FRAME.g, list("cab"), ordered=True))
    fitted, matrix = design("I(g > 'c')", data)
    assert list(matrix[1]) == list(FRAME.g != "c") == list(fitted.build(FRAME)[1])


@pytest.mark.parametrize(
    ("response", "values"),
    [("y - 1", FRAME.y - 1), ("y / k", FRAME.y / FRAME.k), ("y^2", FRAME.y**2)],
)
def test_operators_in_a_response_are_arithmetic(response, values):
    assert list(prepare(f"{response} ~ x", FRAME, ("mu",))[0].y) == list(values)


def test_a_column_in_another_letter_case_is_found_and_named_once():
    with pytest.warns(cj.DataWarning) as caught:
        rows, _ = prepare("Y ~ X + log(X)", FRAME, ("lam",), weights="K", subset="Z < 9")
    assert rows.designs["lam"].names == ("Intercept", "x", "log(x)")
    assert rows.weight_column == "k"
    assert sorted(str(one.message).split("'")[3] for one in caught) == ["k", "x", "y", "z"]
    with pytest.raises(cj.InputError, match="Did you mean"):
        design("AGE", FRAME.assign(age=1, Age=2))


def test_a_term_that_needs_the_other_rows_is_refused_for_new_ones():
    fitted, matrix = design("x.rank()")
    assert list(matrix[1]) == list(FRAME.x.rank())
    with pytest.raises(cj.InputError, match="depends on all the rows"):
        fitted.build(FRAME[:3])


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=5)",
        "cr(x, df=3, constraints='center')",
        "poly(x, 2) + scale(z):g",
        "I(x > median(x)) + I(z - z.mean())",
        "cut(x, quantile(x, c(0, 0.5, 1)), include.lowest=TRUE)",
    ],
)
@pytest.mark.parametrize("empty", [[], [1, 6]])
def test_a_frequency_table_has_the_design_of_its_rows(terms, empty):
    units = np.where(np.isin(np.arange(8), empty), 0, UNITS)
    of_unit = np.repeat(np.arange(8), units)
    matrix = design(terms, weights=units, is_frequency=True)[1]
    np.testing.assert_allclose(
        matrix[:, of_unit], design(terms, FRAME.iloc[of_unit])[1], atol=1e-12
    )


def test_a_row_of_no_units_may_lie_beyond_a_splines_knots():
    units = np.where(FRAME.x > 4, 0, UNITS)
    of_unit = np.repeat(np.arange(8), units)
    matrix = design("bs(x, df=4)", weights=units, is_frequency=True)[1]
    np.testing.assert_allclose(matrix[:, of_unit], design("bs(x, df=4)", FRAME.iloc[of_unit])[1])


def test_a_frequency_table_cannot_be_ranked_and_a_huge_one_is_thinned(monkeypatch):
    with pytest.raises(cj.InputError, match="in a frequency table"):
        design("x.rank()", weights=UNITS, is_frequency=True)
    monkeypatch.setattr(evaluation, "_MOST_UNITS", 29_000)
    with pytest.warns(cj.DataWarning, match="29,000 of the 29,000,000,000 units"):
        matrix = design("center(x)", weights=UNITS * 1e9, is_frequency=True)[1]
    assert np.average(matrix[1], weights=UNITS) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(code %/% 100):g", r"190,000 columns.*C\(code // 100\):g"),
        ("cut(code, 1500):g", "150,000 columns"),
        ("bs(code, df=60):g", "6,000 columns"),
        ("bs(code, knots=1:5000)", "5,000 columns"),
        (":".join(f"factor(code %% {j} > 0)" for j in range(2, 23)), "2,097,152 columns"),
        (".^3", "over 8,000 terms"),
        ("*".join(f"v{j}" for j in range(40)), "over 8,000 terms"),
        (".^2", "limits are 2,000"),
    ],
)
def test_a_huge_model_is_refused_unbuilt(terms, message):
    code = np.arange(0, 190_000, 10)
    data = {
        "y": code * 0 + 1,
        "code": code,
        "g": (code // 10 % 100).astype(str).astype(object) + "L",
    }
    data |= {f"v{j}": code / 7 for j in range(40)}
    tracemalloc.start()
    try:
        with pytest.raises(cj.InputError, match=message):
            design(terms, data)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_an_offset_and_an_exposure_may_be_expressions():
    people = cj.datasets.register(500).assign(days=lambda d: 30.0 * (1 + np.arange(len(d)) % 12))
    right = cj.estimate_popsize("contacts ~ sex", people, offset=np.log(people.days / 360))
    new = people[:3]
    for option in ({"offset": "log(days / max(days))"}, {"exposure": "days / 360"}):
        fit = cj.estimate_popsize("contacts ~ .", people[["contacts", "sex", "days"]], **option)
        assert fit.params.to_numpy() == pytest.approx(right.params.to_numpy())
        assert np.asarray(fit.predict(new)) == pytest.approx(np.asarray(right.predict())[:3])
        assert next(iter(option.values())) in str(fit.summary())
    assert np.asarray(fit.predict(new, exposure="2 * days / 720")) == pytest.approx(
        np.asarray(right.predict())[:3]
    )


def test_an_offsets_expression_is_checked_in_the_rows_that_are_used():
    data = FRAME.assign(t=[0, np.nan, *range(1, 7)])
    with pytest.warns(cj.DataWarning, match=r"Dropped 1 row.*t \(1\)"):
        rows, _ = prepare("y ~ 1", data, ("lam",), offset="log(t)", subset="index > 0")
    assert rows.offsets["lam"] == pytest.approx(np.log(range(1, 7)))
    for offset, message in (("log(k - 1)", "infinite or undefined"), ("I(g)", "one number")):
        with pytest.raises(cj.InputError, match=message):
            design("1", offset=offset)


TRIALS = {
    "s": [1, 4, 9, 0, 13, 18],
    "f": [19, 16, 11, 0, 7, 2],
    "x": range(6),
    "w": [1, 2, 1, 1, 3, 1],
}


def test_successes_and_failures_give_the_fit_of_r():
    """R 4.2.2: glm(cbind(s, f) ~ x, binomial, weights = w), with a row of no trials."""
    fit = cj.glm("cbind(s, f) ~ .", TRIALS, "binomial", weights="w")
    found = [*fit.params, *fit.bse, fit.llf, fit.deviance, fit.df_resid]
    in_r = [-2.191497584, 0.757896054, 0.39248801, 0.12051666, -13.673681989, 3.193124731, 3]
    assert found == pytest.approx(in_r, rel=1e-7)
    assert np.asarray(fit.predict({"x": [0]})) == pytest.approx(1 / (1 + np.exp(2.191497584)))


def test_successes_and_failures_under_frequency_weights_are_their_rows():
    table = pd.DataFrame(TRIALS).assign(n=lambda d: d.s + d.f)
    rows = table.loc[table.index.repeat(table.w)]
    formula = "cbind(s, n - s) ~ x"
    fits = [
        cj.glm(formula, table, "binomial", weights="w", weight_type="frequency"),
        cj.glm(formula, rows, "binomial"),
        cj.glm("I(s / n) ~ x", rows, "binomial", weights="n", subset="n > 0"),
    ]
    found = [[*one.params, *one.bse, one.llf, one.pearson_chi2, one.df_resid] for one in fits]
    assert found[0] == pytest.approx(found[2]) == found[1]
    assert "Weights" not in str(fits[1].summary())


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(s, 10 - s) ~ x", "binomial", r"'10 - s' is negative in 2 rows"),
        ("cbind(0 * s, 0 * f) ~ x", "binomial", "no row has a success or a failure"),
        ("cbind(s, f, w) ~ x", "binomial", r"cbind\(successes, failures\)"),
        ("cbind(s, f) ~ x", "poisson", "binomial `glm`"),
    ],
)
def test_pairs_that_are_no_successes_and_failures(formula, family, message):
    with pytest.raises(cj.InputError, match=message):
        cj.glm(formula, TRIALS, family)
