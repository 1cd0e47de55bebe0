"""Which sheet of a workbook, or which column of a table, the user means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lumimage.errors import InputError

Table = TypeVar("Table")


def is_listed(name: str, setting: str | None) -> bool:
    """Say whether a setting gives this name, alone or among others with commas between. Case does not matter."""
    entries = [setting, *setting.split(",")] if setting and name else []
    return name.strip().casefold() in (entry.strip().casefold() for entry in entries)


@dataclass(frozen=True)
class SheetChoice:
    names: str | None = None
    """This is the user's sheet, or one for each of several workbooks with commas between."""
    setting: str | None = None
    """Messages name this setting or option as the way to choose."""

    def among(self, path: Path, tables: Mapping[str, Table], *tests: Callable[[Table], bool]) -> Table:
        """Choose the sheet that the user names, or else the only one that the tests leave, tried in turn."""
        left = list(tables)
        if self.names and left[1:] and not (left := [name for name in left if is_listed(name, self.names)]):
            raise InputError(
                f"{path}: {self.setting} is {self.names!r}, but the sheets with a table are "
                f"{', '.join(map(repr, tables))}. Name one of these, or one for each workbook with commas between."
            )
        for test in tests:
            if left[1:]:
                left = [name for name in left if test(tables[name])] or left
        if left[1:]:
            cure = f"Choose one with {self.setting}." if self.setting else "Hide all but one."
            raise InputError(f"{path}: the sheets {', '.join(map(repr, left))} each hold a table. {cure}")
        return tables[left[0]]


ANY_SHEET = SheetChoice()
