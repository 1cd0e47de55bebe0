"""The defects of a fitted network, each with the network that healing it alone would leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from lumimage.physics.network._masks import filled, grown, pieces, rim, run_lengths, spread
from lumimage.physics.network.layout import Layout
from lumimage.physics.network.model import Model
from lumimage.physics.network.precision import Precision
from lumimage.physics.network.search import SIGNIFICANT, needed_significance

_PATCH_PEAK = np.log([1.8, 4.0])
"""A patch must stand out from the cell's own grain, by a factor that is kept between these two."""
_PATCH_RIM = np.log(1.2)
_BAD_CONTACT = np.log(4.0)
_LEAST_BREAK = 0.2
"""Of a full break's effect. Less is what the grid makes of a crossing of two lines."""
_OPEN_BREAK = 0.7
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
    partial: bool = False
    """A poor contact, or a break that still conducts. The grid's errors can mimic a faint one."""


def find_defects(model: Model, precision: Precision) -> list[Defect]:
    """Shunts, patches of recombination, breaks and bad contacts, whatever they cost, if they exceed the noise."""
    finders = (_shunts, _patches, _resistances)
    return [
        defect for finder in finders for defect in finder(model, precision) if defect.noise < 1 / SIGNIFICANT
    ]


def _node_size(layout: Layout) -> float:
    return float(np.sqrt(np.median(layout.area[layout.cell])))


def _mask(flat: ArrayLike, layout: Layout) -> np.ndarray:
    return np.isin(np.arange(layout.cell.size), flat).reshape(layout.cell.shape)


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
        if (
            noise
            * needed_significance(conductance[own].max(), *precision.dips[own][conductance[own].argmax()])
            > 1
        ):
            continue
        size = _node_size(model.layout) * (1 + np.ptp(places[own], axis=0).max())
        yield Defect(
            "shunt", "shunt", (row, column), size, replace(model, shunts=model.shunts[~own]), noise, 1 / total
        )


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
        inside = grown(_mask(region, layout)) & cell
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


def _resistances(model: Model, precision: Precision) -> Iterator[Defect]:
    """A stretch of bad contact and the breaks at its ends cut off the same sheet, so they are healed as one."""
    layout, links = model.layout, model.layout.metal_links
    cuts = [np.concatenate([links.first[cut], links.second[cut]]) for cut in model.cuts]
    lack, alone = _lack_of_contact(model), set(np.flatnonzero(model.breaks > _LEAST_BREAK).tolist())

    def broken(number: int, healed: Model) -> Defect:
        noise = precision.sigma(len(model.whole) + number) / model.breaks[number]
        return Defect(
            "resistance",
            "broken finger",
            _centre(cuts[number], None, layout),
            _node_size(layout),
            healed,
            noise,
            partial=model.breaks[number] < _OPEN_BREAK,
        )

    near_breaks = grown(_mask([node for number in alone for node in cuts[number]], layout), 2)
    bad = lack > _BAD_CONTACT
    stretches = [
        one for one in pieces(grown(bad) & layout.metal) if (bad & ~near_breaks).flat[one].sum() >= 3
    ]
    for stretch in sorted(stretches, key=len, reverse=True)[:_MOST_OF_A_KIND]:
        around = grown(_mask(stretch, layout), 2)
        ends = [number for number, nodes in enumerate(cuts) if around.flat[nodes].any()]
        fields = model.fields.copy()
        fields[model.parts[1]] += (lack * around)[layout.metal]
        healed = replace(_mended(model, ends), fields=fields)
        open_ends = [number for number in ends if model.breaks[number] > _OPEN_BREAK]
        alone -= set(ends)
        if len(open_ends) == 1 and np.median(lack.flat[stretch]) < 2 * _BAD_CONTACT:
            yield broken(open_ends[0], healed)
        else:
            first, last = (layout.grid.place(*divmod(int(node), bad.shape[1])) for node in stretch[[0, -1]])
            length = layout.pixel_cm * float(np.linalg.norm(np.subtract(first, last)))
            yield Defect(
                "resistance", "bad contact", _centre(stretch, None, layout), length, healed, 0.0, partial=True
            )
    for number in sorted(alone):
        yield broken(number, _mended(model, [number]))


def _mended(model: Model, breaks: list[int]) -> Model:
    return replace(model, breaks=np.where(np.isin(np.arange(model.breaks.size), breaks), 0, model.breaks))


def _lack_of_contact(model: Model) -> np.ndarray:
    """On the grid, by how much the logarithm of each contact's conductance lies below the usual."""
    layout, metal = model.layout, model.layout.metal
    field = np.nan_to_num(layout.image(model.fields[model.parts[1]], metal), nan=-99)
    # A line may be drawn wider than it is. Its contact is bad only where it is so across the whole width.
    down, right = run_lengths(metal, 0), run_lengths(metal, 1)
    best = np.where(down > right, *(ndimage.maximum_filter1d(field, 7, axis) for axis in (1, 0)))
    lack = np.zeros(metal.shape)
    # An edge may only stand in for metal beside the mask, so it is compared with edges alone.
    edge = metal & rim(layout.cell) & (layout.shade < 0.5)
    for kind in (edge, metal & ~edge & layout.busbar, metal & ~edge & ~layout.busbar):
        if kind.any():
            lack[kind] = np.maximum(np.median(best[kind]) - best[kind], 0)
    # Where two lines cross, no sheet lies beside the metal to tell.
    return lack * (np.maximum(down, right) > 2 * np.minimum(down, right))
