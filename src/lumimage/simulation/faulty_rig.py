"""A cell of pn-model pixels, measured on a simulated rig with chosen faults."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.pn_model import PnCell
from lumimage.physics.voltage import rs_from_vint
from lumimage.simulation.camera import spot, texture
from lumimage.simulation.faults import Faults, FaultyCamera
from lumimage.simulation.scene import Recording, Scene

TEMPERATURE_K = 298.15
AREA_CM2 = 2.0
BAND_GAP_EV = 1.12
_PHOTOCURRENT = 38.0
_OPEN_CIRCUIT_RATE = 300_000.0
_STAGE_REFLECTS = 1.4
"""The stage reflects this many times as much of the excitation as the sample does."""
_FLAT_SERIES_S = (0.01, 0.03, 0.1, 0.2, 0.35, 0.62)
_BELOW_VOC_MV = {
    1.0: (170, 140, 110, 90, 70, 50, 30, 10, -10, -30),
    0.5: (110, 80, 55, 30, 5, -20),
    0.0: (75, 50, 25, 0, -25),
}
CELLS = {
    "silicon": PnCell(j_b=4e-8, j0=1.5e-10, ideality=1.0, r_ext=0.7),
    "cigs": PnCell(j_b=6e-9, j0=6e-8, ideality=1.3, r_ext=2.5),
}
OUTLINES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "rectangle": lambda y, x: (abs(y) < 0.68) & (abs(x) < 0.74),
    "disc": lambda y, x: np.hypot(y, x) < 0.75,
    "tilted": lambda y, x: (abs(y + 0.25 * x) < 0.55) & (abs(x - 0.25 * y - 0.08) < 0.6),
    "cut-off": lambda y, x: (abs(y) < 0.7) & (x < 0.55),
    "full": lambda y, x: y + x < np.inf,
}
"""Where the sample is, with y and x from -1 to 1."""


@dataclass(frozen=True)
class _Cell:
    inside: np.ndarray
    pixels: PnCell
    light: np.ndarray

    @classmethod
    def make(cls, typical: PnCell, inside: np.ndarray, light: np.ndarray, seed: int) -> "_Cell":
        rng, shape = np.random.default_rng(seed), inside.shape

        def varied(mean: float | np.ndarray, spread: float, patch: np.ndarray | float = 0.0) -> np.ndarray:
            pattern = (np.exp(spread * texture(rng, shape, shape[1] / 16)) + patch)[inside]
            return mean * pattern / pattern.mean()

        pixels = replace(
            typical,
            j0=varied(typical.j0, 0.06, 0.8 * spot(shape, 0.4, 0.38, 0.04)),
            j_b=varied(typical.j_b, 0.1),
            r_ext=varied(typical.r_ext, 0.1, 0.8 * spot(shape, 0.62, 0.6, 0.06)),
            thermal_voltage=thermal_voltage(TEMPERATURE_K),
        )
        return cls(inside, pixels, light[inside])

    def operate(self, voltage: float, suns: float, kelvin: float) -> tuple[np.ndarray, float, np.ndarray]:
        """Each pixel's internal voltage, the terminal current density, and each pixel's emission."""
        own, vt = self.pixels, thermal_voltage(kelvin)
        warmer = kelvin / TEMPERATURE_K * np.exp(BAND_GAP_EV * (1 / own.thermal_voltage - 1 / vt))
        warm = replace(
            own, j0=own.j0 * warmer ** (1 / own.ideality), j_b=own.j_b * warmer, thermal_voltage=vt
        )
        vint, current = warm.solve(voltage, suns * _PHOTOCURRENT * self.light)
        return vint, float(current.mean()), warmer * np.exp(vint / vt)

    def open_circuit_voltage(self) -> float:
        from scipy.optimize import brentq

        return round(brentq(lambda volts: self.operate(volts, 1, TEMPERATURE_K)[1], 0.55, 0.8, xtol=1e-5), 4)

    def picture(self, values: np.ndarray | float, beside: float = np.nan) -> np.ndarray:
        picture = np.full(self.inside.shape, beside)
        picture[self.inside] = values
        return picture


def write_faulty_rig(
    folder: Path,
    faults: Faults | None = None,
    *,
    cured: bool = False,
    cell: str = "silicon",
    outline: str = "rectangle",
    shape: tuple[int, int] = (64, 88),
    seed: int = 0,
) -> dict[str, Any]:
    """Write sweeps at one sun, half a sun and in the dark, with the first point again at the end.

    With ``cured``, the folder has the flat series of a careful user, and the frames and settings that correct each
    fault. Nothing corrects stray light. Returns the true values, which ``truth.npz`` holds too.
    """
    faults = faults or Faults()
    inside = OUTLINES[outline](*np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij"))
    light = faults.illumination(inside)
    sample = _Cell.make(CELLS[cell], inside, light, seed)
    folder.mkdir(parents=True, exist_ok=True)
    recording = Recording(folder, FaultyCamera(shape, faults, seed + 1), compression=None)
    recording.add_darks_and_flats((0.01, 0.5, 10.0), darks=2, flats=6)
    leak = faults.leak * _OPEN_CIRCUIT_RATE * light * np.where(inside, 1, _STAGE_REFLECTS)
    if cured:
        _add_cures(recording, faults, leak, light)
    truth = _add_sweeps(recording, sample, faults, leak, cured)
    truth |= {"rs_local": sample.picture(sample.pixels.r_ext), "j0": sample.picture(1e-3 * sample.pixels.j0)}
    truth |= {"r_ext_ohm_cm2": CELLS[cell].r_ext, "diode_ideality": CELLS[cell].ideality}
    truth |= {"illumination": sample.picture(sample.light), "outside": ~inside}
    recording.finish(_settings(faults, cured), truth)
    return truth


def faulty_scene(scene: str, assignments: Sequence[str], cured: bool) -> tuple[Scene, str]:
    """Return the scene for ``lumimage simulate --fault``, and the command's options that make it."""
    if (cell := scene.removesuffix("_cell")) not in CELLS:
        names = " or ".join(f"{one}_cell" for one in CELLS)
        raise InputError(f"--fault and --cured go with --scene {names}.")
    faults = Faults.from_assignments(assignments)

    def write(folder: Path, shape: tuple[int, int], seed: int) -> None:
        write_faulty_rig(folder, faults, cured=cured, cell=cell, shape=shape, seed=seed)

    description = f"A simulated cell, on a rig with these faults: {', '.join(assignments) or 'none'}."
    options = "".join(f" --fault {one}" for one in assignments) + " --cured" * cured
    return Scene(scene, description, (96, 128), write), options


def _add_cures(recording: Recording, faults: Faults, leak: np.ndarray, light: np.ndarray) -> None:
    for seconds in _FLAT_SERIES_S:
        recording.add("flat", 80_000.0, seconds)
    for _ in range(4):
        stray = faults.stray * _OPEN_CIRCUIT_RATE
        recording.add("blank", leak + stray, suns=1 + faults.light_error)
        recording.add("illumination", 80_000.0 * light)


def _add_sweeps(
    recording: Recording, sample: _Cell, faults: Faults, leak: np.ndarray, cured: bool
) -> dict[str, Any]:
    voc = sample.open_circuit_voltage()
    plan = [(voc, 1.0)]
    for suns, steps in _BELOW_VOC_MV.items():
        plan += [(volts, suns) for volts in [0.0] * (suns > 0) + [voc - 1e-3 * step for step in steps]]
    plan.append((voc, 1.0))
    brightness = _OPEN_CIRCUIT_RATE / sample.operate(voc, 1, TEMPERATURE_K)[2].mean()
    maps: dict[str, list[np.ndarray]] = {"vint": [], "rs": [], "signal": []}
    curves = []
    for (voltage, suns), warming in zip(plan, np.linspace(0, faults.heating_K, len(plan)), strict=True):
        kelvin = TEMPERATURE_K + float(warming)
        vint, current, emission = sample.operate(voltage, suns, kelvin)
        amperes = 1e-3 * current * AREA_CM2
        conditions = {
            "voltage_V": round(voltage - amperes * faults.lead_resistance_ohm, 6),
            "current_mA": round(-1e3 * amperes, 5),
            "suns": suns * (1 + faults.light_error),
        }
        if cured and faults.heating_K:
            conditions["temperature_K"] = round(kelvin + faults.temperature_error_K, 3)
        glow = sample.picture(brightness * emission, 0.0)
        recording.add("signal", glow + suns * leak + faults.stray * _OPEN_CIRCUIT_RATE, **conditions)
        maps["vint"].append(sample.picture(vint))
        maps["rs"].append(rs_from_vint(maps["vint"][-1], voltage, current))
        maps["signal"].append(sample.picture(brightness * emission))
        vt = thermal_voltage(kelvin)
        curves.append((voltage, suns, current, vt * np.log(np.exp(vint / vt).mean())))
    return {**{name: np.array(planes) for name, planes in maps.items()}, **_figures(*np.array(curves).T)}


def _figures(voltage: np.ndarray, suns: np.ndarray, current: np.ndarray, vint: np.ndarray) -> dict[str, Any]:
    best = np.argmax(voltage * current * (suns == 1))
    return {
        "vint_V": vint,
        "voc_V": voltage[0],
        "vint_sc_V": vint[np.argmax(voltage == 0)],
        "rs_mpp_ohm_cm2": 1e3 * (vint[best] - voltage[best]) / current[best],
    }


def _settings(faults: Faults, cured: bool) -> dict[str, dict[str, Any]]:
    kelvin, area = TEMPERATURE_K + faults.temperature_error_K, AREA_CM2 * (1 + faults.area_error)
    settings: dict[str, dict[str, Any]] = {"sample": {"temperature_K": kelvin, "area_cm2": area}}
    if cured and faults.scatter:
        settings["corrections"] = {"psf": "edge"}
    if cured and faults.heating_K:
        settings["absorber"] = {"band_gap_eV": BAND_GAP_EV}
    if cured and faults.lead_resistance_ohm:
        settings["electrical"] = {"lead_resistance_ohm": faults.lead_resistance_ohm}
    return settings
