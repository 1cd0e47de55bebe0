"""The average of some pixels, and its uncertainty. NaN marks the pixels that do not count."""

import math

import numpy as np

from lumimage.physics.robust import robust_sigma

NO_VALUE = (math.nan, math.nan)


def plain_mean(values: np.ndarray, sigma: np.ndarray | None = None) -> tuple[float, float]:
    """Return the mean of an image and its uncertainty, from ``sigma`` per pixel or else as the standard error."""
    counted = np.isfinite(values)
    if not (count := np.count_nonzero(counted)):
        return NO_VALUE
    mean = float(values[counted].mean(dtype=float))
    if sigma is None or not np.isfinite(sigma[counted]).any():
        return mean, float(values[counted].std(ddof=1, dtype=float)) / count**0.5 if count > 1 else math.nan
    variance = float(np.nanmean(np.square(sigma[counted], dtype=float)))
    # Some uncertainty maps hold an error that all pixels share, such as that of a lifetime, and averaging
    # does not lessen it. Only as much as neighbours really differ by can be independent noise.
    independent = _independent_share(values, sigma)
    return mean, math.sqrt(variance * (independent / count + 1 - independent))


def _independent_share(values: np.ndarray, sigma: np.ndarray) -> float:
    """Estimate which share of the variance is independent noise, from the median step between neighbours."""
    with np.errstate(all="ignore"):
        pairs = ((values, sigma), (values.T, sigma.T))
        steps = np.concatenate([(np.diff(v) / np.hypot(s[:, 1:], s[:, :-1])).ravel() for v, s in pairs])
    if not (steps := steps[np.isfinite(steps)]).size:
        return 1.0
    # The margin is 20 %, and more in a small region, so that chance is not taken for a shared error.
    return min(1.0, float(robust_sigma(steps, centre=0)) ** 2 * (1.2 + 20 / math.sqrt(steps.size)))


def voltage_of_mean_signal(
    vint: np.ndarray, sigma: np.ndarray | None, vt: float, faint: int = 0
) -> tuple[float, float]:
    """Return ``Vt ln mean exp(Vint/Vt)``, the voltage of the pixels' mean light, and its uncertainty.

    ``faint`` more pixels were below the noise. Leaving them out would raise the voltage, so each counts as
    half of the dimmest pixel that has a value, give or take as much. If they are the majority there is no value.
    """
    count = np.count_nonzero(np.isfinite(vint))
    if count == 0 or faint > count:
        return NO_VALUE
    top = float(np.nanmax(vint))
    light = np.exp((vint - top) / vt)
    mean, error = plain_mean(light, None if sigma is None else light * sigma / vt)
    share = faint / (faint + count)
    unseen = share * float(np.nanmin(light)) / 2
    total = (1 - share) * mean + unseen
    return top + vt * math.log(total), vt * math.hypot((1 - share) * error, unseen) / total
