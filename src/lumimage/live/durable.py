"""The files of a recording, written so that neither a crash nor a program that holds them loses a row."""

import logging
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from lumimage.io.settings_file import SETTINGS_NAME, settings_text
from lumimage.results.holders import BRIEFLY_S, denial_text, is_denial, retrying
from lumimage.settings import Settings

_COPY_NAME = "frames_continued"
_log = logging.getLogger(__name__)


def sync_folder(folder: Path) -> None:
    # Windows and some network drives cannot, and keep a folder's entries safe by themselves.
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def write_atomically(path: Path, content: np.ndarray | str) -> None:
    """Write an image or a text, and leave the file as it was until all of it is on the disk."""
    draft = path.with_name(f".{path.name}.partial")
    try:
        with retrying(lambda: draft.open("wb")) as file:
            if isinstance(content, str):
                file.write(content.encode("utf-8"))
            else:
                tifffile.imwrite(file, content, photometric="minisblack", metadata=None)
            file.flush()
            os.fsync(file.fileno())
        retrying(partial(draft.replace, path))
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def _append(path: Path, text: str) -> None:
    """Append all of the text to a file, or none of it."""
    data = text.encode("utf-8")
    with path.open("ab", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            if file.write(data) != len(data):
                raise OSError("the disk is full")
            os.fsync(file.fileno())
        except OSError:
            file.truncate(end)
            raise


class GrowingTable:
    """Appends rows to ``frames.csv``, or to a full copy that the settings name while another program holds it."""

    def __init__(self, folder: Path, settings: Settings, header: str) -> None:
        self._folder, self._settings = folder, settings
        self._main = self._copy = folder / "frames.csv"
        self._lines = [header]
        self._lines_in_main = 1
        self._diverted = False
        self._main.touch(exist_ok=False)
        retrying(partial(_append, self._main, self._lines[0]))
        retrying(partial(_append, folder / SETTINGS_NAME, settings_text(settings, folder)))

    def add(self, line: str) -> None:
        try:
            retrying(partial(_append, self._copy if self._diverted else self._main, line), BRIEFLY_S)
            self._lines_in_main += not self._diverted
        except OSError as error:
            if not is_denial(error):
                raise
            self._divert(line, error)
        self._lines.append(line)
        self.restore()

    def _divert(self, line: str, error: OSError) -> None:
        held = self._copy if self._diverted else self._main
        # Whoever follows the recording may have opened the copy too.
        copy = self._folder / f"{_COPY_NAME}{f'_{len(self._lines)}' if self._diverted else ''}.csv"
        write_atomically(copy, "".join([*self._lines, line]))
        try:
            self._point_to(copy)
        except OSError:
            copy.unlink()
            raise
        self._copy, self._diverted = copy, True
        _log.warning("%s. Until then, the rows go on in %s.", denial_text(error, held), copy.name)

    def _point_to(self, table: Path | None) -> None:
        frames = self._settings.frames.model_copy(update={"table": table and str(table)})
        settings = self._settings.model_copy(update={"frames": frames}) if table else self._settings
        write_atomically(self._folder / SETTINGS_NAME, settings_text(settings, self._folder))

    def restore(self) -> Path | None:
        """Go back to ``frames.csv`` if it is free and unchanged. Otherwise return the copy that is still in use."""
        if self._diverted:
            with suppress(OSError):
                if self._main.read_bytes() == "".join(self._lines[: self._lines_in_main]).encode("utf-8"):
                    _append(self._main, "".join(self._lines[self._lines_in_main :]))
                    self._lines_in_main = len(self._lines)
                    self._point_to(None)
                    self._diverted = False
                    for copy in self._folder.glob(f"{_COPY_NAME}*.csv"):
                        copy.unlink()
        return self._copy if self._diverted else None
