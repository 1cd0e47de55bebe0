"""The conditions of the fit, and the checks of them that need no fit."""

from dataclasses import replace

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.signal import Signal
from lumimage.maps.network._plan import FITTED, MAX_POINTS, usable_points
from lumimage.maps.network._survey import MetalSurvey
from lumimage.maps.network._tasks import FitJob
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.cell.model import Cell
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.network.circuit import DCBias
from lumimage.physics.network.fit import most_distinct_points
from lumimage.physics.network.layout import CellLayout
from lumimage.physics.network.observations import ShortCircuits

_AREA_RATIOS = (0.9, 1.2)
"""The stated area over that in the picture must lie in this range. A dark busbar at the edge raises it."""
_KIND_IN_DOUBT = 0.15
"""If the share of the short-circuit luminescence that follows the current has a larger error, both kinds are tried."""
_NOTABLE_LOSS = (
    0.002  # The kind does not matter if less of the photocurrent could recombine at short circuit.
)


def job_for(whole: Survey, signal: Signal, survey: MetalSurvey, findings: Findings) -> FitJob:
    light, cell, layout = whole.light, whole.cell, survey.layout
    measurement, terminals, band_gap = light.measurement, light.terminals, float(light.band_gap[0].value)
    area = _area(measurement, signal, layout, findings)
    per_node = 1e-3 * area / layout.area.sum()
    vt0 = thermal_voltage(measurement.reference_temperature)
    vt = vt0 * measurement.temperature / measurement.reference_temperature
    log_ni2_ratio = np.log(vt / vt0) + band_gap * (1 / vt0 - 1 / vt)
    points = _points(measurement, light, findings)
    _describe(measurement, light, layout, points, findings)

    def job(cell: Cell) -> FitJob:
        # What recombines at short circuit is no fixed share, so each point's light is scaled from its short circuit.
        at_short, suns = terminals.at_short(cell.generated(terminals)), measurement.suns
        generated = np.where(at_short * terminals.scale > 0, at_short * terminals.scale, light.j_light)
        nearest = np.argmin(np.where(generated > 0, abs(suns - 1), np.inf))
        per_sun = generated[nearest] / suns[nearest] if generated[nearest] > 0 else light.jsc_per_sun()
        shares = cell.short_circuit_share(terminals), cell.constant_share(terminals)
        return FitJob(
            layout,
            survey.swing_density * area / layout.area.sum(),
            DCBias(measurement.cell_voltage, per_node * generated, vt, log_ni2_ratio),
            DCBias(*np.array([[0], [per_node * per_sun], [vt0], [0]])),
            1e-3 * area * measurement.current_density,
            area,
            points,
            terminals.short,
            ShortCircuits(*shares, cell.following, per_node * np.nan_to_num(at_short)),
            signal.noise_known,
        )

    # Lateral currents blur the kind for the model of the cell, but not for the network.
    loss = cell.short_circuit_loss * light.jsc_per_sun() ** (1 / cell.ideality - 1)
    in_doubt = whole.fit and whole.fit.following_sigma > _KIND_IN_DOUBT and loss > _NOTABLE_LOSS
    constant = replace(cell, following=0.0, short_circuit_loss=0.0)
    return replace(job(cell), rival=job(constant) if in_doubt and cell.following else None)


def _points(measurement: Measurement, light: Illumination, findings: Findings) -> np.ndarray:
    points, current = usable_points(measurement, light), measurement.current_density
    if points.size > MAX_POINTS:
        findings.assume(
            f"Of {points.size} points under forward bias, the network is fitted to the {MAX_POINTS} that differ most."
        )
        voltage, photocurrent = measurement.cell_voltage[points], light.j_light[points]
        points = points[most_distinct_points(voltage, photocurrent, current[points], MAX_POINTS)]
    shorts = [short for short in light.shorts if current[short] > 0]
    return np.union1d(points, [max(shorts, key=lambda short: current[short])]) if shorts else points


def _area(measurement: Measurement, signal: Signal, layout: CellLayout, findings: Findings) -> float:
    seen, stated = float(layout.area.sum()), measurement.settings.sample.area_cm2
    cure = (
        "Take pictures of the whole cell with a margin, and check sample.pixel_size_um and sample.area_cm2."
    )
    if stated and not _AREA_RATIOS[0] < stated / seen < _AREA_RATIOS[1]:
        message = (
            f"The cell covers {seen:.3g} cm² of the picture, but sample.area_cm2 is {stated:g}. The network takes the "
            "picture for the whole cell, and its sheet resistance goes as one over the pixel's area."
        )
        findings.warn("network-area", f"{message} {cure}", FITTED, cure)
        return seen
    if signal.mask.all() and not stated:
        reason = "The sample fills the picture and has no stated area, so current may cross the picture's edge unseen."
        findings.check("network-area", "unchecked", reason, FITTED, cure)
    else:
        reason = f"The picture shows the whole cell, {seen:.3g} cm²."
        findings.check("network-area", "sound", reason, FITTED, cure)
    return stated or seen


def _describe(
    measurement: Measurement, light: Illumination, layout: CellLayout, points: np.ndarray, findings: Findings
) -> None:
    grid, suns = layout.grid, measurement.suns[points]
    height, width = (int(np.median(axis.widths)) for axis in (grid.rows, grid.columns))
    turn = f", turned by {np.degrees(grid.tilt):.2f}°" if grid.tilt else ""
    findings.assume(
        f"The network has {grid.shape[0]} x {grid.shape[1]} nodes of typically {height} x {width} pixels{turn}. It has "
        "one sheet resistance, one ideality, ohmic shunts, an ideal back contact, and an even second diode if the "
        "frames demand one. Under opaque metal, network_j0 "
        "is carried over from both sides."
    )
    if (suns > 0).any() and not light.shorts:
        cure = "Add a lit frame at 0 V."
        reason = "Without a frame at short circuit, the luminescence that does not depend on voltage is taken as 0."
        findings.check("no-short-circuit", "biased", reason, FITTED, cure)
    if measurement.settings.electrical.lead_resistance_ohm is None:
        cure = "Set electrical.lead_resistance_ohm: 0 with four wires, or else the reading with the probes shorted."
        reason = "The resistance of the leads is not stated, so it counts as the network's series resistance."
        findings.check("leads", "unchecked", reason, ("network_loss",), cure)
    levels = sum(np.isin(level, points).any() for level in light.levels)
    cure = "Add a sweep at another light level, best in the dark."
    if levels > 1:
        reason = f"The network is fitted at {levels} light levels."
        findings.check("network-light", "sound", reason, FITTED, cure)
    else:
        reason = "At a single light level, a local loss of photocurrent cannot be told from a change of brightness."
        findings.check("network-light", "unchecked", reason, FITTED, cure)
