"""The camera's offset where there is no dark frame: stated, found in the signal frames, or only bounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lumimage.calibration.camera.clamp import Clamp, can_clamp, find_clamp
from lumimage.calibration.camera.noise import floor_from_neighbours
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.physics.robust import robust_sigma

_MOST_FRAMES = 6  # No more frames are read, for speed.
_TILES, _LEAST_TILE = 24, 3  # A picture is cut into up to 24 tiles a side, each at least 3 pixels wide.
_FLAT = 0.02  # A margin is level to this share of the sample's height above it.
_MOST_GLOW = 0.05  # A margin gains at most this share of what the sample gains.
_SAME_PATTERN = 0.98  # Frames that correlate less do not show one pattern at two brightnesses.
_SAME_NOISE = 0.35  # A tail of a few dozen pixels gives the read noise to within this share.
_LEVER = 1.3  # Frames must differ by this factor, in contrast or in exposure, to be extrapolated.
_LONG = 10  # Exposures must differ by this factor to tell what gathers in time from the offset.
_PATTERN_ERROR, _EXPOSURE_ERROR = 0.25, 0.02
"""The shares of an extrapolation that are assumed to be wrong, as a pattern changes or a lamp drifts."""


@dataclass(frozen=True)
class BlackLevel:
    """The counts that are subtracted from every pixel, in place of a dark frame."""

    counts: float
    error: float
    """One standard deviation; for an unknown offset, the most that it can be."""
    origin: Literal["stated", "exposures", "margin", "fixed point", "unknown"]
    clamp: Clamp | None = None
    """The fit to a margin that is cut off at zero."""


def black_level(measurement: Measurement) -> BlackLevel | None:
    """Find the offset by the route with the smallest error. None if the files' format has taken it out already."""
    if (stated := measurement.settings.camera.offset_counts) is not None:
        return BlackLevel(stated, 0.5, "stated")
    signals = [frame for frame in measurement.frames_of("signal") if len(frame.source.shape) == 2]
    if not signals or signals[0].source.linearized or signals[0].source.black_subtracted:
        return None
    frames = _telling_frames(measurement, signals)
    if clamp := _clamp_in_margin(frames[0], measurement.settings.camera.read_noise_counts):
        return BlackLevel(clamp.level, clamp.error, "margin", clamp)
    with np.errstate(all="ignore"):
        surveys = [_survey(frame) for frame in frames]
        tiles, darkest = np.array([one for one, _ in surveys]), min(least for _, least in surveys)
        usable = np.isfinite(tiles).all(axis=0)
        unknown = BlackLevel(0.0, max(darkest, 0.0) if np.isfinite(darkest) else 0.0, "unknown")
        if not usable.any():
            return unknown
        found = [_from_margin(tiles, usable, np.array([one.seconds * one.amplification for one in frames]))]
        for group in _groups(frames):
            own = tiles[group][:, usable]
            found += [_from_fixed_point(own), _from_exposures(own, [frames[i] for i in group], measurement)]
    possible = [one for one in found if one and -3 * one.error <= one.counts <= darkest + 3 * one.error]
    best = min(possible, key=lambda one: one.error, default=unknown)
    if best.error > unknown.error / 2:
        return unknown
    # Frames whose offset is gone already are left as they are.
    return (
        best
        if best.counts > 2 * best.error
        else BlackLevel(0.0, float(np.hypot(best.counts, best.error)), best.origin)
    )


def _clamp_in_margin(frame: Frame, read_noise: float | None) -> Clamp | None:
    """Fit a clamp to the picture's border. Only the stated read noise tells its tail from a faint glow."""
    if not read_noise or not can_clamp(frame):
        return None
    raw = frame.read()
    clamp = find_clamp(
        np.concatenate([raw[:2], raw[-2:], raw[2:-2, :2], raw[2:-2, -2:]], axis=None), read_noise
    )
    return clamp if clamp and clamp.measured and abs(clamp.sigma / read_noise - 1) < _SAME_NOISE else None


def _telling_frames(measurement: Measurement, signals: Sequence[Frame]) -> list[Frame]:
    """Choose the frames that are likely to differ most: the ends of the series, of its voltages and of its light."""
    first = min(measurement.points, key=lambda point: -np.ptp([one.seconds for one in point.frames])).frames
    chosen = [
        signals[0],
        signals[-1],
        min(first, key=lambda f: f.seconds),
        max(first, key=lambda f: f.seconds),
    ]
    for key in (lambda f: f.voltage_V or 0, lambda f: f.suns or 0):
        chosen += [min(signals, key=key), max(signals, key=key)]
    return list(dict.fromkeys([*chosen, signals[len(signals) // 2]]))[:_MOST_FRAMES]


def _survey(frame: Frame) -> tuple[np.ndarray, float]:
    """Give the level of each tile, NaN where clipped, and the highest offset that the darkest pixels allow."""
    raw = frame.read()
    step = max(min(raw.shape) // 400, 1) | 1
    image = raw[::step, ::step].astype(np.float32)
    (rows, high), (columns, wide) = (_tiling(size) for size in image.shape)
    blocks = image[: rows * high, : columns * wide].reshape(rows, high, columns, wide).swapaxes(1, 2)
    values = np.sort(blocks.reshape(rows, columns, -1), axis=-1)
    # Without its extremes, a tile's mean ignores hot pixels and cosmic rays.
    cut = values.shape[-1] // 8
    tiles = values[..., cut : values.shape[-1] - cut].mean(axis=-1, dtype=float)
    known = image[np.isfinite(image)]
    if not known.size:
        return tiles, np.inf
    noise = np.sqrt(np.nan_to_num(floor_from_neighbours(image)))
    darkest = np.fmin(
        np.fmin.reduce(tiles, axis=None) + noise / np.sqrt(high * wide),
        np.quantile(known, 0.005) + 2.6 * noise,
    )
    return np.where(values[..., -1 - cut] >= (frame.source.saturation or np.inf), np.nan, tiles), float(
        darkest
    )


def _tiling(size: int) -> tuple[int, int]:
    side = min(max(size // _TILES, _LEAST_TILE), size)
    return size // side, side


def _groups(frames: Sequence[Frame]) -> list[list[int]]:
    """Group the frames that share a bias and a gain. Another bias changes the pattern, not only its brightness."""
    groups: dict[tuple, list[int]] = {}
    for index, frame in enumerate(frames):
        drive = (
            (frame.current_A, frame.current_mA_cm2)
            if frame.voltage_V is None
            else (frame.voltage_V, frame.suns)
        )
        groups.setdefault((*drive, frame.gain), []).append(index)
    return [group for group in groups.values() if len(group) > 1]


def _from_margin(tiles: np.ndarray, usable: np.ndarray, seconds: np.ndarray) -> BlackLevel | None:
    """Take the level of a flat, dark rim that stays as it is while the sample brightens."""
    border = np.pad(np.zeros(np.maximum(np.subtract(usable.shape, 2), 0), bool), 1, constant_values=True)
    if min(usable.shape) < 5 or not (border & usable).any():
        return None
    picture = max(tiles, key=lambda one: np.ptp(one[usable]))
    low, high = np.quantile(picture[border & usable], 0.2), np.quantile(picture[usable], 0.98)
    margin = usable & (abs(picture - low) <= _FLAT * (high - low))
    # A dark part of the sample seldom runs along most of the picture's border.
    if not high > low or margin[border].mean() < 0.55:
        return None
    levels = np.median(tiles[:, margin], axis=1)
    contrast = tiles[:, usable & (picture >= high)].mean(axis=1) - levels
    if np.unique(seconds).size > 3 and seconds.max() > _LONG * seconds.min():
        # Dark current and leaked light gather with the exposure. They are no offset, and other checks report them.
        terms = np.column_stack([np.ones(seconds.size), contrast, seconds])
        levels = levels - seconds * max(np.linalg.lstsq(terms, levels)[0][2], 0)
    dimmest = int(levels.argmin())
    # A few tiles of the margin hold a corner of the sample.
    scatter = robust_sigma(tiles[dimmest, margin])
    if contrast.max() < _LEVER * contrast.min():
        # Nothing shows how much of the sample's own light reaches the margin.
        error = np.linalg.norm([scatter, levels.std(), 0.002 * contrast[dimmest]])
        return BlackLevel(float(levels[dimmest]), float(error), "margin")
    slope, level = np.polyfit(contrast, levels, 1)
    if slope > _MOST_GLOW:
        return None
    misfit = (levels - level - slope * contrast).std()
    level = min(level, levels[dimmest])
    return BlackLevel(
        float(level), float(np.linalg.norm([scatter / 2, misfit, levels[dimmest] - level])), "margin"
    )


def _from_fixed_point(tiles: np.ndarray) -> BlackLevel | None:
    """Find the counts that stay the same while a pattern only brightens or fades."""
    dim, bright = tiles[tiles.mean(axis=1).argmin()], tiles[tiles.mean(axis=1).argmax()]
    if dim.size < 16 or not (dim.std() and bright.std() > _LEVER * dim.std()):
        return None
    if not np.corrcoef(dim, bright)[0, 1] > _SAME_PATTERN:
        return None
    slope, intercept = np.polyfit(bright, dim, 1)
    level, misfit = intercept / (1 - slope), (dim - intercept - slope * bright).std()
    reach = max(np.quantile(dim, 0.05) - level, 0)
    return BlackLevel(
        float(level), float(np.hypot(misfit, _PATTERN_ERROR * reach) / (1 - slope)), "fixed point"
    )


def _from_exposures(
    tiles: np.ndarray, frames: Sequence[Frame], measurement: Measurement
) -> BlackLevel | None:
    """Extrapolate the darker tiles of one operating point to no exposure."""
    own = max(
        ([i for i, f in enumerate(frames) if f in point.frames] for point in measurement.points), key=len
    )
    doses = np.array([frames[i].seconds * frames[i].transmission for i in own])
    if not own or doses.max() < _LEVER * doses.min():
        return None
    mean = tiles[own].mean(axis=0)
    levels = tiles[own][:, mean <= np.quantile(mean, 0.25)].mean(axis=1)
    slope, level = np.polyfit(doses, levels, 1)
    reach = slope * doses.min() / (1 - doses.min() / doses.max())
    error = np.linalg.norm([_EXPOSURE_ERROR * reach, (levels - level - slope * doses).std(), 0.3])
    return BlackLevel(float(level), float(error), "exposures")
