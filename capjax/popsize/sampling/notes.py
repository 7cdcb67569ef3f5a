"""What a summary and a checkpoint say of the units that have gaps."""

from capjax.errors import listing
from capjax.families.support import Window
from capjax.resampling.runs.fingerprint import Fingerprint, checksums
from capjax.tables.rows import Rows


def gap_notes(rows: Rows, outcome: str, fitted_to: Window | None = None) -> list[str]:
    """Say how many units were incomplete and what is assumed, and if gaps closed any window."""
    if rows.gaps is None or not rows.gaps.missing:
        return []
    places = listing(f"{name} ({units:,.0f})" for name, units in rows.gaps.missing.items())
    notes = [
        f"Values are missing in {places}, so {rows.incomplete_units()} of the observed units are "
        "incomplete. They count in N, through complete units that are like them. That assumes that "
        f"a gap depends only on the unit's {outcome} and the model's other columns, and not on the "
        "missing value itself."
    ]
    if fitted_to:
        notes.append(
            f"Next to no unit outside {fitted_to} is complete. So the model is fitted to those "
            "counts alone, and other units count as themselves."
        )
    return notes


def describe_gaps(rows: Rows) -> Fingerprint:
    """Identify the incomplete rows to a checkpoint, as their places decide what a seed draws."""
    if rows.gaps is None:
        return {}
    return {"the gaps": checksums([rows.observed.weights, *rows.gaps.keys()])}
