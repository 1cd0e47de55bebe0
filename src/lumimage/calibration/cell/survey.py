"""The fit of the cell's shared parameters, from a sample of its pixels at a few points."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lumimage.calibration.camera.noise import thinned
from lumimage.calibration.cell.illumination import Illumination, relative_light
from lumimage.calibration.sample.cells import Cells
from lumimage.calibration.signal import Signal
from lumimage.physics.cell.fit import CellFit
from lumimage.physics.cell.glow import fit_cell
from lumimage.physics.cell.model import Cell, Sample, Terminals

_PATCHES = 1500
"""So many places average a pixel's noise of 1 % down to 7 µV."""
_PATCHES_ACROSS, _WIDEST_PATCH = 300, 4
"""A patch averages a few pixels against the noise, but stays far narrower than the distance between two fingers."""
_KEY_POINTS = 14
"""Each is read once more than the others, so there are few, yet several for each parameter of the fit."""
_UNEQUAL_CELLS = 0.3  # Stripes of a few pixels, and the outer cells, differ in area by up to this share.
_MOST_MISSING = 0.2
"""A point at which more of the patches are clipped is left out, since the rest would favour the dim places."""


@dataclass(frozen=True, eq=False)
class Patches:
    """Small squares at random places on the sample. A regular step could fall in with the fingers."""

    pixels: np.ndarray
    """The (patch, pixel) indices into a flattened image."""

    @classmethod
    def within(cls, mask: np.ndarray) -> "Patches":
        side = int(np.clip(np.sqrt(np.count_nonzero(mask)) / _PATCHES_ACROSS, 1, _WIDEST_PATCH))
        height, width = (size // side * side for size in mask.shape)
        whole = np.logical_and.reduce([mask[y:height:side, x:width:side] for y, x in np.ndindex(side, side)])
        found = np.flatnonzero(whole)
        chosen = np.random.default_rng(0).choice(found.size, min(_PATCHES, found.size), replace=False)
        rows, columns = np.unravel_index(np.sort(found[chosen]), whole.shape)
        within = np.add.outer(np.arange(side) * mask.shape[1], np.arange(side)).ravel()
        return cls(np.add.outer(side * (rows * mask.shape[1] + columns), within))

    def means(self, image: np.ndarray) -> np.ndarray:
        return image.flat[self.pixels].mean(axis=1, dtype=float)


@dataclass(frozen=True, eq=False)
class Survey:
    light: Illumination
    patches: Patches
    patch_light: np.ndarray
    shaded_share: float
    """The share of the cell's light that the picture shows its shadows to take."""
    fit: CellFit | None = None
    """None if the frames are too few or too faint, or the sample changes by design."""
    points: tuple[int, ...] = ()
    """The points of the measurement that the fit saw."""

    @property
    def cell(self) -> Cell:
        return self.fit.cell if self.fit else Cell()

    @property
    def open_share(self) -> float:
        """The share of the cell's area that makes the photocurrent.

        Unlit diodes count only as far as the picture shows shadows. Behind a mask, the area is that of the opening.
        """
        return max(1 / (1 + self.cell.unlit), 1 - self.shaded_share) * (1 - self.missed_metal)

    @property
    def missed_metal(self) -> float:
        """The share of the light that pixels which count as open lose, if the cell has metal that would explain it."""
        return float(np.fmax(self.fit.dimmed, 0)) if self.fit and self.shaded_share else 0.0

    def pixel_currents(
        self, terminals: Terminals | None = None, cell: Cell | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the photocurrent of a typical lit pixel, and the current through its resistance, at each point."""
        terminals, cell = terminals or self.light.terminals, cell or self.cell
        return cell.photocurrent(terminals) / self.open_share, cell.series_current(
            terminals
        ) / self.open_share

    def sample(self, rate: np.ndarray, variance: np.ndarray) -> tuple[Sample, np.ndarray, np.ndarray] | None:
        """Make a sample of all points from the (point, patch) means. See ``complete_sample``."""
        return complete_sample(self.light.terminals, rate, variance, self.patch_light)


def complete_sample(
    terminals: Terminals, rate: np.ndarray, variance: np.ndarray, light: np.ndarray
) -> tuple[Sample, np.ndarray, np.ndarray] | None:
    """Leave out the points and patches with missing values. Return the sample, and which of each it holds."""
    known = np.isfinite(rate + variance)
    whole = known.sum(axis=1) >= (1 - _MOST_MISSING) * known.any(axis=0).sum()
    if terminals.has_short:
        whole &= whole[terminals.short]
    points, patches = np.flatnonzero(whole), np.flatnonzero(known[whole].all(axis=0))
    if not (points.size and patches.size):
        return None
    both = np.ix_(points, patches)
    return Sample(terminals.take(points), rate[both], variance[both], light[patches]), points, patches


def key_points(light: Illumination) -> np.ndarray:
    """Choose points that spread over voltage, current and light, with their short circuits."""
    terminals = light.terminals
    biased = np.flatnonzero(light.biased & np.isfinite(terminals.current))
    if not biased.size:
        return biased
    voltage, current = terminals.voltage[biased], terminals.current[biased]
    suns = light.measurement.suns[biased]
    # Low currents get more room, since the offset is found there.
    places = np.column_stack([voltage, np.sign(current) * np.sqrt(abs(current)), suns / 2])
    places /= np.maximum(np.ptp(places, axis=0), 1e-30) * [1, 1, 2]
    nearest_open = np.lexsort((abs(current), suns < 0.5 * suns.max()))[0]
    waiting = [nearest_open, np.lexsort((abs(current), suns))[0], np.lexsort((voltage, -suns))[0]]
    chosen: set[int] = set()
    distance = np.full(biased.size, np.inf)
    while len(chosen) < _KEY_POINTS and distance.max() > 0:
        one = waiting.pop(0) if waiting else distance.argmax()
        chosen |= {int(biased[one]), int(terminals.short[biased[one]])} - {-1}
        distance = np.minimum(distance, np.linalg.norm(places - places[one], axis=1))
    return np.array(sorted(chosen))


def _read(signal: Signal, patches: Patches, point: int) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        image = signal.image(point)
        variance = image.variance_at(np.unravel_index(patches.pixels, image.rate.shape))
    return patches.means(image.rate), variance.mean(axis=1, dtype=float) / patches.pixels.shape[1]


def _shaded_share(light: Illumination, signal: Signal, points: np.ndarray) -> float:
    """Measure the shadows at the point with the least light and current, where the voltage is most even."""
    if not (np.any(signal.shaded) and (biased := points[light.biased[points]]).size):
        return 0.0
    terminals = light.terminals
    with np.errstate(all="ignore"):
        rate = signal.whole.image(
            int(biased[np.nan_to_num(abs(terminals.current) + terminals.jsc)[biased].argmin()])
        ).rate
        clear, dim = (rate[np.isfinite(rate) & part] for part in (signal.mask, signal.shaded))
        lost = (dim.size - dim.sum(dtype=float) / (clear.sum(dtype=float) / clear.size)) / (
            dim.size + clear.size
        )
    return float(np.clip(np.nan_to_num(lost), 0, 0.9))


def _shaded_share_of_module(cells: Cells | None, signal: Signal) -> float:
    """Measure the shadows that lie on some cells only. Those that all cells have may be gaps, which hold no diode."""
    if cells is None:
        return 0.0
    bare = np.bincount(thinned(cells.labels * signal.mask).astype(int), minlength=cells.count + 1)[1:]
    lost = 1 - bare / max(np.median(bare), 1)
    return float(np.mean(lost * (lost > _UNEQUAL_CELLS)))


def survey_cell(light: Illumination, signal: Signal, cells: Cells | None) -> Survey:
    """Read the key points now, and fit the cell's shared parameters to them."""
    patches, points = Patches.within(signal.mask), key_points(light)
    is_module = light.measurement.settings.sample.cells_in_series > 1
    shaded = _shaded_share_of_module(cells, signal) if is_module else _shaded_share(light, signal, points)
    survey = Survey(light, patches, patches.means(relative_light(signal)), shaded)
    if light.measurement.settings.frames.series or np.count_nonzero(light.biased[points]) < 2:
        return survey
    with ThreadPoolExecutor(2) as pool:
        rate, variance = np.swapaxes(list(pool.map(partial(_read, signal, patches), points.tolist())), 0, 1)
    if not (found := complete_sample(light.terminals.take(points), rate, variance, survey.patch_light)):
        return survey
    sample, kept_points, kept = found
    fit, seen = fit_cell(sample, survey.shaded_share), tuple(points[kept_points].tolist())
    return replace(
        survey, patches=Patches(patches.pixels[kept]), patch_light=sample.light, fit=fit, points=seen
    )
