"""The `Problem` of a family whose parameters have linear predictors."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from capjax.errors import InputError
from capjax.families import derivatives
from capjax.families.family import Family, may_have_peaks, with_power_links
from capjax.families.rowwise import rowwise
from capjax.problems.protocol import (
    Diagnosis,
    Problem,
    Refittable,
    RowDerivatives,
    WarmStart,
)
from capjax.problems.regression import maximize as fits
from capjax.problems.regression.data import (
    GroupedData,
    PaddedData,
    pad,
    reduce_blocks,
    standard_shape,
)
from capjax.problems.regression.diagnosis import diagnose, ridge_or_boundary
from capjax.problems.regression.likelihood import (
    RegressionSpec,
    design_gram,
    fitted_weight,
    folded_gram,
    null_projector,
)
from capjax.problems.regression.objective import gradient, objective
from capjax.remedies import control_setting
from capjax.runtime.compiling import padded
from capjax.runtime.loops import if_any
from capjax.solvers.bfgs import BFGS
from capjax.solvers.control import Control
from capjax.solvers.external.driver import run_external
from capjax.solvers.feasible_set import FeasibleSet
from capjax.solvers.linear import generic_vector, norm
from capjax.solvers.loop import iterate_each
from capjax.solvers.methods import SCIPY_GLOBAL, Method
from capjax.solvers.newton import Marquardt
from capjax.solvers.preconditioner import Preconditioner
from capjax.solvers.solution import Solution
from capjax.solvers.status import CONCLUSIVE, TOLERANCE_MET, UNSTARTED, Status
from capjax.tolerances import FLAT_SHARE, value_margin
from capjax.typing import Array, Basis, Float, Mask, Matrix, PerCell, Scalar, Starts, Vector

SCORING = {"newton": "observed", "irls": "expected", "bhhh": "outer"}
"""The methods that are Newton's with one kind of information."""

_LONGEST_MOVE = 6.0  # Beyond this change in a predictor, a vanishing gradient could mean a plateau.
_APART = 16.0  # The range of a predictor plus its widest gap, if some cells have diverged.
_WIDE = 32  # From this many columns on, X'X costs more than all of a replicate's gradients.
_FOLDS_A_COLUMN = 2  # Enough that the folded cells of a design of full rank have it too.
_FIRST_LEVEL_STEP = 0.25
_RIDGE_STEPS = 5  # They move a predictor by 3. A ridge is level this far on both sides.
_PLATEAU_STEPS = 8  # They move it by 12, past any moderate value.
_GLOBAL_WIDTH = 5.0  # How far a global method searches, in root-mean-square change of a predictor.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class RegressionProblem(Problem):
    """Weighted cells with orthonormal columns. On the host, x leaves out the padding columns."""

    spec: RegressionSpec
    data: PaddedData

    methods: ClassVar[tuple[str, ...]] = ("newton",)
    information_kind: ClassVar[str] = "observed"

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def cells(self) -> GroupedData:
        """The cells without their padding, on the host."""
        return self.data.trimmed()

    def with_data(self, data: PaddedData) -> Self:
        return replace(self, data=data)

    def default_starts(self) -> Iterator[Vector]:
        """Yield the starts of a fit of new data, in order."""
        return fits.default_starts(self.family, self.cells)

    def solve(self, start: WarmStart) -> Solution:
        """Run Newton's method under the spec's control, or BFGS if the start has a covariance."""
        xp = start.x.__array_namespace__()
        aliased = xp.zeros_like(start.x)
        if start.covariance is not None:
            return self._quasi_newton(start, self._aliased() if self.spec.check_rank else aliased)
        end = fits.newton_from_declared(self.spec, self.data, start.x, start.target)
        if self.spec.check_rank:  # A verified maximum has full rank.
            aliased = if_any(~end.ended(Status.CONVERGED), self._aliased, aliased)
        gain = xp.where(end.ended(Status.CONVERGED), end.gain, 0.0)
        end = end.polished()._replace(value=end.value + gain / 2)
        return ridge_or_boundary(self.family, self.data.cells, end)._replace(aliased=aliased)

    def maximize(self, starts: Starts, method: str, control: Control) -> Solution:
        """Try the default starts after the given ones, since a far plateau proves no boundary."""
        spec = replace(self.spec, control=control)
        enough = (Status.CONVERGED, *TOLERANCE_MET)
        if not starts:
            return self._along_plateau(self._search_defaults(spec, enough))
        end = fits.search(spec, self.data, starts)
        limited = control.max_iter == 0 or (control.max_iter and end.ended(Status.MAX_ITER))
        if limited or end.ended(*enough, *UNSTARTED):
            return end
        return fits.better(end, self._search_defaults(spec, enough))

    def refit(self, starts: Starts) -> Solution:
        spec = replace(self.spec, control=Control(), check_rank=False)
        end = fits.search(spec, self.data, starts) if starts else None
        if end is None or not end.ended(Status.CONVERGED):
            thorough = end is None or self.rival_starts(end.x[None])[0][0]
            fresh = self._search_defaults(spec, (Status.CONVERGED,) if thorough else CONCLUSIVE)
            end = fresh if end is None else fits.better(end, fresh)
        return end.polished()

    def explore(self, starts: Starts, method: Method, control: Control) -> Iterator[Solution]:
        if control.batch_size is not None:
            raise InputError(
                f"Equal rows are merged here, so {control_setting('batch_size')} does not apply."
            )
        spec = replace(self.spec, control=control)
        if isinstance(method, str) and method in SCORING:
            spec = replace(spec, information=SCORING[method])
            enough = (*CONCLUSIVE, *TOLERANCE_MET)
            found = fits.search(spec, self.data, starts, enough) if starts else None
            yield found or self._search_defaults(spec, enough)
            return
        evaluating = replace(spec, control=Control(max_iter=0, trace=control.trace))
        first = self._first_finite(evaluating, starts or list(self.default_starts()))
        if not np.isfinite(first.value):
            yield first
        elif method == "marquardt":
            yield fits.fit_from(spec, self.data, first.x, Marquardt)
        else:
            yield self._by_external(first, method, control)

    def rival_starts(self, x: Float[Array, "ends dim"]) -> tuple[Mask, Starts]:
        """Doubt ends whose cells diverge apart, which several parameters can explain in rival ways.

        No rival has been seen in simulation where the predictors diverge in all cells alike. A
        distribution that declares its own starts has tried them already.
        """
        further = self.data.used[self.data.cells.widths[0] :].any()
        if not further or self.family.distribution.starts:
            return super().rival_starts(x)
        apart = np.any([_are_apart(changes) for changes in self.cells.changes(x)], axis=0)
        return apart, list(self.default_starts())

    def reweighted(self, weight: PerCell) -> Self:
        """Replace the weights. On the host they need no padding."""
        if isinstance(weight, np.ndarray):
            weight = padded(weight, *weight.shape[:-1], len(self.data.cells.y))
        return replace(self, data=self.data.reweighted(weight))

    def restricted(self, row: Vector, value: float) -> Refittable:
        """Rotate the columns so that one carries row @ x, and move that one to the offset."""
        cells = self.cells
        origin = row * value / (row @ row)
        blocks = [scipy.linalg.null_space(part[None]) for part in cells.split(row)]
        designs = tuple(d.transformed(b) for b, d in zip(blocks, cells.designs, strict=True))
        cells = cells._replace(designs=designs, offsets=cells.predictors(origin))
        problem = self.with_data(pad(cells, self.data.shape))
        return _Reparametrized(problem, origin, scipy.linalg.block_diag(*blocks))

    def rows(self, x: Vector, basis: Basis, information: str) -> RowDerivatives:
        """Differentiate by cell, with zeros outside the likelihood. The basis is the identity."""
        cells = self.cells
        fitted = fitted_weight(self.family, cells) > 0
        inside = cells if fitted.all() else cells.take(fitted)
        function = derivatives.INFORMATION[information]
        _, scores, weights = rowwise(
            function, self.family.given(inside.row), inside.y, inside.predictors(x)
        )
        score = np.zeros((len(fitted), len(scores)))
        weight = np.zeros((len(fitted), len(scores), len(scores)))
        score[fitted] = np.transpose(scores)
        weight[fitted] = np.moveaxis(np.array(weights), -1, 0)
        return RowDerivatives(cells.designs, score, weight, cells.weight)

    def diagnose(self, solution: Solution) -> Diagnosis:
        return diagnose(self.family, self.cells, solution)

    def _search_defaults(self, spec: RegressionSpec, enough: Collection[Status]) -> Solution:
        return fits.search(spec, self.data, None, enough)

    def _along_plateau(self, end: Solution) -> Solution:
        """Follow a user's law to its boundary, if its profile is level to one side only.

        It may reach its supremum, to rounding, at moderate parameters. That looks like a ridge.
        """
        has_no_ends = not with_power_links(self.family)  # A walk could leave such a link's range.
        if not (may_have_peaks(self.family) and has_no_ends and end.ended(Status.SINGULAR)):
            return end
        flat = np.linalg.eigh(end.information)[1][:, 0]
        short, long = sorted((self._level_path(end, sign * flat) for sign in (1, -1)), key=len)
        if not len(short) <= _RIDGE_STEPS < len(long):
            return end
        far = fits.fit_from(replace(self.spec, control=Control(max_iter=0)), self.data, long[-1])
        step = long[-1] - long[-2]
        far = far._replace(
            direction=step / np.linalg.norm(step), trace=end.trace, n_iter=end.n_iter
        )
        return far.with_status(Status.BOUNDARY)

    def _level_path(self, end: Solution, direction: Vector) -> list[Vector]:
        """Walk on in growing steps, for as long as the profile stays as high as at the end."""
        path, step = [end.x], _FIRST_LEVEL_STEP * direction
        held = np.eye(len(step))[np.abs(step).argmax()]
        while len(path) <= _PLATEAU_STEPS:
            ahead = path[-1] + step
            found = self.restricted(held, float(held @ ahead)).refit([ahead])
            if not found.value > end.value - value_margin(end.value):
                break
            step = 1.5 * (found.x - path[-1])
            path.append(found.x)
        return path

    def _first_finite(self, spec: RegressionSpec, starts: Starts) -> Solution:
        for start in starts:
            if np.isfinite((end := fits.fit_from(spec, self.data, start)).value):
                break
        return end

    def _by_external(self, first: Solution, method: Method, control: Control) -> Solution:
        """Run optax or SciPy. One factor gives all the orthonormal columns a curvature near one."""
        cells = self.cells
        data = pad(cells, standard_shape(len(cells.y), cells.widths))
        curvature = max(np.abs(np.diag(first.information)).max(initial=0.0), 1.0)
        width = _GLOBAL_WIDTH if method in SCIPY_GLOBAL else 1
        basis = width * np.eye(len(data.used))[:, data.used]
        everywhere = FeasibleSet.everywhere(len(basis))
        origin = data.expand(first.x)
        preconditioner = Preconditioner.about(origin, basis, 1 / curvature, everywhere)
        end = run_external(_log_likelihood, (self.spec, data), preconditioner, method, control)
        return end.relocated(data.shrink)

    def _aliased(self) -> Vector:
        """Find a generic direction that moves no fitted cell, as when a resample lacks a level."""
        xp = self.data.weight.__array_namespace__()

        def null_vector(gram: Matrix) -> Vector:
            direction = null_projector(gram) @ (generic_vector(gram.shape[-1]) * self.data.used)
            return xp.where(norm(direction)[..., None] > FLAT_SHARE, direction, 0.0)

        def exact() -> Vector:
            return null_vector(reduce_blocks(partial(design_gram, self.family), self.data))

        if xp is np:
            return null_vector(design_gram(self.family, self.data.cells))
        count, widths = self.data.shape
        if max(widths) < _WIDE or count < 4 * _FOLDS_A_COLUMN * max(widths):
            return exact()
        hint = null_vector(folded_gram(self.family, self.data.cells, _FOLDS_A_COLUMN * max(widths)))
        return if_any(hint.any(), exact, hint)

    def _quasi_newton(self, start: WarmStart, aliased: Vector) -> Solution:
        xp, cells = start.x.__array_namespace__(), self.data.cells
        data = cells if xp is np else self.data

        def solver_of(own: tuple[PerCell, Matrix, Scalar]) -> BFGS:
            weight, covariance, tolerance = own
            return BFGS(
                partial(gradient, self.spec, data.reweighted(weight)), covariance, tolerance
            )

        assert start.covariance is not None
        assert start.tolerance is not None
        own = cells.weight, start.covariance, start.tolerance
        end = iterate_each(solver_of, own, start.x, Control())
        doubtful = cells.largest_change(end.x - start.x) > _LONGEST_MOVE
        if self.spec.check_rank:  # A unit outside the fit window may be left without a predictor.
            doubtful |= cells.largest_change(aliased) > FLAT_SHARE
        is_stalled = (doubtful & (cells.weight > 0)).any(axis=-1)
        status = xp.where(is_stalled, Status.STALLED.code, end.status)
        return end._replace(status=status, direction=xp.zeros_like(end.x), aliased=aliased)


class _Reparametrized(NamedTuple):
    """A problem in z, refitted as one in x = origin + B z, for an orthonormal block-diagonal B."""

    problem: RegressionProblem
    origin: Vector
    basis: Basis

    def refit(self, starts: Starts) -> Solution:
        end = self.problem.refit([x @ self.basis for x in starts])
        return end._replace(x=self.origin + self.basis @ end.x)


def _are_apart(predictors: Float[Array, "ends cells"]) -> Mask:
    """Look for the gap that a diverging level leaves, and a strong covariate does not."""
    spread = np.ptp(predictors, axis=1)
    wide = 2 * spread > _APART
    spread[wide] += np.diff(np.sort(predictors[wide]), axis=1).max(axis=1, initial=0.0)
    return spread > _APART


def _log_likelihood(x: Vector, model: tuple[RegressionSpec, PaddedData]) -> Scalar:
    """Return the objective with its gradient attached, as the loop over blocks has no reverse."""
    constant = jax.lax.stop_gradient(x)
    found = objective(*model).evaluate(constant)
    return found.value + jnp.nan_to_num(found.gradient) @ (x - constant)
