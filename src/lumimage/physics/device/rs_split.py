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
from typing import Any, NamedTuple

import numpy as np

from lumimage.physics import regression
from lumimage.physics.blocks import nan_unless, zero_unless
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
    per_rate: np.ndarray
    """This is ``1/S``."""
    relative_variance: np.ndarray


class Split(NamedTuple):
    """What the fit gives for each pixel."""

    external: Any
    sigma: Any
    """This is the noise of ``external``."""
    k: Any
    jsc: Any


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
    >>> split = Split(external=3.5, sigma=0, k=2.45e-11, jsc=0.031074)
    >>> pixels.internal(Load(0.5, 0.030067, 0.0325, 0.026), rate[1], vint[1], split).round(2)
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
        return (1 - self.short.constant) * self.short_rate if self.short.constant else self.short_rate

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
        left = nan_unless(share < _LARGEST_SC_SHARE, 1 - share)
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
        parts = weight, 1 / rate, variance / rate / rate, sc_share, *variables
        weight, per_rate, noise, sc_share, *kept = (zero_unless(usable, one) for one in parts)
        return Observation(weight, kept, sc_share, per_rate, noise)

    def fit(
        self,
        frames: Sequence[tuple[Load, np.ndarray, np.ndarray, np.ndarray]],
        short_variance: np.ndarray,
        common_variance: np.ndarray,
        anchored: bool,
    ) -> Split:
        """Fit Rext and k to some frames, each given as the arguments of ``observe``.

        Noise in a frame moves both sides of its equation. That of the short-circuit image, and ``common_variance``
        (in V², of all of a pixel's voltages), move those of all frames together.
        """
        observations, like = [self.observe(*frame) for frame in frames], self.short_rate
        state = regression.empty_state(2, like.size, like.dtype, anchored).reshape(-1, *like.shape)
        for seen in observations:
            regression.add_observation(state, seen.weight, seen.variables)
        fit = regression.solve(state, 2)
        external, k = fit.slopes[0], -fit.slopes[1] / fit.slopes[0]
        own, of_short, of_all = (np.zeros_like(like) for _ in range(3))
        # These are the covariances of Rext with itself and with the other slope.
        by_root = -fit.multipliers[0, 1] / fit.pivots[1]
        by_light = 1 / fit.pivots[0] - fit.multipliers[0, 1] * by_root
        if self.pin:
            inner_drop = np.nan_to_num(self._short_drop) - external * self.short.current * self.light
        for (load, *_), seen in zip(frames, observations, strict=True):
            light, root, _ = seen.variables
            influence = seen.weight * (by_light * (light - fit.means[0]) + by_root * (root - fit.means[1]))
            inner = seen.sc_share * (inner_drop if self.pin else load.vt / (1 - seen.sc_share))
            per_log = influence * (load.vt + inner - fit.slopes[1] * root / self.ideality)
            own += per_log * seen.relative_variance * per_log
            of_short += influence * (inner + load.vt * seen.sc_share if self.pin else inner)
            if load.constant:
                of_short += per_log * load.constant * self.short_rate * seen.per_rate
            of_all += influence * (1 - seen.sc_share) if self.pin else influence
        shared = np.square(of_short / self.short_rate) * short_variance + np.square(of_all) * common_variance
        valid = (fit.dof >= 0) & (fit.independence > 1e-4) & (external > 0) & (external < np.inf) & (k > 0)
        external, sigma, k = (nan_unless(valid, one) for one in (external, np.sqrt(own + shared), k))
        return Split(external, sigma, k, self._current(self.short, self._following, k))

    def _current(self, load: Load, rate: np.ndarray, k: np.ndarray) -> np.ndarray:
        current = load.generated * self.light - k * rate ** (1 / self.ideality)
        np.copyto(current, 1e-12, where=current == 0)
        return current

    def internal(self, load: Load, rate: np.ndarray, vint: np.ndarray, split: Split) -> np.ndarray:
        """The internal drop over the pixel's own current."""
        external, _, k, jsc = split
        rate, vint = self._contacted(load, rate, vint)
        ratio = self._following / rate + 0 * (vint + self.short_vint)
        if self.pin:
            return (self._short_drop / jsc - external) * ratio
        current = self._current(load, rate, k)
        sc_share = ratio * current / jsc
        # The logarithm is slow beyond its domain, where it is not used anyway.
        direct = pn_internal_drop(np.float32(1), sc_share.clip(-np.inf, _LARGEST_SC_SHARE), load.vt) / current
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
        split: Split,
        short_variance: np.ndarray,
        common_variance: np.ndarray,
    ) -> np.ndarray:
        """The noise of ``internal``. The error of k is left out: it is small where ``internal`` is large."""
        (external, external_sigma, k, jsc), rate = split, self._contacted(load, rate)[0]
        ratio, own = self._following / rate + 0 * internal, variance / rate / rate
        if self.pin:
            # The short-circuit signal enters through the ratio, through Vint, and through the pixel's Jsc.
            other, lost = load is not self.short, self.short.generated * self.light - jsc
            per_log = self.short.vt + (internal / ratio + external) * lost / self.ideality
            of_short = (other * internal + ratio * per_log / jsc) / self.short_rate
            rest = ratio**2 * (common_variance / jsc**2 + external_sigma**2)
            return np.sqrt(other * internal**2 * own + of_short**2 * short_variance + rest)
        of_ratio = 0 if load is self.short else own + short_variance / self.short_rate / self.short_rate
        sc_share = ratio * (current := self._current(load, rate, k)) / jsc
        direct = abs(load.vt * ratio / jsc / (1 - sc_share)) * np.sqrt(of_ratio, dtype=own.dtype)
        if not (sc_share >= _LARGEST_SC_SHARE).any():
            return direct
        per_log = load.vt + (internal + external) * (load.generated * self.light - current) / self.ideality
        whole = np.sqrt((per_log**2 * own + common_variance) / current**2 + external_sigma**2)
        return np.where(sc_share >= _LARGEST_SC_SHARE, whole, direct)
