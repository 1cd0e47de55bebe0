"""The local diode by least squares over all points: under light, or from a dark sweep alone."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from lumimage.calibration.cell.illumination import relative_light
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, fold_points, plane, sample_mean, step
from lumimage.maps._planes import lazy_number, map_planes, number, sample_box
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._net_signal import Net
from lumimage.model.findings import Findings
from lumimage.physics import regression
from lumimage.physics.device.local_diode import Bias, DiodeFit, biases_from_terminals

Maps = dict[str, xr.DataArray]


def _add(state: np.ndarray | None, fit: DiodeFit, bias: Bias, net: Net) -> np.ndarray:
    return regression.updated(state, fit.start, partial(fit.add, bias), *net.junction(), net.contacted())


def _finish(fit: DiodeFit, degenerate: bool, state: np.ndarray) -> list[np.ndarray]:
    maps = regression.by_blocks(fit.finish, state)
    return list(np.full_like(maps, np.nan) if degenerate else maps)


def _least_squares(
    plan: Plan, survey: Survey, signal: Signal, ideality: float, second_diode: bool = False, zero: float = 0.0
) -> Maps:
    """Fit the diode's equation to each pixel, with voltages counted from ``zero``."""
    terminals, (light, current) = survey.light.terminals, survey.pixel_currents()
    # By voltage, the order in which collection_total needs the frames too, so that neither keeps them waiting.
    points = sorted(plan.points, key=lambda point: terminals.voltage[point])
    biases, typical_rs = biases_from_terminals(
        terminals.voltage[points] - zero, light[points], current[points], ideality
    )
    dark = plan.method == "dark-sweep"
    fit = DiodeFit(terminals.thermal_voltage, ideality, second_diode, dark, signal.noise_known, typical_rs)
    steps = [
        step(_add, fit=fit, bias=replace(bias, t_ratio=float(terminals.t_ratio[point])), net=net)
        for point, bias, net in zip(points, biases, Net.at(survey, signal, points), strict=True)
    ]
    finish = partial(_finish, fit, plan.degenerate)
    maps = fold_points(
        "local-diode", steps, finish, [np.float32] * len(fit.names), signal.rate, within=sample_box(signal)
    )
    named = dict(zip(fit.names, maps, strict=True))
    if len(points) <= fit.terms + 1:
        del named["diode_residual"], named["misfit"]
    elif not signal.noise_known:
        del named["misfit"]
    return named


def _in_own_light(light: np.ndarray, maps: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The fit took the mean photocurrent, so it found Rs times the pixel's light, and J0 divided by it."""
    return [one / light if name.startswith("rs") else one * light for name, one in maps.items()]


def fitted(plan: Plan, survey: Survey, signal: Signal, ideality: float, findings: Findings) -> Maps:
    settings, like = survey.light.measurement.settings.diode, signal.rate
    # A first diode whose ideality is near 2 cannot be told from the second.
    distinct = settings.ideality == "auto" or settings.ideality < 1.8
    second_diode = settings.second_diode and len(plan.points) >= 4 and distinct
    findings.assume(
        f"rs_local and j0 come from a weighted least-squares fit of {'two diodes' if second_diode else 'one diode'} "
        f"to each pixel, over {len(plan.points)} points. The photocurrent is taken as "
        + ("equal in all pixels." if signal.illumination is None else "proportional to each pixel's light.")
    )
    maps = _least_squares(plan, survey, signal, ideality, second_diode)
    if signal.illumination is None:
        return maps
    planes = {name: plane(one, like) for name, one in maps.items() if name.startswith(("rs", "j0"))}
    scale = step(_in_own_light, light=plane(relative_light(signal), like), maps=planes)
    return maps | dict(
        zip(planes, map_planes("own-light", scale, [np.float32] * len(planes), like), strict=True)
    )


def _unscaled_current(ideality: float, j0: np.ndarray, rate: np.ndarray) -> list[np.ndarray]:
    return [j0 * (j0 * rate ** (1 / ideality))]


def _scaled(current: float, zero_per_vt: float, ideality: float, mean: np.ndarray, maps: dict) -> list:
    """Scale J0 so that the pixels add up to the terminal current, and Rs by the inverse."""
    scale = np.float32(current) / np.float32(number(mean))
    boltzmann = math.exp(-zero_per_vt / ideality)
    return [one / scale if name.startswith("rs") else one * scale * boltzmann for name, one in maps.items()]


def dark_sweep(plan: Plan, survey: Survey, signal: Signal, ideality: float, findings: Findings) -> Maps:
    """The fit gives C and Rs J0. With J0 proportional to 1/C, the terminal current sets the scale."""
    terminals, current, like = (
        survey.light.terminals,
        -survey.cell.recombination(survey.light.terminals),
        signal.rate,
    )
    strongest = min(plan.points, key=lambda point: current[point])
    # Counting from a voltage of the sweep keeps C near the signal, and its square within float32.
    zero = float(terminals.voltage[strongest])
    maps = _least_squares(plan, survey, signal, ideality, zero=zero)
    planes = {name: plane(maps[name], like) for name in ("rs_local", "rs_local_sigma", "j0", "j0_sigma")}
    unscaled = step(_unscaled_current, ideality=ideality, j0=planes["j0"], rate=at(like, strongest))
    mean = lazy_number(sample_mean(map_planes("dark-current", unscaled, [np.float32], like)[0]), like)
    total, per_vt = -1e-3 * current[strongest], zero / terminals.thermal_voltage
    scale = step(_scaled, current=total, zero_per_vt=per_vt, ideality=ideality, mean=mean, maps=planes)
    findings.assume(
        f"rs_local and j0 come from a dark sweep of {len(plan.points)} points, with J0 taken as inversely "
        "proportional to a pixel's brightness at equal voltage, and scaled to the terminal current."
    )
    findings.warn(
        "dark-sweep-only",
        "A dark sweep gives only the product of rs_local and j0. The split takes j0 from the brightness at "
        "equal voltage, so shadows show as high j0, and other defects may show as high rs_local. Add lit frames.",
        doubts=("rs_local", "j0"),
        cure="Add lit frames: one at 0 V, and a few from maximum power to open circuit.",
    )
    return maps | dict(zip(planes, map_planes("dark-scale", scale, [np.float32] * 4, like), strict=True))
