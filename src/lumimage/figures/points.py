"""Which operating point of each sample a panel shows."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from lumimage.comparison.sources import conditions_of
from lumimage.errors import InputError
from lumimage.model.conditions import matching_points
from lumimage.model.sweeps import best_power_point
from lumimage.report.views import point_label, telling_points
from lumimage.results import Results

_UNITS = {
    "v": ("voltage", 1.0),
    "mv": ("voltage", 1e-3),
    "sun": ("suns", 1.0),
    "suns": ("suns", 1.0),
    "k": ("temperature", 1.0),
    "c": ("temperature", 1.0),
    "s": ("time", 1.0),
    "min": ("time", 60.0),
    "h": ("time", 3600.0),
}
_NEAR = {"voltage": (0.005, 0.005), "suns": (1e-9, 0.05), "temperature": (2.0, 0.0), "time": (1.0, 0.1)}
"""A point may miss the condition asked for by the larger of these absolute and relative tolerances."""
_CONDITION = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*°?([a-z]+)")
_NEAR_OPEN = 0.1
"""A point is near open circuit below this share of the largest current at its light level."""
_WAYS = "Give a number from 0; mpp, voc, sc, first or last; or conditions such as 0.6V,1sun or 300K or 10min."


def _nearest_one_sun(suns: np.ndarray, allowed: np.ndarray, misses: np.ndarray) -> int | None:
    with np.errstate(divide="ignore", invalid="ignore"):
        light = np.nan_to_num(abs(np.log(suns)).round(1), nan=0, posinf=1e9)
    return int(np.lexsort((misses, light, ~allowed))[0]) if allowed.any() else None


def _named(results: Results, name: str) -> int | None:
    own = conditions_of(results)
    if name == "mpp":
        return best_power_point(own.voltage, own.current, own.suns)
    if name == "sc":
        return _nearest_one_sun(own.suns, (abs(own.voltage) <= 0.05) & (own.suns > 0), abs(own.voltage))
    flow = np.nan_to_num(abs(own.current))
    largest = np.array([flow[own[i].same_light(own)].max() for i in range(len(own))])
    near = (own.suns > 0) & (own.voltage > 0.1) & (flow < _NEAR_OPEN * largest) & np.isfinite(own.current)
    return _nearest_one_sun(own.suns, own.open_circuit | near, flow)


def _by_conditions(results: Results, text: str) -> int | None:
    maps = results.maps
    misses, allowed = np.zeros(maps.sizes["point"]), np.ones(maps.sizes["point"], bool)
    for part in text.split(","):
        found = _CONDITION.fullmatch(part.strip())
        if not found or found[2] not in _UNITS or found[1].count(".") > 1 or not found[1].strip("+-."):
            raise InputError(f"The point {text!r} cannot be read. {_WAYS}")
        name, size = _UNITS[found[2]]
        wanted = size * float(found[1]) + (273.15 if found[2] == "c" else 0)
        values = maps[name].values if name in maps.coords else getattr(conditions_of(results), name, np.nan)
        apart = abs(values - wanted) / max(_NEAR[name][0], _NEAR[name][1] * abs(wanted))
        misses, allowed = misses + np.nan_to_num(apart), allowed & (apart <= 1)
    suns = maps["suns"].values
    return _nearest_one_sun(suns, allowed, misses)


def _partner(first: Results, point: int, other: Results) -> int | None:
    if other is first:
        return point
    own, theirs = conditions_of(first), conditions_of(other)
    alone = matching_points(own[[point]], theirs).get(0)
    return matching_points(own, theirs).get(point) if first.maps.attrs.get("series") else alone


def are_alike(samples: Sequence[Results], points: Sequence[int]) -> bool:
    """Whether these points, one of each sample, have the same conditions."""
    first, *others = (conditions_of(one)[point] for one, point in zip(samples, points, strict=True))
    return all(first.same_voltage(one) or first.same_current(one) for one in others)


def _listing(results: Results) -> str:
    count = results.maps.sizes["point"]
    shown = np.unique(np.linspace(0, count - 1, 8).round().astype(int))
    return "; ".join(f"{point}: {point_label(results.maps, point)}" for point in shown)


def asked_points(samples: Sequence[Results], names: Sequence[str], asked: int | str) -> list[int]:
    """One point for each sample. A number counts in the first, and the others take the same conditions."""
    text, count = str(asked).strip().lower(), samples[0].maps.sizes["point"]
    if re.fullmatch(r"-?\d+", text):
        known = -count <= int(text) < count
        found = [_partner(samples[0], int(text) % count, one) if known else None for one in samples]
    elif text in ("first", "last"):
        found = [0 if text == "first" else one.maps.sizes["point"] - 1 for one in samples]
    else:
        found = [(_named if text in ("mpp", "voc", "sc") else _by_conditions)(one, text) for one in samples]
    for results, name, point in zip(samples, names, found, strict=True):
        if point is None:
            like = " under the conditions of point" if results is not samples[0] and text.isdigit() else ""
            raise InputError(
                f"{name} has no point{like} {asked}. Among its points are {_listing(results)}. {_WAYS}"
            )
    return [point for point in found if point is not None]


def likely_points(samples: Sequence[Results], open_circuit: bool) -> Iterator[list[int]]:
    """One point for each sample, most telling first: those that all have in common, then each one's own."""
    orders = [
        list(dict.fromkeys([*telling_points(one.maps, open_circuit), *range(one.maps.sizes["point"])]))
        for one in samples
    ]
    first = conditions_of(samples[0])
    partners = [matching_points(first, conditions_of(one)) for one in samples[1:]]
    for point in orders[0]:
        if all(point in pairs for pairs in partners):
            yield [point, *(pairs[point] for pairs in partners)]
    if partners:
        yield from map(list, zip(*orders, strict=False))
