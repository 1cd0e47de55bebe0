"""Testing the camera with the sample in place of a lamp: one steady operating point at several exposures."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.dark import exposure_groups, is_pair
from lumimage.calibration.camera.flat_series import FEWEST_EXPOSURES, flat_series, is_tested
from lumimage.calibration.camera.linearity import FLICKER, Linearity, linearity_from_levels
from lumimage.calibration.camera.noise import thinned
from lumimage.io.calibration_file import StoredSource
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement

_FEWEST_EXPOSURES = 5  # This leaves two to spare beside the brightness, a bend and a shutter delay.
_MOST_DRIFT = 3 * FLICKER
"""The first and the last frame must agree to this share, or a drift of the sample could pass for a bend."""
_BRIGHT_SHARE = 0.5
"""Only pixels above this share of the brightest count, since a tile that mixes levels would blur the bend."""


def sample_linearity(
    measurement: Measurement, levels: Callable[..., np.ndarray], camera: Camera
) -> Linearity | None:
    """Fit the camera's response to a point that begins and ends with one exposure, and has several between.

    It is None without such a point, if that was not steady, or if the measurement has a flat series of its own.
    ``levels`` gives the ``tile_levels`` of a frame, without the pixels ``left_out``.
    """
    flats = [one for one in measurement.frames_of("flat") if not isinstance(one.source, StoredSource)]
    frames = next((point.frames for point in measurement.points if _is_series(point.frames)), None)
    if frames is None or len(exposure_groups(flats)) >= FEWEST_EXPOSURES:
        return None
    image = replace(camera, linearises=False).net_counts(Exposure.read(frames[0]))[0]
    peak = np.percentile(np.nan_to_num(thinned(image)), 99.5)
    own = partial(levels, left_out=~(image > _BRIGHT_SHARE * peak))
    first, last = own(frames[0])[0], own(frames[-1])[0]
    known = np.isfinite(first + last)
    if not known.any() or not abs(np.median(last[known] / first[known]) - 1) <= _MOST_DRIFT:
        return None
    if (series := flat_series(frames, own)) is None:
        return None
    found = linearity_from_levels(series[:, 0], series[:, 1:].reshape(len(series), 2, -1))
    return found if is_tested(found) else None


def _is_series(frames: Sequence[Frame]) -> bool:
    are_images = len(frames[0].source.shape) == 2 and len({one.wavelength_nm for one in frames}) == 1
    return (
        are_images and is_pair([frames[0], frames[-1]]) and len(exposure_groups(frames)) >= _FEWEST_EXPOSURES
    )
