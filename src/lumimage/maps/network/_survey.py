"""A first look at three frames: where the cell and its metal are, and the grid that suits them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.signal import Signal
from lumimage.errors import Unsupported
from lumimage.maps.network._given_metal import given_metal
from lumimage.maps.network._plan import ViewCandidates
from lumimage.model.findings import Findings
from lumimage.physics.network.grid import grid_for, rotate, tilt_of
from lumimage.physics.network.layout import CellLayout, lay_out
from lumimage.physics.network.masks import close_gaps
from lumimage.physics.network.metal import MetalViews, find_metal, strongest_inflow

_BLACK, _OPAQUE = 0.1, 0.5
"""A wide bar passes less than the first share of the light. A pixel beside it that passes less than the second is
mostly covered, and belongs to it. Thin fingers keep their light, which shows the voltage under them."""
_NO_METAL = (
    "The frames do not show where the current leaves the sheet: the voltage across it is lost in the noise, or the "
    "fingers are too close to be told apart. Take frames at a higher current or with more pixels per finger, or "
    "give the metal as network.metal, fingers, busbars or contacted_edges."
)


@dataclass(frozen=True)
class MetalSurvey:
    layout: CellLayout
    swing_density: float
    """The difference of current density in A/cm² between the two frames of the layout's swing."""
    metal: np.ndarray
    """The map of the metal as the camera saw it: 0 beside the metal, 1 on it, 2 where the terminal feeds it."""


def survey(whole: Survey, signal: Signal, findings: Findings) -> MetalSurvey:
    light, measurement = whole.light, whole.light.measurement
    settings = measurement.settings.network
    shaded, signal = signal.shaded, signal.whole
    cell = _whole_cell(signal.mask)
    candidates = ViewCandidates.of(measurement, light)
    chosen = [_clearest(points, signal, whole) for points in vars(candidates).values()]
    bright = np.nan_to_num(chosen[0][1])
    beside = np.maximum(scipy.ndimage.maximum_filter(bright, 3), np.median(bright[signal.mask]))
    black = scipy.ndimage.binary_opening(shaded & (bright < _BLACK * beside), np.ones((2, 2)))
    opaque = shaded & (bright < _OPAQUE * beside) & scipy.ndimage.binary_dilation(black)
    views = MetalViews(
        *(np.where(cell & (opaque | ~signal.mask), np.float32(0), image) for _, image in chosen)
    )
    given = given_metal(settings, cell)
    if tilt := tilt_of(given[0] if given else strongest_inflow(views)):
        views = MetalViews(*(rotate(image, tilt) for image in vars(views).values()))
        cell = _rotate_mask(cell, tilt)
    metal, fed = (
        (_rotate_mask(one, tilt) & cell for one in given) if given else (find_metal(views, cell), None)
    )
    if not metal.any():
        raise Unsupported(_NO_METAL)
    illumination = None if signal.illumination is None else rotate(signal.illumination, tilt)
    grid, pixel_cm = grid_for(cell, metal, settings.nodes, tilt), 1e-4 * (measurement.pixel_size_um or 1)
    layout = lay_out(grid, pixel_cm, views, cell, metal, fed, illumination)
    if not 0 < layout.metal.sum() < 0.7 * layout.cell.sum() or not np.isfinite(layout.swing).all():
        raise Unsupported(_NO_METAL)
    name = (
        "network.fingers, busbars and contacted_edges"
        if settings.metal == "auto"
        else Path(settings.metal).name
    )
    found = "The metal was found in the pictures: check network_metal."
    findings.assume(f"The metal is as {name} gives it." if given else found)
    shown = _rotate_mask(metal, -tilt) * (1 + (grid.paint(layout.fed) > 0)).astype(np.float32)
    swing = measurement.current_density[chosen[1][0]] - measurement.current_density[chosen[0][0]]
    return MetalSurvey(layout, 1e-3 * float(swing), shown)


def _rotate_mask(mask: np.ndarray, angle: float) -> np.ndarray:
    # Below one half, so that a thin line stays unbroken.
    return rotate(mask.astype(np.float32), angle) > 0.45


def _whole_cell(mask: np.ndarray) -> np.ndarray:
    """Put back the strips that a mask leaves out for opaque metal."""
    return close_gaps(mask, 0, mask.shape[0] // 6) | close_gaps(mask, 1, mask.shape[1] // 6)


def _clearest(points: np.ndarray, signal: Signal, whole: Survey) -> tuple[int, np.ndarray]:
    """Return the first point that is neither clipped nor lost in the noise (or else the best), and its net signal."""
    best: tuple[float, int, np.ndarray] | None = None
    shorts, shares = whole.light.terminals.short, whole.cell.short_circuit_share(whole.light.terminals)
    for point in map(int, points):
        background = (
            0.0 if shorts[point] < 0 else float(shares[point]) * signal.image(int(shorts[point])).rate
        )
        image = signal.image(point)
        net = image.rate - background
        least = 3 * np.sqrt(image.variance) if signal.noise_known else 0
        share = np.count_nonzero(net > np.maximum(least, background)) / signal.mask.sum()
        lost = np.count_nonzero(np.isnan(net) & signal.mask) / signal.mask.sum()
        if best is None or share > best[0] + 0.02:
            best = share, point, net
        # A frame will do if 70 % of the cell is above both 3 sigma and what was subtracted, and under 1 % is clipped.
        if share > 0.7 and lost < 0.01:
            break
    assert best is not None
    return best[1:]
