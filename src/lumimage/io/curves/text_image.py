"""Pictures saved as a block of numbers, as ImageJ's "Text Image" and the ASCII exports of cameras are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.spectral_units import SURELY_NM
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.sheets import SheetChoice
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

IMAGE_CURE = 'If the file is a picture, set frames.text = "image".'
SMALLEST_SIDE = 8  # A smaller table is taken for spectra, unless frames.text says otherwise.
_SMALLEST_NUMBERED = 16
"""A table with a counting first column and fewer columns than this is taken for spectra."""
_CORNER = (200, 40)
"""Only so many rows and columns decide whether a table is a picture, which keeps that quick."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TextImage(Source):
    first_row: int
    first_column: int
    """The first row and column of pixels are 1 where pixel numbers come first, and otherwise 0."""
    sheet: str | None = None

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        try:
            changed = self.path.stat().st_mtime_ns
        except OSError as error:
            raise InputError(f"{self.path} cannot be read ({error.strerror}). Put it back.") from None
        return _cached_pixels(self, changed)[rows]


def open_image(table: TextTable, settings: Settings, header: tuple[dict[str, float], ...]) -> Source | None:
    """Open a table as a picture, or return None if it is none. Raises InputError if it could be spectra too."""
    chosen, width = settings.frames.text, len(table.headers)
    if chosen == "spectra" or min(width, len(table.rows)) < (2 if chosen else SMALLEST_SIDE):
        return None
    if not chosen and not _are_pixel_labels([one.text for one in table.headers[1:]]):
        return None
    corner = replace(table, rows=table.rows[: _CORNER[0]]).matrix(range(min(width, _CORNER[1])))
    first_row = int(_counts_up(corner[0, 1:]) and corner[0, 1] <= 2 and not _counts_up(corner[1, 1:]))
    if not (chosen or first_row) and _is_spectral_axis(corner[0, 1:]) and not _is_axis(corner[1, 1:]):
        raise table.error(
            "its first row looks like a spectral axis. Export the spectra with one in each column, beside a column "
            f"of wavelengths. {IMAGE_CURE}"
        )
    corner = corner[first_row:]
    # A first column within 5 % of the second is a brightness gradient, and not an axis.
    labelled = _is_axis(corner[:, 0]) and not np.allclose(corner[:, 0], corner[:, 1], rtol=0.05, atol=0)
    labelled |= _counts_up(corner[:, 0]) and not _counts_up(corner[:, 1])
    if not chosen and not (
        _is_numbered(table, corner[:, 0], settings) if labelled else _has_no_edge_column(corner)
    ):
        return None
    pixels = _pixels(table, first_row, int(labelled))
    notes = replace(table, unused=[row for row in table.unused if row is not table.header_row]).notes
    if labelled and not chosen:
        notes["text-image"] = (
            f"{table.path.name} is read as a picture, and its first column as pixel numbers. "
            'Set frames.text = "image" to confirm this, or "spectra" if each column is a spectrum.'
        )
    return TextImage(
        path=table.path,
        pages=1,
        shape=pixels.shape,
        dtype=pixels.dtype,
        saturation=65535.0 if pixels.dtype == np.uint16 else None,
        header=header,
        notes=notes,
        sheet=table.sheet,
        first_row=first_row,
        first_column=int(labelled),
    )


def counts_pixels(labels: Sequence[str]) -> bool:
    """Say whether the headers run as 1, 2, 3 or X0, X1, X2."""
    found = [
        re.fullmatch(r"(?:x|c|v|col|column|var|pixel|px)?[ _]?(\d{1,6})", one, re.IGNORECASE)
        for one in labels
    ]
    numbers = np.array([int(one[1]) if one else -1 for one in found])
    return numbers.size >= SMALLEST_SIDE - 1 and 0 <= numbers[0] <= 2 and _counts_up(numbers)


def _are_pixel_labels(labels: Sequence[str]) -> bool:
    return not any(labels) or counts_pixels(labels)


def _counts_up(values: np.ndarray) -> bool:
    return bool(values.size > 1 and values[0] % 1 == 0 and (np.diff(values) == 1).all())


def _is_axis(values: np.ndarray) -> bool:
    """Say whether over 85 % of the steps go one way, so that a damaged axis is refused and not read as pixels."""
    steps = np.sign(np.diff(values[np.isfinite(values)]))
    return bool(steps.size and abs(steps.mean()) > 0.7)


def _is_spectral_axis(values: np.ndarray) -> bool:
    """Say whether the steps are far too even for pixels: they range over less than half their mean."""
    steps = np.diff(values)
    return bool(steps.size >= _SMALLEST_NUMBERED and np.ptp(steps) < 0.5 * abs(steps.mean()))


def _has_no_edge_column(corner: np.ndarray) -> bool:
    """Say whether the first columns differ from their neighbours at most 3 times as much as later ones do."""
    steps = np.median(np.nan_to_num(abs(np.diff(corner, axis=1))), axis=0)
    return bool(steps[:2].max() <= 3 * steps[2:].max())


def _is_numbered(table: TextTable, first: np.ndarray, settings: Settings) -> bool:
    spectral = settings.spectral.axis or settings.spectral.unit or table.headers[0].unit
    named = table.headers[0].text and not table.headers[0].is_named("pixel", "row", "y", "index")
    if spectral or named or not _counts_up(first) or min(len(table.headers), len(first)) < _SMALLEST_NUMBERED:
        return False
    if first[0] > SURELY_NM and not table.headers[0].text:
        raise table.error(
            f"its first column counts up from {first[0]:g} in steps of 1. Are these pixel numbers or wavelengths? "
            'Set frames.text = "image" or "spectra".'
        )
    return True


def _pixels(table: TextTable, first_row: int, first_column: int) -> np.ndarray:
    rows, width = table.rows[first_row:], len(table.headers)
    values = replace(table, rows=rows).matrix(range(first_column, width))
    for index in np.flatnonzero(np.isnan(values[:, -1])).tolist():
        if rows[index].text.count(rows[index].delimiter) < width - 1:
            raise table.error(
                "this row of the picture is cut off. Copy or export the file again.", rows[index]
            )
    counts = bool(((values >= 0) & (values <= 65535) & (values == np.round(values))).all())
    with np.errstate(over="ignore"):
        return values.astype(np.uint16 if counts else np.float32)


@lru_cache(maxsize=4)
def _cached_pixels(source: TextImage, changed: int) -> np.ndarray:
    pixels = _pixels(
        read_table(source.path, SheetChoice(source.sheet, "frames.sheet")),
        source.first_row,
        source.first_column,
    )
    if (pixels.shape, pixels.dtype) != (source.shape, source.dtype):
        raise InputError(f"{source.path} was replaced during the run. Run it again.")
    pixels.flags.writeable = False
    return pixels
