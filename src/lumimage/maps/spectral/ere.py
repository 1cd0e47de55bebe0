"""The external radiative efficiency: photons out for each photon, or injected electron, in."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import (
    honest_sigmas,
    missing_for_splitting,
    no_fit_flags,
    pointwise,
    report,
)
from lumimage.maps._beam import local_light
from lumimage.maps._excitation import excitation, excitations, from_headers, light_scale, missing_for_light
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Curve, Findings
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import current_from_flux
from lumimage.physics.uncertainty import propagate

ERE_CURVE = Curve("ere")


def _injected(measurement: Measurement) -> np.ndarray:
    """Electrons/(s cm²) at the points that glow in the dark."""
    current = measurement.current_density
    return np.where((measurement.suns == 0) & (current < 0), -current / current_from_flux(1.0), np.nan)


def _missing(measurement: Measurement) -> str | None:
    light = None if np.isfinite(_injected(measurement)).any() else missing_for_light(measurement)
    return missing_for_splitting(measurement) or light


def _ratio(incident: Callable[[Any], Any], flux: Any, gap: Any, light: Any) -> np.ndarray:
    return flux / (incident(gap) * light)


def _in_the_dark(incident: Callable[[Any], Any], flux: Any, gap: Any, _: Any) -> np.ndarray:
    return flux / incident(gap)


def _finish(
    measurement: Measurement,
    emitted: Emitted,
    ratios: Sequence[Any],
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    def efficiencies(flux: np.ndarray, gap: np.ndarray, light: np.ndarray, current: np.ndarray) -> np.ndarray:
        each = [
            ratio(*row) if ratio else np.nan for ratio, *row in zip(ratios, flux, gap, light, strict=True)
        ]
        return np.array(each) * np.where(_injected(measurement) > 0, measurement.current_density / current, 1)

    known = (
        findings.estimate(emitted.flux_curve),
        findings.estimate(emitted.gap_curve),
        light_scale(measurement),
    )
    estimate = propagate(efficiencies, *known, Inputs.of(measurement).current_density)
    report(
        measurement, findings, ERE_CURVE, estimate, "External radiative efficiency", "fraction", headline=True
    )
    ere = estimate.value
    if np.isfinite(stated := from_headers(measurement, "instrument_luqy")).any():
        findings.add_curve("instrument_luqy", stated)
    if (ere > 1).any():
        findings.warn(
            "ere-exceeds-one",
            f"The sample seems to emit {np.nanmax(ere):.3g} photons for each that it gets, which is impossible. "
            "The absolute calibration, the unit or the excitation is wrong, and the voltages may be too.",
            ("ere", "photon_flux", "qfls"),
            "Check the absolute calibration, the unit of the spectra and the light level.",
        )


def _build(context: Context) -> Output:
    measurement, emitted = context.measurement, context.need(EMISSION)
    lights, injected = excitations(measurement, context.findings), _injected(measurement)
    if np.isfinite(injected).any():
        context.findings.assume(
            "In the dark, the ERE is photons per injected electron, with an even current."
        )
    ratios = [
        partial(_in_the_dark, partial(excitation, rate, 1.0))
        if rate > 0
        else light and partial(_ratio, light)
        for light, rate in zip(lights, injected, strict=True)
    ]
    inputs, light = {"ere": emitted.flux, "ere_sigma": emitted.sigma}, local_light(context.signal)
    maps = {name: pointwise(name, ratios, flux, emitted.gap, light) for name, flux in inputs.items()}
    if context.signal.illumination is not None:
        maps["flags"] = no_fit_flags(context, maps["ere"], [ratio is not None for ratio in ratios])
    return Output(honest_sigmas(context, maps), finish=partial(_finish, measurement, emitted, ratios))


ANALYSIS = Analysis(
    name="ere",
    maps=with_sigma("ere", "External radiative efficiency", "1", "magma"),
    missing=_missing,
    build=_build,
    order=220,
    needs=(EMISSION,),
)
