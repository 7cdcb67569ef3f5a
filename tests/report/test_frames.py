"""Tables of strata in Markdown, LaTeX and CSV."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest

import capjax as cj

NAMES = ["=1+1", "a|b *c*", "R&D_50%", "<b>x</b>"]


@pytest.fixture(scope="module")
def fit():
    people = cj.datasets.register()
    rng = np.random.default_rng(0)
    people = people.assign(
        **{"-my_area": rng.choice([*NAMES, None], len(people))},
        district=np.arange(len(people)) % 300,
    )
    people = people[(people["sex"] == "male") | (people["-my_area"] != NAMES[0])]
    return cj.estimate_popsize("contacts ~ sex", people)


def test_markdown_keeps_labels_as_text(fit):
    table = fit.strata(["-my_area", "sex"])
    lines = table.to_markdown().splitlines()
    cells = [[cell.strip() for cell in line.strip("|").split(" | ")] for line in lines]
    assert cells[0] == [r"-my\_area, sex", r"n\_observed", "estimate", "se", "low", "high"]
    rows = {row[0]: row[1:] for row in cells[2:]}
    assert rows["=1+1, female"] == ["0", "no estimate", "-", "-", "-"]
    assert rows[r"a\|b \*c\*, male"][1] == f"{table.loc[(NAMES[1], 'male'), 'estimate']:,.2f}"
    assert {"&lt;b&gt;x&lt;/b&gt;, male", "(missing), male"} < set(rows)
    assert r"a\|b \*c\*" in table.reset_index().to_markdown(index=False, floatfmt=".1f")


def test_latex_needs_no_template_engine_and_splits_a_long_table(fit, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    assert r"R\&D\_50\% & " in fit.strata("-my_area").to_latex()
    table = fit.strata("district").round().sort_values("estimate")
    text = table.to_latex()
    assert text.count(r"\begin{tabular}") == 9
    assert text.count(r" \\") == 300 + 9
    assert ".00" not in text
    assert table.to_latex(tmp_path / "a.tex") is None
    table.to_latex(stream := io.StringIO())
    assert (tmp_path / "a.tex").read_text() == stream.getvalue() == text


def test_the_options_of_pandas_still_serve(fit):
    pytest.importorskip("jinja2")
    text = fit.strata("-my_area").to_latex(caption="People", float_format="%.1f")
    assert r"\caption{People}" in text
    assert r"R\&D\_50\%" in text


def test_csv_keeps_every_digit_and_no_formula(fit):
    table = fit.strata(["-my_area", "sex"])
    found = pd.read_csv(io.StringIO(table.to_csv(sep=";")), sep=";", index_col=[0, 1])
    assert found.index.names == ["'-my_area", "sex"]
    assert set(found.index.levels[0]) == {"'=1+1", *NAMES[1:]}
    np.testing.assert_allclose(found, table, rtol=1e-14)
    assert table.index.levels[0].isin(NAMES).sum() == 4
    plain = fit.strata(["district", "sex"])
    assert plain.to_csv() == pd.DataFrame(plain).to_csv()


def test_the_table_is_a_frame(fit):
    table = fit.strata("sex")
    assert isinstance(table, pd.DataFrame)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), pd.DataFrame(table))
    shares = table.assign(share=table["n_observed"] / table["estimate"], se=np.inf)
    assert f"{shares['share'].iloc[0]:.4f} |" in shares.to_markdown()
    assert "infinite" in shares.to_markdown()


def test_a_gap_gives_codes_no_decimals():
    fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 1, 3], "code": [101, 101, 2.5, None]})
    lines = fit.strata("code").to_markdown().splitlines()[2:]
    assert [line.split()[1] for line in lines] == ["2.5", "101", "(missing)"]
