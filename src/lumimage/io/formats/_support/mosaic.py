"""Turning the colour mosaic of a sensor into one picture.

Luminescence has one spectrum, so each colour of pixel sees the same picture with a sensitivity of its own.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.model.source import ALL_ROWS, Source
from lumimage.physics.clipping import clip_level
from lumimage.settings import Settings

_SAMPLES = 80_000  # This many pixels give each colour's sensitivity to well below the least imbalance.
_LARGEST_BLOCK = 8  # No sensor's pattern repeats more rarely.
_LEAST_IMBALANCE = 0.01
"""A weaker pattern moves the voltage by under 0.3 mV."""
_SIGNIFICANT = 5
"""A pattern must exceed this many standard errors of the medians."""
_FAINTEST_COUNTS = 16
_NOISIEST = 0.3
_WEAKEST = 0.1
"""A colour with less than this share of the mean sensitivity would be mostly noise."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MosaicSource(DerivedSource):
    """A colour sensor's frames without their pattern. A pixel with no light still reads ``offset``."""

    colours: np.ndarray
    """This square of even size gives the colour of each pixel in the repeating block."""
    sums_blocks: bool
    offset: int
    clipped_from: float | None
    """This is the clip level of single pixels, before any is scaled."""
    limit_is_certain: bool

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        codes, side = self.codes.read(page), len(self.colours)
        clipped = codes >= (clip_level(codes, self.clipped_from, self.limit_is_certain) or np.inf)
        light = codes.astype(self.dtype) - self.dtype.type(self.offset)
        if self.sums_blocks:
            light, clipped = _summed(light, side), _summed(clipped.astype(np.uint8), side) > 0
        else:
            light = _balanced(self.path, light, clipped, self.colours)
        light += self.dtype.type(self.offset)
        if self.saturation is None:
            return np.where(clipped, np.nan, light)[rows]
        light[clipped] = self.saturation
        return np.minimum(light, self.dtype.type(self.saturation), out=light)[rows]


def without_mosaic(codes: Source, settings: Settings) -> Source:
    """Balance the colours where the offset is known, since only light may be scaled. Else add up each block."""
    colours = _colours(codes)
    side, offset = len(colours), round(settings.camera.offset_counts or 0)
    sums_blocks, notes = settings.frames.mosaic == "sum", dict(codes.notes)
    if not (sums_blocks or codes.black_subtracted or settings.camera.offset_counts is not None):
        cause = f"has the colour mosaic {codes.mosaic} and states no black level"
        cure = "Set camera.offset_counts to keep every pixel"
        if settings.sample.pixel_size_um or settings.camera.saturation_counts:
            raise InputError(
                f'{codes.path}: it {cause}. {cure}. Or set frames.mosaic = "sum", and give the pixel size and '
                f"the clip level of a block of {side} x {side} pixels."
            )
        sums_blocks = True
        notes["mosaic-summed"] = (
            f"{codes.path.name} {cause}, so each block of {side} x {side} pixels is added up to one, with "
            f"{side**2} times the counts. {cure}."
        )
    step = side if sums_blocks else 1
    whole = codes.saturation and codes.dtype.kind in "ui" and codes.saturation * step**2 < 2**30
    fields = described(
        codes,
        shape=(codes.shape[0] // step, codes.shape[1] // step),
        dtype=np.dtype(np.int32 if whole else np.float32),
        partial_reads=False,
        saturation=codes.saturation and (codes.saturation - offset) * step**2 + offset,
        pixel_size_um=codes.pixel_size_um and codes.pixel_size_um * step,
        mosaic=None,
        notes=notes,
    )
    limit = None if sums_blocks else settings.camera.saturation_counts
    return MosaicSource(
        **fields,
        colours=colours,
        sums_blocks=sums_blocks,
        offset=offset,
        clipped_from=min(filter(None, (limit, codes.saturation)), default=None),
        limit_is_certain=bool(limit) or codes.black_subtracted,
    )


def _colours(codes: Source) -> np.ndarray:
    rows = str(codes.mosaic).split("/")
    side = math.lcm(2, len(rows), len(rows[0]))
    regular = 0 < side <= _LARGEST_BLOCK and len(set(map(len, rows))) == 1
    if not regular or len(codes.shape) != 2 or min(codes.shape) < side:
        raise InputError(
            f"{codes.path}: its colour mosaic {str(codes.mosaic)[:80]} cannot be taken out of frames of shape "
            f"{codes.shape}. Export it as linear 16-bit TIFF."
        )
    return np.tile([list(map(ord, row)) for row in rows], (side // len(rows), side // len(rows[0])))


def _summed(values: np.ndarray, side: int) -> np.ndarray:
    height, width = (size // side * side for size in values.shape)
    first, *others = (values[y:height:side, x:width:side] for y, x in np.ndindex(side, side))
    return sum(others, first)


def _balanced(path: Path, counts: np.ndarray, clipped: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Scale each colour to the mean sensitivity, which keeps the sum. A frame with no pattern is kept."""
    side, places = len(colours), list(np.ndindex(colours.shape))
    ratios = [_ratios(counts, clipped, place, side) for place in places]
    if min(map(len, ratios)) < 16:
        return counts
    medians = np.array([np.median(one) for one in ratios])
    spreads = np.array([np.median(abs(one - middle)) for one, middle in zip(ratios, medians, strict=True)])
    # In a dark frame, a pattern is a flaw of the black level and says nothing of sensitivity.
    if spreads.mean() > _NOISIEST:
        return counts
    noise = 2 * spreads.max() / math.sqrt(min(map(len, ratios)))
    # Cropping and flipping shift the pattern, and headers seldom follow, so the frame tells where it starts.
    shifted = (np.roll(colours, place, (0, 1)).ravel() for place in places)
    differences = abs(medians[:, None] - medians)
    alike = min((one[:, None] == one for one in shifted), key=lambda same: differences[same].max())
    # Pixels of one colour differ only by the sample's own fine structure, such as fingers.
    structure = differences[alike].max()
    if np.ptp(medians) <= max(_LEAST_IMBALANCE, _SIGNIFICANT * noise, 2 * structure) or medians.mean() <= 0:
        return counts
    sensitivity = alike @ medians / alike.sum(axis=1) / medians.mean()
    if sensitivity.min() < _WEAKEST:
        raise InputError(
            f"{path}: the pixels of one colour see next to nothing of this light, so they cannot be scaled to match "
            f'the others. Set frames.mosaic = "sum", which adds up each {side} x {side} block.'
        )
    for (y, x), share in zip(places, sensitivity, strict=True):
        scaled = counts[y::side, x::side] * np.float32(1 / share)
        counts[y::side, x::side] = scaled if counts.dtype.kind == "f" else np.rint(scaled)
    return counts


def _ratios(counts: np.ndarray, clipped: np.ndarray, place: tuple[int, ...], side: int) -> np.ndarray:
    """Divide bright pixels of one place in the block by a mean round them in which each place has equal weight."""
    step, reach = side * max(1, math.isqrt(counts.size // _SAMPLES)), side // 2
    rows, columns = (
        np.arange(side + start, size - reach, step) for start, size in zip(place, counts.shape, strict=True)
    )
    weights = np.r_[0.5, np.ones(side - 1), 0.5] / side
    around, spoiled = np.zeros((len(rows), len(columns))), np.zeros((len(rows), len(columns)), bool)
    for down, across in np.ndindex(side + 1, side + 1):
        picked = np.ix_(rows + down - reach, columns + across - reach)
        around += counts[picked] * (weights[down] * weights[across])
        spoiled |= clipped[picked]
    spoiled |= ~np.isfinite(around)
    if spoiled.all():
        return np.empty(0)
    bright = ~spoiled & (around > max(0.25 * np.percentile(around[~spoiled], 99.5), _FAINTEST_COUNTS))
    return counts[np.ix_(rows, columns)][bright] / around[bright]
