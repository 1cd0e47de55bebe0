"""What the analyses of the absorber share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lumimage.calibration.spectral.needs import missing_for_flux, missing_for_plain_camera
from lumimage.compute.lazy import Lazy, at, map_points, reduce_points, step
from lumimage.maps._excitation import main_point, optics
from lumimage.maps.contract import Context, Output
from lumimage.model.findings import Curve, Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import NOISE, Estimate
from lumimage.settings import Settings

PLATEAU = "absorptance"
"""This source of error is the height of the absorptance above the gap."""
GAP_VARIES = "gap-varies"
SPREAD_CURVE = Curve("peak_spread_eV")
"""The spread of the pixels' peaks joins the budget of each energy and voltage, where it is large."""
_TYPICAL_REFLECTANCE = 0.1  # A bare absorber is assumed to reflect this share of the light.


def honest_sigmas(context: Context, maps: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Return the maps, less the ``_sigma`` ones if the camera's noise is not known."""
    dropped = [] if context.signal.noise_known else [name for name in maps if name.endswith("_sigma")]
    context.findings.skipped.update(
        dict.fromkeys(dropped, "Needs the camera's gain: set camera.gain_e_per_count.")
    )
    return {name: array for name, array in maps.items() if name not in dropped}


def pointwise(
    purpose: str, function: Callable[..., Any], dtype: Any = np.float32, **inputs: Any
) -> xr.DataArray:
    """Map ``function`` over the points. Each input is a map, a ``plane``, or a sequence with one item per point."""

    def pick(value: Any, point: int) -> Any:
        if isinstance(value, xr.DataArray):
            return at(value, point)
        return value if isinstance(value, Lazy) else value[point]

    like = next(one for one in inputs.values() if isinstance(one, xr.DataArray))
    steps = [step(function, **{key: pick(one, i) for key, one in inputs.items()}) for i in range(len(like))]
    return map_points(purpose, steps, like, dtype)


def _no_fit(values: np.ndarray, flags: np.ndarray, applies: bool = True) -> np.ndarray:
    return ((flags == 0) & np.isnan(values)) * np.uint8(Flag.NO_FIT if applies else 0)


def no_fit_flags(
    context: Context, values: xr.DataArray, applies: Sequence[bool] | None = None
) -> xr.DataArray:
    """Flag the pixels that have a sound signal but no value, at the points to which the map applies."""
    applies = applies or [True] * len(values)
    return pointwise("no-fit", _no_fit, np.uint8, values=values, flags=context.signal.flags, applies=applies)


def plane_flags(values: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """Flag each NaN of a (y, x) map: with the signal's flags where they explain it, and else as NO_FIT."""
    return np.where(np.isnan(values), np.where(causes, causes, Flag.NO_FIT), 0)


def _failures(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.array([[np.count_nonzero(_no_fit(values, flags)), np.count_nonzero(flags == 0)]])


def pooled_share(counts: np.ndarray) -> float:
    """Return the share of pixels that count, from one row per chunk of (pixels that count, pixels looked at)."""
    return counts[:, 0].sum() / max(counts[:, 1].sum(), 1)


def failed_share(context: Context, values: xr.DataArray) -> Any:
    """Return each point's share of the pixels that have a sound signal but no value."""
    steps = [
        step(_failures, values=at(values, i), flags=at(context.signal.flags, i)) for i in range(len(values))
    ]
    return reduce_points("failed", steps, pooled_share)


def warn_of_failures(findings: Findings, shares: np.ndarray, code: str, what_and_why: str) -> None:
    if shares.max() > 0.2:  # With more missing, the rest may not stand for the sample.
        where = f" at point {shares.argmax()}" if shares.size > 1 else ""
        findings.warn(code, f"{shares.max():.0%} of the spectra{where} give no {what_and_why}")


def missing_for_one_junction(measurement: Measurement) -> str | None:
    if not measurement.settings.sample.tandem:
        return None
    alone = (
        "choose its wavelengths with spectral.range_nm"
        if measurement.is_spectral
        else "image it through a filter"
    )
    return f"Is for one junction. For one subcell of a tandem, {alone}, and set sample.tandem = false."


def missing_for_tail(measurement: Measurement) -> str | None:
    return missing_for_flux(measurement) or missing_for_one_junction(measurement)


def missing_for_splitting(measurement: Measurement) -> str | None:
    """Say what is lacking for a QFLS, which needs absolute spectra or images of one junction."""
    lacking = (missing_for_flux if measurement.is_spectral else missing_for_plain_camera)(measurement)
    return lacking or missing_for_one_junction(measurement)


def describe_plateau(settings: Settings, findings: Findings) -> None:
    if optics(settings).absorptance == 1:
        reason = "The absorptance is left at 1; that a sample reflects some 10 % is in the uncertainty."
        findings.check(
            PLATEAU, "sound", reason, (), "Measure the sample's reflectance, and set absorber.reflectance."
        )


def with_plateau_error(splitting: Estimate, kt: ArrayLike, settings: Settings) -> Estimate:
    """An absorptance that is left at 1 makes every splitting read low by what the sample reflects."""
    unstated = optics(settings).absorptance == 1
    return splitting.with_shift(PLATEAU, -np.log1p(-_TYPICAL_REFLECTANCE) * np.asarray(kt) * unstated)


@dataclass(frozen=True, kw_only=True)
class Splitting(Output):
    """The quasi-Fermi-level splitting in eV, from spectra or from a plain camera."""

    values: xr.DataArray
    sigma: xr.DataArray
    curve: Curve


def curve_of(points: Sequence[Estimate], sigmas: ArrayLike, name: str) -> Estimate:
    """Join one estimate per point into a curve, and add the independent noise of each."""
    values = np.array([one.value for one in points], float)
    sources = dict.fromkeys(source for one in points for source in one.shifts)
    shifts = {source: np.array([one.shifts.get(source, 0.0) for one in points], float) for source in sources}
    noise = np.where(np.isfinite(values), np.nan_to_num(sigmas), 0)
    return Estimate(values, shifts).with_scatter(f"{NOISE}/{name}", noise)


def report(
    measurement: Measurement,
    findings: Findings,
    curve: Curve | str,
    values: Estimate,
    label: str,
    unit: str,
    headline: bool = False,
) -> None:
    """Record a curve, and its value at the main point as a key figure of the same name."""
    column = curve if isinstance(curve, str) else curve.column
    if unit in ("eV", "V") and SPREAD_CURVE.column in findings.curves:
        values = values.with_shift(f"{GAP_VARIES}/{column}", findings.curve(SPREAD_CURVE))
    findings.add_curve(column, values)
    point = main_point(measurement, values.value)
    if np.isfinite(values.value[point]):
        suns = measurement.suns[point]
        where = (
            f" at {suns:.3g} sun" if suns > 0 else f" at point {point}" if len(measurement.points) > 1 else ""
        )
        findings.results[column] = KeyFigure.of(values[point], label + where, unit, headline)
