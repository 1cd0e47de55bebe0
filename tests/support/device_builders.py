"""Small cells whose pixels each follow the pn model, photographed with known noise."""

import numpy as np
from builders import OFFSET, VT, write_folder
from scipy.optimize import brentq

from lumimage.physics.device.pn_model import PnCell

SHAPE = (20, 24)
RS = np.broadcast_to(np.linspace(0.5, 1.2, SHAPE[1]), SHAPE)
J0 = np.broadcast_to(np.linspace(1.5e-10, 2.6e-10, SHAPE[0])[:, None], SHAPE)
SILICON = PnCell(j_b=2e-7, j0=J0, ideality=1.0, r_ext=RS, thermal_voltage=VT)
CIGS = PnCell(j_b=2e-9 * J0 / J0.mean(), j0=2e-8, ideality=1.3, r_ext=4 * RS, thermal_voltage=VT)
SETTINGS = '[sample]\nmask = "none"\n[camera]\ngain_e_per_count = 1.0\nread_noise_e = 0.0\n'
JL = 38.0
OPEN = None

TWO_SWEEPS = [(0, 1), (0.58, 1), (0.6, 1), (0.63, 1), (OPEN, 1), (OPEN, 0.1), (0.6, 0), (0.625, 0), (0.66, 0)]


def record(
    folder, points, cell=SILICON, electrons=40_000, sign=1, optics=1.0, settings=SETTINGS, light=JL, seed=3
):
    """``points`` are (voltage, suns). Every frame is exposed to about that many electrons."""
    rng, rows = np.random.default_rng(seed), []
    for voltage, suns in points:
        if voltage is OPEN:
            voltage = brentq(lambda v, s=suns: np.mean(cell.solve(v, light * s)[1]), 0.3, 1.4, xtol=1e-7)
        vint, current = cell.solve(voltage, light * suns)
        rate = np.broadcast_to(optics * 1e-6 * np.exp(vint / VT), SHAPE)
        seconds = min(electrons / rate.mean(), 1e3)
        image = rng.poisson(rate * seconds).astype(np.float32)
        conditions = {"voltage_V": voltage, "current_mA_cm2": sign * np.mean(current), "suns": suns}
        rows.append({"image": image, "exposure_s": seconds, **conditions})
    return write_folder(folder, rows, settings)


def error(found, truth):
    """The median relative error; a pixel without a value counts as wrong."""
    return np.median(np.nan_to_num(abs(np.asarray(found) / truth - 1), nan=np.inf))


def covered(maps, name, truth):
    return np.mean(abs(maps[name].values - truth) < maps[f"{name}_sigma"].values)


def figures(results):
    return results.summary["results"]


def warm_diode(step, kelvin, gap=1.12, suns=1.0):
    """As ``ideal_diode``, ``step`` volts from open circuit, with emission and J0 that follow ``T exp(-Eg/kT)``."""
    vt = VT * kelvin / 298.15
    warmer = kelvin / 298.15 * np.exp(gap / VT - gap / vt)
    vint = vt * np.log(35 * suns / (1e-10 * warmer)) + step
    current = -35 * suns * np.expm1(step / vt) + 0.0
    image = np.full(SHAPE, warmer * np.exp(vint / vt - OFFSET / VT), np.float32)
    conditions = {"voltage_V": vint - 2e-3 * current, "current_mA_cm2": current, "suns": suns}
    return {"image": image, **conditions, "temperature_K": kelvin}
