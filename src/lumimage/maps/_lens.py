"""The check for lens distortion, for the analyses that take lengths and areas from the picture."""

import numpy as np

from lumimage.calibration.optics.lens import places_of
from lumimage.calibration.optics.lens_fit import fit_lens, working_bin
from lumimage.calibration.optics.lens_setup import distortion_figure
from lumimage.calibration.signal import Signal
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement

_AREA_TOLERANCE = (
    0.02  # Areas that differ less move a current density as little as a fault that gets no warning.
)
_SURE_SIGMAS = 4  # Cells are not laid quite straight, and that must not pass for a lens.
_FROM_LENGTHS = ("straightened", "network_j0", "network_loss", "network_current", "network_residual")


def check_lens(measurement: Measurement, signal: Signal, findings: Findings) -> None:
    """Warn if the sample's straight lines are bent enough to matter, and else say nothing. No frame is read."""
    if (small := signal.overview) is None:
        return
    shape = measurement.shape
    fit = fit_lens(small, shape, simple=True)
    if fit is None or abs(fit.lens.k1) < _SURE_SIGMAS * fit.sigma:
        return
    area, moved = fit.lens.effects(working_bin(shape) * places_of(np.isfinite(small)))
    if area < _AREA_TOLERANCE:
        return
    if measurement.settings.corrections.undoes_lens:
        found = f"With corrections.lens applied, straight lines on the sample still show {fit.lens}"
        cure = (
            'Check that the setting is for this lens (barrel is negative), or set corrections.lens = "grid".'
        )
    else:
        found = f"Straight lines on the sample are bent, as by a lens with {fit.lens}"
        cure = "Set corrections.lens = true; if the sample may itself be bent, calibrate with a checkerboard first."
        findings.results["lens_distortion"] = distortion_figure(fit.lens, fit.sigma)
    findings.warn(
        "lens-distortion",
        f"{found}. The area that a pixel shows then varies by {area:.1%} across the sample, and places are off by up "
        f"to {moved:.1f} pixels. That matters to areas and to the network fit, not to a pixel's voltage. {cure}",
        biases=_FROM_LENGTHS,
        cure=cure,
    )
