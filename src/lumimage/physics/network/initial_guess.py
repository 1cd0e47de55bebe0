"""The start of the fit: each parameter's first value, bounds and prior, and where the metal may be broken."""

import numpy as np
from scipy import ndimage

from lumimage.physics.network.layout import MIN_LINE, CellLayout
from lumimage.physics.network.masks import components, dilate, median_along, rim, run_lengths
from lumimage.physics.network.observations import Observations
from lumimage.physics.network.parameters import Global, NetworkModel
from lumimage.physics.robust import robust_sigma

_MAX_BREAKS = 16  # Each candidate costs one sparse solve per point and iteration.


def initial_guess(layout: CellLayout, observed: Observations, swing_density: float) -> NetworkModel:
    """Guess the parameters from the mean of each frame, and from the curvature of the swing between the metal.

    ``swing_density`` is the difference in A/cm² between the two frames of ``layout.swing``.
    """
    area, vt = layout.area.sum(), float(observed.bias.thermal_voltage.mean())
    pivot, level, slope, lumped, glow = _lumped_diode(observed, area)
    sheet = _sheet_resistance(layout, vt, swing_density)
    contact = sheet * np.median(layout.area[layout.metal]) * _contact_squares(layout)
    # At this line resistance, the metal alone would make up the whole series resistance.
    line = 3 * lumped * layout.line_cm / area**2
    fed_at_rim = dilate(rim(layout.cell))[layout.fed].mean() > 0.5
    # Each row holds the value, the two bounds, and the mean and sigma of the prior.
    rows = {
        Global.SHEET: (sheet, sheet / 100, sheet * 100, sheet, 10 * sheet),
        Global.CONTACT: (0.3 * contact, 0.01 * contact, np.inf, 0, 30 * contact),
        Global.BUSBAR_CONTACT: (0.1 * contact, 0.003 * contact, np.inf, 0, 30 * contact),
        Global.FINGER: (0.1 * line, 1e-4 * line, np.inf, 0, 100 * line),
        Global.BUSBAR: (1e-3 * line, 1e-6 * line, np.inf, 0, line),
        Global.SERIES: (0.2 * lumped, 0, np.inf, 0, 3 * lumped),
        Global.VERTICAL: (0, 0, np.inf, 0, 0.1 * lumped),
        Global.HIDDEN: (0, 0, 0.5 if fed_at_rim else 0, 0, 0.2),
        Global.SECOND_DIODE: (0, 0, np.inf, 0, 0.3 * np.exp(level)),
        Global.LEAK: (0, 0, np.inf, 0, 0.01),
        Global.LOG_J: (level, level - 10, level + 10, level, 3),
        Global.INVERSE_N: (slope, 0.2, 2, slope, 1),
        Global.LIGHT: (1, 0.5, 2, 1, 0.1),
        Global.SHADE: (1, 0, 1, 1, 0.3),
        Global.RIM: (0.3, 0, 1, 0.5, 1),
        # Where the pattern is smooth, more blur and a vertical resistance cancel, and would flatten every patch.
        Global.BLUR: (1 / 12, 0, np.inf, 1 / 12, 0.02 * np.median(layout.grid.pixels)),
    }
    cuts = tuple(suspected_breaks(layout))
    fields = np.zeros(layout.cell.sum() + layout.metal.sum())
    table = np.array([rows[name] for name in Global] + [(0.5, 0, 1, 0.5, 1)] * len(layout.spots), float)
    return NetworkModel(layout, pivot, table, cuts, np.full(len(cuts), 0.02), np.zeros((0, 3)), fields, glow)


def _contact_squares(layout: CellLayout) -> float:
    """Count the squares of sheet between a node of the metal and its nearest neighbour."""
    branches = layout.sheet_branches
    leaving = layout.metal.flat[branches.first] != layout.metal.flat[branches.second]
    return float(np.median((branches.length / branches.width)[leaving]))


def _lumped_diode(observed: Observations, area: float) -> tuple[float, ...]:
    """Fit the cell as one diode. Return the pivot, ``ln J`` there, 1/n, the resistance in Ω cm², and the glow."""
    known = np.isfinite(observed.variance)
    seen = known.sum(axis=1) > 0
    common = known[seen].all(axis=0) if known[seen].all(axis=0).any() else known.any(axis=0)
    brightness, bias = observed.log_signal[seen][:, common].mean(axis=1), observed.bias[seen]
    density = observed.current[seen] / area
    terms = np.column_stack([np.ones(density.size), density / bias.thermal_voltage])
    outside = bias.log_emission(bias.voltage[:, None])[:, 0]
    (constant, lumped), *_ = np.linalg.lstsq(terms, brightness - outside)
    ratio = np.median(observed.short_ratio[seen][:, common], axis=1)
    # Recombination follows the signal, of which N lacks the part that drives the current.
    emission = brightness - constant + np.log(np.maximum(1 + observed.taken[seen, 0] * ratio, 0.01))
    lost = np.maximum(bias.light - density, 1e-9)
    pivot = float(np.average(emission, weights=lost))
    slope = float(np.clip(np.polyfit(emission - pivot, np.log(lost), 1, w=np.sqrt(lost))[0], 0.3, 1.3))
    level = float(np.average(np.log(lost) - slope * (emission - pivot), weights=lost))
    best = int(lost.argmax())
    short, light = ratio[best] * np.exp(brightness[best] - constant), observed.shorts.light[seen][best]
    glow = 0.0
    if short > 0 and light > 0:
        glow = short / max(light - np.exp(level + slope * (np.log(short) - pivot)), light / 4)
    return pivot, level, slope, max(float(lumped), 0.05), glow


def _sheet_resistance(layout: CellLayout, vt: float, swing_density: float) -> float:
    """Estimate the sheet resistance by Gauss's theorem: what flows into the bare sheet is what its diodes draw."""
    branches = layout.sheet_branches
    bare = layout.cell & ~dilate(layout.metal & (layout.shade > 0.5)) & ~layout.metal
    bare = bare if bare.sum() > 0.05 * layout.cell.sum() else layout.cell & ~layout.metal
    inwards = bare.flat[branches.second].astype(float) - bare.flat[branches.first]
    fall = layout.swing.flat[branches.first] - layout.swing.flat[branches.second]
    flux = vt * np.sum(inwards * fall * branches.width / branches.length)
    return float(np.clip(flux / (swing_density * layout.area[bare].sum()), 0.05, 1e5))


def suspected_breaks(layout: CellLayout) -> list[np.ndarray]:
    """List the branches that cross each sudden step of the voltage along the metal, largest step first."""
    branches, swing, metal = layout.metal_branches, layout.swing, layout.metal
    drop = np.percentile(swing[metal], 90) - np.percentile(swing[layout.cell], 25)
    trunk = layout.busbar | layout.fed
    found: list[tuple[float, np.ndarray]] = []
    for axis in (0, 1):
        width = run_lengths(metal & ~layout.busbar, 1 - axis)
        along = run_lengths(metal, axis) >= np.maximum(MIN_LINE, 2 * width)
        own = np.flatnonzero((branches.axis == axis) & branches.both(along) & ~branches.both(trunk))
        # Current crowds into a finger's tip, which looks like a step.
        clear = ndimage.minimum_filter1d(metal, 9, axis, mode="constant") | dilate(trunk, 5)
        own, on_line = own[clear.flat[branches.first[own]]], np.zeros_like(metal)
        on_line.flat[branches.first[own]] = True
        ridge = ndimage.maximum_filter1d(np.where(metal, swing, swing.min()), 7, 1 - axis)
        ridge = np.where(layout.busbar, swing, ridge)
        slope = np.diff(ridge, axis=axis, append=np.take(ridge, [-1], axis)) * on_line
        slope -= median_along(slope, axis, 15)
        step = abs(ndimage.convolve1d(slope, [0.7, 1, 0.7], axis, mode="constant")) * on_line
        # Beside a busbar, the sheet's voltage rises towards it even along a whole finger.
        share = np.where(dilate(layout.busbar, 5), 0.3, 0.1)
        least = np.maximum(6 * robust_sigma(slope[on_line]), share * drop)
        for piece in components(step > least, diagonal=False):
            peak = piece[abs(slope.flat[piece]).argmax()]
            cut = on_line & (np.indices(metal.shape)[axis] == np.unravel_index(peak, metal.shape)[axis])
            across = next(one for one in components(cut) if peak in one)
            found.append((float(step.flat[peak]), own[np.isin(branches.first[own], across)]))
    return [cut for _, cut in sorted(found, key=lambda one: -one[0])[:_MAX_BREAKS]]
