"""The sampler that hands the runner each replicate of a model of capture histories."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from capjax.popsize.lists.fit import ListsFit
from capjax.popsize.lists.model import Cells, capacity_for
from capjax.popsize.lists.problem import HistoryProblem
from capjax.popsize.lists.samples import Samples
from capjax.popsize.lists.terms import Face, Sample, with_spare_patterns
from capjax.problems.function.members import cost_of
from capjax.problems.function.objective import shapes_of
from capjax.problems.protocol import WarmStart
from capjax.resampling.refits import Batch, Refitter, Statistic, plan_refits, retreated
from capjax.resampling.runs.run import Run
from capjax.resampling.streams import CellCounts
from capjax.runtime.batching import Footprint
from capjax.runtime.devices import on_every_device
from capjax.solvers.cones import null_space
from capjax.solvers.preconditioner import Preconditioner
from capjax.typing import Array, Flag, Index, PerCell, Starts, Vector

_MOST_REMEMBERED = 2**22  # The entries of all the faces that are kept for samples like them.
_RETREAT_STEPS = 200


class _Draw(NamedTuple):
    """One replicate's cells; and for a log-linear model its face, with coordinates on that."""

    pattern: Index
    history: Array
    weight: PerCell
    is_complete: Flag
    face: Face | None = None
    preconditioner: Preconditioner | None = None


def _apply(problem: HistoryProblem, draw: _Draw) -> tuple[HistoryProblem, Flag]:
    sample = Sample(problem.sample.tables, draw.face, draw.pattern, draw.history)
    about = problem.preconditioner if draw.face is None else draw.preconditioner
    return replace(problem, data=sample, weight=draw.weight, preconditioner=about), draw.is_complete


def ordinary_start(fit: ListsFit) -> Vector:
    """Return the estimate; or for a boundary that is not known exactly, a point on the way."""
    x, direction = fit.solution.x, fit.solution.direction
    if fit.converged or fit.limit.face is not None:
        return x
    smooth = fit.problem.smooth
    path = x - np.linspace(0, 1, _RETREAT_STEPS)[1:, None] * direction
    found = retreated(np.clip(path, *smooth.feasible.interior), fit.solution.value, smooth.value)
    return fit.model.start if found is None else found


class HistorySampler:
    """Cells are drawn on the host, which also finds the limit of each set of empty cells."""

    def __init__(self, fit: ListsFit, samples: Samples, run: Run, statistic: Statistic) -> None:
        self._model = model = fit.model
        self._samples = samples
        self._start = ordinary_start(fit)
        source = samples.source
        self._capacity = capacity_for(min(len(source.law.y), source.size.likely_most))
        self._is_exact = fit.limit.face is not None
        shared = replace(fit.problem, feasible=model.feasible)
        shared = shared if self._is_exact else shared.about(self._start)
        tables = with_spare_patterns(model.tables, closely=True)
        shared = replace(shared, data=Sample(tables, None, *[np.zeros(0)] * 2), weight=None)
        apply = Partial(_apply, replace(shared, n_rows=0))

        dim = len(self._start)
        listed = fit.limit.face.possible.size if fit.limit.face else 0
        values = listed + (self._capacity + model.n_patterns) * (1 if listed else model.n_lists)
        cost = cost_of((model.terms, statistic, self._capacity, shapes_of(apply)), values, dim)
        footprint = Footprint(32 * dim * (values + 4 * dim), 16 * (values + 4 * dim**2), cost)
        self.plan = plan_refits(run, footprint, dim)
        self._apply = apply if self.plan.on_host else on_every_device(apply, run.mesh)
        room = _MOST_REMEMBERED // (listed + 8 * dim**2)
        self._on_face = functools.lru_cache(room)(self._face_of)

    def inputs(self, low: int, high: int) -> Batch:
        parts = map(self._draws, self._samples.tallies(low, high))
        draws = jax.tree.map(lambda *values: np.concatenate(values), *parts)
        start = np.tile(self._start, (high - low, 1))
        return Batch(self._apply, draws, WarmStart(start), np.ones(len(self._start), dtype=bool))

    def replay(self, i: int) -> tuple[HistoryProblem, Starts]:
        cells = self._samples.replicate(i)
        anchor = self._start if self._is_exact else self._model.start
        return self._model.problem(cells, self._model.limit(cells), anchor), [self._start]

    def _draws(self, drawn: CellCounts) -> _Draw:
        """Lay out each sample's cells, and pad them with copies of the last."""
        held = drawn.counts > 0
        n_held = held.sum(axis=1, keepdims=True)
        places = np.arange(self._capacity)
        order = np.argsort(~held, axis=1, kind="stable")
        cell = np.take_along_axis(order, np.minimum(places, n_held - 1).clip(min=0), axis=1)
        weight = np.take_along_axis(drawn.counts, cell, axis=1) * (places < n_held)
        y = drawn.y.astype(np.intp)
        history = self._model.encode(self._samples.histories(y))[cell]
        pattern = drawn.pattern.astype(np.intp)
        draws = _Draw(pattern[cell], history, weight.astype(float), n_held[:, 0] <= self._capacity)
        if not self._is_exact:
            return draws
        keys = [(pattern[own].tobytes(), y[own].tobytes()) for own in held]
        position = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        which = np.array([position[key] for key in keys])
        found = [self._on_face(*key) for key in position]
        face, about = jax.tree.map(lambda *values: np.stack(values)[which], *found)
        return draws._replace(face=face, preconditioner=about)

    def _face_of(self, pattern: bytes, y: bytes) -> tuple[Face | None, Preconditioner]:
        """Find the face of some filled cells. Any orthonormal basis of it serves as coordinates."""
        model = self._model
        histories = self._samples.histories(np.frombuffer(y, np.intp))
        cells = Cells(np.frombuffer(pattern, np.intp), histories, np.ones(len(histories)))
        limit = model.limit(cells)
        padding = np.eye(len(self._start))[model.feasible.lower == model.feasible.upper]
        basis = null_space(np.vstack([limit.span.T, padding]))
        feasible = limit.feasible(model.feasible, self._start)
        face = with_spare_patterns(limit.face, closely=True)
        return face, Preconditioner.about(self._start, basis, 1.0, feasible)


def refitter(fit: ListsFit, samples: Samples, run: Run, statistic: Statistic) -> Refitter:
    """Prepare the refits of the model to each sample."""
    sampler = HistorySampler(fit, samples, run, statistic)
    return Refitter(fit.problem, fit.coordinates.matrix, sampler, run, statistic)
