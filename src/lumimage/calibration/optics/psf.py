"""Undoing the light that lens and sensor scatter, with a measured point-spread function."""

from dataclasses import dataclass

import numpy as np
import scipy

from lumimage.physics.images import fill_nearest

_DAMPING = 0.02
"""Frequencies that the optics pass with less than about this share are not restored."""


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """A damped inverse filter for whole frames of one size. It keeps the total light."""

    transfer: np.ndarray
    margins: tuple[tuple[int, int], ...]
    noise_gain: float
    """The filter multiplies the variance of a pixel by this factor."""

    @classmethod
    def from_psf(cls, psf: np.ndarray, shape: tuple[int, int]) -> "Deconvolution":
        """Make the filter from a background-free image of a point source, whose brightest pixel is the centre."""
        psf = np.asarray(psf, float)
        if psf.ndim != 2 or not np.isfinite(psf).all() or psf.sum() <= 0:
            raise ValueError("it must be one image, with finite values and a positive sum")
        size = [scipy.fft.next_fast_len(a + 2 * b, real=True) for a, b in zip(shape, psf.shape, strict=True)]
        kernel = np.zeros(size)
        kernel[: psf.shape[0], : psf.shape[1]] = psf / psf.sum()
        centre = np.unravel_index(psf.argmax(), psf.shape)
        optics = scipy.fft.rfft2(np.roll(kernel, np.negative(centre), (0, 1)))
        # Only weak frequencies are damped, so that the others are restored exactly.
        transfer = optics.conj() / np.maximum(abs(optics) ** 2, _DAMPING**2)
        margins = tuple((b, n - a - b) for a, b, n in zip(shape, psf.shape, size, strict=True))
        noise_gain = float(np.square(scipy.fft.irfft2(transfer, size)).sum())
        return cls(transfer.astype(np.complex64), margins, noise_gain)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """Deconvolve a frame, whose edge is taken to continue beyond it. NaN pixels stay NaN and spoil no others."""
        padded = np.pad(fill_nearest(image).astype(np.float32), self.margins, mode="edge")
        restored = scipy.fft.irfft2(scipy.fft.rfft2(padded) * self.transfer, padded.shape)
        inner = tuple(slice(before, -after) for before, after in self.margins)
        return np.where(np.isfinite(image), restored[inner], np.float32(np.nan))
