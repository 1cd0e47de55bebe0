"""A thin film's lifetime split between the bulk and the back surface: either one from the other."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import fold_points, plane
from lumimage.errors import InputError
from lumimage.maps._absorber import plane_flags
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.film._lifetime import lifetime_ns, missing_settings
from lumimage.model.findings import Figure, Findings
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber import recombination
from lumimage.settings.spectral import Absorber

_ILL_CONDITIONED = 0.3
_VELOCITY = (
    *with_sigma("back_velocity", "Recombination velocity of the back", "cm/s", "magma", log=True),
    MapInfo("back_velocity_flags", "Why a pixel has no velocity", "", "tab10"),
)
_BULK = (
    *with_sigma("bulk_lifetime", "Bulk lifetime", "ns", "viridis"),
    MapInfo("bulk_lifetime_flags", "Why a pixel has no bulk lifetime", "", "tab10"),
)


def _missing(measurement: Measurement) -> str | None:
    film = measurement.settings.absorber
    known = "back_velocity_cm_s" if film.back_velocity_cm_s else "bulk_lifetime_ns"
    return missing_settings(measurement, "lifetime_ns", "thickness_um", "mobility_cm2_Vs", known)


def _velocity(film: Absorber, kelvin: float, lifetime: Any, thickness: Any) -> np.ndarray:
    surface, mobility = (
        recombination.remaining_lifetime(lifetime, film.bulk_lifetime_ns or np.nan),
        film.mobility_cm2_Vs or np.nan,
    )
    if film.front_velocity_cm_s:
        return recombination.back_velocity(surface, film.front_velocity_cm_s, thickness, mobility, kelvin)
    return recombination.one_surface_velocity(surface, thickness, mobility, kelvin)


def _bulk(film: Absorber, kelvin: float, lifetime: Any, thickness: Any) -> np.ndarray:
    rest = (film.back_velocity_cm_s or np.nan, float(thickness), film.mobility_cm2_Vs or np.nan, kelvin)
    front = film.front_velocity_cm_s
    surface = (
        recombination.slab_lifetime(front, *rest) if front else recombination.one_surface_lifetime(*rest)
    )
    return recombination.remaining_lifetime(lifetime, surface)


def _with_error(solve: Callable[..., np.ndarray], film: Absorber, lifetime: Any) -> list[np.ndarray]:
    thickness = film.thickness_um or np.nan
    error = recombination.propagated_error(
        solve, (lifetime, film.lifetime_sigma_ns), (thickness, film.thickness_sigma_um)
    )
    return [solve(lifetime, thickness), error]


def _pixels(
    solve: Callable[..., np.ndarray], film: Absorber, _: None, lifetime: np.ndarray, inside: np.ndarray
) -> list[np.ndarray]:
    values, error = _with_error(solve, film, lifetime)
    return [values, error, plane_flags(values, ~inside * Flag.OUTSIDE)]


def _finish(
    film: Absorber, solve: Callable[..., np.ndarray], lifetime: float, _: Any, findings: Findings
) -> None:
    key, info = (
        ("bulk_lifetime_ns", _BULK[0]) if film.back_velocity_cm_s else ("back_velocity_cm_s", _VELOCITY[0])
    )
    value, sigma = map(float, _with_error(solve, film, lifetime))
    if np.isnan(value):
        findings.warn(
            "lifetime-inconsistent",
            f"No {info.long_name.lower()} gives an effective lifetime of {lifetime:.3g} ns with these settings. Check "
            "the thickness, the mobility, the bulk lifetime and the velocities under [absorber].",
        )
        return
    findings.results[key] = Figure(value, info.long_name, info.units, sigma or None, headline=True)
    thickness = film.thickness_um or np.nan
    swing = (
        float(
            recombination.propagated_error(solve, (lifetime, 0.03 * lifetime), (thickness, 0.03 * thickness))
        )
        / value
    )
    if not swing < _ILL_CONDITIONED:
        findings.warn(
            "lifetime-ill-conditioned",
            f"Errors of 3 % in the lifetime and the thickness change the {info.long_name.lower()} by {swing:.0%}. "
            "State their real errors as absorber.lifetime_sigma_ns and thickness_sigma_um.",
        )


def _build(context: Context) -> Output:
    film, kelvin = context.measurement.settings.absorber, float(context.measurement.temperature.mean())
    if film.back_velocity_cm_s and film.bulk_lifetime_ns:
        raise InputError(
            "absorber.bulk_lifetime_ns and back_velocity_cm_s are both set, but each is found from the other. Keep one."
        )
    solve = partial(_bulk if film.back_velocity_cm_s else _velocity, film, kelvin)
    made, given = (_BULK, _VELOCITY) if film.back_velocity_cm_s else (_VELOCITY, _BULK)
    skipped, lifetime = context.findings.skipped, context.once(lifetime_ns)
    skipped.update({info.name: "Is given in the settings." for info in given})
    front = f"{film.front_velocity_cm_s:g} cm/s" if film.front_velocity_cm_s else "no recombination"
    context.findings.assume(
        f"The lifetime is split between the bulk and the back surface, with {front} at the front."
    )
    if not lifetime.ndim:
        skipped.update(
            {info.name: "Needs absorber.lifetime_ns as an image; a number gives one figure." for info in made}
        )
        return Output(finish=partial(_finish, film, solve, float(lifetime)))
    lifetime, like = np.where(context.signal.mask, lifetime, np.nan), context.signal.rate
    typical = float(np.ma.median(np.ma.masked_invalid(lifetime)) or np.nan)
    step = partial(_pixels, solve, film), [plane(lifetime, like), plane(context.signal.mask, like)]
    planes = fold_points(made[0].name, [step], list, [np.float32, np.float32, np.uint8], like)
    maps = {info.name: values for info, values in zip(made, planes, strict=True)}
    if not (film.lifetime_sigma_ns or film.thickness_sigma_um):
        del maps[made[1].name]
        skipped[made[1].name] = "Needs absorber.lifetime_sigma_ns or thickness_sigma_um."
    return Output(maps, finish=partial(_finish, film, solve, typical))


ANALYSIS = Analysis(name="back_surface", maps=(*_VELOCITY, *_BULK), missing=_missing, build=_build, order=330)
