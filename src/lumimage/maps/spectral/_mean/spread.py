"""Whether the mean spectrum stands for the sample. Where the gap varies, its tail is that of the widest gap."""

from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.compute.lazy import at, reduce_points, step
from lumimage.maps._absorber import GAP_VARIES, SPREAD_CURVE
from lumimage.maps.spectral._mean.spectrum import Spectrum
from lumimage.model.findings import Findings
from lumimage.physics.constants import thermal_voltage

_MATTERS_KT = 0.75  # A smaller spread lifts the mean spectrum's tail by under 0.3 kT.


def _row_sums(peak: np.ndarray, sigma: np.ndarray, height: np.ndarray) -> np.ndarray:
    weight = np.where(np.isfinite(peak + sigma) & (height > 0), height, 0).astype(float)
    terms = (1, peak, np.square(peak, dtype=float) - np.square(sigma))
    return np.column_stack([np.where(weight > 0, weight * term, 0).sum(axis=1) for term in terms])


def _moments(sums: np.ndarray) -> np.ndarray:
    weight, first, second = sums.sum(axis=0)
    return np.array([first / weight, second / weight - (first / weight) ** 2])


def peak_moments(peak: xr.DataArray, sigma: xr.DataArray, height: xr.DataArray) -> da.Array:
    """Return each point's mean peak energy, and its variance beyond the noise, weighted by brightness."""
    steps = [
        step(_row_sums, peak=at(peak, i), sigma=at(sigma, i), height=at(height, i)) for i in range(len(peak))
    ]
    return reduce_points("peak-moments", steps, _moments, (2,))


def report_spread(spectra: Sequence[Spectrum], moments: np.ndarray, findings: Findings) -> None:
    peaks, kelvin = np.array([(one.edge.energy, one.temperature_K) for one in spectra], float).T
    spread = np.nan_to_num(np.sqrt((peaks - moments[:, 0]) ** 2 + np.maximum(moments[:, 1], 0)))
    matters = spread > _MATTERS_KT * np.array([thermal_voltage(one) for one in kelvin])
    if not matters.any():
        return
    findings.add_curve(SPREAD_CURVE, np.where(matters, spread, 0))
    findings.warn(
        GAP_VARIES,
        f"The pixels' peaks differ from that of the mean spectrum by {1e3 * spread.max():.0f} meV (rms). The sample's "
        "energies and voltages come from the mean spectrum, whose tail is that of the widest gap, so they are "
        "uncertain by as much. The maps are not affected: use them, or choose an even part with sample.mask.",
    )
