"""The spectral step: a lamp of known spectrum gives the photons per count of each band and pixel."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lumimage.calibration.camera.dark import Darks
from lumimage.calibration.spectral.axis import same_bands, span
from lumimage.calibration.spectral.detector import Detector
from lumimage.calibration.spectral.stack import Stack, pixel_mean
from lumimage.errors import InputError
from lumimage.io.curves.lamp import read_lamp
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiometry import black_body_flux
from lumimage.physics.blocks import row_blocks
from lumimage.settings import Settings

_LEAST_SIGNAL_TO_NOISE = 10  # A noisier band would move the flux by over 10 %.
_LEAST_RESPONSE = 0.01
"""Below this share of the pixel's best response, stray light in the spectrograph rivals the lamp."""
_SIZEABLE_SHARE = 0.02  # More lost values than this are no longer a few hot pixels.


class Response(NamedTuple):
    factor: np.ndarray
    """Photons per nm for one count per second, on the lamp's scale. NaN where it is not known."""
    variance: np.ndarray
    """The variance of ``factor``, relative to its square."""


@dataclass(frozen=True, eq=False)
class Lamp:
    stack: Stack
    photons: np.ndarray
    """The lamp's photons per nm in each band, on the scale of a typical band's counts; NaN beyond the certificate."""

    @property
    def known(self) -> np.ndarray:
        return self.stack.wavelength[np.isfinite(self.photons)]

    def around(self, wavelength: np.ndarray) -> "Lamp":
        """Keep only the bands from which the response at those falling wavelengths is interpolated."""
        first, last = np.searchsorted(-self.stack.wavelength, -wavelength[[0, -1]]).tolist()
        bands = slice(max(first - 1, 0), last + 1)
        return Lamp(self.stack.part(bands), self.photons[bands])

    def response(
        self, rows: slice, wavelength: np.ndarray, masters: Mapping[Darks, np.ndarray] | None = None
    ) -> Response:
        counts, photons = self.stack.read(rows, masters), self.photons.astype(np.float32)
        sensitivity, variance = counts.rate, counts.variance
        with np.errstate(all="ignore"):
            for block in row_blocks(variance.shape):
                own = sensitivity[block]
                variance[block] /= np.square(own)
                is_seen = (own > 0) & (variance[block] < _LEAST_SIGNAL_TO_NOISE**-2)
                own /= photons
                np.copyto(own, np.nan, where=~is_seen)
                np.copyto(own, np.nan, where=own < _LEAST_RESPONSE * np.fmax.reduce(own, -1, keepdims=True))
            if not same_bands(self.stack.wavelength, wavelength):
                sensitivity, variance = (self._on(wavelength, values) for values in (sensitivity, variance))
            return Response(np.reciprocal(sensitivity, out=sensitivity), variance)

    def typical_factor(self, wavelength: np.ndarray) -> np.ndarray:
        """Average the response's ``factor`` over the pixels in the middle."""
        return pixel_mean(self.response(self.stack.middle, wavelength).factor)

    def _on(self, wavelength: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Interpolate between the lamp's own bands, and never beyond them."""
        own = self.stack.wavelength
        place = np.interp(-wavelength, -own, np.arange(own.size), left=np.nan, right=np.nan)
        lower, upper = (np.nan_to_num(rounded(place)).astype(int) for rounded in (np.floor, np.ceil))
        share = (place - lower).astype(np.float32)
        return np.ascontiguousarray(values[..., lower] * (1 - share) + values[..., upper] * share)


def prepare_lamp(stack: Stack, settings: Settings, findings: Findings) -> Lamp:
    if stack.first.source.axis is None and not stack.is_filter_series:
        raise InputError(f"The lamp frame {stack.first.label} states no wavelengths. Export it with them.")
    spectral, wavelength = settings.spectral, stack.wavelength
    if spectral.lamp_spectrum:
        path = Path(spectral.lamp_spectrum)
        certificate = read_lamp(path, findings, spectral)
        photons, origin = certificate.at(wavelength), f"the certificate in {path.name} ({certificate.span})"
    else:
        kelvin = float(spectral.lamp_temperature_K or 0)
        photons, origin = black_body_flux(wavelength, kelvin), f"a black body at {kelvin:g} K"
    photons[~(photons > 0)] = np.nan
    if np.isfinite(photons).sum() < min(2, photons.size):
        raise InputError(
            f"The lamp frame {stack.first.label} spans {span(wavelength)}, outside {origin}. "
            "Give a certificate for those wavelengths."
        )
    photons /= np.nanmax(photons)
    factor = Lamp(stack, photons).response(stack.middle, wavelength).factor
    if np.isfinite(factor).mean() < _SIZEABLE_SHARE:
        raise InputError(
            f"The lamp frame {stack.first.label} is saturated or holds next to no light. "
            "Retake it at about half the detector's range."
        )
    if stack.read(stack.middle).saturated.mean() > _SIZEABLE_SHARE:
        findings.warn(
            "lamp-saturated",
            f"The lamp frame {stack.first.label} is saturated in some bands, which therefore have no value. "
            "Retake it with a shorter exposure.",
        )
    findings.assume(f"The spectral response is the lamp's counts over {origin}, and is never extrapolated.")
    return Lamp(stack, photons / np.nanmedian(factor))


def lamp_alone(measurement: Measurement, detector: Detector, findings: Findings) -> Lamp:
    """Prepare the lamp where there are no spectra of a sample, so that the noise comes from its own frames."""
    detector.learn_noise(detector.stack(measurement.frames_of("lamp")))
    return prepare_lamp(detector.stack(measurement.frames_of("lamp")), measurement.settings, findings)
