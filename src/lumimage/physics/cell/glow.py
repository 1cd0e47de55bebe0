"""Fitting the cell with each kind of short-circuit luminescence, and choosing the one that the frames show."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lumimage.physics.cell.fit import CellFit, find_pin_drop, fit_by_turns
from lumimage.physics.cell.least_squares import SIGNIFICANT
from lumimage.physics.cell.misfit import LEAST_POINTS
from lumimage.physics.cell.model import Cell, Sample
from lumimage.physics.cell.voltages import (
    extrapolate_to_equilibrium,
    measure_drops,
    resolved_points,
)

_DECISIVE = 2.5
"""Lateral currents leave a misfit that a constant share can halve by chance, so it must cut chi² by this factor."""


def fit_cell(sample: Sample, shaded: float = 0.0) -> CellFit | None:
    """Fit the shared parameters; None without two points whose net signal and current are well measured.

    ``shaded`` is the share of the cell's light that the picture shows its metal to take.
    """
    points = resolved_points(sample)
    if points.size < 2:
        return None
    with np.errstate(all="ignore"):
        fit = partial(fit_by_turns, sample, points, shaded)
        if not sample.terminals.has_short:
            return _completed(sample, points, fit(Cell()), [])
        fits = [fit(Cell(following=share)) for share in (1.0, 0.5, 0.0)]
        bend, slope, _ = np.polyfit([1, 0.5, 0], [one.cost for one in fits], 2)
        if _clearly_better(min(fits, key=_cost), fits[0]) and 0 < -slope < 2 * bend:
            fits.append(fit(Cell(following=float(-slope / (2 * bend)))))
        # The luminescence is taken to follow the current, and a mix of kinds must be far better than either alone.
        chosen = min(fits, key=_cost)
        for simpler in (fits[2], fits[0]):
            chosen = chosen if _clearly_better(chosen, simpler) else simpler
        # The other fits may bend their voltages much as a pin junction does, which counts as a parameter.
        pins = [fit(cell) for cell in _shown_pin_junctions(sample, fits[0], points)]
        if pins and (pin := min(pins, key=_cost)).cost < chosen.cost + SIGNIFICANT:
            return replace(_completed(sample, points, pin, []), following_sigma=0.0)
        return _completed(sample, points, chosen, fits)


def _cost(fit: CellFit) -> float:
    return fit.cost


def _clearly_better(fit: CellFit, usual: CellFit) -> bool:
    return fit.cost + (_DECISIVE - 1) * fit.chi_square + SIGNIFICANT < usual.cost


def _shown_pin_junctions(sample: Sample, usual: CellFit, points: np.ndarray) -> Iterator[Cell]:
    """Yield each kind of pin junction whose drop the voltages show for the most part, when read as in a pn junction."""
    drop = find_pin_drop(sample, usual.cell, usual.conductance, points)
    if not (drop > 1 and points.size > LEAST_POINTS):
        return
    pn = measure_drops(sample, usual.cell, usual.conductance, points)
    for flooded in (False, True):
        pin = measure_drops(sample, replace(usual.cell, pin=drop, flooded=flooded), usual.conductance, points)
        fit = replace(pn, sigma=pin.sigma).fit(pin.internal - pn.internal)
        if fit.coefficients[2] > max(0.5, np.sqrt(SIGNIFICANT) * fit.errors[2] * max(fit.scatter, 1)):
            yield Cell(pin=drop, flooded=flooded)


def _uncontacted(sample: Sample, fit: CellFit) -> float:
    """Find the share of the signal that would stay constant if the contacted grains were at their open circuit too."""
    terminals, cell, at = sample.terminals, fit.cell, fit.reference
    contacted = cell.contacted(terminals, fit.means)[at]
    constant = fit.means[at] - contacted
    # A shunt or unlit diodes load the contacted grains alone, which dims them.
    loaded = cell.recombination(terminals)[at] / cell.generated(terminals)[at]
    unloaded = contacted / loaded**cell.ideality if 0 < loaded < np.inf else contacted
    return float(constant / (constant + unloaded))


def _completed(sample: Sample, points: np.ndarray, chosen: CellFit, fits: list[CellFit]) -> CellFit:
    """Add the offset to the ``chosen`` fit, and the doubt that the ``fits`` with other constant shares leave."""
    offset, error, dimmed = extrapolate_to_equilibrium(sample, chosen.cell, points)
    chosen = replace(
        chosen, cell=replace(chosen.cell, uncontacted=_uncontacted(sample, chosen)), dimmed=dimmed
    )
    if not fits:
        return replace(chosen, equilibrium_offset=(offset, error))
    best, fits = min(fits, key=_cost), sorted(fits, key=lambda fit: fit.cell.following)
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
