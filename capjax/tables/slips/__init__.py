"""Likely slips in data that are otherwise valid. Each check gives sentences, with the remedy.

A check asks how often clean data would look like this, and stays silent unless that is rare.
"""

from capjax.families.support import Window
from capjax.tables.model_frame import ModelFrame
from capjax.tables.slips.codes import missing_codes, wild_counts
from capjax.tables.slips.frequencies import unused_frequencies
from capjax.tables.slips.totals import totals

__all__ = ["missing_codes", "slips_of_units"]


def slips_of_units(rows: ModelFrame, fitted: Window) -> list[str]:
    """Those in the rows of a register, whose counts in the window `fitted` enter the likelihood."""
    return [
        *unused_frequencies(rows),
        *totals(rows),
        *wild_counts(rows, fitted),
        *missing_codes(rows),
    ]
