"""A thin film's lifetime split between the bulk and the back surface: either one from the other."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import plane, step
from lumimage.errors import InputError
from lumimage.maps._absorber import plane_flags
from lumimage.maps._planes import map_planes
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.film._lifetime import film_inputs, lifetime_ns, missing_settings, with_stated_errors
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber import recombination
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.settings.spectral import Absorber

_ILL_CONDITIONED = 0.3  # Input errors of 3 % may grow tenfold, to this share of the result.
_STEP_ERROR = 0.1  # The height of the band step is assumed to be known to this share.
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
    return (
        None if film.back_velocity_cm_s and film.back_step_eV is not None else _missing_for_split(measurement)
    )


def _missing_for_split(measurement: Measurement) -> str | None:
    film = measurement.settings.absorber
    known = "back_velocity_cm_s" if film.back_velocity_cm_s else "bulk_lifetime_ns"
    return missing_settings(measurement, "lifetime_ns", "thickness_um", "mobility_cm2_Vs", known)


def _velocity(film: Absorber, kelvin: float, lifetime: Any, thickness: Any) -> np.ndarray:
    surface = recombination.remaining_lifetime(lifetime, film.bulk_lifetime_ns or np.nan)
    mobility = film.mobility_cm2_Vs or np.nan
    if film.front_velocity_cm_s:
        return recombination.back_velocity(surface, film.front_velocity_cm_s, thickness, mobility, kelvin)
    return recombination.one_surface_velocity(surface, thickness, mobility, kelvin)


def _bulk(film: Absorber, kelvin: float, lifetime: Any, thickness: Any) -> np.ndarray:
    back = recombination.graded_velocity(film.back_velocity_cm_s or np.nan, film.back_step_eV or 0.0, kelvin)
    rest = (float(back), float(thickness), film.mobility_cm2_Vs or np.nan, kelvin)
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
    solve: Callable[..., np.ndarray], film: Absorber, lifetime: np.ndarray, inside: np.ndarray
) -> list[np.ndarray]:
    values, error = _with_error(solve, film, lifetime)
    return [values, error, plane_flags(values, ~inside * Flag.OUTSIDE)]


def _report_step(film: Absorber, kelvin: Estimate, velocity: Estimate, findings: Findings) -> None:
    """Report the velocities on both sides of a band step, from the contact's if stated or else the effective one."""
    if film.back_step_eV is None:
        return
    height = Estimate.of(film.back_step_eV).with_shift("back-step", _STEP_ERROR * film.back_step_eV)
    findings.assume(f"The step before the back contact is taken as known to {_STEP_ERROR:.0%}.")
    sign = 1 if film.back_velocity_cm_s else -1
    signed = propagate(np.multiply, sign, height)
    other = propagate(recombination.graded_velocity, velocity, signed, kelvin)
    effective, contact = (other, velocity)[::sign]
    findings.results["back_velocity_effective_cm_s"] = KeyFigure.of(
        effective, "Effective velocity behind the step", "cm/s"
    )
    findings.results["back_velocity_contact_cm_s"] = KeyFigure.of(
        contact, "Velocity of the contact itself", "cm/s"
    )


def _finish(measurement: Measurement, lifetime: float, _: Any, findings: Findings) -> None:
    film, kelvin = measurement.settings.absorber, propagate(np.mean, Inputs.of(measurement).temperature)
    if film.back_velocity_cm_s:
        _report_step(film, kelvin, Estimate.of(film.back_velocity_cm_s), findings)
    if _missing_for_split(measurement):
        return
    key, info, solver = (
        ("bulk_lifetime_ns", _BULK[0], _bulk)
        if film.back_velocity_cm_s
        else ("back_velocity_cm_s", _VELOCITY[0], _velocity)
    )
    solve, name = partial(solver, film, float(kelvin.value)), info.long_name.lower()
    value, sigma = map(float, _with_error(solve, film, lifetime))
    if np.isnan(value):
        cure = "Check the thickness, the mobility, the bulk lifetime and the velocities under [absorber]."
        message = f"No {name} gives an effective lifetime of {lifetime:.3g} ns with these settings. {cure}"
        findings.warn("lifetime-inconsistent", message, (info.name,), cure)
        return
    estimate = _propagate_linearly(partial(solver, film), kelvin, *film_inputs(film, lifetime, findings))
    findings.results[key] = with_stated_errors(
        KeyFigure.of(estimate, info.long_name, info.units, headline=True), sigma
    )
    if not film.back_velocity_cm_s:
        _report_step(film, kelvin, estimate, findings)
    thickness = film.thickness_um or np.nan
    trial_errors = ((one, 0.03 * one) for one in (lifetime, thickness))
    sensitivity = recombination.propagated_error(solve, *trial_errors) / value
    reason = f"Errors of 3 % in the lifetime and the thickness change the {name} by {float(sensitivity):.0%}."
    cure = "State their real errors as absorber.lifetime_sigma_ns and thickness_sigma_um."
    if sensitivity < _ILL_CONDITIONED:
        findings.check("lifetime-ill-conditioned", "sound", reason, (info.name,), cure)
    else:
        findings.warn("lifetime-ill-conditioned", f"{reason} {cure}", doubts=(info.name,), cure=cure)


def _propagate_linearly(function: Callable[..., Any], *inputs: Estimate) -> Estimate:
    """Propagate errors by small steps, since a whole standard deviation may cross the pole of these equations."""
    small = [
        Estimate(one.value, {name: shift * 1e-4 for name, shift in one.shifts.items()}) for one in inputs
    ]
    found = propagate(function, *small)
    return Estimate(found.value, {name: shift * 1e4 for name, shift in found.shifts.items()})


def _build(context: Context) -> Output:
    film, kelvin = context.measurement.settings.absorber, float(context.measurement.temperature.mean())
    if film.back_velocity_cm_s and film.bulk_lifetime_ns:
        raise InputError(
            "absorber.bulk_lifetime_ns and back_velocity_cm_s are both set, but each is found from the other. Keep one."
        )
    if reason := _missing_for_split(context.measurement):
        context.findings.skipped.update({info.name: reason for info in ANALYSIS.maps})
        return Output(finish=partial(_finish, context.measurement, np.nan))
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
        return Output(finish=partial(_finish, context.measurement, float(lifetime)))
    lifetime, like = np.where(context.signal.mask, lifetime, np.nan), context.signal.rate
    typical = float(np.ma.median(np.ma.masked_invalid(lifetime)) or np.nan)
    inside = plane(context.signal.whole.mask, like)
    only = step(_pixels, solve=solve, film=film, lifetime=plane(lifetime, like), inside=inside)
    planes = map_planes(made[0].name, only, [np.float32, np.float32, np.uint8], like)
    maps = {info.name: values for info, values in zip(made, planes, strict=True)}
    if not (film.lifetime_sigma_ns or film.thickness_sigma_um):
        del maps[made[1].name]
        skipped[made[1].name] = "Needs absorber.lifetime_sigma_ns or thickness_sigma_um."
    return Output(maps, finish=partial(_finish, context.measurement, typical))


ANALYSIS = Analysis(
    name="back_surface",
    subject="Recombination",
    maps=(*_VELOCITY, *_BULK),
    missing=_missing,
    build=_build,
    order=330,
)
