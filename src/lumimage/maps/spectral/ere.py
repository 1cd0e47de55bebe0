"""The external radiative efficiency: photons out for each photon, or injected electron, in."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import honest_sigmas, missing_for_splitting, no_fit_flags, pointwise, report
from lumimage.maps._beam import local_light
from lumimage.maps._excitation import excitations, from_headers, light_scale, missing_for_light
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Curve, Findings
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import current_from_flux
from lumimage.physics.uncertainty import propagate

ERE_CURVE = Curve("ere")


def _injected(measurement: Measurement) -> np.ndarray:
    """Return the injected electrons/(s cm²) at the points that glow in the dark, and NaN at the others."""
    current = measurement.current_density
    return np.where((measurement.suns == 0) & (current < 0), -current / current_from_flux(1.0), np.nan)


def _missing(measurement: Measurement) -> str | None:
    light = None if np.isfinite(_injected(measurement)).any() else missing_for_light(measurement)
    return missing_for_splitting(measurement) or light


def _efficiency(
    incident: Callable[[Any], Any] | None, injected: float, flux: Any, gap: Any, light: Any
) -> Any:
    """Divide the flux by the injected electrons in the dark, and else by the incident photons."""
    return flux / (injected if injected > 0 else incident(gap) * light if incident else np.nan)


def _finish(
    measurement: Measurement,
    emitted: Emitted,
    lights: Sequence[Any],
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    def efficiencies(flux: np.ndarray, gap: np.ndarray, light: np.ndarray, current: np.ndarray) -> np.ndarray:
        injected = _injected(measurement)
        each = np.array(list(map(_efficiency, lights, injected, flux, gap, light)))
        return each * np.where(injected > 0, measurement.current_density / current, 1)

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
    known = {
        "incident": lights,
        "injected": injected,
        "gap": emitted.gap,
        "light": local_light(context.signal),
    }
    fluxes = {"ere": emitted.flux, "ere_sigma": emitted.sigma}
    maps = {
        name: pointwise(name, _efficiency, np.float32, flux=flux, **known) for name, flux in fluxes.items()
    }
    if context.signal.illumination is not None:
        applies = [bool(light or rate > 0) for light, rate in zip(lights, injected, strict=True)]
        maps["flags"] = no_fit_flags(context, maps["ere"], applies)
    return Output(honest_sigmas(context, maps), finish=partial(_finish, measurement, emitted, lights))


ANALYSIS = Analysis(
    name="ere",
    subject="Recombination",
    maps=with_sigma("ere", "External radiative efficiency", "1", "magma", main=2),
    missing=_missing,
    build=_build,
    order=220,
    needs=(EMISSION,),
)
