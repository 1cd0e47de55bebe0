"""Calibrating the camera from a measurement's dark and flat frames."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lumimage.calibration.camera.bad_pixels import hot_pixels
from lumimage.calibration.camera.black_level import BlackLevel, black_level
from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.dark import DarkModel, at_nearest_gain, is_pair
from lumimage.calibration.camera.flat import flat_factor
from lumimage.calibration.camera.flat_series import find_linearity
from lumimage.calibration.camera.linearity import tile_levels
from lumimage.calibration.camera.noise import (
    ROUNDING_VARIANCE,
    Noise,
    floor_from_neighbours,
    gain_from_pair,
    typical,
)
from lumimage.calibration.camera.sample_series import sample_linearity
from lumimage.errors import InputError
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame, Kind
from lumimage.model.measurement import Measurement

_HOT_COUNTS = 20  # A smaller excess is subtracted well enough, however quiet the camera.
_SIZEABLE_SHARE = 0.02  # More lost pixels than this are no longer a few dead ones.


def images_of(measurement: Measurement, kind: Kind) -> list[Frame]:
    return [frame for frame in measurement.frames_of(kind) if len(frame.source.shape) == 2]


def calibrate_camera(measurement: Measurement, findings: Findings, bright: Sequence[Frame] = ()) -> Camera:
    """Calibrate the camera from the dark and flat frames, which are read one at a time.

    ``bright`` are the frames of a well-lit point. They are read only for noise figures that nothing else gives.
    """
    darks, flats = images_of(measurement, "dark"), images_of(measurement, "flat")
    corrections = measurement.settings.corrections
    exposures = sorted(frame.seconds for frame in measurement.frames if frame.kind != "dark")
    settings, darks = measurement.settings.camera, darks if corrections.dark else []
    if base := at_nearest_gain(darks, 1.0):
        background = DarkModel.from_frames(base, exposures, settings.read_noise_counts)
    else:
        background = DarkModel.from_level(
            black_level(measurement) if corrections.dark else None, measurement.shape
        )
    _describe_background(measurement, background, exposures, findings)
    whole = all(frame.source.dtype.kind != "f" or frame.source.linearized for frame in bright)
    rounding = ROUNDING_VARIANCE if whole else 0.0
    measured = next((floor for floor in background.floors if np.isfinite(floor)), background.scatter)
    if bright and not background.groups:
        clamp = background.clamp
        measured = (
            clamp.sigma**2
            if clamp
            else floor_from_neighbours(Exposure.read(bright[0], keep=True).raw, darkest_only=True)
        )
    camera = Camera(
        background=background,
        factor=np.broadcast_to(np.float32(1), measurement.shape),
        flags=np.zeros(measurement.shape, np.uint8),
        read_variance=float(np.fmax(measured, rounding)),
        dark_current=0.0 if background.current is None else max(typical(background.current), 0.0),
        gain=settings.gain_e_per_count,
        saturation=settings.saturation_counts,
    )
    if background.longest is not None:
        camera = _without_hot_pixels(camera, background.longest, whole)
    camera = _with_other_gains(camera, measurement, darks, findings)
    levels = partial(flat_levels, camera)
    own = sample_linearity(measurement, levels, camera) if background.groups else None
    found, response = find_linearity(measurement, flats, levels, findings, own, background.zero_error)
    camera = replace(camera, linearity=found, linearises=bool(response.bend), delay_s=response.delay_s)
    if camera.gain is None:
        camera = replace(camera, gain=_estimated_gain(camera, flats, bright, findings))
    if camera.gain and settings.read_noise_e is not None:
        camera = replace(camera, read_variance=(settings.read_noise_e / camera.gain) ** 2 + rounding)
    if flats and corrections.flat:
        camera = _with_flat(camera, flats, findings)
    else:
        findings.assume("No flat frame is used, so the camera is taken as equally sensitive everywhere.")
    findings.results["bad_pixels"] = KeyFigure(int(np.count_nonzero(camera.flags)), "Hot and dead pixels")
    return camera


def _with_other_gains(
    camera: Camera, measurement: Measurement, darks: Sequence[Frame], findings: Findings
) -> Camera:
    """Give the camera the background of each further gain that has darks, and name the gains that have none."""
    if not darks:
        return camera
    others, taken = {}, {frame.amplification for frame in darks}
    for gain in taken - {camera.background.groups[0][0].amplification}:
        exposures = [frame.seconds for frame in measurement.frames if frame.amplification == gain]
        background = DarkModel.from_frames(at_nearest_gain(darks, gain), exposures)
        floor = next((floor for floor in background.floors if np.isfinite(floor)), background.scatter)
        own = replace(camera, background=background, read_variance=float(np.fmax(floor, 0)), dark_current=0.0)
        others[gain] = (
            _without_hot_pixels(own, background.longest, True) if background.longest is not None else own
        )
    if lacking := {
        one.gain or 1.0 for one in measurement.frames_of("signal") if one.amplification not in taken
    }:
        findings.assume(
            f"No dark frame has the gain {', '.join(f'{gain:.4g}' for gain in sorted(lacking))}. Those of the nearest "
            "gain are subtracted, with their dark current amplified if they have two exposures. The read noise is "
            "taken as the same number of electrons."
        )
    return replace(camera, other_gains=others)


def _describe_black(black: BlackLevel, findings: Findings) -> None:
    if black.origin == "stated":
        findings.assume(
            f"With no dark frame, camera.offset_counts ({black.counts:g}) is subtracted from every pixel."
        )
        return
    origin = {
        "margin": "the flat margin round the sample",
        "fixed point": "the level that stays the same while the sample brightens or fades",
        "exposures": "one point at several exposures",
    }[black.origin]
    findings.results["offset_counts"] = KeyFigure(
        black.counts, "Estimated camera offset", "counts", black.error
    )
    findings.warn(
        "no-dark",
        f"There is no dark frame, so the camera's offset is taken from {origin}: {black.counts:.1f} ± "
        f"{black.error:.2g} counts. Hot pixels stay in. Add frames with no bias and no light (kind = dark), "
        "or set camera.offset_counts.",
    )


def _describe_background(
    measurement: Measurement, background: DarkModel, exposures: Sequence[float], findings: Findings
) -> None:
    if (black := background.black) and (black.counts or black.origin == "stated"):
        _describe_black(black, findings)
        return
    if not background.groups:
        left = (
            "only the files' black level was subtracted. Any dark current"
            if all(frame.source.black_subtracted for frame in measurement.frames)
            else "no background was subtracted. Any camera offset"
        )
        cause, cure = (
            (
                "There is no dark frame",
                "Add frames with no bias and no light (kind = dark), or set camera.offset_counts.",
            )
            if measurement.settings.corrections.dark
            else ("The dark frames are switched off", "Set corrections.dark = true.")
        )
        findings.warn(
            "no-dark",
            f"{cause}, so {left} or stray light makes dim pixels and dim points read too high. {cure}",
        )
        return
    taken = background.exposures
    listed = ", ".join(f"{seconds:g}" for seconds in taken[:6]) + (", ..." if len(taken) > 6 else "")
    unmatched = [seconds for seconds in exposures if background.match(seconds) is None]
    sentence = f"The background comes from {sum(background.counts)} dark frame(s) at {listed} s"
    if not unmatched:
        findings.assume(f"{sentence}, averaged and matched by exposure.")
    elif len(taken) > 1:
        findings.assume(
            f"{sentence}. Where none has a frame's exposure, offset plus dark current is fitted per pixel."
        )
    else:
        findings.assume(f"{sentence}, subtracted unscaled from every frame.")
    if not background.covers(exposures):
        findings.warn(
            "dark-exposure-mismatch",
            f"The dark frames ({listed} s) do not cover exposures of {unmatched[0]:g} to {unmatched[-1]:g} s, so "
            "the dark current there is uncertain. Add dark frames at the shortest and the longest exposure.",
        )


def _without_hot_pixels(camera: Camera, longest: np.ndarray, whole: bool) -> Camera:
    background = camera.background
    hot = hot_pixels(longest, _HOT_COUNTS if whole else 1e-3 * abs(typical(longest)))
    for plane in (background.offset, background.current, *background.masters.values()):
        if plane is not None and not (finite := np.isfinite(plane)).all():
            hot |= ~finite
            plane[~finite] = 0
    background.longest = None
    return camera.without(hot, Flag.BAD_PIXEL)


def flat_levels(camera: Camera, flat: Frame, left_out: np.ndarray | bool = False) -> np.ndarray:
    """Give the ``tile_levels`` of a flat, with its background subtracted but its response left as it is."""
    net = replace(camera, linearises=False).net_counts(Exposure.read(flat))[0]
    gain, floor = flat.amplification, camera.floor_of([Exposure.of(flat)])
    return tile_levels(
        net * np.float32(gain),
        camera.unusable | left_out,
        Noise(floor * gain**2, (camera.gain or 1.0) / gain),
    )


def _estimated_gain(
    camera: Camera, flats: Sequence[Frame], bright: Sequence[Frame], findings: Findings
) -> float | None:
    for name, frames in (("flat", flats[:2]), ("signal", bright[:2])):
        if not is_pair(frames):
            continue
        first, second = (camera.net_counts(Exposure.read(frame))[0] for frame in frames)
        if gain := gain_from_pair(first, second, camera.frame_floor(frames[0].seconds)):
            findings.assume(
                f"The gain, {gain:.3g} electrons per count, is estimated from two repeated {name} frames."
            )
            findings.results["gain_e_per_count"] = KeyFigure(gain, "Estimated gain", "e/count")
            return gain
    return None


def _with_flat(camera: Camera, flats: Sequence[Frame], findings: Findings) -> Camera:
    average, seconds = camera.average(flats)
    clipped = camera.share(np.isnan(average.rate))
    counts = average.rate * average.seconds
    np.copyto(average.rate, np.nan, where=camera.unusable)
    noise = Noise(camera.floor(seconds), camera.gain)
    factor = flat_factor(average.rate)
    dead = np.isnan(factor)
    if dead.mean() > 0.9 or typical(np.where(dead, np.nan, counts)) < 3 * noise.detection_limit:
        raise InputError(
            f"The flat frames ({flats[0].label}, ...) are saturated or hold next to no light. "
            "Retake them at about half the camera's range, or remove them from the frame table."
        )
    if dead.mean() > _SIZEABLE_SHARE:
        cause = "saturated" if clipped > _SIZEABLE_SHARE else "dark"
        findings.warn(
            "flat-incomplete", f"{dead.mean():.0%} of the flat field is {cause}; those pixels have no value."
        )
    findings.assume(
        f"The flat field is the mean of {len(seconds)} frame(s), less their background, scaled to a mean of 1."
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        flat_variance = np.asarray(noise(counts) / np.square(counts), np.float32)
    factor[dead] = 0
    return replace(camera, factor=factor, flat_variance=flat_variance).without(dead, Flag.BAD_PIXEL)
