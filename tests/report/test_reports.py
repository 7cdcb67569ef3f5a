"""Summaries in each language, and the files that the command writes."""

import base64
import json
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

import capjax as cj
from capjax.report.markup import latex_document
from capjax.report.summary import Summary, Table

MODEL = ("estimate", "people.csv", "contacts ~ sex")
AWKWARD = [
    "<script>alert(1)</script>",
    "R&D &amp; 50% #1",
    "$x_1$ ^2 ~a~ {b}",
    r"a|b \| \input{x} \\",
    "*a* _b_ `c` [d](e) ![f](g) @h",
    "[18, 30) \N{GREATER-THAN OR EQUAL TO} é",
    "--flag \"q\" 'r' ?` ,,",
    "# 1. - heading " + "and a long level " * 5 + "#",
]
SUMMARY = Summary(
    AWKWARD[-1],
    [
        Table(AWKWARD[0], [(text, "-1.50") for text in AWKWARD], ("", AWKWARD[3])),
        Table.of_facts("", {"Label": AWKWARD[-1], "Two\nlines": "1"}),
    ],
    AWKWARD,
)


class Page(HTMLParser):
    """The text of each block, and the attributes of each element."""

    def __init__(self, source):
        super().__init__()
        self.blocks, self.elements = [""], []
        self.feed(source)
        self.blocks = [text.strip() for text in self.blocks if text.strip()]
        self.tags = {tag for tag, _ in self.elements}

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        self.blocks += [""] * (tag in ("p", "td", "th", "h2", "h3", "h4"))

    def handle_data(self, data):
        self.blocks[-1] += data


def test_markdown_shows_every_text_as_written():
    page = Page(
        MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(SUMMARY.as_markdown())
    )
    cells = [cell for text in AWKWARD for cell in (text, "-1.50")]
    facts = ["Label", AWKWARD[-1], r"Two\nlines", "1"]
    notes = [f"Note: {text}" for text in AWKWARD]
    assert page.blocks == [AWKWARD[-1], AWKWARD[0], AWKWARD[3], *cells, *facts, *notes]
    assert page.tags == {"h2", "h3", "table", "thead", "tbody", "tr", "th", "td", "p", "em"}
    assert not re.search(r"(?<!\\)[$@^]", SUMMARY.as_markdown())  # Which pandoc would read.


@pytest.mark.parametrize(
    "column", [["007", "1e3", "1.50"], ["1,000", "nan", "-0"], ["True", "", "+1"]]
)
def test_cells_that_look_like_numbers_stay_as_they_are_spelled(column):
    summary = Summary("T", [Table("", [(cell, cell) for cell in column], ("01", "2.0"))])
    expected = ["T", "01", "2.0", *(cell for cell in column for _ in range(2) if cell)]
    assert summary.as_text().replace("=", "").split() == expected
    assert Page(MarkdownIt().enable("table").render(summary.as_markdown())).blocks == expected


def test_text_has_labels_on_the_left_and_numbers_on_the_right():
    tables = [Table("A", [("x", "1.5"), (" long", "10")], ("", "value")), Table("B", [], ("", "n"))]
    tables += [Table("Empty", []), Table.of_facts("", {"a": 1, "bb": "two"})]
    lines = ["A", "         value", "  x        1.5", "   long     10", "", "B", "    n", ""]
    assert str(Summary("T", tables)).split("\n")[3:] == [*lines, "  a   1", "  bb  two"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("R&D 50% #1 $ x_1 {b}", r"R\&D 50\% \#1 \$ x\_1 \{b\}"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("~^<", r"\textasciitilde{}\textasciicircum{}\textless{}"),
        ("[18, 30)", "{[}18, 30)"),
        ("--flag", "-{}-flag"),
        ("a\n\nb", r"a\textbackslash{}n\textbackslash{}nb"),
    ],
)
def test_latex_escapes(text, expected):
    summary = Summary(text, [Table(text, [(text, text)], (text, text))], [text])
    assert summary.as_latex().count(expected) == 7


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(tmp_path):
    long = Table(
        "Long and wide", [[f"row {i}", *["1,234,567.89"] * 9] for i in range(150)], "a" * 10
    )
    parts = [SUMMARY.as_latex(), Summary("More", [long]).as_latex()]
    (tmp_path / "a.tex").write_text(latex_document(AWKWARD[2], parts), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-draftmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert done.returncode == 0, done.stdout[-1000:]
    assert b"Overfull" not in done.stdout


def test_every_summary_has_the_same_numbers_in_each_language():
    people = cj.datasets.register(400)
    comparison = cj.compare("contacts ~ sex", people, ["ztpoisson", "ztgeom"])
    fit = comparison.best
    results = [comparison, fit, fit.check(), fit.bootstrap(20, seed=1)]
    results.append(cj.glm("contacts ~ sex", people, "poisson"))
    for summary in (result.summary() for result in results):
        numbers = re.findall(r"\d[\d,]*\.\d+|passed", summary.as_text())
        assert numbers
        for text in (summary.as_markdown(), summary.as_latex(), summary.as_html()):
            assert re.findall(r"\d[\d,]*\.\d+|passed", text) == numbers


@pytest.mark.parametrize(
    ("name", "start", "end"),
    [
        ("r.txt", "The answer", "is 0\n"),
        ("r.log", "The answer", "is 0\n"),
        ("r.JSON", "{", "}\n"),
        ("r.md", "# Population size from people.csv", "|\n"),
        ("r.tex", "\\documentclass", "\\end{document}\n"),
        ("r.html", "<!DOCTYPE html>", "</html>\n"),
    ],
)
def test_the_suffix_chooses_the_language(run, name, start, end):
    done = run(*MODEL, "-o", name)
    text = Path(name).read_text("utf-8")
    assert (done.status, done.out, done.err) == (0, "", "")
    assert (text[: len(start)], text[-len(end) :]) == (start, end)


@pytest.mark.parametrize(
    ("words", "name", "start"),
    [
        ("-o r.pdf", "r.pdf", "The answer"),
        ("-o r.md --json", "r.md", "{"),
        ("--bootstrap 9 --replicates r.xlsx", "r.xlsx", '"replicate"'),
    ],
)
def test_a_misleading_suffix_gets_a_warning(run, words, name, start):
    assert f"{name!r} will hold" in run(*MODEL, *words.split()).err
    assert Path(name).read_text().startswith(start)


def test_the_page_is_self_contained_and_has_a_plot_for_each_table(run):
    people = cj.datasets.register(400)
    people.assign(sex=people.sex.map({"male": AWKWARD[0], "female": "f"})).to_csv("people.csv")
    words = "--family ztpoisson ztgeom --bootstrap 20 --seed 1 --strata sex --plot cooks=c.png"
    assert run(*MODEL, *words.split(), "-o", "r.html").status == 0
    page = Page(Path("r.html").read_text("utf-8"))
    images = {own["alt"].split()[1]: own["src"] for tag, own in page.elements if tag == "img"}
    assert list(images) == ["comparison", "overview", "cooks", "bootstrap", "strata"]
    assert base64.b64decode(images["cooks"].partition(",")[2]) == Path("c.png").read_bytes()
    assert not page.tags & {"script", "link", "a", "iframe"}
    assert AWKWARD[0] in page.blocks


def test_a_page_without_matplotlib_still_has_its_tables(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    done = run(*MODEL, "--strata", "sex", "-o", "r.html")
    assert (done.status, done.err.count("The page has no plots")) == (0, 1)
    assert "Estimate of N" in Page(Path("r.html").read_text("utf-8")).blocks


def test_a_plot_that_fails_does_not_lose_the_report(run):
    done = run("estimate", "people.csv", "contacts ~ 1", "--plot", "strata=s.png", "-o", "r.json")
    assert (done.status, "Name a column with --strata" in done.err) == (2, True)
    assert json.loads(Path("r.json").read_text())["status"] == "converged"
