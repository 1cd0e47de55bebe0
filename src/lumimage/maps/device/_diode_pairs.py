"""The local resistance from one image set against another: the two-image and equal-luminescence methods."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.cell.illumination import relative_light
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import plane, sample_mean, step
from lumimage.maps._planes import lazy_number, map_planes, number
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._net_signal import Net, sigma_of_sum
from lumimage.model.findings import Findings
from lumimage.model.sweeps import level_name
from lumimage.physics.device.diode_pairs import rs_from_equal_signal, rs_from_two_images
from lumimage.physics.device.local_diode import LARGEST_RELATIVE_ERROR, Bias

Maps = dict[str, xr.DataArray]
_DIM = 0.3  # An open circuit counts as dim below this share of the light under load.
_SPREAD = 0.3  # A pixel's recombination current is assumed to differ by this share from the mean.
_REACH = 1.6
"""A pixel's signal may lie this factor (12 mV) beyond the sweep that it is compared with."""


def _determined(rs: np.ndarray, sigma: np.ndarray, noise_known: bool) -> list[np.ndarray]:
    sound = (rs > 0) & (rs < np.inf) & ~(noise_known & (sigma > LARGEST_RELATIVE_ERROR * rs))
    return [np.where(sound, rs, np.nan), np.where(sound, sigma, np.nan)]


def _named(maps: Sequence[xr.DataArray], signal: Signal) -> Maps:
    return {"rs_local": maps[0], "rs_local_sigma": maps[1]} if signal.noise_known else {"rs_local": maps[0]}


def _ratio(load: Net, opens: Sequence[Net], weights: Sequence[float], ideality: float) -> list:
    """Return N under load over N at open circuit, its n-th root, and its relative noise."""
    own, others = load.read()[0], [net.read()[0] for net in opens]
    # Vt ln N - Vext is linear in the current, so logarithms go to open circuit with the voltages' own weights.
    parts = list(zip(weights, others, strict=True))
    ratio = math.prod((own / net) ** weight for weight, net in parts)
    noise = sigma_of_sum([load, *opens], [1 / own, *(-weight / net for weight, net in parts)])
    return [ratio, ratio ** (1 / ideality), noise]


def _two_image_rs(
    mean: np.ndarray,
    ideality: float,
    noise: np.ndarray,
    t_ratio: float,
    noise_known: bool,
    **inputs: Any,
) -> list:
    rs, slope = rs_from_two_images(mean_ratio=np.float32(number(mean)), ideality=ideality, **inputs)
    return _determined(t_ratio * rs, t_ratio * abs(slope) * noise, noise_known)


def two_image(plan: Plan, survey: Survey, signal: Signal, ideality: float, findings: Findings) -> Maps:
    measurement, like, load, oc = survey.light.measurement, signal.rate, plan.points[0], plan.open_circuit
    assert oc is not None
    nets, terminals = Net.at(survey, signal, plan.points), survey.light.terminals
    j_light, current = survey.pixel_currents()
    ratios = step(_ratio, load=nets[0], opens=nets[1:], weights=oc.weights, ideality=ideality)
    ratio, root, noise = map_planes("two-image", ratios, [np.float32] * 3, like)
    rs = step(
        _two_image_rs,
        ratio=plane(ratio, like),
        mean=lazy_number(sample_mean(root), like),
        noise=plane(noise, like),
        illumination=plane(relative_light(signal), like),
        ideality=ideality,
        voc=float(survey.cell.junction_voltage(terminals)[list(oc.points)] @ oc.weights),
        vext=float(terminals.voltage[load]),
        j_light=float(j_light[load]),
        current=float(current[load]),
        thermal_voltage=terminals.thermal_voltage,
        t_ratio=float(terminals.t_ratio[load]),
        noise_known=signal.noise_known,
    )
    findings.assume(
        f"rs_local comes from two images: open circuit at {level_name(oc.suns)} and point {load} under load. "
        "One J0 serves the whole cell, so recombination-active defects show as false changes of resistance."
    )
    reason = "One J0 serves the whole cell, so a defect may read as a change of resistance."
    cure = "Add two or more frames under forward bias, in the dark or at another light level."
    findings.check("one-j0", "unchecked", reason, ("rs_local",), cure)
    if oc.suns > _DIM * (measurement.suns[load] or 1):
        findings.warn(
            "bright-reference",
            f"The two-image method needs a dim open-circuit frame, but the dimmest is at {level_name(oc.suns)}. "
            "Currents then flow between pixels, and differences of J0 show in rs_local. Add one at about 0.1 sun.",
            ("rs_local",),
            "Add an open-circuit frame at about 0.1 sun.",
        )
    return _named(map_planes("two-image-rs", rs, [np.float32] * 2, like), signal)


def _equal_rs(
    nets: Sequence[Net], biases: Sequence[Bias], vt: float, j_rec: float, ideality: float, light: Any
) -> list[np.ndarray]:
    """Return Rs and its noise, from the voltage at which the other points match the first point's signal."""
    net, *partners = (one.read()[0] for one in nets)
    light_step, per_log = (biases[0].j_light - biases[1].j_light) * light, j_rec / ideality
    # The voltage that each partner would need for this signal if its resistance dropped no more.
    matched = [bias.vext + vt * np.log(net / other) for bias, other in zip(biases[1:], partners, strict=True)]
    # Recombination follows the signal with its short-circuit part, so that is what must be equal.
    own, *others = (one.contacted() + 0 * known for one, known in zip(nets, (net, *partners), strict=True))
    if len(others) == 1:
        # The rest of the way is taken from the cell's mean recombination current, if it is short.
        rest = per_log * np.log(own / others[0])
        difference = np.where(abs(rest / light_step) < 0.3, light_step - rest, np.nan)
        rs = rs_from_equal_signal(biases[0].vext, matched[0], difference)
        by_signal = [rs * per_log / own, -rs * per_log / others[0]]
        noise = sigma_of_sum(nets, [1e3 * vt / net, -1e3 * vt / partners[0]], by_signal)
        return _determined(rs, np.hypot(noise, _SPREAD * rs * rest) / abs(difference), nets[0].noise_known)
    voltage, error = np.full_like(own, np.nan), np.full_like(own, np.nan)
    for low, (dim, bright) in enumerate(pairwise(others)):
        share, slope = (own - dim) / (bright - dim), (matched[low + 1] - matched[low]) / (bright - dim)
        # Two frames that differ by 2 % or more give a line, which is followed for at most 2.5 steps beyond them.
        near = (own > dim / _REACH) & (share > -2.5) & np.isnan(voltage)
        taken = (bright > 1.02 * dim) & (own < bright * _REACH) & (share < 3.5) & (near | (share >= 0))
        gradient = vt / net, (share - 1) * vt / partners[low], -share * vt / partners[low + 1]
        by_signal = [slope, (share - 1) * slope, -share * slope]
        noise = sigma_of_sum([nets[0], *nets[low + 1 : low + 3]], gradient, by_signal)
        np.copyto(voltage, matched[low] + slope * (own - dim), where=taken)
        np.copyto(error, 1e3 * noise / abs(light_step), where=taken)
    return _determined(rs_from_equal_signal(biases[0].vext, voltage, light_step), error, nets[0].noise_known)


def equal_luminescence(
    plan: Plan, survey: Survey, signal: Signal, ideality: float, findings: Findings
) -> Maps:
    measurement, terminals, points = survey.light.measurement, survey.light.terminals, list(plan.points)
    nets, (j_light, current) = Net.at(survey, signal, points), survey.pixel_currents()
    j_rec = float(np.mean((j_light - current)[points[:2]]))
    # What drops voltage in the resistance, at the recombination that the two frames share.
    flowing = (j_light - j_rec) / terminals.t_ratio
    biases = [Bias(float(terminals.voltage[point]), float(flowing[point])) for point in points]
    vt, pattern = terminals.thermal_voltage, plane(relative_light(signal), signal.rate)
    rs = step(_equal_rs, nets=nets, biases=biases, vt=vt, j_rec=j_rec, ideality=ideality, light=pattern)
    findings.assume(
        f"rs_local comes from equal luminescence: point {points[0]} against "
        f"{level_name(measurement.suns[points[1]])} (point {', '.join(map(str, points[1:]))}), matched in each pixel."
    )
    return _named(map_planes("equal-luminescence", rs, [np.float32] * 2, signal.rate), signal)
