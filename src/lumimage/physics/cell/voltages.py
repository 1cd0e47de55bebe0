"""The law of the voltages: the drop ``Vt ln N - Vext`` is a constant plus the current times a resistance.

Averaged over the pixels with the weight of their conductance, this holds in any network of linear resistors, whatever
its diodes do. It needs neither a diode law nor the light levels, so it tests the signal and the meter alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.cell.least_squares import LinearFit, fit_linear
from lumimage.physics.cell.model import EDGE_SHARE_SIGMA, Cell, Sample

_LEAST_SIGNAL_TO_NOISE = 5.0
"""Below it, the logarithm of a pixel's signal is biased by more than a second-order correction removes."""
_LEAST_NET_SHARE = 0.2
"""Where short-circuit luminescence is more than four fifths of the signal, ``N`` hangs on its exact model."""
_VOLTAGE_ERROR_V, _DROP_ERROR, _LAMP_ERROR = 1e-4, 0.005, 0.01
"""These are assumed beside the noise: of the meter and the shutter, of the resistance, and of the lamp's stability."""
_PIXEL_CURRENT_ERROR = 0.5
"""A pixel's current departs from the mean by about this share of the departure of its conductance."""
_INTERNAL_ERROR = 0.3
"""Drift-diffusion models of CIGS and pin absorbers depart from the simple forms by about this share of the drop."""
_UNLIT_ERROR = 0.3
"""The current of unlit diodes is assumed to be known to this share, since their resistance is not measured."""
_BEST_CONNECTED = 70
"""Pixels above this percentile of conductance stand for those next to the metal."""
_CLEARLY_DIM = 0.85
"""Short-circuit luminescence is assumed to vary by less than 15 % between bare pixels."""
_CURVATURE = 0.03
"""At a current as large as the photocurrent, lateral currents are assumed to bend the plain mean by this share."""


@dataclass(frozen=True)
class Drops:
    """The law's quantities at the points whose ``N`` is well measured. Voltages are in V."""

    points: np.ndarray
    values: np.ndarray
    sigma: np.ndarray
    current: np.ndarray
    """The current through the resistance, divided by the t_ratio."""
    light: np.ndarray
    """The illumination, in any unit."""
    signal: np.ndarray
    """The mean signal."""
    of_pixels: np.ndarray
    """The (point, pixel) drops that ``values`` averages."""
    internal: np.ndarray
    """The drop ``Vint - Vj`` within the junction, as the model has it."""
    load: np.ndarray
    """What unlit diodes, as large as the lit ones, would add to the drop by the current that they draw."""
    bends: list[np.ndarray]
    """The ways in which the drop of a real cell departs from a straight line, each with a free size."""

    def fit(self, *further: np.ndarray) -> LinearFit:
        """Fit the constant, the resistance and further terms, in that order."""
        return fit_linear([*self.line, *further], self.values, self.sigma)

    def loosened(self) -> tuple["Drops", list[np.ndarray]]:
        """Allow for a junction whose internal drop has neither the pn nor the pin form: give wider errors, and a bend.

        In a real absorber, the field and the depletion width change with the voltage, and so does the luminescence
        that the photocurrent causes. That matters where the signal is low.
        """
        terms = [self.current / self.signal, self.light / self.signal][: 1 + self.light.any()]
        further = self.fit(*terms).coefficients[2:] @ np.array(terms)
        return replace(
            self, sigma=np.hypot(self.sigma, _INTERNAL_ERROR * (abs(self.internal) + abs(further)))
        ), terms[1:]

    @property
    def line(self) -> list[np.ndarray]:
        return [np.ones(self.points.size), self.current]


def net_with_variance(sample: Sample, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """Give each pixel's ``N`` at each point, and its variance."""
    terminals = sample.terminals
    net, lever = cell.junction(terminals, sample.rate)
    # N doubles if both the signal and what it holds do, which gives its derivative by the signal.
    by_signal = (net + lever * cell.held(terminals, sample.rate)) / sample.rate if cell.pin else 1.0
    by_short = lever * cell.short_circuit_share(terminals)[:, np.newaxis]
    variance = by_signal**2 * sample.variance + by_short**2 * terminals.at_short(sample.variance)
    return np.nan_to_num(net), np.nan_to_num(variance)


def resolved_points(sample: Sample) -> np.ndarray:
    """Find the points whose ``N`` is well measured, whichever kind the short-circuit luminescence is."""
    terminals, mean = sample.terminals, sample.rate.mean(axis=1)
    net = np.minimum(*(Cell(following=share).net(terminals, mean) for share in (0.0, 1.0)))
    noise = np.sqrt(net_with_variance(sample, Cell())[1].mean(axis=1))
    clear = (net > _LEAST_SIGNAL_TO_NOISE * noise) & (net > _LEAST_NET_SHARE * mean)
    return np.flatnonzero(clear & np.isfinite(terminals.current + terminals.voltage))


def measure_drops(sample: Sample, cell: Cell, conductance: np.ndarray, points: np.ndarray) -> Drops:
    """Average the drop over the pixels, weighted by their relative ``conductance``."""
    terminals, vt = sample.terminals, sample.terminals.thermal_voltage
    net, variance = (one[points] for one in net_with_variance(sample, cell))
    # A pixel that is lost in the noise must not tear the mean of the logarithms away.
    variance = np.where(variance > 0, variance, variance.mean(axis=1, keepdims=True))
    net = np.maximum(net, np.sqrt(variance))
    relative = variance / np.maximum(net**2, 4 * variance)
    logs, weights = vt * (np.log(net) + relative / 2), conductance / conductance.sum()
    current = (cell.series_current(terminals) / terminals.t_ratio)[points]
    signal = sample.rate.mean(axis=1)
    mean, lever = cell.junction(terminals, signal)
    per_share = vt * (lever * terminals.at_short(signal))[points] / mean[points]
    # N takes the terminal current for that of each pixel. The more their resistances differ, the less that holds.
    uneven = _PIXEL_CURRENT_ERROR * np.average((weights / weights.mean() - 1) ** 2, weights=weights)
    share = cell.short_circuit_share(terminals)
    doubts = [
        _LAMP_ERROR * terminals.scale,
        uneven * cell.following * share,
        _UNLIT_ERROR * (replace(cell, unlit=0.0).short_circuit_share(terminals) - share),
    ]
    errors = [_DROP_ERROR * cell.resistance * current, *(doubt[points] * per_share for doubt in doubts)]
    # A shunt at the edge draws its current through the resistance too, and that current changes with the voltage.
    swing = terminals.voltage[points] - np.median(terminals.voltage[points])
    errors.append(EDGE_SHARE_SIGMA * cell.resistance * cell.shunt * swing)
    sigma = np.sqrt(vt**2 * relative @ weights**2 + _VOLTAGE_ERROR_V**2 + np.square(errors).sum(axis=0))
    best = weights * (weights >= np.percentile(weights, _BEST_CONNECTED))
    # With lateral currents, the true weights lean further towards the metal. The internal resistance of a pin
    # junction falls as the signal rises. Any other resistance that depends on the current bends as a parabola.
    bends = [logs @ (best / best.sum() - weights)] if np.ptp(weights) else []
    bends += [current**2] if cell.pin else [current / signal[points], current**2]
    each = logs - terminals.voltage[points, np.newaxis]
    return Drops(
        points,
        each @ weights,
        sigma,
        current,
        terminals.suns[points],
        signal[points],
        each,
        vt * np.log(signal[points] / mean[points]),
        (cell.dark_current(terminals) * (cell.resistance + cell.internal_resistance(terminals, signal)))[
            points
        ],
        bends,
    )


def extrapolate_to_equilibrium(sample: Sample, cell: Cell, points: np.ndarray) -> tuple[float, float, float]:
    """Find the voltage offset, with its error, from the state in which no current flows anywhere.

    In the dark and at zero current, every pixel is at the terminal voltage, whatever its shadows and its network.
    The third number is the share by which the mean signal in that state lies below the median.
    All are NaN without two light levels, of which the dark may be one.
    """
    terminals = sample.terminals
    jsc, dark = terminals.jsc[points], cell.dark_current(terminals)[points]
    if points.size < 5 or not np.ptp(jsc) > 0.3 * jsc.max() or not dark.any():
        return np.nan, np.nan, np.nan
    drops = measure_drops(sample, cell, np.ones(sample.light.size), points)
    distance = (abs(drops.current) + dark) / jsc.max()
    sigma = np.hypot(drops.sigma, _CURVATURE * cell.resistance * jsc.max() * distance**2)
    fit = replace(drops, sigma=sigma).fit(drops.load)
    # The median keeps dust and metal out, whose constant is far from that of the others.
    constants = fit.response[0] / sigma @ drops.of_pixels
    typical = np.median(constants)
    passed = np.exp(np.minimum((constants - typical) / terminals.thermal_voltage, 1))
    # A shunt dims its pixels too, but unlike a shadow it leaves them bright at short circuit.
    shorted = terminals.at_short(sample.rate)[terminals.suns.argmax()]
    shunted = (passed < _CLEARLY_DIM**2) & (shorted > _CLEARLY_DIM * np.median(shorted))
    dimmed = 1 - np.mean(passed[~shunted])
    # The assumed errors are generous, but a fit to few points may be lucky, so half of them always counts.
    return float(-typical), float(fit.errors[0] * max(fit.scatter, 0.5)), float(dimmed)
