"""Each step of the analysis as a function of arrays in memory. None of them changes its input."""

from lumimage.calibration.camera.bad_pixels import hot_pixels
from lumimage.calibration.camera.dark import subtract_dark
from lumimage.calibration.camera.flat import correct_frame, flat_factor
from lumimage.calibration.camera.repeats import average_frames
from lumimage.calibration.sample.mask import sample_mask
from lumimage.physics.absorber.decay import fit_decay
from lumimage.physics.absorber.intensity import odf_from_signal
from lumimage.physics.absorber.peak import find_peak
from lumimage.physics.absorber.planck import fit_tail
from lumimage.physics.absorber.planck_fit import fit_planck
from lumimage.physics.absorber.radiative_limit import voc_sq
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.local_diode import fit_local_diode
from lumimage.physics.voltage import (
    collection_from_vint,
    corrected_collection,
    offset_from_signal,
    rs_from_vint,
    vint_from_signal,
    vint_sigma_from_signal,
)

__all__ = [
    "average_frames",
    "collection_from_vint",
    "correct_frame",
    "corrected_collection",
    "find_peak",
    "fit_decay",
    "fit_local_diode",
    "fit_planck",
    "fit_tail",
    "flat_factor",
    "hot_pixels",
    "odf_from_signal",
    "offset_from_signal",
    "rs_from_vint",
    "sample_mask",
    "subtract_dark",
    "thermal_voltage",
    "vint_from_signal",
    "vint_sigma_from_signal",
    "voc_sq",
]
