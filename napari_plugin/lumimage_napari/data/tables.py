"""Frame tables as columns of text: drafted from the files' names, and checked with a meter's log."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from lumimage import InputError, Measurement
from lumimage.io.folder import folder_settings
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.log_join import LOG_TABLE
from lumimage.io.frames.meter_log import find_logs, read_log
from lumimage.io.frames.pattern import NUMBER
from lumimage.io.frames.table import find_frame_table
from lumimage.io.frames.unfilled import UNFILLED
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.verdicts import UNUSUAL_INPUT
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


class Checked(NamedTuple):
    """What became of a table when the measurement was opened with it."""

    note: str
    logged: Mapping[int, str] = {}
    """This gives, by row, the conditions once the meter's log is joined."""
    level: str = "info"
    details: str = ""
    cure: str = ""
    """This is the title of a button that ends a refusal, by making the ``changes`` to the settings."""
    changes: Mapping[str, Any] = {}


def table_file(opened: Opened | None) -> Path | None:
    if opened is None or not opened.request.path.is_dir():
        return None
    named = opened.values.get("frames.table")
    return opened.request.path / named if named else find_frame_table(opened.request.path, Settings())


def likely_log(request: Request) -> Path | None:
    return next(iter(find_logs(request.folder, Settings())), None)


def drafted(request: Request) -> Edited:
    findings = Findings()
    # The log is joined afresh in each run, so that a doubt about the join reaches the verdicts.
    settings, _ = folder_settings(request.folder, request.settings, {**request.overrides, "frames.log": None})
    columns = draft_frame_table(request.folder, settings, findings)
    notes = ["Drafted from the files' names and headers.", *(one.message for one in findings.warnings[:2])]
    return Edited(columns, " ".join(notes))


def tried(request: Request, columns: Columns) -> Measurement:
    """Open the measurement with this frame table, without writing to its folder."""
    with tempfile.TemporaryDirectory() as scratch:
        write_csv(trial := Path(scratch).resolve() / "frames.csv", columns)
        try:
            return request.changed("frames.table", str(trial)).open()
        except InputError as error:
            raise InputError(str(error).replace(str(trial), "The table")) from None


def checked(request: Request, columns: Columns) -> Checked:
    """Say how the meter's log joins the table, or in one sentence why the measurement does not open."""
    try:
        measurement = tried(request, columns)
    except InputError as error:
        return _refusal(request, columns, str(error))._replace(level="error", details=str(error))
    findings, logged = measurement.findings, dict[int, str]()
    notes = (
        [findings.tables[LOG_TABLE].title.partition(" It adds")[0]] if LOG_TABLE in findings.tables else []
    )
    for frame in measurement.frames if notes else ():
        # The frames of a stored calibration have no row. The header is line 1.
        if frame.row and frame.kind == "signal":
            first = logged.get(frame.row - 2, "").removesuffix(" …")
            logged[frame.row - 2] = f"{first} …" if first else _conditions(frame)
    doubts = [one.reason for one in findings.checks if one.name.startswith("log-") and one.outcome != "sound"]
    doubts += [one.message for one in findings.warnings if one.code.startswith(("log-", UNUSUAL_INPUT))]
    if any(frame.current_A for frame in measurement.frames) and not measurement.settings.sample.area_cm2:
        doubts.append("Type the cell's area: without it, these currents give no Rs.")
    details = findings.tables[LOG_TABLE].title if notes else ""
    return Checked(" ".join(dict.fromkeys(notes + doubts)), logged, "warning" if doubts else "info", details)


def _conditions(frame: Frame) -> str:
    current_mA = None if frame.current_A is None else 1e3 * frame.current_A
    values = {"V": frame.voltage_V, "mA": current_mA, "mA/cm²": frame.current_mA_cm2, "sun": frame.suns}
    return ", ".join(f"{value:.4g} {unit}" for unit, value in values.items() if value is not None)


def _opened(request: Request, columns: Columns) -> Measurement | None:
    with suppress(InputError):
        return tried(request, columns)
    return None


def _refusal(request: Request, columns: Columns, error: str) -> Checked:
    """Find what is in the way, by trying the table without its open cells, without the log, and in its own order."""
    emptied = {name: ["" if one == UNFILLED else one for one in cells] for name, cells in columns.items()}
    values, no_log = request.values(), {"frames.log": None}
    log = Path(values["frames.log"]) if values.get("frames.log") else None
    if emptied != columns and (not log or _opened(request, emptied)):
        return Checked(f"The cells marked {UNFILLED} are still to be filled in.", cure="Go to the first")
    if not (log and (bare := _opened(request.changed("frames.log", None), emptied))):
        return Checked(re.split(r"(?<=\.) (?=[A-Z])", error)[0])
    try:
        readings = len(read_log(log, values.get("frames.units")).table.rows)
    except InputError:
        why = f"{log.name} cannot be read as voltages and currents with units."
        return Checked(why, cure="Go on without the log", changes=no_log)
    if _opened(request.changed("frames.log_join", "order"), emptied):
        why = f"Nothing says which reading of {log.name} belongs to which frame."
        return Checked(why, cure="Join them in the table's order", changes={"frames.log_join": "order"})
    frames = sum(frame.kind == "signal" for frame in bare.frames)
    why = (
        f"The readings of {log.name} do not fit the frames: sort the rows as they were taken."
        if readings == frames
        else f"{log.name} has {readings} readings for {frames} frames: mark any darks, or remove rows."
    )
    return Checked(why, cure="Go on without the log", changes=no_log)


def name_pieces(name: str) -> list[str]:
    """Split a file name into text and numbers in turn, starting and ending with text. The suffix is text."""
    suffix = Path(name).suffix
    *pieces, last = _NUMBER_IN_NAME.split(name.removesuffix(suffix))
    return [*pieces, last + suffix]


def pattern_of(pieces: Sequence[str], meanings: Sequence[str]) -> str:
    """Build ``frames.pattern`` from a name's pieces. ``meanings`` has a header for each number, or "" for any."""
    fields = [f"{{{meaning}}}" if meaning else "*" for meaning in meanings]
    return "".join(text + field for text, field in zip(pieces[::2], [*fields, ""], strict=True))
