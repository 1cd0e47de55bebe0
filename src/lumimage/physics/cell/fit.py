"""Finding the parameters of ``Cell`` from a sample of the pixels."""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.cell.currents import SHUNT, UNLIT, CurrentFit, CurrentLaw, current_law
from lumimage.physics.cell.least_squares import SIGNIFICANT, fit_linear
from lumimage.physics.cell.model import Cell, Sample
from lumimage.physics.cell.voltages import (
    Drops,
    extrapolate_to_equilibrium,
    measure_drops,
    net_variance,
    resolved_points,
)

_ROUNDS = 3
"""The two laws are fitted in turn. They are taken to depend on each other so weakly that a few rounds settle both."""
FOLLOWING_SIGMA = 3**-0.5
"""This is the rms error of ``following`` = 1 if the frames say nothing, and any share is as likely."""
_DECISIVE = 2.5
"""Lateral currents leave a misfit that a constant share can halve by chance, so it must cut chi² by this factor."""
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
    cost: float
    """The chi² of both laws, and a penalty for each further loss."""
    obeys_voltage_law: bool
    doubtful_unlit: float
    """The unlit area that the currents suggest, if the voltages fit too badly to confirm or refute it."""
    following_sigma: float = FOLLOWING_SIGMA
    equilibrium_offset: tuple[float, float] = (np.nan, np.nan)
    """The voltage offset that ``extrapolate_to_equilibrium`` gives, and its error."""
    dimmed: float = np.nan
    """At equal voltage, the mean pixel is dimmer than the typical one by this share."""


def fit_cell(sample: Sample, shaded: float = 0.0) -> CellFit | None:
    """Fit the shared parameters; None without two points whose net signal and current are well measured.

    ``shaded`` is the share of the cell's light that the picture shows its metal to take.
    """
    points = resolved_points(sample)
    if points.size < 2:
        return None
    with np.errstate(all="ignore"):
        fits = [_fit_by_turns(sample, points, shaded, 1.0)]
        if sample.terminals.has_short:
            fits += [_fit_by_turns(sample, points, shaded, share) for share in (0.5, 0.0)]
            bend, slope, _ = np.polyfit([1, 0.5, 0], [fit.cost for fit in fits], 2)
            if _clearly_better(min(fits, key=_cost), fits[0]) and 0 < -slope < 2 * bend:
                fits.append(_fit_by_turns(sample, points, shaded, float(-slope / (2 * bend))))
        return _choose_kind_of_luminescence(sample, points, fits)


def _cost(fit: CellFit) -> float:
    return fit.cost


def _clearly_better(fit: CellFit, usual: CellFit) -> bool:
    return _DECISIVE * fit.cost + SIGNIFICANT < usual.cost


def _choose_kind_of_luminescence(sample: Sample, points: np.ndarray, fits: list[CellFit]) -> CellFit:
    """Take short-circuit luminescence to follow the current, as in the first fit, unless another is far better.

    A mix of the two kinds must be far better than either alone.
    """
    best = min(fits, key=_cost)
    simplest = min(fits, key=lambda fit: fit.cell.following)
    chosen = best if _clearly_better(best, simplest) else simplest
    chosen = chosen if _clearly_better(chosen, fits[0]) else fits[0]
    offset, error, dimmed = extrapolate_to_equilibrium(sample, chosen.cell, points)
    uncontacted = 1 - (chosen.cell.contacted(sample.terminals, chosen.means) / chosen.means)[chosen.reference]
    chosen = replace(chosen, cell=replace(chosen.cell, uncontacted=float(uncontacted)), dimmed=dimmed)
    if len(fits) == 1:
        return replace(chosen, equilibrium_offset=(offset, error))
    fits = sorted(fits, key=lambda fit: fit.cell.following)
    # The root of chi² above its minimum counts standard deviations, and is about linear in the share.
    distances = [np.sqrt((fit.cost - best.cost) / max(1.0, best.cost / points.size)) for fit in fits]
    shares = np.linspace(0, 1, 201)
    distance = np.interp(shares, [fit.cell.following for fit in fits], distances)
    sigma = float(
        np.sqrt(np.average((shares - chosen.cell.following) ** 2, weights=np.exp(-(distance**2) / 2)))
    )
    moved = replace(chosen.cell, following=chosen.cell.following - sigma)
    # Light from grains without contact counts in the offset, so only the rest of the shift is an error.
    kept, less = (
        cell.contacted(sample.terminals, chosen.means)[chosen.reference] for cell in (chosen.cell, moved)
    )
    shift = extrapolate_to_equilibrium(sample, moved, points)[0] - offset
    shift += sample.terminals.thermal_voltage * np.log(less / kept)
    return replace(chosen, following_sigma=sigma, equilibrium_offset=(offset, float(np.hypot(error, shift))))


def _fit_by_turns(sample: Sample, points: np.ndarray, shaded: float, following: float) -> CellFit:
    terminals, cell = sample.terminals, Cell(following=following)
    jsc = np.nan_to_num(terminals.jsc[points])
    lit = points[jsc >= 0.3 * jsc.max()]
    # In the dark alone, the lowest current is the one at which the pixels' voltages are most alike.
    reference = int(lit[abs(terminals.current[lit]).argmin()])
    conductance, shares = np.ones(sample.light.size), sample.light
    law = whole = None
    for turn in range(_ROUNDS):
        if turn and points.size >= 4 and np.ptp(terminals.jsc[points]) > 0.1 * jsc.max():
            conductance, shares = _fit_pixels(sample, cell, points, reference)
        drops = measure_drops(sample, cell, conductance, points)
        cell = replace(cell, resistance=max(float(drops.fit().coefficients[1]), 0.0))
        if whole:
            cell = replace(cell, dark_curve=_dark_curve(sample, cell, reference))
        law = current_law(sample, cell, shares, reference)
        if whole := law and law.simplest_fit():
            unlit = whole.losses.get(UNLIT, 0.0)
            unlit = unlit and _confirmed_unlit(sample, cell, conductance, points, unlit, shaded)
            cell = replace(
                cell,
                ideality=whole.ideality,
                shunt=whole.losses.get(SHUNT, 0.0),
                unlit=unlit,
                short_circuit_loss=whole.short_circuit_loss,
            )
    drops = measure_drops(sample, cell, conductance, points)
    voltages = drops.fit(*bends_of(drops, cell, sample))
    cost = voltages.chi_square + (whole.linear.chi_square + SIGNIFICANT * len(whole.losses) if whole else 0)
    diode, shunt_sigma = (one_diode(law, cell), _shunt_sigma(law, whole)) if law and whole else (None, np.nan)
    if diode:
        cell = replace(cell, ideality=diode.ideality, short_circuit_loss=diode.short_circuit_loss)
    means, obeys = sample.rate.mean(axis=1), voltages.scatter < _LARGEST_SCATTER
    doubtful = whole.losses.get(UNLIT, 0.0) - cell.unlit if whole and not obeys else 0.0
    return CellFit(cell, conductance, shares, reference, means, diode, shunt_sigma, cost, obeys, doubtful)


def bends_of(drops: Drops, cell: Cell, sample: Sample) -> list[np.ndarray]:
    """List the terms by which this cell may bend the law of the voltages, leaving two degrees of freedom."""
    unlit = [cell.dark_current(sample.terminals)[drops.points]] if cell.unlit else []
    return [*unlit, *drops.bends][: max(drops.points.size - 4, 0)]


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
) -> float:
    """Keep as much of the ``unlit`` area that the currents suggest as the voltages and the picture bear out.

    In the currents alone, lit pixels that hide under the metal of a resistive sheet look just like unlit ones.
    But only unlit diodes load the others, which shows in the voltages.
    """
    drops = measure_drops(sample, replace(cell, unlit=0.0), conductance, points)
    fit = drops.fit(cell.dark_current(sample.terminals)[points], *drops.bends[: max(points.size - 5, 0)])
    load, visible = fit.coefficients[2], min(unlit, shaded / (1 - shaded))
    if load > np.sqrt(SIGNIFICANT) * fit.errors[2] * np.maximum(fit.scatter, 1):
        return unlit
    return visible if load > cell.resistance * visible / 2 else 0.0


def _fit_pixels(
    sample: Sample, cell: Cell, points: np.ndarray, reference: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each pixel as a diode of its own. Return the relative conductances, and recombination at ``reference``."""
    terminals, vt = sample.terminals, sample.terminals.thermal_voltage
    net, signal = cell.net(terminals, sample.rate)[points], cell.contacted(terminals, sample.rate)
    signal, t_ratio = signal[points] / signal[reference], terminals.t_ratio[points, np.newaxis]
    usable, light = (net > 0) & (signal > 0), cell.photocurrent(terminals)[points, np.newaxis]
    amplified = vt + cell.resistance * np.maximum(cell.recombination(terminals)[points], 0) / cell.ideality
    weight = usable * net**2 / net_variance(sample, cell)[points] / amplified[:, np.newaxis] ** 2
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
    net = signal * (current / recombining) ** cell.ideality + cell.following * max(per_current, 0) * current
    rise = terminals.thermal_voltage * np.log(net / cell.net(terminals, mean)[reference])
    junction = terminals.voltage[reference] + cell.resistance * cell.series_current(terminals)[reference]
    return np.array([junction + rise + cell.resistance * current, current])
