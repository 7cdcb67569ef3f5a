"""`capjax lists`: the size of a population from the lists that each unit is on."""

import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from capjax.cli import settings
from capjax.cli.analysis import Command, Ending, analyse
from capjax.cli.console import Console
from capjax.errors import InputError, listing
from capjax.popsize.lists.estimate import estimate_from_lists
from capjax.popsize.lists.result import PLOTS, ListsResult
from capjax.popsize.lists.search.compare import ListsComparison, compare_lists
from capjax.tables import formulas
from capjax.tables.events.logs import histories_in, read_log
from capjax.tables.histories.rows import Lists

_OF_MARK = "history"  # As `read_table` names the first column of such a file.


def lists(args: Namespace, console: Console) -> Ending:
    """Fit a formula or a function, or else search all hierarchical models."""
    searches = not (args.formula or args.log_prob)
    if args.formula and args.log_prob:
        raise InputError("Give a formula or --log-prob, not both.")
    if not searches and (args.criterion or args.average or args.max_order is not None):
        raise InputError(
            "--criterion, --max-order and --average belong to a search. Leave out the model."
        )
    if searches and (args.heterogeneity or args.control):
        raise InputError('--heterogeneity and --control need a model, such as the formula "~ .".')
    if args.id and not args.occasion:
        raise InputError("--id needs --occasion, the column that names each sighting's list.")
    needs = "" if searches else "a search: leave out the model"
    analysis = Command(partial(_fit, args), PLOTS, needs, list(filter(None, [args.log_prob])))
    return analyse(args, console, analysis)


def _fit(args: Namespace) -> ListsResult | ListsComparison:
    model = _from_file(Path(args.log_prob)) if args.log_prob else {"model": args.formula}
    data, names = _read(args)
    weights = settings.split_commas(args.weights) or None
    common: dict[str, Any] = {
        "data": data,
        "lists": names,
        "weights": weights,
        "subset": args.subset,
    }
    if model["model"] is None:
        return compare_lists(**common, criterion=args.criterion or "bic", max_order=args.max_order)
    control = settings.control_of(args)
    return estimate_from_lists(**model, **common, heterogeneity=args.heterogeneity, control=control)


def _read(args: Namespace) -> tuple[pd.DataFrame, Lists]:
    """Read the table, and return it with the argument `lists`."""
    names = settings.split_commas(args.lists)
    if args.id:
        return _from_log(args, settings.read_file(args, [args.occasion]), names)
    if match := re.fullmatch(r"(.+?)\s*=\s*(.+)", names[0] if names else ""):
        return settings.read_file(args, [match[1]]), {match[1]: [match[2], *names[1:]]}
    frame = settings.read_file(args, names if len(names) == 1 else [])
    if not names and _OF_MARK not in frame:
        flags = [name for name in frame if frame[name].isin([0, 1]).all()]
        example = ",".join(flags if len(flags) > 1 else ["A", "B", "C"])
        raise InputError(
            f"Name the lists, as in --lists {example}; or the one column of history strings. For a "
            "log of sightings, give --id and --occasion."
        )
    return frame, names or _OF_MARK


def _from_log(args: Namespace, log: pd.DataFrame, order: list[str]) -> tuple[pd.DataFrame, Lists]:
    """Turn a log into histories. A function gets every column that has one value for each unit."""
    uses = [args.formula, *settings.conditions(args), args.cluster, *args.strata]
    text = " ".join(filter(None, uses))
    roles = [*args.id, args.occasion]
    named = [name for name in log if formulas.mentions(text, name) and name not in roles]
    covariates = None if args.log_prob else named
    sightings = read_log(log, args.id, args.occasion, covariates, args.varying or "error")
    units = histories_in(sightings, order or None)
    return settings.anonymous(sightings, units, text), units.attrs["lists"]


def _from_file(path: Path) -> dict[str, Any]:
    """Collect the arguments that a Python file defines."""
    defined = settings.run_file(path)
    if missing := [name for name in ("log_prob", "start") if name not in defined]:
        raise InputError(
            f"{path} must define log_prob(params, history, row) and its `start` values, but lacks "
            f"{listing(missing)}."
        )
    restrictions = {name: defined.get(name) for name in ("start", "fixed", "bounds")}
    return {"model": defined["log_prob"], **restrictions}
