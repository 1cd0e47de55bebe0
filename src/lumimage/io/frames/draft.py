"""A first frame table for a folder that has none."""

from collections.abc import Sequence
from pathlib import Path

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.io.frames.columns import CONDITIONS, CURRENTS
from lumimage.io.frames.file_names import data_files, without_side_texts
from lumimage.io.frames.log_join import join_log
from lumimage.io.frames.meter_log import find_logs
from lumimage.io.frames.name_hints import hints_from_name, name_words
from lumimage.io.frames.pattern import depth_of, pattern_table
from lumimage.io.frames.rows import entries_of, frames_of_table
from lumimage.io.frames.unfilled import LOGGED, UNFILLED
from lumimage.io.tables.headers import parse_header
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.rows import Row
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.source import Source
from lumimage.settings import Settings

Cells = dict[str, str]

_DEPTH = 2  # Files are sought this many levels of folders down.
_ORDER = tuple(dict.fromkeys(("file", "page", "kind", "point", "exposure_s", *CONDITIONS, "time_s")))
_ALWAYS = {"file", "kind", "exposure_s", "voltage_V", "suns"}
_BIAS = {"voltage_V", *CURRENTS}
_CONTACTED_WORDS = {"sc", "isc", "jsc", "mpp", "el"}


def draft_frame_table(
    folder: Path, settings: Settings, findings: Findings | None = None
) -> dict[str, list[str]]:
    """Draft a frame table as columns of text, with a row for each data file, or each page where pages may differ.

    Conditions come from ``frames.pattern``, then the files' headers, then tokens in the names such as
    0.62V, then ``frames.log``. Where an empty cell would change the meaning of a row, it holds "?".
    Files that cannot be read are left out, with a warning in ``findings``.
    """
    findings = findings or Findings()
    rows = _rows(folder, settings, findings)
    if settings.frames.log:
        try:
            _fill_from_log(rows, folder, settings, findings)
        except InputError as error:
            findings.warn("left-out", f"The meter's log is left out of the table: {error}")
    return _as_columns(rows)


def guessed_frames(folder: Path, settings: Settings, findings: Findings) -> list[Frame]:
    """Guess the frames as a draft would, without saving it, for the meter's log to complete."""
    return _frames(_rows(folder, settings, findings), folder, settings, findings)


def _frames(rows: Sequence[Cells], folder: Path, settings: Settings, findings: Findings) -> list[Frame]:
    columns = _as_columns(rows)
    lines = [Row.of(0, cells) for cells in zip(*columns.values(), strict=True)]
    table = TextTable(
        folder / "frames.csv (as `lumimage init` drafts it)", list(map(parse_header, columns)), lines
    )
    return frames_of_table(table, folder, settings, findings)


def _fill_from_log(rows: Sequence[Cells], folder: Path, settings: Settings, findings: Findings) -> None:
    known = [
        {field: cell for field, cell in row.items() if cell != UNFILLED or field in LOGGED} for row in rows
    ]
    drafted = _frames(known, folder, settings, Findings())
    joined = join_log(drafted, Path(settings.frames.log or ""), settings, findings)
    frames = {(frame.source.path, frame.page): frame for frame in joined}
    for row in rows:
        frame = frames[(folder / row["file"]).absolute(), int(row.get("page", 0))]
        row.update({field: _text(value) for field in LOGGED if (value := getattr(frame, field)) is not None})


def _rows(folder: Path, settings: Settings, findings: Findings) -> list[Cells]:
    names = data_files(folder, settings, max(_DEPTH, depth_of(settings.frames.pattern or "")))
    if without_side_texts(names) == names:
        logs = {path.name for path in find_logs(folder, settings)}
        names = [name for name in names if name not in logs]
    by_pattern = _pattern_cells(folder, names, settings, findings)
    wanted = {*without_side_texts(names), *by_pattern}
    rows = []
    for name in (name for name in names if name in wanted):
        try:
            source = open_source(folder / name, settings)
        except InputError as error:
            findings.warn("left-out", f"Left out of the table: {error}")
        else:
            rows += _rows_of_file(name, source, by_pattern.get(name))
    if not rows:
        cause = f" {findings.warnings[-1].message}" if names else ""
        raise InputError(f"{folder} holds no images, cubes or spectra that can be read.{cause}")
    guessed = [row for row in rows if row["file"] not in by_pattern]
    # One or two wavelengths are those of lasers or blocking filters, and one time is that of a treatment.
    _drop_unless_series(guessed, "wavelength_nm", 3)
    _drop_unless_series(guessed, "time_s", 2)
    _mark_gaps(guessed, rows)
    return rows


def _pattern_cells(
    folder: Path, names: Sequence[str], settings: Settings, findings: Findings
) -> dict[str, Cells]:
    if not settings.frames.pattern:
        return {}
    table = pattern_table(settings.frames.pattern, folder, names)
    if not table.rows:
        findings.warn("unmatched-files", "frames.pattern matches no file, so it is not used.")
        return {}
    return {
        entry.name: {
            **entry.fields["extra"],  # The time is among them, as the name spells it.
            **{key: _text(value) for key, value in entry.fields.items() if key not in ("extra", "time_s")},
        }
        for entry in entries_of(table, settings, findings)
    }


def _rows_of_file(name: str, source: Source, by_pattern: Cells | None) -> list[Cells]:
    hints = hints_from_name(name)
    if by_pattern is not None:
        biased = any(float(by_pattern.get(field, 0)) for field in _BIAS)
        hints = {"kind": "signal" if biased and hints["kind"] == "dark" else hints["kind"]}
    pages = [
        {
            "file": name,
            **hints,
            **{key: _text(header[key]) for key in CONDITIONS if key in header},
            **(by_pattern or {}),
        }
        for header in source.header or [{}] * source.pages
    ]
    # A stack whose name states no conditions may be a sweep, with a row to fill in for each page.
    # The word "EL" says that there was no light, but not that the pages are repeats.
    stated = pages[0].keys() - ({"suns"} if hints.get("suns") == "0" else set())
    repeats = pages[0]["kind"] != "signal" or {"suns", *_BIAS} & stated
    if source.pages == 1 or (repeats and all(page == pages[0] for page in pages)):
        return pages[:1]
    return [{**page, "page": str(index)} for index, page in enumerate(pages)]


def _drop_unless_series(rows: Sequence[Cells], field: str, fewest: int) -> None:
    if len({row.get(field) for row in rows} - {None}) < fewest:
        for row in rows:
            row.pop(field, None)


def _mark_gaps(guessed: Sequence[Cells], rows: Sequence[Cells]) -> None:
    """Mark unknown conditions as unfilled, since an empty cell means "no bias" or "no light"."""
    signals = [row for row in rows if row["kind"] == "signal"]
    known = {field for row in signals for field in row}
    needed = known & {"voltage_V", "suns", "wavelength_nm", "temperature_K", "time_s"}
    if known & _BIAS or any(_CONTACTED_WORDS & name_words(row["file"]) for row in signals):
        needed |= {"voltage_V", "suns"}
    timed = any("exposure_s" in row for row in rows)
    by_kind = {"signal": needed, "blank": needed & {"suns"}}
    for row in guessed:
        for field in by_kind.get(row["kind"], set()) | ({"exposure_s"} if timed else set()):
            row.setdefault(field, UNFILLED)


def _as_columns(rows: Sequence[Cells]) -> dict[str, list[str]]:
    used = dict.fromkeys(field for row in rows for field in row)
    fields = [field for field in _ORDER if field in used or field in _ALWAYS]
    if used.keys().isdisjoint(CURRENTS):
        fields.insert(fields.index("suns"), "current_mA")
    fields += [field for field in used if field not in fields]
    return {field: [row.get(field, "") for row in rows] for field in fields}


def _text(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
