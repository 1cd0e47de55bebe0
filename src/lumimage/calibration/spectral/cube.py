"""The corrected spectra as a lazy graph. One task reads and corrects some rows of one point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import literal
from numpy.typing import DTypeLike

from lumimage.calibration.camera.beside import Beside
from lumimage.calibration.camera.dark import DarkModel, Darks
from lumimage.calibration.camera.linearity import Linearity
from lumimage.calibration.camera.sampling import survey_rows
from lumimage.calibration.imager import bright_points, choose_mask, find_outline
from lumimage.calibration.rig.light import illumination
from lumimage.calibration.rig.response import band_errors
from lumimage.calibration.spectral.detector import Detector, background_of
from lumimage.calibration.spectral.lamp import Response
from lumimage.calibration.spectral.rig_setup import light_picture, prepare_spectrograph
from lumimage.calibration.spectral.spectrograph import CorrectedRows, Spectrograph
from lumimage.calibration.spectral.stack import band_sum_image, row_slices
from lumimage.compute.lazy import from_tasks, labelled, unique_name
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.beam import centre_weights

_SHARED_VALUES = 1 << 26
"""Darks and response up to this size are kept for all points. Larger ones are read again for each."""
_BAND_COVERAGE = 0.9  # A band needs a value in this share of the pixels to enter the mean.
_SMALL_VALUES = 1 << 20  # A cube of up to 4 MB is quick to read whole.

RowFunction = Callable[..., Sequence[np.ndarray]]
"""It maps the (x, band) flux and sigma of one image row, and that row of each named input, to (x,) values."""


@dataclass(frozen=True, eq=False)
class Cube:
    measurement: Measurement
    rig: Spectrograph
    mask: np.ndarray
    rows: Sequence[slice]
    blocks: da.Array
    """The ``CorrectedRows`` of each point and block of rows."""
    background: DarkModel
    linearity: Linearity | None
    beside: Beside | None
    illumination: np.ndarray | None = None
    """The factor on ``suns`` at each pixel, as in ``Signal``."""
    centre: np.ndarray | None = None
    """The (y, x) weights that give the sample's mean at the centre of a laser spot, if there is one."""

    @property
    def _chunks(self) -> tuple:
        heights = tuple(rows.stop - rows.start for rows in self.rows)
        return (1,) * len(self.rig.signals), heights, self.mask.shape[1:]

    def _places(self) -> list[tuple[int, int]]:
        return list(product(range(len(self.rig.signals)), range(len(self.rows))))

    def plane(self, field: str, dtype: DTypeLike = np.float32) -> xr.DataArray:
        """Give one of the (rows, x) fields of ``CorrectedRows`` as a (point, y, x) map."""
        name = unique_name(field)
        tasks = {(name, *at, 0): (partial(_field, field), (self.blocks.name, *at)) for at in self._places()}
        return labelled(from_tasks(name, tasks, self._chunks, dtype, [self.blocks]))

    def maps(
        self, purpose: str, functions: Sequence[RowFunction], count: int, **inputs: xr.DataArray
    ) -> list[xr.DataArray]:
        """Make ``count`` maps from one function per point, NaN at flagged pixels.

        Fits go one image row at a time, so that their rounding does not depend on the chunks.
        """
        name, arrays = unique_name(purpose), [array.data for array in inputs.values()]
        tasks = {
            (name, 0, *at, 0): (
                partial(_by_rows, functions[at[0]], count, list(inputs)),
                (self.blocks.name, *at),
                [(array.name, *at, 0) for array in arrays],
            )
            for at in self._places()
        }
        stacked = from_tasks(name, tasks, ((count,), *self._chunks), np.float32, [self.blocks, *arrays])
        return [labelled(stacked[index]) for index in range(count)]

    @cached_property
    def mean_spectra(self) -> da.Array:
        """The sample's mean flux and its standard deviation, as (point, 2, band)."""
        name, blocks = unique_name("mean-spectrum"), range(len(self.rows))
        weights = [None if self.centre is None else self.centre[rows] for rows in self.rows]
        tasks: dict[Any, Any] = {
            (f"{name}-part", *at): (partial(_totals, weights[at[1]]), (self.blocks.name, *at))
            for at in self._places()
        }
        for point in range(len(self.rig.signals)):
            tasks[name, point, 0, 0] = (_mean, *((f"{name}-part", point, block) for block in blocks))
        return from_tasks(name, tasks, (self._chunks[0], (2,), (self.rig.energy.size,)), float, [self.blocks])

    def detector_shifts(self, point: int, flux: np.ndarray) -> dict[str, np.ndarray]:
        """Tell how far each error of the detector's response moves the bands of a mean spectrum."""
        rig, seconds = self.rig, self.rig.signals[point].seconds
        with np.errstate(all="ignore"):
            counts, reference = flux / rig.typical_factor * seconds, rig.calibration_counts
            if reference is None:
                reference = np.full(flux.shape, np.nanmax(counts, initial=1e-30))
            errors = band_errors(self.measurement, self.linearity, counts, reference, seconds)
        return {source: flux * share for source, share in errors.items()}

    def survey(self, point: int) -> tuple[CorrectedRows, np.ndarray]:
        """Read all of a small cube, or a few rows through the sample; and give their (2, band) mean."""
        height, few = len(self.mask), survey_rows(self.rig.signals[0].shape)
        count = height if np.prod(self.rig.signals[0].shape) <= _SMALL_VALUES else few.stop - few.start
        filled = (self.mask if self.centre is None else self.centre > 0).sum(axis=1)
        middle = np.searchsorted(np.cumsum(filled), filled.sum() / 2)
        start = int(np.clip(middle - count // 2, 0, height - count))
        spectra = self.read(point, slice(start, start + count))
        return spectra, _mean(_totals(None, spectra))[0]

    def read(self, point: int, rows: slice) -> CorrectedRows:
        return self.rig.correct(point, rows, self.mask[rows])

    def region_spectrum(self, point: int, region: np.ndarray) -> np.ndarray:
        """Give the (2, band) mean flux and standard deviation of a (y, x) region, from its rows alone."""
        totals = [np.zeros((3, self.rig.energy.size))]
        for block in self.rows:
            if (hit := np.flatnonzero(region[block].any(axis=1))).size:
                rows = slice(block.start + int(hit[0]), block.start + int(hit[-1]) + 1)
                totals.append(_totals(None, self.rig.correct(point, rows, self.mask[rows] & region[rows])))
        return _mean(*totals)[0]


def _field(field: str, spectra: CorrectedRows) -> np.ndarray:
    return getattr(spectra, field)[np.newaxis]


def _by_rows(
    function: RowFunction, count: int, names: list[str], spectra: CorrectedRows, inputs: list[np.ndarray]
) -> np.ndarray:
    values = np.full((count, 1, *spectra.flags.shape), np.nan, np.float32)
    with np.errstate(all="ignore"):
        for row, sound in enumerate(spectra.flags == 0):
            if sound.any():
                chosen = slice(None) if sound.all() else sound
                own = {name: block[0, row, chosen] for name, block in zip(names, inputs, strict=True)}
                flux, sigma = spectra.flux[row, chosen], spectra.sigma[row, chosen]
                values[:, 0, row, chosen] = function(flux, sigma, **own)
    return values


def _totals(weights: np.ndarray | None, spectra: CorrectedRows) -> np.ndarray:
    totals = np.zeros((3, spectra.flux.shape[-1]))
    for row, (flux, sigma) in enumerate(zip(spectra.flux, spectra.sigma, strict=True)):
        if weights is not None:
            chosen = weights[row] > 0
            flux, sigma = (values[chosen] * weights[row, chosen, np.newaxis] for values in (flux, sigma))
        known = np.isfinite(flux)
        totals[0] += flux.sum(axis=0, dtype=float, where=known)
        totals[1] += np.square(sigma, dtype=float).sum(axis=0, where=known)
        totals[2] += known.sum(axis=0)
    return totals


def _mean(*totals: np.ndarray) -> np.ndarray:
    flux, variance, count = np.sum(totals, axis=0)
    # A band that only some pixels have would show their brightness, not the spectrum's shape.
    count = np.where((count > 0) & (count >= _BAND_COVERAGE * count.max()), count, np.nan)
    return np.stack([flux / count, np.sqrt(variance) / count])[np.newaxis]


def _response(rows: slice, rig: Spectrograph, *masters: np.ndarray) -> Response | None:
    if rig.lamp is None:
        return None
    return rig.lamp.response(rows, rig.wavelength, dict(zip(rig.lamp.stack.darks, masters, strict=True)))


def _correct(point: int, rows: slice, inside: np.ndarray, rig: Spectrograph, *shared: Any) -> CorrectedRows:
    """Correct one block. The darks and the response are read here unless the graph shares them among points."""
    response, darks = shared[0] if shared else None, shared[1:]
    masters = dict(zip(rig.signals[point].darks, darks, strict=True)) if darks else None
    return rig.correct(point, rows, inside, masters, response)


def _graph(rig: Spectrograph, mask: np.ndarray, blocks: Sequence[slice]) -> da.Array:
    name, lamp_darks = unique_name("spectra"), rig.lamp.stack.darks if rig.lamp else []
    stacks = [*rig.signals, *([rig.lamp.stack] if rig.lamp else [])]
    numbers = {darks: number for number, darks in enumerate({d: 0 for stack in stacks for d in stack.darks})}
    size = sum(np.prod(darks.frames[0].source.shape) for darks in numbers) + 2 * np.prod(stacks[-1].shape)
    rig_key = f"{name}-rig"
    tasks: dict[Any, Any] = {rig_key: (literal(rig),)}

    def masters(darks: Sequence[Darks], block: int) -> list[tuple]:
        own = {(f"{name}-dark", numbers[one], block): (partial(one.read, blocks[block]),) for one in darks}
        tasks.update(own)
        return list(own)

    for (point, stack), (block, rows) in product(enumerate(rig.signals), enumerate(blocks)):
        shared = []
        if len(rig.signals) > 1 and size <= _SHARED_VALUES:
            shared = [(f"{name}-response", block), *masters(stack.darks, block)]
            tasks[shared[0]] = (partial(_response, rows), rig_key, *masters(lamp_darks, block))
        tasks[name, point, block] = (partial(_correct, point, rows, mask[rows]), rig_key, *shared)
    return from_tasks(name, tasks, ((1,) * len(rig.signals), (1,) * len(blocks)), object)


def _mask(
    measurement: Measurement, rig: Spectrograph, findings: Findings
) -> tuple[np.ndarray, Beside | None]:
    """Find the sample, and the dark margin round it, in a bright point."""
    stack = rig.signals[point := bright_points(measurement)[0]]
    image, noise = np.ones(measurement.shape, np.float32), 0.0
    if is_seen := measurement.settings.sample.mask != "none" and min(measurement.shape) >= 8:
        image, clipped, noise = band_sum_image(stack, partial(rig.backgrounds.counts, point))
        image[clipped] = image.max()
    outline = find_outline(measurement, image, noise) if is_seen else None
    mask = choose_mask(measurement, image, noise, stack.first.label, findings, outline)
    return mask, None if outline is None else Beside.around(mask | outline, image, np.ones(mask.shape))


def corrected_cube(measurement: Measurement, findings: Findings) -> Cube:
    """Prepare the corrected spectra from a few rows of each kind of frame, and one bright point for the mask."""
    detector = Detector.of(measurement, findings)
    detector.check_darks(measurement.frames)
    rig = prepare_spectrograph(measurement, detector, findings)
    mask, beside = _mask(measurement, rig, findings)
    blocks = row_slices(rig.signals[0], measurement.settings.compute.chunk_rows)
    picture = partial(light_picture, detector, rig, mask)
    light = illumination(measurement, measurement.frames_of, picture, mask, findings)
    is_spot = light is not None and measurement.settings.sample.illumination == "laser"
    centre = centre_weights(light, mask) if light is not None and is_spot else None
    background, graph = background_of(detector.family(rig.signals[0].first)), _graph(rig, mask, blocks)
    return Cube(measurement, rig, mask, blocks, graph, background, detector.linearity, beside, light, centre)
