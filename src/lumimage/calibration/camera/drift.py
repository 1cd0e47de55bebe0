"""How far a sample has moved between frames, and moving it back."""

import numpy as np

from lumimage.physics.images import fill_nearest

_PROFILE_LINES = 32  # Only so many lines of a frame are summed, for speed.
_LARGEST_SHIFT = 0.125
"""A sample is taken to move by no more than this share of the picture."""
_UPSAMPLING = 50  # Shifts are resolved to 0.02 pixels.
_LEAST_CORRELATION = 0.4  # Pictures that correlate less are assumed to share no structure.
_SAME_EDGES = 0.6  # Profiles that correlate less are assumed to show different edges.

Profiles = tuple[np.ndarray, np.ndarray]


def edge_profiles(image: np.ndarray) -> Profiles:
    """Give a frame's brightness gradient along y and along x, from so few lines that every frame can afford it."""
    row_step, column_step = (max(1, size // _PROFILE_LINES) for size in image.shape)
    sums = image[:, ::column_step].sum(axis=1, dtype=float), image[::row_step].sum(axis=0, dtype=float)
    along_y, along_x = (np.nan_to_num(np.diff(np.where(np.isfinite(line), line, np.nan))) for line in sums)
    return along_y, along_x


def profile_shift(image: np.ndarray, reference: Profiles) -> tuple[float, float]:
    """Estimate the (y, x) shift in pixels between two frames; NaN along an axis with no sharp edge in common."""
    along_y, along_x = map(_line_shift, edge_profiles(image), reference)
    return along_y, along_x


def _line_shift(line: np.ndarray, reference: np.ndarray) -> float:
    reach, norm = int(_LARGEST_SHIFT * line.size), np.sqrt(np.square(line).sum() * np.square(reference).sum())
    if reach < 4 or not norm > 0:
        return np.nan
    spectrum = np.fft.rfft(line, 2 * line.size + 2) * np.fft.rfft(reference, 2 * line.size + 2).conj()
    correlation = np.roll(np.fft.irfft(spectrum), reach)[: 2 * reach + 1] / norm
    best = int(correlation.argmax())
    if correlation[best] < _SAME_EDGES or not 0 < best < 2 * reach:
        return np.nan
    # Smooth patterns shift with bias though the sample stays, so only a narrow peak counts.
    width = max(3, line.size // 100)
    if correlation[np.clip([best - width, best + width], 0, 2 * reach)].max() > 0.6 * correlation[best]:
        return np.nan
    before, peak, after = correlation[best - 1 : best + 2]
    return float(best - reach + (before - after) / (2 * (before - 2 * peak + after)))


def filled(image: np.ndarray) -> np.ndarray:
    """Put the nearest finite value in place of each other one, or 0 if the image has none."""
    return np.nan_to_num(fill_nearest(image), posinf=0, neginf=0)


def fine_structure(image: np.ndarray) -> np.ndarray:
    """Filter out all but edges and grain, which stay with the sample while the broad pattern changes with bias."""
    from scipy.ndimage import gaussian_laplace
    from scipy.signal.windows import tukey

    image = filled(image).astype(np.float32)
    window = np.outer(tukey(image.shape[0], 0.1), tukey(image.shape[1], 0.1)).astype(np.float32)
    structure = gaussian_laplace(image / (abs(image).max() or 1), 1.2, mode="nearest") * window
    return structure - structure.mean()


def measure_shift(image: np.ndarray, reference_structure: np.ndarray) -> tuple[float, float]:
    """Tell how far the image lies from the reference, in (y, x) pixels; NaN if they have too little in common."""
    from skimage.registration import phase_cross_correlation

    structure = fine_structure(image)
    if not (structure.any() and reference_structure.any()):
        return np.nan, np.nan
    back, error, _ = phase_cross_correlation(
        reference_structure, structure, upsample_factor=_UPSAMPLING, normalization=None
    )
    alike = np.sqrt(max(1 - error**2, 0)) >= _LEAST_CORRELATION
    near = all(abs(back) <= 2 * _LARGEST_SHIFT * np.array(image.shape))
    return (-float(back[0]), -float(back[1])) if alike and near else (np.nan, np.nan)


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
    rolled.swapaxes(0, axis)[slice(image.shape[axis] - step, None) if step >= 0 else slice(-step)] = np.nan
    return rolled
