"""Each step of the analysis as a function of arrays in memory. None of them changes its input."""

from lumimage.calibration.camera.bad_pixels import hot_pixels
from lumimage.calibration.camera.dark import subtract_dark
from lumimage.calibration.camera.flat import correct_frame, flat_factor
from lumimage.calibration.camera.leak import subtract_leak
from lumimage.calibration.camera.linearity import fit_linearity
from lumimage.calibration.camera.repeats import average_frames
from lumimage.calibration.optics.halo import fit_scatter
from lumimage.calibration.rig.light import illumination_factor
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
    voltage_at_temperature,
)

__all__ = [
    "average_frames",
    "collection_from_vint",
    "correct_frame",
    "corrected_collection",
    "find_peak",
    "fit_decay",
    "fit_linearity",
    "fit_local_diode",
    "fit_planck",
    "fit_scatter",
    "fit_tail",
    "flat_factor",
    "hot_pixels",
    "illumination_factor",
    "odf_from_signal",
    "offset_from_signal",
    "rs_from_vint",
    "sample_mask",
    "subtract_dark",
    "subtract_leak",
    "thermal_voltage",
    "vint_from_signal",
    "vint_sigma_from_signal",
    "voc_sq",
    "voltage_at_temperature",
]
