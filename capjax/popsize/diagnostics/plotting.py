"""`fit.plot`: what each kind of plot needs from a fit."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from capjax.errors import InputError, choose, listing
from capjax.inference.summary import amount
from capjax.plots import frequencies, sizes, units
from capjax.plots.axes import literal, pyplot
from capjax.popsize.diagnostics import residuals
from capjax.popsize.diagnostics.influence import Influence
from capjax.popsize.size import name_interval
from capjax.runtime.progress import as_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from capjax.popsize.result import PopsizeResult

_MOST_UNITS = 1_000_000
_OVERVIEW = ("marginal", "rootogram", "qq", "residuals", "leverage", "cooks")
_RESIDUALS = {
    "pearson": "Pearson residual",
    "standardized": "Standardised Pearson residual",
    "response": "Count minus its fitted mean",
    "deviance": "Deviance residual",
    "quantile": "Randomised quantile residual",
}


def plot(fit: PopsizeResult, kind: str = "overview", *, ax: Any = None, **options: Any) -> Any:
    """Draw on `ax`, or on a new figure, and return the axes.

    The kinds, with their options:

    - "overview": the next six on one page. It takes and returns six axes.
    - "marginal", "rootogram": observed and fitted frequencies (`max_count`).
    - "qq": residuals against normal quantiles (`residuals="quantile"`, `seed`).
    - "residuals": against a linear predictor (`parameter`, `residuals="pearson"`, `seed`).
    - "leverage" (`parameter`) and "cooks": by row.
    - "scale_location": the size of the residuals against a linear predictor (`parameter`).
    - "dfpopsize": the change in N without each unit against its contribution, and
      "dfpopsize_box". Pass `influence=fit.influence(...)` to reuse one.
    - "strata": with intervals (`by`, `interval`, `level`).
    - "profile": the profile likelihood of N (`level`).

    >>> fit = cj.estimate_popsize("y ~ 1", {"y": [1, 2, 3], "n": [50, 20, 5]}, weights="n")
    >>> fit.plot("rootogram").get_xlabel()
    'Times seen'
    """
    if isinstance(kind, str) and kind.casefold().startswith("boot"):
        raise InputError("A bootstrap draws its own histogram: fit.bootstrap().plot().")
    kind = choose("plot", kind, PLOTS)
    known = list(inspect.signature(PLOTS[kind]).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        takes = f"It takes {listing(known)}." if known else "It takes none."
        raise InputError(f"The {kind} plot has no option {unknown[0]!r}. {takes}")
    return PLOTS[kind](fit, ax, **options)


def _overview(fit: PopsizeResult, ax: Any) -> np.ndarray:
    if ax is None:
        figure, ax = pyplot().subplots(3, 2, figsize=(9.0, 10.5), layout="constrained")
        figure.suptitle(literal(f"{fit.family.name}: {_headline(fit)}"), weight="bold")
    if np.size(ax) != len(_OVERVIEW):
        raise InputError(
            "The overview needs six axes, as from plt.subplots(3, 2). For one, name a kind of plot."
        )
    for kind, panel in zip(_OVERVIEW, np.ravel(ax), strict=True):
        PLOTS[kind](fit, panel)
    return np.asarray(ax)


def _headline(fit: PopsizeResult) -> str:
    size = fit.popsize
    if not math.isfinite(size.estimate + size.se):
        return f"N is {amount(size.estimate)}"
    low, high = size.interval()
    return f"N = {size.estimate:,.0f} (95% interval {low:,.0f} to {high:,.0f})"


def _marginal(fit: PopsizeResult, ax: Axes | None, max_count: int | None = None) -> Axes:
    return frequencies.marginal(fit.marginal_frequencies(max_count=max_count).iloc[1:], ax)


def _rootogram(fit: PopsizeResult, ax: Axes | None, max_count: int | None = None) -> Axes:
    table = fit.marginal_frequencies(max_count=max_count)
    return frequencies.rootogram(table[fit.family.counting_window.holds(table.index)], ax)


def _each_unit(fit: PopsizeResult, kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the residual of each unit in the fit, or of a sample of very many."""
    rng, held = np.random.default_rng(as_seed(seed)), fit._units * residuals.in_fit(fit)
    if held.sum() > _MOST_UNITS:
        held = rng.multinomial(_MOST_UNITS, held / held.sum())
    rows = np.repeat(np.arange(len(held)), held.astype(np.intp))
    if kind == "quantile":
        return rows, residuals.quantile_residuals(fit, rows, rng)
    return rows, fit.residuals(kind).to_numpy()[rows]


def _qq(fit: PopsizeResult, ax: Axes | None, residuals: str = "quantile", seed: int = 0) -> Axes:
    kind = choose("residual", residuals, _RESIDUALS)
    return units.qq(_each_unit(fit, kind, seed)[1], _RESIDUALS[kind], ax)


def _position(fit: PopsizeResult, parameter: str | None) -> int:
    names = fit.family.parameters
    return 0 if parameter is None else names.index(choose("parameter", parameter, names))


def _predictor(fit: PopsizeResult, parameter: str | None) -> tuple[np.ndarray, str]:
    m, family = _position(fit, parameter), fit.family
    label = f"Linear predictor of {family.parameters[m]} ({family.links[m].name} link)"
    return fit._layout.cells.predictors(fit._fit.x)[m][fit._layout.cell_of_row], literal(label)


def _residuals(
    fit: PopsizeResult,
    ax: Axes | None,
    parameter: str | None = None,
    residuals: str = "pearson",
    seed: int = 0,
) -> Axes:
    kind, (eta, label) = choose("residual", residuals, _RESIDUALS), _predictor(fit, parameter)
    labels = "Residuals against the predictor", label, _RESIDUALS[kind]
    if kind == "quantile":
        rows, values = _each_unit(fit, kind, seed)
        return units.against(eta[rows], values, np.ones(len(rows)), labels, 0.0, ax)
    return units.against(eta, fit.residuals(kind).to_numpy(), fit._units, labels, 0.0, ax)


def _scale_location(fit: PopsizeResult, ax: Axes | None, parameter: str | None = None) -> Axes:
    eta, label = _predictor(fit, parameter)
    size = np.sqrt(np.abs(fit.residuals("standardized").to_numpy()))
    labels = "Scale and location", label, "Square root of |standardised residual|"
    return units.against(eta, size, fit._units, labels, None, ax)


def _leverage(fit: PopsizeResult, ax: Axes | None, parameter: str | None = None) -> Axes:
    m, inside = _position(fit, parameter), residuals.in_fit(fit)
    values = np.where(inside, residuals.leverages(fit)[:, m], np.nan)
    mean = np.average(values[inside], weights=fit._units[inside])
    several = len(fit.family.parameters) > 1
    what = literal("Leverage" + f" on {fit.family.parameters[m]}" * several)
    return units.by_row(residuals.by_row(fit, values, what), what, (2 * mean, "Twice the mean"), ax)


def _cooks(fit: PopsizeResult, ax: Axes | None) -> Axes:
    what = "Cook's distance"
    return units.by_row(residuals.by_row(fit, residuals.cooks_distances(fit), what), what, ax=ax)


def _changes(fit: PopsizeResult, influence: Influence | None) -> Any:
    if not math.isfinite(fit.popsize.estimate):
        raise InputError("This fit has no finite N, so no unit's influence on it can be drawn.")
    if influence is None:
        return fit.influence().dfpopsize
    index = fit._layout.sample.frame.index
    if not (isinstance(influence, Influence) and influence.dfpopsize.index.equals(index)):
        raise InputError("`influence` must be what this fit's influence() returned.")
    return influence.dfpopsize


def _dfpopsize(fit: PopsizeResult, ax: Axes | None, influence: Influence | None = None) -> Axes:
    change = _changes(fit, influence)
    odds = np.where(fit._units > 0, fit._odds[fit._layout.cell_of_row], 0.0)
    return units.dfpopsize(fit._weight_each * (1 + odds), change, fit._units, ax)


def _dfpopsize_box(fit: PopsizeResult, ax: Axes | None, influence: Influence | None = None) -> Axes:
    return units.dfpopsize_box(_changes(fit, influence), fit._units, ax)


def _strata(
    fit: PopsizeResult,
    ax: Axes | None,
    by: Any = None,
    interval: str = "lognormal",
    level: float = 0.95,
) -> Axes:
    table = fit.strata(by, interval=interval, level=level)
    return sizes.strata(table, name_interval(interval, level), ax)


def _profile(fit: PopsizeResult, ax: Axes | None, level: float = 0.95) -> Axes:
    from capjax.popsize.profile.interval import plot_profile

    return plot_profile(fit, ax=ax, level=level)


PLOTS: dict[str, Callable[..., Any]] = {
    "overview": _overview,
    "marginal": _marginal,
    "rootogram": _rootogram,
    "qq": _qq,
    "residuals": _residuals,
    "scale_location": _scale_location,
    "leverage": _leverage,
    "cooks": _cooks,
    "dfpopsize": _dfpopsize,
    "dfpopsize_box": _dfpopsize_box,
    "strata": _strata,
    "profile": _profile,
}
