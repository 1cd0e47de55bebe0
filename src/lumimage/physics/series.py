"""How luminescence fades in time, and the activation energy from its change with temperature."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

T80_LEVEL = 0.8
_LOG_LEVEL = float(np.log(T80_LEVEL))
_FAINTEST = 1e-4
"""A signal below this share of its start is raised to it, so that zero counts have a logarithm."""
_NARROWEST_BAND = 1e-5
"""Frames without noise need a band too, and float32 resolves this one."""
_ZERO = np.zeros((), np.float32)
_FOR_SIGMA = ("start_variance", "band", "dwell", "variance", "step")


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
        The change in V; NaN where the ratio is not positive.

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
    """The variance of the logarithm of the first signal."""
    time: np.ndarray
    """The time of the latest frame with a value."""
    height: np.ndarray
    """The logarithm of that frame's signal over the 80 % level."""
    above: np.ndarray
    """The time spent above the level."""
    band: np.ndarray
    """The noise of the height in the second frame. The band around the level reaches from -1 to 2 times this."""
    dwell: np.ndarray
    """The time spent in the band. It gives the slope, which two frames picked for their height would overstate."""
    variance: np.ndarray
    """The variance of the height in the latest frame to touch the band; ``step`` is the time between frames there."""
    step: np.ndarray
    below: np.ndarray
    """How many frames in a row lay 3 sigma below the level. At 2 the pixel's time is final."""

    @classmethod
    def at_start(cls, signal: np.ndarray, variance: np.ndarray) -> "Fading":
        """Start from the first frame. A pixel in which a fall of 20 % is less than 3 sigma gets no time."""
        with np.errstate(all="ignore"):
            relative = variance / np.square(signal)
        start = np.where((signal > 0) & (3 * np.sqrt(2 * relative) < -_LOG_LEVEL), signal, np.nan)
        zero, below = np.zeros_like(start), np.zeros_like(start, np.uint8)
        return cls(start, relative, zero, zero - _LOG_LEVEL, zero, zero, zero, zero, zero, below)

    def after(self, seconds: float, signal: np.ndarray, variance: np.ndarray | None) -> "Fading":
        """Return the state after one more frame, taken that long after the start.

        With no ``variance``, the frame counts as exact, and half the work is saved by giving no sigma.
        """
        seconds = float(seconds)
        with np.errstate(all="ignore"):
            height = np.log(np.maximum(signal / self.start, _FAINTEST)) - _LOG_LEVEL
            relative = _ZERO if variance is None else variance / np.square(T80_LEVEL * self.start)
            live, noise = np.isfinite(height) & (self.below < 2), np.sqrt(relative)
            step = seconds - self.time
            share = (np.maximum(height, 0) + np.maximum(self.height, 0)) / (abs(height) + abs(self.height))
            moved = replace(
                self,
                time=np.where(live, seconds, self.time),
                height=np.where(live, height, self.height),
                above=np.where(live, self.above + np.nan_to_num(share) * step, self.above),
                below=np.where(live, (self.below + 1) * (height <= -3 * noise), self.below).astype(np.uint8),
            )
            if variance is None:
                return replace(moved, **dict.fromkeys(_FOR_SIGMA, _ZERO + np.nan))
            band = np.where(live & (self.band == 0), np.fmax(noise, _NARROWEST_BAND), self.band)
            before, now = (np.clip(one, -band, 2 * band) for one in (self.height, height))
            inside = np.where(height == self.height, now == height, (before - now) / (self.height - height))
        near = live & (inside > 0)
        return replace(
            moved,
            band=band,
            dwell=np.where(near, self.dwell + inside * step, self.dwell),
            variance=np.where(near, relative, self.variance),
            step=np.where(near, step, self.step),
        )

    def t80(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the time in s and its standard deviation, or NaN where the signal has not fallen that far."""
        with np.errstate(all="ignore"):
            slope = (
                np.minimum(2 * self.band, -_LOG_LEVEL) + np.minimum(self.band, -self.height)
            ) / self.dwell
            # Two frames give 2/3 of one frame's variance on average, and many noisy ones their fall per step.
            scatter = np.minimum(2 / 3 * self.variance, slope * self.step * np.sqrt(self.variance / np.pi))
            sigma = np.sqrt(self.start_variance + scatter) / slope
        fallen = self.height <= 0
        return np.where(fallen, self.above, np.nan), np.where(fallen, sigma, np.nan)


def intercept_weights(temperature: ArrayLike) -> np.ndarray:
    """Weights that take values at these temperatures along a straight line to 0 K.

    With the open-circuit voltage or the QFLS as the values, the result is the activation energy of the main
    recombination path: ``q Voc = Ea - n k T ln(J00 / JL)`` (Siebentritt and others 2021, equation 10).

    Parameters
    ----------
    temperature
        At least two different temperatures, in K.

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
