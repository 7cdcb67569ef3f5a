"""The command's arguments. The library checks their values, so that its messages are used."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from capjax import __version__
from capjax.errors import InputError, suggestion

_EXAMPLES = """examples:
  capjax estimate people.csv "contacts ~ sex + age" --bootstrap 2000 --strata sex
  capjax estimate table.xlsx "y ~ 1" --weights units --family broad --bootstrap 2000 -o study.html
  capjax estimate log.csv "seen ~ sex" --id tag --family mine.py --plot fit.png
  capjax lists people.csv --lists clinic,police,shelter --bootstrap 2000 --interval bca
  capjax lists table.csv "~ A + B + C + A:B" --lists A,B,C --weights count --interval profile
  capjax lists hares.inp "~ ." --heterogeneity chao
  capjax lists log.csv --id tag --occasion night --log-prob huggins.py

A Python file is code: use only one that you trust."""
_FAMILY = re.compile(r"(?:[\w,]|(?<=\w)\([^()]*\))+|.+\.py(:\w+)?")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read a command line. With no arguments, show the help."""
    parser = _Parser(
        prog="capjax",
        description="Estimate the size of a population from how often, or where, units were seen.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"capjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "estimate the size of a population from a file"
    estimate = commands.add_parser(
        "estimate", help=about, usage="%(prog)s FILE FORMULA [options]", epilog=_EXAMPLES
    )
    estimate.add_argument("file", metavar="FILE", help="CSV, Excel, Parquet, R, Stata, SPSS, or -")
    estimate.add_argument("formula", metavar="FORMULA", help='such as "contacts ~ sex + age"')
    about = "the same from several lists or occasions"
    lists = commands.add_parser(
        "lists", help=about, usage="%(prog)s FILE [FORMULA] [options]", epilog=_EXAMPLES
    )
    lists.add_argument("file", metavar="FILE", help="as for estimate, or program MARK's .inp")
    lists.add_argument(
        "formula", metavar="FORMULA", nargs="?", help='such as "~ A + B + C + A:B"; none searches'
    )
    for command, model in ((estimate, _model), (lists, _model_of_lists)):
        for add in (model, _inference, _bootstrap, _output, _reading):
            add(command.add_argument_group(add.__doc__))
    demo = commands.add_parser("demo", help="estimate a simulated population of known size")
    demo.add_argument("--save", metavar="FILE", help="write the demo's data as CSV")
    for command in (estimate, lists, demo):
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        command.add_argument("--debug", action="store_true", help="show an error's traceback")

    args, extra = parser.parse_known_args(_one_value_each(argv) or ["--help"])
    if args.command == "lists" and args.formula is None and extra and "~" in extra[0]:
        args.formula = extra.pop(0)  # argparse finds it only directly after FILE.
    args.words = list(argv)
    args.flags = re.findall(
        r"(?:^  |, )(--[a-z-]+)", commands.choices[args.command].format_help(), re.M
    )
    if extra and extra[0].startswith("--"):
        flag = extra[0].partition("=")[0]
        raise InputError(f"Unknown option {flag}. {suggestion(flag, args.flags)}")
    if extra:
        what = "the formula and each condition" if "--contrast" in argv else "the formula"
        raise InputError(f'Unexpected {extra[0]!r}. Put {what} in quotes: "y ~ x + z".')
    return args


def _one_value_each(argv: Sequence[str]) -> list[str]:
    """Repeat --family before each further name, so that it cannot swallow FILE or FORMULA."""
    words: list[str] = []
    for word in argv:
        is_data = os.path.isfile(word) and not word.endswith(".py")
        follows = words[-2:-1] == ["--family"] or any(w.startswith("--family=") for w in words[-1:])
        if follows and _FAMILY.fullmatch(word) and not is_data:
            words.append("--family")
        if words[-1:] == ["--start"]:  # Its value may begin with a minus sign.
            word = f"{words.pop()}={word}"
        words.append(word)
    return words


def _count(text: str) -> int:
    try:
        if (value := float(text.replace(",", ""))).is_integer():
            return int(text) if text.isdecimal() else int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _many(group: Any, *flags: str, **settings: Any) -> None:
    group.add_argument(*flags, action="append", default=[], **settings)


def _model(group: Any) -> None:
    """model"""
    add = group.add_argument
    _many(
        group,
        "--family",
        metavar="NAME ...",
        help="ztpoisson (default), ztgeom, ztnegbin, chao, ..., or your own as FILE.py[:NAME]; "
        "several are compared, and broad names nine",
    )
    _many(group, "--formulas", "--formula", metavar="'PARAM ~ TERMS'", help="a further parameter")
    _many(group, "--links", "--link", metavar="[PARAM=]LINK", help="such as omega=cloglog")
    _many(
        group, "--offset", metavar="[PARAM=]COLUMN", help="or an expression; added to a predictor"
    )
    add("--exposure", metavar="COLUMN", help="time at risk, whose log is an offset")
    _many(
        group, "--columns", "--column", metavar="NAME=COLUMN", help="row data, such as occasions=T"
    )
    _many(group, "--fixed", metavar="PARAM=VALUE", help="a parameter to hold, such as alpha=0.5")
    add("--max-count", metavar="K", type=_count, help="units seen more often count as themselves")
    add("--censored-at", metavar="K", type=_count, help="counts from K on mean 'K or more'")
    add("--weights", metavar="COLUMN", help="how many units each row stands for, or 1")
    add("--weight-type", metavar="TYPE", default="frequency", help="frequency (default) or prior")
    add("--subset", metavar="CONDITION", help='the rows to use, such as "age >= 18"')
    add("--method", default="newton", help="newton (default), irls, bfgs, ...")
    add("--penalty", metavar="jeffreys", help="keeps N finite where a level has no recapture")
    add("--start", metavar="B0,B1,...", help="start values of the coefficients")
    _many(group, "--control", metavar="NAME=VALUE", help="of cj.Control, such as max_iter=500")
    add("--criterion", metavar="NAME", help="ranks several families: aic (default) or bic")
    add("--average", action="store_true", help="bootstrap their weighted mean, not their winner")


def _model_of_lists(group: Any) -> None:
    """model"""
    add = group.add_argument
    _many(
        group,
        "--lists",
        metavar="A,B,C",
        help="the 0/1 columns; one column of history strings, as COLUMN or COLUMN=A,B,C; or with "
        "--id, the order of the lists",
    )
    _many(group, "--weights", metavar="COLUMN[,COLUMN]", help="the units in a row, or by group")
    add("--subset", metavar="CONDITION", help='the rows to use, such as "age >= 18"')
    add("--heterogeneity", metavar="KIND", help="chao, darroch, poisson2 or gamma3.5")
    add("--log-prob", metavar="FILE.py", help="defines log_prob(params, history, row) and start")
    _many(group, "--control", metavar="NAME=VALUE", help="of cj.Control, such as max_iter=500")
    add("--criterion", metavar="NAME", help="of a search: bic (default) or aic")
    add("--max-order", metavar="K", type=_count, help="of a search: the most lists in a term")
    add("--average", action="store_true", help="of a search: bootstrap the weighted mean of N")


def _inference(group: Any) -> None:
    """inference"""
    add = group.add_argument
    add("--level", type=float, default=0.95, help="of every interval (default: 0.95)")
    add("--interval", metavar="KIND", help="lognormal (default), normal, profile or bca")
    add("--cov", metavar="KIND", help="observed (default), expected, HC0, ..., HC5")
    add("--cluster", metavar="COLUMN", help="standard errors clustered by this column")
    _many(group, "--strata", metavar="COLUMN[,COLUMN]", help="N for each level or combination")
    _many(
        group,
        "--contrast",
        nargs=2,
        metavar=("FIRST", "SECOND"),
        help='the difference and ratio of N under two conditions: "year == 2024" "year == 2023"',
    )


def _bootstrap(group: Any) -> None:
    """bootstrap (Ctrl-C keeps the replicates that have finished)"""
    add = group.add_argument
    add("--bootstrap", metavar="B", type=_count, help="the number of replicates")
    add("--seed", metavar="S", type=_count, help="default: a fresh one, which is reported")
    add("--kind", help="parametric, semiparametric or nonparametric; the default suits the model")
    add("--checkpoint", metavar="FOLDER", help="keep finished replicates, and go on from them")
    add("--batch-size", metavar="N", type=_count, help="default: to suit the device")
    add("--devices", metavar="N", help="a number, or all")
    add("--no-progress", action="store_true", help="show no progress bar")


def _output(group: Any) -> None:
    """output"""
    add = group.add_argument
    add("--json", action="store_true", help="report as JSON")
    add("--output", "-o", metavar="FILE", help="write the report: .txt, .json, .md, .tex or .html")
    add("--replicates", metavar="FILE", help="write the bootstrap's replicates as CSV")
    add("--strata-csv", metavar="FILE", help="write the tables of --strata as CSV")
    _many(
        group,
        "--plot",
        metavar="[KIND=]FILE",
        help="write a .png, .pdf or .svg: bootstrap, comparison, or a kind of fit.plot",
    )


def _reading(group: Any) -> None:
    """reading FILE (found from the file unless given; rows are numbered as in a spreadsheet)"""
    add = group.add_argument
    add("--sep", metavar="CHAR", help="between cells: a character, or tab")
    add("--decimal", metavar="CHAR", help="a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the object in an R file")
    add("--header-row", metavar="ROW", type=_count, help="the row of column names")
    _many(group, "--skip-rows", metavar="ROW[,ROW]", help="rows to leave out")
    add("--names", metavar="NAME,NAME", help="column names, for a file without them")
    _many(group, "--missing", metavar="TEXT", help="a cell that means no value, in place of NA")
    _many(group, "--text", metavar="COLUMN", help="a column to keep as text")
    _many(group, "--exact", metavar="COLUMN", help="each spelling in it is a value of its own")
    _many(group, "--id", metavar="COLUMN", help="each row is a sighting of the unit named here")
    add("--occasion", metavar="COLUMN", help="with --id: the list or occasion, which counts once")
    add("--varying", metavar="RULE", help="with --id: a unit's first or last value of a covariate")
