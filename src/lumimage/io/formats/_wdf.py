"""Renishaw WiRE spectra, series and maps. Renishaw's own package reads the blocks; the spectra are plain float32."""

import io
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.header import page_headers, stated_number
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

_BLOCK = struct.Struct("<4s4xQ")
_MAX_BLOCKS = 10_000
_MAX_SPECTRA = 2**24
_DEEPEST_PROPERTY = 8
_AXIS_UNITS = {
    "RamanShift": "raman",
    "Wavenumber": "1/cm",
    "Nanometre": "nm",
    "ElectronVolt": "eV",
    "Micron": "um",
}
_MICROMETRES = {"Nanometre": 1e-3, "Micron": 1.0, "Millimetres": 1e3, "Metres": 1e6}
_SATURATED_OR_FAILED = 0b11
_STAGE_JITTER_UM = 0.25  # A stage at rest reports positions that differ by a step or two of its encoder.


@dataclass(frozen=True, eq=False, kw_only=True)
class WdfSource(Source):
    offset: int
    spectra: int
    numbers: np.ndarray
    """This (page, y, x) array numbers the spectrum that lies at each place, or holds -1 for none."""

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        numbers = self.numbers[page, rows]
        with guard.refusing(self.path):
            stored = np.memmap(self.path, "<f4", "r", self.offset, (self.spectra, self.shape[2]))
            values = np.asarray(stored[numbers.clip(min=0)], np.float32)
        values[numbers < 0] = np.nan
        return values


def open_file(path: Path, settings: Settings) -> Source:
    library = guard.optional_reader(path, "wdf", package="renishaw-wdf")
    with path.open("rb") as file:
        blocks = _blocks(path, file)
        file.seek(0)
        wdf = library.Wdf()
        wdf.open_fd(file)
        _check_header(path, wdf.hdr, blocks)
        count, bands = wdf.hdr.ncollected, wdf.hdr.npoints
        notes: dict[str, str] = {}
        origins = _origins(path, wdf, blocks)
        _check_depth(path, origins, notes)
        numbers, pixel_size_um = _arranged(path, wdf, origins, b"WMAP" in blocks, notes)
        _leave_out_spoiled(path, numbers, origins.get("Flags"), count, notes)
        axis, pages = wdf.xlist(), len(numbers)
        times = origins["Time"][:count] if "Time" in origins and pages == count else []
        return WdfSource(
            path=path,
            pages=pages,
            shape=(*numbers.shape[1:], bands),
            dtype=np.dtype(np.float32),
            partial_reads=True,
            offset=blocks[b"DATA"][0],
            spectra=count,
            numbers=numbers,
            laser_nm=guard.positive(1e7 / wdf.hdr.laser_wavenumber) if wdf.hdr.laser_wavenumber else None,
            pixel_size_um=pixel_size_um,
            header=page_headers([_exposure_s(library, wdf, blocks)] * pages, map(_posix, times)),
            notes=notes,
            **axis_fields(path, axis, _AXIS_UNITS.get(axis.units.name, axis.units.name), bands),
        )


def _blocks(path: Path, file: BinaryIO) -> dict[bytes, tuple[int, int]]:
    """Start and size of the content of each kind of block. The library would loop for ever on a size of 0."""
    blocks: dict[bytes, tuple[int, int]] = {}
    position, held = 0, path.stat().st_size
    if file.read(4) != b"WDF1":
        raise guard.damaged(path, "it does not start with a WiRE header")
    for _ in range(_MAX_BLOCKS):
        if position == held:
            return blocks
        guard.require_bytes(path, position + _BLOCK.size, held)
        file.seek(position)
        name, size = _BLOCK.unpack(file.read(_BLOCK.size))
        if size < _BLOCK.size:
            raise guard.damaged(path, "one of its blocks has no size")
        guard.require_bytes(path, position + size, held)
        blocks.setdefault(name, (position + _BLOCK.size, size - _BLOCK.size))
        position += size
    raise guard.damaged(path, f"it has more than {_MAX_BLOCKS:,} blocks")


def _check_header(path: Path, header: Any, blocks: dict[bytes, tuple[int, int]]) -> None:
    if header.ylistcount > 1 or header.ntracks > 1 or header.flags_ & 0b1001:
        raise InputError(
            f"{path}: it holds a detector image, or several spectral axes. Export the spectra as text."
        )
    # A file that is cut off between two blocks shows it only by those that it lacks.
    promised = [b"DATA", b"XLST", *[b"ORGN"] * bool(header.origincount), *[b"WMAP"] * (header.type_ == 3)]
    if lacking := [name.decode() for name in promised if name not in blocks]:
        raise guard.damaged(path, f"its block {lacking[0]} is missing")
    guard.require_within(path, max(header.nspectra, header.ncollected), _MAX_SPECTRA, "spectra")
    guard.require_shape(path, 1, (1, min(header.ncollected, header.nspectra), header.npoints))
    guard.require_bytes(path, 4 * header.ncollected * header.npoints, blocks[b"DATA"][1])
    guard.require_bytes(path, 8 + 4 * header.xlistcount, blocks[b"XLST"][1])


def _origins(path: Path, wdf: Any, blocks: dict[bytes, tuple[int, int]]) -> dict[str, Any]:
    """What was logged with each spectrum. Positions are in µm."""
    if b"ORGN" not in blocks:
        return {}
    start, size = blocks[b"ORGN"]
    wdf.fd.seek(start)
    guard.require_bytes(
        path, 4 + int.from_bytes(wdf.fd.read(4), "little") * (24 + 8 * wdf.hdr.nspectra), size
    )
    origins: dict[str, Any] = {}
    for kind, origin in wdf.origins.items():
        if kind.name in ("Spatial_X", "Spatial_Y", "Spatial_Z"):
            origins[kind.name] = np.array(origin[: wdf.hdr.ncollected]) * _MICROMETRES.get(
                origin.dataunit.name, 1.0
            )
        elif kind.name == "Flags":
            origins[kind.name] = np.array(origin[: wdf.hdr.ncollected], np.uint64)
        elif kind.name == "Time":
            origins[kind.name] = origin
    return origins


def _posix(time: Any) -> float:
    return time.timestamp() if hasattr(time, "timestamp") else time


def _check_depth(path: Path, origins: dict[str, Any], notes: dict[str, str]) -> None:
    """Refuse a scan in depth, which needs no map block. A focus that follows the surface is no such scan."""
    if (depths := origins.get("Spatial_Z")) is None:
        return
    at_first_place = np.isfinite(depths)
    with np.errstate(all="ignore"):
        for along in (origins[name] for name in ("Spatial_X", "Spatial_Y") if name in origins):
            at_first_place &= abs(along - along[0]) <= _STAGE_JITTER_UM
        depths = depths[at_first_place]
        if not depths.size or np.ptp(depths) <= _STAGE_JITTER_UM:
            return
        steps = np.diff(depths)
    span = f"from z = {depths.min():g} to {depths.max():g} µm"
    if (steps > 0).all() or (steps < 0).all():
        raise InputError(
            f"{path}: this is a depth scan, {span}, so its spectra show the focus and not the sample's state. "
            "Export the spectrum or the plane that is in focus."
        )
    notes["focus-changed"] = (
        f"{path.name} has spectra of one place at depths {span}, as in a depth scan, so their heights may differ "
        "by the focus alone."
    )


def _arranged(
    path: Path, wdf: Any, origins: dict[str, Any], is_map: bool, notes: dict[str, str]
) -> tuple[np.ndarray, float | None]:
    """Return ``WdfSource.numbers`` and the pixel size. Spectra that lie on no grid are pages."""
    count = wdf.hdr.ncollected
    if count < wdf.hdr.nspectra:
        notes["incomplete-scan"] = f"{path.name} was stopped after {count} of its {wdf.hdr.nspectra} spectra."
    area = wdf.map_area if is_map else None
    if area is None or area.flags & area.flags.RandomPoints:
        guard.require_within(path, count, guard.MAX_PAGES, "spectra")
        return np.arange(count, dtype=np.int32).reshape(-1, 1, 1), None
    if area.count.z > 1:
        raise InputError(f"{path}: this is a depth scan. Export each plane as a map of its own.")
    if area.flags & area.flags.XYLine:
        return np.arange(count, dtype=np.int32).reshape(1, 1, -1), guard.positive(
            np.hypot(area.step.x, area.step.y)
        )
    guard.require_within(path, area.count.x * area.count.y, _MAX_SPECTRA, "points")
    rows, columns = _grid_places(area, origins, count)
    numbers = np.full((1, area.count.y, area.count.x), -1, np.int32)
    if (rows < area.count.y).all() and (columns < area.count.x).all():
        numbers[0, rows, columns] = np.arange(count)
    if np.count_nonzero(numbers >= 0) != count:
        raise guard.damaged(path, "its stage positions do not lie on its grid")
    steps = [
        abs(step) for step, size in ((area.step.x, area.count.x), (area.step.y, area.count.y)) if size > 1
    ]
    if len(steps) == 2 and not np.isclose(steps[0], steps[1], rtol=0.01):
        notes["unequal-steps"] = (
            f"{path.name} has steps of {steps[0]:g} µm in x and {steps[1]:g} µm in y, so its maps are not to scale."
        )
        return numbers, None
    return numbers, guard.positive(next(iter(steps), None))


def _grid_places(area: Any, origins: dict[str, Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Row and column of each spectrum, both rising with the stage's position, as for a scan in a text file."""
    if {"Spatial_X", "Spatial_Y"} <= origins.keys():
        with np.errstate(all="ignore"):
            rows, columns = (
                np.nan_to_num(np.rint((along - along.min()) / abs(step))).clip(0, _MAX_SPECTRA).astype(int)
                * (size > 1)
                for along, step, size in (
                    (origins["Spatial_Y"], area.step.y, area.count.y),
                    (origins["Spatial_X"], area.step.x, area.count.x),
                )
            )
        return rows, columns
    by_columns = area.flags & area.flags.ColumnMajor
    length = max(area.count.y if by_columns else area.count.x, 1)
    slow, fast = np.divmod(np.arange(count), length)
    if area.flags & area.flags.Alternating:
        fast = np.where(slow % 2, length - 1 - fast, fast)
    return (fast, slow) if by_columns else (slow, fast)


def _leave_out_spoiled(
    path: Path, numbers: np.ndarray, flags: np.ndarray | None, count: int, notes: dict[str, str]
) -> None:
    if flags is not None and (spoiled := np.flatnonzero(flags & np.uint64(_SATURATED_OR_FAILED))).size:
        numbers[np.isin(numbers, spoiled)] = -1
        notes["saturated"] = (
            f"WiRE marks {spoiled.size} of the {count} spectra of {path.name} as saturated or failed. They have no "
            "value. Shorten the exposure."
        )


def _exposure_s(library: Any, wdf: Any, blocks: dict[bytes, tuple[int, int]]) -> float | None:
    """Sum the exposure over the accumulations. The header's count includes scans that only find cosmic rays."""
    found: dict[str, Any] = {}
    # The library knows only some keys, and the spectra are of use without their exposure.
    with suppress(KeyError, ValueError, struct.error, zlib.error, library.pset.PsetParseError):
        if b"WXDM" in blocks and blocks[b"WXDM"][1] <= guard.MAX_HEADER_BYTES:
            wdf.fd.seek(blocks[b"WXDM"][0])
            _collect(library.Pset.fromstream(io.BytesIO(wdf.fd.read(blocks[b"WXDM"][1]))), found)
    accumulations = guard.positive(found.get("Accumulations")) or 1
    return stated_number(found.get("Exposure Time"), 1e-3 * accumulations)


def _collect(properties: Any, found: dict[str, Any], depth: int = 0) -> None:
    for name, item in properties or ():
        if item.type != ord("p"):
            found.setdefault(name, item.value)
        elif depth < _DEEPEST_PROPERTY:
            with suppress(KeyError):
                _collect(item.value, found, depth + 1)
