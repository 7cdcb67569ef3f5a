"""What the cells of a file mean: value labels, missing codes, padded codes and R's objects."""

import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import capjax as cj
from capjax.tables.columns import numbers
from capjax.tables.model_frame import prepare

R = Path(__file__).parents[1] / "data" / "r"
Y = [1, 1, 1, 2, 2, 10]


def read(content, **options):
    return cj.read_table(io.StringIO(content), **options)


def terms(formula, frame):
    return prepare(formula, frame, ("lam",))[0].designs["lam"].names[1:]


def cells(series):
    return [None if pd.isna(cell) else cell for cell in series]


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def read_back(values, labels, name="v", **options):
        frame, path = pd.DataFrame({name: values}), tmp_path / f"a.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, write_index=False, value_labels={name: labels})
        else:
            pytest.importorskip("pyreadstat").write_sav(
                frame, path, variable_value_labels={name: labels}
            )
        return cj.read_table(path, **options)

    return read_back


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([20, 31, 45], {99: "Refused"}),
        ([0, 1, 2, 5], {0: "None"}),
        ([1, 2, 3, 4, 5], {1: "Disagree", 5: "Agree"}),
        (list(range(20, 40)), {age: f"{age} years" for age in range(20, 40)}),
    ],
)
def test_a_quantity_with_labels_stays_a_number(labelled, values, labels):
    assert labelled(values, labels)["v"].tolist() == values


def test_a_labelled_code_among_numbers(labelled):
    arguments = [1, 2, 98, 99], {98: "Don't know", 99: "Refused"}
    with pytest.warns(cj.DataWarning, match="'v' is read as numbers.*99 for 'Refused'"):
        assert labelled(*arguments, missing=[])["v"].tolist() == [1, 2, 98, 99]
    with pytest.warns(cj.DataWarning, match=r"'Refused' in 'v' say .* no answer.*missing=\[\]"):
        assert cells(labelled(*arguments)["v"]) == [1, 2, None, None]
    assert cells(labelled(*arguments, missing=[98, "refused"])["v"]) == [1, 2, None, None]


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        ({1: "Once", 2: "Twice", 9: "Unknown"}, ["Once", "Twice"]),
        ({9: "Not applicable"}, [1, 2]),
        ({1: "North", 2: "South", 9: "9. Not stated"}, ["North", "South"]),
        ({1: "Yes", 2: "No", 9: "DK/Refused"}, ["Yes", "No"]),
    ],
)
def test_a_code_whose_label_says_no_answer_is_missing(labelled, labels, kept):
    with pytest.warns(cj.DataWarning, match="say that there is no answer"):
        assert cells(labelled([1, 2, 9], labels)["v"]) == [*kept, None]


def test_labels_that_are_outcomes_stay(labelled):
    labels = {1: "Granted", 2: "Refused", 3: "Withdrawn"}
    assert labelled([1, 2, 3], labels)["v"].tolist() == list(labels.values())


@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize("form", ["csv", "parquet", "feather", "stata"])
def test_marks_among_words_are_gaps_in_any_format_unless_none_is_named(form, dtype, tmp_path):
    frame = pd.DataFrame({"y": 1, "g": ["a", "b", "?", "No answer"]}).astype({"g": dtype})
    path = tmp_path / f"a.{form.replace('stata', 'dta')}"
    getattr(frame, f"to_{form}")(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.DataWarning)
        assert terms("y ~ g", cj.read_table(path)) == ("g[T.b]",)
        assert len(terms("y ~ g", cj.read_table(path, missing=[]))) == 3


def test_words_for_no_answer_leave_a_column_numbers_or_codes():
    content = "age,land,zip\n20,NA,01\nrefused,ZA,02\n31,?,?\nunknown,BW,01\n"
    with pytest.warns(cj.DataWarning, match="'NA' was read as one of them"):
        frame = read(content, text="zip").assign(y=1)
    assert cells(frame["age"]) == [20, None, 31, None]
    with pytest.warns(cj.DataWarning):
        assert terms("y ~ land + zip", frame) == ("land[T.NA]", "land[T.ZA]", "zip[T.02]")


def test_labelled_codes_are_a_factor(labelled):
    labels = {1: "South", 2: "North", 3: "West", 8: "Unknown", 9: "Unknown"}
    frame = labelled([2, 1, 8, 9], labels).assign(y=1)
    assert terms("y ~ v", frame) == ("v[T.North]", "v[T.Unknown]")
    with pytest.raises(cj.InputError, match="must be numbers"):
        numbers(frame, "v", "The weights")
    with pytest.warns(cj.DataWarning, match="none for 4. Each of those codes was made a level"):
        assert labelled([1, 2, 4], labels)["v"].tolist() == ["South", "North", "4"]
    assert labelled([8, 9], labels, name="id")["id"].nunique() == 2


def test_a_labelled_count_gives_its_codes(labelled):
    frame = labelled([3, 1, 2, 1], {1: "Once", 2: "Twice", 3: "3 times"})
    frame = pickle.loads(pickle.dumps(frame[frame["v"] != "Twice"].rename(columns={"v": "y"})))
    assert prepare("y ~ 1", frame, ("lam",), weights="y")[0].y.tolist() == [3, 1, 1]
    encoded = labelled([1, 2, 3], {1: "1", 2: "10", 3: "2"})
    assert numbers(encoded, "v", "It").tolist() == [1, 10, 2]


@pytest.mark.parametrize("label", ["Three or more", "3-5", "Refused"])
def test_a_count_whose_label_says_more_than_its_code(labelled, label):
    frame = labelled([1, 2, 3], {1: "Once", 2: "Twice", 3: label}, missing=[])
    with pytest.warns(cj.DataWarning, match=f"codes were taken: 3 for '{label}'.*`censored_at=`"):
        numbers(frame, "v", "The response")


def test_a_factor_that_a_program_made_of_retyped_text_is_cleaned_as_text(labelled):
    frame = labelled([1, 2, 3, 1], {1: "male", 2: "Male", 3: "female"}).assign(y=1)
    with pytest.warns(cj.DataWarning, match="spells a level in several ways"):
        assert terms("y ~ v", frame) == ("v[T.male]",)
    tags = {j: f"P{j + 100}" for j in range(60)} | {60: "P0107"}
    with pytest.raises(cj.InputError, match="'P107' and 'P0107'"):
        cj.count_sightings(labelled(list(tags), tags, name="id"), "id")


def test_declared_missing_codes_of_spss(tmp_path):
    frame = pd.DataFrame({"age": [20, 99, -2, 45], "sex": ["m", "f", "x", "f"]})
    pytest.importorskip("pyreadstat").write_sav(
        frame,
        path := tmp_path / "a.sav",
        missing_ranges={"age": [{"lo": -9, "hi": -1}, 99], "sex": ["x"]},
        variable_value_labels={"age": {99: "Refused"}, "sex": {"m": "Male", "f": "Female"}},
    )
    frame = cj.read_table(path)
    assert cells(frame["age"]) == [20, None, None, 45]
    assert cells(frame["sex"]) == ["Male", "Female", None, "Female"]


def test_stata_names_a_set_of_labels_apart_from_its_column(tmp_path):
    """This fails if pandas moves `_lbllist`, the one private name of it that capjax reads."""
    frame, labels = pd.DataFrame({"a": [1, 2], "b": [2, 1]}), {"b": {1: "no", 2: "yes"}}
    write = pytest.importorskip("pyreadstat").write_dta
    write(frame, path := tmp_path / "a.dta", variable_value_labels=labels)
    with pd.read_stata(path, iterator=True) as reader:
        assert "b" not in reader.value_labels()
    assert cj.read_table(path).to_dict("list") == {"a": [1, 2], "b": ["yes", "no"]}


def test_extended_missing_values_of_stata():
    frame, file = pd.DataFrame({"age": np.int8([20, 77, 45])}), io.BytesIO()
    frame.to_stata(file, write_index=False, version=118)
    content = file.getvalue().replace(bytes([20, 77, 45]), bytes([20, 102, 45]))  # 102 is .a
    assert cells(cj.read_table(io.BytesIO(content))["age"]) == [20, None, 45]


def test_a_missing_code_in_any_spelling_and_beside_na():
    content = "y,age,sex\n1,-99.0,male\n2,NA,NA\n1,30,female\n"
    frame = read(content, missing=-99)
    assert cells(frame["age"]) == [None, None, 30]
    assert cells(frame["sex"]) == ["male", "NA", "female"]
    assert cells(read(content, missing=[-99, "NA"])["sex"]) == ["male", None, "female"]
    assert terms("y ~ sex", read(content, missing=-99, text="sex")) == (
        "sex[T.female]",
        "sex[T.male]",
    )


PADDED = "id,y,town\n" + "".join(f"{i:03d},{i % 3 + 1:02d},{i % 15:04d}\n" for i in range(30))


def test_padded_numbers_are_numbers_but_no_slope_in_silence():
    frame = read(PADDED)
    assert frame["y"].tolist() == [1, 2, 3] * 10
    assert len(terms("y ~ C(town)", frame)) == 14
    assert terms("y ~ I(town)", frame) == ("I(town)",)
    for table in (frame[frame["id"] > 3], cj.count_sightings(frame, "id")):
        with pytest.warns(
            cj.DataWarning, match=r"'town' was fitted as a number.*leading zeros.*C\(town"
        ):
            terms("y ~ town", table)


def test_a_column_named_in_text_is_a_factor_and_still_a_count():
    with pytest.warns(cj.DataWarning, match="no column 'Town', so 'town' was taken"):
        frame = read(PADDED, text=["Town", "y"])
    for table in (frame[::-1].dropna(), cj.count_sightings(frame, "id")):
        assert terms("y ~ town", table)[0] == "town[T.0001]"
    assert numbers(frame, "y", "It").tolist() == [1, 2, 3] * 10


def test_a_column_named_in_text_keeps_its_files_decimal_mark():
    frame = read("y;t\n1;1.250\n2;300\n", decimal=",", text="t")
    assert numbers(frame, "t", "It").tolist() == [1250, 300]
    with pytest.raises(cj.InputError, match="must be numbers"):
        numbers(read("y;t\n1;1.5\n2;300\n", decimal=",", text="t"), "t", "It")


def test_levels_that_are_padded():
    with pytest.warns(cj.DataWarning, match="differ only in .*leading zeros.*'01' and '1'"):
        terms("y ~ g", read("y,g\n1,01\n2,1\n1,2\n"))


TWOWAY = {"y": [1, 2, 10] * 2, "sex": list("fffmmm"), "Freq": [1, 1, 1, 2, 1, 0]}
OBJECTS = {
    "numbers": {"times": [1, 2], "units": [50, 20]},
    "bare": {"V1": [1, None], "V2": [3, 4]},
    "logical": {"A": [True, False], "B": [None, True]},
    "columns": {"y": Y, "sex": list("mfmfmf")},
    "oneway": {"y": [1, 2, 10], "Freq": [3, 2, 1]},
    "twoway": TWOWAY,
    "y": {"y": Y},
    "named": {"name": [1, 2, 10], "named": [3, 2, 1]},
    "haven": {"y": Y, "age": [20, 30, None, 98, 41, None], "site": ["North", "South", "West"] * 2},
}


def from_r(sheet, file="objects.rda"):
    pytest.importorskip("rdata")
    return cj.read_table(R / file, sheet=sheet)


def columns(frame):
    return {name: cells(values) for name, values in frame.items()}


@pytest.mark.parametrize("name", OBJECTS)
def test_objects_of_r(name):
    assert columns(from_r(name)) == OBJECTS[name]


@pytest.mark.parametrize(
    ("name", "expected"), [("summed", OBJECTS["numbers"]), ("margins", TWOWAY)]
)
def test_totals_of_r_are_left_out(name, expected):
    with pytest.warns(cj.DataWarning, match="which the file names as a total"):
        assert columns(from_r(name)) == expected


def test_tables_of_r():
    assert columns(from_r(None, "table.rds")) == {"Var1": [1, 2, 10], "Freq": [3, 2, 1]}
    untitled = dict(zip(["Var1", "Var2", "Freq"], TWOWAY.values(), strict=True))
    assert columns(from_r(None, "untitled.rds")) == untitled
    assert numbers(from_r("frequencies"), "y", "It").tolist() == [1, 2, 10]
    with pytest.warns(cj.DataWarning, match="'site' was fitted as a number.*R table"):
        terms("y ~ site", from_r("sites"))


def test_a_workspace_gives_its_one_data_frame():
    with pytest.warns(cj.DataWarning, match="Read 'people'.*passed over 'numbers'"):
        assert from_r(None, "workspace.rda")["y"].tolist() == Y


@pytest.mark.parametrize(
    ("sheet", "file"),
    [("text", "objects.rda"), ("flat", "objects.rda"), (None, "raw.rda")],
)
def test_other_objects_of_r_are_refused_with_what_to_save(sheet, file):
    with pytest.raises(cj.InputError, match=r"save the table alone.*as\.data\.frame"):
        from_r(sheet, file)


def test_the_columns_that_a_data_frame_of_r_may_have():
    assert columns(from_r(None, "columns.rds")) == {
        "count": [1, None],
        "flag": [True, None],
        "word": ["Malmö", None],
        "level": [None, "b"],
        "m.a": [1, 2],
        "m.b": [3, 4],
        "scaled": [-1, 1],
        "inner.p": [5, 6],
        "inner.q": [7, 8],
        "sex": ["Male", "Female"],
    }


def test_text_of_r_has_the_encoding_that_its_file_names():
    pytest.importorskip("rdata")
    content = (R / "native.rds").read_bytes()
    with pytest.raises(cj.InputError, match=r"not UTF-8.*`encoding=`"):
        cj.read_table(io.BytesIO(content))
    from_windows = content.replace(b"\0\0\0\5UTF-8", b"\0\0\0\6CP1252")
    for frame in (
        cj.read_table(io.BytesIO(from_windows)),
        cj.read_table(io.BytesIO(content), encoding="cp1252"),
    ):
        assert frame["town"].tolist() == ["Malmö", "Lund"]
