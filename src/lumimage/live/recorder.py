"""Writing frames and their table as they come, so that the folder is a whole measurement at every moment."""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lumimage.errors import InputError, LumimageError
from lumimage.io.formats import open_source
from lumimage.io.settings_file import SETTINGS_NAME, settings_text
from lumimage.io.tables.csv_writer import csv_line
from lumimage.model.frames import Frame
from lumimage.results.lock import unwritable
from lumimage.settings import Settings

_NUMBERS = ("exposure_s", "voltage_V", "current_A", "current_mA_cm2", "suns", "temperature_K")
_FIELDS = ("kind", *_NUMBERS, "point")
CONDITIONS = (*_FIELDS, "current_mA")
"""The keywords that go with a frame."""
_KINDS = ("signal", "dark", "flat")


def checked_conditions(conditions: Mapping[str, Any]) -> dict[str, Any]:
    """As arguments of ``Frame``. None, and NaN from a meter, stand for a value that is not known."""
    fields: dict[str, Any] = {"kind": "signal"}
    for name, value in conditions.items():
        if name not in CONDITIONS:
            raise InputError(f"A frame has no condition {name!r}. Use: {', '.join(CONDITIONS)}.")
        if value is not None:
            fields[name] = str(value) if name in ("kind", "point") else _number(name, value)
    fields = {name: value for name, value in fields.items() if value == value}
    if fields["kind"] not in _KINDS:
        raise InputError(f"A frame's kind cannot be {fields['kind']!r}. Use: {', '.join(_KINDS)}.")
    if "exposure_s" not in fields:
        raise InputError("A frame has no exposure_s. Give its exposure time in seconds.")
    if not fields.get("point", "0").isdecimal():
        raise InputError(f"A frame's point cannot be {fields['point']!r}. Give a whole number from 0.")
    if sum(name.startswith("current") for name in fields) > 1:
        raise InputError("A frame has two currents. Give one of current_A, current_mA and current_mA_cm2.")
    if "current_mA" in fields:
        fields["current_A"] = fields.pop("current_mA") * 1e-3
    return fields


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.inf
    if math.isinf(number):
        need = "a finite number"
    elif name in ("exposure_s", "temperature_K") and number <= 0:
        need = "a number above 0"
    elif name == "suns" and number < 0:
        need = "0 or more"
    else:
        return number
    raise InputError(f"A frame's {name} cannot be {value!r}. Give {need}.")


def checked_image(image: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    """``shape`` is that of the frames before it."""
    raw = np.asarray(image)
    if raw.ndim != 2 or not raw.size or raw.dtype.kind not in "iuf":
        raise InputError(f"A frame has the shape {raw.shape} and type {raw.dtype}. Give counts as (y, x).")
    if shape not in (None, raw.shape):
        raise InputError(
            f"A frame has the size {raw.shape}, but those before it have {shape}. "
            "Start a new recording after changing the binning or the region."
        )
    return raw


def _sync_folder(folder: Path) -> None:
    # Windows and some network drives cannot, and keep a folder's entries safe by themselves.
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _write_image(path: Path, raw: np.ndarray) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            tifffile.imwrite(file, raw, photometric="minisblack", metadata=None)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _append(path: Path, text: str) -> None:
    """All of the text, or none."""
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


class Recorder:
    """A frame is on the disk before its row, and both are before ``add`` returns. Not for several threads."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder, self._settings = folder, settings
        self.frames: list[Frame] = []
        self._table = folder / "frames.csv"
        self._set_aside = 0
        taken = InputError(f"{folder} is not empty. Give a new or empty folder for the recording.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if any(folder.iterdir()):
                raise taken
            self._table.touch(exist_ok=False)
            _append(self._table, csv_line(["file", *_FIELDS, "recorded"]))
            _append(folder / SETTINGS_NAME, settings_text(settings, folder))
        except FileExistsError:
            raise taken from None
        except OSError as error:
            raise unwritable(folder, error) from None
        _sync_folder(folder.parent)

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self.frames[0].source.shape if self.frames else None

    def add(self, raw: np.ndarray, fields: Mapping[str, Any]) -> None:
        number = len(self.frames) + 1
        path = self.folder / f"frame_{number:06d}.tif"
        when = datetime.now().astimezone().isoformat(timespec="milliseconds")
        try:
            _write_image(path, raw)
            source = open_source(path, self._settings)
            _append(self._table, csv_line([path.name, *map(fields.get, _FIELDS), when]))
        except OSError as error:
            raise LumimageError(
                f"{path} cannot be written ({error.strerror or error}). The frames before it are safe. "
                "Make room, and push it again."
            ) from error
        self.frames.append(Frame(source=source, row=number + 1, **fields))

    def set_aside(self, raw: np.ndarray) -> Path:
        """Keep a frame that can have no row."""
        self._set_aside += 1
        path = self.folder / "refused" / f"{self._set_aside:06d}.tif"
        path.parent.mkdir(exist_ok=True)
        _write_image(path, raw)
        return path
