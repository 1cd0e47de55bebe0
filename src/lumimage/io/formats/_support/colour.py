"""Turning the code values of a photograph into one number per pixel that is proportional to light."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.io.formats._support.false_colour import refuse_false_colour
from lumimage.io.formats._support.header import full_scale
from lumimage.model.source import ALL_ROWS, Source
from lumimage.physics.clipping import clip_level
from lumimage.settings import Settings

_BLOCK_PIXELS = 2**16  # keeps the temporaries in the processor's cache


@dataclass(frozen=True, eq=False, kw_only=True)
class LightSource(DerivedSource):
    """The mean of the linear channels, on the scale of the stored counts."""

    colour: bool
    """Whether the pages of ``codes`` are (y, x, channel)."""
    clipped_from: float | None
    """The code value at which a channel counts as clipped."""
    limit_is_certain: bool

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        codes = self.codes.read(page, ALL_ROWS if self.colour else rows)
        limit = self.clipped_from
        if self.colour:
            refuse_false_colour(self.path, codes)
            limit = self._limit(codes)
            codes = codes[rows]
        light = np.empty(codes.shape[: len(self.shape)], np.float32)
        step = max(1, _BLOCK_PIXELS // self.shape[1])
        with np.errstate(all="ignore"):
            for start in range(0, len(light), step):
                light[start : start + step] = self._combine(codes[start : start + step], limit)
        return light

    def _limit(self, codes: np.ndarray) -> float | None:
        """Find the clip level from the brightest channel, since a pile-up in one would not show in the mean."""
        if codes.dtype.itemsize == 1:
            return self.clipped_from
        return clip_level(codes.max(axis=2), self.clipped_from, self.limit_is_certain)

    def _combine(self, codes: np.ndarray, limit: float | None) -> np.ndarray:
        channels = [codes[..., index] for index in range(3)] if self.colour else [codes]
        if self.linearized and self.colour and self.saturation == 255 and codes.strides[-1] == 1:
            # Two bytes side by side are looked up at once, which nearly halves the time.
            light = _srgb_pairs().take(codes[..., :2].view(np.uint16)[..., 0], mode="clip")
            light += self._linear(channels[2])
        else:
            light = sum(map(self._linear, channels[1:]), self._linear(channels[0]))
        light /= len(channels)
        if limit is not None and not codes.max() < limit:
            light[reduce(np.maximum, channels) >= limit] = max(
                limit, self.clipped_from or 0, self.saturation or 0
            )
        return light

    def _linear(self, channel: np.ndarray) -> np.ndarray:
        if self.linearized:
            return _srgb_table(int(self.saturation or 0)).take(channel, mode="clip")
        return channel.astype(np.float32)


def as_light(
    codes: Source, settings: Settings, *, colour: bool, usually_srgb: bool = False, margin: int = 0
) -> Source:
    """``codes`` with channels combined and tone curve undone, where it has them.

    ``margin`` is how far below full scale a clipped value may come back from lossy compression.
    """
    srgb = settings.camera.response == "srgb" if settings.camera.response else usually_srgb
    if not (srgb or colour):
        return codes
    if srgb and (codes.dtype.kind != "u" or codes.dtype.itemsize > 2):
        raise InputError(
            f'{codes.path}: camera.response is "srgb", which applies to unsigned 8- and 16-bit pictures, '
            f'but this file holds {codes.dtype}. Set camera.response = "linear".'
        )
    fields = described(codes, dtype=np.dtype(np.float32), linearized=srgb)
    if colour:
        fields.update(shape=codes.shape[:2], partial_reads=False)
        if not srgb:  # Fewer bits than the word has may be shifted up, and then exceed their full scale.
            fields["saturation"] = full_scale(codes.dtype)
    limit = settings.camera.saturation_counts or (codes.saturation and codes.saturation - margin)
    certain = bool(settings.camera.saturation_counts)
    return LightSource(**fields, colour=colour, clipped_from=limit, limit_is_certain=certain)


@cache
def _srgb_table(full_scale: int) -> np.ndarray:
    """Linear light for each code value, by the sRGB curve; full scale stays full scale."""
    code = np.arange(full_scale + 1) / full_scale
    linear = np.where(code <= 0.04045, code / 12.92, ((code + 0.055) / 1.055) ** 2.4)
    return (linear * full_scale).astype(np.float32)


@cache
def _srgb_pairs() -> np.ndarray:
    return np.add.outer(_srgb_table(255), _srgb_table(255)).ravel()
