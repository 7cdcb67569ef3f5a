"""SciPy's optimisers, under the stopping rules and the trace of capjax's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from capjax.solvers.active_set import Report
from capjax.solvers.control import Control
from capjax.solvers.external.optax_solver import SMALL_GRADIENT
from capjax.solvers.methods import SCIPY_GLOBAL, SCIPY_LOCAL
from capjax.solvers.status import Status
from capjax.typing import Scalar, Vector

_LIMITS = dict(zip(SCIPY_LOCAL + SCIPY_GLOBAL, (500, 500, 5000, 300, 300), strict=True))


@dataclass
class ScipySolver:
    """A run of one of SciPy's methods from the origin, on an objective of curvature about one."""

    evaluate: Callable[[Vector], tuple[Scalar, Vector]]  # The value and the gradient at a point.
    report: Report
    control: Control
    # The start, and the best point after each iteration.
    points: list[Vector] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    _status: Status | None = None
    _start_value: float = math.nan

    def run(self, method: str, low: Vector, high: Vector) -> Status:
        """Search, from `low` to `high` if the method is global, and return an unverified status."""
        origin = np.zeros(len(low))
        self._start_value = float(self.evaluate(origin)[0])
        self._record(origin)
        limit = _LIMITS[method] if self.control.max_iter is None else self.control.max_iter
        if self._status is None and limit > 0:
            with np.errstate(all="ignore"):
                self._dispatch(method, origin, list(zip(low, high, strict=True)), limit)
        spent = len(self.points) > limit or limit == 0
        return self._status or (Status.MAX_ITER if spent else Status.CONVERGED)

    def _dispatch(self, method: str, origin: Vector, box: list[tuple], limit: int) -> None:
        def value(x: Vector) -> float:
            return self._loss(x)[0]

        def watch(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            if self._record(intermediate_result.x) or len(self.points) > limit:
                raise StopIteration

        # SciPy's own seeding takes 32 bits.
        seed = self.control.seed
        seed = seed if seed < 2**32 else int(np.random.SeedSequence(seed).generate_state(1)[0])
        shared: dict[str, Any] = {"x0": origin, "callback": watch}
        if method == "annealing":  # It calls back at each new best point, which counts as a step.
            shared["callback"] = lambda x, *_: self._record(x) or len(self.points) > limit
            local = {"method": "L-BFGS-B", "jac": lambda x: self._loss(x)[1], "bounds": box}
            options: dict[str, Any] = {"seed": seed, "minimizer_kwargs": local}
            scipy.optimize.dual_annealing(value, box, maxiter=limit, **options, **shared)
        elif method == "differential-evolution":
            options = {"seed": seed, "polish": False, "tol": 0, "atol": 1e-6}
            scipy.optimize.differential_evolution(value, box, maxiter=limit, **options, **shared)
        elif method == "nelder-mead":
            simplex = np.vstack([origin, (self.control.step_size or 0.5) * np.eye(len(origin))])
            options = {"initial_simplex": simplex, "maxiter": limit + 1, "fatol": 1e-10}
            scipy.optimize.minimize(value, method=method, options=options, **shared)
        else:
            options = {"maxiter": limit, "gtol": SMALL_GRADIENT}
            scipy.optimize.minimize(self._loss, method=method, jac=True, options=options, **shared)

    def _loss(self, x: Vector) -> tuple[float, Vector]:
        """Return the fall from the start and its gradient, or 1 + x'x where it is undefined."""
        value, gradient = self.evaluate(x)
        if not np.isfinite(value):
            return 1 + float(x @ x), 2 * x
        return self._start_value - float(value), -np.nan_to_num(gradient)

    def _record(self, x: Vector) -> bool:
        """Note an iteration, and say whether one of the user's tolerances is met."""
        reported, gradient = self.report(*self.evaluate(x))
        value = float(reported)
        moved = bool(self.points) and not np.array_equal(x, self.points[-1])
        change = abs(value - self.values[-1]) if moved else math.inf
        self.points.append(np.array(x))
        self.values.append(value)
        for met, status in (
            (change < self.control.rtol * abs(value), Status.SMALL_RELATIVE_CHANGE),
            (change < self.control.atol, Status.SMALL_CHANGE),
            (np.linalg.norm(gradient) < self.control.gtol, Status.SMALL_GRADIENT),
        ):
            self._status = status if met else self._status
        return self._status is not None
