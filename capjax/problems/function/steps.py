"""Newton's steps under one preconditioner: for a fit, for traced code, or for many replicates."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from capjax.problems.function.objective import Surface, longest
from capjax.runtime.compiling import compiled
from capjax.runtime.planner import PLANNER, Cost
from capjax.solvers.active_set import ActiveSet
from capjax.solvers.control import Control
from capjax.solvers.loop import iterate, iterate_on_host
from capjax.solvers.newton import Marquardt, Newton, Objective, QuadraticModel
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution
from capjax.typing import Index, Integer, Matrix, Vector

ROUND = 50  # The most steps of Newton's method under one preconditioner.
_USUAL_PASSES = 10
_PASS = 7e-4  # The seconds that a pass on the host wastes,
_SECONDS_A_NUMBER = 1e-8  # and for each row and parameter, as every call gets fresh memory.
_NOTICEABLE = 0.03
_LOOP = 1.2  # The seconds of compiling the loop.

Along = Callable[[Vector, Matrix], QuadraticModel]  # As `Surface.along`.


class Round(NamedTuple):
    """At most `budget` steps in z, from zero.

    A solution's `state` is the active set. Its gradient and information are those in z, on that
    set's face.
    """

    method: str  # "marquardt", or any other for Newton's steps on the surface's information.
    control: Control
    budget: Integer | int

    def of_fit(self, surface: Surface, about: Preconditioner) -> Solution:
        """Iterate on the host, unless the compiled loop would repay itself.

        Only rounds that crawl, or whose data are long, count toward that. So an ordinary fit never
        compiles the loop, however often it is repeated.
        """
        settings, key = (self.method, self.control), surface.loop_key()
        if key is None:
            return self._on_host(surface, about)[0]
        each = _PASS + _SECONDS_A_NUMBER * longest(surface) * len(about.origin)
        cost = Cost((settings, key, about.inequalities.normals.shape), each, _LOOP)
        if PLANNER.compiles(cost, _USUAL_PASSES):
            return _compiled(*settings, self.budget, surface, about)
        end, passes = self._on_host(surface, about)
        if passes * each > _NOTICEABLE:
            PLANNER.record(cost, passes, "host")
        return end

    def _on_host(self, surface: Surface, about: Preconditioner) -> tuple[Solution, int]:
        """Iterate, and count the passes: rejected steps can outnumber the others twentyfold."""
        passes = itertools.count()

        def along(x: Vector, basis: Matrix) -> QuadraticModel:
            next(passes)
            return QuadraticModel(*(part[None] for part in surface.along(x[0], basis)))

        solver = self._solver(along, about)
        ends = iterate_on_host(lambda runs: solver, np.zeros((1, len(about.origin))), self.control)
        return next(_finished(ends, about).unstacked()), next(passes)

    def traced(self, surface: Surface, about: Preconditioner) -> Solution:
        """Iterate in compiled code."""
        zero = jax.numpy.zeros_like(about.origin)
        return _finished(iterate(self._solver(surface.along, about), zero, self.control), about)

    def of_members(
        self, members: Callable[[Index], Along], about: Preconditioner, count: int
    ) -> Solution:
        """Iterate on the host for several problems at once, given the derivatives of any."""

        def solver_of(runs: Index) -> ActiveSet:
            return self._solver(members(runs), about.of(runs))

        zeros = np.zeros((count, about.origin.shape[-1]))
        return _finished(iterate_on_host(solver_of, zeros, self.control), about)

    def _solver(self, along: Along, about: Preconditioner) -> ActiveSet:
        xp = about.basis.__array_namespace__()
        spare = ~about.basis.any(axis=-2)
        identity, factor = xp.eye(spare.shape[-1]), about.factor

        def scale(information: Matrix) -> Vector:
            diagonal = xp.abs(information.diagonal(axis1=-2, axis2=-1))
            largest = xp.maximum(diagonal.max(axis=-1, keepdims=True), 1.0)
            return xp.broadcast_to(largest, diagonal.shape)

        def evaluate(z: Vector) -> QuadraticModel:
            value, gradient, information = along(about.points(z), about.basis)
            information = factor[..., None, None] * information
            padding = identity * xp.where(spare, scale(information), about.damping)[..., None]
            return QuadraticModel(
                factor * value, factor[..., None] * gradient, information + padding
            )

        objective = Objective(
            evaluate, lambda z, step: xp.abs(step).max(axis=-1), scale, radius=2.0
        )
        newton = (Marquardt if self.method == "marquardt" else Newton)(objective, self.control)
        return ActiveSet(newton, about.inequalities, about.report, self.budget, 2 * ROUND)


@compiled(static=2)
def _compiled(
    method: str, control: Control, budget: Integer | int, surface: Surface, about: Preconditioner
) -> Solution:
    return Round(method, control, budget).traced(surface, about)


def _finished(end: Solution, about: Preconditioner) -> Solution:
    model = end.state.newton.model
    return end._replace(
        value=model.value / about.factor,
        gradient=model.gradient,
        information=model.information,
        direction=end.state.newton.direction,
        state=end.state.active,
    )
