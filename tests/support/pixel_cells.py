"""Cells of independent pixels with shunts, shadows and short-circuit luminescence, solved by bisection.

Nothing here shares code with the analysis or with the simulator. Currents are in mA/cm², resistances in Ω cm².
"""

from dataclasses import dataclass

import numpy as np
from builders import VT, write_folder
from scipy.optimize import brentq

from lumimage.physics.cell.model import Sample, Terminals

SHAPE = (16, 24)
SETTINGS = """[sample]
temperature_K = 298.15
mask = "none"
illumination = "even"
[camera]
gain_e_per_count = 2.0
read_noise_e = 4.0
[electrical]
lead_resistance_ohm = 0
"""


@dataclass
class PixelCell:
    ideality: float = 1.0
    voc: float = 0.67
    light: float = 38.0
    resistance: float = 0.8
    glow: float = 0.01
    """The pn junction's luminescence at short circuit, over that at open circuit."""
    constant_glow: float = 0.0
    even_shunt: float = 0.0
    edge_shunt: float = 0.0
    unlit: float = 0.0
    second_diode: float = 0.0
    """Its current at Voc, over the photocurrent."""
    spread: float = 0.08
    pin: bool = False
    """The junction has the resistance R0 exp(-Vint/Vt) of Rau, Huhn and Pieters (2020), under injection too."""

    def __post_init__(self):
        self.rs = self.resistance * np.broadcast_to(np.linspace(0.85, 1.15, SHAPE[1]), SHAPE)
        scatter = np.exp(self.spread * np.random.default_rng(1).normal(size=SHAPE))
        self.j0 = self.light * np.exp(-self.voc / (self.ideality * VT)) * scatter
        self.offset = self.voc - VT * np.log(1e5)

    def pixels(self, vext, suns):
        low, high = np.full(SHAPE, -0.2), np.full(SHAPE, self.voc + 0.3)
        for _ in range(45):
            vint = (low + high) / 2
            made = suns * self.light - self.j0 * np.exp(vint / (self.ideality * VT))
            made -= self.second_diode * self.light * np.exp((vint - self.voc) / (2 * VT))
            junction = (vext + 1e-3 * self.rs * made) / (1 + 1e-3 * self.rs * self.even_shunt)
            carried = np.exp((vint - self.voc) / VT) - np.exp(np.minimum((junction - self.voc) / VT, 99))
            if self.pin:
                carried = np.exp((vint - self.voc) / VT) * (vint - junction) / self.voc
            too_high = carried > self.glow * made / self.light
            low, high = np.where(too_high, low, vint), np.where(too_high, vint, high)
        return vint, made - self.even_shunt * junction

    def current(self, vext, suns):
        unlit = self.unlit and self.unlit * self.pixels(vext, 0)[1].mean()
        return self.pixels(vext, suns)[1].mean() + unlit - self.edge_shunt * vext

    def points(self, dark=True):
        """(suns, voltage) of a lit sweep, a second light level, and a dark sweep."""
        found = []
        for suns, steps in ((1, np.arange(-0.18, 0.03, 0.02)), (0.5, np.arange(-0.075, 0.03, 0.025))):
            voc = brentq(self.current, 0.1, self.voc + 0.1, (suns,), xtol=1e-7)
            found += [(suns, 0.0), *((suns, voc + round(step, 6)) for step in steps)]
        return found + [(0, self.voc + step) for step in np.arange(-0.05, 0.06, 0.025) if dark]

    def rows(self, points=None, seed=0):
        """The rows of a frame table, each with its noisy image and the true voltages of its pixels."""
        random, rows = np.random.default_rng(seed), []
        for suns, vext in points or self.points():
            vint = self.pixels(vext, suns)[0]
            rate = np.exp((vint - self.offset) / VT) + 1e5 * self.constant_glow * suns**self.ideality
            seconds = min(2e4 / rate.max(), 10.0)
            counts = random.normal(rate * seconds, np.sqrt(rate * seconds / 2 + 4)).astype(np.float32)
            conditions = {"voltage_V": vext, "current_mA_cm2": self.current(vext, suns), "suns": suns}
            rows.append({"image": counts, "exposure_s": seconds, **conditions, "true": vint})
        return rows

    def sample(self, seed=0):
        rows = self.rows(seed=seed)
        voltage, current, suns, seconds = (
            np.array([row[name] for row in rows])
            for name in ("voltage_V", "current_mA_cm2", "suns", "exposure_s")
        )
        short = np.where(suns == 0.5, np.flatnonzero(voltage == 0)[1], 0)
        lit = (suns > 0).astype(float)
        terminals = Terminals(
            voltage, current, suns, lit * current[short], np.ones(suns.size), VT, short, lit
        )
        counts = np.array([row["image"].ravel() for row in rows], float)
        rate, variance = counts / seconds[:, None], (abs(counts) / 2 + 4) / seconds[:, None] ** 2
        return Sample(terminals, rate, variance, np.ones(rate.shape[1]))


FILM = {"ideality": 1.6, "voc": 1.1, "light": 21.0, "resistance": 3.0, "glow": 0.1}


def write_rows(folder, rows, settings=SETTINGS):
    return write_folder(folder, [{key: row[key] for key in row if key != "true"} for row in rows], settings)


def vint_error(results, rows, points=slice(None)):
    """The median error of the map, in mV."""
    return 1e3 * np.nanmedian(results.maps["vint"].values[points] - [row["true"] for row in rows])


def check(results, name):
    """The worst outcome of the checks of that name, or None without one."""
    outcomes = {one["outcome"] for one in results.summary["checks"] if one["name"] == name}
    return next((one for one in ("biased", "unchecked", "sound") if one in outcomes), None)
