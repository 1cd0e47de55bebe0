"""The external and the internal series resistance of each pixel, in the models of Rau, Huhn and Pieters (2020).

A pixel's short-circuit image fixes its JB (or R0), and so the internal drop ``Vint - Vj``. What is left is linear:

    Vj - Vext = Rext (JL - G Vj - k S^(1/n))

Currents are in A/cm², resistances in Ω cm², voltages in V. How the signal follows the current does not depend on the
temperature, so each frame needs only its own ``Vt``. ``S`` and ``Vint`` leave out the short-circuit luminescence that
stays constant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lumimage.physics import regression
from lumimage.physics.device.junction import pn_internal_drop

_LARGEST_SC_SHARE = 0.7
"""Where short-circuit luminescence is a larger share of the signal, subtracting it leaves mostly noise."""


@dataclass(frozen=True)
class Load:
    """One operating point. Its currents are those of a typical lit pixel."""

    vext: float
    current: float
    """The current that leaves the junction, for the shunt and the external resistance."""
    generated: float
    """The photocurrent ``JL``."""
    vt: float
    shunted: float = 0.0
    constant: float = 0.0
    """The multiple of the short-circuit image that the frame holds from grains without contact."""


@dataclass(frozen=True)
class Observation:
    """One frame's row of the regression. It is 0 in pixels where the frame is of no use."""

    weight: np.ndarray
    variables: list[np.ndarray]
    """These are ``JL``, ``S^(1/n)`` and ``Vj - Vext``."""
    sc_share: np.ndarray
    """The share of the signal that is short-circuit luminescence is ``(S_sc / S) (J / Jsc)``."""
    rate: np.ndarray
    """This is ``S``."""


def external_from_state(state: np.ndarray) -> list[np.ndarray]:
    """Rext and k, from a regression of the observations."""
    return _external(regression.solve(state, 2))


def _external(fit: regression.Regression) -> list[np.ndarray]:
    external, k = fit.slopes[0], -fit.slopes[1] / fit.slopes[0]
    valid = (fit.dof >= 0) & (fit.independence > 1e-4) & (external > 0) & (k > 0)
    return [np.where(valid & np.isfinite(external), values, np.nan) for values in (external, k)]


@dataclass(frozen=True)
class Pixels:
    """The whole sample's model, and what is known of some pixels at short circuit.

    The methods take arrays over those pixels: ``rate`` in counts per second, its ``variance``, and ``vint`` in V.

    Examples
    --------
    The paper's cell at 0.5 V, where Rs is 4.071 Ω cm², and 3.5 of that is external:

    >>> vint = np.array([[0.60433], [0.62239]])
    >>> rate, short = np.exp(vint / 0.026), Load(0.0, 0.031074, 0.0325, 0.026)
    >>> pixels = Pixels(False, 1.3, short, np.ones(1), rate[0], vint[0])
    >>> pixels.internal(Load(0.5, 0.030067, 0.0325, 0.026), rate[1], vint[1], 3.5, 2.45e-11).round(2)
    array([0.57])
    """

    pin: bool
    ideality: float
    short: Load
    light: np.ndarray
    """Each pixel's light over the sample's mean."""
    short_rate: np.ndarray
    short_vint: np.ndarray

    @property
    def _following(self) -> np.ndarray:
        """The part of the short-circuit image that follows the current."""
        return (1 - self.short.constant) * self.short_rate

    @property
    def _short_drop(self) -> np.ndarray:
        """This is ``Vint - Vext`` at short circuit. It counts only with some signal that follows the current."""
        return self.short_vint - self.short.vext + self.short.vt * math.log(1 - self.short.constant or 1)

    def _contacted(
        self, load: Load, rate: np.ndarray, vint: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take the constant luminescence out of a signal and its voltage. Both are NaN where it is most of them."""
        if not load.constant:
            return rate, np.asarray(vint)
        share = load.constant * self.short_rate / rate
        left = np.where(share < _LARGEST_SC_SHARE, 1 - share, np.nan)
        return rate * left, vint + load.vt * np.log(left)

    def observe(self, load: Load, rate: np.ndarray, vint: np.ndarray, variance: np.ndarray) -> Observation:
        rate, vint = self._contacted(load, rate, vint)
        sc_share = self._following / rate * (load.current / self.short.current)
        light = load.generated * self.light - load.shunted
        if self.pin:
            light = light - sc_share * self.short.current * self.light
            drop = np.nan_to_num(self._short_drop) * sc_share
        else:
            drop = pn_internal_drop(np.float32(1), sc_share, load.vt)
        variables = (light, rate ** (1 / self.ideality), vint - load.vext - drop)
        weight = (rate * (1 - sc_share) / load.vt) ** 2 / variance
        usable = np.isfinite(sum(variables) + weight) & (sc_share < _LARGEST_SC_SHARE)
        weight, sc_share, *kept = (np.where(usable, one, 0) for one in (weight, sc_share, *variables))
        return Observation(weight, kept, sc_share, np.where(usable, rate, np.inf))

    def external_sigma(
        self,
        frames: Sequence[tuple[Load, np.ndarray, np.ndarray, np.ndarray]],
        short_variance: np.ndarray,
        common_variance: np.ndarray,
        anchored: bool,
    ) -> np.ndarray:
        """The noise of Rext, from the arguments of each ``observe``.

        Noise in a frame moves both sides of its equation. That of the short-circuit image, and ``common_variance``
        (in V², of all of a pixel's voltages), move those of all frames together.
        """
        observations = [self.observe(*frame) for frame in frames]
        state = regression.empty_state(2, self.light.size, anchored=anchored).reshape(-1, *self.light.shape)
        for seen in observations:
            regression.add_observation(state, seen.weight, seen.variables)
        fit = regression.solve(state, 2)
        own, of_short, of_all = (np.zeros_like(self.short_rate) for _ in range(3))
        for (load, _, _, variance), seen in zip(frames, observations, strict=True):
            steps = [value - mean for value, mean in zip(seen.variables[:2], fit.means, strict=False)]
            influence = seen.weight * fit.covariance([1.0, 0.0], steps)
            if self.pin:
                drop = np.nan_to_num(self._short_drop)
                inner = (drop - fit.slopes[0] * self.short.current * self.light) * seen.sc_share
            else:
                inner = load.vt * seen.sc_share / (1 - seen.sc_share)
            per_log = load.vt + inner - fit.slopes[1] * seen.variables[1] / self.ideality
            own += np.where(seen.weight > 0, np.square(influence * per_log / seen.rate) * variance, 0)
            of_short += influence * (inner + self.pin * load.vt * seen.sc_share)
            of_short += influence * per_log * load.constant * self.short_rate / seen.rate
            of_all += influence * (1 - self.pin * seen.sc_share)
        shared = np.square(of_short / self.short_rate) * short_variance + np.square(of_all) * common_variance
        return np.sqrt(own + shared) + 0 * _external(fit)[0]

    def _current(self, load: Load, rate: np.ndarray, k: np.ndarray) -> np.ndarray:
        current = load.generated * self.light - k * rate ** (1 / self.ideality)
        return current + (current == 0) * np.float32(1e-12)

    def internal(
        self, load: Load, rate: np.ndarray, vint: np.ndarray, external: np.ndarray, k: np.ndarray
    ) -> np.ndarray:
        """The internal drop over the pixel's own current, given Rext and k."""
        rate, vint = self._contacted(load, rate, vint)
        ratio = self._following / rate + 0 * (vint + self.short_vint)
        jsc = self._current(self.short, self._following, k)
        if self.pin:
            return (self._short_drop / jsc - external) * ratio
        current = self._current(load, rate, k)
        sc_share = ratio * current / jsc
        # The logarithm is slow beyond its domain, where it is not used anyway.
        direct = pn_internal_drop(np.float32(1), np.minimum(sc_share, _LARGEST_SC_SHARE), load.vt) / current
        if not (sc_share >= _LARGEST_SC_SHARE).any():
            return direct
        whole = (vint - load.vext + external * load.shunted) / current - external
        return np.where(sc_share >= _LARGEST_SC_SHARE, whole, direct)

    def internal_sigma(
        self,
        load: Load,
        internal: np.ndarray,
        rate: np.ndarray,
        variance: np.ndarray,
        external: np.ndarray,
        k: np.ndarray,
        external_sigma: np.ndarray,
        short_variance: np.ndarray,
        common_variance: np.ndarray,
    ) -> np.ndarray:
        """The noise of ``internal``. The error of k is left out: it is small where ``internal`` is large."""
        rate = self._contacted(load, rate)[0]
        ratio, own = self._following / rate + 0 * internal, variance / rate / rate
        jsc, current = self._current(self.short, self._following, k), self._current(load, rate, k)
        if self.pin:
            # The short-circuit signal enters through the ratio, through Vint, and through the pixel's Jsc.
            other, lost = load is not self.short, self.short.generated * self.light - jsc
            per_log = self.short.vt + (internal / ratio + external) * lost / self.ideality
            of_short = (other * internal + ratio * per_log / jsc) / self.short_rate
            rest = ratio**2 * (common_variance / jsc**2 + external_sigma**2)
            return np.sqrt(other * internal**2 * own + of_short**2 * short_variance + rest)
        of_ratio = 0 if load is self.short else own + short_variance / self.short_rate / self.short_rate
        sc_share = ratio * current / jsc
        direct = abs(load.vt * ratio / jsc / (1 - sc_share)) * np.sqrt(of_ratio, dtype=own.dtype)
        if not (sc_share >= _LARGEST_SC_SHARE).any():
            return direct
        per_log = load.vt + (internal + external) * (load.generated * self.light - current) / self.ideality
        whole = np.sqrt((per_log**2 * own + common_variance) / current**2 + external_sigma**2)
        return np.where(sc_share >= _LARGEST_SC_SHARE, whole, direct)
