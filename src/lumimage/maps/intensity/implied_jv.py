"""The current-voltage curve that the luminescence implies: J = JL (1 - suns) against the splitting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.compute.lazy import at, plane, step
from lumimage.errors import Unsupported
from lumimage.maps._absorber import (
    honest_sigmas,
    missing_for_one_junction,
    missing_for_splitting,
    plane_flags,
)
from lumimage.maps._beam import local_light, sample_reductions, sample_signal, spot_weights
from lumimage.maps._excitation import absorbed_share, excitation, is_bare
from lumimage.maps._planes import map_planes
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.intensity._implied_curve import BRIGHTEST, report_implied_curve
from lumimage.maps.intensity.levels import (
    Level,
    intensity_levels,
    level_light,
    light_unit,
    missing_for_series,
)
from lumimage.maps.intensity.odf import ANALYSIS as DIODE_FACTOR, IntensitySeries
from lumimage.maps.spectral._splitting import SPLITTINGS, need_splitting
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Curve, Findings
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels, short_circuit
from lumimage.physics.absorber.intensity import implied_fill_factor, voltage_at
from lumimage.physics.absorber.radiative_limit import current_from_flux
from lumimage.physics.constants import ONE_SUN_MW_CM2, thermal_voltage
from lumimage.physics.uncertainty import Estimate, propagate

_DIMMEST = (
    0.15  # The series must start this low, in suns, to come near the maximum power point at about 0.04.
)
_AROUND_MPP_SUNS = (0.007, 0.015, 0.025, 0.04, 0.06, 0.1, 0.2)
"""The maps use only the levels nearest to these and to one sun, so that memory does not grow with the series."""


def _missing(measurement: Measurement) -> str | None:
    if reason := missing_for_series(measurement) or missing_for_one_junction(measurement):
        return reason
    levels = intensity_levels(measurement)
    if light_unit(measurement) != "suns" or levels[0].suns > _DIMMEST or levels[-1].suns < BRIGHTEST:
        return "Needs light levels at open circuit from 0.15 suns or less to about one sun."
    uncalibrated = missing_for_splitting(measurement) and VOLTAGES.missing(measurement)
    if uncalibrated and not measurement.settings.absorber.voc_V:
        return (
            "Needs one known voltage: an absolute calibration, voltage_V at open circuit, or absorber.voc_V."
        )
    return None


@dataclass(frozen=True)
class _Anchor:
    """An anchor ties ``kT ln S`` to a voltage, by a known voltage map and curve at one point or by a fixed offset."""

    point: int
    values: xr.DataArray | None = None
    curve: Curve | None = None
    offset: float = np.nan
    sigma: xr.DataArray | None = None


def _anchor(context: Context, levels: Sequence[Level], kt: float) -> _Anchor:
    measurement = context.measurement
    nearest = sorted(levels, key=lambda level: abs(np.log(level.suns)))
    point = nearest[0].points[0]
    if not missing_for_splitting(measurement):
        splitting = need_splitting(context)
        return _Anchor(point, splitting.values, splitting.curve, sigma=splitting.sigma)
    if not VOLTAGES.missing(measurement):
        voltages = context.need(VOLTAGES)
        return _Anchor(point, voltages.vint, voltages.curve)
    pair = sorted(nearest[:2], key=lambda level: level.suns)
    weights = spot_weights(context)
    images = (context.signal.image(level.points[0]).rate for level in pair)
    means = [
        np.ma.masked_invalid(rate if weights is None else (rate * weights)[weights > 0]).mean(dtype=float)
        for rate in images
    ]
    if not all(mean > 0 for mean in means):
        raise Unsupported("Needs unsaturated frames near one sun, to which absorber.voc_V refers.")
    at_one_sun = float(voltage_at(1.0, [level.suns for level in pair], kt * np.log(means)))
    context.findings.assume(
        "The implied curve takes absorber.voc_V as the splitting of the mean signal at one sun."
    )
    return _Anchor(point, offset=(measurement.settings.absorber.voc_V or 0) - at_one_sun)


def _current(stated: float | None, one_sun: float | None, absorbed: float, gap: Any) -> Any:
    return stated or current_from_flux(absorbed * excitation(one_sun, 1.0, gap))


def _photocurrent(context: Context) -> Callable[[Any], Any] | None:
    """Return the photocurrent at one sun in mA/cm² as a function of the band gap, or None if it is unknown."""
    measurement = context.measurement
    spectral, stated = measurement.settings.spectral, measurement.settings.absorber.jsc_mA_cm2
    shorts = [short_circuit(measurement, level) for level in light_levels(measurement.suns)]
    per_sun = [
        measurement.current_density[i] / measurement.suns[i]
        for i in shorts
        if i is not None and measurement.suns[i] > 0
    ]
    stated = stated or next((float(current) for current in per_sun[::-1] if current > 0), None)
    if not (stated or spectral.excitation_flux_cm2_s) and missing_for_splitting(measurement):
        return None
    context.findings.assume(
        f"The implied efficiency has a photocurrent of {stated:.4g} mA/cm² and no series resistance."
        if stated
        else "The implied efficiency collects every absorbed photon of one sun, with no series resistance."
    )
    return partial(_current, stated, spectral.excitation_flux_cm2_s, absorbed_share(measurement.settings))


def _interpolation_weights(light: Any, suns: np.ndarray) -> np.ndarray:
    """Return the (level, y, x) weights with which ``voltage_at`` combines the levels at that light."""
    x, level = np.log(suns), np.arange(suns.size)[:, None, None]
    upper = np.searchsorted(x, np.log(light)).clip(1, x.size - 1)
    share = (np.log(light) - x[upper - 1]) / (x[upper] - x[upper - 1])
    return (level == upper) * share + (level == upper - 1) * (1 - share)


def _pixels(
    suns: np.ndarray, kt: float, photocurrent: Any, rates: Any, variances: Any, anchor: Mapping[str, Any]
) -> list[np.ndarray]:
    rates, common = np.array(rates, float), anchor.get("sigma", 0.0)
    offset = anchor["values"] - kt * np.log(anchor["rate"]) if "values" in anchor else anchor["offset"]
    voltage, noise = kt * np.log(rates) + offset, kt * np.sqrt(variances) / rates
    if "light" in anchor:
        voltage -= kt * anchor["odf"] * np.log(anchor["light"])
    fill_factor, light = implied_fill_factor(suns, voltage)
    voc = voltage_at(1.0, suns, voltage)

    def sigma(weights: np.ndarray) -> np.ndarray:
        # Each level has its own noise, and the error of the anchor is common to all.
        own = np.square(np.where(weights == 0, 0, weights * noise)).sum(axis=0)
        return np.sqrt(own + np.square(weights.sum(axis=0) * common))

    # The power is (1 - light) V(light). At its maximum, a small move of ``light`` does not change it.
    of_power = (1 - light) * _interpolation_weights(light, suns)
    fill_sigma = sigma(of_power - fill_factor * _interpolation_weights(1.0, suns)) / voc
    scale = (photocurrent(anchor.get("gap", 0.0)) if photocurrent else np.nan) / ONE_SUN_MW_CM2
    flags = plane_flags(fill_factor, anchor["flags"])
    return [fill_factor, fill_sigma, flags, fill_factor * voc * scale, sigma(of_power) * scale]


def _finish(
    measurement: Measurement,
    series: IntensitySeries,
    emitted: Emitted | None,
    anchor: _Anchor,
    photocurrent: Any,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    levels, point = series.levels, anchor.point
    kt = propagate(thermal_voltage, Inputs.of(measurement).temperature[levels[0].points[0]])
    signal = findings.estimate(series.signal_curve)[[level.resting[0] for level in levels]]
    if anchor.curve:
        known = findings.estimate(anchor.curve)[point], sample_signal(values, findings)[point]
    else:
        stated = Estimate.of(measurement.settings.absorber.voc_V or 0.0)
        at_one_sun = np.exp((stated.value - anchor.offset) / kt.value)
        stated = stated.with_shift("meters/voltage", measurement.settings.uncertainty.voltage_V)
        known = stated, Estimate.of(at_one_sun)
    voltage = propagate(lambda kt, signal, volts, own: volts + kt * np.log(signal / own), kt, signal, *known)
    gap = findings.estimate(emitted.gap_curve)[point] if emitted else 0.0
    current = propagate(photocurrent, gap) if photocurrent else Estimate.of(np.nan)
    usable = np.isfinite(voltage.value)
    report_implied_curve(level_light(measurement, levels)[usable], voltage[usable], current, findings)


def _build(context: Context) -> Output:
    measurement, signal, series = context.measurement, context.signal, context.need(DIODE_FACTOR)
    levels, photocurrent = series.levels, _photocurrent(context)
    kt = thermal_voltage(measurement.temperature[levels[0].points[0]])
    suns = np.array([level.suns for level in levels])
    anchor, above = _anchor(context, levels, kt), int(np.clip(np.searchsorted(suns, 1.0), 1, suns.size - 1))
    chosen = sorted(
        {above - 1, above, *(int(abs(np.log(suns / light)).argmin()) for light in _AROUND_MPP_SUNS)}
    )
    extra = {"rate": signal.rate, "flags": signal.flags, "values": anchor.values, "sigma": anchor.sigma}
    if emitted := None if missing_for_splitting(measurement) else context.need(EMISSION):
        extra["gap"] = emitted.gap
    given = {name: at(array, anchor.point) for name, array in extra.items() if array is not None}
    # Contacts even out the voltage, so only a bare absorber follows its own light.
    if signal.illumination is not None and is_bare(measurement)[anchor.point]:
        given |= {"light": at(local_light(signal), anchor.point), "odf": plane(series.odf, signal.rate)}
        context.findings.assume(
            "Each pixel's implied curve is moved to the stated light with its own diode factor."
        )
    rates, variances = ([at(array, index) for index in chosen] for array in (series.rate, series.variance))
    function = partial(_pixels, suns[chosen], kt, photocurrent)
    only = step(function, rates=rates, variances=variances, anchor={**given, "offset": anchor.offset})
    names = [info.name for info in ANALYSIS.maps]
    dtypes = [np.float32 if info.units else np.uint8 for info in ANALYSIS.maps]
    maps = dict(zip(names, map_planes("implied-jv", only, dtypes, signal.rate), strict=True))
    for name in [] if photocurrent else names[3:]:
        del maps[name]
        context.findings.skipped[name] = "Needs the photocurrent: set absorber.jsc_mA_cm2."
    finish = partial(_finish, measurement, series, emitted, anchor, photocurrent)
    return Output(honest_sigmas(context, maps), sample_reductions(context), finish)


ANALYSIS = Analysis(
    name="implied_jv",
    subject="Efficiency",
    maps=(
        *with_sigma("implied_fill_factor", "Implied fill factor", "1", "viridis", main=3),
        MapInfo("implied_fill_factor_flags", "Why a pixel has no implied curve", "", "tab10"),
        *with_sigma("implied_efficiency", "Implied efficiency", "1", "magma"),
    ),
    missing=_missing,
    build=_build,
    order=310,
    needs=(DIODE_FACTOR,),
    may_use=(*SPLITTINGS, VOLTAGES, EMISSION),
)
