"""Stored numbers that a header maps to the true values by a gain and an offset."""

from dataclasses import dataclass

import numpy as np

from lumimage.io.formats._support import guard
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.io.formats._support.header import full_scale
from lumimage.model.source import ALL_ROWS, Source


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledSource(DerivedSource):
    gain: np.ndarray
    """The gain and the offset are each one number, or one for each band."""
    offset: np.ndarray
    blank: float | None
    """The stored number that marks a pixel without a value."""
    bad_bands: tuple[int, ...] = ()

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        codes = self.codes.read(page, rows)
        with np.errstate(all="ignore"):
            values = (codes * self.gain + self.offset).astype(np.float32)
            if self.blank is not None:
                values[codes == self.blank] = np.nan
            if self.bad_bands:
                values[..., self.bad_bands] = np.nan
            if self.saturation is not None:
                values[(codes >= self.codes.saturation) & ~np.isnan(values)] = self.saturation
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class ShiftedSource(DerivedSource):
    """Integers moved by half their range: FITS has no unsigned type, and ImageJ no signed one."""

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        unsigned = self.codes.read(page, rows).view(f"u{self.dtype.itemsize}")
        return (unsigned ^ unsigned.dtype.type(2 ** (8 * self.dtype.itemsize - 1))).view(self.dtype)


def shifted(codes: Source) -> Source:
    dtype = np.dtype(f"{'u' if codes.dtype.kind == 'i' else 'i'}{codes.dtype.itemsize}")
    return ShiftedSource(**described(codes, dtype=dtype, saturation=full_scale(dtype)))


def scaled(
    codes: Source,
    gain: object = 1,
    offset: object = 0,
    blank: float | None = None,
    bad_bands: tuple[int, ...] = (),
) -> Source:
    gains, offsets = (np.asarray(value, np.float64).squeeze() for value in (gain, offset))
    if blank is None and not bad_bands and (gains == 1).all() and (offsets == 0).all():
        return codes
    for values in (gains, offsets):
        if values.shape not in ((), codes.shape[2:]) or not np.isfinite(values).all():
            raise guard.damaged(codes.path, "its scale factors do not fit its data")
    saturation = None
    if codes.saturation and (gains > 0).all():
        with np.errstate(over="ignore"):
            saturation = guard.positive(np.float32(np.max(codes.saturation * gains + offsets)))
    fields = described(codes, dtype=np.dtype(np.float32), saturation=saturation)
    return ScaledSource(**fields, gain=gains, offset=offsets, blank=blank, bad_bands=bad_bands)
