"""Testing a detector with one steady lamp at several exposures, whether it takes images or spectra."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.dark import exposure_groups
from lumimage.calibration.camera.linearity import PERFECT, Linearity, linearity_from_levels
from lumimage.calibration.camera.noise import typical
from lumimage.io.calibration_file import stored_array
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement

FEWEST_EXPOSURES = 3
"""Two exposures cannot tell a bend from a shutter delay, or either from a lamp that changed."""
_LARGEST_ZERO_ERROR = 0.005
"""An offset of this share of the shortest flat moves Vint by 0.5 mV at the shortest exposure that the flats cover."""
Levels = Callable[[Frame], np.ndarray]
"""A function that gives the ``tile_levels`` of one frame."""


def is_tested(found: Linearity | None) -> bool:
    return found is not None and found.trusted and len(found.exposures) >= FEWEST_EXPOSURES


def _at_one_setting(flats: Sequence[Frame]) -> list[Frame]:
    """Choose the gain and filter with the most exposures, since an error in either would pass for a bend."""
    settings = dict.fromkeys((frame.gain or 1, frame.filter_OD or 0) for frame in flats)
    sorts = ([one for one in flats if (one.gain or 1, one.filter_OD or 0) == own] for own in settings)
    return max(sorts, key=lambda own: len(exposure_groups(own)), default=[])


def flat_series(flats: Sequence[Frame], levels: Levels) -> np.ndarray | None:
    """Give a row per exposure: the exposure, the tiles' counts and their variances. None with one exposure."""
    if len(groups := exposure_groups(_at_one_setting(flats))) < 2:
        return None
    rows = []
    for group in groups:
        counts, variance = np.mean([levels(frame) for frame in group], axis=0)
        rows.append([group[0].seconds, *counts, *variance / sum(frame.averaged for frame in group)])
    return np.array(rows)


def find_linearity(
    measurement: Measurement,
    flats: Sequence[Frame],
    levels: Levels,
    findings: Findings,
    on_sample: Linearity | None = None,
    zero_error: float = 0.0,
) -> tuple[Linearity | None, Linearity]:
    """Fit the detector's response, and give it with the part of it that the settings ask to correct.

    ``zero_error`` is the offset in counts that may be left in the ``flats``, where it would pass for a shutter delay.
    If they have too few exposures, the series of a stored calibration is used. ``on_sample`` replaces both.
    """
    if on_sample:
        findings.assume(
            f"One steady point of the sample, taken at {len(on_sample.exposures)} exposures, gives the camera's "
            "linearity and its shutter's delay."
        )
        return on_sample, _as_asked(on_sample, measurement)
    series, stored = None, measurement.settings.calibration.file
    if stored and len(exposure_groups(flats)) < FEWEST_EXPOSURES:
        series = stored_array(Path(stored), "flat_series", measurement.shape)
    if series is None and np.isfinite(zero_error) and (own := flat_series(flats, levels)) is not None:
        shortest = typical(own[:1, 1:].reshape(2, -1)[:1])
        series = None if zero_error and zero_error > _LARGEST_ZERO_ERROR * shortest else own
    found = (
        None
        if series is None
        else linearity_from_levels(series[:, 0], series[:, 1:].reshape(len(series), 2, -1))
    )
    if found is None:
        return None, PERFECT
    name = "lamp frames" if flats and flats[0].kind == "lamp" else "flats"
    if not found.trusted:
        findings.warn(
            "flats-disagree",
            f"The {name} at {len(found.exposures)} exposures differ by {found.misfit:.1%} from what one steady lamp "
            "gives. Either the lamp changed, or they are too few to fit the camera's linearity and shutter, so "
            f"neither is corrected. Take {name} at five or more exposures without touching the lamp.",
        )
    elif found.bend or found.delay_s:
        findings.assume(
            f"The {name} at {len(found.exposures)} exposures are taken to show one steady lamp. They give the "
            "camera's linearity and its shutter's delay."
        )
    return found, _as_asked(found, measurement)


def _as_asked(found: Linearity, measurement: Measurement) -> Linearity:
    corrections = measurement.settings.corrections
    applied = found if corrections.linearity else replace(found, bend=())
    return applied if corrections.shutter else replace(applied, delay_s=0.0)
