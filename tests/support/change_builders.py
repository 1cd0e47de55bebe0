"""A cell that can be mounted anywhere before any camera. It is drawn from formulas, and never interpolated."""

from dataclasses import dataclass

import numpy as np
from builders import VT, write_folder
from scipy import ndimage

_FINE = 4
_CAMERA = "[camera]\ngain_e_per_count = 1.0\nread_noise_e = 0.0\nsaturation_counts = 1e9\n"


def _within(place, half):
    """With an edge as soft as the fine grid, which would otherwise round each width."""
    return np.clip(0.5 + (half - abs(place)) * _FINE, 0, 1)


@dataclass(frozen=True)
class Mount:
    turn: float = 0.0
    """Degrees, clockwise."""
    zoom: float = 1.0
    shift: tuple[float, float] = (0.0, 0.0)
    blur: float = 0.6
    """Of the lens, in pixels."""
    shape: tuple[int, int] = (96, 120)
    mirror: int = 1
    tilt: float = 0.0

    def places(self, fine=1):
        """Where each pixel lies on the cell, in pixels of the first mount from its middle."""
        y, x = (
            (np.arange(fine * n) + 0.5) / fine - n / 2 - s
            for n, s in zip(self.shape, self.shift, strict=True)
        )
        turned = (x + 1j * y[:, None]) * np.exp(-1j * np.radians(self.turn)) / self.zoom
        turned = turned / (1 + self.tilt * turned.real)
        return self.mirror * turned.real, turned.imag

    def seen(self, light):
        blurred = ndimage.gaussian_filter(light(*self.places(_FINE)), _FINE * self.blur)
        return blurred.reshape(self.shape[0], _FINE, self.shape[1], _FINE).mean(axis=(1, 3))


@dataclass(frozen=True)
class Cell:
    seed: int = 0
    grain: float = 0.12
    fingers: float = 0.0
    """The share of the light that they take."""
    finger_width: float = 0.8
    half: tuple[float, float] = (34.0, 46.0)
    round: bool = False
    damage: float = 0.0
    """In V, at the middle of a spot."""

    def loss(self, x, y):
        return self.damage * np.exp(-((x + 15) ** 2 + (y - 5) ** 2) / 72)

    def light(self, x, y):
        rng, field = np.random.default_rng(self.seed), 0
        x, y = x.astype(np.float32), y.astype(np.float32)
        for kx, ky, phase in (rng.normal(size=(40, 3)) * (0.3, 0.3, 9)).tolist():
            field = field + np.cos(kx * x + ky * y + phase) / np.sqrt(20)
        inside = (
            _within(np.hypot(x, y), self.half[0])
            if self.round
            else _within(y, self.half[0]) * _within(x, self.half[1])
        )
        metal = np.maximum(_within((y + 0.3) % 7.3 - 3.65, self.finger_width / 2), _within(abs(x) - 23, 1.2))
        return inside * np.exp(self.grain * field + self.loss(x, y) / VT) * (1 - self.fingers * metal)


def photograph(folder, cell, mount, seed, electrons=20_000, points=((0.0, 1.0),), settings="", kelvin=298.15):
    """Each point is (volts below open circuit, suns). The junction follows the terminals, and Voc the mean light."""
    rng, light = np.random.default_rng(seed), mount.seen(cell.light)
    whole = cell.light(*Mount(shape=(200, 200)).places(2))
    voc = 0.65 + VT * np.log(whole[whole > 0.02].mean())
    rows = [{"image": np.zeros(mount.shape, np.float32), "kind": "dark", "exposure_s": 1.0}]
    for drop, suns in points:
        row = {
            "voltage_V": voc - drop + VT * np.log(suns),
            "current_mA_cm2": -35 * suns * np.expm1(-drop / VT),
        }
        seconds = np.exp(drop / VT) / suns
        image = rng.poisson(electrons * light).astype(np.float32)
        rows.append({"image": image, "kind": "signal", "exposure_s": seconds, "suns": suns, **row})
    return write_folder(folder, rows, f"[sample]\ntemperature_K = {kelvin}\n{settings}\n{_CAMERA}")
