"""The absolute step: a laser of known photon flux sets the scale."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.saturation import saturated_pixels
from lumimage.calibration.spectral.axis import span
from lumimage.calibration.spectral.lamp import Lamp
from lumimage.calibration.spectral.stack import Stack, row_slices
from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import ABSOLUTE_SCALE
from lumimage.physics.absorber.radiometry import band_widths, laser_flux_from_power, spot_level
from lumimage.physics.robust import quantile
from lumimage.settings import Settings

HOT_SHARE = 0.002  # This share of a laser frame may be saturated, since a few hot pixels do no harm.
_LINE_SIGMAS = 10  # Noise never reaches this in any band.
_LINE_FOOT = 1e-3  # The line ends where it falls to this share of its height.
_OFF_LINE_NM = 10.0  # A line further from the stated wavelength is another laser, or a wrong axis.
_BEAM_AT_RIM = 0.1  # A beam with more than this share of its height at the picture's rim is cut off.


def reflected_flux(measurement: Measurement, image: np.ndarray, name: str, findings: Findings) -> float:
    """Give the photons/(s cm²) that leave the reflector for one unit of the corrected laser ``image``."""
    level, even = spot_level(image, measurement.settings.sample.illumination == "laser")
    if not level > 0:
        raise InputError(
            f"The laser frame {name} holds next to no light. Retake it at half the detector's range."
        )
    spectral = measurement.settings.spectral
    flux = spectral.laser_flux_cm2_s or _flux_from_power(measurement, image, name, findings)
    findings.results["laser_flux_cm2_s"] = KeyFigure(flux, "Flux of the calibration laser", "1/(cm² s)")
    findings.assume(
        f"The absolute scale comes from {name}: {flux:.3g} photons/(s cm²) "
        f"{'all over the picture' if even else 'at the centre of the spot'}, on a diffuse reflector of "
        f"{spectral.reflectance:.0%}. An error of 10 % in it moves every voltage by 2.5 mV."
    )
    return flux * spectral.reflectance / level


def _flux_from_power(measurement: Measurement, image: np.ndarray, name: str, findings: Findings) -> float:
    spectral, pixel_um = measurement.settings.spectral, measurement.pixel_size_um
    if spectral.laser_profile:
        name, pixel_um = Path(spectral.laser_profile).name, spectral.laser_profile_pixel_um
        image = _read_profile(Path(spectral.laser_profile))
    if not (spectral.laser_wavelength_nm and pixel_um):
        size = "spectral.laser_profile_pixel_um" if spectral.laser_profile else "sample.pixel_size_um"
        raise InputError(
            f"spectral.laser_power_mW also needs spectral.laser_wavelength_nm and {size}. Set them."
        )
    rim = [np.nan_to_num(edge) for edge in (image[0], image[-1], image[:, 0], image[:, -1])]
    if spectral.laser_profile:
        background = np.median(np.concatenate(rim))
        image, rim = image - background, [edge - background for edge in rim]
    if not max(np.percentile(edge, 90) for edge in rim) < _BEAM_AT_RIM * spot_level(image)[0]:
        raise InputError(
            f"{name} does not show the whole beam, so its power does not give its flux. Give a picture of all of it "
            "as spectral.laser_profile, or set spectral.laser_flux_cm2_s in place of the power."
        )
    findings.assume(f"The laser's flux is its power of {spectral.laser_power_mW:g} mW spread as in {name}.")
    return laser_flux_from_power(
        1e-3 * (spectral.laser_power_mW or 0), spectral.laser_wavelength_nm, image, pixel_um
    )


def _read_profile(path: Path) -> np.ndarray:
    source = open_source(path, Settings())
    if len(source.shape) != 2:
        raise InputError(f"spectral.laser_profile: {path.name} is not an image. Give a picture of the beam.")
    raw = source.read(0)
    clipped = saturated_pixels(raw, source.saturation)
    if clipped is not None and clipped.sum() > 4:
        raise InputError(f"The beam profile {path.name} is saturated. Retake it with less exposure.")
    return raw.astype(float)


def laser_scale(
    measurement: Measurement, stack: Stack, lamp: Lamp, flat: np.ndarray | None, findings: Findings
) -> float:
    """Find the factor that turns the lamp's scale into photons/(s cm²)."""
    few = [stack.middle]
    whole = few if stack.shape[0] == 1 else row_slices(stack)
    line = find_line(stack, few, measurement.settings) or find_line(stack, whole, measurement.settings)
    if line is None:
        raise InputError(
            f"The laser frame {stack.first.label} shows no line. Retake it at half the detector's range."
        )
    widths = _line_widths(stack, line, lamp, measurement.settings, findings)
    image = np.concatenate(list(_line_rows(stack, lamp, line, widths, whole)))
    image = image if flat is None or stack.is_one_spectrum else image * flat
    if np.isnan(image).mean() > 0.5:
        raise InputError(
            f"The laser line at {span(stack.wavelength[line])} lies where the lamp gives no response "
            f"(it covers {span(lamp.known)}). Use a laser and a lamp that overlap."
        )
    return reflected_flux(measurement, image, stack.first.label, findings)


def find_line(stack: Stack, blocks: Sequence[slice], settings: Settings) -> slice | None:
    """Find the bands of the laser line, down to its foot; None if no line stands out of the noise."""
    wavelength = stack.wavelength
    spectrum, noise = np.zeros((2, wavelength.size))
    for rows in blocks:
        counts = stack.read(rows)
        if counts.saturated.mean() > HOT_SHARE:
            raise InputError(
                f"The laser frame {stack.first.label} is saturated. Retake it with less exposure."
            )
        spectrum += np.nansum(counts.rate, axis=(0, 1), dtype=float)
        noise += np.nansum(counts.variance, axis=(0, 1), dtype=float)
    if spectrum.size > 8:
        spectrum -= np.median(spectrum)
    stated = settings.spectral.laser_wavelength_nm
    reach = _OFF_LINE_NM + (band_widths(wavelength).max() if wavelength.size > 1 else 0)
    near = abs(wavelength - stated) <= reach if stated else np.ones(wavelength.size, bool)
    top, brightest = int(np.where(near, spectrum, -np.inf).argmax()), int(spectrum.argmax())
    if not spectrum[brightest] > _LINE_SIGMAS * np.sqrt(noise[brightest]):
        return None
    if not (near[top] and spectrum[top] > 0.2 * spectrum[brightest]):
        raise InputError(
            f"The laser frame {stack.first.label} has its line at {wavelength[brightest]:.0f} nm, but "
            f"spectral.laser_wavelength_nm is {stated:g}. Correct the setting or the wavelength calibration."
        )
    low = np.flatnonzero(spectrum < _LINE_FOOT * spectrum[top])
    first, last = low[low < top].max(initial=0), low[low > top].min(initial=spectrum.size - 1)
    if not stack.is_filter_series and max(spectrum[first], spectrum[last]) > 0.05 * spectrum[top]:
        raise InputError(
            f"The laser line in {stack.first.label} is cut off at the end of its range, {span(wavelength)}. "
            "Retake it with all of the line in view."
        )
    return slice(int(first), int(last) + 1)


def _line_widths(stack: Stack, line: slice, lamp: Lamp, settings: Settings, findings: Findings) -> np.ndarray:
    """Give the width in nm of each band of the laser line."""
    wavelength = stack.wavelength
    if not stack.is_filter_series:
        return band_widths(wavelength)[line]
    centre = settings.spectral.laser_wavelength_nm or wavelength[line].mean()
    if width := settings.spectral.filter_bandwidth_nm:
        return width * (np.arange(wavelength.size) == abs(wavelength - centre).argmin())[line]
    if wavelength[line].size < 5:
        doubt = (
            "The laser line falls into one or two filters, which are taken to be as wide as they are apart. "
            "If they are not, every flux is off by the ratio: set spectral.filter_bandwidth_nm."
        )
        cure = "Give the filter's equivalent width as spectral.filter_bandwidth_nm."
        findings.warn("filter-bandwidth-assumed", doubt, cure=cure, doubts=ABSOLUTE_SCALE)
    grid = wavelength if wavelength.size > 2 else lamp.stack.wavelength
    return np.interp(-wavelength[line], -grid, band_widths(grid))


def _line_rows(
    stack: Stack, lamp: Lamp, line: slice, widths: np.ndarray, blocks: Sequence[slice]
) -> Iterator[np.ndarray]:
    """Integrate the laser line above its flanks in each block of rows, on the lamp's scale."""
    count, bands = line.stop - line.start, stack.wavelength[line]
    before, typical = min(count, line.start), lamp.typical_factor(bands)
    near, lamp = stack.part(slice(line.start - before, line.stop + count)), lamp.around(bands)
    for rows in blocks:
        left, net, right = np.split(near.read(rows).rate, [before, before + count], axis=-1)
        if (flanks := np.nan_to_num(np.concatenate([left, right], axis=-1))).shape[-1] >= 4:
            net = net - quantile(flanks, 0.5, axis=-1)[..., np.newaxis]
        # One spectrum of the laser looks at the middle of a lamp cube. That also tells which bands are too weak.
        factor = typical if stack.is_one_spectrum else lamp.response(rows, bands).factor + 0 * typical
        yield (net * factor * widths)[..., widths > 0].sum(axis=-1)
