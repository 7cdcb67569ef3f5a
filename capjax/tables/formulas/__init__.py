"""One language for formulas, subsets, strata, weights, offsets and exposures.

A text means what it means in R, or in pandas. It never runs as code: `syntax` reads a text into a
tree, `names` refuses any function or method that `functions` and `methods` do not list, and only
then does `evaluation` walk the tree. Through `coding`, formulaic supplies the spline bases and the
contrasts, but it neither reads nor evaluates anything.
"""

from capjax.tables.formulas.evaluation import NamedColumns, evaluate
from capjax.tables.formulas.names import Expression, Uses, clauses, parse_condition
from capjax.tables.formulas.syntax import split
from capjax.tables.formulas.terms import Side, mentions, parse, parse_values

__all__ = [
    "Expression",
    "NamedColumns",
    "Side",
    "Uses",
    "clauses",
    "evaluate",
    "mentions",
    "parse",
    "parse_condition",
    "parse_values",
    "split",
]
