"""How far a sample has moved between the frames of one measurement, and moving it back."""

from dataclasses import dataclass

import numpy as np
import scipy

from lumimage.calibration.registration.fitting import SHIFT, Pair, polished
from lumimage.calibration.registration.picture import LEVELS, Picture
from lumimage.calibration.registration.search import likeliest_shift, slid
from lumimage.calibration.registration.warp import Warp

DRIFT_PIXELS = 0.75  # This is three times the error of the measured shift.
_PROFILE_LINES = 32  # Only so many lines of a frame are summed, for speed.
_LARGEST_SHIFT = 0.125
"""A sample is taken to move by no more than this share of the picture."""
_SAME_EDGES = 0.6  # Profiles that correlate less are assumed to show different edges.
_CHANCE_EDGES = 0.45  # Half a profile of a small picture can match noise this well.
_FEW_EDGES = 0.15  # A half with less than this share of the squared slopes may show no edge at all.
_LEAST_MATCH = 0.35  # A frame of noise, or of another pattern, stays below this match.
_RIGID_PX = (
    0.3  # A pattern that changes with bias moves its edges by up to this much, which is no turn or bend.
)
_BAND_ROWS = 128

Profiles = tuple[np.ndarray, np.ndarray]


def edge_profiles(image: np.ndarray) -> Profiles:
    """Give a frame's brightness along y and along x, from so few lines that every frame can afford it."""
    row_step, column_step = (max(1, size // _PROFILE_LINES) for size in image.shape)
    sums = image[:, ::column_step].sum(axis=1, dtype=float), image[::row_step].sum(axis=0, dtype=float)
    along_y, along_x = (np.where(np.isfinite(line), line, np.nan) for line in sums)
    return along_y, along_x


def profile_shift(image: np.ndarray, reference: Profiles) -> tuple[float, float]:
    """Estimate the (y, x) shift in pixels between two frames; NaN along an axis with no sharp edge in common.

    A sample that has moved may have bent too, so it then gets the shift of the half that has moved further.
    """
    lines = list(zip(edge_profiles(image), reference, strict=True))
    found = [_line_shift(*pair) for pair in lines]
    if np.hypot(*np.nan_to_num([shift for shift, _ in found])) <= DRIFT_PIXELS:
        return found[0][0], found[1][0]
    along_y, along_x = (_further_half(*pair, *own) for pair, own in zip(lines, found, strict=True))
    return along_y, along_x


def _correlation(line: np.ndarray, reference: np.ndarray, reach: int) -> np.ndarray:
    line, reference = np.nan_to_num(line), np.nan_to_num(reference)
    spectrum = np.fft.rfft(line, 2 * line.size + 2) * np.fft.rfft(reference, 2 * line.size + 2).conj()
    norm = np.sqrt(np.square(line).sum() * np.square(reference).sum()) or 1
    return np.roll(np.fft.irfft(spectrum), reach)[: 2 * reach + 1] / norm


def _edges(line: np.ndarray, blur: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(np.nan_to_num(np.diff(line)), blur)


def _vertex(match: np.ndarray, best: int) -> float:
    before, peak, after = match[best - 1 : best + 2]
    return float(best - match.size // 2 + (before - after) / (2 * (before - 2 * peak + after)))


def _line_shift(line: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Give the shift between two profiles, and the blur at which it was found."""
    # A module that bends moves its edges by different amounts, so in a large picture they match only when blurred.
    shift = _peak(line, reference, blur := line.size / 4000)
    if np.isnan(shift) and line.size > 500:
        shift = _peak(line, reference, blur := line.size / 500)
    return shift, blur


def _peak(line: np.ndarray, reference: np.ndarray, blur: float) -> float:
    reach = int(_LARGEST_SHIFT * (line.size - 1))
    if reach < 4 or np.isnan(line).all() or np.isnan(reference).all():
        return np.nan
    match = _correlation(_edges(line, blur), _edges(reference, blur), reach)
    glow = _correlation(line - np.nanmean(line), reference - np.nanmean(reference), reach)
    (best,), _ = likeliest_shift(match, glow)
    if match[best] < _SAME_EDGES or not 0 < best < 2 * reach:
        return np.nan
    # Smooth patterns shift with bias though the sample stays, so only a narrow peak counts.
    width = max(3, line.size // 100)
    if match[np.clip([best - width, best + width], 0, 2 * reach)].max() > 0.6 * match[best]:
        return np.nan
    return _vertex(match, best)


def _same_glow(line: np.ndarray, reference: np.ndarray) -> bool:
    both = np.isfinite(line + reference)
    own, other = (one[both] - one[both].mean() for one in (line, reference))
    return bool(_correlation(own, other, 0)[0] >= _SAME_EDGES)


def _further_half(line: np.ndarray, reference: np.ndarray, shift: float, blur: float) -> float:
    """Measure a shift again in each half of the sample, and give the larger; NaN if one half does not bear it out.

    One edge alone can match by chance, as that of a cell does with that of the substrate which glowed round it.
    """
    if np.isnan(shift):
        return shift
    own, other, whole = _edges(line, blur), _edges(reference, blur), round(shift)
    light = np.nancumsum(reference - np.nanmin(reference))
    places, reach = np.arange(own.size) - np.searchsorted(light, light[-1] / 2), 2 + line.size // 100
    own, shifts = _rolled(own, whole, 0), []
    other[np.isnan(own)] = 0
    for half in (places < 0, places >= 0):
        if np.square(other[half]).sum() <= _FEW_EDGES * np.square(other).sum():
            if _same_glow(_rolled(line, whole, 0), reference):
                continue
            return np.nan
        match = _correlation(own * half, other * half, reach)
        best = 1 + int(match[1:-1].argmax())
        if match[best] < _CHANCE_EDGES:
            return np.nan
        if match[best] >= max(_SAME_EDGES, match[best - 1], match[best + 1]):
            shifts.append(whole + _vertex(match, best))
    return max(shifts, key=abs, default=shift)


@dataclass(frozen=True, eq=False)
class Reference:
    """This is the frame onto which the others are moved."""

    picture: Picture
    """It is reduced, so that little is sent to each worker of a cluster."""

    @classmethod
    def of(cls, image: np.ndarray, sample: np.ndarray) -> "Reference":
        return cls(Picture(image, sample if sample.any() else ~sample).reduced(LEVELS[-1]))

    def _warp(self, counts: np.ndarray, clipped: np.ndarray) -> Warp | None:
        own, part = self.picture, counts[self.picture.in_frame]
        if (clipped := clipped[own.in_frame]).any():
            part = np.where(clipped, np.max(part, where=np.isfinite(part), initial=0), part)
        frame = own.like(part)
        if not min(own.level, frame.level) > 0 or min(own.sample.shape) < 8:
            return None
        coarse = own.reduced(LEVELS[0]), frame.reduced(LEVELS[0])
        guess = slid(*coarse, np.eye(3)).warp
        fit = polished(own, frame, Pair(*coarse, guess).refined(guess, SHIFT, settled=0.03).warp, _RIGID_PX)
        return fit.warp if fit.match >= _LEAST_MATCH else None

    def restored(
        self, counts: np.ndarray, clipped: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """Move a frame and its clipped pixels back, and give the (y, x) shift of the sample's middle.

        A frame that shares too little with the reference stays as it is, and its shift is NaN.
        """
        if (warp := self._warp(counts, clipped)) is None:
            return counts, clipped, (np.nan, np.nan)
        middle = np.array(self.picture.middle)
        x, y = (np.ravel(warp.places(middle[:1], middle[1:])) - middle).tolist()
        if warp.bend is None and np.allclose(warp.matrix[:, :2], np.eye(3)[:, :2], rtol=0, atol=1e-9):
            clipped = shifted_back(clipped.astype(np.float32), (y, x)) > 0 if clipped.any() else clipped
            return shifted_back(counts, (y, x)), clipped, (y, x)
        # Far from the sample there is nothing to line up, so whole pixels will do there.
        moved, moved_clipped = (shifted_back(one, (round(y), round(x))) for one in (counts, clipped))
        rows, columns = self.picture.in_frame
        for top in range(rows.start, rows.stop, _BAND_ROWS):
            band = np.s_[top : min(top + _BAND_ROWS, rows.stop), columns]
            places = np.array(
                warp.places(*(np.arange(one.start, one.stop, dtype="f4") for one in band[::-1]))[::-1]
            )
            moved[band] = scipy.ndimage.map_coordinates(counts, places, order=1, cval=np.nan)
            unknown = np.isnan(moved[band])
            moved_clipped[band] = unknown
            moved_clipped[band][unknown] = (
                scipy.ndimage.map_coordinates(clipped, places[:, unknown], "f4", 1) > 0
            )
        return moved, moved_clipped, (y, x)


def shifted_back(image: np.ndarray, shift: tuple[float, float]) -> np.ndarray:
    """Undo a (y, x) shift by linear interpolation. A pixel is NaN if it draws on a NaN or on the outside."""
    for axis, distance in enumerate(shift):
        # Interpolating for less than the estimate's own error would only blur.
        distance = round(distance) if abs(distance - round(distance)) < 0.05 else distance
        whole, fraction = int(np.floor(distance)), float(distance % 1)
        near = _rolled(image, whole, axis)
        image = (1 - fraction) * near + fraction * _rolled(image, whole + 1, axis) if fraction else near
    return image


def _rolled(image: np.ndarray, step: int, axis: int) -> np.ndarray:
    rolled = np.roll(image, -step, axis)
    beyond = slice(image.shape[axis] - step, None) if step >= 0 else slice(-step)
    rolled.swapaxes(0, axis)[beyond] = False if image.dtype == bool else np.nan
    return rolled
