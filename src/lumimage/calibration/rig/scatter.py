"""Setting up the correction for scatter, and measuring the scatter that is left."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.noise import thinned, thinning_step
from lumimage.calibration.optics.halo import Grid, Halo, fit_scatter, thinned_without
from lumimage.calibration.optics.psf import Deconvolution
from lumimage.calibration.rig.attribution import Share
from lumimage.calibration.rig.backgrounds import LEAVE_A_MARGIN, NO_MARGIN, SCATTER
from lumimage.calibration.rig.readings import TOLERANCE, Readings, spread
from lumimage.errors import InputError
from lumimage.io.calibration_file import stored_array
from lumimage.io.formats import open_source
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels
from lumimage.model.verdicts import EVERY_MAP
from lumimage.settings import Settings

_DIMMER_V = 0.08  # A point this much lower gives under 5 % of the light.
_CHECKING_SIZE = 256  # Scatter is checked on a picture of this many pixels a side, for speed.
_COARSE_SHORTFALL = 4  # That picture showed a third of the effect on a cracked module, and more on others.
_FAINT_GLOW = 2.5e-3
"""A glow beside the sample that is under this share of its brightness moves no pixel by the tolerance."""
_MOST_SCATTER = 0.75  # A kernel that scatters more of the light is taken for a failed fit.
_ALL_SCATTER = (
    3.0  # If the logarithm moves further, under 5 % of the light is left, which the kernel cannot resolve.
)
_SET_EDGE = 'Set corrections.psf = "edge", which finds the scatter from that glow and undoes it.'
_CLEAN_OPTICS = (
    "Scatter is not undone in spectra: clean the optics, and keep the stage round the sample black."
)
_MEASURE_PSF = "Take an image of a point source, less its dark frame, and name it as corrections.psf."


@dataclass(frozen=True, eq=False)
class Glow:
    """Where to look for scatter: a bright point, and the outline of all that glows in it."""

    point: int
    outline: np.ndarray
    has_substrate: bool = False
    """Whether a part of it is not contacted. A dim point would then cancel that part's scatter too."""

    def picture(self, measurement: Measurement, camera: Camera) -> tuple[np.ndarray, bool]:
        """Give the bright point's image, and whether a dim point was subtracted to cancel leak and stray light."""

        def rate(index: int) -> np.ndarray:
            frame = measurement.points[index].frames[0]
            return camera.correct_repeats([Exposure.read(frame)], [frame.seconds]).rate

        dim = None if self.has_substrate else dim_partner(measurement, self.point)
        return (rate(self.point), False) if dim is None else (rate(self.point) - rate(dim), True)


def scatter_effect(seen: np.ndarray, restored: np.ndarray, outline: np.ndarray) -> float:
    """Tell how far scatter moves the signal's logarithm, from a picture and the ``thinned`` one without scatter.

    The very rim is left out, since any lens blurs that.
    """
    reach, inner = -(-max(outline.shape) // _CHECKING_SIZE), outline
    for axis, size in enumerate(outline.shape):
        places = np.arange(0, size, thinning_step(outline)) + np.arange(-reach, reach + 1)[:, np.newaxis]
        inner = np.asarray(inner.take(places, axis, mode="clip").all(axis))
    before, after = thinned(seen)[inner.ravel()], restored[inner.ravel()]
    # In the darkest pixels the ratio is all noise.
    lit = before > 0.02 * np.nanmax(before, initial=0)
    return spread(np.log((after[lit] / before[lit]).clip(min=0.01)))


def scatter_size(readings: Readings, effect: float) -> str:
    """Put a ``scatter_effect`` into words that follow "moves by"."""
    if effect > _ALL_SCATTER:
        return f"over {readings.millivolts(_ALL_SCATTER)} in the dark parts, where it may be all of the light"
    size = readings.millivolts(effect) + readings.as_resistance(effect)
    return f"up to {size} in 95 % of the pixels, and by more at edges and dark spots"


def dim_partner(measurement: Measurement, point: int) -> int | None:
    """Find the point of lowest voltage at the same light level; None unless it is far dimmer."""
    voltage = np.nan_to_num(measurement.cell_voltage, nan=np.inf)
    level = next((level for level in light_levels(measurement.suns) if point in level), np.array([point]))
    lowest = int(level[voltage[level].argmin()])
    return lowest if voltage[lowest] < voltage[point] - _DIMMER_V < np.inf else None


def _fitted(picture: np.ndarray, is_difference: bool, outline: np.ndarray) -> Halo | None:
    """Fit the scatter's kernel; None if none explains the glow."""
    try:
        halo = fit_scatter(picture, outline, even_background=not is_difference)
    except ValueError:
        return None
    return halo if halo.share < _MOST_SCATTER else None


def effect_left(measurement: Measurement, camera: Camera, glow: Glow) -> float:
    """Measure the scatter that ``camera`` leaves, as ``scatter_effect`` does.

    A coarse picture can rule scatter out. It cannot give its size, since it hides the narrow dark lines that change
    most, so that comes from the very kernel and pixels that the correction would use.
    """
    picture, is_difference = glow.picture(measurement, camera)
    grid = Grid(picture.shape, _CHECKING_SIZE)
    seen, outline = grid.binned(picture), grid.binned(glow.outline) > 0.25
    halo = _fitted(seen, is_difference, outline)
    coarse = scatter_effect(seen, thinned_without(halo, seen), outline) if halo else np.nan
    if grid.step == 1 or coarse < TOLERANCE / _COARSE_SHORTFALL:
        return coarse
    halo = _fitted(picture, is_difference, glow.outline)
    return scatter_effect(picture, thinned_without(halo, picture), glow.outline) if halo else coarse


def edge_correction(
    measurement: Measurement, sensor: Camera, glow: Glow | None, findings: Findings
) -> Halo | None:
    """Fit the kernel that ``corrections.psf = "edge"`` asks for. ``glow`` is None if the sample has no margin."""
    halo = _fitted(*glow.picture(measurement, sensor), glow.outline) if glow else None
    if glow is None or halo is None:
        cause = NO_MARGIN if glow is None else "No kernel explains the glow beside the sample"
        findings.warn(
            "scatter-not-corrected",
            f'{cause}, so corrections.psf = "edge" could not find the scatter, and none is undone. {LEAVE_A_MARGIN}',
        )
        return None
    findings.assume(
        f"The glow beside the sample in {measurement.points[glow.point].frames[0].label} shows that "
        f"{halo.share:.0%} of the light is scattered. That is undone, with one radial kernel for all pixels."
    )
    return halo


def read_psf(path: Path, shape: tuple[int, int]) -> np.ndarray:
    stored = stored_array(path, "psf", shape)
    return open_source(path, Settings()).read(0) if stored is None else stored


def file_correction(path: Path, shape: tuple[int, int], findings: Findings) -> Halo | Deconvolution:
    """Build the correction for scatter from an image of a point source, or from what a stored calibration holds."""
    if (profile := stored_array(path, "halo", shape)) is not None:
        halo = Halo(profile[0], profile[1], shape)
        findings.assume(
            f"Scatter of {halo.share:.0%} of the light is undone, with the kernel in {path.name}."
        )
        return halo
    psf = read_psf(path, shape)
    try:
        deconvolution = Deconvolution.from_psf(psf, shape)
    except ValueError as error:
        raise InputError(f"The point-spread function {path.name} cannot be used: {error}.") from None
    rim = np.concatenate([psf[0], psf[-1], psf[:, 0], psf[:, -1]])
    if min(psf.shape) > 8 and np.median(rim) * psf.size > 0.3 * psf.sum(dtype=float):
        cure = "Subtract a dark frame from the point-spread function."
        findings.warn(
            "psf-background",
            f"Much of the light in {path.name} is an even background, which is now undone as if it were scatter. "
            f"{cure}",
            EVERY_MAP,
            cure,
        )
    findings.assume(
        f"Scatter is undone with {path.name}, which raises the noise {np.sqrt(deconvolution.noise_gain):.2g} times."
    )
    return deconvolution


def check_scatter(
    readings: Readings, share: Share | None, undone: bool, fit: Callable[[], float] | None, findings: Findings
) -> None:
    """Judge the scatter's ``share`` of the glow beside the sample. ``fit`` measures its effect with a kernel."""
    if share is None:
        if undone:
            findings.check(SCATTER, "sound", "Scatter is undone with a measured kernel.")
        else:
            reason = f"{NO_MARGIN}, so the check for scattered light could not be made."
            findings.check(SCATTER, "unchecked", reason, cure=LEAVE_A_MARGIN)
        return
    from_edge = readings.measurement.settings.corrections.psf == "edge"
    cure = _CLEAN_OPTICS if readings.measurement.is_spectral else _MEASURE_PSF if from_edge else _SET_EDGE
    # The share is the same at all points, unless a substrate glows on while the cell is dim.
    worst = int(np.where(readings.visible, abs(readings.share(share.error)), -1).argmax())
    beside, possible = (float(readings.share(part)[worst]) for part in (share.found, share.error))
    effect = 2 * abs(beside)
    if fit and beside > _FAINT_GLOW and np.isfinite(fitted := fit()):
        # The kernel misses an even veil if no dim point tells that from a background.
        effect = max(fitted, beside / 2)
    readings.leave(findings, SCATTER, share.error)
    size = scatter_size(readings, effect)
    if effect > TOLERANCE:
        seen_there = "A glow beside the sample" if beside > 0 else "The margin, darker than black,"
        verdict = "light is scattered in the camera" if beside > 0 else "more scatter is undone than there is"
        findings.warn(
            SCATTER,
            f"{seen_there} follows the sample's brightness, at {100 * abs(beside):.2g} % of it: {verdict}. That "
            f"moves Vint or QFLS by {size}. {cure}",
            EVERY_MAP,
            cure,
        )
    elif abs(possible - beside) > TOLERANCE:
        reason = "These points cannot tell whether the light beside the sample holds scatter."
        findings.check(SCATTER, "unchecked", reason, cure="Add a far dimmer point at the same light level.")
    else:
        findings.check(SCATTER, "sound", f"Scatter moves Vint or QFLS by {size}.", cure=cure)
