"""A simulated cell of two conducting layers on a square grid. It shares no code with the fit, so it can test it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import texture
from lumimage.simulation.scene import Recording

TEMPERATURE_K = 298.15
VT = thermal_voltage(TEMPERATURE_K)
_BRIGHTNESS = 2e5
"""Counts per second at open circuit under one sun."""
_SHORT_CIRCUIT_SHARE = 0.007
SERIES = {
    1.0: (None, -0.11, -0.08, -0.05, -0.025, 0.0, 0.025),
    0.3: (None, -0.08, -0.03),
    0.0: (-0.06, -0.02, 0.015, 0.045),
}
"""Each light level has these terminal voltages, counted from Voc at one sun. None is short circuit."""


@dataclass(frozen=True)
class Layers:
    """A cell as a sheet under a layer of metal. Arrays are (y, x) on the grid. Units are cm, Ω, S, V and A."""

    step_cm: float
    sheet_ohm: float
    ideality: float
    photocurrent: float
    j0: np.ndarray
    shunts: np.ndarray
    metal: np.ndarray
    """The metal's conductance per square; 0 where there is none."""
    contact: np.ndarray
    """The conductance between metal and sheet, in S/cm²."""
    terminal: np.ndarray
    """Where the metal is held at the terminal's voltage."""
    light: np.ndarray
    """The share that reaches the cell, and that of its luminescence that leaves it."""
    series_ohm_cm2: float = 0.0
    j02: float = 0.0
    """The saturation current density of a second diode, of ideality 2."""
    shows_metal: bool = True
    """This is False for a picture of the junction alone, as a circuit simulator may export it."""
    _last: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _matrix(self) -> Any:
        """The conductance matrix of the sheet's nodes and then the metal's free nodes, with the terminal at 0 V."""
        from scipy import sparse

        def lateral(squares: np.ndarray) -> Any:
            number, total = np.arange(squares.size).reshape(squares.shape), 0
            for first, second in ((number[:-1], number[1:]), (number[:, :-1], number[:, 1:])):
                link = np.minimum(squares.flat[first], squares.flat[second]).ravel()
                total = total + sparse.coo_array((link, (first.ravel(), second.ravel())), (squares.size,) * 2)
            return sparse.csgraph.laplacian((total + total.T).tocsr())  # type: ignore[attr-defined]

        contact = sparse.diags_array((self.contact * (self.metal > 0)).ravel() * self.step_cm**2)
        sheet = lateral(np.full(self.j0.shape, 1 / self.sheet_ohm))
        whole = sparse.block_array(
            [[sheet + contact, -contact], [-contact, lateral(self.metal) + contact]]
        ).tocsr()
        free = np.append(np.ones(self.j0.size, bool), (self.metal > 0) & ~self.terminal)
        return whole[free][:, free]

    def solve(self, voltage: float, suns: float) -> tuple[np.ndarray, float, float]:
        """Feed the metal at that voltage, and return the sheet's voltage, the terminal's, and the current in A/cm²."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, area, v, last = self.j0.size, self.step_cm**2, self.ideality * VT, np.inf
        above = self._last.get("above", np.zeros(self._matrix.shape[0])).copy()
        for _ in range(100):
            sheet = voltage + above[:size].reshape(self.j0.shape)
            lost = area * self.j0 * np.exp(sheet / v)
            second = area * self.j02 * np.exp(sheet / (2 * VT))
            supplied = area * suns * self.photocurrent * self.light - lost - second - self.shunts * sheet
            if "lu" not in self._last:
                slope = sparse.diags_array(
                    np.pad((lost / v + second / (2 * VT) + self.shunts).ravel(), (0, above.size - size))
                )
                options = {"SymmetricMode": True}
                self._last["lu"] = splu((self._matrix + slope).tocsc(), "MMD_AT_PLUS_A", 0, options=options)
            step = self._last["lu"].solve(
                np.pad(supplied.ravel(), (0, above.size - size)) - self._matrix @ above
            )
            if (longest := abs(step).max()) < 1e-8:
                break
            above += step * min(1, 2 * v / longest)
            if longest > 0.5 * last:
                del self._last["lu"]
            last = longest
        self._last["above"], current = above, float(supplied.mean() / area)
        return sheet, voltage - self.series_ohm_cm2 * current, current

    @property
    def ideal_voc(self) -> float:
        return float(self.ideality * VT * np.log(self.photocurrent / self.j0.mean()))

    def efficiency_percent(self) -> float:
        from scipy.optimize import minimize_scalar

        bounds = 0.6 * self.ideal_voc, self.ideal_voc
        best = minimize_scalar(
            lambda v: -np.prod(self.solve(v, 1)[1:]), bounds=bounds, options={"xatol": 5e-4}
        )
        return float(-1e3 * best.fun)


def resampled(image: np.ndarray, shape: tuple[int, int], smooth: bool = False) -> np.ndarray:
    """Return the image as a camera with that many pixels sees it."""
    from skimage.transform import resize, resize_local_mean

    if smooth and shape[0] > len(image):
        return resize(image, shape, 1, mode="edge")
    return resize_local_mean(image, shape)


def photograph(
    cell: Layers, recording: Recording, margin: int, series: dict[float, tuple[float | None, ...]] = SERIES
) -> None:
    """Adds the frames of a series. The cell's brightness has a grain of its own, which is no defect."""
    camera = recording.camera
    shape = (camera.shape[0] - 2 * margin, camera.shape[1] - 2 * margin)
    grain = np.exp(0.08 * texture(camera.rng, (96, 96), 3))
    optics = _BRIGHTNESS * resampled(grain, shape, smooth=True)
    passed = cell.light if cell.shows_metal else np.ones_like(cell.light)
    recording.add_darks_and_flats(darks=2)
    for suns, offsets in series.items():
        for offset in offsets:
            shorted = cell.series_ohm_cm2 * suns * cell.photocurrent
            sheet, voltage, current = cell.solve(shorted if offset is None else cell.ideal_voc + offset, suns)
            emitted = np.exp((sheet - cell.ideal_voc) / VT) + _SHORT_CIRCUIT_SHARE * suns
            if shape[0] > len(sheet):
                seen = resampled(emitted, shape, smooth=True) * resampled(passed, shape)
            else:
                seen = resampled(emitted * passed, shape)
            logged = {"voltage_V": round(voltage, 5), "current_mA_cm2": round(1e3 * current, 4)}
            recording.add("signal", np.pad(optics * seen, margin), **logged, suns=suns)
