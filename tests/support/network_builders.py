"""Cells for the network's tests. None of them is solved by the fit's own solver."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import spsolve

from lumimage.simulation._layers import TEMPERATURE_K, VT, Layers
from lumimage.simulation.camera import SimulatedCamera, spot, texture
from lumimage.simulation.network_cell import record
from lumimage.simulation.scene import Recording

STRIP = {"sheet": 20.0, "ideality": 1.4, "j0": 1e-10, "pixel_cm": 0.02, "shape": (24, 20), "series": 0.4}


def strip_voltage(depth_cm, far_V):
    """The exact voltage of a dark strip, V'' = R J0 exp(V/v), at that distance from its free edge; and its current."""
    v, length = STRIP["ideality"] * VT, STRIP["shape"][0] * STRIP["pixel_cm"]
    wave = np.sqrt(STRIP["sheet"] * STRIP["j0"] * np.exp(far_V / v) / (2 * v))
    current = 2 * v * wave * np.tan(wave * length) / (STRIP["sheet"] * length)
    return far_V - 2 * v * np.log(np.cos(wave * depth_cm)), current


def write_strip(folder, dust=False, drift_V=0.0, exposure=None):
    """A film that is contacted along its bottom edge, in the dark."""
    (rows, columns), pixel = STRIP["shape"], STRIP["pixel_cm"]
    recording = Recording(folder, SimulatedCamera((rows + 8, columns + 8)))
    recording.add_darks_and_flats(darks=2)
    optics = np.exp(0.1 * texture(np.random.default_rng(1), (rows, columns), 2))
    optics[9:12, 6:9] *= 0.3 if dust else 1
    for number, far in enumerate(np.linspace(0.58, 0.68, 7)):
        voltage, current = strip_voltage((np.arange(rows) + 0.5) * pixel, far)
        terminal = strip_voltage(rows * pixel, far)[0] + STRIP["series"] * current + drift_V * (number % 2)
        rate = np.pad(2e5 * optics * np.exp((voltage[:, None] - 0.7) / VT), 4)
        recording.add("signal", rate, exposure, voltage_V=terminal, current_mA_cm2=-1e3 * current, suns=0)
    sample = {"temperature_K": TEMPERATURE_K, "pixel_size_um": 1e4 * pixel}
    recording.finish({"sample": sample, "diode": {"jsc_mA_cm2": 30.0}}, {})
    return folder


def layers(metal, terminal, step_cm, sheet, ideality, j0, contact=100.0):
    shape = metal.shape
    grain = np.exp(0.08 * texture(np.random.default_rng(0), shape, shape[0] / 12))
    none, contacts = np.zeros(shape), np.full(shape, contact)
    return Layers(
        step_cm, sheet, ideality, 0.034, j0 * grain, none, metal, contacts, terminal, 1.0 * (metal == 0), 0.2
    )


def comb(shunt=True, patch=True):
    """Fingers that lie between pixels, on a busbar with one probe at its end. Three nodes to a pixel."""
    metal, terminal = np.zeros((108, 108)), np.zeros((108, 108), bool)
    metal[20::36, 6:96] = metal[21::36, 6:96] = metal[:, 6:12] = 20
    terminal[:4, 6:12] = True
    cell = layers(metal, terminal, 0.008, 30, 1.5, 4e-10, 200)
    cell.shunts[40, 70] = shunt / 1200
    return replace(cell, j0=cell.j0 * (1 + 5 * patch * spot(metal.shape, 0.7, 0.6, 0.06)))


def h_pattern(broken=True, loose=True):
    """Opaque fingers down the columns, and a busbar across them. One node to a pixel."""
    metal, terminal = np.zeros((40, 40)), np.zeros((40, 40), bool)
    terminal[6:9] = True
    metal[:, 5::10] = metal[terminal] = 60
    cell = layers(metal, terminal, 0.03, 70, 1.2, 2e-11)
    metal[24, 5] *= not broken
    cell.contact[18:30, 25] = 0.3 if loose else 100
    return cell


def write_cell(folder, cell, side):
    recording, _, sample = record(folder, cell, (side, side), 1)
    recording.finish({"sample": sample}, {})
    return folder


def defects(findings):
    return pd.DataFrame(findings.tables["defects"].columns)


def write_glowing(folder, following=0.0, constant=0.0, ideality=1.69, sheet=60.0, shunt=0.0, seed=0):
    """A film under three fingers and a busbar, whose signal at short circuit is those shares of that at open circuit.

    Newton's method finds the sheet's voltages, and bisection the signal of each pn junction. Return the efficiency.
    """
    side, step, light, voc, series = 30, 0.03, 0.022, 1.05, 0.5
    metal = np.zeros((side, side), bool)
    metal[5::10, 2:27] = metal[:, 2:4] = True
    j0 = light * np.exp(0.06 * texture(np.random.default_rng(0), metal.shape, 3)).ravel()
    glow = following / (light * (1 - following ** (1 / ideality)))
    line = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    feed, leak = 200.0 * metal.ravel(), np.zeros(side**2)
    leak[10 * side + 18] = shunt / step**2
    nodal = sparse.kronsum(line.T @ line, line.T @ line) / (sheet * step**2) + sparse.diags_array(feed + leak)

    def diodes(volts, suns):
        low, high = np.full(volts.size, -40.0), np.full(volts.size, 12.0)
        for _ in range(50):
            log = (low + high) / 2
            made = suns * light * (1 - 0.3 * metal.ravel()) - j0 * np.exp(log / ideality)
            above = np.exp(log) > np.exp((volts - voc) / VT) + glow * made
            low, high = np.where(above, low, log), np.where(above, log, high)
        return made, np.exp(log)

    def solved(at_metal, suns):
        volts = np.full(side**2, at_metal)
        for _ in range(40):
            made, signal = diodes(volts, suns)
            slope = (made - diodes(volts + 1e-6, suns)[0]) / 1e-6
            change = spsolve(
                (nodal + sparse.diags_array(slope)).tocsc(), made + feed * at_metal - nodal @ volts
            )
            volts += np.minimum(change, 0.03)
            if abs(change).max() < 1e-7:
                break
        current = np.mean(made - leak * volts)
        return at_metal - series * current, current, signal.reshape(metal.shape)

    recording = Recording(folder, SimulatedCamera((side + 8, side + 8), seed=seed))
    recording.add_darks_and_flats(darks=2)
    optics = np.exp(0.1 * texture(np.random.default_rng(1), metal.shape, 2)) * (1 - 0.3 * metal)
    grains = constant * np.exp(0.3 * texture(np.random.default_rng(2), metal.shape, 2))
    sweeps = {
        1: (-1.04, -0.1, -0.07, -0.04, -0.02, 0, 0.02),
        0.5: (-1.04, -0.06, -0.03),
        0: (-0.04, 0, 0.02, 0.05),
    }
    for suns, steps in sweeps.items():
        for beyond in steps:
            voltage, current, signal = solved(voc + beyond, suns)
            rate = np.pad(1e5 * optics * (signal + suns * grains), 4)
            recording.add("signal", rate, voltage_V=voltage, current_mA_cm2=1e3 * current, suns=suns)
    recording.finish({"sample": {"temperature_K": TEMPERATURE_K, "pixel_size_um": 1e4 * step}}, {})
    best = minimize_scalar(lambda v: -np.prod(solved(v, 1)[:2]), bounds=(0.8, voc), options={"xatol": 2e-3})
    return -1e3 * best.fun
