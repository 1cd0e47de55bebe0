"""A simulated cell, measured on a simulated rig with chosen faults."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import rs_from_vint
from lumimage.simulation.cell.circuit import Operation, SimulatedCell
from lumimage.simulation.cell.layout import Layout
from lumimage.simulation.cell.traits import AREA_CM2, TEMPERATURE_K, Traits
from lumimage.simulation.faults import Faults, FaultyCamera
from lumimage.simulation.scene import Recording

_STAGE_REFLECTS = 1.4
"""The stage reflects this many times as much of the excitation as the sample does."""
_FLAT_SERIES_S = (0.01, 0.03, 0.1, 0.2, 0.35, 0.62)
_BELOW_VOC_MV = {
    1.0: (170, 140, 110, 90, 70, 50, 30, 10, -10, -30),
    0.5: (110, 80, 55, 30, 5, -20),
    0.0: (75, 50, 25, 0, -25),
}
_BEYOND_LIMIT = (1.15, 1.4, 1.7)
"""A meter with a limit is also set to the voltages that would drive these multiples of it in the dark."""
_FAINT, _BRIGHT = 0.2, 0.5
"""The gain is raised below the first share of the open-circuit signal, and the filter goes in above the second."""


def write_faulty_rig(
    folder: Path,
    faults: Faults | None = None,
    *,
    cured: bool = False,
    uncured: Collection[str] = (),
    cell: str | Traits = "silicon",
    outline: str | None = None,
    dim_suns: Sequence[float] = (),
    shape: tuple[int, int] = (64, 88),
    seed: int = 0,
    compression: str | None = None,
) -> dict[str, Any]:
    """Write sweeps at one sun, half a sun and in the dark, with the first point again at the end.

    ``cell`` is a material, or all the cell's traits. ``dim_suns`` adds open circuits under dim light. With ``cured``,
    the folder has the flat series of a careful user, and the frames and settings that correct each fault, but for
    those named in ``uncured``. Nothing corrects stray light. Returns the true values, which ``truth.npz`` holds too.
    """
    faults, traits = faults or Faults(), Traits(material=cell) if isinstance(cell, str) else cell
    traits = replace(traits, outline=outline or traits.outline)
    layout = Layout.draw(traits, shape)
    light = faults.illumination(layout.opening)
    folder.mkdir(parents=True, exist_ok=True)
    camera = FaultyCamera(shape, faults, seed + 1)
    rig = _Rig(
        SimulatedCell(traits, shape, seed, light),
        camera,
        Recording(folder, camera, compression),
        faults,
        cures={fault.name for fault in fields(Faults) if cured and fault.name not in uncured},
        leak=faults.leak * traits.brightness * light * np.where(layout.opening, 1, _STAGE_REFLECTS),
    )
    rig.calibrate(light)
    truth = rig.sweep(dim_suns) | {"illumination": np.where(layout.opening, light, np.nan)}
    rig.recording.finish(rig.settings(), truth)
    return truth


@dataclass(frozen=True)
class _Rig:
    cell: SimulatedCell
    camera: FaultyCamera
    recording: Recording
    faults: Faults
    cures: set[str]
    """The faults whose cure is applied, whether the rig has them or not."""
    leak: np.ndarray
    """The excitation light that reaches the camera at one sun, in counts per second."""

    def _curing(self, fault: str) -> bool:
        return fault in self.cures and bool(getattr(self.faults, fault))

    def calibrate(self, light: np.ndarray) -> None:
        recording, faults = self.recording, self.faults
        recording.add_darks_and_flats((0.01, 0.5, 10.0), darks=0 if faults.no_darks else 2, flats=6)
        if self.cures >= {"nonlinearity", "shutter_delay_s"}:
            for seconds in _FLAT_SERIES_S:
                recording.add("flat", 80_000.0, seconds)
        for _ in range(4):
            if "leak" in self.cures:
                stray = faults.stray * self.cell.traits.brightness
                recording.add("blank", self.leak + stray, suns=1 + faults.light_error)
            if "uneven" in self.cures:
                recording.add("illumination", 80_000.0 * light)

    def _plan(self, dim_suns: Sequence[float], limit: float) -> list[tuple[float, float]]:
        """List each point's set voltage and light level."""
        cell, voc, step_V = self.cell, self.cell.voc, 1e-3 * self.cell.traits.stripes
        plan = [(voc, 1.0)]
        for suns, steps in _BELOW_VOC_MV.items():
            plan += [(volts, suns) for volts in [0.0] * (suns > 0) + [voc - step_V * step for step in steps]]
        if self.faults.meter_limit:
            plan += [(round(cell.at_current(-times * limit, 0.0).voltage, 3), 0.0) for times in _BEYOND_LIMIT]
        plan += [(cell.at_current(0.0, suns).voltage, suns) for suns in dim_suns]
        return [*plan, (voc, 1.0)]

    def sweep(self, dim_suns: Sequence[float]) -> dict[str, Any]:
        """Record the signal frames, and return the true values."""
        limit = self.faults.meter_limit * self.cell.material.photocurrent or np.inf
        plan, states = self._plan(dim_suns, limit), []
        kelvins = TEMPERATURE_K + np.linspace(0, self.faults.heating_K, len(plan))
        for (voltage, suns), kelvin in zip(plan, kelvins.tolist(), strict=True):
            state = self.cell.at_voltage(voltage, suns, kelvin)
            logged = voltage - 1e-3 * state.current * AREA_CM2 * self.faults.lead_resistance_ohm
            if abs(state.current) > limit:
                state = self.cell.at_current(np.copysign(limit, state.current), suns, kelvin)
            self._record(state, logged, suns, kelvin)
            states.append(state)
        return _truth(self.cell, states, np.array(plan)[:, 1], kelvins)

    def _record(self, state: Operation, logged_V: float, suns: float, kelvin: float) -> None:
        faults, brightness = self.faults, self.cell.traits.brightness
        level = state.glow[self.cell.layout.opening].mean() / brightness
        gain_dB, density = faults.gain_dB * (level < _FAINT), faults.filter_OD * (level > _BRIGHT)
        conditions = {
            "voltage_V": round(logged_V, 6),
            "current_mA": round(-state.current * AREA_CM2, 5),
            "suns": suns * (1 + faults.light_error),
        }
        for fault, column, value in (
            ("heating_K", "temperature_K", round(kelvin + faults.temperature_error_K, 3)),
            ("gain_dB", "gain_dB", gain_dB),
            ("filter_OD", "filter_OD", density),
        ):
            if self._curing(fault):
                conditions[column] = float(value)
        rate = (state.glow + suns * self.leak + faults.stray * brightness) / 10**density
        self.camera.gain = 10 ** (gain_dB / 20)
        self.recording.add("signal", rate, self.camera.exposure_for(rate * self.camera.gain), **conditions)

    def settings(self) -> dict[str, dict[str, Any]]:
        faults, stripes = self.faults, self.cell.traits.stripes
        kelvin, area = TEMPERATURE_K + faults.temperature_error_K, AREA_CM2 * (1 + faults.area_error)
        settings: dict[str, dict[str, Any]] = {"sample": {"temperature_K": kelvin, "area_cm2": area}}
        if stripes > 1:
            settings["sample"]["cells_in_series"] = stripes
        if self._curing("scatter"):
            settings["corrections"] = {"psf": "edge"}
        if self._curing("heating_K"):
            settings["absorber"] = {"band_gap_eV": self.cell.material.band_gap_eV}
        if "lead_resistance_ohm" in self.cures:
            settings["electrical"] = {"lead_resistance_ohm": faults.lead_resistance_ohm}
        return settings


def _truth(
    cell: SimulatedCell, states: list[Operation], suns: np.ndarray, kelvins: np.ndarray
) -> dict[str, Any]:
    layout, vt = cell.layout, thermal_voltage(1.0) * kelvins
    vint = np.array([state.vint for state in states])
    terminal, current = np.array([(state.voltage, state.current) for state in states]).T
    voltage = terminal / cell.traits.stripes
    mean = vt * np.log(np.exp(vint[:, layout.clear] / vt[:, None]).mean(axis=1))
    best = np.argmax(voltage * current * (suns == 1))
    return {
        "vint": vint,
        "rs": rs_from_vint(vint, voltage[:, None, None], current[:, None, None]),
        "signal": np.where(layout.opening, [state.glow for state in states], np.nan),
        "rs_local": cell.rs_local,
        "j0": cell.j0,
        "recombination_at_voc": cell.recombination(voltage[0]),
        "outside": ~layout.opening,
        "shaded": layout.shaded,
        "uncontacted": layout.film > 0,
        "voltage_V": terminal,
        "current_density_mA_cm2": current,
        "suns": suns,
        "vint_V": mean,
        "voc_V": terminal[0],
        "vint_sc_V": mean[1],
        "rs_mpp_ohm_cm2": 1e3 * (mean[best] - voltage[best]) / current[best],
        "r_ext_ohm_cm2": cell.material.r_ext,
        "diode_ideality": cell.material.ideality,
    }
