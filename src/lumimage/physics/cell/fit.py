"""Finding the parameters of ``Cell`` from a sample of the pixels."""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.cell.currents import SHUNT, UNLIT, CurrentFit, CurrentLaw, current_law
from lumimage.physics.cell.least_squares import SIGNIFICANT, fit_linear
from lumimage.physics.cell.misfit import LEAST_POINTS
from lumimage.physics.cell.model import Cell, Sample, junction_signal
from lumimage.physics.cell.voltages import (
    Drops,
    measure_drops,
    net_with_variance,
)

_MOST_ROUNDS, _SETTLED = 12, 1e-3
"""The two laws are fitted in turn, until the ideality and the unlit area move by less than this. Most cells take
three rounds, but one whose unlit area is three quarters of the lit one reads 1.2 mV low after so few."""
FOLLOWING_SIGMA = 3**-0.5
"""This is the rms error of ``following`` = 1 if the frames say nothing, and any share is as likely."""
_LARGEST_SCATTER = 2.0
"""Voltages that scatter about their law by more than this many times their errors do not obey it."""
_WIDEST_SPREAD = 20.0
"""A pixel's fitted resistance or recombination counts as at most this many times, or this part of, the median."""


@dataclass(frozen=True)
class CellFit:
    cell: Cell
    conductance: np.ndarray
    """Each pixel's relative conductance to the terminals."""
    shares: np.ndarray
    """Each pixel's relative recombination at the point ``reference``, which is the one nearest to open circuit."""
    reference: int
    means: np.ndarray
    """The mean signal at each point."""
    diode: CurrentFit | None
    """The fit of the currents with one diode, as the local diodes take it. None if they do not fix its ideality."""
    shunt_sigma: float
    """NaN if the currents say nothing of a shunt."""
    chi_square: float
    """The misfit of both laws."""
    losses: int
    """The number of further losses that the currents demand."""
    obeys_voltage_law: bool
    doubtful_unlit: float
    """The unlit area beyond ``cell.unlit`` that the currents suggest, and the voltages neither confirm nor refute."""
    following_sigma: float = FOLLOWING_SIGMA
    equilibrium_offset: tuple[float, float] = (np.nan, np.nan)
    """The voltage offset that ``extrapolate_to_equilibrium`` gives, and its error."""
    dimmed: float = np.nan
    """At equal voltage, the mean pixel is dimmer than the typical one by this share."""

    @property
    def cost(self) -> float:
        return self.chi_square + SIGNIFICANT * self.losses


def find_pin_drop(sample: Sample, cell: Cell, conductance: np.ndarray, points: np.ndarray) -> float:
    """Find ``(Vint - Vj) / Vt`` at the brightest short circuit. It is NaN if no luminescence is left there."""
    terminals = sample.terminals
    short = terminals.short[terminals.at_short(terminals.suns).argmax()]
    constant = measure_drops(sample, cell, conductance, points).fit().coefficients[0]
    junction = cell.junction_voltage(terminals)[short] + constant
    return float(np.log(sample.rate[short].mean()) - junction / terminals.thermal_voltage)


def fit_by_turns(sample: Sample, points: np.ndarray, shaded: float, cell: Cell) -> CellFit:
    """Fit the rest of a ``cell`` whose kind of short-circuit luminescence is given."""
    terminals = sample.terminals
    jsc = np.nan_to_num(terminals.jsc[points])
    lit = points[jsc >= 0.3 * jsc.max()]
    # In the dark alone, the lowest current is the one at which the pixels' voltages are most alike.
    reference = int(lit[abs(terminals.current[lit]).argmin()])
    conductance, shares = np.ones(sample.light.size), sample.light
    law, whole, doubtful = None, None, 0.0
    for turn in range(_MOST_ROUNDS):
        before = cell
        if turn and points.size >= 4 and np.ptp(terminals.jsc[points]) > 0.1 * jsc.max():
            conductance, shares = _fit_pixels(sample, cell, points, reference)
        drops = measure_drops(sample, cell, conductance, points)
        cell = replace(cell, resistance=max(float(drops.fit().coefficients[1]), 0.0))
        if cell.pin:
            cell = replace(cell, pin=find_pin_drop(sample, cell, conductance, points))
        if whole:
            cell = replace(cell, dark_curve=_dark_curve(sample, cell, reference))
        law = current_law(sample, cell, shares, reference)
        if whole := law and law.simplest_fit():
            suggested = whole.losses.get(UNLIT, 0.0)
            unlit, doubtful = _confirmed_unlit(sample, cell, conductance, points, suggested, shaded)
            cell = replace(
                cell,
                ideality=whole.ideality,
                shunt=whole.losses.get(SHUNT, 0.0),
                unlit=unlit,
                short_circuit_loss=whole.short_circuit_loss,
            )
        if turn > 1 and max(abs(cell.ideality - before.ideality), abs(cell.unlit - before.unlit)) < _SETTLED:
            break
    drops = measure_drops(sample, cell, conductance, points)
    voltages = drops.fit(*bends_of(drops, cell))
    cost = voltages.chi_square + (whole.linear.chi_square if whole else 0), len(whole.losses) if whole else 0
    diode, shunt_sigma = (one_diode(law, cell), _shunt_sigma(law, whole)) if law and whole else (None, np.nan)
    if diode:
        cell = replace(cell, ideality=diode.ideality, short_circuit_loss=diode.short_circuit_loss)
    means, obeys = sample.rate.mean(axis=1), voltages.scatter < _LARGEST_SCATTER
    return CellFit(cell, conductance, shares, reference, means, diode, shunt_sigma, *cost, obeys, doubtful)


def bends_of(drops: Drops, cell: Cell) -> list[np.ndarray]:
    """List the terms by which this cell may bend the law of the voltages, leaving two degrees of freedom."""
    return [*[drops.load] * bool(cell.unlit), *drops.bends][: max(drops.points.size - LEAST_POINTS, 0)]


def one_diode(law: CurrentLaw, cell: Cell) -> CurrentFit | None:
    """Fit again with only the losses that the local diodes allow for."""
    names = [name for name, size in ((SHUNT, cell.shunt), (UNLIT, cell.unlit)) if size]
    return law.fit(names) or law.simplest_fit(names)


def _shunt_sigma(law: CurrentLaw, whole: CurrentFit) -> float:
    """Find the error of the shunt's conductance, also where the fit has none."""
    terms = [law.losses[name] for name in whole.losses if name != SHUNT]
    shunt = law.losses[SHUNT]
    rest = np.sqrt(fit_linear([whole.slope, whole.diode, *terms], shunt, law.sigma).chi_square)
    independent = rest > 1e-6 * np.linalg.norm(shunt / law.sigma)
    return float(np.fmax(whole.linear.scatter, 1) / rest) if independent else np.nan


def _confirmed_unlit(
    sample: Sample, cell: Cell, conductance: np.ndarray, points: np.ndarray, unlit: float, shaded: float
) -> tuple[float, float]:
    """Keep as much of the ``unlit`` area that the currents suggest as the voltages and the picture bear out.

    In the currents alone, lit pixels that hide under the metal of a resistive sheet look just like unlit ones.
    But only unlit diodes load the others, which shows in the voltages. The second number is the further area
    that the voltages cannot rule out.
    """
    if not unlit:
        return 0.0, 0.0
    drops = measure_drops(sample, replace(cell, unlit=0.0), conductance, points)
    fit = drops.fit(drops.load, *drops.bends[: max(points.size - LEAST_POINTS - 1, 0)])
    load, error = fit.coefficients[2], fit.errors[2] * np.maximum(fit.scatter, 1)
    if load > np.sqrt(SIGNIFICANT) * error:
        return unlit, 0.0
    visible = min(unlit, shaded / (1 - shaded))
    kept = visible if load > visible / 2 else 0.0
    return kept, max(float(np.fmin(unlit, abs(load) + error)) - kept, 0.0)


def _fit_pixels(
    sample: Sample, cell: Cell, points: np.ndarray, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each pixel as a diode of its own. Return the relative conductances, and recombination at ``reference``."""
    terminals, vt = sample.terminals, sample.terminals.thermal_voltage
    net, variance = (one[points] for one in net_with_variance(sample, cell))
    signal = cell.contacted(terminals, sample.rate)
    signal, t_ratio = signal[points] / signal[reference], terminals.t_ratio[points, np.newaxis]
    usable, light = (net > 0) & (signal > 0), cell.photocurrent(terminals)[points, np.newaxis]
    amplified = vt + cell.resistance * np.maximum(cell.recombination(terminals)[points], 0) / cell.ideality
    weight = usable * net**2 / variance / amplified[:, np.newaxis] ** 2
    diode = np.where(usable, signal, 1) ** (1 / cell.ideality)
    terms = np.array(np.broadcast_arrays(1.0, light / abs(light).max() / t_ratio, -diode / t_ratio))
    drop = vt * np.log(np.where(usable, net, 1)) - terminals.voltage[points, np.newaxis]
    normal = np.einsum("aip,bip->pab", terms * weight, terms) + 1e-6 * np.eye(3)
    _, rs, lost = np.linalg.solve(normal, np.einsum("aip,ip->pa", terms * weight, drop)[..., None])[..., 0].T
    return sample.light / _bounded(rs), sample.light * _bounded(lost / rs)


def _bounded(values: np.ndarray) -> np.ndarray:
    typical = np.median(np.nan_to_num(values))
    if not typical > 0:
        return np.ones(values.size)
    return np.clip(np.nan_to_num(values, nan=typical), typical / _WIDEST_SPREAD, typical * _WIDEST_SPREAD)


def _dark_curve(sample: Sample, cell: Cell, reference: int) -> np.ndarray:
    """Work out the lit pixels' dark curve from their state at the reference point."""
    terminals, mean = sample.terminals, sample.rate.mean(axis=1)
    recombining, signal = cell.recombination(terminals)[reference], cell.contacted(terminals, mean)[reference]
    if not recombining > 0:
        return cell.dark_curve
    current = recombining * np.geomspace(1e-4, 1e3, 200)
    per_current = np.nan_to_num(terminals.at_short(mean) / terminals.at_short(terminals.jsc))[reference]
    glow, held = signal * (current / recombining) ** cell.ideality, cell.following * max(per_current, 0)
    net = junction_signal(glow, -held * current, cell.pin_drop(terminals)[reference], cell.flooded)[0]
    rise = terminals.thermal_voltage * np.log(net / cell.junction(terminals, mean)[0][reference])
    junction = terminals.voltage[reference] + cell.resistance * cell.series_current(terminals)[reference]
    return np.array([junction + rise + cell.resistance * current, current])
