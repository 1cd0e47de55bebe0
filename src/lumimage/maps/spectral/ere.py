"""The external radiative efficiency: photons out for each photon, or injected electron, in."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import (
    honest_sigmas,
    missing_for_splitting,
    pointwise,
    report,
)
from lumimage.maps._excitation import excitation, excitations, from_headers, missing_for_light
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import current_from_flux


def _injected(measurement: Measurement) -> np.ndarray:
    """Electrons/(s cm²) at the points that glow in the dark."""
    current = measurement.current_density
    return np.where((measurement.suns == 0) & (current < 0), -current / current_from_flux(1.0), np.nan)


def _missing(measurement: Measurement) -> str | None:
    light = None if np.isfinite(_injected(measurement)).any() else missing_for_light(measurement)
    return missing_for_splitting(measurement) or light


def _ratio(incident: Callable[[Any], Any], flux: np.ndarray, gap: np.ndarray) -> np.ndarray:
    return flux / incident(gap)


def _finish(
    measurement: Measurement,
    emitted: Emitted,
    ratios: Sequence[Any],
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    pairs = zip(ratios, findings.curve(emitted.flux_curve), findings.curve(emitted.gap_curve), strict=True)
    ere = np.array([ratio(flux, gap) if ratio else np.nan for ratio, flux, gap in pairs], float)
    report(measurement, findings, "ere", ere, "External radiative efficiency", "fraction", headline=True)
    if np.isfinite(stated := from_headers(measurement, "instrument_luqy")).any():
        findings.add_curve("instrument_luqy", stated)
    if (ere > 1).any():
        findings.warn(
            "ere-exceeds-one",
            f"The sample seems to emit {np.nanmax(ere):.3g} photons for each that it gets, which is impossible. "
            "The absolute calibration, the unit or the excitation is wrong, and the voltages may be too.",
        )


def _build(context: Context) -> Output:
    measurement, emitted = context.measurement, context.need(EMISSION)
    lights, injected = excitations(measurement, context.findings), _injected(measurement)
    if np.isfinite(injected).any():
        context.findings.assume(
            "In the dark, the ERE is photons per injected electron, with an even current."
        )
    sources = [
        partial(excitation, rate, 1.0) if rate > 0 else light
        for light, rate in zip(lights, injected, strict=True)
    ]
    ratios = [source and partial(_ratio, source) for source in sources]
    inputs = {"ere": emitted.flux, "ere_sigma": emitted.sigma}
    maps = {name: pointwise(name, ratios, flux, emitted.gap) for name, flux in inputs.items()}
    return Output(honest_sigmas(context, maps), finish=partial(_finish, measurement, emitted, ratios))


ANALYSIS = Analysis(
    name="ere",
    maps=with_sigma("ere", "External radiative efficiency", "1", "magma"),
    missing=_missing,
    build=_build,
    order=220,
    needs=(EMISSION,),
)
