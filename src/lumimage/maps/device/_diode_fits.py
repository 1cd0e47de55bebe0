"""The local diode by least squares over all points: under light, or from a dark sweep alone."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, fold_points, plane, sample_mean
from lumimage.maps._planes import lazy_number, lazy_numbers, map_planes, number
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._net_signal import Illumination, Net, relative_light
from lumimage.model.findings import Findings
from lumimage.physics import regression
from lumimage.physics.device.local_diode import Bias, DiodeFit, biases_from_terminals, recombination_factor

Maps = dict[str, xr.DataArray]


def _add(
    fit: DiodeFit, bias: Bias, net: Net, state: tuple[DiodeFit, np.ndarray] | None, *blocks: np.ndarray
) -> tuple[DiodeFit, np.ndarray]:
    """The first blocks are numbers: the ideality, and the mean signal here and at short circuit."""
    ideality, mean, shorted = map(number, blocks[:3])
    background = net.scale * shorted if net.scale else 0.0
    factor = recombination_factor(background / (mean - background), ideality) if mean > background else 1.0
    fit = replace(fit, ideality=ideality)
    bias = replace(bias, drop=bias.drop / ideality, factor=1.0 if ideality == 1 else float(factor))
    return fit, regression.updated(state and state[1], fit.start, partial(fit.add, bias), *net(*blocks[3:]))


def _finish(degenerate: bool, state: tuple[DiodeFit, np.ndarray]) -> list[np.ndarray]:
    maps = regression.by_blocks(state[0].finish, state[1])
    return list(np.full_like(maps, np.nan) if degenerate else maps)


def _least_squares(
    plan: Plan,
    light: Illumination,
    signal: Signal,
    ideality: Any,
    second_diode: bool = False,
    zero: float = 0.0,
) -> Maps:
    """Voltages are counted from ``zero``."""
    terminals, means = light.terminals, lazy_numbers(signal.mean, signal.rate)
    # By voltage, the order in which collection_total needs the frames too, so that neither keeps them waiting.
    points = sorted(plan.points, key=lambda point: terminals.voltage[point])
    conditions = terminals.voltage[points] - zero, terminals.j_light[points], terminals.current[points]
    biases, typical_rs = biases_from_terminals(*conditions)
    dark = plan.method == "dark-sweep"
    fit = DiodeFit(terminals.thermal_voltage, 1.0, second_diode, dark, signal.noise_known, typical_rs)
    steps = []
    for point, bias in zip(points, biases, strict=True):
        net, warmth = light.net(point, signal), float(terminals.warmth[point])
        numbers = [ideality, means[point], means[point if net.short is None else net.short]]
        steps.append((partial(_add, fit, replace(bias, warmth=warmth), net), [*numbers, *net.inputs(signal)]))
    finish = partial(_finish, plan.degenerate)
    maps = fold_points("local-diode", steps, finish, [np.float32] * len(fit.names), signal.rate)
    named = dict(zip(fit.names, maps, strict=True))
    if len(points) <= fit.terms + 1:
        del named["diode_residual"], named["misfit"]
    elif not signal.noise_known:
        del named["misfit"]
    return named


def _in_own_light(names: list[str], light: np.ndarray, *maps: np.ndarray) -> list[np.ndarray]:
    """The fit took the mean photocurrent, so it found Rs times the pixel's light, and J0 divided by it."""
    return [
        one / light if name.startswith("rs") else one * light for name, one in zip(names, maps, strict=True)
    ]


def fitted(plan: Plan, light: Illumination, signal: Signal, ideality: Any, findings: Findings) -> Maps:
    settings, like = light.measurement.settings.diode, signal.rate
    distinct = settings.ideality == "auto" or settings.ideality < 1.8
    second_diode = settings.second_diode and len(plan.points) >= 4 and distinct
    findings.assume(
        f"rs_local and j0 come from a weighted least-squares fit of {'two diodes' if second_diode else 'one diode'} "
        f"to each pixel, over {len(plan.points)} points. The photocurrent is taken as "
        + ("equal in all pixels." if signal.illumination is None else "proportional to each pixel's light.")
    )
    maps = _least_squares(plan, light, signal, ideality, second_diode)
    if signal.illumination is None:
        return maps
    names = [name for name in maps if name.startswith(("rs", "j0"))]
    inputs = [plane(relative_light(signal), like), *(plane(maps[name], like) for name in names)]
    scaled = map_planes("own-light", (partial(_in_own_light, names), inputs), [np.float32] * len(names), like)
    return maps | dict(zip(names, scaled, strict=True))


def _unscaled_current(ideality: np.ndarray, j0: np.ndarray, rate: np.ndarray) -> list[np.ndarray]:
    return [j0 * (j0 * rate ** (1 / number(ideality)))]


def _scaled(
    current: float, zero_per_vt: float, ideality: np.ndarray, mean: np.ndarray, *maps: np.ndarray
) -> list[np.ndarray]:
    scale, boltzmann = (
        np.float32(current) / np.float32(number(mean)),
        math.exp(-zero_per_vt / number(ideality)),
    )
    return [maps[0] / scale, maps[1] / scale, maps[2] * scale * boltzmann, maps[3] * scale * boltzmann]


def dark_sweep(plan: Plan, light: Illumination, signal: Signal, ideality: Any, findings: Findings) -> Maps:
    """The fit gives C and Rs J0. With J0 proportional to 1/C, the terminal current sets the scale."""
    terminals, current, like = light.terminals, light.terminals.current, signal.rate
    strongest = min(plan.points, key=lambda point: current[point])
    # Counting from a voltage of the sweep keeps C near the signal, and its square within float32.
    zero = float(terminals.voltage[strongest])
    maps = _least_squares(plan, light, signal, ideality, zero=zero)
    inputs = [ideality, plane(maps["j0"], like), at(like, strongest)]
    (local,) = map_planes("dark-current", (_unscaled_current, inputs), [np.float32], like)
    names = ("rs_local", "rs_local_sigma", "j0", "j0_sigma")
    scale = partial(_scaled, -1e-3 * current[strongest], zero / terminals.thermal_voltage)
    inputs = [ideality, lazy_number(sample_mean(local), like), *(plane(maps[name], like) for name in names)]
    findings.assume(
        f"rs_local and j0 come from a dark sweep of {len(plan.points)} points, with J0 taken as inversely "
        "proportional to a pixel's brightness at equal voltage, and scaled to the terminal current."
    )
    findings.warn(
        "dark-sweep-only",
        "A dark sweep gives only the product of rs_local and j0. The split takes j0 from the brightness at "
        "equal voltage, so shadows show as high j0, and other defects may show as high rs_local. Add lit frames.",
    )
    reason = "A dark sweep cannot tell resistance from recombination, so brightness stands in for 1/J0."
    cure = "Add lit frames: one at 0 V, and a few from maximum power to open circuit."
    findings.check("dark-sweep-only", "unchecked", reason, ("rs_local", "j0"), cure)
    return maps | dict(
        zip(names, map_planes("dark-scale", (scale, inputs), [np.float32] * 4, like), strict=True)
    )
