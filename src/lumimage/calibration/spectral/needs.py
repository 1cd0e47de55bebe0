"""How far a measurement is calibrated, from its tables and settings alone, and what the next step needs."""

from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import ABSOLUTE_SCALE
from lumimage.settings import Settings

ABSOLUTE_MAPS = ABSOLUTE_SCALE
_OR_A_UNIT = "; or spectral.unit for a calibrated file."


def stated_unit(frame: Frame, settings: Settings) -> str | None:
    """Give the unit of a signal or a blank that is calibrated already."""
    has_bands = len(frame.source.shape) == 3 or frame.wavelength_nm
    is_signal = frame.kind in ("signal", "blank")
    return (settings.spectral.unit or frame.source.unit) if is_signal and has_bands else None


def is_precalibrated(measurement: Measurement) -> bool:
    return any(stated_unit(frame, measurement.settings) for frame in measurement.frames_of("signal"))


def missing_for_spectra(measurement: Measurement) -> str | None:
    if not measurement.is_spectral:
        return "Needs spectra: a cube, a filter series with wavelength_nm, or text spectra."
    first = measurement.frames_of("signal")[0]
    if len(first.source.shape) == 3 and first.source.axis is None:
        return f"Needs the wavelength of each band, which {first.source.path.name} does not state."
    return None


def missing_for_lamp(measurement: Measurement) -> str | None:
    spectral = measurement.settings.spectral
    if measurement.frames_of("lamp") and (spectral.lamp_spectrum or spectral.lamp_temperature_K):
        return None
    return "lamp frames with spectral.lamp_spectrum or lamp_temperature_K"


def missing_for_laser(measurement: Measurement) -> str | None:
    spectral = measurement.settings.spectral
    if measurement.frames_of("laser") and (spectral.laser_flux_cm2_s or spectral.laser_power_mW):
        return None
    return "laser frames with spectral.laser_flux_cm2_s or laser_power_mW"


def missing_for_shape(measurement: Measurement) -> str | None:
    """Say what is lacking for the true shape of the spectrum, if anything."""
    if reason := missing_for_spectra(measurement):
        return reason
    lacking = None if is_precalibrated(measurement) else missing_for_lamp(measurement)
    return lacking and f"Needs a spectral calibration: {lacking}{_OR_A_UNIT}"


def missing_for_flux(measurement: Measurement) -> str | None:
    """Say what is lacking for spectra in absolute photon numbers, if anything."""
    if (reason := missing_for_spectra(measurement)) or is_precalibrated(measurement):
        return reason
    lacking = ", and ".join(filter(None, [missing_for_lamp(measurement), missing_for_laser(measurement)]))
    return f"Needs an absolute calibration: {lacking}{_OR_A_UNIT}" if lacking else None


def missing_for_plain_camera(measurement: Measurement) -> str | None:
    spectral = measurement.settings.spectral
    lamp_has_bands = any(len(f.source.shape) == 3 or f.wavelength_nm for f in measurement.frames_of("lamp"))
    has_response = spectral.camera_response or (lamp_has_bands and not missing_for_lamp(measurement))
    has_shape = spectral.emission_spectrum or isinstance(spectral.absorptance, str)
    lacking = [
        missing_for_laser(measurement),
        None if spectral.laser_wavelength_nm else "spectral.laser_wavelength_nm",
        None if has_response else "spectral.camera_response",
        None if has_shape else "spectral.emission_spectrum",
    ]
    return f"Needs an absolute calibration: {', '.join(filter(None, lacking))}." if any(lacking) else None
