"""The defects of a fitted network, each with the network that healing it alone would leave."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import distance_matrix

from lumimage.physics.images import fill_nearest
from lumimage.physics.network.covariance import FitErrors
from lumimage.physics.network.layout import CellLayout
from lumimage.physics.network.masks import components, dilate, rim, run_lengths
from lumimage.physics.network.parameters import NetworkModel
from lumimage.physics.network.selection import SIGNIFICANT, needed_significance
from lumimage.physics.robust import robust_sigma

_PATCH_PEAK = np.log([1.8, 4.0])
"""A patch's peak must exceed the cell's texture by 4.5 sigma, but that factor on J0 is kept within these two."""
_PATCH_RIM = np.log(1.2)  # A patch ends where J0 falls to this factor of the median.
_BAD_CONTACT = np.log(4.0)  # A contact is bad if it conducts this many times worse than usual.
_MIN_BREAK = 0.2
"""A weaker break is not listed, since the grid can mimic it where two lines cross. 1 is fully open."""
_OPEN_BREAK = 0.7  # A break of at least this strength counts as fully open.
_SAME_SHUNT_NODES = 3.0  # Shunts closer than this many nodes are not resolved.
_MAX_OF_A_KIND = 12  # The cost of each defect takes a search for maximum power.


@dataclass(frozen=True)
class Defect:
    kind: Literal["shunt", "recombination", "resistance"]
    name: str
    place: tuple[float, float]
    """The defect's row and column on the grid."""
    size_cm: float
    """The side of a square of its area, or the length of a contact. For a point, the size of a node."""
    healed: NetworkModel
    noise: float
    """The relative standard error of the defect's strength."""
    resistance_ohm: float = np.nan
    j0_ratio: float = np.nan
    """The highest J0 of a patch over the J0 around it."""
    partial: bool = False
    """True for a poor contact or a break that still conducts. The grid's errors can mimic a faint one."""


def find_defects(model: NetworkModel, errors: FitErrors) -> list[Defect]:
    """List the shunts, patches of recombination, breaks and bad contacts that exceed the noise."""
    found = [*_shunts(model, errors), *_patches(model, errors), *_resistances(model, errors)]
    return [defect for defect in found if defect.noise < 1 / SIGNIFICANT]


def _node_size(layout: CellLayout) -> float:
    return float(np.sqrt(np.median(layout.area[layout.cell])))


def _mask(flat: ArrayLike, layout: CellLayout) -> np.ndarray:
    return np.isin(np.arange(layout.cell.size), flat).reshape(layout.cell.shape)


def _centre(flat: np.ndarray, weights: np.ndarray | None, layout: CellLayout) -> tuple[float, float]:
    row, column = (float(np.average(at, weights=weights)) for at in np.unravel_index(flat, layout.cell.shape))
    return row, column


def _shunts(model: NetworkModel, errors: FitErrors) -> Iterator[Defect]:
    """Yield the shunts. Neighbours that the grid does not resolve are merged into one."""

    conductance, places = model.shunts[:, 0], model.shunts[:, 1:]
    number, groups = connected_components(distance_matrix(places, places) <= _SAME_SHUNT_NODES)
    for own in (groups == group for group in range(number)):
        total, indices = conductance[own].sum(), model.first_shunt + 3 * np.flatnonzero(own)
        row, column = np.average(places[own], axis=0, weights=conductance[own])
        noise = np.sqrt(errors.covariance[np.ix_(indices, indices)].sum()) / total
        largest = np.flatnonzero(own)[conductance[own].argmax()]
        if noise * needed_significance(conductance[largest], *errors.dips[largest]) > 1:
            continue
        size = _node_size(model.layout) * (1 + np.ptp(places[own], axis=0).max())
        healed = replace(model, shunts=model.shunts[~own])
        yield Defect("shunt", "shunt", (row, column), size, healed, noise, 1 / total)


def _patches(model: NetworkModel, errors: FitErrors) -> Iterator[Defect]:
    layout, cell = model.layout, model.layout.cell
    field = fill_nearest(layout.image(model.fields[model.parts[0]]))
    # In J0 itself, so that a narrow peak keeps its sum.
    height = np.log(ndimage.gaussian_filter(np.exp(field), 1.0)) - np.median(field[cell])
    texture = robust_sigma(height[cell])
    least = float(np.clip(4.5 * texture, *_PATCH_PEAK))
    regions = components(cell & (height > min(max(_PATCH_RIM, 2 * texture), least / 2)))
    regions = [one for one in regions if height.flat[one].max() > least]
    for region in sorted(regions, key=lambda one: -np.expm1(height.flat[one]).sum())[:_MAX_OF_A_KIND]:
        inside = dilate(_mask(region, layout)) & cell
        around = dilate(inside, 3) & ~inside & cell
        level = np.median(field[around if around.any() else cell])
        fields = model.fields.copy()
        fields[np.flatnonzero(inside[cell])] = np.minimum(field[inside], level)
        extra = np.exp(height.flat[region])
        core = region[extra >= (extra.max() + 1) / 2]
        current = (layout.area * np.exp(field) * inside)[cell]
        noise = np.std(errors.j0_draws @ current) / abs(
            current.sum() - np.exp(level) * layout.area[inside].sum()
        )
        place, size = _centre(core, np.exp(height.flat[core]), layout), np.sqrt(layout.area.flat[core].sum())
        healed, ratio = replace(model, fields=fields), float(np.exp(field[inside].max() - level))
        yield Defect("recombination", "patch of recombination", place, size, healed, noise, j0_ratio=ratio)


def _resistances(model: NetworkModel, errors: FitErrors) -> Iterator[Defect]:
    """Yield the breaks and bad contacts. A bad stretch and the breaks at its ends are healed as one."""
    layout, branches = model.layout, model.layout.metal_branches
    cuts = [np.concatenate([branches.first[cut], branches.second[cut]]) for cut in model.cuts]
    deficit, alone = _contact_deficit(model), set(np.flatnonzero(model.breaks > _MIN_BREAK).tolist())

    def broken(number: int, healed: NetworkModel) -> Defect:
        noise = errors.sigma(len(model.global_table) + number) / model.breaks[number]
        place, partial = _centre(cuts[number], None, layout), model.breaks[number] < _OPEN_BREAK
        return Defect(
            "resistance", "broken finger", place, _node_size(layout), healed, noise, partial=partial
        )

    near_breaks = dilate(_mask([node for number in alone for node in cuts[number]], layout), 2)
    bad = deficit > _BAD_CONTACT
    stretches = components(dilate(bad) & layout.metal)
    stretches = [one for one in stretches if (bad & ~near_breaks).flat[one].sum() >= 3]
    for stretch in sorted(stretches, key=len, reverse=True)[:_MAX_OF_A_KIND]:
        around = dilate(_mask(stretch, layout), 2)
        ends = [number for number, nodes in enumerate(cuts) if around.flat[nodes].any()]
        fields = model.fields.copy()
        fields[model.parts[1]] += (deficit * around)[layout.metal]
        healed = replace(_without_breaks(model, ends), fields=fields)
        open_ends = [number for number in ends if model.breaks[number] > _OPEN_BREAK]
        alone -= set(ends)
        if len(open_ends) == 1 and np.median(deficit.flat[stretch]) < 2 * _BAD_CONTACT:
            yield broken(open_ends[0], healed)
        else:
            first, last = (layout.grid.place(*divmod(int(node), bad.shape[1])) for node in stretch[[0, -1]])
            length = layout.pixel_cm * float(np.linalg.norm(np.subtract(first, last)))
            place = _centre(stretch, None, layout)
            yield Defect("resistance", "bad contact", place, length, healed, 0.0, partial=True)
    for number in sorted(alone):
        yield broken(number, _without_breaks(model, [number]))


def _without_breaks(model: NetworkModel, breaks: list[int]) -> NetworkModel:
    return replace(model, breaks=np.where(np.isin(np.arange(model.breaks.size), breaks), 0, model.breaks))


def _contact_deficit(model: NetworkModel) -> np.ndarray:
    """Map how far the logarithm of each contact's conductance lies below the median."""
    layout, metal = model.layout, model.layout.metal
    field = np.nan_to_num(layout.image(model.fields[model.parts[1]], metal), nan=-99)
    # A line may be drawn wider than it is. Its contact is bad only where it is so across the whole width.
    down, right = run_lengths(metal, 0), run_lengths(metal, 1)
    best = np.where(down > right, *(ndimage.maximum_filter1d(field, 7, axis) for axis in (1, 0)))
    deficit = np.zeros(metal.shape)
    # An edge may only stand in for metal beside the mask, so it is compared with edges alone.
    edge = metal & rim(layout.cell) & (layout.shade < 0.5)
    for kind in (edge, metal & ~edge & layout.busbar, metal & ~edge & ~layout.busbar):
        if kind.any():
            deficit[kind] = np.maximum(np.median(best[kind]) - best[kind], 0)
    # Where two lines cross, no sheet lies beside the metal to tell.
    return deficit * (np.maximum(down, right) > 2 * np.minimum(down, right))
