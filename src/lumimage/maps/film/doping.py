"""The density of the majority carriers, from the splitting and the lifetime."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import Step, at, map_points, plane, step
from lumimage.maps._absorber import Splitting, honest_sigmas, missing_for_splitting, no_fit_flags, report
from lumimage.maps._beam import local_light
from lumimage.maps._excitation import absorbed_share, excitations, light_scale, main_point, missing_for_light
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.film._lifetime import (
    film_inputs,
    lifetime_on_sample,
    mean_lifetime,
    missing_settings,
    stated_gap,
    with_stated_errors,
)
from lumimage.maps.spectral._splitting import SPLITTINGS, need_splitting
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS, Peaks
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Curve, Findings
from lumimage.model.inputs import BAND_GAP, Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.recombination import doping_density
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.uncertainty import MODEL, Estimate, propagate
from lumimage.settings.spectral import Absorber

_LOW_INJECTION = 0.1  # The doping reads high by the excess carriers per majority carrier.
_UNSEEN_EDGE_KT = 0.7  # An absorption edge that no spectrum shows is assumed to be this many kT wide.
_STATES_ERROR = 0.2  # This relative error is assumed for Nc Nv, which rests on effective masses.
_CURVE, _EXCESS_CURVE = Curve("doping_cm3"), Curve("excess_carriers_cm3")
_GAP_CURE = (
    "Set absorber.band_gap_eV. For a graded film, take -kT ln <exp(-Eg/kT)> over a measured depth profile."
)


@dataclass(frozen=True, kw_only=True)
class Doping(Output):
    curve: Curve = _CURVE
    excess_curve: Curve = _EXCESS_CURVE


def _missing(measurement: Measurement) -> str | None:
    lacking = missing_settings(measurement, "lifetime_ns", "thickness_um", "nc_cm3", "nv_cm3")
    return missing_for_splitting(measurement) or missing_for_light(measurement) or lacking


def _densities(
    film: Absorber, qfls: Any, gap: Any, kelvin: Any, absorbed: Any, lifetime: Any, thickness: Any
) -> Any:
    """Return the densities of the majority carriers and of the excess carriers, in cm⁻³."""
    states = film.nc_cm3 or np.nan, film.nv_cm3 or np.nan
    return doping_density(qfls, gap, kelvin, absorbed, lifetime, thickness, states)


def _stated_error(film: Absorber, lifetime: Any) -> Any:
    return np.hypot(
        film.lifetime_sigma_ns / lifetime, film.thickness_sigma_um / (film.thickness_um or np.nan)
    )


def _density(
    film: Absorber, kelvin: float, light: Any, share: float, qfls: Any, peak: Any, local: Any, lifetime: Any
) -> np.ndarray:
    gap, absorbed = film.band_gap_eV or peak, light(peak) * local * share
    density, excess = _densities(film, qfls, gap, kelvin, absorbed, lifetime, film.thickness_um)
    # There cannot be fewer majority than minority carriers.
    return np.where(density > excess, density, np.nan)


def _density_sigma(
    film: Absorber, kelvin: float, density: Any, qfls_sigma: Any, peak_sigma: Any, lifetime: Any
) -> np.ndarray:
    from_energy = np.hypot(qfls_sigma, 0 if film.band_gap_eV else peak_sigma) / thermal_voltage(kelvin)
    return density * np.hypot(from_energy, _stated_error(film, lifetime))


def _gap(
    measurement: Measurement,
    peak: Estimate,
    peaks: Peaks | None,
    values: Mapping[str, Any],
    findings: Findings,
) -> Estimate:
    if measurement.settings.absorber.band_gap_eV:
        findings.check(BAND_GAP, "sound", "The band gap is stated.", ("doping",))
        return stated_gap(measurement.settings)
    kt = BOLTZMANN_EV_K * measurement.temperature
    # A step emits a flank of kT ln 2. What a real one has beyond that is how far its edge is spread.
    edges = [one.edge for one in peaks.spectra.of_sample(values["means"])] if peaks else []
    spread = np.array([edge.upper_half - edge.energy for edge in edges]) - kt * np.log(2) if edges else np.nan
    error = np.hypot(kt / 2, np.where(np.isnan(spread), _UNSEEN_EDGE_KT * kt, spread))
    main = main_point(measurement, peak.value)
    reason = (
        f"The emission peak stands in for the band gap, which may lie {1e3 * error[main]:.0f} meV from it: a factor of "
        f"{np.exp(error[main] / kt[main]):.1f} in the doping. In a graded film it lies higher, and the doping is lower."
    )
    findings.check(BAND_GAP, "unchecked", reason, ("doping",), _GAP_CURE)
    return peak.with_shift(BAND_GAP, error)


def _finish(
    measurement: Measurement,
    lights: Sequence[Any],
    sources: tuple[Splitting, Emitted, Peaks | None],
    lifetime: float,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    (splitting, emitted, peaks), film = sources, measurement.settings.absorber
    peak, share = findings.estimate(emitted.gap_curve), absorbed_share(measurement.settings)
    absorbed = share * np.array(
        [light(one) if light else np.nan for light, one in zip(lights, peak.value, strict=True)]
    )
    both = propagate(
        partial(_densities, film),
        findings.estimate(splitting.curve),
        _gap(measurement, peak, peaks, values, findings),
        Inputs.of(measurement).temperature,
        propagate(np.multiply, absorbed, light_scale(measurement)),
        *film_inputs(film, lifetime, findings),
    )
    injection = both.value[1] / both.value[0]
    density = propagate(np.multiply, both[0], np.where(injection < 1, 1, np.nan))
    density = density.with_shift(f"{MODEL}/states", _STATES_ERROR * np.nan_to_num(density.value))
    report(measurement, findings, _CURVE, density, "Doping density", "cm⁻³", headline=True)
    findings.add_curve(_EXCESS_CURVE, both[1])
    if figure := findings.results.get(_CURVE.column):
        sigma = np.hypot(figure.sigma or 0, figure.estimate.value * _stated_error(film, lifetime))
        findings.results[_CURVE.column] = with_stated_errors(figure, float(sigma))
    _check_injection(injection, findings)


def _check_injection(injection: np.ndarray, findings: Findings) -> None:
    if (injection > _LOW_INJECTION).any():
        findings.warn(
            "high-injection",
            f"The light makes up to {np.nanmax(injection):.2g} carriers for each majority carrier, but the doping "
            "density holds only in low injection. It reads high by their number, and has no value above 1. "
            "Use less light.",
            ("doping",),
            "Measure the doping under less light.",
        )
    elif np.isfinite(injection).any():
        findings.check(
            "high-injection", "sound", "The light adds under 10 % to the majority carriers.", ("doping",)
        )


def _build(context: Context) -> Doping:
    measurement, splitting, emitted = context.measurement, need_splitting(context), context.need(EMISSION)
    film, share = measurement.settings.absorber, absorbed_share(measurement.settings)
    lights, like, local = (
        excitations(measurement, context.findings),
        splitting.values,
        local_light(context.signal),
    )
    lifetime = plane(lifetime_on_sample(context), like)

    def at_point(i: int, function: Any, **inputs: Any) -> Step | None:
        kelvin = measurement.temperature[i]
        return step(function, film=film, kelvin=kelvin, lifetime=lifetime, **inputs) if lights[i] else None

    steps = [
        at_point(
            i,
            _density,
            light=light,
            share=share,
            qfls=at(like, i),
            peak=at(emitted.gap, i),
            local=at(local, i),
        )
        for i, light in enumerate(lights)
    ]
    maps = {"doping": map_points("doping", steps, like)}
    inputs = {"density": maps["doping"], "qfls_sigma": splitting.sigma, "peak_sigma": emitted.gap_sigma}
    steps = [
        at_point(i, _density_sigma, **{k: at(v, i) for k, v in inputs.items()}) for i in range(len(lights))
    ]
    maps["doping_sigma"] = map_points("doping-sigma", steps, like)
    gap = "absorber.band_gap_eV" if film.band_gap_eV else "the emission peak"
    context.findings.assume(
        f"The doping takes {gap} as the gap, with carriers spread evenly in depth and Nc Nv known to "
        f"{_STATES_ERROR:.0%}. A gap {693 * thermal_voltage(measurement.temperature.mean()):.0f} meV off doubles or "
        "halves it."
    )
    maps["flags"] = no_fit_flags(context, maps["doping"], [light is not None for light in lights])
    peaks, typical = context.use(PEAKS), mean_lifetime(context)
    return Doping(
        honest_sigmas(context, maps),
        {"means": peaks.spectra.cube.mean_spectra} if peaks else {},
        partial(_finish, measurement, lights, (splitting, emitted, peaks), typical),
    )


ANALYSIS = Analysis(
    name="doping",
    subject="Recombination",
    maps=with_sigma("doping", "Doping density", "cm⁻³", "viridis", log=True, main=2),
    missing=_missing,
    build=_build,
    order=320,
    needs=(EMISSION,),
    may_use=(*SPLITTINGS, PEAKS),
)
