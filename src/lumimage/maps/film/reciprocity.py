"""The radiative limit from the finished cell's quantum efficiency, set beside that from the luminescence."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.calibration.spectral.needs import missing_for_shape
from lumimage.io.curves.eqe import read_eqe
from lumimage.maps._absorber import missing_for_one_junction
from lumimage.maps._excitation import main_point, measured_voc, open_circuit_suns
from lumimage.maps.contract import Analysis, Context, Output
from lumimage.maps.spectral.ere import ANALYSIS as EFFICIENCY, ERE_CURVE
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS, Peaks
from lumimage.maps.spectral.voltage_losses import ANALYSIS as LOSSES, VOC_RAD_CURVE
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure, Series, Table
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import absorbed_solar_flux, current_from_flux
from lumimage.physics.absorber.radiometry import energy_from_wavelength
from lumimage.physics.absorber.reciprocity import DarkCurrent, radiative_dark_current, voc_from_currents
from lumimage.physics.constants import HC_EV_NM, thermal_voltage
from lumimage.physics.uncertainty import MODEL, Estimate, propagate

_EQE_SCALE_ERROR, _EQE_ERROR_NM = 0.03, 1.0  # These errors of an EQE's scale and wavelengths are assumed.
_TAIL_ERROR = {True: 0.2, False: 0.5}
"""The extrapolated part of J0 is assumed good to this share: guided by the emission (True), or by a slope."""


def _missing(measurement: Measurement) -> str | None:
    return (
        missing_for_one_junction(measurement) if measurement.settings.absorber.eqe else "Needs absorber.eqe."
    )


def _currents(
    measurement: Measurement, energy: np.ndarray, eqe: np.ndarray, kelvin: Estimate, dark: DarkCurrent
) -> tuple[Estimate, Estimate]:
    """Return Jsc at one sun and the radiative saturation current, both in mA/cm²."""
    scale = Estimate.of(1.0).with_shift("eqe/scale", _EQE_SCALE_ERROR)
    shift = Estimate.of(0.0).with_shift("eqe/wavelength", _EQE_ERROR_NM * dark.start**2 / HC_EV_NM)
    with_tail = 1 + dark.continued / dark.measured
    j0 = propagate(
        lambda scale, shift, kelvin: (
            scale * with_tail * radiative_dark_current(energy + shift, eqe, kelvin).measured
        ),
        scale,
        shift,
        kelvin,
    ).with_shift(f"{MODEL}/foot", _TAIL_ERROR[dark.from_emission] * dark.continued)
    if stated := measurement.settings.absorber.jsc_mA_cm2:
        return Estimate.of(stated).with_shift("light", measurement.settings.uncertainty.light * stated), j0
    used = energy >= dark.start
    return propagate(np.multiply, scale, current_from_flux(absorbed_solar_flux(energy[used], eqe[used]))), j0


def _comparison_table(findings: Findings, point: int, rows: Mapping[str, tuple[Estimate, Curve]]) -> None:
    known = {name: row for name, row in rows.items() if row[1].column in findings.curves}
    pairs = [(own, findings.estimate(curve)[point]) for own, curve in known.values()]
    if pairs:
        columns: dict[str, Any] = {"quantity": list(known)}
        for index, side in enumerate(("eqe", "luminescence")):
            columns[f"from_{side}"] = [float(pair[index].value) for pair in pairs]
            columns[f"{side}_uncertainty"] = [float(pair[index].uncertainty) for pair in pairs]
        findings.tables["reciprocity"] = Table("The quantum efficiency against the luminescence", columns)


def _finish(
    measurement: Measurement,
    energy: np.ndarray,
    eqe: np.ndarray,
    peaks: Peaks | None,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    point = main_point(measurement, np.zeros(len(measurement.points)))
    kelvin = Inputs.of(measurement).temperature[point]
    spectrum = peaks and peaks.spectra.of_sample(values["means"])[point]
    emission = (spectrum.energy, spectrum.flux) if spectrum and np.isfinite(spectrum.total()[1]) else None
    dark = radiative_dark_current(energy, eqe, float(kelvin.value), emission)
    findings.charts.append(_chart(energy, eqe, dark.start, float(kelvin.value)))
    if np.isnan(dark.continued):
        return findings.warn(
            "eqe-cut-off",
            f"The EQE ends at {dark.start:.3f} eV before its foot falls steeply, so it gives no radiative limit. "
            "Measure it to longer wavelengths, down to 0.1 % or less, or add a calibrated spectrum of the cell.",
        )
    jsc, j0 = _currents(measurement, energy, eqe, kelvin, dark)
    limit = propagate(voc_from_currents, jsc, j0, kelvin)
    findings.results["eqe_jsc_mA_cm2"] = KeyFigure.of(
        jsc, "Photocurrent for the EQE's radiative limit", "mA/cm²"
    )
    findings.results["eqe_j0_rad_mA_cm2"] = KeyFigure.of(
        j0, "Radiative saturation current from the EQE", "mA/cm²"
    )
    findings.results["eqe_voc_rad_V"] = KeyFigure.of(
        limit, "Radiative limit from the EQE at 1 sun", "V", True
    )
    guide = "the emission" if dark.from_emission else "its last slope"
    findings.assume(
        f"Below {dark.start:.3f} eV the EQE is continued with {guide}, "
        f"which gives {dark.continued / j0.value:.0%} of J0_rad. Its scale is taken as known to "
        f"{_EQE_SCALE_ERROR:.0%}, and its wavelengths to {_EQE_ERROR_NM:g} nm."
    )
    suns = np.nan_to_num(open_circuit_suns(measurement)[point], nan=1.0)
    here = propagate(lambda limit, kelvin: limit + thermal_voltage(kelvin) * np.log(suns), limit, kelvin)
    rows = {"voc_rad_V": (here, VOC_RAD_CURVE)}
    own = measured_voc(measurement)[point]
    voc, against = (own, here) if own > 0 else (measurement.settings.absorber.voc_V, limit)
    if voc:
        measured = Estimate.of(voc).with_shift("meters/voltage", measurement.settings.uncertainty.voltage_V)
        ere = propagate(
            lambda voc, rad, t: np.exp((voc - rad) / thermal_voltage(t)), measured, against, kelvin
        )
        findings.results["eqe_ere"] = KeyFigure.of(ere, "ERE that the measured Voc implies", "fraction", True)
        rows["ere"] = ere, ERE_CURVE
        if ere.value > 1:
            findings.warn(
                "ere-exceeds-one", f"The Voc of {voc:g} V is above the EQE's radiative limit. Check both."
            )
    return _comparison_table(findings, point, rows)


def _chart(energy: np.ndarray, eqe: np.ndarray, start: float, kelvin: float) -> Chart:
    near, used = (eqe > 0) & (abs(energy - start - 0.1) < 0.3), energy >= start
    x, y = energy[near & used], eqe[near & used]
    emission = y * x**2 * np.exp((start - x) / thermal_voltage(kelvin))
    series = [
        Series("EQE", x, y, "points"),
        Series("EQE in its noise, not used", energy[near & ~used], eqe[near & ~used], "points", 7),
        Series("Emission that it implies, relative", x, emission / emission.max(initial=1e-300), "line"),
    ]
    return Chart(
        "Quantum efficiency", "Photon energy (eV)", "Fraction", series, log_y=True, y_range=(1e-5, 2.0)
    )


def _build(context: Context) -> Output:
    measurement, settings = context.measurement, context.measurement.settings
    path = Path(str(settings.absorber.eqe))
    curve = read_eqe(path, context.findings, settings.absorber.eqe_unit, settings.spectral)
    peaks = None if missing_for_shape(measurement) else context.use(PEAKS)
    for other in (EFFICIENCY, LOSSES):
        context.use(other)
    finish = partial(
        _finish, measurement, energy_from_wavelength(curve.wavelength[::-1]), curve.values[::-1], peaks
    )
    return Output(reductions={"means": peaks.spectra.cube.mean_spectra} if peaks else {}, finish=finish)


ANALYSIS = Analysis(
    name="reciprocity",
    maps=(),
    missing=_missing,
    build=_build,
    order=280,
    may_use=(PEAKS, EFFICIENCY, LOSSES),
)
