"""One language for formulas, subsets, strata, weights, offsets and exposures.

It means what R means, and reads pandas' spellings too. It is no code: `syntax` reads a text into a
tree, `names` refuses any function or method that `functions` and `methods` do not list, and only
then does `evaluation` walk the tree. formulaic supplies the spline bases and the contrasts, but
neither reads nor evaluates anything.
"""

from capjax.tables.formulas.evaluation import Columns, evaluate
from capjax.tables.formulas.names import Expression, Uses, clauses, parse_condition
from capjax.tables.formulas.syntax import split
from capjax.tables.formulas.terms import Side, mentions, parse, parse_values

__all__ = [
    "Columns",
    "Expression",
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
