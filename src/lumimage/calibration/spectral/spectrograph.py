"""A calibrated spectrograph: blocks of raw rows in, photon spectra out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from lumimage.calibration.camera.dark import Darks
from lumimage.calibration.camera.noise import NOISE_SIGMAS
from lumimage.calibration.spectral.background import Backgrounds
from lumimage.calibration.spectral.lamp import Lamp, Response
from lumimage.calibration.spectral.repairs import bridge_gaps, drop_spikes
from lumimage.calibration.spectral.stack import Stack, brightest_counts, pixel_mean
from lumimage.model.flags import Flag
from lumimage.physics.absorber.radiometry import band_widths, energy_from_wavelength
from lumimage.physics.blocks import row_blocks


class CorrectedRows(NamedTuple):
    """Some rows of one point. ``flux`` and ``sigma`` are (rows, x, band) per eV."""

    flux: np.ndarray
    sigma: np.ndarray
    rate: np.ndarray
    """The sum over the bands. It and the next two are as in ``Signal``."""
    variance: np.ndarray
    flags: np.ndarray
    unmasked: np.ndarray
    """The sum over the bands, also beside the sample."""
    peak: np.ndarray
    """The counts of the brightest band."""


@dataclass(frozen=True, eq=False)
class Spectrograph:
    signals: tuple[Stack, ...]
    """The frames of each point."""
    backgrounds: Backgrounds
    level: Literal["counts", "relative", "absolute"]
    per_band: np.ndarray
    """The factor that turns counts, after the lamp's response, into a density per eV."""
    scale: float
    """The factor that turns that density into photons/(s cm² eV), where the level is absolute."""
    noise_known: bool
    step_kt: float
    lamp: Lamp | None = None
    laser: Stack | None = None
    flat: np.ndarray | None = None
    lines: tuple[slice, ...] = ()
    """Bands of scattered laser light, which are bridged."""

    @property
    def wavelength(self) -> np.ndarray:
        return self.signals[0].wavelength

    @property
    def energy(self) -> np.ndarray:
        return energy_from_wavelength(self.wavelength)

    @cached_property
    def typical_factor(self) -> np.ndarray:
        """The flux of each band for one count per second, at the pixels in the middle."""
        rows = self.signals[0].middle
        response = pixel_mean(self.lamp.response(rows, self.wavelength).factor) if self.lamp else 1.0
        return response * self.per_band * self.scale

    @cached_property
    def calibration_counts(self) -> np.ndarray | None:
        """The counts of each band of a signal that has no error from the detector's gamma; None without a lamp.

        They are the lamp's counts, scaled by the ratio of the laser's counts to the lamp's at the laser line.
        """
        if self.lamp is None:
            return None
        stack = self.lamp.stack
        lamp = np.fmax(pixel_mean(stack.read(stack.middle).rate) * stack.seconds, 1e-30)
        counts = np.interp(-self.wavelength, -stack.wavelength, lamp)
        if self.laser:
            line = brightest_counts(self.laser)
            counts *= line.max() / np.interp(-self.laser.wavelength[line.argmax()], -stack.wavelength, lamp)
        return counts

    def correct(
        self,
        point: int,
        rows: slice,
        inside: np.ndarray,
        masters: Mapping[Darks, np.ndarray] | None = None,
        response: Response | None = None,
    ) -> CorrectedRows:
        """Correct some rows of a point, whose mask is ``inside``. Darks and response are read unless they are given."""
        flux, variance, saturated = self.backgrounds.counts(point, rows, masters)
        seconds, images = self.signals[point].seconds.astype(np.float32), []
        if self.lamp:
            response = response or self.lamp.response(rows, self.wavelength)
        with np.errstate(all="ignore"):
            for block in row_blocks(flux.shape):
                own, noise, factor = flux[block], variance[block], self.per_band.astype(np.float32)
                # One spectrum of the lamp serves every row.
                lamp = response and Response(*(one[block] if len(one) > 1 else one for one in response))
                drop_spikes(own, noise, self.step_kt)
                peak = np.fmax.reduce(own * seconds, axis=-1)
                factor = lamp.factor * factor if lamp else factor
                factor = factor if self.flat is None else self.flat[rows][block, :, np.newaxis] * factor
                own *= factor
                noise *= np.square(factor)
                self._mend(own, noise)
                images.append((*self._band_sum(own, noise, saturated[block]), peak))
                if lamp:
                    noise += np.where(noise > 0, np.square(own) * lamp.variance, 0)
                own *= np.float32(self.scale)
                np.multiply(np.sqrt(noise), np.float32(self.scale), out=noise)
        unmasked, noise, flags, peak = map(np.concatenate, zip(*images, strict=True))
        flags = np.where(inside, flags, flags & ~np.uint8(Flag.BELOW_NOISE) | np.uint8(Flag.OUTSIDE))
        rate = np.where(inside, unmasked, np.float32(np.nan))
        flux[np.isnan(rate)] = np.nan
        return CorrectedRows(flux, variance, rate, noise, flags, unmasked, peak)

    def _mend(self, flux: np.ndarray, variance: np.ndarray) -> None:
        for line in self.lines:
            share = np.linspace(0, 1, line.stop - line.start, dtype=np.float32)
            first, last = flux[..., line.start, None], flux[..., line.stop - 1, None]
            flux[..., line] = first * (1 - share) + last * share
            variance[..., line] = 0
        bridge_gaps(flux, variance, longest=int(min(3, 1 / self.step_kt)))

    def _band_sum(
        self, flux: np.ndarray, variance: np.ndarray, saturated: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known = np.isfinite(flux)
        widths = band_widths(self.energy).astype(np.float32)
        rate = np.einsum("...k,k", np.where(known, flux, 0), widths)
        noise = np.einsum("...k,k", np.where(known, variance, 0), widths**2)
        bad = ~known.any(axis=-1) & ~saturated
        flags = saturated * Flag.SATURATED | bad * Flag.BAD_PIXEL
        rate[flags != 0] = np.nan
        flags |= (rate <= NOISE_SIGMAS * np.sqrt(noise)) * Flag.BELOW_NOISE
        return rate, noise, flags.astype(np.uint8)
