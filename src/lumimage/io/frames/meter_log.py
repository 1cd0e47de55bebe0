"""A source meter's own file of readings."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves import electrical_columns as electrical
from lumimage.io.formats import TEXT_SUFFIXES
from lumimage.io.frames.columns import field_of
from lumimage.io.frames.file_names import TABLE_NAMES, entries, natural_key
from lumimage.io.frames.times import table_times, time_columns
from lumimage.io.settings_file import named_files
from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.sheets import SheetChoice, is_listed
from lumimage.io.tables.stamps import is_stamp, seconds_from_stamps
from lumimage.io.tables.workbook import is_workbook
from lumimage.settings import Settings

_TIME_OF_CHANNEL = re.compile(r"(smu|ch|channel) ?\w? time(stamp)?")
_LOG_WORDS = re.compile(rb"(?i)volt|curr|bias|\b[uv] ?[(\[_,;\t/]")
_SNIFFED_BYTES = 20_000


@dataclass(frozen=True)
class MeterLog:
    table: TextTable
    values: Mapping[str, np.ndarray]
    """The readings go by the field names of ``Frame``, with NaN where the meter has none."""
    files: list[str] | None
    """These are the file names of the rows' frames, if the log gives them."""
    untimed: str = "it has no column of times."
    """This is the reason to give if ``values`` has no times."""
    times_of_day: bool = False
    """This is true if the log's times are times of day, with no date."""

    def readings(self, field: str, rows: np.ndarray) -> np.ndarray:
        """Return the finite readings of one quantity in those rows, which may be none."""
        values = self.values[field][rows] if field in self.values else np.empty(0)
        return values[np.isfinite(values)]


def read_log(path: Path, settings: Settings | None = None, near: float | None = None) -> MeterLog:
    """Read a source meter's log. ``near`` is a time of the frames, which settles dates such as 03/04/24."""
    chosen = (settings or Settings()).frames
    table = _log_table(path, chosen.units, chosen.sheet)
    voltages, currents = (
        [i for i, one in enumerate(table.headers) if is_listed(one.text, chosen.log_columns) and is_kind(one)]
        or find(table)
        for find, is_kind in (
            (electrical.voltage_columns, electrical.may_be_voltage),
            (electrical.current_columns, electrical.may_be_current),
        )
    )
    if chosen.log_columns and not any(is_listed(one.text, chosen.log_columns) for one in table.headers):
        raise table.error(
            f"frames.log_columns is {chosen.log_columns!r}, but its headers are "
            f"{', '.join(repr(one.text) for one in table.headers[:20])}. Give some of these."
        )
    if not voltages and not currents:
        raise table.error(
            "it has no column like 'Voltage (V)' or 'Current (A)'. Give each column such a header, "
            'or give their units in order with frames.units, such as "V, A".'
        )
    if table.rows[-1].text.count(gap := table.rows[-1].delimiter) < table.rows[0].text.rstrip(gap).count(gap):
        raise table.error("the log is cut off in this row. Copy it again, or remove the row.", table.rows[-1])
    values = _readings(table, voltages, currents)
    names = next(
        (table.texts(i) for i, header in enumerate(table.headers) if field_of(header) == "file"), None
    )
    log = MeterLog(table, values, names)
    try:
        return _with_times(log, chosen.date_order, near)
    except InputError as error:
        return replace(log, untimed=str(error))


def find_logs(folder: Path, settings: Settings) -> list[Path]:
    """Find the tables in a folder that have a voltage and a current, and that no setting names."""
    taken, found = {path.resolve() for path in named_files(settings)}, []
    for path in sorted(entries(folder), key=lambda path: natural_key(path.name)):
        listed = (
            path.name.lower() in TABLE_NAMES or path.name.startswith((".", "~$")) or path.resolve() in taken
        )
        with suppress(InputError, OSError):
            if not listed and path.suffix.lower() in {*TEXT_SUFFIXES, ".log"} and _may_be_log(path):
                found += [path] * electrical.has_voltage_and_current(
                    _log_table(path, None, settings.frames.sheet)
                )
    return found


def _log_table(path: Path, units: str | None, sheet: str | None) -> TextTable:
    given = GivenUnits(units, "frames.units")
    table = read_table(
        path,
        SheetChoice(sheet, "frames.sheet"),
        lambda one: electrical.has_voltage_and_current(electrical.with_units(one, given)),
    )
    return electrical.with_units(table, given)


def _may_be_log(path: Path) -> bool:
    """Look at a file's start for the words of a log, to avoid parsing every text image in a folder."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    return is_workbook(start) or bool(_LOG_WORDS.search(start.replace(b"\0", b"")))


def _readings(table: TextTable, voltages: list[int], currents: list[int]) -> dict[str, np.ndarray]:
    densities = [column for column in currents if table.headers[column].is_in(electrical.DENSITY)]
    wanted = {"voltage_V": ("V", voltages), "current_mA_cm2": (electrical.DENSITY, densities)}
    wanted |= {} if densities else {"current_A": ("A", currents)}
    values = {
        field: table.numbers(_only(table, columns), unit, blanks=True)
        for field, (unit, columns) in wanted.items()
        if columns
    }
    column = table.find(*electrical.TEMPERATURE_NAMES, unit="K")
    if column is not None and table.headers[column].unit:
        values["temperature_K"] = table.numbers(column, "K", blanks=True)
    if (column := electrical.suns_column(table)) is not None:
        suns = electrical.suns_of(table, column, blanks=True)
        # In the dark, a monitor diode reads noise of either sign: up to 3 times its lowest reading counts as 0.
        values["suns"] = np.where(suns <= -3 * np.nanmin([0, *suns]), 0.0, suns)
    return {field: electrical.without_overflow(column) for field, column in values.items()}


def _only(table: TextTable, columns: list[int]) -> int:
    columns = [column for column in columns if "meas" in table.headers[column].name] or columns
    if columns[1:]:
        raise table.error(
            f"{table.title(columns[0])} and {table.title(columns[1])} hold the same quantity. "
            "Give the header of the cell's as frames.log_columns.",
            table.header_row,
        )
    return columns[0]


def _with_times(log: MeterLog, order: str | None, near: float | None) -> MeterLog:
    """Add the log's times. Keithley's buffers may count from a "Base Time"."""
    headers = [
        replace(one, name="time", unit=one.unit or "s")
        if one.is_named("relative time", "seconds") or _TIME_OF_CHANNEL.fullmatch(one.name)
        else one
        for one in log.table.headers
    ]
    table = replace(log.table, headers=headers)
    if not (columns := time_columns(table)):
        return log
    times, first = table_times(table, columns, order, near), table.texts(columns[-1])[0]
    bases = [
        cells[0]
        for _, header, cells in table.labelled_lines()
        if header.name == "base time" and is_stamp(cells[0])
    ]
    if bases and log.table.headers[columns[0]].is_named("relative time"):
        with suppress(ValueError):
            times = times + seconds_from_stamps(bases[:1], order, near)[0]
    is_duration = re.search("elapsed|relative", log.table.headers[columns[0]].name)
    times_of_day = len(columns) == 1 and is_stamp(first) and not is_duration
    return replace(log, values={**log.values, "time_s": times}, times_of_day=times_of_day)
