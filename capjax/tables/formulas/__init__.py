"""Formulas that mean what they mean in R, or are refused. All of that meaning is in this package.

formulaic supplies the spline bases and the contrasts, but neither reads nor evaluates anything.
"""

from capjax.tables.formulas.evaluation import Column, Columns
from capjax.tables.formulas.syntax import split
from capjax.tables.formulas.terms import Side, mentions, parse, parse_values

__all__ = ["Column", "Columns", "Side", "mentions", "parse", "parse_values", "split"]
