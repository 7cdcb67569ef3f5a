"""What new rows bring beside their covariates: offsets, an exposure and row data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from capjax.errors import InputError, listing
from capjax.tables.columns import Cleaned, finite_numbers
from capjax.tables.model_frame import ModelFrame, Offsets
from capjax.tables.sources import ByRow, Source, check_exposure, row_columns
from capjax.typing import PerRow, Row


class NewData(NamedTuple):
    """The arguments of a prediction. What the fit read from a column is read from the same one."""

    data: object = None
    offset: Offsets = None
    exposure: ByRow = None
    columns: Mapping[str, ByRow] | None = None

    @property
    def is_given(self) -> bool:
        """Whether there is anything to predict for but the fit's own rows."""
        return any(value is not None for value in self)


def new_offset(model: ModelFrame, name: str, frame: pd.DataFrame, source: ByRow) -> PerRow:
    """Return one parameter's offset in new rows, which is zero if there is none."""
    source = model.offset_columns.get(name) if source is None else source
    if source is None and name in model.offsets:
        raise InputError(
            f"The fit had an offset for {name}; give one for the new data with `offset=`."
        )
    return _values(model, frame, 0.0 if source is None else source, f"The offset of {name}")


def new_log_exposure(model: ModelFrame, frame: pd.DataFrame, source: ByRow) -> PerRow | float:
    """Return the log of the exposure in new rows, or zero if the fit had none."""
    source = model.exposure_column if source is None else source
    if model.exposure is None:
        if source is not None:
            raise InputError("The fit had no exposure, so its rates are not per unit of one.")
        return 0.0
    if source is None:
        raise InputError("The fit had an exposure; give that of the new data with `exposure=`.")
    exposure = _values(model, frame, source, "The exposure")
    check_exposure(exposure, frame.index)
    return np.log(exposure)


def new_row(model: ModelFrame, frame: pd.DataFrame, columns: Mapping[str, ByRow] | None) -> Row:
    """Return the row data that the family reads, for new rows."""
    if unknown := set(columns or {}) - set(model.row):
        raise InputError(
            f"`columns` names {listing(map(repr, unknown))}, which the fit did not read."
        )
    sources = {name: name for name in model.row} | {**model.row_columns, **(columns or {})}
    return {
        name: _values(model, frame, source, f"The row datum {name}")
        for name, source in row_columns(frame, sources).items()
    }


def _values(model: ModelFrame, frame: pd.DataFrame, given: ByRow, what: str) -> PerRow:
    """Read a number for each new row. An expression keeps what it learnt in the fit."""
    if isinstance(given, str) and given in model.computed:
        return model.computed[given].build(frame)[0]
    return finite_numbers(frame, Source.of(frame, given, what).read(Cleaned(frame)), what)
