"""FITS images, stacks, spectra and cubes. astropy reads the headers, and unpacks compressed tiles."""

import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard, layout as layouts
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.io.formats._support.header import (
    calibrated_unit,
    full_scale,
    page_headers,
    posix_time,
    seconds_per,
    stated_number,
)
from lumimage.io.formats._support.raw import RawSource, evenly, row_span
from lumimage.io.formats._support.scaled import scaled, shifted
from lumimage.io.formats._support.statements import camera_settings, mosaic_named, setting_named
from lumimage.io.units import convert
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_SPECTRAL_TYPES = ("WAVE", "AWAV", "ENER", "WAVN", "LAMB")
_MOSAIC_CARDS = ("BAYERPAT", "COLORTYP", "CFAPAT")
_BLOCK_BYTES = 2880
_MAX_PARTS = 10_000
_BEST_TILE_RATIO = 2**16
_silencing = threading.Lock()  # Warning filters belong to the whole process.


@dataclass(frozen=True, eq=False, kw_only=True)
class FlippedSource(DerivedSource):
    """A source that turns over a file that starts with the bottom row."""

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        height = self.shape[0]
        start, stop, within = row_span(rows, height)
        return self.codes.read(page, slice(height - stop, height - start))[::-1][within]


@dataclass(frozen=True, eq=False, kw_only=True)
class TiledSource(layouts.IndexedSource):
    part: int

    def block(self, index: tuple[int | slice, ...]) -> np.ndarray:
        with _open(self.path) as parts:
            return parts[self.part].section[index].astype(self.dtype)


def open_file(path: Path, settings: Settings) -> Source:
    with _open(path) as parts:
        notes: dict[str, str] = {}
        number = _choose(path, _images(path, parts), settings.frames.dataset, notes)
        part = parts[number]
        header, stored = part.header, np.dtype(_TYPES[part.header["BITPIX"]])
        band_axis = _band_axis(header, len(part.shape))
        layout = layouts.layout_of(path, part.shape, band_axis, settings.frames.stack_axis or "first")
        cards = _cards(parts[0].header) | _cards(header)
        stated = (_exposure(header) or _exposure(parts[0].header)) | camera_settings(cards)
        fields: dict[str, Any] = {
            "header": page_headers([None] * layout.pages, _times(header, parts[0].header, layout), stated),
            "mosaic": _mosaic(cards) if band_axis is None else None,
            "unit": calibrated_unit(header.get("BUNIT")),
            "notes": notes,
        }
        if band_axis is not None:
            fields |= _wavelengths(path, header, len(part.shape) - band_axis, layout.size("b"))
        if hasattr(part, "compression_type") or not layout.order:
            guard.require_bytes(path, math.prod(layout.sizes) // _BEST_TILE_RATIO, path.stat().st_size)
            codes: Source = TiledSource.of(
                path, layout, stored, saturation=full_scale(stored), part=number, **fields
            )
        else:
            step = math.prod(layout.shape) * stored.itemsize
            offsets = evenly(part.fileinfo()["datLoc"], step, layout.pages)
            codes = RawSource.checked(path, offsets, layout.shape, stored, order=layout.order, **fields)
        return _upright(
            _with_true_values(codes, header), header.get("ROWORDER", parts[0].header.get("ROWORDER"))
        )


def _upright(source: Source, row_order: object) -> Source:
    """Most cameras write the top row first, but ImageJ shows every FITS file with its first row at the bottom."""
    if str(row_order).strip().upper() == "BOTTOM-UP":
        return FlippedSource(**described(source))
    return replace(source, shown_mirrored=True)


def _times(header: Any, primary: Any, layout: layouts.AxisRoles) -> list[float | None]:
    """The standard's dates are in UTC. One date does not time the frames of a stack."""
    date = header.get("DATE-OBS", primary.get("DATE-OBS"))
    return [posix_time(f"{date}Z") or posix_time(date)] if layout.pages == 1 else []


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    fits = guard.optional_reader(path, "astropy.io.fits")
    with _silencing, warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        start = file.read(_BLOCK_BYTES)
        axes = re.search(rb"NAXIS   = *(\d+)", start)
        if not start.startswith(b"SIMPLE") or not axes or int(axes[1]) > 999:
            raise guard.damaged(path, "it does not start with a FITS header")
        file.seek(0)
        with fits.open(file, memmap=False, do_not_scale_image_data=True) as parts:
            yield parts


def _images(path: Path, parts: Any) -> dict[str, int]:
    """Map the name of each header-data unit that holds an image to its number."""
    images: dict[str, int] = {}
    for number, part in enumerate(parts):
        guard.require_within(path, number, _MAX_PARTS, "extensions")
        place = part.fileinfo()
        if place["datSpan"] < 0:
            raise guard.damaged(path, "its header gives a negative size")
        guard.require_bytes(path, place["datLoc"] + place["datSpan"] - _BLOCK_BYTES, path.stat().st_size)
        if part.is_image and part.shape:
            images[part.name if part.name and part.name not in images else str(number)] = number
    return images


def _choose(path: Path, images: dict[str, int], wanted: str | None, notes: dict[str, str]) -> int:
    if wanted is not None or len(images) < 2:
        return images[layouts.choose_array(path, images, wanted and wanted.upper(), notes)]
    name = next(iter(images))
    notes["dataset-chosen"] = (
        f"{path.name} holds {len(images)} images ({', '.join(list(images)[:12])}). "
        f"Only '{name}' is read; frames.dataset chooses another."
    )
    return images[name]


def _band_axis(header: Any, axes: int) -> int | None:
    """Find the spectral axis, counted in NumPy's order, which is the reverse of that of FITS."""
    for number in range(1, axes + 1):
        if str(header.get(f"CTYPE{number}", "")).upper().startswith(_SPECTRAL_TYPES):
            return axes - number
    return 0 if axes == 1 and "CRVAL1" in header else None


def _wavelengths(path: Path, header: Any, number: int, bands: int) -> dict[str, Any]:
    kind = str(header.get(f"CTYPE{number}", ""))
    step = header.get(f"CD{number}_{number}")
    step = step or header.get(f"CDELT{number}", 0) * header.get(f"PC{number}_{number}", 1)
    if kind[4:].startswith("-") or header.get("DC-FLAG") == 1 or not step or f"CRVAL{number}" not in header:
        raise InputError(
            f"{path}: its spectral axis is not given as a start (CRVAL{number}) and an even step "
            f"(CDELT{number}). Export it so, or as ENVI with a list of wavelengths."
        )
    with np.errstate(all="ignore"):
        axis = header[f"CRVAL{number}"] + step * (np.arange(1.0, bands + 1) - header.get(f"CRPIX{number}", 0))
    # Without a unit the standard means metres, but many writers mean nm: the values tell which.
    unit = header.get(f"CUNIT{number}") or ("m" if 0 < axis.max() < 1e-3 else None)
    if kind.upper().startswith("WAVN"):
        axis, unit = (
            axis * (convert(1.0, str(header.get(f"CUNIT{number}", "1/m")), "1/cm") or np.nan),
            "wavenumber",
        )
    return axis_fields(path, axis, unit, bands)


def _cards(header: Any) -> dict[str, Any]:
    """Read the cards on the camera's state. Others are left alone, since astropy fails on a malformed one."""
    names = {key: "camera offset" if key == "OFFSET" else key for key in header}
    return {name: header[key] for key, name in names.items() if setting_named(name) or key in _MOSAIC_CARDS}


def _mosaic(cards: dict[str, Any]) -> str | None:
    named = next(filter(None, (mosaic_named(cards.get(key)) for key in _MOSAIC_CARDS)), None)
    # MaxIm DL only says that there is a pattern.
    return named or ("RG/GB" if str(cards.get("BAYERPAT")).upper() in ("VALID", "TRUE") else None)


def _exposure(header: Any) -> dict[str, float]:
    """Read the exposure, and the range that is left open if its two cards disagree."""
    stated = []
    for key in filter(header.__contains__, ("EXPTIME", "EXPOSURE")):
        unit = re.search(r"\b(ms|msec|milliseconds?|us|usec|microseconds?)\b", header.comments[key], re.I)
        if (seconds := stated_number(header[key], seconds_per(unit[1] if unit else "s"))) is not None:
            stated.append(seconds)
    possible = list(filter(guard.positive, stated))
    if len(set(possible)) > 1:
        return {
            "exposure_s": possible[0],
            "exposure_least_s": min(possible),
            "exposure_most_s": max(possible),
        }
    return {"exposure_s": (possible or stated)[0]} if stated else {}


def _with_true_values(codes: Source, header: Any) -> Source:
    gain, offset = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if codes.dtype.kind in "ui" else None
    if codes.dtype.kind == "i" and (gain, offset, blank) == (1, 2 ** (8 * codes.dtype.itemsize - 1), None):
        source = shifted(codes)
    else:
        source = scaled(codes, gain, offset, blank)
    bits = guard.positive(header.get("BITDEPTH"))
    stated = guard.positive(header.get("SATURATE")) or (bits and full_scale(source.dtype, bits))
    return replace(source, saturation=min(stated, source.saturation or stated)) if stated else source
