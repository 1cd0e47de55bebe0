"""The noise below which maps may be rounded, also where the camera's gain is unknown."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Image, Signal
from lumimage.maps._planes import sigma_name
from lumimage.physics.robust import robust_sigma

_ROWS = 64
_LEAST_PIXELS = 500
"""So many give a scatter to 5 %."""


def _scatter(first: Image, second: Image) -> float:
    """Give the scatter between neighbours in the ratio of two images, over what their variances predict.

    The sample's grain is the same in both, and cancels however fine it is.
    """
    rows = slice(None, None, len(first.rate) // _ROWS + 1)
    with np.errstate(all="ignore"):
        ratio = np.log(first.rate[rows] / second.rate[rows])
        ratio[(first.flags[rows] | second.flags[rows]) != 0] = np.nan
        variance = np.add(
            *(one.variance_at(rows) / one.rate[rows] / one.rate[rows] for one in (first, second))
        )
        steps = np.diff(ratio) / np.sqrt(variance[:, 1:] + variance[:, :-1])
    return robust_sigma(steps, centre=0) if np.isfinite(steps).sum() >= _LEAST_PIXELS else np.nan


def noise_scale(signal: Signal) -> float:
    """Estimate the true noise over that of one electron per count, erring low; NaN if no two frames tell.

    A change of the sample adds to a pair's scatter, so the least of three pairs counts. More than 1 is not believed.
    """
    last = len(signal.rate) - 2
    starts = sorted({0, last // 2, last}) if last >= 0 else []
    found = [_scatter(signal.image(start), signal.image(start + 1)) for start in starts]
    signal.forget_images()
    return float(np.minimum(np.fmin.reduce([np.nan, *found]), 1))


def noise_of_maps(signal: Signal, maps: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Give the lazy sigma of each map that has one. One that is estimated has its scale as the attribute ``factor``."""
    noise = {name: maps[own] for name in maps if (own := sigma_name(name, signal)) in maps}
    if signal.noise_known or not noise:
        return noise
    scale = noise_scale(signal)
    return {name: sigma.assign_attrs(factor=scale) for name, sigma in noise.items() if scale > 0}
