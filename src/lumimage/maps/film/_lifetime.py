"""The lifetime that the settings give: a number, or an image in ns."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.inputs import BAND_GAP
from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import NOISE, Estimate
from lumimage.settings import Settings
from lumimage.settings.spectral import Absorber

_STATED_GAP_EV = 0.01
_USUAL_LIFETIME, _USUAL_THICKNESS = 0.1, 0.05
"""Shares that stand in where no error is stated."""


def missing_settings(measurement: Measurement, *keys: str) -> str | None:
    lacking = [key for key in keys if getattr(measurement.settings.absorber, key) is None]
    return f"Needs absorber.{', '.join(lacking)}." if lacking else None


def film_inputs(film: Absorber, lifetime: float, findings: Findings) -> tuple[Estimate, Estimate]:
    """The lifetime in ns and the thickness in µm, with their errors."""
    thickness = film.thickness_um or np.nan
    rows = (
        ("lifetime", lifetime, film.lifetime_sigma_ns, _USUAL_LIFETIME, "lifetime_sigma_ns"),
        ("thickness", thickness, film.thickness_sigma_um, _USUAL_THICKNESS, "thickness_sigma_um"),
    )
    estimates = []
    for name, value, sigma, usual, key in rows:
        if not sigma and np.isfinite(value):
            findings.assume(
                f"The {name} is taken as known to {usual:.0%}; absorber.{key} states its real error."
            )
        findings.check(
            name,
            "sound",
            f"The {name} is as stated.",
            (),
            f"Measure the {name} more closely, and set absorber.{key}.",
        )
        estimates.append(Estimate.of(value).with_shift(name, sigma or usual * np.nan_to_num(value)))
    return estimates[0], estimates[1]


def stated_gap(settings: Settings) -> Estimate:
    """``absorber.band_gap_eV``. The default of ``uncertainty.band_gap_eV`` is that of a guess, and too wide here."""
    errors = settings.uncertainty
    error = errors.band_gap_eV if "band_gap_eV" in errors.model_fields_set else _STATED_GAP_EV
    return Estimate.of(settings.absorber.band_gap_eV or np.nan).with_shift(BAND_GAP, error)


def with_stated_errors(figure: KeyFigure, sigma: float) -> KeyFigure:
    """A film's ``sigma`` is that of its maps, which holds the stated errors of the lifetime and the thickness."""
    return replace(figure, sigma=sigma, shifts={NOISE: 0.0, **figure.shifts}) if sigma > 0 else figure


def lifetime_ns(measurement: Measurement, findings: Findings) -> np.ndarray:
    """With no dimension, or (y, x) with NaN where it is not positive."""
    stated = measurement.settings.absorber.lifetime_ns
    if not isinstance(stated, str):
        return np.array(stated, float)
    source = open_source(Path(stated), Settings())
    if source.shape != measurement.shape:
        raise InputError(
            f"absorber.lifetime_ns: {source.path.name} has the size {' x '.join(map(str, source.shape))}, but the "
            f"frames have {measurement.shape[0]} x {measurement.shape[1]}. Resample it onto their pixels."
        )
    values = source.read(0).astype(np.float32)
    values[~((values > 0) & (values < np.inf))] = np.nan
    if not (values > 1e-2).any():
        raise InputError(
            f"absorber.lifetime_ns: {source.path.name} has no lifetime above 0.01 ns. Save it in ns."
        )
    findings.assume(f"{source.path.name} holds lifetimes in ns, on the pixels of the frames.")
    return values


def typical_lifetime(lifetime: np.ndarray, weights: np.ndarray | None) -> float:
    """The mean of a (y, x) lifetime that is NaN beside the sample; under a laser spot, at its centre."""
    return float(
        np.ma.masked_invalid(lifetime if weights is None else lifetime[weights > 0]).mean() or np.nan
    )
