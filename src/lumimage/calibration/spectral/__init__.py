"""Spectral and absolute calibration: cubes, filter series and spectra to photons per energy."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from lumimage.calibration.signal import Image, Signal
from lumimage.calibration.spectral.cube import Cube, corrected_cube
from lumimage.compute.lazy import at, reduce_points, sample_mean
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement

__all__ = ["Cube", "band_sum_signal", "corrected_cube"]


def band_sum_signal(context_once: Callable[..., Any], measurement: Measurement, findings: Findings) -> Signal:
    """The corrected spectra summed over their bands, on the scale of counts."""
    cube: Cube = context_once(corrected_cube)
    rate, flags = cube.plane("rate"), cube.plane("flags", np.uint8)
    findings.assume(
        "A pixel has no value if a band is saturated, or its sum is less than three times its noise."
    )

    @lru_cache(maxsize=2)
    def image(point: int) -> Image:
        blocks = [cube.read(point, rows)[2:] for rows in cube.rows]
        return Image(*(np.concatenate(pieces) for pieces in zip(*blocks, strict=True)))

    steps = [(_counts, [at(flags, point)]) for point in range(len(measurement.points))]
    return Signal(
        rate=rate,
        variance=cube.plane("variance"),
        flags=flags,
        mean=sample_mean(rate),
        mask=cube.mask,
        image=image,
        illumination=cube.illumination,
        noise_known=cube.rig.noise_known,
        quality=reduce_points("spectral-quality", steps, _shares, (2,)),
        report_quality=_report_quality,
    )


def _counts(flags: np.ndarray) -> np.ndarray:
    on_sample = flags[flags & Flag.OUTSIDE.value == 0]
    lost = (np.count_nonzero(on_sample & flag.value) for flag in (Flag.SATURATED, Flag.BELOW_NOISE))
    return np.array([[on_sample.size, *lost]])


def _shares(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=0)
    return totals[1:] / totals[0]


def _report_quality(shares: np.ndarray, findings: Findings) -> None:
    saturated, faint = shares.T
    if saturated.max() > 0.001:
        findings.warn(
            "saturated",
            f"Up to {saturated.max():.1%} of the sample's spectra are saturated (point {saturated.argmax()}). "
            "They have no value, so averages over the sample read low. Shorten the exposure.",
        )
    else:
        findings.check("saturated", "sound", "No spectra are saturated.")
    if faint.max() > 0.5:
        findings.warn(
            "weak-signal",
            f"Up to {faint.max():.0%} of the sample's spectra are lost in the noise (point {faint.argmax()}). "
            "Lengthen the exposure, or take repeats.",
        )
