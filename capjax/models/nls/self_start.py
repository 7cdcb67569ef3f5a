"""Models that find their own start values, and R's ten of them (Pinheiro and Bates 2000).

Each of the ten is linear in all but one or two parameters. Its start is the best point of a grid
over those, laid out by the spread of the input, with the linear ones solved exactly at every point.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.models.nls.expressions import Call, Expression, Operation, exp, power, walk
from capjax.runtime.tracing import require_numbers
from capjax.typing import Array

_MOST_ROWS = 500
Start = Sequence[float]


class SelfStarting:
    """A mean function, with a rule for the start values of its parameters."""

    __name__: str

    def __init__(self, mean: Operation, initial: Operation) -> None:
        functools.update_wrapper(self, mean, updated=())
        self._mean = mean
        self._initial = initial
        needed = inspect.signature(initial).parameters.values()
        self.n_inputs = sum(argument.default is argument.empty for argument in needed) - 1
        self.parameters = tuple(inspect.signature(mean).parameters)[self.n_inputs :]
        if self.n_inputs < 0 or not self.parameters:
            raise InputError(
                "A self-starting model takes its inputs and then its parameters, as in "
                "mean(x, a, b), and its rule takes the inputs and then the response: initial(x, y)."
            )

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self._mean(*args, **kwargs)

    def start(self, *columns: np.ndarray) -> dict[str, float]:
        """Find start values for these inputs and this response, sorted here by the last input."""
        if len(columns[-1]) < len(self.parameters):
            raise InputError(
                f"{self.__name__} has {len(self.parameters)} parameters, and only "
                f"{len(columns[-1])} rows to start them from."
            )
        order = np.argsort(columns[self.n_inputs - 1], kind="stable")
        found = self._initial(*(values[order] for values in columns))
        values = found
        if isinstance(found, Mapping | pd.Series):
            values = [found.get(name, np.nan) for name in self.parameters]
        require_numbers(f"The start rule of {self.__name__}", values)
        values = np.ravel(np.asarray(values, dtype=np.float64))
        if len(values) != len(self.parameters) or not np.isfinite(values).all():
            raise InputError(
                f"{self.__name__} found no finite start for {listing(self.parameters)} in these "
                f"data; its rule gave {found}. Give `start`, or try another model."
            )
        return dict(zip(self.parameters, map(float, values), strict=True))


def starters(node: Expression) -> list[Call]:
    """Return the calls of self-starting models in a tree."""
    calls = (part for part in walk(node) if isinstance(part, Call))
    return [call for call in calls if isinstance(call.function, SelfStarting)]


def self_starting(initial: Operation) -> Callable[[Operation], SelfStarting]:
    """Give a mean function a rule for its start values, as R's `selfStart` does.

    The mean is a JAX function of its inputs and then its parameters. Hand it to `nls` in
    `functions`, and call it in the formula.

    Args:
        initial: A plain Python function of the inputs and then the response, as NumPy arrays
            sorted by the last input. It returns the parameters in order, or a dict by name.

    >>> def from_logs(x, y):
    ...     slope, intercept = np.polyfit(x, np.log(y), 1)
    ...     return {"size": np.exp(intercept), "rate": slope}
    >>> @cj.self_starting(from_logs)
    ... def growth(x, size, rate):
    ...     return size * jnp.exp(rate * x)
    >>> data = {"day": [0, 1, 2, 3], "cells": [2.1, 3.9, 8.2, 15.9]}
    >>> cj.nls("cells ~ growth(day, n0, r)", data, functions=[growth]).params.round(2).to_dict()
    {'n0': 2.06, 'r': 0.68}
    """
    return lambda mean: SelfStarting(mean, initial)


def _scan(
    terms: Callable[..., Sequence[Array | float]],
    grid: Iterable[tuple[float, ...]],
    x: np.ndarray,
    y: np.ndarray,
    *,
    positive: bool = False,
) -> list[float]:
    """Return the best coefficients of `terms(x, *point)`, followed by their point of the grid."""
    some = np.linspace(0, len(y) - 1, min(len(y), _MOST_ROWS)).astype(int)
    points = np.array(list(grid))
    with np.errstate(all="ignore"):
        columns = terms(x[..., None, some], *points.T[..., None])
        designs = np.stack(np.broadcast_arrays(*columns), axis=-1)
        lengths = np.linalg.norm(designs, axis=1, keepdims=True)
        designs = np.nan_to_num(designs / lengths, nan=0.0, posinf=0.0, neginf=0.0)
        scaled = np.linalg.pinv(designs, rtol=1e-9) @ y[some]
        rss = np.sum(((designs @ scaled[..., None])[..., 0] - y[some]) ** 2, axis=1)
        coefficients = scaled / lengths[:, 0]
    usable = (np.isfinite(coefficients) & ((coefficients > 0) | (not positive))).all(axis=1)
    best = np.argmin(np.where(usable, rss, np.inf))
    return [*coefficients[best], *points[best]]


def _rates(x: np.ndarray, count: int = 60) -> np.ndarray:
    """Span rates from one that barely bends across the data to one spent in their first gap."""
    gaps = np.diff(np.unique(x))
    if not gaps.size:
        return np.array([np.nan])
    return np.geomspace(0.02 / gaps.sum(), 4 / max(gaps[0], gaps.sum() * 1e-6), count)


def _places(x: np.ndarray) -> np.ndarray:
    beyond = np.ptp(x) * np.array([0.1, 0.25, 0.5])
    return np.concatenate([x[0] - beyond, np.quantile(x, np.linspace(0, 1, 21)), x[-1] + beyond])


def _widths(x: np.ndarray, *signs: int) -> np.ndarray:
    return np.outer(signs, np.geomspace(0.005, 2, 20) * np.ptp(x)).ravel()


def _logistic(x: np.ndarray, middle: np.ndarray, width: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp((middle - x) / width))


def _asymp_start(x: np.ndarray, y: np.ndarray) -> Start:
    top, gap, rate = _scan(lambda x, k: (1, np.exp(-k * x)), zip(_rates(x)), x, y)
    return top, top + gap, np.log(rate)


@self_starting(_asymp_start)
def SSasymp(input: Array, Asym: Array, R0: Array, lrc: Array) -> Array:
    """An exponential approach from `R0` to `Asym`."""
    return R0 + (R0 - Asym) * jnp.expm1(-exp(lrc) * input)


def _asymp_off_start(x: np.ndarray, y: np.ndarray) -> Start:
    top, gap, rate = _scan(lambda t, k: (1, np.exp(-k * (t - x[0]))), zip(_rates(x)), x, y)
    return top, np.log(rate), x[0] + np.log(abs(gap / top) if gap * top else 1.0) / rate


@self_starting(_asymp_off_start)
def SSasympOff(input: Array, Asym: Array, lrc: Array, c0: Array) -> Array:
    """An exponential approach to `Asym`, through zero at `c0`."""
    return -Asym * jnp.expm1(-exp(lrc) * (input - c0))


def _asymp_orig_start(x: np.ndarray, y: np.ndarray) -> Start:
    top, rate = _scan(lambda x, k: (-np.expm1(-k * x),), zip(_rates(np.append(x, 0))), x, y)
    return top, np.log(rate)


@self_starting(_asymp_orig_start)
def SSasympOrig(input: Array, Asym: Array, lrc: Array) -> Array:
    """An exponential approach to `Asym`, through the origin."""
    return -Asym * jnp.expm1(-exp(lrc) * input)


def _biexp_start(x: np.ndarray, y: np.ndarray) -> Start:
    pairs = itertools.combinations(_rates(x, 36), 2)
    late, early, slow, fast = _scan(lambda x, *ks: [np.exp(-k * x) for k in ks], pairs, x, y)
    return early, np.log(fast), late, np.log(slow)


@self_starting(_biexp_start)
def SSbiexp(input: Array, A1: Array, lrc1: Array, A2: Array, lrc2: Array) -> Array:
    """The sum of two exponential decays. The faster starts as the first."""
    return A1 * exp(-exp(lrc1) * input) + A2 * exp(-exp(lrc2) * input)


def _fol_start(dose: np.ndarray, x: np.ndarray, y: np.ndarray) -> Start:
    def terms(both: np.ndarray, out: np.ndarray, into: np.ndarray) -> Sequence[np.ndarray]:
        dose, x = both
        return (dose * out * into * (np.exp(-out * x) - np.exp(-into * x)) / (into - out),)

    pairs = itertools.combinations(_rates(np.append(x, 0), 36), 2)
    size, out, into = _scan(terms, pairs, np.array([dose, x]), y, positive=True)
    return np.log(out), np.log(into), -np.log(size) if size > 0 else np.nan


@self_starting(_fol_start)
def SSfol(Dose: Array, input: Array, lKe: Array, lKa: Array, lCl: Array) -> Array:
    """One compartment with first-order absorption. Absorption starts as the faster rate."""
    out, into = exp(lKe), exp(lKa)
    return Dose * exp(lKe + lKa - lCl) * (exp(-out * input) - exp(-into * input)) / (into - out)


def _fpl_start(x: np.ndarray, y: np.ndarray) -> Start:
    grid = itertools.product(_places(x), _widths(x, 1))
    left, rise, middle, width = _scan(lambda *a: (1, _logistic(*a)), grid, x, y)
    return left, left + rise, middle, width


@self_starting(_fpl_start)
def SSfpl(input: Array, A: Array, B: Array, xmid: Array, scal: Array) -> Array:
    """The four-parameter logistic, from `A` on the left to `B` on the right."""
    return A + (B - A) / (1 + exp((xmid - input) / scal))


def _gompertz_start(x: np.ndarray, y: np.ndarray) -> Start:
    grid = itertools.product(_places(x), _widths(x, 1, -1))
    top, middle, width = _scan(lambda x, m, w: (np.exp(-np.exp((m - x) / w)),), grid, x, y)
    with np.errstate(all="ignore"):
        return top, np.exp(middle / width), np.exp(-1 / width)


@self_starting(_gompertz_start)
def SSgompertz(x: Array, Asym: Array, b2: Array, b3: Array) -> Array:
    """Gompertz growth."""
    return Asym * exp(-b2 * power(b3, x))


def _logis_start(x: np.ndarray, y: np.ndarray) -> Start:
    grid = itertools.product(_places(x), _widths(x, 1, -1))
    return _scan(lambda *a: (_logistic(*a),), grid, x, y)


@self_starting(_logis_start)
def SSlogis(input: Array, Asym: Array, xmid: Array, scal: Array) -> Array:
    """Logistic growth."""
    return Asym / (1 + exp((xmid - input) / scal))


def _micmen_start(x: np.ndarray, y: np.ndarray) -> Start:
    return _scan(lambda x, half: (x / (half + x),), zip(1 / _rates(np.append(x, 0))), x, y)


@self_starting(_micmen_start)
def SSmicmen(input: Array, Vm: Array, K: Array) -> Array:
    """Michaelis-Menten kinetics."""
    return Vm * input / (K + input)


def _weibull_start(x: np.ndarray, y: np.ndarray) -> Start:
    places = _places(x)
    grid = itertools.product(places[places > 0] if x[-1] > 0 else [1], np.geomspace(0.3, 20, 20))
    top, drop, place, shape = _scan(lambda x, s, p: (1, -np.exp(-((x / s) ** p))), grid, x, y)
    return top, drop, -shape * np.log(place), shape


@self_starting(_weibull_start)
def SSweibull(x: Array, Asym: Array, Drop: Array, lrc: Array, pwr: Array) -> Array:
    """Weibull growth, from `Asym - Drop` to `Asym`."""
    return Asym - Drop * exp(-exp(lrc) * power(x, pwr))


CATALOGUE = {name: model for name, model in globals().items() if isinstance(model, SelfStarting)}
