"""The activation energy: the open-circuit voltage or the QFLS against temperature, taken to 0 K."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import Step, at, fold_points, step
from lumimage.maps._absorber import Splitting, missing_for_splitting, plane_flags
from lumimage.maps._planes import lazy_number, number
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.series._anchors import Anchor, missing_for_temperature, qfls_anchors, voltage_anchors
from lumimage.maps.series._followed import PointImages, frame, sigma_if_known
from lumimage.maps.spectral._splitting import SPLITTINGS, need_splitting
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.series import intercept_weights
from lumimage.physics.uncertainty import NOISE, Estimate, propagate

_NAME = "activation_energy"
_BENT_EV = 0.02  # A bend that moves the intercept by less than about kT is not warned of.
_LEAST_SPREAD = 0.7
"""A pixel needs this share of the spread in temperature, or it is extrapolated much further than the others."""
_State = tuple[np.ndarray, np.ndarray]
"""The state holds sums over the temperatures at which a pixel has a value, and the flags of all of them."""


def _anchors(measurement: Measurement) -> tuple[list[Anchor], bool]:
    """Return the anchors, and whether they give the QFLS. Spectra come first, then voltages, then a camera's QFLS."""
    splitting = [] if missing_for_splitting(measurement) else qfls_anchors(measurement)
    voltages = [] if splitting and measurement.is_spectral else voltage_anchors(measurement)
    return voltages or splitting, not voltages


def _missing(measurement: Measurement) -> str | None:
    if reason := missing_for_temperature(measurement):
        return reason
    if _anchors(measurement)[0]:
        return None
    return (
        "Needs two or more temperatures, 10 K or more apart and within sample.activation_range_K, at one light "
        "level: each with its open-circuit voltage, or with absolutely calibrated spectra."
    )


def _added(
    state: _State | None, kelvin: float, value: np.ndarray, variance: np.ndarray, flags: np.ndarray
) -> _State:
    known = np.isfinite(value) & (flags == 0)
    sums, causes = state or (np.zeros((8, *value.shape)), np.zeros_like(flags))
    terms = zip((known, np.where(known, value, 0), np.where(known, variance, 0)), (3, 2, 3), strict=True)
    return sums + [
        kelvin**n * one.astype(float) for one, count in terms for n in range(count)
    ], causes | flags


def _add_qfls(state: _State | None, kelvin: float, qfls: Any, sigma: Any, flags: Any) -> _State:
    return _added(state, kelvin, qfls, np.square(sigma), flags)


def _add_voltage(state: _State | None, anchor: Anchor, frames: list[PointImages], means: list[Any]) -> _State:
    """Add ``V = Voc + Vt ln(S / mean S)``, so that no offset has to hold from one temperature to the next."""
    value, variance, flags = anchor.volts, 0.0, np.uint8(0)
    for weight, one, mean in zip(anchor.weights, frames, means, strict=True):
        scale = weight * thermal_voltage(anchor.kelvin)
        value = value + scale * np.log(one.rate / number(mean), dtype=float)
        variance, flags = variance + scale**2 * one.variance / np.square(one.rate), flags | one.flags
    return _added(state, anchor.kelvin, np.asarray(value), np.asarray(variance), np.asarray(flags))


def _intercept(least_spread: float, state: _State) -> list[np.ndarray]:
    count, t, tt, y, ty, v, tv, ttv = state[0]
    determinant = count * tt - t * t
    determinant = np.where(determinant >= (least_spread * count) ** 2, determinant, np.nan)
    energy = (tt * y - t * ty) / determinant
    sigma = np.sqrt(tt * tt * v - 2 * tt * t * tv + t * t * ttv) / determinant
    return [energy, sigma, plane_flags(energy, state[1])]


def _step(anchor: Anchor, signal: Signal, splitting: Splitting | None) -> Step:
    if splitting:
        qfls, sigma, flags = (
            at(one, anchor.points[0]) for one in (splitting.values, splitting.sigma, signal.flags)
        )
        return step(_add_qfls, kelvin=anchor.kelvin, qfls=qfls, sigma=sigma, flags=flags)
    means = [lazy_number(signal.mean[i], signal.rate) for i in anchor.points]
    return step(_add_voltage, anchor=anchor, frames=[frame(signal, i) for i in anchor.points], means=means)


@dataclass(frozen=True)
class _Line:
    kelvin: np.ndarray
    values: np.ndarray

    @property
    def intercept(self) -> float:
        return float(intercept_weights(self.kelvin) @ self.values)

    @property
    def slope(self) -> float:
        return float((self.values.mean() - self.intercept) / self.kelvin.mean())

    def scatter(self) -> float:
        """Estimate the intercept's error from the residuals about a parabola, or about the line if points are few."""
        degree = 2 if np.unique(self.kelvin).size > 4 else 1
        if (dof := self.kelvin.size - degree - 1) < 1:
            return 0.0
        residuals = np.polynomial.Polynomial.fit(self.kelvin, self.values, degree)(self.kelvin) - self.values
        return float(
            np.sqrt(np.square(residuals).sum() / dof) * np.linalg.norm(intercept_weights(self.kelvin))
        )


def _curvature_error(line: _Line, findings: Findings) -> float:
    """Check that the line is straight, and return how far its warm half moves the intercept beyond the noise."""
    cure = "Fit only the straight, warm part: set sample.activation_range_K."
    warm = line.kelvin >= np.median(line.kelvin)
    if np.unique(line.kelvin.round()).size < 3 or np.ptp(line.kelvin[warm]) == 0:
        reason = "Two temperatures cannot show whether the line to 0 K is straight."
        findings.check(
            "activation-curved", "unchecked", reason, (_NAME,), "Measure five or more temperatures."
        )
        return 0.0
    shift = _Line(line.kelvin[warm], line.values[warm]).intercept - line.intercept
    norms = [np.linalg.norm(intercept_weights(one)) for one in (line.kelvin[warm], line.kelvin)]
    # The two fits are nested, so the variance of their difference is the difference of their variances.
    noise = line.scatter() * np.sqrt(max((norms[0] / norms[1]) ** 2 - 1, 0)) * (warm.size > 4)
    if abs(shift) > max(_BENT_EV, 3 * noise):
        findings.warn(
            "activation-curved",
            f"The points do not lie on a straight line: those from {line.kelvin[warm].min():.0f} K up give an "
            f"activation energy that differs by {1e3 * shift:+.0f} meV. A barrier often flattens the cold end.",
            biases=(_NAME,),
            cure=cure,
        )
    else:
        findings.check(
            "activation-curved", "sound", "The points lie on a straight line to 0 K.", (_NAME,), cure
        )
    return float(np.sign(shift) * np.sqrt(max(shift**2 - noise**2, 0)))


def _finish(
    measurement: Measurement,
    anchors: list[Anchor],
    curve: Curve | None,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    points = [one.points[0] for one in anchors]
    values = findings.estimate(curve)[points] if curve else Estimate.of([one.volts for one in anchors])
    known = np.isfinite(values.value)
    kelvin, values = Inputs.of(measurement).temperature[points][known], values[known]
    if not known.any() or np.ptp(kelvin.value) == 0:
        return
    line = _Line(kelvin.value, values.value)
    energy = propagate(lambda *both: _Line(*both).intercept, kelvin, values)
    noise = max(float(energy.budget.get(NOISE, 0)), line.scatter())
    others = {source: shift for source, shift in energy.shifts.items() if source.partition("/")[0] != NOISE}
    energy = (
        replace(energy, shifts=others)
        .with_shift(NOISE, noise)
        .with_shift("model", _curvature_error(line, findings))
    )
    findings.results["activation_energy_eV"] = KeyFigure.of(energy, "Activation energy", "eV", headline=True)
    name, unit = ("QFLS", "eV") if curve else ("Voltage per cell", "V")
    ends = np.array([0, line.kelvin.max()])
    series = [
        Series("Measured", line.kelvin, line.values, "points"),
        Series("Straight line", ends, line.intercept + line.slope * ends, "dashed", 7),
    ]
    caption = "The line meets 0 K at the activation energy. One below the band gap points to the interface."
    findings.charts.append(
        Chart("Activation energy", "Temperature (K)", f"{name} ({unit})", series, caption=caption)
    )


def _describe(measurement: Measurement, anchors: list[Anchor], from_qfls: bool, findings: Findings) -> None:
    kelvin, suns = [one.kelvin for one in anchors], measurement.suns[anchors[0].points[0]]
    source = "the QFLS" if from_qfls else "each temperature's own terminal voltage, shared out by the signal"
    light = f" at {suns:.3g} sun" if suns > 0 else " at one current in the dark" if suns == 0 else ""
    findings.assume(
        f"The activation energy comes from {source}{light}: a straight line from {min(kelvin):.0f} to "
        f"{max(kelvin):.0f} K, with all temperatures weighted alike."
    )
    if suns == 0:
        reason = "In the dark the voltage includes the drop over the series resistance, which changes with temperature."
        cure = "Measure the open-circuit voltage under light at each temperature."
        findings.check("activation-under-current", "unchecked", reason, (_NAME,), cure)
    elif from_qfls and not measurement.is_spectral:
        reason = "A plain camera takes one emission spectrum for all temperatures, though the band gap moves."
        cure = "Take spectra, or log the open-circuit voltage, at each temperature."
        findings.check("activation-one-spectrum", "unchecked", reason, (_NAME,), cure)


def _build(context: Context) -> Output:
    measurement, signal = context.measurement, context.signal
    anchors, from_qfls = _anchors(measurement)
    splitting = need_splitting(context) if from_qfls else None
    _describe(measurement, anchors, from_qfls, context.findings)
    finish = partial(_intercept, _LEAST_SPREAD * float(np.std([one.kelvin for one in anchors])))
    steps, dtypes = [_step(one, signal, splitting) for one in anchors], [np.float32, np.float32, np.uint8]
    energy, sigma, flags = fold_points("activation", steps, finish, dtypes, signal.rate)
    maps = {_NAME: energy, f"{_NAME}_flags": flags} | sigma_if_known(context, _NAME, sigma)
    return Output(maps, finish=partial(_finish, measurement, anchors, splitting.curve if splitting else None))


ANALYSIS = Analysis(
    name=_NAME,
    subject="Time and temperature",
    maps=(
        *with_sigma(_NAME, "Activation energy", "eV", "viridis", main=1),
        MapInfo(f"{_NAME}_flags", "Why a pixel has no activation energy", "", "tab10"),
    ),
    missing=_missing,
    expected=lambda measurement: measurement.settings.frames.series == "temperature",
    build=_build,
    order=7,
    may_use=SPLITTINGS,
)
