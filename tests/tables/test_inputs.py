"""Tables and formulas as users hold and write them."""

import datetime
import decimal
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import capjax as cj
from capjax.tables import columns, frames
from capjax.tables.model_frame import prepare

Y, X, G = [1, 2, 1, 3, 1, 2], [1.0, 2, 3, 4, 5, 7], list("abcabc")
DATA = {"y": Y, "x": X, "g": G}
FRAME = pd.DataFrame(DATA)
MATRIX = [[1] * 6, X, [0, 1, 0] * 2, [0, 0, 1] * 2]


def design(formula, data=DATA, **options):
    sample, matrices = prepare(formula, data, ("lam",), **options)
    return sample.designs["lam"], matrices[0]


def holding(values):
    return pd.DataFrame({"y": Y, "v": values})


def polars():
    return pytest.importorskip("polars").DataFrame(DATA)


HOLDERS = {
    "dict": lambda: DATA,
    "string dtype": FRAME.convert_dtypes,
    "Arrow dtypes": lambda: (
        pytest.importorskip("pyarrow") and FRAME.convert_dtypes(dtype_backend="pyarrow")
    ),
    "objects": lambda: FRAME.astype(object),
    "32 bits": lambda: FRAME.astype({"y": "int32", "x": "float32"}),
    "unused categories": lambda: FRAME.assign(g=pd.Categorical(G, list("0abc"), ordered=True)),
    "decimals and bytes": lambda: {
        "y": Y,
        "x": list(map(decimal.Decimal, X)),
        "g": np.array(G, "S"),
    },
    "big-endian": lambda: {**DATA, "x": np.array(X, ">f8")},
    "repeated index": lambda: FRAME.set_axis([0] * 6),
    "columns in the index": lambda: FRAME.set_index(["g", "x"]),
    "records": lambda: FRAME.to_records(index=False),
    "list of rows": lambda: FRAME.to_dict("records"),
    "Arrow": lambda: pytest.importorskip("pyarrow").table(DATA),
    "polars": polars,
    "lazy polars": lambda: polars().lazy(),
    "polars columns": lambda: polars().to_dict(),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("terms", ["x + g", "I(x) + C(g)"])
def test_every_holder_gives_the_same_design(holder, terms):
    matrix = design(f"y ~ {terms}", HOLDERS[holder]())[1]
    assert matrix.dtype == np.float64
    np.testing.assert_array_equal(matrix, MATRIX)


def test_polars_needs_no_pyarrow(monkeypatch):
    data = polars()
    monkeypatch.setattr(frames, "find_spec", lambda name: None)
    monkeypatch.delattr(type(data), "to_pandas")
    np.testing.assert_array_equal(design("y ~ x + g", data)[1], MATRIX)


def test_an_arrow_table_with_one_name_twice_is_refused():
    table = pytest.importorskip("pyarrow").table([Y, X, X], names=["y", "x", "x"])
    with pytest.raises(cj.InputError, match="More than one column is named 'x'"):
        design("y ~ x", table)


def test_narrow_types_give_the_float64_fit():
    narrow = cj.estimate_popsize("y ~ x", FRAME.astype({"y": "int32", "x": "float32"}))
    assert narrow.params.dtype == np.float64
    assert narrow.popsize == cj.estimate_popsize("y ~ x", FRAME).popsize
    assert design("y ~ I(v * v)", holding(np.int8([100] * 6)))[1][1, 0] == 10_000


def test_the_users_frame_is_left_alone():
    frame = FRAME.set_index("g").rename(columns={"x": 0})
    before = frame.copy()
    assert design("y ~ g + `0`", frame)[0].names == ("Intercept", "g[T.b]", "g[T.c]", "0")
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (0, r"'seen' is zero in 2 rows: b \(0\), d \(0\).*subset=\"seen > 0\""),
        (-1, r"'seen' is negative in 2 rows: b \(-1\), d"),
        (1.5, r"'seen' is not a whole number in 2 rows: b \(1.5\), d"),
        (2e6, "above the limit of 1,000,000"),
        (np.inf, "'seen' is infinite or undefined in 2 rows"),
        ("few", "'seen' must be numbers.*'few'"),
    ],
)
def test_counts_that_are_not_counts(value, message):
    frame = pd.DataFrame({"seen": [1, value, 2, value]}, index=list("abcd"))
    with pytest.raises(cj.InputError, match=message):
        cj.estimate_popsize("seen ~ 1", frame)


def test_incomplete_rows_are_dropped_once_for_all_formulas():
    frame = FRAME.assign(x=[np.nan, *X[1:]], g=["a", None, *G[2:]], w=[1, 1, pd.NA, 1, 1, 1])
    frame = frame.assign(t=np.ma.array(X, mask=[0, 0, 0, 1, 0, 0]), unused=np.nan).set_axis([7] * 6)
    with pytest.warns(cj.DataWarning, match=r"Dropped 4 rows.*x \(1\), g \(1\).*weights") as caught:
        sample, matrices = prepare(
            "y ~ scale(x)",
            frame,
            ("lam", "omega"),
            formulas={"omega": "~ g"},
            weights="w",
            offset="t",
        )
    assert (len(caught), sample.n_missing, list(sample.y)) == (1, 4, Y[4:])
    assert [matrix.shape for matrix in matrices] == [(2, 2), (2, 2)]


def test_the_fit_says_that_n_counts_incomplete_units():
    data = {"y": [*Y, 1], "x": np.ma.array([*X, 0], mask=[0] * 6 + [1])}
    with pytest.warns(cj.DataWarning, match="They count in N"):
        fit = cj.estimate_popsize("y ~ x", data)
    assert fit.popsize.n_observed == len(FRAME) + 1
    assert fit.popsize.estimate > cj.estimate_popsize("y ~ x", FRAME).popsize.estimate + 1
    assert "1 " in next(
        line for line in str(fit.summary()).splitlines() if "missing" in line.lower()
    )


def test_the_dot_leaves_out_the_response_weights_and_offsets():
    data = {**DATA, "w": Y, "t": X}
    sample, _ = prepare(
        "y ~ x", data, ("lam", "omega"), formulas={"omega": "~ ."}, weights="w", offset="t"
    )
    assert sample.designs["omega"].names == ("Intercept", "x", "g[T.b]", "g[T.c]")


def test_names_and_levels_are_never_evaluated():
    name = "__import__('sys').exit()"
    names = design("y ~ .^2", {"y": Y, name: [name, "{1/0}"] * 3, "x": X})[0].names
    assert names[1] == f"{name}[T.{{1/0}}]"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ gg", "no column 'gg'. Did you mean 'g'"),
        ("y ~ log(xx)", "no column 'xx'. Did you mean 'x'"),
        ("y ~ lgo(x)", "Unknown function 'lgo'.*'log'"),
        ("y", "needs one tilde"),
        (None, "A formula is text"),
        ("~ x", "needs a response"),
        ("y + x ~ g", "must be one column"),
        ("y ~ x +", "Cannot read the formula"),
        ("y ~ x | g", "its own entry in `formulas`"),
        ("y ~ offset(x)", "`offset=`"),
        ("y ~ log(x - 1)", r"infinite or undefined in 1 row: 0 \(-inf\)"),
        ("y ~ x.mean()", "one value for each row"),
        ("y ~ Intercept", "Two coefficients would be named 'Intercept'"),
        ("y ~ `1`", "taken for the intercept"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(cj.InputError, match=message):
        design(formula, {**DATA, "Intercept": X, "1": X})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("people.csv", "cj.read_table"),
        (FRAME["y"], "not Series"),
        (FRAME[:0], "no rows"),
        (FRAME.set_axis(list("yvv"), axis=1), "More than one column is named 'v'"),
        (pd.concat({"a": FRAME}, axis=1), "several levels"),
        ({"y": Y, "v": X[1:]}, r"one length, but are y \(6,\), v \(5,\)"),
        ({"y": FRAME["y"], "v": FRAME["x"].set_axis(range(1, 7))}, "index of column"),
        (holding(pd.to_datetime(Y)), "'v' holds dates"),
        (holding([datetime.date(2024, 1, day) for day in Y]), "'v' holds date"),
        (holding([[1]] * 6), "'v' holds lists"),
        (holding([None] * 6), "No row is complete"),
        (holding([1, 2, 3, 4, 5, "ten"]), r"'v' is text.*'ten'.*C\(v\)"),
        (holding([f"{x}" for x in X]), "numbers stored as text"),
        (holding([f"({x:.1f})" for x in X]), "'v' is text"),
        (holding([f"${x}" for x in X]), "'v' is text"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(cj.InputError, match=message):
        design("y ~ v", data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "g"}, "column 'g'. must be numbers"),
        ({"weights": [1, 2]}, "each of the 6 rows"),
        ({"weights": [[1], [1, 2]]}, "each of the 6 rows"),
        ({"weights": -1}, "negative or infinite.*6 rows.*and 1 more"),
        ({"weights": 0}, "All the weights are zero"),
        ({"offset": pd.Series(X, range(1, 7))}, "index of The offset"),
        ({"subset": "z > 1"}, "Cannot use 'z > 1' as `subset`.*no column 'z'"),
        ({"subset": "y = 1"}, "two equals signs"),
        ({"subset": [0, 1] * 3}, "boolean mask"),
        ({"subset": "y > 9"}, "selects no rows"),
        ({"formulas": {"lam": "~ x"}}, "leave it out of `formulas`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cj.InputError, match=message):
        design("y ~ x", **options)


def test_a_series_is_matched_by_its_index():
    sample, _ = prepare("y ~ 1", FRAME, ("lam",), weights=FRAME["x"][::-1], subset="g != 'a'")
    assert list(sample.weights) == [2, 3, 5, 7]


MALE = np.array([1, 1, 0, 1, 1, 0])


@pytest.mark.parametrize("other", ["male ", " male", "male\xa0", "\ufeffmale"])
def test_spaces_around_a_level_are_trimmed_without_a_word(other):
    fitted, matrix = design("y ~ v", holding(["male", other, "female"] * 2))
    assert fitted.names == ("Intercept", "v[T.male]")
    np.testing.assert_array_equal(matrix[1], MALE)


@pytest.mark.parametrize("other", ["Male", "MALE ", "ma le", "male."])
@pytest.mark.parametrize("terms", ["v", "C(v)", "I(v == 'male')", "I(v %in% c('MALE'))"])
def test_levels_that_differ_in_case_or_spacing_are_one(other, terms):
    data = holding(["male", other, "female", "male", "male", "female"])
    with pytest.warns(cj.DataWarning, match=r"'v' spells a level in several ways.*category"):
        fitted, matrix = design(f"y ~ {terms}", data)
    np.testing.assert_array_equal(matrix[1], MALE)
    np.testing.assert_array_equal(fitted.build(pd.DataFrame({"v": ["Female ", other]}))[1], [0, 1])


@pytest.mark.parametrize(
    "levels",
    [
        ["AA", "Aa", "aa"],
        ["AaBb", "aaBb", "aabb"],
        pd.Categorical(["male", "Male", "male "]),
    ],
)
def test_short_codes_and_categories_stay_apart(levels):
    with pytest.warns(cj.DataWarning, match="fitted as different levels"):
        assert len(design("y ~ v", {"y": Y[:3], "v": levels})[0].names) == 3


@pytest.mark.filterwarnings("ignore:.*spells a level")
@pytest.mark.parametrize("seed", range(3))
def test_retyped_levels_give_the_fit_and_the_strata_of_clean_ones(seed):
    rng = np.random.default_rng(seed)
    people = cj.datasets.register(600).astype({"sex": str, "region": str})
    people["homeless"] = rng.choice(["yes", "no"], len(people))
    ways = [str, str, str, str, str.upper, str.title, "{} ".format, " {}".format]
    typed = people.assign(
        **{c: [rng.choice(ways)(v) for v in people[c]] for c in ("sex", "region", "homeless")}
    )
    clean, dirty = (
        cj.estimate_popsize("contacts ~ homeless", data, subset="sex == 'male'")
        for data in (people, typed)
    )
    pd.testing.assert_series_equal(dirty.params, clean.params)
    assert dirty.strata("region").index.dtype == typed.region.dtype
    for by in ("region", "~ region:homeless", {"west": "region == 'west'"}):
        pd.testing.assert_frame_equal(dirty.strata(by), clean.strata(by))


@pytest.mark.parametrize("kind", [str, "category"])
@pytest.mark.parametrize(("response", "subset"), [("y", "y > 0"), ("I(y + 0)", "y != 0")])
def test_counts_and_weights_that_are_held_as_a_factor(kind, response, subset):
    table = pd.DataFrame({"y": [0, 1, 2, 3, 10], "n": [7, 90, 30, 8, 1]})
    rows, _ = prepare(
        f"{response} ~ 1", table.astype(str).astype(kind), ("lam",), weights="n", subset=subset
    )
    assert (rows.y.tolist(), rows.weights.tolist()) == ([1, 2, 3, 10], [90, 30, 8, 1])


def test_each_column_is_cleaned_once(monkeypatch):
    cleaned, plain = [], columns.plain
    monkeypatch.setattr(columns, "plain", lambda s, **k: cleaned.append(s.name) or plain(s, **k))
    options = {"weights": "y", "offset": "log(x)", "exposure": "x", "subset": "g != 'c' & x > 0"}
    prepare("y ~ x * g", FRAME, ("lam", "omega"), formulas={"omega": "~ g"}, **options)
    assert sorted(cleaned) == ["g", "x", "y"]


def test_other_doubtful_levels():
    with pytest.warns(cj.DataWarning, match="blank cells"):
        design("y ~ C(v)", holding(["a", ""] * 3))
    with pytest.warns(cj.DataWarning, match="the one level 'a'"):
        design("y ~ v", holding(["a"] * 6))
    assert len(design("y ~ C(v)", holding(["1", "2", "3+"] * 2))[0].names) == 3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("name", "'name' has 20,000 levels.*identifier"),
        ("C(id)", r"'C\(id\)' has 20,000 levels"),
        ("factor(id + 1)", "20,000 levels"),
        ("C(a):C(b)", r"at least 20,000 columns.*C\(a\):C\(b\)"),
        ("poly(id, 5000)", "limits are 2,000 coefficients"),
        ("C(d)", "The model has 3,000 coefficients"),
    ],
)
def test_oversized_models_are_refused_before_they_are_built(terms, message):
    i = np.arange(20_000)
    data = {
        "y": i * 0 + 1,
        "id": i,
        "name": [f"p{k}" for k in i],
        "a": i % 100,
        "b": i // 100,
        "d": i % 1500,
    }
    tracemalloc.start()
    try:
        with pytest.raises(cj.InputError, match=message):
            prepare(f"y ~ {terms}", data, ("lam", "omega"), formulas={"omega": f"~ {terms}"})
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("terms", ["x + g", "scale(x) * g", "poly(x, 2) + C(y)", "bs(x, df=4)"])
def test_new_rows_are_built_as_the_old_were(terms):
    fitted, matrix = design(f"y ~ {terms}")
    rebuilt = pickle.loads(pickle.dumps(fitted)).build(FRAME.convert_dtypes().iloc[[4, 1]])
    np.testing.assert_allclose(rebuilt, matrix[:, [4, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("terms", "new", "message"),
    [
        ("g", {"g": ["z"]}, "'g' has levels that the fit never saw: 'z'. It knows 'a'"),
        ("g * x", {"g": [1], "x": [1]}, "never saw: '1'"),
        ("C(y)", {"y": [9]}, r"C\(y\).*never saw.*: 9\."),
        ("x", {"x": ["one"]}, "numeric in the fit, but is text here"),
        ("x", {"x": pd.to_datetime(["2024-01-31"])}, "'x' holds dates"),
        ("x", {"x": [np.nan]}, "'x' is missing in 1 row"),
        ("x", {"z": [1]}, "no column 'x'"),
        ("x.rank()", {"x": [1]}, "depends on all the rows"),
    ],
)
def test_new_rows_that_cannot_be_built(terms, new, message):
    with pytest.raises(cj.InputError, match=message):
        design(f"y ~ {terms}")[0].build(pd.DataFrame(new))


def test_a_matrix_of_one_column_serves_as_a_vector():
    data = {"y": [1, 2, 3, 1, 2]}
    column = np.array([[1.0], [2], [1], [2], [1]])
    for name in ("offset", "weights"):
        right = cj.estimate_popsize("y ~ 1", data, **{name: column[:, 0]}).llf
        for given in (column, pd.DataFrame(column)):
            assert cj.estimate_popsize("y ~ 1", data, **{name: given}).llf == right
