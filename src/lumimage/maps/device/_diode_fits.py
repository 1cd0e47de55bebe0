"""The local diode by least squares over all points: under light, or from a dark sweep alone."""

from functools import partial

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, fold_points, plane, sample_mean
from lumimage.maps._planes import lazy_number, map_planes, number
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._net_signal import Illumination, Net
from lumimage.model.findings import Findings
from lumimage.physics import regression
from lumimage.physics.device.local_diode import Bias, DiodeFit, biases_from_terminals

Maps = dict[str, xr.DataArray]


def _add(fit: DiodeFit, bias: Bias, net: Net, state: np.ndarray | None, *blocks: np.ndarray) -> np.ndarray:
    return regression.updated(state, fit.start, partial(fit.add, bias), *net(*blocks))


def _finish(fit: DiodeFit, degenerate: bool, state: np.ndarray) -> list[np.ndarray]:
    maps = regression.by_blocks(fit.finish, state)
    return list(np.full_like(maps, np.nan) if degenerate else maps)


def _least_squares(
    plan: Plan, light: Illumination, signal: Signal, second_diode: bool = False, zero: float = 0.0
) -> Maps:
    """Voltages are counted from ``zero``."""
    measurement = light.measurement
    # By voltage, the order in which collection_total needs the frames too, so that neither keeps them waiting.
    points = sorted(plan.points, key=lambda point: measurement.cell_voltage[point])
    ideality = measurement.settings.diode.ideality
    terminals = (
        measurement.cell_voltage[points] - zero,
        light.j_light[points],
        measurement.current_density[points],
    )
    biases, typical_rs = biases_from_terminals(*terminals, ideality)
    dark = plan.method == "dark-sweep"
    fit = DiodeFit(light.thermal_voltage, ideality, second_diode, dark, signal.noise_known, typical_rs)
    nets = [light.net(point, signal) for point in points]
    steps = [(partial(_add, fit, b, net), net.inputs(signal)) for b, net in zip(biases, nets, strict=True)]
    finish = partial(_finish, fit, plan.degenerate)
    maps = fold_points("local-diode", steps, finish, [np.float32] * len(fit.names), signal.rate)
    named = dict(zip(fit.names, maps, strict=True))
    if len(points) <= fit.terms + 1:
        del named["diode_residual"], named["misfit"]
    elif not signal.noise_known:
        del named["misfit"]
    return named


def fitted(plan: Plan, light: Illumination, signal: Signal, findings: Findings) -> Maps:
    settings = light.measurement.settings.diode
    second_diode = settings.second_diode and len(plan.points) >= 4 and settings.ideality < 1.8
    findings.assume(
        f"rs_local and j0 come from a weighted least-squares fit of {'two diodes' if second_diode else 'one diode'} "
        f"to each pixel, over {len(plan.points)} points. The photocurrent is taken as equal in all pixels."
    )
    return _least_squares(plan, light, signal, second_diode)


def _unscaled_current(ideality: float, j0: np.ndarray, rate: np.ndarray) -> list[np.ndarray]:
    return [j0 * (j0 * rate ** (1 / ideality))]


def _scaled(current: float, boltzmann: float, mean: np.ndarray, *maps: np.ndarray) -> list[np.ndarray]:
    scale = np.float32(current) / np.float32(number(mean))
    return [maps[0] / scale, maps[1] / scale, maps[2] * scale * boltzmann, maps[3] * scale * boltzmann]


def dark_sweep(plan: Plan, light: Illumination, signal: Signal, findings: Findings) -> Maps:
    """The fit gives C and Rs J0. With J0 proportional to 1/C, the terminal current sets the scale."""
    measurement, like = light.measurement, signal.rate
    ideality, current = measurement.settings.diode.ideality, measurement.current_density
    strongest = min(plan.points, key=lambda point: current[point])
    # Counting from a voltage of the sweep keeps C near the signal, and its square within float32.
    zero = float(measurement.cell_voltage[strongest])
    maps = _least_squares(plan, light, signal, zero=zero)
    inputs = [plane(maps["j0"], like), at(like, strongest)]
    (local,) = map_planes("dark-current", partial(_unscaled_current, ideality), inputs, [np.float32], like)
    names = ("rs_local", "rs_local_sigma", "j0", "j0_sigma")
    scale = partial(
        _scaled, -1e-3 * current[strongest], float(np.exp(-zero / (ideality * light.thermal_voltage)))
    )
    inputs = [lazy_number(sample_mean(local), like), *(plane(maps[name], like) for name in names)]
    findings.assume(
        f"rs_local and j0 come from a dark sweep of {len(plan.points)} points, with J0 taken as inversely "
        "proportional to a pixel's brightness at equal voltage, and scaled to the terminal current."
    )
    findings.warn(
        "dark-sweep-only",
        "A dark sweep gives only the product of rs_local and j0. The split takes j0 from the brightness at "
        "equal voltage, so shadows show as high j0, and other defects may show as high rs_local. Add lit frames.",
    )
    return maps | dict(
        zip(names, map_planes("dark-scale", scale, inputs, [np.float32] * 4, like), strict=True)
    )
