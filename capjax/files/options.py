"""The options of `read_table`."""

import re
from dataclasses import dataclass
from typing import Any

from pandas.api import types

from capjax.errors import InputError, whole_number
from capjax.remedies import setting


@dataclass
class ReadOptions:
    """The options of `read_table`, checked."""

    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    header_row: int | None
    skip_rows: Any
    names: Any
    missing: Any
    text: Any

    def __post_init__(self) -> None:
        self.sep = {"\\t": "\t", "tab": "\t", "space": " "}.get(self.sep or "", self.sep)
        if self.sep is not None and not re.fullmatch(r"[\t -!#-~]", str(self.sep)):
            raise InputError(
                f'{setting("sep")} takes one ASCII character or "tab", not {self.sep!r}.'
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f'{setting("decimal")} takes "." or ",", not {self.decimal!r}.')
        if self.header_row is not None:
            self.header_row = whole_number(setting("header_row"), self.header_row)
        self.skip_rows = {
            whole_number(f"A row in {setting('skip_rows')}", n) for n in _many(self.skip_rows)
        }
        self.text = _many(self.text)
        if self.names is not None:
            self.names = [str(name) for name in _many(self.names)]
        if self.missing is not None:
            self.missing = {str(cell) for cell in _many(self.missing)}

    @property
    def is_literal(self) -> bool:
        """Whether the user has said, by naming none, that no word or label marks a gap."""
        return self.missing is not None and not any(self.missing)


def _many(given: Any) -> list[Any]:
    return list(given) if types.is_list_like(given) else [given]
