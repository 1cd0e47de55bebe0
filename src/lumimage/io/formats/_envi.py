"""ENVI: a text header beside a binary cube."""

import codecs
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import ENVI_BINARY_SUFFIXES, envi_header_of
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.header import (
    calibrated_unit,
    decoded,
    full_scale,
    micrometres_per,
    number_and_unit,
    page_headers,
    seconds_per,
    stated_number,
)
from lumimage.io.formats._support.raw import RawSource
from lumimage.io.formats._support.scaled import scaled
from lumimage.io.formats._support.statements import camera_settings
from lumimage.model.source import Source
from lumimage.settings import Settings

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}
_BYTE_ORDERS = {0: "<", 1: ">"}
_PACKING_KEYS = ("file compression", "major frame offsets", "minor frame offsets")


class _Header:
    """The entries of a header, by lower-case key, with errors that name the key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, str] = {}
        lines = (line for line in _text(path).splitlines() if not line.lstrip().startswith(";"))
        if not next((line.strip().upper() for line in lines if line.strip()), "").startswith("ENVI"):
            raise guard.damaged(path, "an ENVI header starts with the word ENVI")
        for line in lines:
            key, equals, value = (part.strip() for part in line.partition("="))
            parts = [value]
            while value.startswith("{") and "}" not in parts[-1]:
                if (following := next(lines, None)) is None:
                    raise guard.damaged(path, f"the list '{key[:40]}' has no closing brace")
                parts.append(following)
            if equals:
                self._add(" ".join(key.lower().replace("_", " ").split()), " ".join(parts).strip("{} \t"))

    def _add(self, key: str, value: str) -> None:
        if self.entries.setdefault(key, value) != value and key in ("samples", "lines", "bands", "data type"):
            raise InputError(f"{self.path}: '{key}' is given twice, with different values. Remove one.")

    def error(self, key: str, expected: str) -> InputError:
        found = f"'{self.entries[key][:40]}'" if key in self.entries else "missing"
        return InputError(f"{self.path}: '{key}' is {found}, but must be {expected}. Correct the header.")

    def integer(self, key: str, default: str = "") -> int:
        text = self.entries.get(key, default)
        if not re.fullmatch(r"[0-9]{1,30}", text):
            raise self.error(key, "a whole number")
        return int(text)

    def numbers(self, key: str, default: str = "") -> list[float]:
        try:
            return [float(item) for item in self.entries.get(key, default).replace(",", " ").split()]
        except ValueError:
            raise self.error(key, "a list of numbers") from None

    def choice(self, key: str, value: object, options: dict[Any, str]) -> str:
        if value not in options:
            raise self.error(key, "one of " + ", ".join(map(str, options)))
        return options[value]


def open_file(path: Path, settings: Settings) -> Source:
    beside = envi_header_of(path)
    header = _Header(beside or path)
    binary = path if beside else _binary_of(path)
    for key in _PACKING_KEYS:
        if any(header.numbers(key)):
            raise header.error(key, "0, as only plain cubes are read")
    shape = (header.integer("lines"), header.integer("samples"), header.integer("bands", "1"))
    interleave = header.entries.get("interleave", "bsq" if shape[2] == 1 else "").lower()
    stored = _stored_type(header)
    source = RawSource.checked(
        header.path,
        [header.integer("header offset", "0")],
        shape if shape[2] != 1 else shape[:2],
        stored,
        order=header.choice("interleave", interleave, _ORDERS),
        binary=binary,
        **_metadata(header, shape[2], stored),
    )
    _refuse_surplus(source, binary)
    gain, offset = header.numbers("data gain values", "1"), header.numbers("data offset values", "0")
    blank = next(iter(header.numbers("data ignore value")), None)
    return scaled(source, gain, offset, blank, _bad_bands(header, shape[2]))


def _bad_bands(header: _Header, bands: int) -> tuple[int, ...]:
    good = header.numbers("bbl")
    if good and (len(good) != bands or not any(good)):
        raise header.error("bbl", f"a list of {bands} numbers, with 0 for a bad band and 1 for a good one")
    return tuple(band for band, flag in enumerate(good) if not flag)


def _text(path: Path) -> str:
    guard.require_within(path, path.stat().st_size, guard.MAX_HEADER_BYTES, "bytes of header")
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16") if is_wide else decoded(content)


def _binary_of(header: Path) -> Path:
    suffixes = ("", *ENVI_BINARY_SUFFIXES, *map(str.upper, ENVI_BINARY_SUFFIXES))
    for candidate in (header.with_name(header.stem + suffix) for suffix in suffixes):
        if candidate.is_file():
            return candidate
    raise InputError(
        f"{header}: the cube that this header describes is missing. "
        f"Put it beside the header as {header.stem}.raw (or .img, .dat, .bil, .bip, .bsq)."
    )


def _stored_type(header: _Header) -> np.dtype:
    kind = header.choice("data type", header.integer("data type"), _TYPES)
    return np.dtype(header.choice("byte order", header.integer("byte order", "0"), _BYTE_ORDERS) + kind)


def _refuse_surplus(source: RawSource, binary: Path) -> None:
    """A file with whole lines to spare has another size or type than stated, and would read as stripes."""
    pixel_bytes = math.prod(source.shape) * source.stored.itemsize
    needed, held = source.offsets[0] + pixel_bytes, binary.stat().st_size
    if held - needed >= pixel_bytes // max(source.shape):
        raise InputError(
            f"{source.path}: the header accounts for {needed:,} bytes but {binary.name} holds {held:,}. "
            "Correct its samples, lines, bands, data type or header offset."
        )


def _metadata(header: _Header, bands: int, stored: np.dtype) -> dict[str, Any]:
    entries = header.entries
    ceiling = guard.positive(entries.get("ceiling"))
    fields: dict[str, Any] = {
        "saturation": ceiling or full_scale(stored, guard.positive(entries.get("bit depth"))),
        "header": page_headers([_exposure_s(entries)], shared=camera_settings(entries)),
        "pixel_size_um": _pixel_size_um(entries.get("pixel size", "")),
        "unit": calibrated_unit(entries.get("data units")),
    }
    if bands > 1 and (wavelengths := header.numbers("wavelength")):
        fields |= axis_fields(header.path, wavelengths, entries.get("wavelength units"), bands)
    notes = {}
    if "byte order" not in entries and stored.itemsize > 1:
        notes["byte-order-assumed"] = (
            f"{header.path.name} states no byte order, so little-endian is assumed. "
            "If the maps look like noise, add 'byte order = 1' to it."
        )
    if bad := _bad_bands(header, bands):
        notes["bad-bands"] = (
            f"{header.path.name} lists {len(bad)} of its {bands} bands as bad. They are left out."
        )
    return fields | {"notes": notes}


def _exposure_s(entries: dict[str, str]) -> float | None:
    """Find the exposure, for which ENVI has no key. It needs a unit, or Specim's key, which is in ms."""
    for key, value in entries.items():
        if found := re.fullmatch(r"(?:exposure|integration)(?: ?time)?(.*)", key):
            amount, unit = number_and_unit(value)
            stated = unit or found[1] or entries.get(f"{key} units")
            if (seconds := stated_number(amount, seconds_per(stated))) is not None:
                return seconds
    return stated_number(entries.get("tint"), 1e-3)


def _pixel_size_um(entry: str) -> float | None:
    _, stated, unit = entry.lower().replace(" ", "").partition("units=")
    return guard.positive(entry.partition(",")[0], micrometres_per(unit)) if stated else None
