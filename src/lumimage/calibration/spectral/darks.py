"""Dark frames of spectral data, read in blocks of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lumimage.calibration.camera.dark import exposure_groups, line_weights, same_exposure, stored_variance
from lumimage.calibration.camera.noise import ROUNDING_VARIANCE, Noise, floor_from_neighbours, floor_from_pair
from lumimage.calibration.camera.repeats import average_repeats
from lumimage.calibration.spectral.axis import same_bands, wavelengths
from lumimage.model.frames import Frame
from lumimage.settings import Settings

_SURVEY_VALUES = 1 << 17
_SURVEY_ROWS = 8


def read_block(frame: Frame, rows: slice) -> np.ndarray:
    """(rows, x, band) in the file's order. An image has one band, and a single spectrum serves every row."""
    block = frame.read(slice(None) if frame.source.shape[0] == 1 else rows)
    return block if block.ndim == 3 else block[..., np.newaxis]


def survey_rows(shape: tuple[int, ...]) -> slice:
    """A few rows in the middle, for statistics."""
    count = int(np.clip(_SURVEY_VALUES // np.prod(shape[1:]), 1, _SURVEY_ROWS if len(shape) > 2 else 64))
    count = min(count, max(shape[0] // 4, 1)) if shape[1] > 1 else count
    start = max((shape[0] - count) // 2, 0)
    return slice(start, min(start + count, shape[0]))


@dataclass(frozen=True, eq=False)
class Darks:
    """The dark frames of one exposure."""

    frames: tuple[Frame, ...]
    wavelength: np.ndarray | None
    floor: float = np.nan
    """The variance of one frame."""
    repeatable: bool = False
    """Whether ``floor`` comes from repeats, and so holds no fixed pattern."""
    level: float = 0.0

    @property
    def seconds(self) -> float:
        return self.frames[0].seconds

    @property
    def count(self) -> int:
        return sum(frame.averaged for frame in self.frames)

    def read(self, rows: slice) -> np.ndarray:
        if len(self.frames) == 1:
            return read_block(self.frames[0], rows)
        blocks = ((read_block(f, rows) * np.float32(f.averaged), float(f.averaged)) for f in self.frames)
        plain = self.count == len(self.frames) and self.floor > 0
        return average_repeats(blocks, Noise(self.floor + ROUNDING_VARIANCE) if plain else None).rate

    def surveyed(self) -> "Darks":
        first, source = self.frames[0], self.frames[0].source
        rows = survey_rows(source.shape)
        sample = _flattened(read_block(first, rows))
        floor = stored_variance(first)
        if len(self.frames) > 1 and self.count == len(self.frames):
            floor = floor_from_pair(sample, _flattened(read_block(self.frames[1], rows)))
        scatter = floor if np.isfinite(floor) else floor_from_neighbours(sample) * first.averaged
        known = sample[np.isfinite(sample)]
        level = float(np.median(known)) if known.size else 0.0
        return replace(self, floor=scatter, repeatable=bool(np.isfinite(floor)), level=level)


def _flattened(block: np.ndarray) -> np.ndarray:
    return block[..., 0] if block.shape[-1] == 1 else block.reshape(-1, block.shape[-1])


Family = tuple[Darks, ...]
"""Darks of one size and one set of bands, shortest exposure first."""


def dark_families(frames: Sequence[Frame], settings: Settings) -> list[Family]:
    """The largest size first, so that a dark for each pixel is preferred to one for all."""
    sorts: list[tuple[np.ndarray | None, list[Frame]]] = []
    for frame in frames:
        own = wavelengths(frame.source, settings)
        for bands, members in sorts:
            same_order = own is None or bands is None or (own[0] < own[-1]) == (bands[0] < bands[-1])
            if members[0].source.shape == frame.source.shape and same_bands(bands, own) and same_order:
                members.append(frame)
                break
        else:
            sorts.append((own, [frame]))
    sorts.sort(key=lambda sort: -np.prod(sort[1][0].source.shape))
    return [
        tuple(Darks(group, bands).surveyed() for group in exposure_groups(members))
        for bands, members in sorts
    ]


def family_fits(family: Family, frame: Frame, wavelength: np.ndarray | None) -> bool:
    dark, own = family[0].frames[0].source.shape, frame.source.shape
    if len(dark) == 2:
        return dark == own[:2]
    return (
        dark[2:] == own[2:] and dark[:2] in (own[:2], (1, 1)) and same_bands(family[0].wavelength, wavelength)
    )


def dark_weights(family: Family, seconds: float) -> tuple[tuple[Darks, float], ...]:
    """The darks of that exposure; else offset plus dark current, from all of them."""
    matching = [darks for darks in family if same_exposure(darks.seconds, seconds)]
    if matching or len(family) < 2:
        return tuple((darks, 1.0) for darks in (matching or family)[:1])
    weights = np.array([1, seconds]) @ line_weights([d.seconds for d in family], [d.count for d in family])
    return tuple(zip(family, weights.tolist(), strict=True))


def covers(family: Family, seconds: float) -> bool:
    taken = [darks.seconds for darks in family]
    if len(taken) == 1:
        return same_exposure(taken[0], seconds)
    return bool(seconds <= taken[-1] + 2 * np.ptp(taken))
