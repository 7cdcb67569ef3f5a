"""The sheets of a workbook, and which of them hold only notes."""

import io
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from capjax.files.limits import check_workbook
from capjax.files.value_labels import Table

_NOTES = re.compile(
    r"notes?|read ?_?me|about|info(rmation)?|meta ?data|code ?book|(data )?dictionary|legend|key"
    r"|cover( sheet)?|contents|description|documentation|instructions|sources?|comments|variables",
    re.IGNORECASE,
)


def read_sheets(_: Any, file: io.BytesIO) -> Mapping[str, Table]:
    """Each sheet as a bare grid of cells."""
    check_workbook(file.getvalue())
    grids = pd.read_excel(
        file, sheet_name=None, header=None, dtype=object, na_filter=False, engine="calamine"
    )
    return {
        str(name): Table(grid, is_main=not _NOTES.fullmatch(str(name).strip()) and _is_table(grid))
        for name, grid in grids.items()
    }


def _is_table(grid: pd.DataFrame) -> bool:
    """Whether some column holds numbers, codes or repeated words, as a column of notes does not."""
    for _, cells in grid.head(500).iloc[:, :100].items():
        texts = [text for cell in cells if (text := str(cell).strip())]
        short = [text for text in texts if len(text.split()) <= 2]
        coded = sum(bool(re.search(r"\d", text)) for text in short)
        is_coded = coded >= 2 and 2 * coded > len(texts)
        if is_coded or (2 * len(short) > len(texts) and len(set(short)) < len(short)):
            return True
    return False
