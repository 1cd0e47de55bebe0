"""The doping density from the splitting and the lifetime."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, map_points, plane
from lumimage.maps._absorber import (
    Splitting,
    honest_sigmas,
    missing_for_splitting,
    no_fit_flags,
    report,
)
from lumimage.maps._excitation import absorbed_share, excitations, missing_for_light
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.film._lifetime import lifetime_ns, missing_settings
from lumimage.maps.spectral._splitting import SPLITTINGS, need_splitting
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.recombination import doping_density
from lumimage.physics.constants import thermal_voltage
from lumimage.settings.spectral import Absorber

_LOW_INJECTION = 0.1


def _missing(measurement: Measurement) -> str | None:
    lacking = missing_settings(measurement, "lifetime_ns", "thickness_um", "nc_cm3", "nv_cm3")
    return missing_for_splitting(measurement) or missing_for_light(measurement) or lacking


def _solve(
    film: Absorber, absorbed: float, kelvin: float, light: Callable[[Any], Any], *known: Any
) -> tuple[Any, Any, Any]:
    """The density, its error, and the excess carriers as a share of it."""
    qfls, qfls_sigma, peak, peak_sigma, lifetime = known
    generation = light(peak) * absorbed
    thickness, states = film.thickness_um or np.nan, (film.nc_cm3 or np.nan, film.nv_cm3 or np.nan)
    density, excess = doping_density(
        qfls, film.band_gap_eV or peak, kelvin, generation, lifetime, thickness, states
    )
    of_energy = np.hypot(qfls_sigma, 0 if film.band_gap_eV else peak_sigma) / thermal_voltage(kelvin)
    relative = np.sqrt(
        of_energy**2 + (film.lifetime_sigma_ns / lifetime) ** 2 + (film.thickness_sigma_um / thickness) ** 2
    )
    # There cannot be fewer majority than minority carriers.
    sound = np.where(density > excess, density, np.nan)
    return sound, sound * relative, excess / density


def _part(index: int, solve: Callable[..., Any], *known: np.ndarray) -> np.ndarray:
    return solve(*known)[index]


def _finish(
    measurement: Measurement,
    solvers: Sequence[Any],
    splitting: Splitting,
    emitted: Emitted,
    lifetime: float,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    rows = zip(solvers, findings.curve(splitting.curve), findings.curve(emitted.gap_curve), strict=True)
    density, sigma, injection = np.array(
        [solve(qfls, 0, peak, 0, lifetime) if solve else [np.nan] * 3 for solve, qfls, peak in rows], float
    ).T
    report(measurement, findings, "doping_cm3", density, "Doping density", "cm⁻³", sigma, headline=True)
    if (injection > _LOW_INJECTION).any():
        findings.warn(
            "high-injection",
            f"The light makes up to {np.nanmax(injection):.2g} carriers for each majority carrier, but the doping "
            "density holds only in low injection. It reads high by their number, and has no value above 1. "
            "Use less light.",
        )


def _build(context: Context) -> Output:
    measurement, splitting, emitted = (
        context.measurement,
        need_splitting(context),
        context.need(EMISSION),
    )
    lifetime = np.where(context.signal.mask, context.once(lifetime_ns), np.nan)
    rows = zip(measurement.temperature, excitations(measurement, context.findings), strict=True)
    film, absorbed = measurement.settings.absorber, absorbed_share(measurement.settings.spectral)
    solvers = [partial(_solve, film, absorbed, kelvin, light) if light else None for kelvin, light in rows]
    inputs, lifetimes = (
        (splitting.values, splitting.sigma, emitted.gap, emitted.gap_sigma),
        plane(lifetime, splitting.values),
    )
    maps = {}
    for index, name in enumerate(("doping", "doping_sigma")):
        steps = [
            (partial(_part, index, solve), [*(at(array, i) for array in inputs), lifetimes])
            if solve
            else None
            for i, solve in enumerate(solvers)
        ]
        maps[name] = map_points(name, steps, splitting.values)
    gap = "absorber.band_gap_eV" if film.band_gap_eV else "the emission peak"
    context.findings.assume(
        f"The doping takes {gap} as the gap, with carriers spread evenly in depth. "
        f"A gap {693 * thermal_voltage(measurement.temperature.mean()):.0f} meV off doubles or halves it."
    )
    maps["flags"] = no_fit_flags(context, maps["doping"], [solve is not None for solve in solvers])
    typical = float(np.ma.masked_invalid(lifetime).mean() or np.nan)
    return Output(
        honest_sigmas(context, maps),
        finish=partial(_finish, measurement, solvers, splitting, emitted, typical),
    )


ANALYSIS = Analysis(
    name="doping",
    maps=with_sigma("doping", "Doping density", "cm⁻³", "viridis", log=True),
    missing=_missing,
    build=_build,
    order=320,
    needs=(EMISSION,),
    may_use=SPLITTINGS,
)
