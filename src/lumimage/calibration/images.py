"""The lazy signal of a series of plain images. One task reads and corrects one operating point."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import literal
from numpy.typing import DTypeLike

from lumimage.calibration.camera.camera import Corrected
from lumimage.calibration.camera.flat_series import is_tested
from lumimage.calibration.camera.sampling import row_bands
from lumimage.calibration.imager import Imager, prepare_rig
from lumimage.calibration.rig.quality import QUALITY_COLUMNS, frame_quality
from lumimage.calibration.rig.report import Rig, report_rig
from lumimage.calibration.signal import Image, Signal, Unmasked
from lumimage.compute.boxed import Part, chunk_tasks
from lumimage.compute.lazy import from_tasks, labelled, unique_name
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.physics.blocks import row_blocks
from lumimage.physics.images import bounding_box

_KEPT_PIXELS = 1 << 23
"""Larger points are read again when a calibration asks twice, since two of them would take 150 MB."""


def image_signal(measurement: Measurement, findings: Findings) -> Signal:
    imager, rig = prepare_rig(measurement, findings)
    if any(len(point.frames) > 1 for point in measurement.points):
        findings.assume(
            "Repeats are averaged. At each pixel, one more than 5 sigma above the others is left out."
        )
    findings.assume("A pixel whose signal is less than three times its noise has no value.")
    return signal_of(measurement, imager, rig)


def signal_of(measurement: Measurement, imager: Imager, rig: Rig) -> Signal:
    """Set up the signal that a prepared imager gives. No frame is read."""
    points = measurement.points
    # The imager is a task of its own, so that a cluster sends it to each worker once.
    imager_key, name = unique_name("imager"), unique_name("correct")
    tasks = {(name, i): (partial(_read, point.frames), imager_key) for i, point in enumerate(points)}
    corrected = from_tasks(name, {**tasks, imager_key: (literal(imager),)}, ((1,) * len(points),), object)
    bands = row_bands(measurement.shape, measurement.settings.compute.chunk_rows)
    heights = tuple(rows.stop - rows.start for rows in bands)

    chunks = (*corrected.chunks, heights, measurement.shape[1:])

    def planes(field: str, dtype: DTypeLike) -> xr.DataArray:
        own = unique_name(field)
        blocks = {
            (own, i, band, 0): (partial(_field, field, rows), (name, i))
            for i in range(len(points))
            for band, rows in enumerate(bands)
        }
        return labelled(from_tasks(own, blocks, chunks, dtype, [corrected]))

    def variance() -> xr.DataArray:
        own, blocks, box = unique_name("variance"), dict[Any, Any](), bounding_box(imager.mask)
        for band, (rows, part) in enumerate(zip(bands, Part.of_bands(box, chunks), strict=True)):
            window = slice(rows.start + part.rows.start, rows.start + part.rows.stop), box[1]
            for i in range(len(points)):
                task = partial(_variance, window), (name, i), imager_key
                blocks |= chunk_tasks((own, i, band, 0), part, np.float32, task)
        return labelled(from_tasks(own, blocks, chunks, np.float32, [corrected]))

    def numbers(part: Callable[..., np.ndarray], chunks: tuple, *shared: str) -> da.Array:
        own, first = unique_name(part.__name__.strip("_")), [0] * (len(chunks) - 1)
        blocks = {(own, i, *first): (part, (name, i), *shared) for i in range(len(points))}
        return from_tasks(own, blocks, chunks, float, [corrected])

    repeats, shaded = tuple(len(point.frames) for point in points), imager.shaded

    @lru_cache(maxsize=2 if np.prod(measurement.shape) <= _KEPT_PIXELS else 0)
    def image(index: int) -> Image:
        point = imager.read(points[index].frames)
        return Image(point.rate, partial(imager.camera.variance, point), point.flags)

    return Signal(
        rate=planes("rate", np.float32),
        variance=variance(),
        flags=planes("flags", np.uint8),
        mean=numbers(_mean, corrected.chunks),
        mean_variance=numbers(_mean_variance, corrected.chunks, imager_key),
        mask=imager.mask,
        image=image,
        shaded=shaded,
        with_shaded=partial(_with_shaded, measurement, imager, rig) if shaded.any() else None,
        unmasked=partial(_unmasked, measurement, imager, rig),
        flat_variance=imager.camera.flat_variance,
        overview=rig.overview,
        illumination=rig.illumination,
        response_tested=is_tested(rig.sensor.linearity),
        noise_known=imager.camera.gain is not None,
        quality=numbers(_quality, (repeats, (len(QUALITY_COLUMNS),)), imager_key),
        report_quality=partial(report_rig, measurement, rig, imager.camera),
    )


def _with_shaded(measurement: Measurement, imager: Imager, rig: Rig) -> Signal:
    return signal_of(measurement, imager.with_shaded(rig.whole), rig)


def _unmasked(measurement: Measurement, imager: Imager, rig: Rig) -> Unmasked:
    key, name, points = unique_name("imager"), unique_name("unmasked"), measurement.points
    tasks = {(name, i, 0, 0): (partial(_whole_frame, point.frames), key) for i, point in enumerate(points)}
    chunks = ((1,) * len(points), *((size,) for size in measurement.shape))
    rate = from_tasks(name, {**tasks, key: (literal(Imager(rig.whole)),)}, chunks, np.float32)
    return Unmasked(rate, imager.camera.flags & Flag.OUTSIDE.value == 0)


def _whole_frame(frames: Sequence[Frame], imager: Imager) -> np.ndarray:
    point = _read(frames, imager)
    for rows in row_blocks(point.rate.shape):
        rate, flags = point.rate[rows], point.flags[rows]
        rate[:] = np.where(flags & Flag.BELOW_NOISE.value != 0, np.float32(0), rate)
        np.copyto(rate, np.inf, where=flags & Flag.SATURATED.value != 0)
    return point.rate[np.newaxis]


def _read(frames: Sequence[Frame], imager: Imager) -> Corrected:
    with np.errstate(all="ignore"):
        return imager.read(frames)


def _field(field: str, rows: slice, point: Corrected) -> np.ndarray:
    return getattr(point, field)[np.newaxis, rows]


def _variance(window: Any, point: Corrected, imager: Imager) -> np.ndarray:
    with np.errstate(all="ignore"):
        return imager.camera.variance(point, window)[np.newaxis]


def _mean(point: Corrected) -> np.ndarray:
    return np.array([point.mean])


def _mean_variance(point: Corrected, imager: Imager) -> np.ndarray:
    camera = imager.camera
    count = camera.usable_count * (1 - point.frames[:, 1].min())
    # Enough rows to meet some thousand pixels of the sample, and twenty rows of a square one.
    rows = slice(None, None, int(np.sqrt(count) / 20) | 1 if count > 4000 else 1)
    with np.errstate(all="ignore"):
        variance = camera.variance(point, rows)
        known = np.isfinite(variance)
        return np.array([variance.sum(where=known, dtype=float) / known.sum() / count])


def _quality(point: Corrected, imager: Imager) -> np.ndarray:
    with np.errstate(all="ignore"):
        return frame_quality(point, imager.camera)
