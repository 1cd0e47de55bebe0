"""How luminescence fades in time, and the activation energy from its change with temperature."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

T80_LEVEL = 0.8
_LOG_LEVEL = float(np.log(T80_LEVEL))
_FAINTEST = 1e-4


def vint_change_from_ratio(ratio: ArrayLike, thermal_voltage: float) -> np.ndarray:
    """The change of the internal voltage, ``Vt ln(S / S0)``.

    It follows from ``Vint = Vt ln S + Voffs`` (Rau, Huhn and Pieters 2020), in which the offset cancels.

    Parameters
    ----------
    ratio
        The signal over that at the start, at one temperature.
    thermal_voltage
        kT/q in V.

    Returns
    -------
    numpy.ndarray
        In V; NaN where the ratio is not positive.

    Examples
    --------
    >>> round(float(vint_change_from_ratio(0.8, 0.025693)) * 1e3, 2)
    -5.73
    """
    ratio = np.asarray(ratio)
    return float(thermal_voltage) * np.log(np.where(ratio > 0, ratio, np.nan))


@dataclass(frozen=True)
class Fading:
    """Finds when a signal has fallen to 80 % of its start, for all pixels at once and one frame at a time.

    The first noisy dip below 80 % would come too early. So the time is that spent above the level, until two
    frames in a row lie below it by three times their noise. Between frames the decay is taken as exponential.

    Examples
    --------
    >>> fading = Fading.at_start(np.array([100.0]), np.array([0.0]))
    >>> for seconds in (100, 200, 300):
    ...     fading = fading.after(seconds, 100 * np.exp([-seconds / 1000]), np.array([0.0]))
    >>> fading.t80()[0].round(1)
    array([223.1])
    """

    start: np.ndarray
    start_variance: np.ndarray
    """Of the logarithm, as all variances here."""
    time: np.ndarray
    """Of the latest frame with a value."""
    height: np.ndarray
    """In that frame: the logarithm of the signal over the 80 % level."""
    above: np.ndarray
    """The time spent above the level."""
    clear_time: np.ndarray
    """Of the latest frame that lay clearly above the level."""
    clear_height: np.ndarray
    slope: np.ndarray
    """From that frame to the first one clearly below, or else to the latest."""
    scatter: np.ndarray
    """What the noise of the frames near the crossing adds to the variance of the level."""
    below: np.ndarray
    """How many frames in a row lay clearly below the level. At 2 the pixel is settled."""

    @classmethod
    def at_start(cls, signal: np.ndarray, variance: np.ndarray) -> "Fading":
        """``variance`` is that of ``signal``. A pixel too noisy to show a fall of 20 % gets no time."""
        with np.errstate(all="ignore"):
            relative = variance / np.square(signal)
        start = np.where((signal > 0) & (3 * np.sqrt(2 * relative) < -_LOG_LEVEL), signal, np.nan)
        zero = np.zeros_like(start)
        top = zero - _LOG_LEVEL
        return cls(start, relative, zero, top, zero, zero, top, zero, zero, zero.astype(np.uint8))

    def after(self, seconds: float, signal: np.ndarray, variance: np.ndarray) -> "Fading":
        """With one more frame, taken that long after the start."""
        seconds = float(seconds)
        with np.errstate(all="ignore"):
            height = np.log(np.maximum(signal / self.start, _FAINTEST)) - _LOG_LEVEL
            relative = variance / np.square(T80_LEVEL * self.start)
            live, noise = np.isfinite(height) & (self.below < 2), np.sqrt(relative)
            step = seconds - self.time
            share = (np.maximum(height, 0) + np.maximum(self.height, 0)) / (abs(height) + abs(self.height))
            slope = (self.clear_height - height) / (seconds - self.clear_time)
            # Two frames give 2/3 of one frame's variance on average, and many noisy ones their fall per step.
            scatter = np.minimum(2 / 3 * relative, slope * step * noise / np.sqrt(np.pi))
        clear, falling = live & (height > 3 * noise), live & (self.below == 0)
        return Fading(
            self.start,
            self.start_variance,
            np.where(live, seconds, self.time),
            np.where(live, height, self.height),
            np.where(live, self.above + np.nan_to_num(share) * step, self.above),
            np.where(clear, seconds, self.clear_time),
            np.where(clear, height, self.clear_height),
            np.where(falling, slope, self.slope),
            np.where(falling, scatter, self.scatter),
            np.where(live, (self.below + 1) * (height <= -3 * noise), self.below).astype(np.uint8),
        )

    def t80(self) -> tuple[np.ndarray, np.ndarray]:
        """The time in s and its noise; NaN where the signal has not fallen that far."""
        with np.errstate(all="ignore"):
            sigma = np.sqrt(self.start_variance + self.scatter) / self.slope
        fallen = self.height <= 0
        return np.where(fallen, self.above, np.nan), np.where(fallen, sigma, np.nan)


def intercept_weights(temperature: ArrayLike) -> np.ndarray:
    """Weights that take values at these temperatures along a straight line to 0 K.

    With the open-circuit voltage or the QFLS as the values, the result is the activation energy of the main
    recombination path: ``q Voc = Ea - n k T ln(J00 / JL)`` (Siebentritt and others 2021, equation 10).

    Parameters
    ----------
    temperature
        In K; at least two different ones.

    Returns
    -------
    numpy.ndarray
        One weight per temperature, from least squares. They add to 1.

    Examples
    --------
    >>> round(float(intercept_weights([250, 275, 300]) @ [0.80, 0.76, 0.72]), 3)
    1.2
    """
    kelvin = np.asarray(temperature, float)
    apart = kelvin - kelvin.mean()
    return 1 / kelvin.size - kelvin.mean() * apart / np.square(apart).sum()
