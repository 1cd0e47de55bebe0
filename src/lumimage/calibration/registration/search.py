"""First guesses at how one picture lies on another."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from lumimage.calibration.registration.filters import interpolated, without_background
from lumimage.calibration.registration.fitting import Fit
from lumimage.calibration.registration.picture import Picture
from lumimage.calibration.registration.warp import Warp, translation
from lumimage.calibration.sample.outline import project, square_to_corners

_AS_GOOD = 0.95  # Of the shifts that reach this share of the best match, the smallest is taken.


def likeliest_shift(match: np.ndarray, glow: np.ndarray) -> tuple[np.ndarray, float]:
    """Choose a peak of the lines' correlation, whose middle is no shift. Return its index and its score.

    A grid of cells matches itself at every pitch, but the glowing areas correlate best at only one.
    """
    peaks = np.argwhere(match == scipy.ndimage.maximum_filter(match, 3))
    scores = match[*peaks.T] * np.square((0.3 + np.maximum(glow[*peaks.T], 0)) / 1.3)
    good = np.flatnonzero(scores >= min(_AS_GOOD * scores.max(), scores.max()))
    best = good[np.square(peaks[good] - np.array(match.shape) // 2).sum(axis=1).argmin()]
    return peaks[best], float(scores[best])


def slid(first: Picture, second: Picture, guess: np.ndarray) -> Fit:
    """Add to a guess the shift, in whole pixels, at which the lines and the glowing areas match best."""
    own = np.linalg.inv(second.to_frame) @ guess @ first.to_frame
    pad = max(first.extent) // 4
    y, x = (np.arange(-pad, size + pad, dtype=np.float32) for size in first.sample.shape)
    places = np.fmax(project(own.astype(np.float32), x, y[:, np.newaxis])[::-1], -1)
    seen = ((places >= 0) & (places <= np.array(second.sample.shape, "f4")[:, None, None] - 1)).all(axis=0)
    zoom = Warp(own).zoom(x.mean(), y.mean())
    widths = np.clip([1 / zoom, zoom], 1, 8).tolist()
    shape = [scipy.fft.next_fast_len(size, True) for size in seen.shape]
    fixed = np.array([first.lines(widths[0]) * first.near, first.glow])
    moving = np.array([second.lines(widths[1]), second.glow])
    moved = interpolated(moving, places) * seen
    spectra = (
        scipy.fft.rfft2(moved, shape) * scipy.fft.fft(scipy.fft.rfft(fixed, shape[1]), shape[0], 1).conj()
    )
    # Only the first rows of the correlation are needed.
    scores = scipy.fft.irfft(scipy.fft.ifft(spectra, axis=1)[:, : 2 * pad + 1], shape[1])[..., : 2 * pad + 1]
    norms = np.sqrt(np.square(fixed).sum(axis=(1, 2)) * np.square(moving).sum(axis=(1, 2))) / zoom + 1e-12
    best, height = likeliest_shift(*scores / norms[:, None, None])
    return Fit(Warp(guess @ translation(*first.to_frame[0, 0] * (best[::-1] - pad))), height)


def _between_frames(first: Picture, second: Picture, own: np.ndarray) -> np.ndarray:
    return second.to_frame @ own @ np.linalg.inv(first.to_frame)


def _rotation(angle: float, zoom: float = 1.0) -> np.ndarray:
    cos, sin = zoom * np.cos(angle), zoom * np.sin(angle)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def from_lines(first: Picture, second: Picture) -> Iterator[np.ndarray]:
    """Yield the eight ways to lay middle on middle with parallel lines. This needs no sound outline."""
    own, other = first.direction, second.direction
    areas = [one.sample.sum() * one.to_frame[0, 0] ** 2 for one in (first, second)]
    to_middle, from_middle = translation(*second.middle), np.linalg.inv(translation(*first.middle))
    for mirror in (1, -1):
        for turn in range(4):
            rotation = _rotation(other - mirror * own + turn * np.pi / 2, np.sqrt(areas[1] / areas[0]))
            yield to_middle @ rotation @ np.diag([mirror, 1, 1]) @ from_middle


def from_corners(first: Picture, second: Picture) -> Iterator[np.ndarray]:
    """Yield the ways to put corner on corner, which also undo a perspective."""
    if first.corners is None or second.corners is None:
        return
    to_square = np.linalg.inv(square_to_corners(first.corners))
    for mirror in (1, -1):
        for turn in range(4):
            own = square_to_corners(np.roll(second.corners[::mirror], turn, axis=0)) @ to_square
            stretches = np.linalg.svd(Warp(own).linear(*first.corners.mean(axis=0)), compute_uv=False)
            # A camera that is tilted by 40 degrees shortens one side by this factor.
            if stretches[0] < 1.3 * stretches[1]:
                yield _between_frames(first, second, own)


def _best_of(first: Picture, second: Picture, guess: np.ndarray, changes: Iterable[np.ndarray]) -> Fit:
    middle = translation(*first.middle)
    tried = (slid(first, second, guess @ middle @ change @ np.linalg.inv(middle)) for change in changes)
    return max(tried, key=lambda fit: fit.match)


def rescaled(first: Picture, second: Picture, guess: np.ndarray) -> Fit:
    """Search the scale and the shift about a guess, since dead or cut-off parts make the sample seem smaller."""
    return _best_of(first, second, guess, (_rotation(0, zoom) for zoom in 1.06 ** np.arange(-5, 6)))


def stretched(first: Picture, second: Picture, guess: np.ndarray) -> Fit:
    """Search the scale along each side in turn. Busbars fix only one, and cut-out cells are often out of square."""
    fit, turn = Fit(Warp(guess), 0.0), _rotation(first.direction)
    for axis in np.eye(3)[:2]:
        stretches = (turn @ np.diag(1.03 ** (step * axis)) @ turn.T for step in range(-4, 5))
        fit = _best_of(first, second, fit.warp.matrix, stretches)
    return fit


def from_keypoints(first: Picture, second: Picture) -> Iterator[np.ndarray]:
    """Yield a guess from matched keypoints, for a round sample or one that the frame cuts off."""
    from skimage.feature import SIFT, match_descriptors
    from skimage.measure import ransac
    from skimage.transform import SimilarityTransform

    found = []
    for picture in (first, second):
        detail = without_background(picture.smooth_log(0.5), picture.usable, 31) * picture.usable
        sift = SIFT()
        try:
            sift.detect_and_extract((detail / (6 * detail.std() + 1e-9)).clip(-0.5, 0.5) + 0.5)
        except (RuntimeError, IndexError):  # It found no keypoint.
            return
        found.append(sift)
    pairs = match_descriptors(found[0].descriptors, found[1].descriptors, max_ratio=0.85)
    if len(pairs) >= 4:
        points = tuple(one.positions[chosen, ::-1] for one, chosen in zip(found, pairs.T, strict=True))
        model, agreeing = ransac(points, SimilarityTransform, 2, 1.5, max_trials=300, rng=0)
        if model and agreeing.sum() >= 4 and 0.1 < model.scale < 10:
            yield _between_frames(first, second, model.params)
