"""What inference needs of a model: to solve, reweight, restrict, differentiate and diagnose it."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np

from capjax.problems.causes import Cause
from capjax.problems.design import Design, cell_gradients, weighted_gram
from capjax.solvers.control import Control
from capjax.solvers.methods import Method
from capjax.solvers.solution import Solution
from capjax.solvers.status import Status
from capjax.tolerances import FLAT_SHARE
from capjax.typing import (
    Array,
    Basis,
    Float,
    Mask,
    Matrix,
    PerCell,
    Scalar,
    Starts,
    Vector,
)

STATIC = {"static": True}  # Marks a field of a problem that is compiled in.


class WarmStart(NamedTuple):
    """Where a replicate starts."""

    x: Vector
    # If given, the maximum is near enough for quasi-Newton steps from this inverse information. The
    # solution then has no value, information or direction.
    covariance: Matrix | None = None
    # For those steps: the error that may remain, in standard errors.
    tolerance: Scalar | None = None
    # If given, a regression's fit is of use only should it reach this value. See `Newton.target`.
    target: Scalar | None = None


class Diagnosis(NamedTuple):
    """How a fit ended, and the shape of the objective there."""

    status: Status  # The solver's, corrected by what is known of the model.
    basis: Basis  # Well-scaled directions in which x is free. Inference works in these coordinates.
    # The information of the problem's `information_kind`, in those coordinates.
    information: Float[Array, "free free"]
    # Orthonormal directions in which the information has vanished. There may be none.
    flat: Float[Array, "free directions"]
    direction: Vector  # At a boundary, the way in which x diverges; otherwise zero.
    causes: tuple[Cause, ...] = ()

    def is_flat(self, gradients: Float[Array, "n free"]) -> Mask:
        """Say whether each quantity changes along a flat direction, and so is not identified."""
        along = np.linalg.norm(gradients @ self.flat, axis=1)
        return along > FLAT_SHARE * np.linalg.norm(gradients, axis=1)


class RowDerivatives(NamedTuple):
    """The derivatives of each cell's term, for one unit of weight, through its m predictors."""

    # For each predictor, its derivatives in the free coordinates that belong to it.
    jacobian: tuple[Design, ...]
    score: Float[Array, "cells m"]  # The derivatives of the term in the predictors.
    # The information in the predictors. None if the model has none, and so no leverages.
    weight: Float[Array, "cells m m"] | None
    total: PerCell  # The weight of each cell in the objective.
    # What the predictors' own second derivatives add to the observed information.
    curvature: Array | float = 0.0

    @property
    def owner(self) -> np.ndarray:
        """The predictor that each free coordinate belongs to."""
        return np.repeat(np.arange(len(self.jacobian)), [block.width for block in self.jacobian])

    @property
    def working_weight(self) -> Float[Array, "cells m m"]:
        """The `weight` of a model that is known to have predictors."""
        assert self.weight is not None
        return self.weight

    def chain(self, slopes: Array, cell: Array) -> Float[Array, "n free"]:
        """Turn (n, m) derivatives in these cells' predictors into ones in free coordinates."""
        return cell_gradients(jax.tree.map(lambda v: v[..., cell], self.jacobian), list(slopes.T))

    def information(self) -> Float[Array, "free free"]:
        """Sum J'WJ over the cells."""
        weights = self.working_weight.transpose(1, 2, 0) * self.total
        return weighted_gram(self.jacobian, list(weights)) + self.curvature


class Refittable(Protocol):
    """Something that can be maximised again on the host."""

    def refit(self, starts: Starts) -> Solution:
        """Maximise from points near the maximum and, should those fail, from the default starts."""


class Problem(Refittable, Protocol):
    """An objective with its data: a pytree whose arrays are leaves and settings are static."""

    # The kernel's own methods. The first is the default, and verifies the work of all others.
    methods: ClassVar[tuple[str, ...]]
    # Whether its solver forms the "observed" or the "expected" information.
    information_kind: ClassVar[str]

    def solve(self, start: WarmStart) -> Solution:
        """Maximise by the default method from a nearby point. Pure JAX, for `vmap`."""

    def maximize(self, starts: Starts, method: str, control: Control) -> Solution:
        """Maximise on the host by one of `methods`, and verify. Later starts are fall-backs."""

    def explore(self, starts: Starts, method: Method, control: Control) -> Iterator[Solution]:
        """Yield the unverified end of any other method, and of further attempts if asked for."""

    def rival_starts(self, x: Float[Array, "ends dim"]) -> tuple[Mask, Starts]:
        """Say which ends at a boundary may be lower peaks, and return starts that would tell."""
        return np.zeros(len(x), dtype=bool), []

    def reweighted(self, weight: PerCell) -> Self:
        """Return the same model with these weights on its cells, traced or not."""

    def restricted(self, row: Vector, value: float) -> Refittable:
        """Return the same model subject to row @ x = value."""

    def rows(self, x: Vector, basis: Basis, information: str) -> RowDerivatives:
        """Differentiate each cell's term, with the "observed" or the "expected" information."""

    def diagnose(self, solution: Solution) -> Diagnosis:
        """Find a solution's final status, its flat directions and their causes."""
