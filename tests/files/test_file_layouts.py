"""Comments, row names, missing headers, totals and sizes of text files and workbooks."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

import capjax as cj
from capjax.files import limits

YX = {"y": [1, 3], "x": [2, 4]}


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return cj.read_table(io.BytesIO(content), **options).to_dict("list")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("#y,x\n1,2\n3,4\n", YX),
        ("# y x\n# Another remark here\n1 2\n3 4\n", YX),
        ("#\ty\tx\n1\t2\n3\t4\n", YX),
        ("# y x\n1\t2\n3\t4\n", YX),
        ('# A 5" trap\n# two words\ny x\n1 2\n# Second site\n3 4\n# End\n', YX),
        ("# Made, today\nSurvey 2024\ng,y\na,1\nb,3\n", {"g": ["a", "b"], "y": [1, 3]}),
        ("# Remark\n" * 600 + "y,x\n1,2\n3,4\n", YX),
        ("# id site\nP1 a\nP2 b\n", {"id": ["P1", "P2"], "site": ["a", "b"]}),
        ("#,y,x\n1,1,2\n2,3,4\n", {"#": [1, 2], **YX}),
        ("# of visits,x\n1,2\n3,4\n", {"# of visits": [1, 3], "x": [2, 4]}),
        ("id,x\n#1,2\n#3,4\n", {"id": ["#1", "#3"], "x": [2, 4]}),
        ('y,g\n1,"a\n# b"\n3,c\n', {"y": [1, 3], "g": ["a\n# b", "c"]}),
        ("y,n\n1,10\n2,5\n3+,15\n", {"y": ["1", "2", "3+"], "n": [10, 5, 15]}),
        ("ch\n00101\n10000\n", {"ch": ["00101", "10000"]}),
        ("y;n\n1;420\n2;95\n3;18\n", {"y": [1, 2, 3], "n": [420, 95, 18]}),
        ("y;n;\n10;42;\n20;95;\n", {"y": [10, 20], "n": [42, 95]}),
        (
            "tag,g,day\nBob,a,1\nP1,b,2\nP2,c,3\n",
            {"tag": ["Bob", "P1", "P2"], "g": list("abc"), "day": [1, 2, 3]},
        ),
        ("g,n\nPartial,5\nTotal,3\nMild,9\n", {"g": ["Partial", "Total", "Mild"], "n": [5, 3, 9]}),
        ("id\n3.1\n3.10\n", {"id": ["3.1", "3.10"]}),
    ],
)
def test_layouts_that_are_read_without_a_word(content, expected):
    assert read(content) == expected


@pytest.mark.parametrize("row", ["#5,6", "# 5,6"])
@pytest.mark.parametrize("above", [0, 1, 700])
def test_a_row_of_data_that_begins_with_a_comment_mark(row, above):
    content = "y,x\n" + "1,2\n" * above + f"{row}\n3,4\n"
    with pytest.raises(cj.InputError, match=f"Row {above + 2} begins with '#'.*`skip_rows=`"):
        read(content)
    assert read(content, skip_rows=above + 2)["x"] == [2] * above + [4]


def test_quotes_keep_a_row_that_begins_with_a_comment_mark():
    assert read('id,x\nA1,2\n"#5",6\nA3,4\n')["id"] == ["A1", "#5", "A3"]
    assert read("# a b\n1 2\n3 4\n", names=["y", "x"]) == YX


@pytest.mark.parametrize(
    "content",
    [
        'y,g\n1,a\n2,"b\n3,c"\n4,d\n',
        'y,g,x\n1,a,5\n2,"b,6\n' + "3,c,7\n" * 900 + '4,5 ft 11",8\n',
        'g;y\na;1\n"b;2\n"c";3\nd;4\n',
    ],
)
def test_a_stray_quotation_mark_swallows_no_rows(content):
    with pytest.raises(cj.InputError, match=r"row 3, a quotation mark takes in.*`text=`"):
        read(content)
    assert any("\n" in cell for cell in read(content, text="g")["g"])


def test_a_cell_may_span_lines():
    assert read('y,at\n1,"Flat 1, Mill Lane\nLeeds, UK"\n2,York\n')["y"] == [1, 2]
    assert read('at,y\n"Flat 1\nLeeds",1\nYork,2\n')["y"] == [1, 2]


@pytest.mark.parametrize("sep", [",", ";", "\t", " ", "|"])
@pytest.mark.parametrize(("title", "row"), [("", 1), ("Survey\n\n", 3)])
@pytest.mark.parametrize("content", ["y,x\na,1,2\nb,3,4\n", "id,y\n1,1,2\n2,3,4\n"])
def test_a_header_with_one_name_too_few(content, sep, title, row):
    content = title + content.replace(",", sep)
    with pytest.raises(cj.InputError, match=r"one name too few.*`names=`.*`header_row=`"):
        read(content)
    assert read(content, names=["id", "y", "x"], header_row=row)["x"] == YX["x"]


def test_a_row_name_or_a_decimal_comma():
    with pytest.raises(cj.InputError, match=r"one name too few.*',' is no separator.*`sep=`"):
        read("n\n1,5\n2,5\n")


@pytest.mark.parametrize(
    "content",
    [
        "10100\n00001\n",
        "P1\nP2\nP3\n",
        "anna,north\nbob,south\ncarl,north\n",
        "carl,2024-01-02\nbob,2024-01-03\n",
        "AB12,north,NA\nXY34,south,3\nCD56,south,4\n",
        "5+,3\n1,4\n2,5\n",
    ],
)
def test_a_first_row_of_data_is_never_lost(content):
    with pytest.raises(cj.InputError, match=r"No row of column names.*`names=`"):
        read(content)
    names = list("abc")[: content.split()[0].count(",") + 1]
    assert len(read(content, names=names)["a"]) == len(content.split())


def test_a_table_of_words_alone():
    assert read("anna\nbob\n", header_row=1) == {"anna": ["bob"]}
    assert read("Name\nJo Smith\nAl Bo\n") == {"Name": ["Jo Smith", "Al Bo"]}
    assert read("Who\nbob\n", names="who") == {"who": ["bob"]}


def test_capture_histories_for_mark():
    content = "/* Two\nanimals */\n/* a */ 10100 1;\n00001\t2 ;\n"
    with pytest.warns(cj.DataWarning, match="MARK.*'history', 'frequency'.*`names=`"):
        assert read(content) == {"history": ["10100", "00001"], "frequency": [1, 2]}
    assert read("11 1 0;\n01 0 1;\n", names=["ch", "m", "f"])["ch"] == ["11", "01"]


@pytest.mark.parametrize(
    "content",
    [
        "101 3\n 1;\n011 2\n 4;\n",
        "101 3 1; 011 2 4;",
        "proc title Hares;\nGLABEL (1) = m;\nglabel(2)=f;\n101/* a; b */3 1;\n011 2 4;\n",
    ],
)
def test_the_statements_of_mark(content):
    expected = {"ch": ["101", "011"], "m": [3, 2], "f": [1, 4]}
    assert read(content, names=["ch", "m", "f"]) == expected


def test_a_statement_of_mark_without_its_semicolon():
    with pytest.raises(cj.InputError, match=r"line 2 is no history.*missing semicolon"):
        read("101 1;\n011 2\n110 1;\n111 1;\n")


@pytest.mark.parametrize(
    "last",
    ["Total,100,100%", "Total (N),n=100,-", "All,100,100%", "合计,100,", ",100,", "y,n,share"],
)
def test_a_last_row_that_is_no_data(last):
    with pytest.warns(cj.DataWarning, match="Left out row 5"):
        table = read(f"y,n,share\n1,80,80%\n2,15,15%\n3,5,5%\n{last}\n")
    assert (table["y"], table["n"]) == ([1, 2, 3], [80, 15, 5])


@pytest.mark.parametrize(
    "note",
    [
        "Note: clients of 2021; provisional",
        "See a; b; c; and d",
        "Notes\n1. Clients\nSource: ONS; 2021",
    ],
)
def test_a_note_below_a_total(note):
    with pytest.warns(cj.DataWarning, match="Left out row [5789]"):
        table = read(f"times;people\n1;420\n2;95\n3;18\nTotal;533\n\n{note}\n")
    assert table == {"times": [1, 2, 3], "people": [420, 95, 18]}


def test_many_renamed_columns_get_one_warning():
    with pytest.warns(cj.DataWarning, match="'x_6' and 2 more") as caught:
        read("x," * 7 + "x\n" + "1," * 7 + "1\n")
    assert len(caught) == 1


def test_a_level_is_a_total_only_if_it_adds_up():
    assert read("g,n\nNorth,8\nSouth,5\nAll Saints,14\n")["n"] == [8, 5, 14]


def test_what_stands_far_below_the_header_is_not_lost():
    assert read("id,y\n" + "7,1\n" * 600 + "3.1,1\n3.10,1\n")["id"][-2:] == ["3.1", "3.10"]
    assert read("a,y\n" + "7,1\n" * 600 + "007,1\n")["a"][-2:] == ["7", "007"]
    assert read("a,y\n" + "7,1\n" * 600 + f"{2**53 + 1},1\n")["a"][-1] == 2**53 + 1


def workbook(**sheets):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as book:
        for name, table in sheets.items():
            pd.DataFrame(table).to_excel(book, sheet_name=name, index=False)
    return file.getvalue()


@pytest.mark.parametrize(
    "notes",
    [
        {"Hinweise": {"Survey": ["Made in 2024 by the office", "Ask us"]}},
        {"Sheet2": {"column": ["y", "x"], "meaning": ["Times that it was seen", "Age"]}},
        {"Notes": {"n": [1, 2], "note": ["First", "Second"]}},
    ],
)
def test_a_table_beside_a_sheet_of_notes(notes):
    content = workbook(**notes, Counts=YX)
    with pytest.warns(cj.DataWarning, match="Read 'Counts' from the Excel file.*`sheet=`"):
        assert read(content) == YX
    assert read(content, sheet="Counts") == YX


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"y\n" + b"1," * 600_000, "A line is longer than 1,000,000 characters"),
        (lambda: b'{"y":1,"a":2},' * 14_000, "28,000 cells; the limit is 5,000 columns"),
        (lambda: b"a" * 200_000, "A cell in row 1 is longer than 131,072"),
        (lambda: b"y,x\n" + b"1,2\n" * 600 + b"," * 9000 + b"\n1,2" * 9000, "nearly all empty"),
        (lambda: gzip.compress(gzip.compress(b"y")), "is not text"),
    ],
)
def test_oversized_text(make, message):
    with pytest.raises(cj.InputError, match=message):
        read(make())


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_that_expands_enormously(module, monkeypatch):
    content = module.compress(b"y\n" + b"1\n" * 50_000)
    assert len(read(content)["y"]) == 50_000
    monkeypatch.setattr(limits, "SMALL_FILE", 10_000)
    with pytest.raises(cj.InputError, match=r"expands to more than.*unpack it"):
        read(content)


def test_oversized_workbooks(monkeypatch):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(file := io.BytesIO())
    with pytest.raises(cj.InputError, match=r"100,000 by 16,384 cells.*stray cells"):
        read(file.getvalue())
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("xl/sharedStrings.xml", " " * 500_000)
    monkeypatch.setattr(limits, "SMALL_FILE", 10_000)
    with pytest.raises(cj.InputError, match=r"expands to more than.*export it as CSV"):
        read(file.getvalue())
