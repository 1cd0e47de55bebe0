"""The net signal N of each pixel: the signal less what it holds of the short-circuit image."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.signal import Signal
from lumimage.maps._conditions import check_conditions
from lumimage.maps._planes import Frame, frame
from lumimage.model.findings import Findings
from lumimage.model.sweeps import level_name
from lumimage.physics.blocks import nan_unless
from lumimage.physics.cell.model import junction_signal
from lumimage.physics.uncertainty import NOISE, Estimate

_LAMP_STABILITY = 0.01  # The lamp is assumed to vary by this share from frame to frame.
_LEAST_SIGNAL_TO_NOISE = 4.0  # In sigmas. The logarithm of a weaker signal is biased.


class Net(NamedTuple):
    """The frames that give one point's net signal, ``N = S - scale S_sc``, as one input of a step."""

    own: Frame
    short: Frame | None
    short_point: int | None
    scale: float
    noise_known: bool
    constant: float = 0.0
    """This part of ``scale`` comes from grains that the contacts do not reach."""
    pin: tuple[float, bool] = (0.0, False)
    """These are ``Cell.pin_drop`` at the point, and ``Cell.flooded``."""

    @classmethod
    def at(cls, survey: Survey, signal: Signal, points: Iterable[int]) -> list["Net"]:
        terminals, cell, nets = survey.light.terminals, survey.cell, []
        shares, constant = cell.short_circuit_share(terminals), cell.constant_share(terminals)
        pin = cell.pin_drop(terminals)
        for point in points:
            short = int(terminals.short[point]) if terminals.has_short and shares[point] else None
            frames = frame(signal, point), None if short is None else frame(signal, short)
            net = cls(*frames, short, float(shares[point]), signal.noise_known, float(constant[point]))
            nets.append(net._replace(pin=(float(pin[point]), cell.flooded)))
        return nets

    def contacted(self) -> np.ndarray:
        """Return the part of the signal that recombination follows."""
        return (
            self.own.rate - self.constant * self.short.rate if self.short and self.constant else self.own.rate
        )

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """Return N and its variance. N is NaN where it is lost in the noise or in the short-circuit signal."""
        net, total, floor = self.own.rate, self.own.variance, 0.0
        if self.short:
            background = self.scale * self.short.rate
            net, floor = net - background, np.square(_LAMP_STABILITY * background)
            total = total + (self.scale**2 * self.short.variance + floor)
        least = _LEAST_SIGNAL_TO_NOISE**2 * (total if self.noise_known else floor)
        return nan_unless(net * abs(net) > least, net), total

    def junction(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``C exp(Vj / Vt)`` and its variance, which differ from those of ``read`` in a pin junction."""
        net, variance = self.read()
        if not (self.pin[0] and self.short):
            return net, variance
        own, held = self.own.rate, self.scale * self.short.rate
        junction, lever = junction_signal(own, held, *self.pin)
        by_signal = (junction + lever * held) / own
        variance = by_signal**2 * self.own.variance + lever**2 * (variance - self.own.variance)
        return nan_unless(junction**2 > _LEAST_SIGNAL_TO_NOISE**2 * variance, junction + 0 * net), variance


def sigma_of_sum(nets: Sequence[Net], gradient: Iterable[Any], by_signal: Iterable[Any] = ()) -> np.ndarray:
    """Return the noise of ``sum(gradient N + by_signal S)``. Points with the same short circuit share its noise."""
    total: Any = 0
    shared: dict[int | None, Any] = {}
    for net, slope, direct in zip_longest(nets, gradient, by_signal, fillvalue=0):
        assert isinstance(net, Net)
        both = slope + direct
        total += both * net.own.variance * both
        if net.short:
            total += np.square(both * (net.scale * _LAMP_STABILITY) * net.short.rate)
            shift = slope * net.scale + direct * net.constant
            shared[net.short_point] = shared.get(net.short_point, 0) + shift
    variances = {net.short_point: net.short.variance for net in nets if net.short}
    return np.sqrt(total + sum(shift * variances[point] * shift for point, shift in shared.items()))


def net_variance(survey: Survey, mean: Estimate, pixels: int) -> np.ndarray:
    """Return a typical pixel's variance of N, from the noise of the mean over that many pixels."""
    terminals, noise = survey.light.terminals, mean.budget.get(NOISE)
    own = abs(mean.value) if noise is None else pixels * noise**2
    of_short = terminals.at_short(own + (_LAMP_STABILITY * mean.value) ** 2)
    return own + survey.cell.short_circuit_share(terminals) ** 2 * of_short


def describe_net_signal(
    light: Illumination, points: Sequence[int], maps: tuple[str, ...], findings: Findings
) -> None:
    """Record what the net signal at those points takes for granted, in making those maps."""
    suns = light.measurement.suns
    check_conditions(light.measurement, *light.band_gap, findings)
    lit = [point for point in points if suns[point] > 0]
    if lit and not light.shorts:
        findings.warn(
            "no-short-circuit",
            "No frame was taken at short circuit, so the luminescence that does not depend on voltage is taken "
            "as 0. Resistances then read too high, and collection too low. Add a lit frame at 0 V.",
            doubts=maps,
            cure="Take a lit frame at 0 V.",
        )
    elif scaled := sorted({level_name(suns[p]) for p in lit if abs(light.short_for(p)[1] - 1) > 0.02}):
        findings.assume(
            f"The short-circuit image and current at {', '.join(scaled)} are scaled from another light level."
        )
