"""Units that a setting gives to the columns whose headers state none."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from lumimage.errors import InputError
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.reader import TextTable
from lumimage.io.units import is_unit


@dataclass(frozen=True)
class GivenUnits:
    """The units that a user gives, by quantity as in "mV, mA/cm2", or by column as in "exposure (ms), time (h)"."""

    text: str | None
    setting: str
    """Messages name this setting or option as the way to give units."""

    @property
    def entries(self) -> list[Header]:
        parts = [part.strip() for part in re.split("[,;]", self.text or "") if part.strip()]
        entries = [Header(part, "", part) if is_unit(part) else parse_header(part) for part in parts]
        if odd := [entry.text for entry in entries if not is_unit(entry.unit or "")]:
            raise InputError(f'{self.setting}: {odd[0]!r} is not a unit. Write units such as "mV, mA/cm2".')
        return entries

    def fill(self, table: TextTable, fitting: Callable[[Header], Sequence[str]]) -> TextTable:
        """Fill in the missing units. ``fitting`` lists a unit for each quantity that a column may hold."""
        entries = sorted(self.entries, key=lambda entry: not entry.name)

        def filled(header: Header) -> Header:
            wanted = fitting(header) if entries else ()
            if header.is_in(*wanted):
                return header
            for entry in entries:
                if (not entry.name or header.is_named(entry.name)) and entry.is_in(*wanted):
                    return replace(header, unit=entry.unit)
            return header

        return replace(table, headers=list(map(filled, table.headers)), units_setting=self.setting)

    def in_order(self, table: TextTable, names: Mapping[str, str]) -> TextTable:
        """Name the first columns of a table without usable headers after two or more given units, in order.

        ``names`` maps a unit to the name of its quantity.
        """
        if not 1 < len(entries := self.entries) <= len(table.headers):
            return table
        if len(entries) < len(table.headers) and any(is_unit(one.unit or "") for one in table.headers):
            return table  # The headers state units, so position says nothing.
        headers = []
        for entry, header in zip(entries, table.headers, strict=False):
            name = entry.name or next((names[unit] for unit in names if entry.is_in(unit)), "")
            headers.append(Header(header.text, name, entry.unit))
        return replace(table, headers=[*headers, *table.headers[len(headers) :]])
