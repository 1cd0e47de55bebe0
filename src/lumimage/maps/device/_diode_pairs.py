"""The local resistance from one image set against another: the two-image and equal-luminescence methods."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import plane, sample_mean
from lumimage.maps._planes import lazy_number, map_planes, number
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._net_signal import Illumination, Net, each_net, relative_light
from lumimage.model.findings import Findings
from lumimage.model.sweeps import level_name
from lumimage.physics.device.diode_pairs import rs_from_equal_signal, rs_from_two_images
from lumimage.physics.device.local_diode import LARGEST_RELATIVE_ERROR, Bias

Maps = dict[str, xr.DataArray]
_DIM = 0.3
_REACH = 1.6
"""How far, as a factor, a pixel's signal may lie beyond the sweep that it is compared with."""


def _determined(rs: np.ndarray, sigma: np.ndarray, noise_known: bool) -> list[np.ndarray]:
    sound = (rs > 0) & (rs < np.inf) & ~(noise_known & (sigma > LARGEST_RELATIVE_ERROR * rs))
    return [np.where(sound, rs, np.nan), np.where(sound, sigma, np.nan)]


def _named(maps: Sequence[xr.DataArray], signal: Signal) -> Maps:
    return {"rs_local": maps[0], "rs_local_sigma": maps[1]} if signal.noise_known else {"rs_local": maps[0]}


def _ratio(nets: Sequence[Net], weights: Sequence[float], exponent: np.ndarray, *blocks: np.ndarray) -> list:
    ideality = number(exponent)
    (load, load_variance), *opens = each_net(nets, blocks)
    # Vt ln N - Vext is linear in the current, so logarithms go to open circuit with the voltages' own weights.
    parts = list(zip(weights, opens, strict=True))
    ratio = math.prod((load / net) ** weight for weight, (net, _) in parts)
    of_open = sum(weight**2 * variance / net / net for weight, (net, variance) in parts)
    return [ratio, ratio ** (1 / ideality), np.sqrt(load_variance / load / load + of_open)]


def _two_image_rs(conditions: Sequence[float], warmth: float, noise_known: bool, *blocks: np.ndarray) -> list:
    ideality, mean, ratio, noise, light = blocks
    voc, vext, j_light, current, vt = conditions
    rs, slope = rs_from_two_images(
        ratio, np.float32(number(mean)), voc, vext, j_light, current, vt, number(ideality), light
    )
    return _determined(warmth * rs, warmth * abs(slope) * noise, noise_known)


def two_image(plan: Plan, light: Illumination, signal: Signal, ideality: Any, findings: Findings) -> Maps:
    measurement, like, load, opened = light.measurement, signal.rate, plan.points[0], plan.open_circuit
    assert opened is not None
    nets, terminals = [light.net(point, signal) for point in plan.points], light.terminals
    inputs = [ideality, *(block for net in nets for block in net.inputs(signal))]
    ratios = map_planes("two-image", (partial(_ratio, nets, opened.weights), inputs), [np.float32] * 3, like)
    voc = terminals.voltage[list(opened.points)] @ opened.weights
    loaded = terminals.voltage[load], terminals.j_light[load], terminals.current[load]
    conditions = tuple(map(float, (voc, *loaded, terminals.thermal_voltage)))
    rs = partial(_two_image_rs, conditions, float(terminals.warmth[load]), signal.noise_known)
    inputs = [ideality, lazy_number(sample_mean(ratios[1]), like)]
    inputs += [plane(values, like) for values in (ratios[0], ratios[2], relative_light(signal))]
    findings.assume(
        f"rs_local comes from two images: open circuit at {level_name(opened.suns)} and point {load} under load. "
        "One J0 serves the whole cell, so recombination-active defects show as false changes of resistance."
    )
    reason = "One J0 serves the whole cell, so a defect may read as a change of resistance."
    cure = "Add two or more frames under forward bias, in the dark or at another light level."
    findings.check("one-j0", "unchecked", reason, ("rs_local",), cure)
    if opened.suns > _DIM * (measurement.suns[load] or 1):
        findings.warn(
            "bright-reference",
            f"The two-image method needs a dim open-circuit frame, but the dimmest is at {level_name(opened.suns)}. "
            "Currents then flow between pixels, and differences of J0 show in rs_local. Add one at about 0.1 sun.",
            ("rs_local",),
            "Add an open-circuit frame at about 0.1 sun.",
        )
    return _named(map_planes("two-image-rs", (rs, inputs), [np.float32] * 2, like), signal)


def _equal_rs(
    nets: Sequence[Net], biases: Sequence[Bias], vt: float, recombining: float, *blocks: np.ndarray
) -> list[np.ndarray]:
    """The first blocks are the ideality and the pixel's light."""
    (own, own_variance), *others = each_net(nets, blocks[2:])
    step = (biases[0].j_light - biases[1].j_light) * blocks[1]
    recombining /= number(blocks[0])
    # The voltage that each partner would need for this signal if its resistance dropped no more.
    matched = [bias.vext + vt * np.log(own / net) for bias, (net, _) in zip(biases[1:], others, strict=True)]
    noises = [own_variance / own / own + variance / net / net for net, variance in others]
    if len(others) == 1:
        # The rest of the way is taken from the cell's mean recombination current, if it is short.
        rest = recombining * np.log(own / others[0][0])
        rs = rs_from_equal_signal(
            biases[0].vext, matched[0], np.where(abs(rest / step) < 0.3, step - rest, np.nan)
        )
        error = np.hypot((1e3 * vt + rs * recombining) * np.sqrt(noises[0]), 0.3 * rs * rest) / abs(
            step - rest
        )
        return _determined(rs, error, nets[0].noise_known)
    voltage, error = np.full_like(own, np.nan), np.full_like(own, np.nan)
    for low, high in pairwise(range(len(others))):
        dim, bright = others[low][0], others[high][0]
        share, slope = (own - dim) / (bright - dim), (matched[high] - matched[low]) / (bright - dim)
        near = (own > dim / _REACH) & (own < bright * _REACH) & (abs(share - 0.5) < 3) & np.isnan(voltage)
        taken = (bright > 1.02 * dim) & (near | ((share >= 0) & (own < bright * _REACH) & (share < 3.5)))
        partners = ((1 - share) ** 2 * others[low][1] + share**2 * others[high][1] + own_variance) / own / own
        np.copyto(voltage, matched[low] + slope * (own - dim), where=taken)
        np.copyto(error, 1e3 * (vt + slope * own) * np.sqrt(partners) / abs(step), where=taken)
    return _determined(rs_from_equal_signal(biases[0].vext, voltage, step), error, nets[0].noise_known)


def equal_luminescence(
    plan: Plan, light: Illumination, signal: Signal, ideality: Any, findings: Findings
) -> Maps:
    measurement, terminals, points = light.measurement, light.terminals, list(plan.points)
    nets = [light.net(point, signal) for point in points]
    recombining = float(np.mean((terminals.j_light - terminals.current)[points[:2]]))
    # What drops voltage in the resistance, at the recombination that the two frames share.
    flowing = (terminals.j_light - recombining) / terminals.warmth
    biases = [Bias(float(terminals.voltage[point]), float(flowing[point])) for point in points]
    rs = partial(_equal_rs, nets, biases, terminals.thermal_voltage, recombining)
    findings.assume(
        f"rs_local comes from equal luminescence: point {points[0]} against "
        f"{level_name(measurement.suns[points[1]])} (point {', '.join(map(str, points[1:]))}), matched in each pixel."
    )
    inputs = [ideality, plane(relative_light(signal), signal.rate)]
    inputs += [block for net in nets for block in net.inputs(signal)]
    return _named(map_planes("equal-luminescence", (rs, inputs), [np.float32] * 2, signal.rate), signal)
