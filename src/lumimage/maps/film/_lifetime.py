"""The lifetime that the settings give: a number, or an image in ns."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.maps._beam import spot_weights
from lumimage.maps.contract import Context
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.inputs import BAND_GAP
from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import NOISE, Estimate
from lumimage.settings import Settings
from lumimage.settings.spectral import Absorber

_ASSUMED_GAP_ERROR_EV = 0.01
_ASSUMED_LIFETIME_ERROR, _ASSUMED_THICKNESS_ERROR = 0.1, 0.05
"""These relative errors are assumed where the settings state none."""


def missing_settings(measurement: Measurement, *keys: str) -> str | None:
    lacking = [key for key in keys if getattr(measurement.settings.absorber, key) is None]
    return f"Needs absorber.{', '.join(lacking)}." if lacking else None


def film_inputs(film: Absorber, lifetime: float, findings: Findings) -> tuple[Estimate, Estimate]:
    """Return the lifetime in ns and the thickness in µm, with their errors."""
    thickness = film.thickness_um or np.nan
    rows = (
        ("lifetime", lifetime, film.lifetime_sigma_ns, _ASSUMED_LIFETIME_ERROR, "lifetime_sigma_ns"),
        ("thickness", thickness, film.thickness_sigma_um, _ASSUMED_THICKNESS_ERROR, "thickness_sigma_um"),
    )
    estimates = []
    for name, value, sigma, assumed, key in rows:
        if not sigma and np.isfinite(value):
            findings.assume(
                f"The {name} is taken as known to {assumed:.0%}; absorber.{key} states its real error."
            )
        cure = f"Measure the {name} more closely, and set absorber.{key}."
        findings.check(name, "sound", f"The {name} is as stated.", (), cure)
        estimates.append(Estimate.of(value).with_shift(name, sigma or assumed * np.nan_to_num(value)))
    return estimates[0], estimates[1]


def stated_gap(settings: Settings) -> Estimate:
    """Return the stated band gap. The default of ``uncertainty.band_gap_eV`` suits a guess, and is too wide here."""
    errors = settings.uncertainty
    error = errors.band_gap_eV if "band_gap_eV" in errors.model_fields_set else _ASSUMED_GAP_ERROR_EV
    return Estimate.of(settings.absorber.band_gap_eV or np.nan).with_shift(BAND_GAP, error)


def with_stated_errors(figure: KeyFigure, sigma: float) -> KeyFigure:
    """Give a key figure the ``sigma`` of its map, which holds the stated errors of lifetime and thickness."""
    return replace(figure, sigma=sigma, shifts={NOISE: 0.0, **figure.shifts}) if sigma > 0 else figure


def lifetime_ns(measurement: Measurement, findings: Findings) -> np.ndarray:
    """Read the lifetime in ns, as a number or as a (y, x) image that is NaN where it is not positive."""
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


def lifetime_on_sample(context: Context) -> np.ndarray:
    """Return the lifetime in ns as a (y, x) image that is NaN beside the sample."""
    return np.where(context.signal.mask, context.once(lifetime_ns), np.nan)


def mean_lifetime(context: Context) -> float:
    """Average the lifetime over the sample or, under a laser spot, over the spot's centre."""
    lifetime, weights = lifetime_on_sample(context), spot_weights(context)
    lit = lifetime if weights is None else lifetime[weights > 0]
    return float(np.ma.masked_invalid(lit).mean() or np.nan)
