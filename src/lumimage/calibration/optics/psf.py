"""Undoing the light that lens and sensor scatter, with a measured point-spread function."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.camera.drift import filled

_DAMPING = 0.02
"""Frequencies that the optics pass with less than about this share are not restored."""


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """A damped inverse filter for whole frames of one size. It keeps the total light."""

    transfer: np.ndarray
    margins: tuple[tuple[int, int], ...]
    noise_gain: float
    """By which it multiplies the variance of a pixel."""

    @classmethod
    def from_psf(cls, psf: np.ndarray, shape: tuple[int, int]) -> "Deconvolution":
        """``psf`` is a background-free image of a point source; its brightest pixel is the centre."""
        from scipy import fft

        psf = np.asarray(psf, float)
        if psf.ndim != 2 or not np.isfinite(psf).all() or psf.sum() <= 0:
            raise ValueError("it must be one image, with finite values and a positive sum")
        size = [fft.next_fast_len(a + 2 * b, real=True) for a, b in zip(shape, psf.shape, strict=True)]
        kernel = np.zeros(size)
        kernel[: psf.shape[0], : psf.shape[1]] = psf / psf.sum()
        centre = np.unravel_index(psf.argmax(), psf.shape)
        optics = fft.rfft2(np.roll(kernel, np.negative(centre), (0, 1)))
        # Only weak frequencies are damped, so that the others are restored exactly.
        transfer = optics.conj() / np.maximum(abs(optics) ** 2, _DAMPING**2)
        margins = tuple((b, n - a - b) for a, b, n in zip(shape, psf.shape, size, strict=True))
        return cls(transfer.astype(np.complex64), margins, float(np.square(fft.irfft2(transfer, size)).sum()))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """NaN pixels stay NaN and spoil no others. Beyond the frame, its edge is taken to continue."""
        from scipy import fft

        padded = np.pad(filled(image).astype(np.float32), self.margins, mode="edge")
        restored = fft.irfft2(fft.rfft2(padded) * self.transfer, padded.shape)
        inner = tuple(slice(before, -after) for before, after in self.margins)
        return np.where(np.isfinite(image), restored[inner], np.float32(np.nan))
