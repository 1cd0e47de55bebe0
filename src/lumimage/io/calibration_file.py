"""A rig's stored calibration: averaged frames and the settings that go with them, in one HDF5 file.

Format 1. The root has the attributes ``format``, ``format_version``, ``created`` and ``settings`` (JSON, by
``section.key``). ``frames/<n>`` is float32, (y, x) or (y, x, band), with the JSON attribute ``frame``;
``axes/<n>`` holds its wavelengths in nm. ``curves/<key>`` is (2, n): wavelength in nm, and value.

Format 2 adds blank and illumination frames, and the group ``rig``, whose attribute ``shape`` is that of the frames:
``flat_series`` (a row per exposure), and for scatter ``halo`` (2, n: radius in pixels, and value) or ``psf``.
A calibration with none of these is still written as format 1.

Format 3 adds ``gain`` and ``filter_OD`` to ``frame``, and ``rig/lens`` (1, 4: ``k1``, ``k2`` and the axis in y and x,
as ``calibration.optics.lens`` defines them). It is written only if one of these is there.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.spectral_curve import SpectralCurve
from lumimage.io.formats._support.guard import system_refusal
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

FORMAT, FORMAT_VERSION = "lumimage calibration", 3
FIRST_KINDS = ("dark", "flat", "lamp", "laser")
KINDS = (*FIRST_KINDS, "blank", "illumination")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LARGEST_CURVE = 1 << 22  # A damaged file must not fill the memory.
_RIG_SHAPES = {
    "flat_series": lambda rows, columns: rows > 1 and columns > 1 and columns % 2 == 1,
    "halo": lambda rows, columns: rows == 2 and columns > 1,
    "lens": lambda rows, columns: (rows, columns) == (1, 4),
    "psf": lambda rows, columns: rows * columns > 0,
}
_BELONGS_TO = {"lamp": "spectral.lamp_", "laser": "spectral.laser_"}
"""Settings that describe the stored frames of a kind, and so no others."""
_STANDS_IN_FOR = {
    "spectral.lamp_spectrum": "lamp_temperature_K",
    "spectral.lamp_temperature_K": "lamp_spectrum",
    "spectral.laser_flux_cm2_s": "laser_power_mW",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredSource(Source):
    dataset: str
    created: str

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        with _opened(self.path) as file:
            if file.attrs["created"] != self.created:
                raise InputError(f"{self.path} was replaced during the run. Run it again.")
            return np.asarray(file[self.dataset][rows], np.float32)


def _is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError as error:
        if path.is_file() and (refusal := system_refusal(path, error)):
            raise refusal from None
        return False


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    foreign = InputError(f"{path} is not a lumimage calibration. Make one with `lumimage calibrate`.")
    if not _is_hdf5(path):
        raise foreign
    try:
        # Network drives, where a shared calibration lives, often cannot lock.
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != FORMAT:
                raise foreign
            if (version := file.attrs["format_version"]) not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{path} has format version {version}; this lumimage reads 1 to {FORMAT_VERSION}. "
                    "Upgrade lumimage."
                )
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise system_refusal(path, error) or InputError(
            f"{path} is damaged ({cause}). Copy it again, or run `lumimage calibrate`."
        ) from None


def is_calibration(path: Path) -> bool:
    try:
        with _opened(path):
            return True
    except InputError:
        return False


def stored_curve(path: Path, key: str) -> SpectralCurve | None:
    """A curve of a stored calibration; None if ``path`` is some other kind of file."""
    if not _is_hdf5(path):
        return None
    with _opened(path) as file:
        if (dataset := file["curves"][key]).size > _LARGEST_CURVE:
            raise ValueError(f"its {key} is too large")
        return SpectralCurve(*np.asarray(dataset, float))


def stored_array(path: Path, key: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """An array of the group ``rig``, for frames of that shape. None if ``path`` holds none."""
    if not is_calibration(path):
        return None
    with _opened(path) as file:
        if (dataset := file.get(f"rig/{key}")) is None:
            return None
        if (own := tuple(file["rig"].attrs["shape"])) != tuple(shape):
            raise InputError(
                f"The calibration {path.name} is for frames of {own[0]} x {own[1]} pixels, but these have "
                f"{shape[0]} x {shape[1]}. Calibrate with the same binning and region."
            )
        if dataset.ndim != 2 or dataset.size > 4 * _LARGEST_CURVE or not _RIG_SHAPES[key](*dataset.shape):
            raise ValueError(f"its {key} has the size {dataset.shape}")
        return np.asarray(dataset, float)


def read_calibration(path: Path) -> tuple[list[Frame], dict[str, Any]]:
    """The stored frames, whose pixels are read when needed, and settings by ``section.key``."""
    with _opened(path) as file:
        frames = [_frame(path, file, name) for name in sorted(file["frames"], key=int)]
        values = dict(json.loads(file.attrs["settings"]))
        values |= {f"spectral.{key}": str(path) for key in file["curves"]}
        if "rig/halo" in file or "rig/psf" in file:
            values["corrections.psf"] = str(path)
        _merged(Settings(), values)
    return frames, values


def _frame(path: Path, file: Any, name: str) -> Frame:
    dataset = file["frames"][name]
    about = json.loads(dataset.attrs["frame"])
    if about["kind"] not in KINDS or dataset.ndim not in (2, 3) or not int(about["averaged"]) >= 1:
        raise ValueError(f"frame {name} is not a calibration frame")
    axis = file["axes"].get(name)
    if axis is not None and (axis.shape != dataset.shape[2:] or axis.size > _LARGEST_CURVE):
        raise ValueError(f"the wavelengths of frame {name} do not match its bands")
    numbers = {key: about[key] and float(about[key]) for key in ("exposure_s", "wavelength_nm", "saturation")}
    source = StoredSource(
        path=path,
        pages=1,
        shape=dataset.shape,
        dtype=np.dtype(np.float32),
        partial_reads=True,
        saturation=numbers["saturation"],
        linearized=bool(about["linearized"]),
        axis=None if axis is None else np.asarray(axis, float),
        axis_unit=None if axis is None else "nm",
        header=({"noise_variance": float(about["noise_variance"])},) if about["noise_variance"] else (),
        dataset=dataset.name,
        created=file.attrs["created"],
    )
    return Frame(
        source=source,
        kind=about["kind"],
        exposure_s=numbers["exposure_s"],
        wavelength_nm=numbers["wavelength_nm"],
        suns=float(about["suns"]) if about["kind"] == "blank" else None,
        averaged=int(about["averaged"]),
        gain=about.get("gain") and float(about["gain"]),
        filter_OD=about.get("filter_OD") and float(about["filter_OD"]),
    )


def apply_calibration(
    frames: list[Frame], settings: Settings, findings: Findings
) -> tuple[list[Frame], Settings]:
    """Add what ``calibration.file`` holds. The measurement's own frames of a kind, and its own settings, win."""
    path = Path(str(settings.calibration.file))
    stored, values = read_calibration(path)
    own = {frame.kind for frame in frames} | ({"dark"} if any(map(_is_unlit, frames)) else set())
    added = [frame for frame in stored if frame.kind not in own]
    if "dark" in own:
        added += _darks_still_needed(stored, added, frames)
    _check_fit(path, added, [frame for frame in frames if frame.kind == "signal"])
    replaced = tuple(prefix for kind, prefix in _BELONGS_TO.items() if kind in own)
    values = {key: value for key, value in values.items() if not key.startswith(replaced)}
    used = ", ".join(kind for kind in KINDS if any(frame.kind == kind for frame in added))
    created = f" of {stored[0].source.created[:10]}" if stored else ""  # type: ignore[attr-defined]
    none = "no frames, as the measurement has its own, but" if stored else "no frames, but"
    gives = f"the {used} frames, and" if used else none
    findings.assume(f"The calibration {path.name}{created} gives {gives} the settings left unset.")
    return [*frames, *added], _merged(settings, values)


def _is_unlit(frame: Frame) -> bool:
    """A signal row that the measurement will take for a dark frame."""
    biased = frame.voltage_V or frame.current_A or frame.current_mA_cm2
    stated = frame.suns is not None or frame.voltage_V is not None
    return frame.kind == "signal" and stated and not biased and not frame.suns and frame.source.unit is None


def _darks_still_needed(stored: list[Frame], added: list[Frame], frames: list[Frame]) -> list[Frame]:
    """Choose the stored darks that belong to stored frames, at exposures for which the measurement has no dark."""

    def taken_as(frame: Frame) -> tuple:
        return frame.source.shape, float(f"{frame.seconds:.3g}")

    lacking = set(map(taken_as, added)) - {taken_as(f) for f in frames if f.kind == "dark" or _is_unlit(f)}
    darks = [frame for frame in stored if frame.kind == "dark"]
    unmatched = {shape for shape, _ in lacking - set(map(taken_as, darks))}
    covered = {taken_as(frame) for frame in frames if frame.kind == "dark" or _is_unlit(frame)}
    return [
        dark
        for dark in darks
        if taken_as(dark) in lacking or (dark.source.shape in unmatched and taken_as(dark) not in covered)
    ]


def _check_fit(path: Path, added: list[Frame], signals: list[Frame]) -> None:
    if not signals:
        return
    own = signals[0].source
    for frame in added:
        shape = frame.source.shape
        is_spectrum = shape[:2] == (1, 1) and len(shape) == 3
        if shape[:2] != own.shape[:2] and not is_spectrum:
            raise InputError(
                f"The calibration {path.name} has {frame.kind} frames of {shape[0]} x {shape[1]} pixels, but "
                f"{signals[0].label} has {own.shape[0]} x {own.shape[1]}. Calibrate with the same binning and region."
            )
        if frame.source.linearized != own.linearized:
            raise InputError(
                f"The calibration {path.name} and {signals[0].label} differ in their tone curve (sRGB or linear). "
                "Calibrate with the same file format and camera.response."
            )
    if added and len(own.shape) == 2 and all(len(frame.source.shape) == 3 for frame in added):
        raise InputError(
            f"The calibration {path.name} is for spectra, but {signals[0].label} is a plain image. "
            "Name the calibration of this camera."
        )


def _merged(settings: Settings, values: Mapping[str, Any]) -> Settings:
    content = settings.model_dump(exclude_unset=True)
    for key, value in values.items():
        section, name = key.split(".")
        table = content.setdefault(section, {})
        if _STANDS_IN_FOR.get(key) not in table:
            table.setdefault(name, value)
    return Settings.model_validate(content)
