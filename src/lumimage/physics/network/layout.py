"""The cell and its metal on the grid: which nodes there are, and how they are joined."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from lumimage.physics.network._masks import filled, grown, pieces, run_lengths
from lumimage.physics.network.feeds import LEAST_LINE, find_feeds
from lumimage.physics.network.grid import Grid
from lumimage.physics.network.metal import OPAQUE, Views, transmission

_SHADOW = 0.3
_UNSEEN = 0.1
_MOST_SPOTS = 6


@dataclass(frozen=True)
class Links:
    """Resistors between neighbouring nodes of one layer."""

    first: np.ndarray
    second: np.ndarray
    """Flat indices into the grid."""
    axis: np.ndarray
    length: np.ndarray
    width: np.ndarray
    """In pixels."""

    @classmethod
    def within(cls, mask: np.ndarray, grid: Grid) -> "Links":
        down, right = np.nonzero(mask[:-1] & mask[1:]), np.nonzero(mask[:, :-1] & mask[:, 1:])
        first = np.concatenate([np.ravel_multi_index(one, mask.shape) for one in (down, right)])
        axis = np.repeat([0, 1], [down[0].size, right[0].size])
        length = np.concatenate([grid.rows.spacing[down[0]], grid.columns.spacing[right[1]]])
        width = np.concatenate([grid.columns.widths[down[1]], grid.rows.widths[right[0]]])
        return cls(first, first + np.where(axis, 1, mask.shape[1]), axis, length, width)

    def both(self, mask: np.ndarray) -> np.ndarray:
        return mask.flat[self.first] & mask.flat[self.second]


@dataclass(frozen=True)
class Layout:
    """Arrays have the grid's shape. The nodes of a layer are numbered row by row."""

    grid: Grid
    pixel_cm: float
    area: np.ndarray
    """Of the cell in each bin, in cm²; 0 where there is no node."""
    metal: np.ndarray
    busbar: np.ndarray
    fed: np.ndarray
    """Metal that is tied to the terminal."""
    shade: np.ndarray
    """The share of the light that the metal stops."""
    spots: np.ndarray
    """(spot, row, column): how dark each dark spot beside the metal is. Dust or a probe may keep the light off it."""
    illumination: np.ndarray
    swing: np.ndarray
    """See ``Views``. Under opaque metal, the value beside it."""

    @cached_property
    def cell(self) -> np.ndarray:
        return self.area > 0

    @property
    def blind(self) -> np.ndarray:
        """Nodes whose light is stray light, or comes from beside the metal in their bin."""
        return self.shade > np.where(self.grid.pixels > 1, 0.4, 1 - OPAQUE)

    @cached_property
    def sheet_links(self) -> Links:
        return Links.within(self.cell, self.grid)

    @cached_property
    def metal_links(self) -> Links:
        return Links.within(self.metal, self.grid)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The links of the sheet, then the contacts, then the links of the metal."""
        sheet, on_metal = np.cumsum(self.cell) - 1, np.flatnonzero(self.metal)
        metal = self.cell.sum() + np.cumsum(self.metal) - 1
        first = [sheet[self.sheet_links.first], sheet[on_metal], metal[self.metal_links.first]]
        second = [sheet[self.sheet_links.second], metal[on_metal], metal[self.metal_links.second]]
        ends = np.column_stack([np.concatenate(first), np.concatenate(second)])
        entries = (np.tile([1.0, -1.0], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1))
        return sparse.csr_array(entries, shape=(len(ends), metal[-1] + 1))

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each link of the metal, how many nodes of metal lie in a row along it, and across it."""
        links, runs = self.metal_links, np.array([run_lengths(self.metal, axis).ravel() for axis in (0, 1)])
        return runs[links.axis, links.first], np.minimum(*runs[1 - links.axis, [links.first, links.second]])

    @cached_property
    def strands(self) -> np.ndarray:
        """For each link of the metal, among how many parallel ones its line's current is shared."""
        along, across = self._runs
        return np.where(across <= along / 2, across, 1)

    @property
    def lengthwise(self) -> np.ndarray:
        """For each link of the metal, whether it runs along its line."""
        return np.greater(self._runs[0], 0.9 * self._runs[1]) | (self._runs[0] >= 2 * LEAST_LINE)

    @cached_property
    def line_cm(self) -> float:
        """The length of all lines of metal together; no less than the cell's side."""
        lengths = self.metal_links.length / self.strands * self.lengthwise
        return float(max(lengths.sum() * self.pixel_cm, np.sqrt(self.area.sum())))

    @property
    def bypass(self) -> float:
        """Roughly, the squares of sheet through which a cut-off finger reaches its neighbours."""
        return float(np.sqrt(self.area.sum()) / (2 * self.line_cm))

    @cached_property
    def under_metal(self) -> np.ndarray:
        """For each link from bare sheet to metal, the length that lies in its shadow."""
        links, covered = self.sheet_links, self.metal.ravel()
        row, column = np.unravel_index(
            np.where(covered[links.first], links.first, links.second), self.area.shape
        )
        width = np.where(links.axis, self.grid.columns.widths[column], self.grid.rows.widths[row])
        return (
            np.minimum(width / 2, 0.9 * links.length)
            * (covered[links.first] != covered[links.second])
            * self.shade[row, column]
        )

    def image(self, values: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
        """Values of the sheet's nodes, or of those in another mask, on the grid. NaN elsewhere."""
        image = np.full(self.area.shape, np.nan)
        image[self.cell if nodes is None else nodes] = values
        return image


def lay_out(
    grid: Grid,
    pixel_cm: float,
    views: Views,
    cell: np.ndarray,
    metal: np.ndarray,
    fed: np.ndarray | None = None,
    illumination: np.ndarray | None = None,
) -> Layout:
    """From upright images. Where ``fed`` does not say so, the terminal is found from the swing."""
    covered = grid.total(cell)
    inside = covered >= grid.pixels / 2
    passed = transmission(views.resting, metal)
    shade = 1 - np.nan_to_num(grid.mean(np.where(cell, passed, np.nan)), nan=1)
    least = np.maximum.outer(grid.rows.widths, grid.columns.widths) / 2
    on_metal = inside & (grid.total(metal) >= np.minimum(least, metal.sum() / 4))
    # A line's ragged rim does not make metal of the whole bin beside it.
    share = grid.total(metal) / grid.pixels
    on_metal &= (share > 0.4) | ~grown(share > 0.5, 2)
    binned = Views(*(grid.mean(image) for image in vars(views).values()))
    # The pixels beside opaque metal show its voltage better than the wide bins beside it do.
    beside = grid.mean(filled(np.where(cell & (passed > OPAQUE), views.swing, np.nan)))
    swing = filled(np.where(inside, np.where(on_metal, beside, binned.swing), np.nan))
    busbar, found = find_feeds(on_metal, swing, swing[inside], grid)
    if fed is not None and fed.any():
        found = on_metal & (grid.total(fed) > 0)
    spots = _dark_spots(binned.resting, inside & ~on_metal)
    if on_metal.any() and np.median(shade[on_metal]) < _UNSEEN:
        # Metal that casts no shadow in the pictures may still keep the light off the cell.
        spots = np.concatenate([spots, [on_metal * (1 - shade)]])
    light = np.ones(grid.shape) if illumination is None else filled(grid.mean(illumination))
    return Layout(
        grid, pixel_cm, inside * covered * pixel_cm**2, on_metal, busbar, found, shade, spots, light, swing
    )


def _dark_spots(resting: np.ndarray, bare: np.ndarray) -> np.ndarray:
    """The largest, each on its own, and then all the others together."""
    resting = filled(np.where(bare, resting, np.nan))
    darkness = bare * np.clip(1 - resting / np.maximum(ndimage.median_filter(resting, 21), 1e-30), 0, 1)
    found = sorted(pieces(grown(darkness > _SHADOW)), key=lambda spot: -darkness.flat[spot].sum())
    spots = np.zeros((min(len(found), _MOST_SPOTS), *bare.shape))
    for number, spot in enumerate(found):
        spots[min(number, _MOST_SPOTS - 1)].flat[spot] = darkness.flat[spot]
    return spots
