"""Array types, with their shapes in jaxtyping's notation. They are not checked at run time.

| Axis | Runs over |
|---|---|
| `dim` | the coordinates x in which a problem is solved |
| `free` | the directions that constraints leave free at a solution |
| `coefficients` | the coefficients as the user sees them |
| `rows` | the rows of the user's data |
| `cells` | the distinct rows, each with the total weight of its copies |
| `m` | the parameters of a family, each with its linear predictor |
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool as Bool
from jaxtyping import Float as Float
from jaxtyping import Int as Int

T = TypeVar("T")

Array = jax.Array | np.ndarray
"""Traced in compiled code and NumPy on the host. Many records and formulas serve both."""

Scalar = Float[Array, ""]
Number = Scalar | float
Integer = Int[Array, ""]
Flag = Bool[Array, ""] | np.bool_

Vector = Float[Array, "dim"]
Starts = Sequence[Vector]
Matrix = Float[Array, "dim dim"]
Basis = Float[Array, "dim free"]
Coefficients = Float[Array, "coefficients"]
Mask = Bool[Array, "n"]
Index = Int[Array, "n"]

PerRow = Float[Array, "rows"]
PerCell = Float[Array, "cells"]
PerReplicate = Float[Array, "replicates"]
Transposed = Float[Array, "width cells"]
"""A matrix with a row for each cell, transposed so that each of its columns is contiguous."""

Eta = tuple[Array, ...]
"""One value for each linear predictor: scalars for one unit, or vectors over cells."""

Row = Mapping[str, Array]
"""The data that a family reads by name: scalars for one unit, or vectors over cells."""
