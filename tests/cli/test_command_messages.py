"""The command tells one story: its options reach every part, and its messages use its own words."""

import ast
import json
import re
from pathlib import Path

import pandas as pd
import pytest

import capjax as cj
from capjax.cli.arguments import parse

matplotlib = pytest.importorskip("matplotlib")

PYTHON = re.compile(
    r"`\w+=?`|\bcj\.|\w\(\)|\w=[\"'{]|\w[.(]--|\binterval\(|read_table|\bNone\b|NaN"
)
BOOT = "--bootstrap 100 --seed 1"


def units(**groups):
    """A row for each unit, from each group's numbers of units seen 1, 2, ... times."""
    rows = [(y, g) for g, f in groups.items() for y, n in enumerate(f, 1) for _ in range(n)]
    return pd.DataFrame(rows, columns=["y", "g"])


PLENTY = units(a=[300, 90, 30, 12, 6, 3], b=[200, 80, 30, 15, 8, 4]).assign(c=lambda d: d.index % 9)
FILES = {
    "plenty": PLENTY,
    "thin": units(large=[300, 90, 20, 4], small=[63, 1]),
    "fair": units(large=[300, 90, 20, 4], small=[60, 3]),
    "skewed": units(large=[1500, 150, 35, 13, 3, 2, 1], small=[150, 2]),
    "bare": units(large=[300, 90, 20, 4], small=[63]),
    "spelt": units(a=[30, 9, 2], A=[30, 9, 2], **{"?": [20, 5]}),
    "table": pd.DataFrame({"y": [1, 2, 3], "no. of units": [50, 20, 5]}),
    "wild": pd.concat([PLENTY, PLENTY[:1].assign(y=9999)]),
    "lists": pd.DataFrame(
        [[*map(int, f"{h:03b}"), n] for h, n in enumerate([40, 30, 22, 25, 9, 7, 3], 1)],
        columns=[*"ABC", "n"],
    ),
    "apart": pd.DataFrame({"A": [1, 0], "B": [0, 1], "n": [30, 20]}),
}


@pytest.fixture
def command(run):
    def call(line, *words):
        name, *options = line.split()
        FILES[name].to_csv("d.csv", index=False)
        done = run("lists" if "A" in FILES[name] else "estimate", "d.csv", *options, *words)
        done.said = " ".join(f"{done.out} {done.err}".split())
        return done

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        yield call


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (f"skewed y~g --family ztpoisson ztnegbin {BOOT}", "--fixed alpha=VALUE"),
        (f"bare y~g {BOOT}", "--interval profile gives a lower limit"),
        ("bare y~g --penalty jeffreys", "so report the lower limit."),
        ("thin y~g", "see --plot dfpopsize=FILE"),
        ("thin y~g --family chao --interval profile", "--bootstrap 2000 --kind semiparametric"),
        ("plenty y~g --family ztpoisson chao", "with --family broad"),
        ("plenty y~g --control max_iter=1", "--control max_iter=N, or try another --start"),
        ("plenty y~g --control gtol=1000", "--control gtol"),
        ("plenty y~g --control clip=1", "--method sgd"),
        ("plenty y~g --family ztpoisson ztpoisson", "Drop one."),
        ("plenty y~g --family ztbinomial", 'write "ztbinomial(8)".'),
        ("plenty y~g --family ztbinomial(T)", "--columns occasions=VALUE"),
        ("plenty y~1 --fixed lam=1", "--fixed holds lam"),
        ("plenty y~g --link omega=log", "--links names 'omega'"),
        ("plenty y~g --formula lam~g", "out of --formulas"),
        ("plenty y~g --max-count 1", "--max-count must be"),
        ("plenty y~g --subset y>99", "--subset selects no rows"),
        ("plenty y~g --subset y+1", "--subset must be a condition"),
        ("plenty y~g --subset c==1 --cluster c", "--cluster must name"),
        ("plenty y~offset(c)", "--offset, not inside"),
        ("plenty y~g --bootstrap 9 --devices gpu", "--devices must be all, or a number"),
        ("plenty y~g --level 95", "--level must lie"),
        ("spelt y~g", "If it is a level, pass --exact g."),
        ("table y~1", "--weights 'no. of units'"),
        ("wild y~1", "--max-count 6"),
        ("lists --lists A,B,C", "--weights n"),
        ("lists --lists A", "use capjax estimate"),
        ("lists --lists n", "--id and --occasion"),
        ("lists ~. --lists A,B,C --weights n --control max_iter=0", "or try another start."),
        (f"lists --lists A,B,C --weights n {BOOT}", "--interval bca"),
        ("apart ~. --lists A,B --weights n", "limit of --interval profile"),
    ],
)
def test_a_remedy_is_written_wholly_in_options(command, line, remedy):
    said = command(line).said
    assert remedy in said
    assert not PYTHON.findall(said)


def test_python_keeps_its_own_words_after_a_command(command):
    command("bare y~g")
    with pytest.warns(cj.BoundaryWarning, match='penalty="jeffreys".*popsize.interval'):
        cj.estimate_popsize("y ~ g", FILES["bare"])


def test_the_users_text_is_never_respelt(run):
    level = "`subset=` bootstrap()"
    units(large=[300, 90, 20, 4], **{level: [63]}).to_csv("d.csv", index=False)
    assert f"level {level!r} of g" in run("estimate", "d.csv", "y ~ g").words


def test_every_option_that_the_source_names_exists():
    flags = {*parse(["estimate", "f", "y"]).flags, *parse(["lists", "f"]).flags}
    named = {
        flag
        for path in Path(cj.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", node.value)
    }
    assert named - flags == {"--save", "--version"}


@pytest.mark.parametrize("output", ["", "-o r.txt", "-o r.json", "-o r.md", "-o r.html"])
def test_no_warning_is_lost_or_repeated(command, output):
    done = command(f"thin y~g --subset y<4|g=='small' --plot dfpopsize=p.png {BOOT} {output}")
    text = Path(output[3:]).read_text("utf-8") if output else done.said
    if output.endswith("json"):
        text = " ".join(json.loads(text)["warnings"])
    for phrase in ("rests on that single unit", "have no finite estimate"):
        assert " ".join(text.split()).count(phrase) == 1


def test_the_winners_message_is_given_once(command):
    said = command("skewed y~g --family ztpoisson ztnegbin").said
    assert said.count("set no limit to alpha") == 1


def test_a_row_is_the_files_and_says_so(command):
    position = FILES["thin"].query("g == 'small' and y == 2").index[0]
    said = command("thin y~g --plot dfpopsize=p.svg").said
    assert f"in row {position + 2} of the file" in said
    assert f"1 row: {position + 2} (numbered as in a spreadsheet)" in said
    assert f"row {position + 2} of the file" in Path("p.svg").read_text("utf-8")
    notes = cj.estimate_popsize("y ~ g", cj.read_table("d.csv")).summary().notes
    assert f"in row {position})" in notes[0]


@pytest.mark.parametrize("families", ["ztpoisson", "ztpoisson,ztgeom"])
def test_the_level_reaches_every_table_note_and_plot(command, families):
    kinds = ["overview", "bootstrap", "strata", "profile", "rootogram", "qq"]
    plots = [f"--plot={kind}={kind}.svg" for kind in kinds + ["comparison"] * ("," in families)]
    said = command(f"thin y~g --family {families} --level 0.99 --strata g {BOOT}", *plots).said
    assert "99% log-normal interval is too short" in said
    for text in [said, *(path.read_text("utf-8") for path in Path().glob("*.svg"))]:
        assert "99%" in text
        assert not re.search(r"(?<![\d.])95%(?! of them)", text)


def test_a_warning_about_the_limits_is_true_at_the_level(command):
    """About 5% of these replicates are infinite: too many at the level 0.95, but not at 0.5."""
    line = "fair y~g --bootstrap 400 --seed 1 --json"
    assert "so the upper limit is infinite" in command(line).said
    done = command(f"{line} --level 0.5")
    assert not json.loads(done.out)["bootstrap"]["interval"]["unbounded"]
    assert "being under 25.0%" in done.err
    assert "so the upper limit is infinite" not in done.said


@pytest.mark.parametrize(
    "model", ["plenty y~g --family ztpoisson ztgeom", "lists --lists A,B,C --weights n"]
)
@pytest.mark.parametrize("options", ["--cov HC1", "--interval normal", "--interval profile"])
def test_one_report_gives_the_winner_one_interval(command, model, options):
    usual, winner = (
        json.loads(command(f"{model} {more} --json").out)["comparison"]["candidates"][0]
        for more in ("", options)
    )
    assert winner["low"] != pytest.approx(usual["low"], rel=1e-5)
    ranking = command(f"{model} {options} --plot c.svg").out.partition("Population size")[0]
    assert f"{winner['low']:,.2f} to {winner['high']:,.2f}" in ranking
    kind = options.removeprefix("--interval ") if "--interval" in options else "log-normal"
    assert f"% {kind}" in Path("c.svg").read_text("utf-8")


def test_clusters_reach_the_losers(command):
    found = json.loads(command("plenty y~g --family ztpoisson ztgeom --cluster c --json").out)
    loser = cj.estimate_popsize("y ~ g", PLENTY).with_cov("cluster", groups="c")
    assert found["comparison"]["candidates"][1]["se"] == pytest.approx(loser.popsize.se)


def test_a_candidate_without_a_profile_says_so(command):
    said = command("plenty y~g --family ztpoisson chao --interval profile --strata g").said
    assert "There is no profile interval for chao" in said
    assert "Only the whole population has a profile interval" in said


def test_a_comparison_has_bootstrap_strata(command):
    found = json.loads(
        command(f"plenty y~g --family ztpoisson ztgeom --strata g {BOOT} --json").out
    )
    boot = cj.compare("y ~ g", PLENTY, ["ztpoisson", "ztgeom"]).bootstrap(100, seed=1)
    highs = [stratum["high"] for stratum in found["bootstrap"]["strata"]]
    assert highs == pytest.approx(boot.strata("g")["high"].tolist())


@pytest.mark.parametrize(
    ("options", "interval"),
    [
        ("", "log-normal"),
        (BOOT, "percentile"),
        (f"{BOOT} --interval bca", "BCa"),
        (f"{BOOT} --interval normal", "normal"),
    ],
)
def test_the_strata_plot_has_every_table_and_the_chosen_interval(command, options, interval):
    command(f"plenty y~g --strata g --strata c --plot strata=s.svg --plot p.svg {options}")
    shown = Path("s.svg").read_text("utf-8")
    assert all(text in shown for text in ("g: b", "c: 8", f"95% {interval} interval"))
    if interval != "normal":
        assert f"95% {interval} interval" in Path("p.svg").read_text("utf-8")
