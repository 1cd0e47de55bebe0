"""Opening a measurement."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lumimage.errors import InputError
from lumimage.io.formats.plugins import added_readers
from lumimage.io.frames.table import read_frames
from lumimage.io.settings_file import SETTINGS_NAME, load_settings, named_files
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.plausibility import question_inputs
from lumimage.model.points import measurement_from_frames
from lumimage.settings import Settings


def open(
    path: str | PathLike[str],
    *,
    settings: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Measurement:
    """Open a measurement folder or a lone data file. Reads tables and headers, no pixels.

    The folder's ``lumimage.toml`` is read first, then the file ``settings``, then ``overrides``
    such as ``{"sample.area_cm2": 0.5}``. Later values win.
    """
    path = Path(path).resolve()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a measurement folder or a data file.")
    chosen, files = folder_settings(path if path.is_dir() else path.parent, settings, overrides)
    findings = Findings()
    if files:
        findings.assume(f"Settings were read from {' and '.join(file.name for file in files)}.")
    try:
        frames, tables = read_frames(path, chosen, findings)
    except InputError as error:
        # A folder may seem to hold no frames only because their reader failed to load.
        if failures := added_readers()[1]:
            error.args = ("\n".join(dict.fromkeys([*str(error).splitlines(), *failures])),)
        raise
    return calibrated_measurement(path, frames, chosen, findings, [*files, *tables])


def folder_settings(
    folder: Path, settings: str | PathLike[str] | None, overrides: Mapping[str, Any] | None
) -> tuple[Settings, list[Path]]:
    """The settings that hold for a folder, and the files that they came from."""
    files = [own] if (own := folder / SETTINGS_NAME).is_file() else []
    if settings:
        files.append(Path(settings).resolve())
    return load_settings(folder, files, overrides), files


def calibrated_measurement(
    folder: Path, frames: Sequence[Frame], settings: Settings, findings: Findings, read: Sequence[Path] = ()
) -> Measurement:
    """Make a measurement, adding the stored calibration's frames. ``read`` lists its settings files and tables."""
    side_files = [*read, *named_files(settings)]
    if settings.calibration.file:
        from lumimage.io.calibration_file import apply_calibration

        frames, settings = apply_calibration(list(frames), settings, findings)
    measurement = measurement_from_frames(folder, frames, settings, findings, side_files)
    question_inputs(measurement)
    return measurement
