"""`fit.plot`: what each kind of plot needs from a fit."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from capjax.errors import InputError, choose, listing
from capjax.inference.influence import by_row, leverages
from capjax.inference.intervals import tail_share
from capjax.popsize.counts.diagnostics import influence as deleting
from capjax.popsize.counts.diagnostics import residuals as of_units
from capjax.popsize.counts.diagnostics.frequencies import marginal_frequencies
from capjax.popsize.counts.diagnostics.influence import PopsizeInfluence
from capjax.popsize.counts.fit import PopulationFit
from capjax.popsize.counts.profile import profile, with_profile
from capjax.popsize.size import name_interval
from capjax.popsize.strata import strata
from capjax.report.plots import frequencies, sizes, units
from capjax.report.plots.axes import Axes, limits_text, pyplot, units_text, wrapped
from capjax.report.summary import amount
from capjax.resampling.runs.run import Run, as_seed
from capjax.typing import Array

_MOST_UNITS = 1_000_000
_RESIDUALS = {
    "pearson": "Pearson residual",
    "standardized": "Standardised Pearson residual",
    "response": "Count minus its fitted mean",
    "deviance": "Deviance residual",
    "quantile": "Randomised quantile residual",
}


def plot(fit: PopulationFit, kind: str, ax: Any, **options: Any) -> Any:
    """Check the kind of plot and its options, and draw it."""
    if isinstance(kind, str) and kind.casefold().startswith("boot"):
        raise InputError("A bootstrap draws its own histogram: fit.bootstrap().plot().")
    kind = choose("plot", kind, PLOTS)
    known = options_of(kind)
    if unknown := [name for name in options if name not in known]:
        takes = f"It takes {listing(known)}." if known else "It takes none."
        raise InputError(f"The {kind} plot has no option {unknown[0]!r}. {takes}")
    if "level" in options:
        tail_share(options["level"])
    return PLOTS[kind](fit, ax, **options)


def options_of(kind: str) -> list[str]:
    return list(inspect.signature(PLOTS[kind]).parameters)[2:]


def _overview(
    fit: PopulationFit, ax: Any, interval: str = "lognormal", level: float = 0.95, seed: int = 0
) -> np.ndarray:
    headline = _headline(fit, interval, level)
    if ax is None:
        figure, ax = pyplot().subplots(3, 2, figsize=(9.0, 10.5), layout="constrained")
        figure.suptitle(wrapped([f"{fit.family.name}: {headline}"], 80, 2)[0], weight="bold")
    if np.size(ax) != 6:
        raise InputError(
            "The overview needs six axes, as from plt.subplots(3, 2). For one, name a kind of plot."
        )
    panels, table = np.ravel(ax), marginal_frequencies(fit)
    _draw_marginal(fit, table, panels[0])
    _draw_rootogram(fit, table, panels[1], level)
    _qq(fit, panels[2], seed=seed, level=level)
    _residuals(fit, panels[3], seed=seed)
    _leverage(fit, panels[4])
    _cooks(fit, panels[5])
    return np.asarray(ax)


def _headline(fit: PopulationFit, interval: str, level: float) -> str:
    size = with_profile(fit)
    low, high = size.interval(interval, level)
    estimate = f"N = {units_text(size.estimate)}"
    estimate = estimate if math.isfinite(size.estimate) else f"N is {amount(size.estimate)}"
    if not (low > size.n_observed or math.isfinite(high)):  # The interval says nothing.
        return estimate
    return f"{estimate} ({name_interval(interval, level)} {limits_text((low, high))})"


def _marginal(fit: PopulationFit, ax: Axes | None, max_count: int | None = None) -> Axes:
    return _draw_marginal(fit, marginal_frequencies(fit, max_count), ax)


def _draw_marginal(fit: PopulationFit, table: pd.DataFrame, ax: Axes | None) -> Axes:
    return frequencies.mark_ends(frequencies.marginal(table.iloc[1:], ax), *_ends(fit))


def _rootogram(
    fit: PopulationFit, ax: Axes | None, max_count: int | None = None, level: float = 0.95
) -> Axes:
    return _draw_rootogram(fit, marginal_frequencies(fit, max_count), ax, level)


def _draw_rootogram(fit: PopulationFit, table: pd.DataFrame, ax: Axes | None, level: float) -> Axes:
    counted = table[fit.family.counting_window.holds(table.index)]
    ax = frequencies.rootogram(counted, ax, level)
    return frequencies.mark_ends(ax, *_ends(fit))


def _ends(fit: PopulationFit) -> tuple[int | None, int | None]:
    return fit.family.max_count, fit.family.censored_at


def _each_unit(fit: PopulationFit, kind: str, seed: int) -> tuple[Array, Array]:
    """Return the row and the residual of each unit in the fit, or of a sample of very many."""
    rng = np.random.default_rng(as_seed(seed))
    held = fit.rows.represented * fit.in_likelihood
    if held.sum() > _MOST_UNITS:
        held = rng.multinomial(_MOST_UNITS, held / held.sum())
    elif fit.rows.gaps:
        held = np.floor(held + rng.random(len(held)))
    rows = np.repeat(np.arange(len(held)), held.astype(np.intp))
    if kind == "quantile":
        return rows, of_units.quantile_residuals(fit, rows, rng)
    return rows, of_units.residuals(fit, kind).to_numpy()[rows]


def _qq(
    fit: PopulationFit,
    ax: Axes | None,
    residuals: str = "quantile",
    seed: int = 0,
    level: float = 0.95,
) -> Axes:
    kind = choose("residual", residuals, _RESIDUALS)
    return units.qq(_each_unit(fit, kind, seed)[1], _RESIDUALS[kind], ax, level)


def _position(fit: PopulationFit, parameter: str | None) -> int:
    names = fit.family.parameters
    return 0 if parameter is None else names.index(choose("parameter", parameter, names))


def _predictor(fit: PopulationFit, parameter: str | None) -> tuple[Array, str]:
    m = _position(fit, parameter)
    family = fit.family
    label = f"Linear predictor of {family.parameters[m]} ({family.links[m].name} link)"
    return fit.cells.predictors(fit.solution.x)[m][fit.cell_of_row], label


def _residuals(
    fit: PopulationFit,
    ax: Axes | None,
    parameter: str | None = None,
    residuals: str | None = None,
    seed: int = 0,
) -> Axes:
    usual = residuals or ("pearson" if fit.has_variance else "quantile")
    kind = choose("residual", usual, _RESIDUALS)
    eta, label = _predictor(fit, parameter)
    labels = "Residuals against the predictor", label, _RESIDUALS[kind]
    if kind == "quantile":
        rows, values = _each_unit(fit, kind, seed)
        return units.against(eta[rows], values, np.ones(len(rows)), labels, 0.0, ax)
    values = of_units.residuals(fit, kind).to_numpy()
    return units.against(eta, values, fit.rows.represented, labels, 0.0, ax)


def _scale_location(fit: PopulationFit, ax: Axes | None, parameter: str | None = None) -> Axes:
    eta, label = _predictor(fit, parameter)
    kind, name = ("standardized", "standardised") if fit.has_variance else ("deviance",) * 2
    size = np.sqrt(np.abs(of_units.residuals(fit, kind).to_numpy()))
    labels = "Scale and location", label, f"Square root of |{name} residual|"
    return units.against(eta, size, fit.rows.represented, labels, None, ax)


def _leverage(fit: PopulationFit, ax: Axes | None, parameter: str | None = None) -> Axes:
    m = _position(fit, parameter)
    inside = fit.in_likelihood
    values = np.where(inside, leverages(fit)[:, m], np.nan)
    mean = np.average(values[inside], weights=fit.rows.frequency[inside])
    several = len(fit.family.parameters) > 1
    what = "Leverage" + f" on {fit.family.parameters[m]}" * several
    return units.by_row(by_row(fit, values, what), what, (2 * mean, "Twice the mean"), ax)


def _cooks(fit: PopulationFit, ax: Axes | None) -> Axes:
    what = "Cook's distance"
    return units.by_row(by_row(fit, of_units.cooks_distances(fit), what), what, ax=ax)


def _changes(fit: PopulationFit, influence: PopsizeInfluence | None) -> pd.Series:
    if not math.isfinite(fit.size.estimate):
        raise InputError("This fit has no finite N, so no unit's influence on it can be drawn.")
    if influence is None:
        return deleting.influence(fit, "exact", Run.of(1, 0)).dfpopsize
    index = fit.rows.index
    if not (isinstance(influence, PopsizeInfluence) and influence.dfpopsize.index.equals(index)):
        raise InputError("`influence` must be what this fit's influence() returned.")
    return influence.dfpopsize


def _dfpopsize(
    fit: PopulationFit, ax: Axes | None, influence: PopsizeInfluence | None = None
) -> Axes:
    change = _changes(fit, influence)
    return units.dfpopsize(fit.rows.unit_weight * fit.contributions, change, fit.rows.frequency, ax)


def _dfpopsize_box(
    fit: PopulationFit, ax: Axes | None, influence: PopsizeInfluence | None = None
) -> Axes:
    return units.dfpopsize_box(_changes(fit, influence), fit.rows.frequency, ax)


def _strata(
    fit: PopulationFit,
    ax: Axes | None,
    by: object = None,
    interval: str = "lognormal",
    level: float = 0.95,
) -> Axes:
    table = strata(fit, by, interval, level)
    return sizes.strata(table, name_interval(interval, level), ax)


def _profile(fit: PopulationFit, ax: Axes | None, level: float = 0.95) -> Axes:
    return profile(fit).plot(ax, level=level)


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
