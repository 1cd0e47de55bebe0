"""Splits the QFLS difference from a reference sample into band gap, lifetime, generation and doping.

Equation 3 of Wang et al. 2022, solved for the splitting: ``QFLS = Eg + kT ln(p G tau / (d Nc Nv))``.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lumimage.maps._absorber import PLATEAU, Splitting, missing_for_splitting
from lumimage.maps._excitation import (
    absorbed_share,
    excitation,
    excitations,
    light_scale,
    main_point,
    missing_for_light,
)
from lumimage.maps._reference import FLUX_COLUMN, Reference, read_reference
from lumimage.maps.contract import Analysis, Context, Output
from lumimage.maps.film._lifetime import film_inputs, mean_lifetime, stated_gap
from lumimage.maps.spectral._splitting import SPLITTINGS, need_splitting
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.recombination import qfls_gain
from lumimage.physics.uncertainty import NOISE, Estimate, propagate
from lumimage.settings.spectral import Absorber

_SAME_TEMPERATURE_K = 3.0  # The QFLS moves by 1 to 2 meV per kelvin, which would pass for doping.
_COMMON_ERRORS = (PLATEAU, "wavelength", "calibration", "temperature", "light")
"""These errors of the reference cancel against the sample's, or are already in the sample's own budget."""
_PARTS = {
    "gap": "Band gap",
    "lifetime": "Lifetime",
    "generation": "Generation",
    "doping": "Doping",
    "rest": "Lifetime and doping",
}


class _Sample(NamedTuple):
    qfls: Estimate
    gap: Estimate
    absorbed: Estimate
    lifetime: Estimate
    thickness: Estimate
    temperature_K: float


def _missing(measurement: Measurement) -> str | None:
    lacking = None if measurement.settings.absorber.reference else "Needs absorber.reference."
    return lacking or missing_for_splitting(measurement) or missing_for_light(measurement)


def _number(value: Any) -> float:
    return float(value) if isinstance(value, int | float) else np.nan


def _reference_sample(reference: Reference, suns: float, share: float, both_stated: bool) -> _Sample | None:
    """Read the reference at the light level nearest to ``suns``, with errors independent of the sample's."""
    columns, name = reference.columns, reference.splitting_column
    if not name or "peak_energy_eV" not in columns or np.isnan(columns[name]).all():
        return None
    levels = columns.get("suns", np.nan * columns[name])
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(abs(np.log(levels / suns)), nan=1e3, posinf=1e4)
        row = int(np.where(np.isfinite(columns[name]), distance, np.inf).argmin())
        peak = columns["peak_energy_eV"][row]
        lit = excitation(reference.setting("spectral", "excitation_flux_cm2_s"), levels[row], peak)
        incident = columns[FLUX_COLUMN][row] / columns["ere"][row] if "ere" in columns else lit
    plateau = _number(reference.setting("spectral", "absorptance"))
    reflectance = reference.setting("absorber", "reflectance")
    share = share if np.isnan(plateau) else 1 - reflectance if reflectance and plateau == 1 else plateau
    keys = ("thickness_um", "thickness_sigma_um", "lifetime_sigma_ns")
    film = Absorber.model_construct(**{key: reference.setting("absorber", key) for key in keys})
    lifetime = _number(reference.setting("absorber", "lifetime_ns"))
    known_lifetime, thickness = [
        Estimate(one.value, {f"{source}/reference": shift for source, shift in one.shifts.items()})
        for one in film_inputs(film, lifetime, Findings())
    ]
    details, qfls = reference.summary.get("result_details", {}).get(name, {}), Estimate.of(columns[name][row])
    for source, shift in {**details.get("shifts", {}), NOISE: details.get("sigma") or 0}.items():
        if source not in _COMMON_ERRORS:
            qfls = qfls.with_shift(f"{source}/reference", _number(shift))
    stated_kelvin = reference.setting("sample", "temperature_K")
    kelvin = columns["temperature_K"][row] if "temperature_K" in columns else stated_kelvin
    gap = reference.setting("absorber", "band_gap_eV") if both_stated else peak
    return _Sample(
        qfls, Estimate.of(gap), Estimate.of(share * incident), known_lifetime, thickness, _number(kelvin)
    )


def _parts(kelvin: float, own: _Sample, other: _Sample) -> dict[str, Estimate]:
    gain = partial(qfls_gain, temperature_K=kelvin)
    parts = {
        "gap": propagate(np.subtract, own.gap, other.gap),
        "generation": propagate(gain, own.absorbed, other.absorbed),
    }
    if np.isfinite(own.thickness.value + other.thickness.value):
        parts["generation"] = propagate(
            np.add, parts["generation"], propagate(gain, other.thickness, own.thickness)
        )
    if has_lifetimes := np.isfinite(own.lifetime.value + other.lifetime.value):
        parts["lifetime"] = propagate(gain, own.lifetime, other.lifetime)
    rest = propagate(lambda a, b, *known: a - b - sum(known), own.qfls, other.qfls, *parts.values())
    return {**parts, "doping" if has_lifetimes else "rest": rest}


def _finish(
    measurement: Measurement,
    reference: Reference,
    sources: tuple[Splitting, Emitted],
    lifetime: float,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    (splitting, emitted), film = sources, measurement.settings.absorber
    point = main_point(measurement, findings.curve(splitting.curve))
    qfls, peak = (findings.estimate(curve)[point] for curve in (splitting.curve, emitted.gap_curve))
    light, share = excitations(measurement, findings)[point], absorbed_share(measurement.settings)
    both_stated = bool(film.band_gap_eV and reference.setting("absorber", "band_gap_eV"))
    kelvin = measurement.temperature[point]
    other = _reference_sample(reference, measurement.suns[point], share, both_stated)
    if (
        not (other and light and np.isfinite(qfls.value + other.absorbed.value))
        or abs(other.temperature_K - kelvin) > _SAME_TEMPERATURE_K
    ):
        message = f"The splitting is not compared with {reference.name}: both need one under a known light, within 3 K."
        return findings.warn("reference-no-overlap", message) if reference.splitting_column else None
    # What both samples have alike drops out of their difference.
    shifts = {source: shift for source, shift in qfls.shifts.items() if source not in (PLATEAU, "wavelength")}
    own = _Sample(
        Estimate(qfls.value, shifts),
        stated_gap(measurement.settings)
        if both_stated
        else Estimate.of(peak.value).with_shift(f"{NOISE}/peak", peak.budget.get(NOISE, 0)),
        propagate(np.multiply, share * light(peak.value), light_scale(measurement)[point]),
        *film_inputs(film, lifetime, findings),
        kelvin,
    )
    findings.assume(
        f"The sample and {reference.name} are taken to have the same Nc Nv and low injection, and gaps that differ as "
        f"{'stated' if both_stated else 'their peaks do'}. The doping's part is what the others leave."
    )
    return _report(
        propagate(np.subtract, own.qfls, other.qfls), _parts(kelvin, own, other), reference.name, findings
    )


def _report(total: Estimate, parts: Mapping[str, Estimate], name: str, findings: Findings) -> None:
    findings.results["reference_qfls_difference_V"] = KeyFigure.of(
        total, "QFLS above the reference's", "V", True
    )
    shown = [key for key in _PARTS if key in parts]
    for key in shown:
        findings.results[f"reference_qfls_{key}_V"] = KeyFigure.of(
            parts[key], f"Of that, from the {_PARTS[key].lower()}", "V"
        )
    heights = [round(1e3 * float(parts[key].value), 1) for key in shown]
    bars = Series("Part", [_PARTS[key] for key in shown], heights, "bars")
    hint = " Give both samples a number as absorber.lifetime_ns to part the lifetime from the doping." * (
        "rest" in parts
    )
    caption = f"The parts add up to {1e3 * total.value:+.1f} meV against {name}.{hint}"
    findings.charts.append(
        Chart("Why the QFLS differs from the reference", "", "QFLS gain (meV)", [bars], caption=caption)
    )


def _build(context: Context) -> Output:
    reference, sources = context.once(read_reference), (need_splitting(context), context.need(EMISSION))
    assert reference
    return Output(finish=partial(_finish, context.measurement, reference, sources, mean_lifetime(context)))


ANALYSIS = Analysis(
    name="reference_split",
    maps=(),
    missing=_missing,
    build=_build,
    order=335,
    needs=(EMISSION,),
    may_use=SPLITTINGS,
)
