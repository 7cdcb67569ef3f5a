"""`capjax demo`: a whole study of a simulated population, beside the truth."""

from argparse import Namespace

from capjax.cli.analysis import Ending
from capjax.cli.console import Console
from capjax.cli.files import DATA, check_targets, write_csv
from capjax.datasets import register
from capjax.popsize.counts.selection.compare import compare
from capjax.report.summary import Summary, Table, amount, span

_FORMULA = "contacts ~ sex + region"
_REPLICATES = 2000


def demo(args: Namespace, console: Console) -> Ending:
    """Compare the broad set on the shipped register, and bootstrap the choice."""
    people = register()
    if args.save:
        check_targets([(args.save, DATA)])
        write_csv(people, args.save)
    console.print(
        f"A service met {len(people):,} people at least once, in a simulated population. How many "
        "are there in all?\n"
    )
    comparison = compare(_FORMULA, people)
    console.report([comparison.summary()])
    console.print("Choosing again in each resample.\n")
    boot = comparison.bootstrap(_REPLICATES, seed=1)
    facts = {
        "Observed units": f"{len(people):,}",
        "Estimate of N": amount(boot.estimate),
        "True N": f"{people.attrs['true_size']:,}",
        "95% bootstrap interval": f"{span(boot.interval())} ({len(boot.replicates):,} replicates)",
    }
    console.report([Summary("The estimate and the truth", [Table.of_facts("", facts)])])
    console.print(
        f"With a file of your own:\n  capjax estimate {args.save or 'FILE'} "
        f'"{_FORMULA}" '
        f"--family broad --bootstrap {_REPLICATES} --seed 1"
    )
    return "interrupted" if boot.interrupted else "done"
