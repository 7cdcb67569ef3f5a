"""The README, the docs and the notebooks run, and say what the code does."""

import pydoc
import re
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import capjax as cj

ROOT = Path(__file__).parents[1]
EXAMPLES = runpy.run_path(str(ROOT / "docs" / "examples.py"))
PAGES = EXAMPLES["PAGES"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")


def has_examples(page):
    found = EXAMPLES["EXAMPLE"].finditer(page.read_text("utf-8"))
    return any(example["language"] == "python" or example["output"] for example in found)


def assert_alike(stored, fresh):
    """Another machine's rounding can change a few draws of a bootstrap, or add an iteration."""
    assert NUMBER.sub("#", stored).split() == NUMBER.sub("#", fresh).split()
    for old, new in zip(NUMBER.findall(stored), NUMBER.findall(fresh), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2])
        old, new = (float(text.replace(",", "")) for text in (old, new))
        assert new == pytest.approx(old, rel=0.02, abs=2.5 * last_digit)


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda p: p.name)
def test_a_page_shows_what_its_examples_print_and_warn(page):
    """If this fails after a deliberate change, run `python docs/examples.py`."""
    assert_alike(page.read_text("utf-8"), EXAMPLES["refreshed"](page))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run_and_are_saved_with_plots(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    saved = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in saved)
    monkeypatch.delenv("MPLBACKEND")
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_no_section_of_a_notebook_is_empty_or_repeated(path):
    text = "\n".join(cell.source for cell in nbformat.read(path, as_version=4).cells)
    headings = re.findall(r"^## .*", text, flags=re.M)
    assert len(set(headings)) == len(headings) > 0
    assert not re.search(r"^## .*\s*(^## |\Z)", text, flags=re.M)


def test_the_api_reference_lists_every_public_name():
    """The site's build checks the classes that they return."""
    text = "".join(path.read_text() for path in (ROOT / "docs" / "api").glob("*.rst"))
    listed = set(re.findall(r"^\.\. auto\w+:: (?:[\w.]*\.)?(\w+)$", text, flags=re.M))
    public = {*cj.__all__, *cj.datasets.__all__, *cj.links.__all__} - {"datasets", "links"}
    assert public - listed == set()


def test_each_distribution_has_its_own_help():
    laws = [getattr(cj, name) for name in cj.__all__]
    helps = [law.__doc__ for law in laws if isinstance(law, cj.Distribution)]
    assert len({*helps, cj.Distribution.__doc__}) == len(helps) + 1
    assert "Negative binomial" in pydoc.render_doc(cj.negbin)


def test_the_citation_names_this_version():
    assert f"\nversion: {cj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"Version {cj.__version__}." in (ROOT / "README.md").read_text("utf-8")
