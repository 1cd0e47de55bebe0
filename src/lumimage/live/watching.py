"""Following a measurement folder while another program fills it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from lumimage.errors import InputError
from lumimage.io.folder import calibrated_measurement, folder_settings, open as open_measurement
from lumimage.io.formats import is_data_file, open_source
from lumimage.io.frames.columns import assign_columns
from lumimage.io.frames.file_names import FileFinder, data_files, entries, without_side_texts
from lumimage.io.frames.pattern import depth_of, pattern_table
from lumimage.io.frames.rows import frames_of_table
from lumimage.io.frames.table import find_frame_table, finished_frames, read_frame_table
from lumimage.io.settings_file import named_files
from lumimage.io.tables.reader import TextTable
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.settings import Settings

_PATIENCE_WITHOUT_LINE_END = 5
"""A last row with no line end may be half a row, so it waits this many times as long."""
_NO_FRAMES = ("", ".toml", ".log", ".json", ".lumcal", ".md", ".ini", ".db", ".tmp", ".part", ".partial")
"""Settings, notes, the system's own files and unfinished copies have these endings."""


def _stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's size and time of last change, or None if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _ends_a_line(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx" or path.read_bytes().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def _file_names(table: TextTable) -> list[str]:
    return table.texts(assign_columns(table, Findings())["file"])


class FolderWatcher:
    """Watches a folder, and gives the measurement of the frames that are fully written each time it is polled.

    A file counts once it has not changed for ``settle_s`` and reads to its end. The time is our own, since a
    file server's clock may differ. A file that changes after all is taken again.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        *,
        settings: str | PathLike[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
        settle_s: float = 1.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.folder = Path(folder).resolve()
        self.problem: str | None = None
        """This says why the last poll could make no measurement."""
        self.waiting: list[str] = []
        """These files are listed or present, but not fully written."""
        self.refused: dict[Path, str] = {}
        """This says why each file that has stopped changing cannot be read."""
        self.busy = True
        """This is true if the last poll met a file that had only just changed."""
        self._settings, self._overrides, self._settle_s, self._clock = settings, overrides, settle_s, clock
        self._sightings: dict[Path, tuple[tuple[int, int] | None, float]] = {}
        """This gives each file's stamp, and the time at which it was first seen with that stamp."""
        self._complete: dict[Path, tuple[tuple[Path, ...], tuple]] = {}
        """This gives the parts of each data file that could be read (an ENVI cube has two), and their stamps then."""
        self._state: Any = None
        self._taken = 0
        self._refusal: str | None = None

    def poll(self) -> Measurement | None:
        """Return the measurement so far, or None if it has not changed or ``problem`` says why there is none."""
        self.busy, self.refused = False, {}
        try:
            measurement = self._look()
        except (InputError, OSError) as error:
            self.problem = str(error)
            return None
        self.problem = self._refusal
        return measurement

    def _look(self) -> Measurement | None:
        settings, read = folder_settings(self.folder, self._settings, self._overrides)
        context = [settings, *map(_stamp, [*read, *named_files(settings)])]
        if path := find_frame_table(self.folder, settings):
            table, read = self._listed(path, settings.frames.sheet), [*read, path]
        elif pattern := settings.frames.pattern:
            table = pattern_table(pattern, self.folder, data_files(self.folder, settings, depth_of(pattern)))
            if not table.rows:
                self._try_foreign(settings)
        else:
            return self._unlisted(settings, context)
        table, stamps = self._ready_rows(table, settings)

        def make() -> Measurement:
            findings = Findings()
            if self.waiting:
                cause = next(iter(self.refused.values()), "They are missing or not fully written.")
                findings.warn(
                    "frames-pending",
                    f"{len(self.waiting)} file(s), the first being {self.waiting[0]}, are left out for now. {cause}",
                )
            frames = finished_frames(
                frames_of_table(table, self.folder, settings, findings), settings, findings
            )
            return calibrated_measurement(self.folder, frames, settings, findings, read)

        rows = [list(row.cells) for row in table.rows]
        return self._if_new([context, table.headers, rows, stamps, bool(self.waiting)], len(rows), make)

    def _if_new(self, state: Any, count: int, make: Callable[[], Measurement]) -> Measurement | None:
        # While a stack is appended to or a table is rewritten, frames that we had seem to be gone.
        if not count or state == self._state or (self.busy and count < self._taken):
            return None
        self._state, self._taken, self._refusal = state, count, None
        try:
            measurement = make()
        except InputError as error:
            self._refusal = str(error)
            if self.busy:
                self._state = None
            return None
        if not measurement.points:
            self._refusal = f"{self.folder} has no signal frame yet."
            return None
        return measurement

    def _listed(self, path: Path, sheet: str | None) -> TextTable:
        self._settled(path)
        table = read_frame_table(path, self.folder, sheet)
        if self._settled(path, 1 if _ends_a_line(path) else _PATIENCE_WITHOUT_LINE_END):
            return table
        # The last row's file can settle meanwhile.
        for name in _file_names(table)[-1:]:
            if file := FileFinder(self.folder).find(name):
                self._settled(file)
        return replace(table, rows=table.rows[:-1])

    def _ready_rows(self, table: TextTable, settings: Settings) -> tuple[TextTable, list[Any]]:
        finder, names = FileFinder(self.folder), _file_names(table)
        paths = {name: finder.find(name) for name in dict.fromkeys(names)}
        stamps = {name: path and self._stamps_if_complete(path, settings) for name, path in paths.items()}
        self.waiting = [name for name, stamp in stamps.items() if not stamp]
        rows = [row for row, name in zip(table.rows, names, strict=True) if stamps[name]]
        return replace(table, rows=rows), [stamp for stamp in stamps.values() if stamp]

    def _unlisted(self, settings: Settings, context: Any) -> Measurement | None:
        """Open a folder with no table and no pattern, whose files' own headers must give the conditions."""
        names = without_side_texts(data_files(self.folder, settings))
        if not names:
            self._try_foreign(settings)
        stamps = [self._stamps_if_complete(self.folder / name, settings) for name in names]
        self.waiting = [name for name, stamp in zip(names, stamps, strict=True) if not stamp]
        if self.waiting:
            return None
        return self._if_new(
            [context, names, stamps],
            len(names),
            lambda: open_measurement(self.folder, settings=self._settings, overrides=self._overrides),
        )

    def _try_foreign(self, settings: Settings) -> None:
        """Try a file of an unknown type, which may be why no frame seems to arrive."""
        names = sorted(
            path.name
            for path in entries(self.folder)
            if path.suffix.lower() not in _NO_FRAMES
            and not path.name.startswith((".", "~$"))
            and path.is_file()
        )
        if pattern := settings.frames.pattern:
            names = _file_names(pattern_table(pattern, self.folder, names)) or names
        for path in [self.folder / name for name in names if not is_data_file(self.folder / name)][:1]:
            self._stamps_if_complete(path, settings)

    def _settled(self, path: Path, patience: float = 1) -> bool:
        stamp, now = _stamp(path), self._clock()
        if path not in self._sightings or self._sightings[path][0] != stamp:
            self._sightings[path] = stamp, now
        settled = now - self._sightings[path][1] >= patience * self._settle_s
        self.busy |= not settled
        return settled

    def _stamps_if_complete(self, path: Path, settings: Settings) -> tuple | None:
        """Return the stamps that identify this version of a data file, or None until it is fully written."""
        parts, checked = self._complete.get(path, ((path,), ()))
        if not all([self._settled(part) for part in parts]):  # noqa: C419 (each part's wait must start now)
            return None
        stamps = tuple(self._sightings[part][0] for part in parts)
        if stamps == checked:
            return stamps
        try:
            source = open_source(path, settings)
            source.read(source.pages - 1, slice(-1, None))
        except InputError as error:
            self.refused[path] = str(error)
            return None
        self._complete[path] = source.files, stamps if source.files == parts else ()
        return stamps if source.files == parts else self._stamps_if_complete(path, settings)
