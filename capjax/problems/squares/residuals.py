"""The residuals of a curve, and their sum of squares for compiled code and for the host."""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from capjax.problems.protocol import STATIC
from capjax.runtime.batching import Batcher, Plan
from capjax.runtime.compiling import Jitted
from capjax.runtime.devices import local_mesh, power_of_two_below
from capjax.solvers.external.driver import FlatFunction
from capjax.solvers.least_squares.linearization import SumOfSquares
from capjax.typing import Array, Float, Index, Int, PerRow, Scalar, Vector

_FEW_PAIRS = 15  # One call then gives all the derivatives in up to five parameters.
_FEW_RUNS = 4  # Up to so many are evaluated one by one, by the program of a single fit.
_MOST_RUNS = 256  # In one call of the program for many,
_MOST_SLOPES = 2**17  # whose Jacobians then stay in the cache.


class CurveData(NamedTuple):
    """The rows of a fit. Rows of padding repeat the last, with weight zero."""

    columns: tuple[PerRow, ...]
    y: PerRow
    root_weights: PerRow
    # The inverse of the Cholesky factor of the errors' correlation matrix.
    decorrelation: Float[Array, "rows rows"] | None = None
    errors: PerRow | None = None  # Added to the whitened response, as a bootstrap does.

    @property
    def response_norm(self) -> Scalar:
        """The norm of the whitened response, for each row of weights if there are several."""
        with np.errstate(over="ignore"):
            return self.y.__array_namespace__().linalg.norm(self.whiten(self.y), axis=0)

    def whiten(self, values: Float[Array, "rows ..."]) -> Array:
        """Make errors independent and of equal variance, and zero where the weight is."""
        xp = values.__array_namespace__()
        scaled = (xp.where(self.root_weights > 0, values.T, 0) * self.root_weights).T
        return scaled if self.decorrelation is None else self.decorrelation @ scaled


def residuals(curve: FlatFunction, data: CurveData, x: Vector) -> PerRow:
    """Return the whitened residuals, as mean less response."""
    whitened = data.whiten(curve(x, data.columns) - data.y)
    return whitened if data.errors is None else whitened - data.errors


def traced_squares(
    curve: FlatFunction, data: CurveData, lower: Vector, upper: Vector
) -> SumOfSquares:
    """Return the sum of squares for compiled code."""
    return SumOfSquares.of(partial(residuals, curve, data), lower, upper, data.response_norm)


class HostSquares:
    """The sums of squares of several runs, for NumPy. Only the curve's derivatives are compiled.

    One program differentiates twice, in a few pairs of parameters. Its first call gives the
    Jacobian too, and the further pairs of a larger model wait until the fit is near a minimum.
    The weights or the errors of the data may have a row for each run.
    """

    def __init__(
        self, curve: FlatFunction, data: CurveData, lower: Vector, upper: Vector, count: int
    ) -> None:
        fields = data._asdict()
        self._own = {n: fields[n] for n in ("root_weights", "errors") if np.ndim(fields[n]) == 2}
        self._curve, self._data = curve, data._replace(**dict.fromkeys(self._own))  # type: ignore[arg-type]
        self._bounds = lower, upper
        self._norms = np.broadcast_to(data.response_norm, count)
        self._pairs = _pairs(len(lower))
        size = len(data.y) * self._pairs.shape[-1]
        runs = min(_MOST_RUNS, power_of_two_below(_MOST_SLOPES // size))
        self._plan = Plan(local_mesh(None), 1, runs, 0) if min(count, runs) > _FEW_RUNS else None

    def __call__(self, runs: Index) -> SumOfSquares:
        """Return the sums of these runs, for one point of each."""
        own = {name: values[runs] for name, values in self._own.items()}
        first: list[Array] = []

        def with_jacobian(x: Array) -> tuple[Array, Array]:
            first[:] = [self._at_each(own, x, self._pairs[0])]
            return first[0][:, 0], first[0][:, 1 : 1 + x.shape[1]].mT

        def second_order_term(x: Array) -> Array:
            count, dim = x.shape
            term = np.empty((count, dim, dim))
            for call, (i, j) in enumerate(self._pairs):
                found = self._at_each(own, x, self._pairs[call]) if call else first[0]
                term[:, i, j] = term[:, j, i] = np.vecdot(found[:, 1 + dim :], found[:, :1])
            return term

        return SumOfSquares(with_jacobian, second_order_term, *self._bounds, self._norms[runs])

    def _at_each(self, own: dict[str, Array], x: Array, pairs: Array) -> Array:
        shared = _Shared(self._curve, self._data, np.eye(x.shape[1])[pairs])
        if self._plan:
            return Batcher(_derivatives, self._plan)(shared, (own, x))
        members = (({name: values[i] for name, values in own.items()}, x[i]) for i in range(len(x)))
        return np.array(_derivatives_of_one.each((shared, member) for member in members))


@cache
def _pairs(dim: int) -> Int[np.ndarray, "calls 2 pairs"]:
    """Deal the pairs of parameters to calls of one size. Each with itself comes first."""
    pairs = np.hstack([np.diag_indices(dim), np.triu_indices(dim, 1)]).T
    size = max(dim, min(len(pairs), _FEW_PAIRS))
    return np.resize(pairs, (-(-len(pairs) // size), size, 2)).mT


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Shared:
    curve: FlatFunction = field(metadata=STATIC)
    data: CurveData
    axes: Float[Array, "2 pairs dim"]


def _derivatives(shared: _Shared, member: tuple[dict[str, Array], Vector]) -> Array:
    """Stack the residuals, their slopes along the first axes, and their second derivatives."""
    own, x = member
    function = partial(residuals, shared.curve, shared.data._replace(**own))  # type: ignore[arg-type]

    def along(first: Vector, second: Vector) -> tuple[PerRow, ...]:
        found, change = jax.jvp(lambda x: jax.jvp(function, (x,), (first,)), (x,), (second,))
        return *found, change[1]

    values, slopes, curvatures = jax.vmap(along, out_axes=(None, 0, 0))(*shared.axes)
    return jnp.concat([values[None], slopes[: len(x)], curvatures])


_derivatives_of_one = Jitted(_derivatives)
