"""The law of the currents: what the terminals lack of the photocurrent recombines, and so shows in the signal.

    Jsc - J = k [mean of share (S / S_ref)^(1/n), less the same at short circuit] + further losses

``share`` is each pixel's part of the recombination at the reference point. The mean signal alone would not do: it
reads an ideality of 1 as 1.1 or more in a multicrystalline wafer.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lumimage.physics.cell.least_squares import SIGNIFICANT, LinearFit, fit_linear, try_candidates
from lumimage.physics.cell.model import Cell, Sample

SHUNT, UNLIT, SECOND_DIODE, COLLECTION = LOSSES = ("shunt", "unlit", "second diode", "collection")
"""The further losses: through a shunt, unlit diodes or a diode of ideality 2, and a photocurrent that falls with
the voltage."""
_EXPONENTS = np.linspace(1 / 4, 1 / 0.6, 400)
"""Idealities from 0.6 to 4 are tried. Auger recombination has 2/3, and few cells have more than 3."""
_LEAST_SPAN = 1.4
"""Recombination currents must differ by this factor to fix an exponent."""
_LEAST_SIGNAL_TO_NOISE = 5.0
"""Below it, a power of a pixel's signal is biased by the noise, so the mean signal stands in."""
_LAMP_ERROR, _SCALED_LIGHT_ERROR, _METER_ERROR = 0.001, 0.03, 0.002
"""These relative errors are assumed: of the light within a sweep, of a level with no short circuit, of a reading."""


@dataclass(frozen=True)
class CurrentFit:
    ideality: float
    losses: dict[str, float]
    """The coefficient of each further loss that the currents demand."""
    short_circuit_loss: float
    points: np.ndarray
    misfit: np.ndarray
    """At ``points``, the measured less the fitted loss of current."""
    linear: LinearFit
    """Its terms are the derivative by the ideality, the diode, and the ``losses``."""
    influence: np.ndarray
    """At ``points``, the change of the ideality per unit of current that the diodes give beyond the measured."""
    diode: np.ndarray
    """At ``points``, the fitted current of the diodes."""
    slope: np.ndarray
    """At ``points``, the derivative of that current by the ideality."""

    def error(self, term: int) -> float:
        """The standard error of a term. It is larger than the assumed errors give if the scatter says so."""
        return float(self.linear.errors[term] * np.fmax(self.linear.scatter, 1))


@dataclass(frozen=True)
class CurrentLaw:
    """The law's quantities at the points that have a current and a photocurrent."""

    points: np.ndarray
    lost: np.ndarray
    sigma: np.ndarray
    diode: Callable[[np.ndarray], np.ndarray]
    """For some exponents ``1/n``, this gives the (exponent, point) shape of the recombination."""
    at_short: Callable[[float], float]
    """For an exponent, this gives that shape at a short circuit, divided by ``Jsc^(1/n)``."""
    losses: dict[str, np.ndarray]

    def fit(self, names: Collection[str]) -> CurrentFit | None:
        """Fit the diode with those losses. None if they leave the ideality open, or one comes out negative."""
        terms = [self.losses[name] for name in names]
        chi_square, size = try_candidates(terms, self.diode(_EXPONENTS), self.lost, self.sigma)
        best = int(np.where(size > 0, chi_square, np.inf).argmin())
        if not 0 < best < _EXPONENTS.size - 1 or self.points.size < len(terms) + 2:
            return None
        exponent, step = _EXPONENTS[best], 1e-5
        # Two Gauss-Newton steps refine what the grid found.
        for _ in range(2):
            here, above = size[best] * self.diode(np.array([exponent, 1 / (1 / exponent + step)]))
            linear = fit_linear([(above - here) / step, here, *terms], self.lost, self.sigma)
            change = np.clip(linear.coefficients[0] / linear.coefficients[1], -0.02, 0.02)
            exponent = 1 / (1 / exponent + change)
        if not (linear.coefficients[1:] > 0).all():
            return None
        return CurrentFit(
            ideality=float(1 / exponent),
            losses=dict(zip(names, linear.coefficients[2:].tolist(), strict=True)),
            short_circuit_loss=float(size[best] * linear.coefficients[1] * self.at_short(exponent)),
            points=self.points,
            misfit=linear.residuals * self.sigma,
            linear=linear,
            influence=-linear.response[0] / self.sigma,
            diode=here * linear.coefficients[1],
            slope=(above - here) / step,
        )

    def simplest_fit(self, allowed: Collection[str] = LOSSES) -> CurrentFit | None:
        """Keep only those of the allowed losses that lower chi² significantly."""
        names = [name for name in allowed if self.losses[name].any()]
        counts = range(min(len(names), max(self.points.size - 3, 0)) + 1)
        fits = [fit for count in counts for some in combinations(names, count) if (fit := self.fit(some))]
        # Where no model reaches the assumed errors, the best one's scatter takes their place.
        variance = max(1.0, min((fit.linear.scatter**2 for fit in fits if fit.linear.dof), default=1.0))
        return min(
            fits,
            key=lambda fit: fit.linear.chi_square / variance + SIGNIFICANT * len(fit.losses),
            default=None,
        )


def current_law(sample: Sample, cell: Cell, shares: np.ndarray, reference: int) -> CurrentLaw | None:
    """Set the law up; None if the recombination currents are too much alike to fix an ideality."""
    terminals = sample.terminals
    lost = terminals.jsc - terminals.current
    points = np.flatnonzero(np.isfinite(lost + terminals.voltage) & (terminals.short != np.arange(lost.size)))
    clear = lost[points][lost[points] > 10 * _LAMP_ERROR * terminals.jsc[points]]
    if clear.size < 2 or clear.max() < _LEAST_SPAN * clear.min():
        return None
    signal = cell.contacted(terminals, sample.rate)
    mean, noise = signal.mean(axis=1), np.sqrt(sample.variance.mean(axis=1))
    bright = np.maximum(signal[reference], noise[reference])
    faint = (mean < _LEAST_SIGNAL_TO_NOISE * noise)[:, np.newaxis]
    logs = np.log(
        np.maximum(np.where(faint, (mean / mean[reference])[:, np.newaxis], signal / bright), 1e-12)
    )
    # The logarithm of the mean is so smooth in the exponent that a few values give it everywhere.
    nodes = np.linspace(_EXPONENTS[0], _EXPONENTS[-1], 8)
    values = np.log([np.exp(node * logs) @ shares / shares.sum() for node in nodes])
    polynomial = np.polynomial.polynomial.polyfit(nodes, values, nodes.size - 1)

    def shape(exponents: np.ndarray) -> np.ndarray:
        return np.exp(np.polynomial.polynomial.polyval(exponents, polynomial)).T

    def diode(exponents: np.ndarray) -> np.ndarray:
        whole = shape(exponents)
        shorted = terminals.at_short(whole.T).T * terminals.scale
        return (whole - shorted)[:, points]

    def at_short(exponent: float) -> float:
        main = terminals.short[np.nan_to_num(terminals.jsc).argmax()]
        known = terminals.has_short and terminals.jsc[main] > 0
        return float(shape(np.array([exponent]))[0, main] / terminals.jsc[main] ** exponent) if known else 0.0

    own_short = abs(terminals.scale - 1) < 0.02
    errors = [
        np.where(own_short, _LAMP_ERROR, _SCALED_LIGHT_ERROR) * terminals.jsc,
        _METER_ERROR * (abs(lost) + 0.05 * clear.max()),
        lost * noise / np.maximum(mean, noise) / np.sqrt(shares.size),
    ]
    volts = cell.junction_voltage(terminals)
    volts = volts - terminals.scale * terminals.at_short(volts)
    # In the dark alone, unlit diodes are like all others.
    unlit = cell.dark_current(terminals) * (np.ptp(terminals.jsc[points]) > 0)
    losses = volts[points], unlit[points], diode(np.array([0.5]))[0], (terminals.jsc * volts)[points]
    sigma = np.linalg.norm(errors, axis=0)[points]
    return CurrentLaw(points, lost[points], sigma, diode, at_short, dict(zip(LOSSES, losses, strict=True)))
