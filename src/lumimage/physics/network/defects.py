"""The defects of a fitted network, each with the network that healing it alone would leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from lumimage.physics.network._masks import filled, grown, pieces, run_lengths, spread
from lumimage.physics.network.fit import SIGNIFICANT
from lumimage.physics.network.layout import Layout
from lumimage.physics.network.model import Model
from lumimage.physics.network.precision import Precision

_PATCH_PEAK = np.log([1.8, 4.0])
"""A patch must stand out from the cell's own grain, by a factor that is kept between these two."""
_PATCH_RIM = np.log(1.2)
_BAD_CONTACT = np.log(4.0)
_SAME_SHUNT_NODES = 3.0
_MOST_OF_A_KIND = 12


@dataclass(frozen=True)
class Defect:
    kind: Literal["shunt", "recombination", "resistance"]
    name: str
    place: tuple[float, float]
    """Row and column on the grid."""
    size_cm: float
    """The side of a square of its area, or the length of a contact. For a point, the size of a node."""
    healed: Model
    noise: float
    """Of its strength, as a share."""
    resistance_ohm: float = np.nan
    j0_ratio: float = np.nan
    """Of its peak to its surroundings."""


def find_defects(model: Model, precision: Precision) -> list[Defect]:
    """Shunts, patches of recombination, breaks and bad contacts, whatever they cost, if they exceed the noise."""
    finders = (_shunts, _patches, _breaks, _bad_contacts)
    return [
        defect for finder in finders for defect in finder(model, precision) if defect.noise < 1 / SIGNIFICANT
    ]


def _node_size(layout: Layout) -> float:
    return float(np.sqrt(np.median(layout.area[layout.cell])))


def _centre(flat: np.ndarray, weights: np.ndarray | None, layout: Layout) -> tuple[float, float]:
    row, column = (float(np.average(at, weights=weights)) for at in np.unravel_index(flat, layout.cell.shape))
    return row, column


def _shunts(model: Model, precision: Precision) -> Iterator[Defect]:
    """Those that lie side by side are one, which the grid does not resolve."""
    from scipy.sparse.csgraph import connected_components

    conductance, places = model.shunts[:, 0], model.shunts[:, 1:]
    number, groups = connected_components(
        np.linalg.norm(places[:, None] - places, axis=2) <= _SAME_SHUNT_NODES
    )
    for own in (groups == group for group in range(number)):
        total, indices = conductance[own].sum(), model.first_shunt + 3 * np.flatnonzero(own)
        row, column = np.average(places[own], axis=0, weights=conductance[own])
        noise = np.sqrt(precision.covariance[np.ix_(indices, indices)].sum()) / total
        size = _node_size(model.layout) * (1 + np.ptp(places[own], axis=0).max())
        yield Defect(
            "shunt", "shunt", (row, column), size, replace(model, shunts=model.shunts[~own]), noise, 1 / total
        )


def _breaks(model: Model, precision: Precision) -> Iterator[Defect]:
    layout, links = model.layout, model.layout.metal_links
    for number, cut in enumerate(model.cuts):
        healed = replace(model, breaks=np.where(np.arange(model.breaks.size) == number, 0, model.breaks))
        place = _centre(np.concatenate([links.first[cut], links.second[cut]]), None, layout)
        noise = precision.sigma(len(model.whole) + number) / model.breaks[number]
        yield Defect("resistance", "broken finger", place, _node_size(layout), healed, noise)


def _patches(model: Model, precision: Precision) -> Iterator[Defect]:
    layout, cell = model.layout, model.layout.cell
    field = filled(layout.image(model.fields[model.parts[0]]))
    # In J0 itself, so that a narrow peak keeps its sum.
    height = np.log(ndimage.gaussian_filter(np.exp(field), 1.0)) - np.median(field[cell])
    grain = spread(height[cell])
    least = float(np.clip(4.5 * grain, *_PATCH_PEAK))
    regions = pieces(cell & (height > min(max(_PATCH_RIM, 2 * grain), least / 2)))
    regions = [one for one in regions if height.flat[one].max() > least]
    for region in sorted(regions, key=lambda one: -np.expm1(height.flat[one]).sum())[:_MOST_OF_A_KIND]:
        inside = grown(np.isin(np.arange(cell.size), region).reshape(cell.shape)) & cell
        around = grown(inside, 3) & ~inside & cell
        level = np.median(field[around if around.any() else cell])
        fields = model.fields.copy()
        fields[np.flatnonzero(inside[cell])] = np.minimum(field[inside], level)
        extra = np.exp(height.flat[region])
        core = region[extra >= (extra.max() + 1) / 2]
        current = (layout.area * np.exp(field) * inside)[cell]
        noise = np.std(precision.j0_draws @ current) / (
            current.sum() - np.exp(level) * layout.area[inside].sum()
        )
        yield Defect(
            "recombination",
            "patch of recombination",
            _centre(core, np.exp(height.flat[core]), layout),
            float(np.sqrt(layout.area.flat[core].sum())),
            replace(model, fields=fields),
            float(abs(noise)),
            j0_ratio=float(np.exp(field[inside].max() - level)),
        )


def _bad_contacts(model: Model, precision: Precision) -> Iterator[Defect]:
    layout, part = model.layout, model.parts[1]
    field = np.nan_to_num(layout.image(model.fields[part], layout.metal), nan=-np.inf)
    usual = float(np.median(field[layout.metal]))
    # A line may be drawn wider than it is. Its contact is bad only where it is so across the whole width.
    runs = [run_lengths(layout.metal, axis) for axis in (0, 1)]
    across = np.where(runs[0] > runs[1], *(ndimage.maximum_filter1d(field, 5, axis) for axis in (1, 0)))
    bad = layout.metal & (across < usual - _BAD_CONTACT)
    stretches = [one for one in pieces(grown(bad) & layout.metal) if bad.flat[one].sum() >= 3]
    for stretch in sorted(stretches, key=len, reverse=True)[:_MOST_OF_A_KIND]:
        fields, own = model.fields.copy(), np.isin(np.flatnonzero(layout.metal), stretch)
        fields[part][own] += np.maximum(usual - across.flat[stretch], 0)
        ends = [
            layout.grid.place(*end)
            for end in zip(*np.unravel_index(stretch[[0, -1]], bad.shape), strict=True)
        ]
        length = layout.pixel_cm * float(np.linalg.norm(np.subtract(*ends)))
        place = _centre(stretch, None, layout)
        yield Defect("resistance", "bad contact", place, length, replace(model, fields=fields), 0.0)
