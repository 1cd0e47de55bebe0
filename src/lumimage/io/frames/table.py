"""The frames of a measurement: from its table, from its file names, or from the files alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.io.frames.columns import CURRENTS, field_of, kind_of
from lumimage.io.frames.file_names import TABLE_NAMES, FileFinder, data_files, entries, without_side_texts
from lumimage.io.frames.headers import with_header_conditions
from lumimage.io.frames.name_hints import kind_from_name
from lumimage.io.frames.pattern import depth_of, pattern_table
from lumimage.io.frames.rows import column_names, frames_of_table
from lumimage.io.frames.times import from_first_frame, is_time, with_times
from lumimage.io.frames.unfilled import without_unfilled
from lumimage.io.frames.unit_notes import report_spectral_units
from lumimage.io.tables.named import read_named_table
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.sheets import SheetChoice
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.source import Source
from lumimage.model.verdicts import EVERY_MAP
from lumimage.settings import Settings

_CONDITIONS_IN_HEADERS = {"voltage_V", *CURRENTS, "suns", "laser_intensity_mW_cm2", "instrument_luqy"}
_USES = {"flat": "a flat field", "blank": "a blank", "illumination": "an illumination frame"}


class NoFrameTable(InputError):
    """A folder holds data files, but nothing says under which conditions they were taken."""


def read_frames(path: Path, settings: Settings, findings: Findings) -> tuple[list[Frame], list[Path]]:
    """Return the frames of a folder or a lone data file in the table's order, and the tables that were read."""
    frames, tables = _listed_frames(path, settings, findings)
    return finished_frames(frames, settings, findings), tables


def finished_frames(frames: Sequence[Frame], settings: Settings, findings: Findings) -> list[Frame]:
    """Complete the frames with what the meter's log adds, and with times where a series needs them."""
    if settings.frames.log:
        from lumimage.io.frames.log_join import join_log

        frames = without_unfilled(join_log(frames, Path(settings.frames.log), settings, findings))
    report_spectral_units(frames, settings, findings)
    if settings.frames.series != "time":
        return from_first_frame(frames)
    return from_first_frame(with_times(frames, findings), findings)


def _listed_frames(path: Path, settings: Settings, findings: Findings) -> tuple[list[Frame], list[Path]]:
    if not path.is_dir() and path.name.lower() not in TABLE_NAMES:
        return _lone_frames(path, settings, findings), []
    folder = path if path.is_dir() else path.parent
    table = find_frame_table(folder, settings, findings) if path.is_dir() else path
    if table:
        if settings.frames.pattern:
            findings.assume(f"The conditions come from {table.name}; frames.pattern is not used.")
        listed = read_frame_table(table, folder, settings.frames.sheet)
        return frames_of_table(listed, folder, settings, findings), [table]
    if settings.frames.pattern:
        return _pattern_frames(folder, settings.frames.pattern, settings, findings), []
    if settings.frames.log:
        from lumimage.io.frames.draft import guessed_frames

        findings.assume("With no frame table, kinds and conditions are guessed from the file names.")
        return guessed_frames(folder, settings, findings), []
    return _unlisted_frames(folder, settings, findings), []


def find_frame_table(folder: Path, settings: Settings, findings: Findings | None = None) -> Path | None:
    """Find the folder's frame table, if it has one."""
    if settings.frames.table:
        return folder / settings.frames.table
    present = sorted(path for path in entries(folder) if path.name.lower() in TABLE_NAMES)
    present.sort(key=lambda path: TABLE_NAMES.index(path.name.lower()))
    if findings and present[1:]:
        findings.warn(
            "several-tables",
            f"{present[0].name} is used, and {present[1].name} is not. Remove one, or choose with frames.table.",
        )
    return present[0] if present else None


def read_frame_columns(path: Path) -> dict[str, list[str]]:
    """Read a frame table as columns of text to edit, by header. ``write_csv`` saves it again."""
    table = read_frame_table(path, path.parent)
    return {name: _editable(table, column) for column, name in enumerate(column_names(table))}


def _editable(table: TextTable, column: int) -> list[str]:
    """Give a column's cells with decimal points, since 1,250 would be ambiguous outside its table."""
    cells = table.texts(column)
    if table.marks != {","} or field_of(table.headers[column]) in (None, "file", "point"):
        return cells
    return [cell if "." in cell else cell.replace(",", ".") for cell in cells]


def read_frame_table(path: Path, folder: Path, sheet: str | None = None) -> TextTable:
    finder = FileFinder(folder)
    table = read_named_table(
        path,
        SheetChoice(sheet, "frames.sheet"),
        is_key=lambda header: field_of(header) == "file",
        is_known=lambda header: field_of(header) is not None or is_time(header),
        is_row=lambda cells: len(cells) > 0 and finder.find(cells[0]) is not None,
        may_be_short=lambda cells: any(kind_of(cell) not in (None, "signal", "blank") for cell in cells),
    )
    if table is None:
        raise InputError(
            f"{path}: there is no header with a 'file' column. "
            "Start the table with a line such as: file,kind,exposure_s,voltage_V,current_mA,suns"
        )
    return table


def _lone_frames(path: Path, settings: Settings, findings: Findings) -> list[Frame]:
    if pattern := settings.frames.pattern:
        table = pattern_table(pattern, path.parent, [path.name])
        if table.rows:
            return _as_own_points(frames_of_table(table, path.parent, settings, findings))
        findings.warn(
            "unmatched-files", f"{path.name} does not match frames.pattern, so its name gives no conditions."
        )
    return _frames_of_sources([open_source(path, settings)], findings)


def _pattern_frames(folder: Path, pattern: str, settings: Settings, findings: Findings) -> list[Frame]:
    names = data_files(folder, settings, depth_of(pattern))
    table = pattern_table(pattern, folder, names)
    if not table.rows:
        example = f"such as '{without_side_texts(names)[0]}'" if names else "of which it has none"
        raise InputError(
            f"{folder}: frames.pattern '{pattern}' matches none of its data files, {example}. "
            "The pattern must cover the whole name; * stands for any text."
        )
    matched = set(table.texts(0))
    if left := [name for name in without_side_texts(names) if name not in matched]:
        findings.warn(
            "unmatched-files",
            f"{len(left)} file(s) do not match frames.pattern and are left out: {', '.join(left[:5])}"
            f"{', ...' if left[5:] else ''}. To use them, draft a frame table with `lumimage init`.",
        )
    findings.assume(f"The conditions come from the file names, by the pattern {pattern}.")
    frames = frames_of_table(table, folder, settings, findings)
    _check_named_kinds(frames, findings)
    return frames


def _check_named_kinds(frames: Sequence[Frame], findings: Findings) -> None:
    for kind, use in _USES.items():
        named = (f for f in frames if f.kind == "signal" and kind_from_name(f.source.path.name) == kind)
        if frame := next(named, None):
            cause = f"{frame.label} is not used as {use}, whatever its name."
            cure = "If it is one, add {kind} to frames.pattern."
            findings.warn("kind-from-name", f"{cause} {cure}", doubts=EVERY_MAP, cure=cure)


def _unlisted_frames(folder: Path, settings: Settings, findings: Findings) -> list[Frame]:
    names = without_side_texts(data_files(folder, settings))
    if not names and not data_files(folder, settings, depth=2):
        raise InputError(
            f"{folder} holds no frames.csv and no data files. Give a measurement folder or a data file."
        )
    no_table = NoFrameTable(
        f"{folder} has no frames.csv to say how its files were taken. "
        f'Draft one with `lumimage init "{folder}"`, or set frames.pattern to read the conditions from file names.'
    )
    if len(names) == 1:
        return _lone_frames(folder / names[0], settings, findings)
    sources = []
    for name in names:
        try:
            sources.append(open_source(folder / name, settings))
        except InputError as error:
            raise (error if sources else no_table) from None
        if not _states_conditions(sources[-1]):
            raise no_table
    if not sources:
        raise no_table
    findings.assume("With no frame table, the conditions come from the files' own headers.")
    return _frames_of_sources(sources, findings)


def _states_conditions(source: Source) -> bool:
    return bool(source.header) and all(_CONDITIONS_IN_HEADERS & page.keys() for page in source.header)


def _frames_of_sources(sources: Sequence[Source], findings: Findings) -> list[Frame]:
    frames = [Frame(source=source, page=page) for source in sources for page in range(source.pages)]
    return _as_own_points(with_header_conditions(frames, findings))


def _as_own_points(frames: Sequence[Frame]) -> list[Frame]:
    """Make each page its own operating point, unless the pages are the bands of one filter series."""
    if len({frame.wavelength_nm for frame in frames} - {None}) > 1:
        return list(frames)
    return [replace(frame, point=str(index)) for index, frame in enumerate(frames)]
