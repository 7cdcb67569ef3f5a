"""A user's `log_prob(params, history, row)` as a model. A fit never lists all the histories."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from capjax.errors import InputError
from capjax.families.special import one_minus_exp
from capjax.inference.bootstrap.fingerprints import settings
from capjax.models.functions import Checked
from capjax.models.mle.inputs import as_arrays, flattened
from capjax.models.parameters import Parameters
from capjax.popsize.lists.model import Cells, HistoryModel
from capjax.popsize.lists.terms import (
    PerPattern,
    Sample,
    Terms,
    TracedTerms,
    n_patterns_of,
    with_spare_patterns,
)
from capjax.resampling.runs.fingerprint import OWN_CODE, Fingerprint, checksums
from capjax.runtime.compiling import compiled
from capjax.runtime.internals import inputs_used
from capjax.runtime.tracing import require_numbers
from capjax.solvers.linear import generic_vector
from capjax.tables.histories.classes import HistoryClasses
from capjax.tables.histories.codes import Histories, all_histories, histories_of
from capjax.tables.histories.rows import HistoryRows, HistoryTable
from capjax.typing import Array, Basis, Matrix, PerCell, Vector

LogProb = Callable[..., object]
Units = dict[str, Array]  # Each column of some units, and their histories.

_HISTORY = ""  # Their key there.
_MASS_ERROR = 1e-6
_MOST_SUMMED = 2**20  # The probabilities that a check of the mass may add up.
_MOST_SCORES = 2**27  # Those that the expected information may take: some tens of seconds' work.
_HISTORIES_AT_ONCE = 2**11


@dataclass(frozen=True)
class _EachUnit:
    """`log_prob` for many units at once."""

    log_prob: LogProb

    def __call__(self, params: object, units: Units) -> PerCell:
        def one(unit: Units) -> Array:
            row = {name: value for name, value in unit.items() if name != _HISTORY}
            value = self.log_prob(params, unit[_HISTORY], row)
            require_numbers("log_prob", value)
            if (value := jnp.asarray(value)).size != 1:
                raise InputError(
                    f"log_prob must return one number for a history, not the shape {value.shape}. "
                    "Sum the terms of the lists or occasions."
                )
            return value.reshape(())

        return jax.vmap(one)(units)


@dataclass(frozen=True)
class _Terms:
    function: Checked

    def __call__(self, x: Vector, sample: Sample) -> Terms:
        own = {name: jnp.asarray(values)[sample.pattern] for name, values in sample.tables.items()}
        empty = jnp.zeros((n_patterns_of(sample.tables), sample.history.shape[1]))
        unseen = self.function(x, {**sample.tables, _HISTORY: empty})
        history = self.function(x, {**own, _HISTORY: sample.history})
        return Terms(history, jnp.log(one_minus_exp(unseen)), unseen)


@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A checked `log_prob`, and the units with which it was traced."""

    function: Checked
    parameters: Parameters
    units: Units
    log_prob: LogProb  # The user's, which `function` holds only weakly.

    @classmethod
    def of(cls, log_prob: LogProb, parameters: Parameters, table: HistoryTable) -> Self:
        """Trace the function with a `row` that has every other numeric column."""
        rest = table.frame[[name for name in table.others if name != _HISTORY]]
        columns: Any = as_arrays(rest)[0]
        units = {name: np.nan_to_num(values) for name, values in columns.items()}
        units[_HISTORY] = (table.values == 1).astype(float)
        units = with_spare_patterns(units)  # Their number is part of the function's fingerprint.
        function, _ = flattened("log_prob", log_prob, parameters, units, rest, adapt=_EachUnit)
        return cls(function, parameters, units, log_prob)

    def columns_read(self) -> list[str]:
        """Find the columns on which the function's value depends."""
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(lambda units: self.function(self.parameters.start, units))
            are_used = inputs_used(traced(self.units))
        used = dict(zip(sorted(self.units), are_used, strict=True))
        return [name for name in self.units if used[name] and name != _HISTORY]


@dataclass(frozen=True, kw_only=True, eq=False)
class FunctionModel(HistoryModel):
    """The model of a user's function, whose x is the parameters themselves."""

    traced: TracedFunction

    @classmethod
    def of(cls, traced: TracedFunction, rows: HistoryRows) -> Self:
        """Build the model. A column that it does not read is all zero, and splits no pattern."""
        first, parameters = rows.first_of_pattern, traced.parameters
        tables = {name: np.zeros(len(first)) for name in traced.units if name != _HISTORY}
        tables |= {name: np.asarray(v, dtype=float)[first] for name, v in rows.covariates.items()}
        name = getattr(traced.log_prob, "__name__", "")
        return cls(
            name=name if name.isidentifier() else "log_prob",
            classes=HistoryClasses.of(len(rows.lists)),
            n_patterns=len(first),
            terms=TracedTerms(_Terms(traced.function)),
            tables=tables,
            coordinates=parameters.coordinates,
            feasible=parameters.feasible,
            start=parameters.start,
            traced=traced,
        )

    def encode(self, histories: Histories) -> Array:
        return histories.astype(float)

    def refreshed(self, x: Vector, same: Callable[[Self], bool]) -> Self:
        def with_function(function: Checked) -> Any:
            traced = replace(self.traced, function=function)
            return replace(self, traced=traced, terms=TracedTerms(_Terms(function)))

        old, units = self.traced.function, self.traced.units
        return with_function(old.refreshed(x, units, lambda new: same(with_function(new))))

    def describe(self, cells: Cells) -> Fingerprint:
        """Identify the function by its values at two points that owe nothing to the start."""
        point = 0.5 + 0.3 * generic_vector(len(self.start))
        points = np.clip([point, -2 * point], *self.feasible.interior)
        found = [self.terms(point, self.sample(cells, None)) for point in points]
        count = len(cells.weight)
        return {
            OWN_CODE: "yes",
            "the restrictions": settings(*jax.tree.leaves(self.feasible)),
            "log_prob": checksums((np.r_[t.history[:count], t.unseen] for t in found), 1e-9),
        }

    def check_mass(self, x: Vector, where: str) -> None:
        """Refuse a function whose probabilities do not add up to one, if they can be listed."""
        if not (room := _MOST_SUMMED >> self.n_lists):
            return
        patterns = np.arange(self.n_patterns)[:: -(-self.n_patterns // room)]
        x = np.clip(x, *self.feasible.interior)
        with np.errstate(over="ignore"):
            mass = np.exp(self.table(x, None, all_histories(self.n_lists), patterns)[0]).sum(axis=1)
        if (wrong := abs(mass - 1) > _MASS_ERROR).any():
            raise InputError(
                f"The probabilities of all {2**self.n_lists:,} histories must add up to one, but "
                f"log_prob gives {mass[wrong][0]:.6g} at {where}. Return the log of the plain "
                "probability, also for the history of all zeros: capjax conditions on being seen."
            )

    def expected_information(self, x: Vector, basis: Basis, units: PerPattern) -> Matrix:
        """Sum over the units the covariance of the score of log P(h) among the seen."""
        size = 2**self.n_lists
        if size * self.n_patterns > _MOST_SCORES:
            raise too_many_histories("The expected information", self, 'the "observed" one')
        step = min(size, _HISTORIES_AT_ONCE)
        blocks = (histories_of(low + np.arange(step), self.n_lists) for low in range(0, size, step))
        moments = partial(_score_moments, self.traced.function, self.n_patterns, x, self.tables)
        parts = (moments(block.astype(float)) for block in blocks)
        mass, first, second = reduce(partial(jax.tree.map, np.add), parts)
        mean = first / mass[:, None]
        covariance = second / mass[:, None, None] - mean[:, :, None] * mean[:, None]
        return basis.T @ np.tensordot(units, covariance, 1) @ basis


@compiled(static=2)
def _score_moments(
    function: Checked, n_patterns: int, x: Vector, tables: Mapping[str, Array], histories: Array
) -> tuple[Array, Array, Array]:
    """For each pattern, sum P, P s and P s s' over these histories but the empty one."""

    def of_pattern(pattern: Array) -> tuple[Array, Array, Array]:
        def log_prob(x: Vector, history: Array) -> Array:
            unit = {name: values[pattern] for name, values in tables.items()} | {_HISTORY: history}
            return function(x, jax.tree.map(lambda value: value[None], unit))[0]

        values, scores = jax.vmap(jax.value_and_grad(log_prob), (None, 0))(x, histories)
        chance = jnp.where(histories.any(axis=1), jnp.exp(values), 0.0)
        scores = jnp.where(chance[:, None] > 0, scores, 0.0)
        return chance.sum(), chance @ scores, (scores.T * chance) @ scores

    return jax.lax.map(of_pattern, jnp.arange(n_patterns))


def too_many_histories(what: str, model: HistoryModel, instead: str) -> InputError:
    """Word the refusal of a method that lists every history."""
    each = f" for each of {model.n_patterns:,} sets of covariates" * (model.n_patterns > 1)
    return InputError(
        f"{what} needs all {2**model.n_lists:,} histories of the {model.n_lists} lists{each}, "
        f"which is too many. Use {instead}."
    )
