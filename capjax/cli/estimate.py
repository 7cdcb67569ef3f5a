"""`capjax estimate`: the size of a population from how often each unit was seen."""

from argparse import Namespace
from functools import partial

from capjax.cli import settings
from capjax.cli.analysis import Command, Ending, analyse
from capjax.cli.console import Console
from capjax.errors import InputError
from capjax.families.family import Family
from capjax.popsize.comparison import Comparison
from capjax.popsize.counts.diagnostics.plotting import PLOTS
from capjax.popsize.counts.estimate import estimate_popsize
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.counts.selection.compare import compare


def estimate(args: Namespace, console: Console) -> Ending:
    """Fit one family, or compare several."""
    families = settings.families_of(args)
    compares = len(families) > 1
    if not compares and (args.average or args.criterion):
        raise InputError("--average and --criterion need several names after --family.")
    needs = "" if compares else "several names after --family"
    fit = partial(_fit, args, families)
    return analyse(args, console, Command(fit, list(PLOTS), needs, settings.family_files(args)))


def _fit(args: Namespace, families: list[Family]) -> PopsizeResult | Comparison:
    options = settings.fit_options(args, families[0].parameters[0])
    data = settings.read_data(args, families)
    if len(families) > 1:
        return compare(args.formula, data, families, criterion=args.criterion or "aic", **options)
    return estimate_popsize(args.formula, data, families[0], **options)
