"""The current-voltage curve that the luminescence implies: J = JL (1 - suns) against the splitting."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.compute.lazy import at, fold_points, plane
from lumimage.errors import Unsupported
from lumimage.maps._absorber import (
    honest_sigmas,
    missing_for_one_junction,
    missing_for_splitting,
    plane_flags,
)
from lumimage.maps._beam import local_light, sample_reductions, sample_signal, spot_weights
from lumimage.maps._excitation import absorbed_share, excitation, is_bare
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.intensity._implied_curve import BRIGHTEST, report_implied_curve
from lumimage.maps.intensity._levels import (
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

_DIMMEST = 0.15
_AROUND_BEST_POWER = (0.007, 0.015, 0.025, 0.04, 0.06, 0.1, 0.2)
"""Suns. The maps use the levels nearest to these and to one sun, so that memory does not grow with the series."""


def _missing(measurement: Measurement) -> str | None:
    if reason := missing_for_series(measurement) or missing_for_one_junction(measurement):
        return reason
    levels = intensity_levels(measurement)
    if light_unit(measurement) != "suns" or levels[0].suns > _DIMMEST or levels[-1].suns < BRIGHTEST:
        return "Needs light levels at open circuit from 0.15 suns or less to about one sun."
    if (
        missing_for_splitting(measurement)
        and VOLTAGES.missing(measurement)
        and not measurement.settings.absorber.voc_V
    ):
        return (
            "Needs one known voltage: an absolute calibration, voltage_V at open circuit, or absorber.voc_V."
        )
    return None


@dataclass(frozen=True)
class _Anchor:
    """Ties ``kT ln S`` to a voltage: the map and curve of that at one point, or a fixed offset."""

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
    """mA/cm² at one sun, as a function of the gap."""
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


def _pixels(
    suns: np.ndarray,
    kt: float,
    fixed: float,
    photocurrent: Any,
    names: Sequence[str],
    _: None,
    *blocks: np.ndarray,
) -> list[np.ndarray]:
    rates, variances = np.array(blocks[: suns.size], float), np.array(blocks[suns.size : 2 * suns.size])
    extra = dict(zip(names, blocks[2 * suns.size :], strict=True))
    offset = extra["values"] - kt * np.log(extra["rate"]) if "values" in extra else fixed
    voltage, noise = kt * np.log(rates) + offset, kt * np.sqrt(variances) / rates
    if "light" in extra:
        voltage -= kt * extra["odf"] * np.log(extra["light"])
    fill_factor, light = implied_fill_factor(suns, voltage)
    voc = voltage_at(1.0, suns, voltage)
    at_best = np.take_along_axis(noise, abs(np.log(suns[:, None, None] / light)).argmin(axis=0)[None], 0)[0]
    at_one_sun, common = noise[abs(np.log(suns)).argmin()], extra.get("sigma", 0.0)
    # An error common to both voltages moves the fill factor only as far as they differ.
    sigma = (
        np.sqrt(at_best**2 + (fill_factor * at_one_sun) ** 2 + ((1 - light - fill_factor) * common) ** 2)
        / voc
    )
    scale = (photocurrent(extra.get("gap", 0.0)) if photocurrent else np.nan) / ONE_SUN_MW_CM2
    efficiency, efficiency_sigma = fill_factor * voc * scale, (1 - light) * np.hypot(at_best, common) * scale
    return [fill_factor, sigma, plane_flags(fill_factor, extra["flags"]), efficiency, efficiency_sigma]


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
        known = (
            stated.with_shift("meters/voltage", measurement.settings.uncertainty.voltage_V),
            Estimate.of(at_one_sun),
        )
    voltage = propagate(lambda kt, signal, volts, own: volts + kt * np.log(signal / own), kt, signal, *known)
    gap = findings.estimate(emitted.gap_curve)[point] if emitted else 0.0
    current = propagate(photocurrent, gap) if photocurrent else Estimate.of(np.nan)
    usable = np.isfinite(voltage.value)
    report_implied_curve(level_light(measurement, levels)[usable], voltage[usable], current, findings)


def _build(context: Context) -> Output:
    measurement, signal, series = context.measurement, context.signal, context.need(DIODE_FACTOR)
    levels, photocurrent = series.levels, _photocurrent(context)
    kt, suns = (
        thermal_voltage(measurement.temperature[levels[0].points[0]]),
        np.array([level.suns for level in levels]),
    )
    anchor, above = _anchor(context, levels, kt), int(np.clip(np.searchsorted(suns, 1.0), 1, suns.size - 1))
    chosen = sorted(
        {above - 1, above, *(int(abs(np.log(suns / light)).argmin()) for light in _AROUND_BEST_POWER)}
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
    inputs = [
        *(at(array, index) for array in (series.rate, series.variance) for index in chosen),
        *given.values(),
    ]
    step = partial(_pixels, suns[chosen], kt, anchor.offset, photocurrent, list(given)), inputs
    names = [info.name for info in ANALYSIS.maps]
    dtypes = [np.float32 if info.units else np.uint8 for info in ANALYSIS.maps]
    maps = dict(zip(names, fold_points("implied-jv", [step], list, dtypes, signal.rate), strict=True))
    for name in [] if photocurrent else names[3:]:
        del maps[name]
        context.findings.skipped[name] = "Needs the photocurrent: set absorber.jsc_mA_cm2."
    return Output(
        honest_sigmas(context, maps),
        sample_reductions(context),
        partial(_finish, measurement, series, emitted, anchor, photocurrent),
    )


ANALYSIS = Analysis(
    name="implied_jv",
    maps=(
        *with_sigma("implied_fill_factor", "Implied fill factor", "1", "viridis"),
        MapInfo("implied_fill_factor_flags", "Why a pixel has no implied curve", "", "tab10"),
        *with_sigma("implied_efficiency", "Implied efficiency", "1", "magma"),
    ),
    missing=_missing,
    build=_build,
    order=310,
    needs=(DIODE_FACTOR,),
    may_use=(*SPLITTINGS, VOLTAGES, EMISSION),
)
