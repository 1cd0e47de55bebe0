"""The average of some pixels, and its uncertainty. NaN marks the pixels that do not count."""

import math

import numpy as np

NOTHING = (math.nan, math.nan)


def plain_mean(values: np.ndarray, sigma: np.ndarray | None = None) -> tuple[float, float]:
    """The mean of an image and its uncertainty: from ``sigma`` per pixel, or else the standard error."""
    counted = np.isfinite(values)
    if not (count := np.count_nonzero(counted)):
        return NOTHING
    mean = float(values[counted].mean(dtype=float))
    if sigma is None or not np.isfinite(sigma[counted]).any():
        return mean, float(values[counted].std(ddof=1, dtype=float)) / count**0.5 if count > 1 else math.nan
    variance = float(np.nanmean(np.square(sigma[counted], dtype=float)))
    # Some uncertainty maps hold an error that all pixels share, such as that of a lifetime, and averaging
    # does not lessen it. Only as much as neighbours really differ by can be independent noise.
    independent = min(variance, _largest_noise_variance(values))
    return mean, math.sqrt(independent / count + variance - independent)


def _largest_noise_variance(values: np.ndarray) -> float:
    steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in range(values.ndim)])
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return math.inf
    # A fifth more, and four standard deviations of this estimate, so that chance is not taken for a shared error.
    return float(np.square(steps, dtype=float).mean()) / 2 * (1.2 + 4 * math.sqrt(4 / steps.size))


def voltage_of_mean_signal(
    vint: np.ndarray, sigma: np.ndarray | None, vt: float, faint: int = 0
) -> tuple[float, float]:
    """``Vt ln mean exp(Vint/Vt)`` and its uncertainty: the voltage that the pixels' light gives together.

    ``faint`` more pixels were below the noise. Leaving them out would raise the voltage, so each counts as
    half of the dimmest pixel that has a value, give or take as much. If they are the majority there is no value.
    """
    count = np.count_nonzero(np.isfinite(vint))
    if count == 0 or faint > count:
        return NOTHING
    top = float(np.nanmax(vint))
    light = np.exp((vint - top) / vt)
    mean, error = plain_mean(light, None if sigma is None else light * sigma / vt)
    share = faint / (faint + count)
    unseen = share * float(np.nanmin(light)) / 2
    total = (1 - share) * mean + unseen
    return top + vt * math.log(total), vt * math.hypot((1 - share) * error, unseen) / total
