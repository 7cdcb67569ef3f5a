"""`fit_arrays`: the whole fit as one pure JAX function."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from capjax.errors import InputError, choose
from capjax.families.catalogue import get_family
from capjax.families.family import Family
from capjax.families.options import configured, require_free
from capjax.families.traced.freezing import frozen
from capjax.popsize.counts.odds import can_determine, size_and_errors
from capjax.problems.design import DenseDesign
from capjax.problems.protocol import WarmStart
from capjax.problems.regression.data import GroupedData, PaddedData
from capjax.problems.regression.likelihood import RegressionSpec, fitted_weight
from capjax.problems.regression.maximize import default_starts
from capjax.problems.regression.objective import objective
from capjax.problems.regression.penalty import as_penalty
from capjax.problems.regression.problem import SCORING, RegressionProblem
from capjax.runtime.programs import jit
from capjax.runtime.tracing import explaining_derivatives
from capjax.solvers.control import Control, as_control
from capjax.solvers.status import Status
from capjax.typing import Array

PerParameter = Mapping[str, ArrayLike] | Sequence[ArrayLike | None] | ArrayLike | None


class ArrayFit(NamedTuple):
    """What `fit_arrays` returns: a pytree of arrays."""

    params: Array
    """The coefficients of all parameters, end to end."""
    cov: Array
    """The inverse of the observed information."""
    llf: Array
    estimate: Array
    """N: infinite if it has no finite estimate, and NaN if the fit failed."""
    se: Array
    status: Array
    """An integer code for `cj.Status.from_code`."""
    n_iter: Array

    @property
    def converged(self) -> Array:
        """Whether the fit reached a verified interior maximum."""
        return self.status == Status.CONVERGED.code


def fit_arrays(
    family: str | Family,
    y: ArrayLike,
    designs: PerParameter,
    *,
    weights: ArrayLike | None = None,
    offsets: PerParameter = None,
    columns: Mapping[str, ArrayLike] | None = None,
    fixed: Mapping[str, float] | None = None,
    max_count: int | None = None,
    censored_at: int | None = None,
    start: ArrayLike | None = None,
    method: str = "newton",
    penalty: str | None = None,
    control: Control | None = None,
) -> ArrayFit:
    """Fit a family to arrays. Usable under `jax.jit` and `jax.vmap`.

    It runs in its caller's floating-point mode: **wrap it in `jax.enable_x64(True)`** for results
    that match `estimate_popsize`. In float32 expect about four digits. It never warns, and bad
    values give a status and NaN, not an exception.

    Args:
        family: A name or a family object.
        y: The counts.
        designs: A (rows, columns) matrix for each parameter, as a sequence or a dict. One matrix is
            that of the first parameter. A parameter without one gets an intercept. An aliased
            column gets the coefficient zero and the status `singular`.
        weights: Frequency weights. A row of weight zero is ignored, so samples of different
            sizes can be padded to one shape.
        offsets: Vectors added to the linear predictors, given like `designs`.
        columns: A vector for each row datum that the family reads.
        fixed: As in `estimate_popsize`, as are `max_count` and `censored_at`. These are plain
            numbers, not traced ones.
        start: Coefficients, in the order of `params`.
        method: "newton", "irls" or "bhhh".
        penalty: None or "jeffreys".
        control: The settings of the iteration.

    >>> with jax.enable_x64(True):
    ...     y = jnp.array([[1, 1, 2, 1, 3], [1, 1, 1, 1, 1]])
    ...     fits = jax.vmap(lambda y: cj.fit_arrays("ztpoisson", y, jnp.ones((5, 1))))(y)
    ...     np.asarray(fits.estimate).round(2)
    array([7.79,  inf])
    """
    family = frozen(configured(get_family(family), columns, fixed, max_count, censored_at))
    information = SCORING[choose("method", method, SCORING)]
    spec = RegressionSpec(family, information, as_control(control), as_penalty(penalty))
    counts = jnp.asarray(y, dtype=float)
    if counts.ndim != 1:
        raise InputError(f"`y` must be a vector, not of shape {counts.shape}. Use jax.vmap.")
    rows = counts.shape
    matrices = _per_parameter(family, designs, "designs", jnp.ones((*rows, 1)))
    shifts = _per_parameter(family, offsets, "offsets", jnp.zeros(rows))
    weight = jnp.ones(rows) if weights is None else jnp.asarray(weights, dtype=float)
    expected = ("designs", matrices, 2), ("offsets", shifts, 1), ("weights", (weight,), 1)
    if missing := [name for name in family.reads if name not in (columns or {})]:
        raise InputError(f"{family.name} reads row data: pass columns={{{missing[0]!r}: ...}}.")
    row = {name: jnp.asarray(values, dtype=float) for name, values in (columns or {}).items()}
    for name, values, rank in (*expected, ("columns", tuple(row.values()), 1)):
        for shape in (v.shape for v in values if v.ndim != rank or v.shape[:1] != rows):
            raise InputError(
                f"`{name}` must have {rank} axes and {rows[0]} rows, not the shape {shape}."
            )
    size = sum(matrix.shape[1] for matrix in matrices)
    begin = None if start is None else jnp.asarray(start, dtype=float)
    if begin is not None and begin.shape != (size,):
        raise InputError(f"`start` must hold {size} coefficients, not the shape {begin.shape}.")
    cells = GroupedData(counts, weight, tuple(DenseDesign(m.T) for m in matrices), shifts, row)
    with explaining_derivatives():
        return _fit_cells(spec, cells, begin)


def _per_parameter(family: Family, given: Any, what: str, default: Array) -> tuple[Array, ...]:
    names = family.parameters
    if not isinstance(given, Mapping):
        is_list = isinstance(given, Sequence)
        is_list = is_list and all(v is None or hasattr(v, "shape") for v in given)
        values = list(given) if is_list else [given]
        if len(values) > len(names):
            raise InputError(f"`{what}` has {len(values)} entries for the parameters {names}.")
        given = dict(zip(names, values, strict=False))
    require_free(family, given, what)
    chosen = map(given.get, names)
    return tuple(default if value is None else jnp.asarray(value, float) for value in chosen)


@jit
def _fit_cells(spec: RegressionSpec, cells: GroupedData, start: Array | None) -> ArrayFit:
    """Do the work of `fit_arrays` on its checked arguments."""
    family = spec.family
    present = cells.weight != 0
    row = {name: jnp.where(present, v, v[present.argmax()]) for name, v in cells.row.items()}
    cells = jax.tree.map(lambda values: jnp.where(present, values, 0.0), cells)._replace(row=row)
    countable = (cells.y >= 1) & (cells.y % 1 == 0) & (cells.weight > 0)
    countable &= cells.y <= family.distribution.support(row).high
    if family.censored_at is not None:
        cells = cells._replace(y=jnp.minimum(cells.y, family.censored_at))
    finite = jnp.array([jnp.isfinite(values).all() for values in jax.tree.leaves(cells)]).all()
    valid = finite & (countable | ~present).all() & can_determine(family, cells.y, cells.weight)
    weight = fitted_weight(family, cells)
    weight = jnp.where(weight.sum() > 0, weight, cells.weight)

    bases = [_whitening(design.toarray(), weight / weight.sum()) for design in cells.designs]
    basis = jax.scipy.linalg.block_diag(*bases)
    used = jnp.diag(basis) != 0
    designs = tuple(design.transformed(b) for b, design in zip(bases, cells.designs, strict=True))
    cells = cells._replace(designs=designs)
    data = PaddedData(cells, jnp.asarray(cells.y.size), used)
    if start is None:
        x = next(default_starts(family, cells))
    else:
        x = jax.scipy.linalg.solve_triangular(basis + jnp.diag(~used), jnp.where(used, start, 0.0))
    problem = RegressionProblem(spec, data)
    fit = problem.solve(WarmStart(x))
    if spec.information != "observed":
        observed = objective(replace(spec.unpenalised(), information="observed"), data).evaluate(
            fit.x
        )
        fit = fit._replace(information=observed.information)
    estimate, se, covariance = size_and_errors(problem, fit)
    aliased = ~used.all() & fit.ended(Status.CONVERGED)
    status = jnp.where(aliased, Status.SINGULAR.code, fit.status)
    numbers = (basis @ fit.x, basis @ covariance @ basis.T, fit.value, estimate, se)
    params, cov, llf, estimate, se = (jnp.where(valid, number, jnp.nan) for number in numbers)
    status = jnp.where(valid, status, Status.INVALID_DATA.code)
    return ArrayFit(params, cov, llf, estimate, se, status, jnp.asarray(fit.n_iter))


def _whitening(design: Array, share: Array) -> Array:
    """Find a triangular matrix that makes the columns orthonormal, with zeros for aliased ones."""
    size = len(design)
    tolerance = jnp.finfo(design.dtype).eps ** 0.7
    scaled = (design * jnp.sqrt(share)).T
    triangle = jnp.linalg.qr(jnp.vstack([scaled, jnp.zeros((size, size))]), mode="r")
    norms = jnp.linalg.norm(triangle, axis=0)

    def add(j: jax.Array, basis: jax.Array) -> jax.Array:
        column = jnp.eye(size)[j]
        spanned = triangle @ basis
        for _ in range(2):
            column -= basis @ (spanned.T @ (triangle @ column))
        norm = jnp.linalg.norm(triangle @ column)
        return basis.at[:, j].set(jnp.where(norm > tolerance * norms[j], column / norm, 0.0))

    return jax.lax.fori_loop(0, size, add, jnp.zeros((size, size)))
