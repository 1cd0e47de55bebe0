"""Opening a measurement."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from lumimage.errors import InputError
from lumimage.findings import Findings
from lumimage.io.frame_table import read_frames
from lumimage.io.settings_file import SETTINGS_NAME, load_settings, named_files
from lumimage.measurement import Measurement
from lumimage.points import measurement_from_frames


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
    folder = path if path.is_dir() else path.parent
    files = [folder / SETTINGS_NAME] if (folder / SETTINGS_NAME).is_file() else []
    files += [Path(settings).resolve()] if settings else []
    chosen = load_settings(folder, files, overrides)
    findings = Findings()
    if files:
        findings.assume(f"Settings were read from {' and '.join(file.name for file in files)}.")
    frames, tables = read_frames(path, chosen, findings)
    side_files = [*files, *tables, *named_files(chosen)]
    if chosen.calibration.file:
        from lumimage.io.calibration_file import apply_calibration

        frames, chosen = apply_calibration(frames, chosen, findings)
    return measurement_from_frames(path, frames, chosen, findings, side_files)
