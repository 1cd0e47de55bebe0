"""Frame tables as columns of text: drafted, checked, and filled in from file names or a meter's log."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lumimage import InputError, Measurement
from lumimage.io.folder import folder_settings
from lumimage.io.frames.columns import field_of
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.log_join import LOG_TABLE
from lumimage.io.frames.meter_log import find_logs
from lumimage.io.frames.pattern import NUMBER
from lumimage.io.frames.table import find_frame_table, read_frame_columns
from lumimage.io.frames.unfilled import LOGGED, UNFILLED
from lumimage.io.tables.csv_writer import write_csv
from lumimage.io.tables.headers import parse_header
from lumimage.model.findings import Findings
from lumimage.settings import Settings
from lumimage_napari.data.session import Opened, Request

Columns = dict[str, list[str]]

QUANTITIES = (
    *("voltage_V", "voltage_mV", "current_A", "current_mA", "current_mA_cm2", "suns"),
    *("exposure_s", "exposure_ms", "temperature_K", "temperature_C", "time_s", "time_h", "wavelength_nm"),
)
"""These are the usual column headers of a frame table."""
# A hyphen after a letter or a digit divides, and is no minus sign.
_NUMBER_IN_NAME = re.compile(rf"((?:(?<![^\W_])|(?![-+])){NUMBER})", re.IGNORECASE)


class Edited(NamedTuple):
    columns: Columns
    note: str = ""


def table_file(opened: Opened | None) -> Path | None:
    if opened is None or not opened.request.path.is_dir():
        return None
    named = opened.values.get("frames.table")
    return opened.request.path / named if named else find_frame_table(opened.request.path, Settings())


def likely_log(request: Request) -> Path | None:
    return next(iter(find_logs(request.folder, Settings())), None)


def read_table(table: Path) -> Edited:
    return Edited(read_frame_columns(table))


def drafted(request: Request) -> Edited:
    findings = Findings()
    settings, _ = folder_settings(request.folder, request.settings, request.overrides)
    columns = draft_frame_table(request.folder, settings, findings)
    notes = [
        "Drafted from the files' names and headers. Check it, and add the conditions that they do not state."
    ]
    notes += [f"Each {UNFILLED} must be filled in."] * any(UNFILLED in cells for cells in columns.values())
    return Edited(columns, " ".join(notes + [notice.message for notice in findings.warnings[:2]]))


def tried(request: Request, columns: Columns) -> Measurement:
    """Open the measurement with this frame table, without writing to its folder."""
    with tempfile.TemporaryDirectory() as scratch:
        write_csv(trial := Path(scratch).resolve() / "frames.csv", columns)
        try:
            return request.changed("frames.table", str(trial)).open()
        except InputError as error:
            raise InputError(str(error).replace(str(trial), "The table")) from None


def joined(request: Request, columns: Columns, log_settings: Mapping[str, Any]) -> Edited:
    """Write the readings of the meter's log into the cells, so that the table no longer needs the log."""
    for key, value in log_settings.items():
        request = request.changed(key, value)
    measurement = tried(request, columns)
    # The frames of a stored calibration have no row. The header is line 1.
    frames = [frame for frame in measurement.frames if frame.row]
    rows = [(frame.row or 0) - 2 for frame in frames]
    meanings = {header: field_of(parse_header(header)) for header in columns}
    fields = [*LOGGED, *["time_s"] * ("time_s" not in meanings.values())]
    own = {
        header: [cells[row] for row in rows]
        for header, cells in columns.items()
        if meanings[header] not in fields
    }
    if len(set(rows)) < len(rows):
        own = {header: cells for header, cells in own.items() if meanings[header] != "page"}
        own["page"] = [str(frame.page) for frame in frames]
    for field in fields:
        values = [getattr(frame, field) for frame in frames]
        if any(value is not None for value in values) or field in ("voltage_V", "suns"):
            own[field] = ["" if value is None else f"{value:.15g}" for value in values]
    findings = measurement.findings
    doubts = [
        check.reason
        for check in findings.checks
        if check.name.startswith("log-") and check.outcome != "sound"
    ]
    doubts += [notice.message for notice in findings.warnings if notice.code.startswith("log-")]
    return Edited(own, " ".join(dict.fromkeys([findings.tables[LOG_TABLE].title, *doubts])))


def name_pieces(name: str) -> list[str]:
    """Split a file name into text and numbers in turn, starting and ending with text. The suffix is text."""
    suffix = Path(name).suffix
    *pieces, last = _NUMBER_IN_NAME.split(name.removesuffix(suffix))
    return [*pieces, last + suffix]


def pattern_of(pieces: Sequence[str], meanings: Sequence[str]) -> str:
    """Build ``frames.pattern`` from a name's pieces. ``meanings`` has a header for each number, or "" for any."""
    fields = [f"{{{meaning}}}" if meaning else "*" for meaning in meanings]
    return "".join(text + field for text, field in zip(pieces[::2], [*fields, ""], strict=True))
