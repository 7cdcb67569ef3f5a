"""A file gives the table of a clean one, or a message that names the cause and the option."""

import bz2
import gzip
import io
import lzma
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from support import data_path, load

import capjax as cj
from capjax.files import limits

CLEAN = """\
seen,town,income,change
1,Zürich,1462.5,-0.25
2,São Paulo,20193.25,1.5
1,Zürich,950.0,-3.0
3,Zürich,1204000.5,0.125
1,São Paulo,12.5,2.0
"""
TABLE = pd.read_csv(io.StringIO(CLEAN))
HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*parts):
    return "\n".join(parts) + "\n"


def grouped(mark):
    return EUROPEAN.replace("1462", f"1{mark}462").replace("1204000", f"1{mark}204{mark}000")


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return cj.read_table(io.BytesIO(content), **options)


def assert_same(frame, expected=TABLE):
    assert list(frame.columns) == list(expected.columns)
    assert frame.index.equals(expected.index)
    assert frame.to_dict("list") == expected.to_dict("list")


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "unicode text of Excel": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decomposed accent": CLEAN.replace("ü", unicodedata.normalize("NFD", "ü"), 1),
    "no-break space": CLEAN.replace("o P", "o\xa0P", 1),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "NUL padding": CLEAN.replace("Zürich", "Zürich\0\0", 1),
    "pipes": CLEAN.replace(",", "|"),
    "markdown": lines(
        *(f"| {row.replace(',', ' | ')} |" for row in (HEADER, "---," * 3 + "---", *ROWS))
    ),
    "code fence": lines("```csv", HEADER, *ROWS, "```"),
    "aligned by spaces": CLEAN.replace("São Paulo", '"São Paulo"').replace(",", "   "),
    "all quoted": TABLE.to_csv(index=False, quoting=1),
    "declared separator": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "thousands points": grouped("."),
    "thousands spaces": grouped("\N{NARROW NO-BREAK SPACE}"),
    "thousands commas": CLEAN.replace("1204000.5", '"1,204,000.5"'),
    "minus signs": CLEAN.replace("-0.25", "\N{MINUS SIGN}0.25"),
    "wide digits": CLEAN.replace("3,Z", "\N{FULLWIDTH DIGIT THREE},Z"),
    "exponents": CLEAN.replace("950.0", "9.5E+02").replace("2,S", "2.0e0,S"),
    "title": lines("Survey, 2024", "", HEADER, *ROWS),
    "title over decimal commas": "Survey, first wave\n" + EUROPEAN,
    "padded title": lines("Survey,,,", "Rows,5,,", ",,,", HEADER, *ROWS),
    "comments": lines("# Exported: 2024-05-06", "# By: someone", HEADER, *ROWS),
    "group names": lines("Unit,Unit,Money,Money", HEADER, *ROWS),
    "empty rows": lines(HEADER, "", ROWS[0], "   ", ",,,", *ROWS[1:], ",,,", ""),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data only": lines(HEADER, *(row + "," for row in ROWS)),
    "empty first column": lines(*("," + row for row in (HEADER, *ROWS))),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2 in small blocks": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving_give_the_same_table(name):
    frame = read(SAME[name])
    assert_same(frame)
    assert (frame["seen"].dtype, frame["income"].dtype) == (np.int64, np.float64)


REPORTED = {
    "cp1252": (CLEAN.encode("cp1252"), "read as Windows-1252.*`encoding=`.*Zürich"),
    "units": (lines(HEADER, "times,,CHF,%", *ROWS), "row 2.*units.*'times'"),
    "bracketed units": (lines(HEADER, "[n],[-],[CHF],[%]", *ROWS), "row 2.*units"),
    "dashes for units": (lines(HEADER, "-,,-,-", *ROWS), "row 2.*units"),
    "footnote": (lines(HEADER, *ROWS, "", "Source: the survey"), "row 8,.*'Source: the survey'"),
    "total": (lines(HEADER, *ROWS, "Total,,1226618.25,"), "row 7,.*'Total'"),
}


@pytest.mark.parametrize("name", REPORTED)
def test_a_guess_is_right_and_reported(name):
    content, message = REPORTED[name]
    with pytest.warns(cj.DataWarning, match=message):
        assert_same(read(content))


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [("cp1251", ["Москва", "Новгород"]), ("cp932", ["東京の表", "おおさか"])],
)
def test_other_code_pages(encoding, levels):
    content = lines("y,town", *(f"1,{level}" for level in levels * 3)).encode(encoding)
    with pytest.warns(cj.DataWarning, match="`encoding=`"):
        assert read(content)["town"].nunique() == 2
    assert list(read(content, encoding=encoding)["town"][:2]) == levels


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "y;n\n1;1.250\n2;300\n",
            "'1.250' .row 2. could be 1.25 or 1250.*`decimal=`",
            {"decimal": ","},
            [1250, 300],
        ),
        ('y,n\n1,"1,250"\n2,3\n', "`decimal=`", {"decimal": "."}, [1250, 3]),
        ("y\tn\n1\t1.250\n2\t300\n", "`decimal=`", {"decimal": ","}, [1250, 300]),
        ("1,5\n2,6\n", "No row of column names.*`names=`", {"names": ["y", "n"]}, [5, 6]),
        ("n\n1,5\n2,5\n", "`sep=`", {"sep": ";"}, [1.5, 2.5]),
        ("y,n\ntimes,kg\n1,5\n2,6\n", "row 1 .* or row 2.*`skip_rows=`", {"skip_rows": 2}, [5, 6]),
        ("A,B\ny,n\n1,5\n2,6\n", "`header_row=`", {"header_row": 2}, [5, 6]),
        ("y,n\n1,5\n2,6,5\n3,7\n", "Row 3 has 3 cells.*2 columns", {"skip_rows": [3]}, [5, 7]),
        ("y,n\n1,1\n2,2\n3,3\n\ny,n\n1,5\n2,6\n", "second table.*row 6", {"header_row": 6}, [5, 6]),
    ],
)
def test_ambiguity_is_refused_and_the_named_option_settles_it(content, message, options, expected):
    with pytest.raises(cj.InputError, match=message):
        read(content)
    assert list(read(content, **options)["n"]) == expected


def test_another_column_settles_the_decimal_mark():
    assert list(read("x;n\n0,5;1.250\n1;300\n")["n"]) == [1250, 300]
    assert list(read("x;n\n0.5;1.250\n1;300\n")["n"]) == [1.25, 300]


def test_cells_far_below_the_header_are_read_with_the_same_care():
    top = "y;x\n" + "1;2\n" * 2000
    assert read(top + "1;2,5\n")["x"].iloc[-1] == 2.5
    with pytest.raises(cj.InputError, match="row 2002"):
        read(top + "1;2.500\n")
    with pytest.raises(cj.InputError, match="Row 2,002 has 3 cells"):
        read(top.replace(";", ",") + "1,2,5\n")
    assert np.isnan(read(top.replace(";", ",") + "1,NA\n")["x"].iloc[-1])


@pytest.mark.parametrize("row", [0, 3])
def test_a_spoiled_numeric_column_stays_text_and_cannot_be_fitted(row):
    table = TABLE.astype({"income": object})
    table.loc[row, "income"] = "#DIV/0!"
    with pytest.warns(cj.DataWarning, match=f"'income' is left as text.*row: {row + 2}.*#DIV/0!"):
        frame = read(table.to_csv(index=False))
    with pytest.raises(cj.InputError, match=r"'income' is text.*#DIV/0!"):
        cj.estimate_popsize("seen ~ income", frame)
    assert np.isnan(read(table.to_csv(index=False), missing="#DIV/0!")["income"][row])


@pytest.mark.parametrize("cell", ["3-", "(3)", "2.5-"])
def test_a_sign_that_may_be_no_minus_is_not_read_as_one(cell):
    with pytest.warns(cj.DataWarning, match="'kids' is left as text"):
        frame = read(f"y,kids\n1,0\n2,1\n1,2\n1,{cell}\n")
    assert frame["kids"].tolist() == ["0", "1", "2", cell]
    with pytest.raises(cj.InputError, match=r"'kids' is text.*C\(kids\)"):
        cj.estimate_popsize("y ~ kids", frame)


@pytest.mark.parametrize("seed", range(40))
def test_any_dialect_gives_back_its_table(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([4, 40, 700]))
    columns = {
        "seen": rng.integers(1, 9, rows),
        "unit id": [f"P{i}" for i in range(rows)],
        "town": rng.choice(["Zürich", "St John's", "a, b", 'the "Hook"', "x;y"], rows),
        "income": rng.normal(0, 900, rows).round(2),
        "day": rng.choice(["31 Jan 2024", "1 Feb 2024"], rows),
    }
    names = rng.permutation(list(columns))[: rng.integers(2, 6)].tolist()
    table = pd.DataFrame({name: columns[name] for name in dict.fromkeys([*names, "seen"])})
    sep = rng.choice(list(",;\t|"))
    text = table.to_csv(
        index=False,
        sep=sep,
        decimal=rng.choice(list(".,")),
        quoting=rng.choice([0, 1]).item(),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    title = rng.choice(["", "Survey of 2024\n", "Clients, by town\n\n", "# Exported today\n"])
    content = (title + text + rng.choice(["", "\n\n", sep * 2])).encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    )
    assert_same(read(content), table)


def test_missing_values():
    frame = read("y,x,g\n1,NA,None\n2,-,NA\n3,.,-\n4,1.5,\n")
    assert frame["x"].isna().tolist() == [True, True, True, False]
    assert frame["g"].fillna("gap").tolist() == ["None", "gap", "-", "gap"]
    assert read("y\n1\nNA\n2\n")["y"].isna().tolist() == [False, True, False]
    assert read("y,x\n1,-99\n2,5\n", missing=[-99])["x"].isna().tolist() == [True, False]
    with pytest.warns(cj.DataWarning, match="'NA' was read as one of them"):
        assert list(read("y,land\n1,NA\n2,ZA\n1,BW\n")["land"]) == ["NA", "ZA", "BW"]


def test_text_stays_text():
    content = lines(
        "id,long,zip,note,ok",
        "007,12345678901234567,01,=1+1,TRUE",
        "7,12345678901234568,02,10²,FALSE",
    )
    assert read(content, text="zip").to_dict("list") == {
        "id": ["007", "7"],
        "long": ["12345678901234567", "12345678901234568"],
        "zip": ["01", "02"],
        "note": ["=1+1", "10²"],
        "ok": [True, False],
    }


def test_odd_tables():
    assert list(read("y\n1\n2\n")["y"]) == [1, 2]
    assert list(read("tag,town\na b,x\nc d,x\n")["tag"]) == ["a b", "c d"]
    assert list(read("y,2019,2020\n1,0,1\n2,1,1\n")) == ["y", "2019", "2020"]
    assert list(read("y,male\n1,male\n2,female\n")) == ["y", "male"]
    assert list(read('y,note\n1,"a;b"\n2,"c\nd"\n3,e;f\n')["note"]) == ["a;b", "c\nd", "e;f"]
    assert list(read(",y\n0,4\n1,5\n")["y"]) == [4, 5]
    assert list(read('"y" "x"\n"1" 4 0.5\n"2" 5 1.5\n')["y"]) == [4, 5]  # R's write.table.


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x,x\n1,2,3\n", "no name of their own, so column 3 is 'x_3'"),
        ("y,x,,z\n1,2,3,4\n", "no name of their own, so column 3 is 'column_3'"),
        ("y,x,z\n1,2,3\n4,5\n6,7,8\n", "Row 3 has fewer than 3 cells"),
        ("Rows,2\n\ng,y\na,1\nb,2\n", "Left out row 1, above the column names in row 3"),
    ],
)
def test_doubtful_layouts_are_reported(content, message):
    with pytest.warns(cj.DataWarning, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "The file is empty"),
        ("y,x\n", {}, "no rows of data"),
        ('y,g\n1,a\n2,"b\n3,c\n', {}, "row 3, a quotation mark"),
        ('y,g\n1,a\n2,"b\n', {}, "quotation mark in row 3 is never closed"),
        (bytes(range(256)), {}, "not text"),
        (b"PK\3\4 cut short", {}, "not a readable Excel file|needs the package"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "compressed file is damaged"),
        (CLEAN, {"encoding": "klingon"}, "Unknown encoding"),
        (CLEAN, {"encoding": "ascii"}, "Line 2 is not text in ascii"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), {}, "mixes UTF-8.*`encoding=`"),
        (CLEAN, {"sep": ";;"}, "one ASCII character"),
        (CLEAN, {"decimal": ";"}, "`decimal=` takes"),
        (CLEAN, {"header_row": 0}, "at least 1"),
        (CLEAN, {"header_row": 9}, "that row is empty"),
        (CLEAN, {"text": "twon"}, "Did you mean 'town'"),
    ],
)
def test_refusals(content, options, message):
    with pytest.raises(cj.InputError, match=message):
        read(content, **options)


def test_paths(tmp_path):
    (tmp_path / "people.XLS").write_text(CLEAN, encoding="utf-8")
    assert_same(cj.read_table(tmp_path / "people.XLS"))
    with pytest.raises(cj.InputError, match=r"No such file.*Did you mean 'people.XLS'"):
        cj.read_table(tmp_path / "peple.xls")
    with pytest.raises(cj.InputError, match=r"Cannot read.*local file"):
        cj.read_table(tmp_path)
    with pytest.raises(cj.InputError, match="not DataFrame"):
        cj.read_table(TABLE)


def save(table, path):
    library = {".xlsx": "openpyxl", ".rda": "rdata", ".rds": "rdata", ".sav": "pyreadstat"}
    module = pytest.importorskip(library.get(path.suffix, "pyarrow"))
    factors = table.astype({"town": "category"})
    {
        ".xlsx": lambda: table.to_excel(path, index=False, startrow=2, startcol=1),
        ".parquet": lambda: table.set_index("seen").to_parquet(path),
        ".feather": lambda: table.to_feather(path),
        ".dta": lambda: factors.to_stata(path, write_index=False, version=118),
        ".rda": lambda: module.write_rda(path, {"people": factors, "n": 3}),
        ".rds": lambda: module.write_rds(path, factors),
        ".sav": lambda: module.write_sav(table, path),
    }[path.suffix]()
    return path


@pytest.mark.parametrize(
    "suffix", [".xlsx", ".parquet", ".feather", ".dta", ".rda", ".rds", ".sav"]
)
def test_other_programs_files_are_known_by_their_content(suffix, tmp_path):
    path = save(TABLE, tmp_path / f"people{suffix}")
    assert_same(cj.read_table(path))
    assert_same(read(path.read_bytes()))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(cj.InputError, match=r"not a readable|damaged"):
        cj.read_table(path)


def test_an_older_stata_file_may_be_compressed(tmp_path):
    TABLE[["seen"]].to_stata(path := tmp_path / "a.dta.gz", write_index=False, version=114)
    assert_same(cj.read_table(path), TABLE[["seen"]])


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_files_keep_long_integers_and_may_not_expand_freely(kind, tmp_path, monkeypatch):
    pa, module = pytest.importorskip("pyarrow"), pytest.importorskip(f"pyarrow.{kind}")
    write = module.write_table if kind == "parquet" else module.write_feather
    ids = [2**60 + i for i in range(19)]
    write(pa.table({"id": [*ids, None], "day": range(20)}), path := tmp_path / "a")
    assert cj.read_table(path)["id"].dropna().tolist() == ids
    write(pa.table({"note": ["x" * 1000] * 2000}), path, compression="zstd")
    assert len(cj.read_table(path)) == 2000
    monkeypatch.setattr(limits, "SMALL_FILE", 10_000)
    with pytest.raises(cj.InputError, match=r"expands to more than.*read it with pandas"):
        cj.read_table(path)


def test_sheets_and_numbers_typed_as_text(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        TABLE.to_excel(book, sheet_name="People", index=False)
        typed = pd.DataFrame({"x": [1.234, 2.5], "y": ["1,5", "2"], "z": [1.234, " 2"]})
        typed.to_excel(book, sheet_name="Typed", index=False)
    with pytest.raises(cj.InputError, match=r"'People', 'Typed'.*`sheet=`"):
        cj.read_table(path)
    with pytest.raises(cj.InputError, match="Did you mean 'People'"):
        cj.read_table(path, sheet="Peple")
    assert_same(cj.read_table(path, sheet="people"))
    expected = {"x": [1.234, 2.5], "y": [1.5, 2], "z": [1.234, 2]}
    assert cj.read_table(path, sheet="Typed").to_dict("list") == expected


def test_value_labels(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    table = pd.DataFrame(
        {"sex": [1, 2, 1, 2], "age": [20, 31.5, 99, 45], "note": ["a ", "", "a", "b"]}
    )
    labels = {"sex": {1: "male", 2: "female"}, "age": {99: "refused"}}
    pyreadstat.write_sav(table, path := tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.warns(
        cj.DataWarning, match="'age' is read as numbers.*99 for 'refused'.*`missing=`"
    ):
        assert cj.read_table(path, missing=[])["age"].tolist() == [20, 31.5, 99, 45]
    frame = cj.read_table(path, missing="refused")
    assert list(frame["sex"]) == ["male", "female", "male", "female"]
    assert frame["note"].fillna("gap").tolist() == ["a", "gap", "a", "b"]
    np.testing.assert_array_equal(frame["age"], [20, 31.5, np.nan, 45])
    with pytest.raises(cj.InputError, match="names its own columns"):
        cj.read_table(path, header_row=1)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(cj.InputError, match=r"needs the package python-calamine.*'files'"):
        read(b"PK\3\4")


@pytest.mark.parametrize("name", ["netherlandsimmigrant", "farmsubmission"])
def test_files_saved_by_r_equal_their_csv(name):
    pytest.importorskip("rdata")
    expected = load(f"{name}.csv")
    for suffix in ("rda", "csv"):
        frame = cj.read_table(data_path(f"{name}.{suffix}"))
        frame = frame.astype(expected.dtypes.to_dict()).set_axis(expected.columns, axis="columns")
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-15)
