"""What the commands share: check everything, fit, bootstrap, and write what was asked for."""

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from capjax.cli import settings
from capjax.cli.console import Console, as_flags
from capjax.cli.drawing import draw, plots_of
from capjax.cli.files import check_targets, replacing, write_csv
from capjax.cli.study import Bootstrapped, Compared, Fitted, Study, replicate_table
from capjax.errors import InputError, choose, whole_number
from capjax.inference.intervals import tail_share
from capjax.popsize.schemes import KINDS
from capjax.runs.checkpoints import as_folder
from capjax.runs.run import MOST_REPLICATES
from capjax.solvers.status import CONCLUSIVE

Outcome = Literal["done", "unreliable", "interrupted"]

_NEEDS = {
    **dict.fromkeys(
        ("replicates", "kind", "average", "batch_size", "devices", "checkpoint"), "bootstrap"
    ),
    **dict.fromkeys(("occasion", "varying"), "id"),
}


class Analysis(NamedTuple):
    """What differs between the commands."""

    fit: Callable[[], Fitted | Compared]  # Reads the file.
    plots: Sequence[str]  # The kinds of the fit's own `plot`. The first is the default.
    comparison_needs: str  # What the command line lacks to compare models, if anything.
    code_files: Sequence[str]


def analyse(args: Namespace, console: Console, analysis: Analysis) -> Outcome:
    """Run a study. A text report appears in parts, so that the fit is read while refits run."""
    _check(args)
    plots = plots_of(args, analysis.plots, analysis.comparison_needs)
    targets = filter(None, [args.output, args.replicates, *(plot.file for plot in plots)])
    check_targets(targets, [args.file, *analysis.code_files])
    to_screen = not (args.json or args.output)

    study = _study(args, analysis.fit())
    for summary in study.fit_summaries() if to_screen else ():
        console.report(summary)
    console.flush()
    if args.bootstrap:
        _bootstrap(args, study)
    if args.replicates and study.boot is not None:
        write_csv(replicate_table(study.boot), args.replicates)
    if study.boot is not None and not study.boot.interrupted:
        _bootstrap_intervals(args, study, study.boot)
    for summary in study.bootstrap_summaries() if to_screen else ():
        console.report(summary)
    if not to_screen:
        _whole_report(args, study, console)
    for plot in plots:
        draw(plot, study, next(iter(_strata(args).values()), None))

    if study.boot is not None and study.boot.interrupted:
        return "interrupted"
    is_usable = study.fit.status in CONCLUSIVE and not math.isnan(study.fit.popsize.estimate)
    return "done" if is_usable else "unreliable"


def _check(args: Namespace) -> None:
    """Refuse what can be seen to be wrong before the file is read."""
    for option, needed in _NEEDS.items():
        if getattr(args, option) and not getattr(args, needed):
            raise InputError(f"--{option.replace('_', '-')} needs --{needed}.")
    if args.bootstrap is not None:
        whole_number("--bootstrap", args.bootstrap, 0, MOST_REPLICATES)
    if args.seed is not None:
        whole_number("--seed", args.seed, 0)
    as_folder(args.checkpoint)
    if args.kind:
        choose("bootstrap", args.kind, KINDS)
    if args.cov and (args.cov.casefold() == "cluster") != bool(args.cluster):
        raise InputError("--cluster COLUMN is a covariance of its own: give it without --cov.")
    tail_share(args.level)
    args.interval = choose("interval", args.interval, ("lognormal", "normal", "profile", "bca"))
    if args.interval == "bca" and not args.bootstrap:
        raise InputError("--interval bca needs --bootstrap.")


def _strata(args: Namespace) -> dict[str, str | list[str]]:
    columns = (settings.split_commas([text]) for text in args.strata)
    return {", ".join(names): names[0] if len(names) == 1 else names for names in columns}


def _study(args: Namespace, found: Fitted | Compared) -> Study:
    fit, comparison = (found.best, found) if isinstance(found, Compared) else (found, None)
    if args.cov or args.cluster:
        fit = fit.with_cov(args.cov or "cluster", groups=args.cluster)
    kind = "normal" if args.interval == "normal" else "lognormal"
    strata = {
        name: fit.strata(by, interval=kind, level=args.level) for name, by in _strata(args).items()
    }
    kind = "profile" if args.interval == "profile" else kind
    return Study(fit, comparison, args.level, kind, fit.popsize.interval(kind, args.level), strata)


def _bootstrap(args: Namespace, study: Study) -> None:
    devices = args.devices
    options = {
        "seed": args.seed,
        "batch_size": args.batch_size,
        "devices": int(devices) if devices and devices.isdecimal() else devices,
        "checkpoint": args.checkpoint,
        "progress": False if args.no_progress else None,
        **{name: value for name in ("kind", "average") if (value := getattr(args, name))},
    }
    study.boot = (study.comparison or study.fit).bootstrap(args.bootstrap, **options)


def _bootstrap_intervals(args: Namespace, study: Study, boot: Bootstrapped) -> None:
    """These can take long, so they come after the replicates are written."""
    kind = "bca" if args.interval == "bca" else "percentile"
    if kind == "bca":
        study.bca = boot.interval(kind, args.level)
    for name, by in _strata(args).items() if study.comparison is None else ():
        study.boot_strata[name] = boot.strata(by, interval=kind, level=args.level)


def _whole_report(args: Namespace, study: Study, console: Console) -> None:
    if args.json:
        text = study.as_json(console.warnings)
    else:
        summaries = [*study.fit_summaries(), *study.bootstrap_summaries()]
        text = "\n\n".join(str(replace(s, notes=list(map(as_flags, s.notes)))) for s in summaries)
    if args.output:
        with replacing(args.output) as file:
            file.write(f"{text}\n".encode())
    else:
        console.print(text)
