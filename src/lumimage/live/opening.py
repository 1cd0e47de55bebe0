"""The two halves of ``lumimage.open``, for frames that arrive one by one."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lumimage.findings import Findings
from lumimage.frames import Frame
from lumimage.io.calibration_file import apply_calibration
from lumimage.io.settings_file import SETTINGS_NAME, load_settings, named_files
from lumimage.measurement import Measurement
from lumimage.points import measurement_from_frames
from lumimage.settings import Settings


def folder_settings(
    folder: Path, settings: str | PathLike[str] | None, overrides: Mapping[str, Any] | None
) -> tuple[Settings, list[Path]]:
    """The settings that hold for a folder, and the files that they came from."""
    files = [own] if (own := folder / SETTINGS_NAME).is_file() else []
    if settings:
        files.append(Path(settings).resolve())
    return load_settings(folder, files, overrides), files


def measurement_so_far(
    folder: Path, frames: Sequence[Frame], settings: Settings, findings: Findings, read: Sequence[Path] = ()
) -> Measurement:
    """``read`` are the settings files and tables behind the frames."""
    side_files = [*read, *named_files(settings)]
    if settings.calibration.file:
        frames, settings = apply_calibration(list(frames), settings, findings)
    return measurement_from_frames(folder, frames, settings, findings, side_files)
