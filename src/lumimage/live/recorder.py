"""Writing frames and their table as they come, so that the folder is a whole measurement at every moment."""

import logging
import math
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError, LumimageError
from lumimage.io.formats import open_source
from lumimage.io.frames.gains import MOST_DB, MOST_OD
from lumimage.io.settings_file import SETTINGS_NAME
from lumimage.io.tables.csv_writer import csv_line
from lumimage.io.units import convert
from lumimage.live.durable import GrowingTable, sync_folder, write_atomically
from lumimage.model.frames import Frame
from lumimage.results.holders import denial_text, is_denial, retrying
from lumimage.results.lock import unwritable
from lumimage.settings import Settings

_NUMBERS = ("exposure_s", "voltage_V", "current_A", "current_mA_cm2", "suns", "temperature_K")
_FIELDS = ("kind", *_NUMBERS, "point", "gain", "filter_OD")
_HEADERS = tuple("gain_factor" if field == "gain" else field for field in _FIELDS)
"""A bare ``gain`` of 100 would be read back as an ISO number."""
CONDITIONS = (*_FIELDS, "current_mA", "gain_dB", "temperature_C")
"""These keywords may go with a frame."""
_KINDS = ("signal", "dark", "flat", "blank", "illumination")
_LARGEST = {"gain_dB": MOST_DB, "filter_OD": MOST_OD}
_log = logging.getLogger(__name__)


def checked_conditions(conditions: Mapping[str, Any]) -> dict[str, Any]:
    """Check a frame's conditions, and return them as arguments of ``Frame``. None and NaN mean "not known"."""
    fields: dict[str, Any] = {"kind": "signal"}
    for name, value in conditions.items():
        if name not in CONDITIONS:
            raise InputError(f"A frame has no condition {name!r}. Use: {', '.join(CONDITIONS)}.")
        if value is not None:
            fields[name] = str(value) if name in ("kind", "point") else _number(name, value)
    fields = {name: value for name, value in fields.items() if value == value}
    if fields["kind"] not in _KINDS:
        raise InputError(f"A frame's kind cannot be {fields['kind']!r}. Use: {', '.join(_KINDS)}.")
    if fields["kind"] == "blank" and not fields.get("suns"):
        raise InputError("A blank frame has no suns. Give the light level at which it was taken.")
    if "exposure_s" not in fields:
        raise InputError("A frame has no exposure_s. Give its exposure time in seconds.")
    if not fields.get("point", "0").isdecimal():
        raise InputError(f"A frame's point cannot be {fields['point']!r}. Give a whole number from 0.")
    if sum(name.startswith("current") for name in fields) > 1:
        raise InputError("A frame has two currents. Give one of current_A, current_mA and current_mA_cm2.")
    if "temperature_C" in fields:
        if "temperature_K" in fields:
            raise InputError("A frame has two temperatures. Give one of temperature_K and temperature_C.")
        fields["temperature_K"] = _number("temperature_K", convert(fields.pop("temperature_C"), "°C", "K"))
    if "current_mA" in fields:
        fields["current_A"] = fields.pop("current_mA") * 1e-3
    if "gain_dB" in fields:
        if "gain" in fields:
            raise InputError("A frame has two gains. Give one of gain and gain_dB.")
        fields["gain"] = 10 ** (fields.pop("gain_dB") / 20)
    return fields


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.inf
    if math.isinf(number):
        need = "a finite number"
    elif name in ("exposure_s", "temperature_K", "gain") and number <= 0:
        need = "a number above 0"
    elif name in _LARGEST and abs(number) > _LARGEST[name]:
        need = f"at most {_LARGEST[name]}"
    elif name in ("suns", "filter_OD") and number < 0:
        need = "0 or more"
    else:
        return number
    raise InputError(f"A frame's {name} cannot be {value!r}. Give {need}.")


def checked_image(image: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    """Check that an image holds counts as (y, x), in the ``shape`` of the frames before it."""
    raw = np.asarray(image)
    if raw.ndim != 2 or not raw.size or raw.dtype.kind not in "iuf":
        raise InputError(f"A frame has the shape {raw.shape} and type {raw.dtype}. Give counts as (y, x).")
    if shape not in (None, raw.shape):
        raise InputError(
            f"A frame has the size {raw.shape}, but those before it have {shape}. "
            "Start a new recording after changing the binning or the region."
        )
    return raw


class Recorder:
    """Writes each frame and then its row, both to the disk before ``add`` returns. It is not thread-safe."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder, self._settings = folder, settings
        self.frames: list[Frame] = []
        self._set_aside = 0
        taken = InputError(f"{folder} is not empty. Give a new or empty folder for the recording.")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if any(folder.iterdir()):
                raise taken
            self._table = GrowingTable(folder, settings, csv_line(["file", *_HEADERS, "recorded"]))
        except FileExistsError:
            raise taken from None
        except OSError as error:
            raise unwritable(folder, error) from None
        sync_folder(folder.parent)

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self.frames[0].source.shape if self.frames else None

    def add(self, raw: np.ndarray, fields: Mapping[str, Any]) -> None:
        number = len(self.frames) + 1
        path = self.folder / f"frame_{number:06d}.tif"
        when = datetime.now().astimezone().isoformat(timespec="milliseconds")
        try:
            write_atomically(path, raw)
            source = retrying(partial(open_source, path, self._settings))
            self._table.add(csv_line([path.name, *map(fields.get, _FIELDS), when]))
        except OSError as error:
            cure = denial_text(error, path) if is_denial(error) else f"{error.strerror or error}. Make room"
            raise LumimageError(
                f"{path} cannot be recorded: {cure}, and push the frame again. The frames before it are safe."
            ) from error
        self.frames.append(Frame(source=source, row=number + 1, **fields))

    def close(self) -> None:
        if copy := self._table.restore():
            _log.warning(
                "frames.csv was in use or has been edited, and lacks rows. All frames are listed in %s, which %s "
                "names as the frame table.",
                copy,
                SETTINGS_NAME,
            )

    def set_aside(self, raw: np.ndarray) -> Path:
        """Keep a frame that can have no row."""
        self._set_aside += 1
        path = self.folder / "refused" / f"{self._set_aside:06d}.tif"
        path.parent.mkdir(exist_ok=True)
        write_atomically(path, raw)
        return path
