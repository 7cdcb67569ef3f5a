"""A model frame as compiled code takes it: merged into cells, orthonormal and padded."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
import scipy

from capjax.errors import InputError, listing, warn
from capjax.families.support import Window
from capjax.problems.design import DenseDesign
from capjax.problems.regression.data import (
    GroupedData,
    PaddedData,
    host_shape,
    padded_row,
    used_columns,
)
from capjax.remedies import argument
from capjax.runtime.compiling import aligned_zeros, padded
from capjax.tables.coefficients import as_coefficients
from capjax.tables.frames import as_frame, describe_rows
from capjax.tables.merging import distinct_rows
from capjax.tables.model_frame import ModelFrame
from capjax.tables.new_data import NewData, new_log_exposure, new_offset, new_row
from capjax.tables.scaling import Orthonormalization, orthonormalize
from capjax.typing import Array, Index, Mask, Transposed, Vector

_OWN_ROWS = NewData()


@dataclass(frozen=True)
class ModelMatrices:
    """The cells of a model, and the maps between their coordinates x and the coefficients."""

    rows: ModelFrame
    data: PaddedData
    cell_of_row: Index
    bases: tuple[Orthonormalization, ...]
    estimable: Mask  # Whether the rows in the likelihood determine each cell's linear predictors.

    @property
    def cells(self) -> GroupedData:
        return self.data.trimmed()

    @property
    def rank(self) -> int:
        """The number of free coefficients."""
        return sum(basis.rank for basis in self.bases)

    @cached_property
    def index(self) -> pd.MultiIndex:
        """The (parameter, term) of each coefficient."""
        names = tuple((name, design.names) for name, design in self.rows.designs.items())
        return _index(names).copy()

    @cached_property
    def basis(self) -> np.ndarray:
        """The matrix that turns internal coordinates into coefficients."""
        return scipy.linalg.block_diag(*(basis.matrix for basis in self.bases))

    @cached_property
    def inverse(self) -> np.ndarray:
        """The matrix that turns coefficients into internal coordinates."""
        return scipy.linalg.block_diag(*(basis.inverse for basis in self.bases))

    def coordinates(self, coefficients: object, what: str, defaults: Array | float = 0.0) -> Vector:
        """Convert the user's coefficients to x. Any that are not named take `defaults`."""
        return self.inverse @ as_coefficients(coefficients, self.index, what, defaults)

    def is_estimable(self, functions: Array) -> Mask:
        """Say whether each row of multipliers gives one value for all aliased solutions."""
        edges = np.cumsum([len(basis.matrix) for basis in self.bases])[:-1]
        parts = zip(self.bases, np.split(functions.T, edges), strict=True)
        return np.all([basis.estimable(part) for basis, part in parts], axis=0)

    def stretched(self, factor: float) -> "ModelMatrices":
        """Multiply the only design by `factor` in place, and adjust its basis to match."""
        (basis,) = self.bases
        self.cells.designs[0].stretch(factor)
        basis = replace(basis, matrix=basis.matrix * factor, whitening=basis.whitening * factor)
        basis = replace(basis, inverse=basis.inverse / factor)
        return replace(self, bases=(basis,))

    def cells_for(self, new: NewData = _OWN_ROWS) -> tuple[GroupedData, pd.Index]:
        """Build a cell for each row of the model, or of new data. New rows have y = NaN."""
        model = self.rows
        if new.data is None:
            for name in (name for name, value in new._asdict().items() if value is not None):
                raise InputError(f"`{name}` belongs to new data; pass `data` too.")
            return self.cells.take(self.cell_of_row)._replace(weight=model.weights), model.index
        frame = as_frame(new.data)
        offset = new.offset
        given = offset if isinstance(offset, Mapping) else {next(iter(model.designs)): offset}
        if unknown := set(given) - set(model.designs):
            names = listing(map(repr, unknown))
            raise InputError(f"{argument('offset')} names {names}, which is no parameter.")
        designs, offsets = [], []
        for (name, design), basis in zip(model.designs.items(), self.bases, strict=True):
            matrix = design.build(frame)
            if not (known := basis.estimable(matrix)).all():
                warn(
                    f"The fit does not determine {name} in {describe_rows(frame.index, ~known)}, "
                    "as they break a relation among aliased columns. Their results are NaN."
                )
            designs.append(DenseDesign(np.where(known, basis.whitening.T @ matrix, np.nan)))
            offsets.append(new_offset(model, name, frame, given.get(name)))
        offsets[0] = offsets[0] + new_log_exposure(model, frame, new.exposure)
        row = new_row(model, frame, new.columns)
        ones = np.ones(len(frame))
        return GroupedData(ones * np.nan, ones, tuple(designs), tuple(offsets), row), frame.index


def model_matrices(
    model: ModelFrame, matrices: Sequence[Transposed], fitted: Window | None = None
) -> ModelMatrices:
    """Merge, orthonormalise and pad the rows. The basis rests on the responses in `fitted`."""
    given = model.total_offsets
    keys = [
        model.y,
        *(values for m in matrices for values in m),
        *given.values(),
        *model.row.values(),
    ]
    cell_of_row, first = distinct_rows(keys, len(model.y))
    count = len(first)
    pick = slice(None) if count == len(model.y) else first
    weight = np.bincount(cell_of_row, model.weights, count)
    matrices = [matrix[:, pick] for matrix in matrices]
    in_likelihood = weight if fitted is None else weight * fitted.holds(model.y[pick])
    bases = tuple(orthonormalize(matrix, in_likelihood) for matrix in matrices)
    ranks = [basis.rank for basis in bases]
    if not sum(ranks):
        raise InputError('The model has no coefficient to estimate. The simplest is "y ~ 1".')

    capacity, widths = host_shape(count, ranks)
    designs = tuple(aligned_zeros(width, capacity) for width in widths)
    estimable = np.ones(count, dtype=bool)
    for design, basis, matrix in zip(designs, bases, matrices, strict=True):
        np.matmul(basis.whitening.T, matrix, out=design[: basis.rank, :count])
        if basis.aliased.size:
            estimable &= basis.estimable(matrix)
    given = {name: values[pick] for name, values in given.items()}
    offsets = tuple(padded(given.get(name, np.zeros(0)), capacity) for name in model.designs)
    y = padded(model.y[pick], capacity)
    row = padded_row({name: values[pick] for name, values in model.row.items()}, capacity)
    cells = GroupedData(y, padded(weight, capacity), tuple(map(DenseDesign, designs)), offsets, row)
    data = PaddedData(cells, np.array(count, np.int32), used_columns(ranks, widths))
    return ModelMatrices(model, data, cell_of_row, bases, estimable)


def describe_aliasing(matrices: ModelMatrices) -> list[str]:
    """Name the dependent columns of each design that has any, in one sentence for each."""
    sentences = []
    for (name, design), basis in zip(matrices.rows.designs.items(), matrices.bases, strict=True):
        relations = []
        for j, vector in zip(basis.aliased, basis.null.T, strict=True):
            others = [repr(design.names[i]) for i in np.flatnonzero(vector) if i != j]
            relation = f"is aliased with {listing(others, 10)}"
            relation = relation if others else "is zero in every fitted row"
            relations.append(f"{design.names[j]!r} {relation}")
        if relations:
            sentences.append(
                f"In the design of {name}, {listing(relations)}. The coefficients are the solution "
                "of least norm; fitted values and estimable functions are unaffected. Drop a "
                "column to make them unique."
            )
    return sentences


@lru_cache(maxsize=64)  # pandas takes a tenth of a small fit's time to build one.
def _index(names: tuple[tuple[str, tuple[str, ...]], ...]) -> pd.MultiIndex:
    """Label the coefficients with levels in their own order, which `from_tuples` would sort."""
    terms = [term for _, own in names for term in own]
    distinct = list(dict.fromkeys(terms))
    owner = np.repeat(np.arange(len(names)), [len(own) for _, own in names])
    codes = [owner, [distinct.index(term) for term in terms]]
    levels = [[name for name, _ in names], distinct]
    return pd.MultiIndex(levels, codes, names=["parameter", "term"])
