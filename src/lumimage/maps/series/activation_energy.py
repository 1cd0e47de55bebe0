"""The activation energy: the open-circuit voltage or the QFLS against temperature, taken to 0 K."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import Step, at, fold_points
from lumimage.maps._absorber import Splitting, missing_for_splitting, plane_flags
from lumimage.maps._planes import lazy_number, number
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.series._anchors import Anchor, missing_for_temperature, qfls_anchors, voltage_anchors
from lumimage.maps.series._followed import NEEDS_GAIN
from lumimage.maps.spectral._splitting import SPLITTINGS, need_splitting
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.series import intercept_weights
from lumimage.physics.uncertainty import NOISE, Estimate, propagate

_NAME = "activation_energy"
_BENT_EV = 0.02
_State = tuple[np.ndarray, np.ndarray]
"""Sums over the temperatures at which a pixel has a value, and the flags of those at which it has none."""


def _anchors(measurement: Measurement) -> tuple[list[Anchor], bool]:
    """With whether they give the QFLS. Calibrated spectra go first, and a plain camera's QFLS last."""
    splitting = [] if missing_for_splitting(measurement) else qfls_anchors(measurement)
    voltages = [] if splitting and measurement.is_spectral else voltage_anchors(measurement)
    return voltages or splitting, not voltages


def _missing(measurement: Measurement) -> str | None:
    if reason := missing_for_temperature(measurement):
        return reason
    return (
        None
        if _anchors(measurement)[0]
        else (
            "Needs two or more temperatures, 10 K or more apart and within sample.activation_range_K, at one light "
            "level: each with its open-circuit voltage, or with absolutely calibrated spectra."
        )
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


def _add_qfls(
    kelvin: float, state: _State | None, qfls: np.ndarray, sigma: np.ndarray, flags: np.ndarray
) -> Any:
    return _added(state, kelvin, qfls, np.square(sigma), flags)


def _add_voltage(anchor: Anchor, state: _State | None, *blocks: np.ndarray) -> _State:
    """``V = Voc + Vt ln(S / mean S)``, so that no offset has to hold from one temperature to the next."""
    value, variance, flags = anchor.volts, 0.0, np.uint8(0)
    for n, weight in enumerate(anchor.weights):
        rate, noise, own_flags, mean = blocks[4 * n : 4 * n + 4]
        scale = weight * thermal_voltage(anchor.kelvin)
        value = value + scale * np.log(rate / number(mean), dtype=float)
        variance, flags = variance + scale**2 * noise / np.square(rate), flags | own_flags
    return _added(state, anchor.kelvin, np.asarray(value), np.asarray(variance), np.asarray(flags))


def _intercept(least_spread: float, state: _State) -> list[np.ndarray]:
    count, t, tt, y, ty, v, tv, ttv = state[0]
    determinant = count * tt - t * t
    # A pixel that has values over a short stretch only would be extrapolated much further than its neighbours.
    determinant = np.where(determinant >= (least_spread * count) ** 2, determinant, np.nan)
    energy = (tt * y - t * ty) / determinant
    sigma = np.sqrt(tt * tt * v - 2 * tt * t * tv + t * t * ttv) / determinant
    return [energy, sigma, plane_flags(energy, state[1])]


def _steps(anchors: Sequence[Anchor], signal: Signal, splitting: Splitting | None) -> list[Step]:
    if splitting:
        planes = (splitting.values, splitting.sigma, signal.flags)
        return [
            (partial(_add_qfls, one.kelvin), [at(plane, one.points[0]) for plane in planes])
            for one in anchors
        ]

    def inputs(i: int) -> list[Any]:
        own = [at(plane, i) for plane in (signal.rate, signal.variance, signal.flags)]
        return [*own, lazy_number(signal.mean[i], signal.rate)]

    return [(partial(_add_voltage, one), [x for i in one.points for x in inputs(i)]) for one in anchors]


@dataclass(frozen=True)
class _Line:
    """A straight line through values against temperature."""

    kelvin: np.ndarray
    values: np.ndarray

    @property
    def intercept(self) -> float:
        return float(intercept_weights(self.kelvin) @ self.values)

    @property
    def slope(self) -> float:
        return float((self.values.mean() - self.intercept) / self.kelvin.mean())

    def scatter(self) -> float:
        """The intercept's error from how the values scatter about a parabola, or about the line if they are few."""
        degree = 2 if np.unique(self.kelvin).size > 4 else 1
        if (spare := self.kelvin.size - degree - 1) < 1:
            return 0.0
        misses = np.polynomial.Polynomial.fit(self.kelvin, self.values, degree)(self.kelvin) - self.values
        return float(
            np.sqrt(np.square(misses).sum() / spare) * np.linalg.norm(intercept_weights(self.kelvin))
        )


def _bend(line: _Line, findings: Findings) -> float:
    """How far the warm half alone would move the intercept, beyond what scatter explains."""
    cure = "Fit only the straight, warm part: set sample.activation_range_K."
    warm = line.kelvin >= np.median(line.kelvin)
    if np.unique(line.kelvin.round()).size < 3 or np.ptp(line.kelvin[warm]) == 0:
        reason = "Two temperatures cannot show whether the line to 0 K is straight."
        findings.check(
            "activation-curved", "unchecked", reason, (_NAME,), "Measure five or more temperatures."
        )
        return 0.0
    shift = _Line(line.kelvin[warm], line.values[warm]).intercept - line.intercept
    lengths = [np.linalg.norm(intercept_weights(one)) for one in (line.kelvin[warm], line.kelvin)]
    noise = line.scatter() * np.sqrt(max((lengths[0] / lengths[1]) ** 2 - 1, 0)) * (warm.size > 4)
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
        replace(energy, shifts=others).with_shift(NOISE, noise).with_shift("model", _bend(line, findings))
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
    finish = partial(_intercept, 0.7 * float(np.std([one.kelvin for one in anchors])))
    energy, sigma, flags = fold_points(
        "activation",
        _steps(anchors, signal, splitting),
        finish,
        [np.float32, np.float32, np.uint8],
        signal.rate,
    )
    if not signal.noise_known:
        context.findings.skipped[f"{_NAME}_sigma"] = NEEDS_GAIN
    maps = {_NAME: energy, f"{_NAME}_flags": flags} | (
        {f"{_NAME}_sigma": sigma} if signal.noise_known else {}
    )
    return Output(maps, finish=partial(_finish, measurement, anchors, splitting.curve if splitting else None))


ANALYSIS = Analysis(
    name=_NAME,
    maps=(
        *with_sigma(_NAME, "Activation energy", "eV", "viridis"),
        MapInfo(f"{_NAME}_flags", "Why a pixel has no activation energy", "", "tab10"),
    ),
    missing=_missing,
    build=_build,
    order=7,
    may_use=SPLITTINGS,
)
