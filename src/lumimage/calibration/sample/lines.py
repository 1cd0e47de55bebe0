"""Finds narrow dark lines that cross the whole sample: busbars, fingers, probe bars, scribes and gaps between cells.

The picture is averaged along a direction in a few bands, and each line is followed from band to band. That is cheap
at any size, and allows for perspective and for a lens's distortion.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from lumimage.physics.images import bin_mean
from lumimage.physics.robust import quantile, robust_sigma

_BANDS, _ROWS_PER_BAND = 48, 8  # More bands and rows than these only cost time.
_DIRECTION_SIZE = 256  # The directions are found in a picture of this many pixels a side.
_MOST_TURN = 0.03  # Perspective and distortion turn a line by up to so many radians from its family.
_LEAST_DEPTH = 0.03  # A line that takes less of the light moves Vint by under 1 mV.
_LEAST_SPAN = 0.7  # Metal is seen along this share of its way across the sample. Most cracks end sooner.
_MOST_WOBBLE = 0.002  # Metal strays from a smooth course by a pixel and this share of its length.
_ALIGNED = np.radians(5)  # Metal is laid within this angle of the sample's sides, and most cracks are not.
FAMILY = 3  # So many parallel lines are metal in any direction.
_DEAD = 0.1  # Where the sample has less than this share of its brightness, no line can be seen.
FLANK_STEP = 0.012
"""A pixel that is this much dimmer than the next one outwards is 0.3 mV low, and belongs to the flank."""


def flank_width(profile: np.ndarray, stride: int = 1, least: float = FLANK_STEP) -> int:
    """Count the pixels at the start of a profile of brightness that lie on a blurred flank.

    A flank rises ever more slowly, which tells it from the sample's own slope.

    Examples
    --------
    >>> flank_width(np.array([0.7, 0.95, 1.0, 1.005, 1.01, 1.015]))
    2
    """
    steps = profile[stride:] - profile[:-stride]
    rising = steps[:-stride] - steps[stride:].clip(min=0) > least * profile[stride:-stride]
    return int(np.argmin(np.append(rising, False)))


@dataclass(frozen=True, eq=False)
class Bands:
    """Strips across a direction that runs down the rows with ``slope``, or along the columns if ``transposed``."""

    inside: np.ndarray
    transposed: bool
    slope: float

    def upright(self, image: np.ndarray) -> np.ndarray:
        return image.T if self.transposed else image

    @cached_property
    def rows(self) -> np.ndarray:
        """The (band, row) numbers of the rows that are averaged."""
        height = len(self.upright(self.inside))
        count = min(_BANDS, height)
        within = min(_ROWS_PER_BAND, height // count)
        return ((np.arange(count * within) + 0.5) * height / (count * within)).astype(int).reshape(count, -1)

    def shift(self, rows: np.ndarray) -> np.ndarray:
        """Give the column of the picture at which each row of the bands begins."""
        return self.slope * rows - max(self.slope * len(self.upright(self.inside)), 0)

    def of(self, image: np.ndarray) -> np.ndarray:
        """Average the image into (band, place) profiles, which are NaN beside the sample."""
        image, inside, rows = self.upright(image), self.upright(self.inside), self.rows.ravel()
        height, width = image.shape
        sheared = np.full((rows.size, width + int(abs(self.slope) * height) + 2), np.nan, np.float32)
        picked = np.where(inside[rows], image[rows], np.nan)
        for own, values, start in zip(sheared, picked, np.rint(-self.shift(rows)).astype(int), strict=True):
            own[start : start + width] = values
        return bin_mean(sheared, (self.rows.shape[1], 1))


@dataclass(frozen=True, eq=False)
class Line:
    bands: Bands
    seen: np.ndarray
    """The bands in which the line shows."""
    places: np.ndarray
    """Its middle in each of those."""
    core: tuple[int, int]
    """How far it reaches to either side, at half its depth."""
    flanks: tuple[int, int]
    """How far it reaches with its blurred flanks."""
    pads: tuple[int, int]
    """How far it reaches where it is widest, as at solder pads."""

    def transmission(self, profiles: np.ndarray) -> tuple[float, float]:
        """Give the line's brightness over that beside it, and the error of that. Both are NaN if all is dark."""
        left, right = self.flanks
        around = _around(profiles, self.seen, self.places, np.arange(-left - 1, right + 2))
        within = around[:, 1 + left - self.core[0] : 2 + left + self.core[1]].mean(axis=1)
        beside = around[:, [0, -1]].mean(axis=1)
        known = np.isfinite(within + beside)
        if known.sum() < 3 or not (level := np.median(beside[known])) > 0:
            return np.nan, np.nan
        share = float(np.median(within[known]) / level)
        return share, float(robust_sigma((within - share * beside)[known]) / level / np.sqrt(known.sum()))

    def paint(self, image: np.ndarray, shaded: np.ndarray) -> None:
        """Set the line's pixels in ``shaded``: its usual width in each row, and more where ``image`` is dim."""
        bands, image, shaded = self.bands, self.bands.upright(image), self.bands.upright(shaded)
        middles, step = bands.rows.mean(axis=1)[self.seen], len(image) / len(bands.rows)
        # A crossing line, or the sample's blurred edge, hides the last band or two.
        rows = np.arange(
            max(0, int(middles[0] - 2.5 * step)), min(len(image), int(middles[-1] + 2.5 * step) + 1)
        )
        course = np.interp(rows, middles, scipy.ndimage.median_filter(self.places, 5, mode="nearest"))
        centre, rows = np.rint(course + np.rint(bands.shift(rows))).astype(int)[:, None], rows[:, None]
        for way, usual, most in zip((-1, 1), self.flanks, self.pads, strict=True):
            # A slanted line covers its outermost pixel in some rows only.
            usual, most = max(0, usual - bool(bands.slope)), most + bool(bands.slope)
            columns = (centre + way * np.arange(most + 3)).clip(0, image.shape[1] - 1)
            dim = np.ones((len(rows), most + 1), bool)
            if most > usual:
                light = image[rows, columns[:, usual + 1 :]]
                grain = np.nan_to_num(robust_sigma(light[:, -1] / light[:, -2]))
                below = light[:, :-2] < (1 - max(_LEAST_DEPTH, 3 * grain)) * light[:, [-2]]
                dim[:, usual + 1 :] = np.logical_and.accumulate(below, axis=1)
            shaded[np.broadcast_to(rows, dim.shape)[dim], columns[:, :-2][dim]] = True


def find_lines(image: np.ndarray, inside: np.ndarray, widest: int) -> list[Line]:
    """Find the lines of up to ``widest`` pixels in a bright image that is cropped to the sample ``inside``."""
    factor = -(-max(image.shape) // _DIRECTION_SIZE)
    stride = -(-factor // 4)
    small = bin_mean(
        np.where(inside[::stride, ::stride], image[::stride, ::stride], np.nan), factor // stride
    )
    if min(small.shape) < 4:
        small = np.where(inside, image, np.nan)[:, : 4 * _DIRECTION_SIZE][: 4 * _DIRECTION_SIZE]
    side, lines = _side_direction(np.isfinite(small)), []
    for angle in _directions(small):
        transposed = abs(np.tan(angle)) > 1
        slope = 1 / np.tan(angle) if transposed else np.tan(angle)
        length = image.shape[1 if transposed else 0]
        family = list(
            _follow(Bands(inside, transposed, slope if abs(slope) * length > 1 else 0.0), image, widest)
        )
        if len(family) >= FAMILY or not abs(np.sin(2 * (angle - side))) > np.sin(2 * _ALIGNED):
            lines += family
    return lines


def _side_direction(inside: np.ndarray) -> float:
    """Give the angle of the smallest rectangle round the sample; NaN for a round one, which has no sides."""
    points = np.argwhere(inside & ~scipy.ndimage.binary_erosion(inside))
    angles = np.radians(np.arange(90))[:, None]
    y, x, cos, sin = *points.T, np.cos(angles), np.sin(angles)
    areas = np.ptp(y * cos + x * sin, axis=1) * np.ptp(x * cos - y * sin, axis=1)
    return float(angles[areas.argmin(), 0]) if areas.max() > 1.15 * areas.min() else np.nan


def _directions(small: np.ndarray) -> list[float]:
    """Give the angles, from the y axis towards x, along which most of the narrow dark structure runs."""
    known = np.nan_to_num(small).clip(min=0)
    closed = scipy.ndimage.grey_closing(known, 2 * max(2, max(small.shape) // 50) + 1)
    depth = np.where(np.isfinite(small), (closed - known) / (closed + _DEAD * known.mean() + 1e-30), 0)
    size = 2 * max(small.shape)
    power = scipy.fft.fftshift(abs(scipy.fft.rfft2(depth - depth.mean(), (size, size))) ** 2, axes=0)
    # Lines along one direction put their power on the ray at right angles to it.
    angles, radii = np.linspace(-np.pi / 2, np.pi / 2, 720, endpoint=False), np.arange(size // 16, size // 2)
    rays = [size // 2 - np.outer(np.sin(angles), radii), np.outer(np.cos(angles), radii)]
    strength = scipy.ndimage.map_coordinates(power, rays, order=1).sum(axis=1)
    strength *= strength == scipy.ndimage.maximum_filter1d(strength, 21, mode="wrap")
    found: list[float] = []
    for _ in range(3):
        found.append(float(angles[strength.argmax()]))
        strength[abs(np.sin(angles - found[-1])) < 2 * np.sin(_ALIGNED)] = -1
    return found


def _around(profiles: np.ndarray, seen: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    width = profiles.shape[1]
    columns = (places[:, None] + offsets).clip(-1, width - 1)
    # The last column lies beside the sample.
    return profiles.take(columns % width + width * seen[:, None])


def _running_median(profiles: np.ndarray, window: int) -> np.ndarray:
    """Give each profile's level without its lines. A wide window is thinned, since the level changes slowly."""
    level, stride = np.full(profiles.shape, np.nan, np.float32), max(1, window // 15) | 1
    for own, profile in zip(level, profiles, strict=True):
        if (known := np.flatnonzero(np.isfinite(profile))[::stride]).size:
            smooth = scipy.ndimage.median_filter(profile[known], window // stride | 1, mode="mirror")
            own[:] = np.interp(np.arange(profile.size), known, smooth)
    return level


def _best_paths(gain: np.ndarray, reach: int) -> np.ndarray:
    """Give the (path, band) places of the paths that gather most gain, best first, by dynamic programming."""
    moves = np.array(sorted(range(-reach, reach + 1), key=abs))
    targets = (np.arange(gain.shape[1]) + moves[:, None]).clip(0, gain.shape[1] - 1)
    toll, middle = (0.3 * abs(moves) / reach)[:, None], len(gain) // 2
    totals, trails = gain[middle].copy(), []
    for half in (gain[:middle], gain[:middle:-1]):
        total, trail = np.zeros(gain.shape[1]), []
        for band in half:
            options = (total + band)[targets] - toll
            total = options.max(axis=0)
            trail.append(moves[options.argmax(axis=0)])
        totals += total
        trails.append(trail[::-1])
    starts = np.flatnonzero(
        (totals == scipy.ndimage.maximum_filter1d(totals, 3)) & (totals > 0.2 * len(gain))
    )
    starts = starts[np.argsort(-totals[starts], kind="stable")]
    halves = [[starts], [starts]]
    for places, trail in zip(halves, trails, strict=True):
        for move in trail:
            places.append((places[-1] + move[places[-1]]).clip(0, gain.shape[1] - 1))
    return np.array(halves[0][:0:-1] + halves[1]).T


def _follow(bands: Bands, image: np.ndarray, widest: int) -> Iterator[Line]:
    """Yield the straight, sharp lines that run along the bands' direction and across the sample."""
    profiles = bands.of(image)
    level = _running_median(profiles, 4 * widest + 1)
    if not (on := np.isfinite(profiles)).any():
        return
    lit = on & (level > _DEAD * max(np.percentile(level[on], 90), 0))
    if lit.sum() < _BANDS:
        return
    depth = np.where(lit, 1 - profiles / np.where(lit, level, 1), 0)
    # The bright side of the distribution holds the texture and the noise, and none of the lines.
    least = max(_LEAST_DEPTH, -2 * np.percentile(depth[lit], 16))
    length = len(bands.upright(image))
    gain = np.minimum(depth / least, 1).clip(min=0) + depth.clip(0, 1)
    free = depth > least
    paths = _best_paths(gain, int(np.ceil(_MOST_TURN * length / len(profiles))))
    every, relative = np.arange(len(profiles)), profiles / level.clip(min=1e-30)
    relative[np.isnan(relative)] = 1
    for path in paths:
        seen = np.flatnonzero(free[every, path])
        enough = max(8, _LEAST_SPAN * lit[every, path].sum(), 0.4 * len(every))
        if seen.size < enough or not (line := _measured(bands, relative, seen, path[seen], widest)):
            continue
        reach = np.arange(-line.flanks[0] - 1, line.flanks[1] + 2)
        free[seen[:, None], (path[seen, None] + reach).clip(0, free.shape[1] - 1)] = False
        if (
            line.seen.size >= enough
            and 1 - line.transmission(profiles)[0] > least
            and _is_sharp(line, profiles)
        ):
            yield line


def _measured(
    bands: Bands, relative: np.ndarray, seen: np.ndarray, path: np.ndarray, widest: int
) -> Line | None:
    """Measure a line's course and width in profiles that are 1 beside it; None if it is too wide."""
    offsets = np.arange(-2 * widest - 3, 2 * widest + 4)
    middle = offsets.size // 2
    around = _around(relative, seen, path, offsets)
    dark = around < (1 + around[:, [middle]]) / 2
    left, right = np.argmin(dark[:, middle::-1], axis=1), np.argmin(dark[:, middle:], axis=1)
    centres = path + (right - left) / 2
    near, wobble = np.ones(seen.size, bool), 1 + _MOST_WOBBLE * len(bands.upright(bands.inside))
    for slack in (3, 1.5, 1):
        course = np.polyval(np.polyfit(seen[near], centres[near], 2), seen)
        if (near := abs(centres - course) <= slack * wobble).sum() < 8:
            return None
    length = len(bands.upright(bands.inside))
    if np.ptp(course) > 2 + 2 * _MOST_TURN * length:
        return None
    # A quarter keeps a line of even width from jumping between its two middle pixels.
    seen, places = seen[near], np.floor(centres[near] + 0.25).astype(int)
    around = _around(relative, seen, places, offsets)
    profile, deepest = (quantile(around, share, axis=0) for share in (0.5, 0.2))
    # Solder pads widen a line along a part of its length.
    dark, padded = (one < (1 + profile[middle]) / 2 for one in (profile, deepest))
    core = [int(np.argmin(dark[middle::way])) - 1 for way in (-1, 1)]
    if min(core) < 0 or sum(core) >= widest:
        return None
    flanks, pads = [], []
    for way, own in zip((-1, 1), core, strict=True):
        flanks.append(own + flank_width(profile[middle::way][own + 1 :], 1 + sum(core) // 4))
        pads.append(flanks[-1] + max(0, int(np.argmin(padded[middle::way])) - 1 - own))
    return Line(bands, seen, places, *((left, right) for left, right in (core, flanks, pads)))


def _is_sharp(line: Line, profiles: np.ndarray) -> bool:
    """Tell a shadow, which levels off beside it, from the trough of voltage between two fingers, which rises on."""
    width = sum(line.core) + 1
    offsets = np.array([-2, -1, 0, 1, 2]) * width
    around = _around(profiles, line.seen, line.places, offsets)
    around = around[np.isfinite(around[:, 1:4]).all(axis=1)]
    if not len(around):
        return False
    near = np.median(around[:, [1, 3]] - around[:, [2]], axis=0)
    further = np.median(np.nan_to_num(around[:, [0, 4]] - around[:, [1, 3]]), axis=0)
    return bool(near.min() > 0 and near.sum() > 2 * further.sum())
