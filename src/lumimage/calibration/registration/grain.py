"""Whether two pictures that lie on one another show the same sample, and not just the same design."""

from dataclasses import dataclass

import numpy as np
import scipy

from lumimage.calibration.registration.filters import without_background
from lumimage.calibration.registration.fitting import Pair
from lumimage.calibration.registration.warp import Warp
from lumimage.calibration.sample.outline import project, square_to_corners

_BACKGROUND_PX = 13
_FEWEST_PIXELS = 64
_BEYOND_CHANCE = 4.5  # The correlation must exceed that of unrelated samples by this many sigmas.
_LEAST_SHARE = 0.6  # One sample must reach this share of the correlation that the noise allows.
_BY_DESIGN = 0.5  # The glow along busbars makes real cells of one design correlate by up to this much.
_PLAIN = 0.9  # A correlation above this shows one sample, whatever the noise seems to be.
_UNDAMAGED = 0.02  # Damage may have wiped out the grain if more of the area than this has halved or doubled.


@dataclass(frozen=True)
class Grain:
    """This is the correlation of two pictures' grain and defects, without what all samples of one design share."""

    correlation: float = 0.0
    chance: float = 1.0
    """The correlation of unrelated samples scatters by this much."""
    possible: float = 0.0
    """The noise would allow this correlation at most."""
    damaged: float = 1.0
    """This share of the area has halved or doubled its light, against the rest."""
    imbalance: float = 1.0
    """One picture's grain has this many times the variance of the other's, as when cracks have come."""

    @property
    def sigmas(self) -> float:
        return float(np.arctanh(np.clip(self.correlation, -0.999, 0.999)) / self.chance)

    @property
    def _could_tell(self) -> bool:
        return bool(np.arctanh(0.95 * self.possible) > max(0.5, _BEYOND_CHANCE * self.chance))

    @property
    def is_damaged(self) -> bool:
        return self.damaged >= _UNDAMAGED

    @property
    def is_same(self) -> bool:
        telling = self.sigmas > _BEYOND_CHANCE and (self._could_tell or self.correlation > _PLAIN)
        return telling and self.correlation > max(_LEAST_SHARE * self.possible, _BY_DESIGN)

    @property
    def is_other(self) -> bool:
        """Tell whether both have a clear grain, share none of it, and show no damage that could explain that."""
        unrelated = self.sigmas < _BEYOND_CHANCE and self.correlation < _LEAST_SHARE / 2 * self.possible
        return self._could_tell and unrelated and not self.is_damaged and self.imbalance < 2


def _without_lines(pair: Pair, detail: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Remove fingers, busbars, scribes and gaps: all that runs straight through the sample."""
    values, corners, matrix = detail[valid], pair.first.corners, np.eye(3)
    if corners is not None:
        size = np.hypot(*(corners[[1, 3]] - corners[0]).T)
        matrix = np.diag([*size, 1]) @ np.linalg.inv(square_to_corners(corners))
    y, x = np.nonzero(valid)
    for place in project(matrix, x + pair.box[1].start, y + pair.box[0].start):
        line = np.rint(3 * (place - place.min())).clip(0, 8 * max(valid.shape)).astype(int)
        values = values - (np.bincount(line, values) / np.maximum(np.bincount(line), 1))[line]
    return values


def shared_grain(pair: Pair, warp: Warp) -> Grain:
    first, second, places = pair.first, pair.second, pair.places(warp)
    valid = first.usable[pair.box] & scipy.ndimage.map_coordinates(second.usable, places, order=0)
    if valid.sum() < max(_FEWEST_PIXELS, 0.1 * first.usable.sum()):
        return Grain()
    logs = (
        first.smooth_log(pair.widths[0])[pair.box].astype(float),
        scipy.ndimage.map_coordinates(second.smooth_log(pair.widths[1]), places, float, mode="nearest"),
    )
    grains, shares, variances = np.zeros((2, *valid.shape)), [], []
    for grain, log, picture, width in zip(grains, logs, (first, second), pair.widths, strict=True):
        detail = without_background(log, valid, _BACKGROUND_PX)
        grain[valid] = _without_lines(pair, detail, valid)
        variances.append(grain[valid].var() + 1e-12)
        # Each region counts by its area: neither a large new defect nor a pad that all cells have decides.
        power = (np.square(grain) - without_background(np.square(grain), valid, _BACKGROUND_PX))[valid]
        weight = 1 / (power + 0.5 * np.median(power) + 1e-12)
        grain[valid] *= np.sqrt(weight)
        # What is left of the lines is no grain, and neither is the rounding in a picture without noise.
        false = picture.noise**2 / (4 * np.pi * width**2) + 0.02 * detail[valid].var() + 1e-8
        shares.append(max(0.0, 1 - false * weight.mean() / (grain[valid].var() + 1e-12)))
    powers = np.square(abs(np.fft.fft2(grains)))
    if not (totals := powers.sum(axis=(1, 2))).all():
        return Grain()
    chance = np.sqrt(powers.prod(axis=0).sum() / totals.prod() / valid.mean())
    correlation = np.asarray(np.corrcoef(grains[:, valid]))[0, 1]
    change = (logs[1] - logs[0])[valid]
    damaged = np.mean(abs(change - np.median(change)) > np.log(2))
    return Grain(
        *map(float, (correlation, chance, np.sqrt(np.prod(shares)), damaged, max(variances) / min(variances)))
    )
