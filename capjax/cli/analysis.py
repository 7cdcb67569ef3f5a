"""What the commands share: check everything, fit, bootstrap, and write what was asked for."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from capjax.cli import reports, settings
from capjax.cli.console import Console
from capjax.cli.drawing import Drawing, plots_of
from capjax.cli.files import PLOT, REPLICATES, REPORT, STRATA, check_targets, replacing, write_csv
from capjax.cli.findings import Findings, Fitted
from capjax.cli.parts import Parts
from capjax.cli.records import replicate_table
from capjax.errors import InputError, choose, whole_number
from capjax.inference.intervals import tail_share
from capjax.popsize.comparison import Comparison
from capjax.popsize.estimator import KINDS
from capjax.resampling.runs.checkpoints import as_folder
from capjax.resampling.runs.run import MOST_REPLICATES

Ending = Literal["done", "unreliable", "interrupted"]

_NEEDS = {
    **dict.fromkeys(
        ("replicates", "kind", "average", "batch_size", "devices", "checkpoint"), "bootstrap"
    ),
    **dict.fromkeys(("occasion", "varying"), "id"),
    "strata_csv": "strata",
}


class Command(NamedTuple):
    """What differs between the commands."""

    fit: Callable[[], Fitted | Comparison]  # Reads the file.
    plots: Sequence[str]  # The kinds of the fit's own `plot`. The first is the default.
    comparison_needs: str  # What the command line lacks to compare models, if anything.
    code_files: Sequence[str]


def analyse(args: Namespace, console: Console, analysis: Command) -> Ending:
    """Run a study. Its report waits for the bootstrap, whose interval opens it."""
    _check(args)
    plots = plots_of(args, analysis.plots, analysis.comparison_needs)
    targets = [(args.output, REPORT), (args.replicates, REPLICATES), (args.strata_csv, STRATA)]
    targets += [(plot.file, PLOT) for plot in plots]
    check_targets([one for one in targets if one[0]], [args.file, *analysis.code_files])
    language = reports.language_of(args)
    to_screen = not (args.json or args.output)

    study = _study(args, analysis.fit())
    if not to_screen:
        console.flush()
    drawing = Drawing(study, args)
    try:
        if args.bootstrap:
            _bootstrap(args, study, console)
        if args.strata_csv:
            write_csv(study.quoted_parts().strata_table(), args.strata_csv)
        for plot in plots:
            drawing.save(plot)
    finally:  # Once the replicates are in, the report is written even if a later step fails.
        if to_screen:
            console.report(study.summaries())
        elif study.boot is not None or not args.bootstrap:
            kinds = [analysis.plots[0], *(plot.kind for plot in plots)]
            images = drawing.images(kinds) if language == "HTML" else {}
            text = reports.written(study, args, language, console.public_warnings, images)
            _deliver(text, args.output, console)

    if study.boot is not None and study.boot.interrupted:
        return "interrupted"
    return "done" if study.is_usable else "unreliable"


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
    if args.interval is not None:
        args.interval = choose("interval", args.interval, ("lognormal", "normal", "profile", "bca"))
    if args.interval == "bca" and not args.bootstrap:
        raise InputError("--interval bca needs --bootstrap.")


def _study(args: Namespace, found: Fitted | Comparison) -> Findings:
    if args.cov or args.cluster:
        found = found.with_cov(args.cov or "cluster", groups=args.cluster)
    fit, comparison = (found.best, found) if isinstance(found, Comparison) else (found, None)
    from_se = "normal" if args.interval == "normal" else "lognormal"
    parts = Parts.of(fit, args, from_se)
    kind = "profile" if args.interval == "profile" else from_se
    limits = fit.popsize.interval(kind, args.level)
    return Findings(fit, comparison, args.level, kind, limits, parts, args.interval == kind)


def _bootstrap(args: Namespace, study: Findings, console: Console) -> None:
    options = {
        "seed": args.seed,
        "checkpoint": args.checkpoint,
        **settings.run_options(args),
        **{name: value for name in ("kind", "average") if (value := getattr(args, name))},
    }
    boot = study.boot = (study.comparison or study.fit).bootstrap(args.bootstrap, **options)
    # A bootstrap warns at the default level.
    console.restate(dict(zip(boot.summary().notes, boot.summary(args.level).notes, strict=True)))
    if args.replicates:
        write_csv(replicate_table(study, boot), args.replicates)
    if boot.interrupted:
        return
    # These can take long, so they come after the replicates are written.
    if args.interval == "bca":
        boot.interval("bca", args.level)  # Runs the jackknife, which the report then reuses.
        study.boot_interval = "bca"
    study.boot_parts = Parts.of(boot, args, study.boot_interval)


def _deliver(text: str, name: str | None, console: Console) -> None:
    if name:
        with replacing(name) as file:
            file.write(f"{text}\n".encode(errors="backslashreplace"))
    else:
        console.print(text)
