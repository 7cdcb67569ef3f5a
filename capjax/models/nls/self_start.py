"""Models that find their own start values."""

import functools
import inspect
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.models.nls.expressions import Call, Node, walk
from capjax.models.nls.operations import Operation
from capjax.runtime.returned import require_numbers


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
        """The mean."""
        return self._mean(*args, **kwargs)

    def start(self, *columns: np.ndarray) -> dict[str, float]:
        """The start values for these inputs and this response, sorted here by the last input."""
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


def starters(node: Node) -> list[Call]:
    """The calls of self-starting models in a tree."""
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
