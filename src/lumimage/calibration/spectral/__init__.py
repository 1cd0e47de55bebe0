"""Spectral and absolute calibration: cubes, filter series and spectra to photons per energy."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from lumimage.calibration.camera.flat_series import is_tested
from lumimage.calibration.signal import Image, Signal
from lumimage.calibration.spectral.checks import point_statistics, report_cube
from lumimage.calibration.spectral.cube import Cube, corrected_cube
from lumimage.compute.lazy import sample_mean
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement

__all__ = ["Cube", "band_sum_signal", "corrected_cube"]


def band_sum_signal(context_once: Callable[..., Any], measurement: Measurement, findings: Findings) -> Signal:
    """Give the corrected spectra summed over their bands, on the scale of counts."""
    cube: Cube = context_once(corrected_cube)
    rate, flags = cube.plane("rate"), cube.plane("flags", np.uint8)
    findings.assume(
        "A pixel has no value if a band is saturated, or its sum is less than three times its noise."
    )

    @lru_cache(maxsize=2)
    def image(point: int) -> Image:
        blocks = [cube.read(point, rows)[2:5] for rows in cube.rows]
        rate, variance, flags = (np.concatenate(pieces) for pieces in zip(*blocks, strict=True))
        return Image(rate, variance.__getitem__, flags)

    return Signal(
        rate=rate,
        variance=cube.plane("variance"),
        flags=flags,
        mean=sample_mean(rate),
        mask=cube.mask,
        image=image,
        illumination=cube.illumination,
        noise_known=cube.rig.noise_known,
        response_tested=is_tested(cube.linearity),
        quality=point_statistics(cube, rate, flags),
        report_quality=partial(report_cube, cube),
    )
