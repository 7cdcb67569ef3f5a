"""The plots that the command writes to files, or into a page. No window is ever opened."""

import io
import re
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from capjax.cli.files import replacing
from capjax.cli.findings import Findings
from capjax.cli.settings import run_options
from capjax.errors import InputError, choose, warn
from capjax.popsize.counts.diagnostics.influence import PopsizeInfluence
from capjax.popsize.counts.diagnostics.plotting import options_of
from capjax.popsize.counts.result import PopsizeResult
from capjax.popsize.size import name_interval
from capjax.report.frames import row_labels
from capjax.report.plots import sizes
from capjax.report.plots.axes import Axes, pyplot

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff")
_DPI = 150


class Plot(NamedTuple):
    """A plot that was asked for."""

    kind: str
    file: str
    format: str


def plots_of(args: Namespace, kinds: Sequence[str], comparison_needs: str) -> list[Plot]:
    """Read the plots of a command line, and check them before any work is done."""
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
        pyplot()
    return plots


class Drawing:
    """Draws each kind of plot with the settings of the study's tables."""

    def __init__(self, study: Findings, args: Namespace) -> None:
        self._study = study
        self._args = args

    def save(self, plot: Plot) -> None:
        """Write one file."""
        with self._figure(plot.kind) as figure, replacing(plot.file) as file:
            figure.savefig(file, format=plot.format, dpi=_DPI)

    def images(self, kinds: Sequence[str]) -> dict[str, bytes]:
        """Draw PNG files of these kinds, and of each that the study has a table for.

        A plot that cannot be drawn is left out with a warning, since the report has more to say.
        """
        study = self._study
        is_shown = {
            "comparison": study.comparison is not None,
            **dict.fromkeys(kinds, True),
            "profile": study.interval == "profile" or "profile" in kinds,
            "bootstrap": study.boot is not None,
            "strata": bool(study.parts.strata) or "strata" in kinds,
        }
        images = {}
        for kind in filter(is_shown.get, is_shown):
            try:
                with self._figure(kind) as figure:
                    figure.savefig(file := io.BytesIO(), format="png", dpi=_DPI)
                images[kind] = file.getvalue()
            except ImportError as error:
                warn(f"The page has no plots. {error}")
            except InputError as error:
                warn(f"The page has no {kind} plot. {error}")
        return images

    @contextmanager
    def _figure(self, kind: str) -> Iterator[Any]:
        plt = pyplot()
        plt.switch_backend("agg")
        figure = np.ravel(self._axes(kind))[0].figure
        try:
            yield figure
        finally:
            plt.close(figure)

    def _axes(self, kind: str) -> Any:
        study = self._study
        if kind == "bootstrap" and study.boot is not None:
            return study.boot.plot(interval=study.boot_interval, level=study.level)
        if kind == "comparison" and study.comparison is not None:
            return study.comparison.plot(interval=study.interval, level=study.level)
        if kind == "strata":
            return self._strata()
        if not isinstance(study.fit, PopsizeResult):
            return study.fit.plot(kind, level=study.level)
        given = {"interval": study.interval, "level": study.level, "seed": self._args.seed or 0}
        options = {name: given[name] for name in options_of(kind) if name in given}
        if "influence" in options_of(kind):
            options["influence"] = self._influence
        return study.fit.plot(kind, **options)

    def _strata(self) -> Axes:
        study = self._study
        parts = study.quoted_parts()
        if not parts.strata:  # Then the model's own factors.
            owner = study.fit if parts is study.parts or study.boot is None else study.boot
            return owner.plot("strata", interval=parts.interval, level=study.level)
        tables = {by: one.set_axis(row_labels(one.index)) for by, one in parts.strata.items()}
        table = pd.concat(tables, names=["column", "level"])
        if len(tables) == 1:
            table = table.droplevel("column").rename_axis(list(tables))
        return sizes.strata(table, name_interval(parts.interval, study.level))

    @cached_property
    def _influence(self) -> PopsizeInfluence | None:
        """The influence of each unit; None if N is not finite, which the plot then says."""
        fit = self._study.fit
        if not (isinstance(fit, PopsizeResult) and np.isfinite(fit.popsize.estimate)):
            return None
        return fit.influence(**run_options(self._args))
