"""The plots that the command writes to files. No window is ever opened."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from capjax.cli.files import replacing
from capjax.cli.study import Study
from capjax.errors import InputError, choose
from capjax.plots.axes import pyplot

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff")


class Plot(NamedTuple):
    """A plot that was asked for."""

    kind: str
    file: str
    format: str


def plots_of(args: Namespace, kinds: Sequence[str], comparison_needs: str) -> list[Plot]:
    """The plots of a command line, checked before any work is done."""
    plots = []
    usual = "bootstrap" if args.bootstrap else kinds[0] if comparison_needs else "comparison"
    for text in args.plot:
        match = re.fullmatch(r"(\w+)=(.+)", text)
        kind, file = match.groups() if match else (usual, text)
        kind = choose("plot", kind, ("bootstrap", "comparison", *kinds))
        if kind == "bootstrap" and not args.bootstrap:
            raise InputError("A plot of the bootstrap needs --bootstrap.")
        if kind == "comparison" and comparison_needs:
            raise InputError(f"A plot of the comparison needs {comparison_needs}.")
        plots.append(Plot(kind, file, choose("kind of image", Path(file).suffix[1:], _FORMATS)))
    if plots:
        pyplot().switch_backend("agg")
    return plots


def draw(plot: Plot, study: Study, by: Any) -> None:
    """Write one plot. `by` gives the strata."""
    owners: dict[str, Any] = {"bootstrap": study.boot, "comparison": study.comparison}
    if plot.kind in owners:
        axes = owners[plot.kind].plot(level=study.level)
    else:
        options: dict[str, Any] = {
            "strata": {"by": by, "level": study.level},
            "profile": {"level": study.level},
        }
        axes = study.fit.plot(plot.kind, **options.get(plot.kind, {}))
    figure = np.ravel(axes)[0].figure
    try:
        with replacing(plot.file) as file:
            figure.savefig(file, format=plot.format, dpi=150)
    finally:
        pyplot().close(figure)
