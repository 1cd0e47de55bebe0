"""The cell and its metal on the grid: which nodes there are, and how they are joined."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, signal, sparse

from lumimage.physics.images import fill_nearest
from lumimage.physics.network.grid import NodeGrid
from lumimage.physics.network.masks import components, dilate, run_lengths
from lumimage.physics.network.metal import OPAQUE, MetalViews, transmission

MIN_LINE = 7
"""A shorter run of nodes is taken for a speck, and not for a line of metal."""
_SHADOW = 0.3  # A spot that is darker than its surroundings by this share may also be shaded.
_UNSEEN = 0.1  # Metal that dims the picture by less than this share casts no visible shadow.
_MAX_SPOTS = 6  # Each dark spot adds one parameter to the fit.


@dataclass(frozen=True)
class Branches:
    """Resistors between neighbouring nodes of one layer."""

    first: np.ndarray
    second: np.ndarray
    """``first`` and ``second`` are the flat grid indices of each branch's two ends."""
    axis: np.ndarray
    length: np.ndarray
    width: np.ndarray
    """``length`` and ``width`` are in pixels."""

    @classmethod
    def within(cls, mask: np.ndarray, grid: NodeGrid) -> "Branches":
        down, right = np.nonzero(mask[:-1] & mask[1:]), np.nonzero(mask[:, :-1] & mask[:, 1:])
        first = np.concatenate([np.ravel_multi_index(one, mask.shape) for one in (down, right)])
        axis = np.repeat([0, 1], [down[0].size, right[0].size])
        length = np.concatenate([grid.rows.spacing[down[0]], grid.columns.spacing[right[1]]])
        width = np.concatenate([grid.columns.widths[down[1]], grid.rows.widths[right[0]]])
        return cls(first, first + np.where(axis, 1, mask.shape[1]), axis, length, width)

    def both(self, mask: np.ndarray) -> np.ndarray:
        return mask.flat[self.first] & mask.flat[self.second]


@dataclass(frozen=True)
class CellLayout:
    """The geometry of the network. Arrays have the grid's shape, and a layer's nodes are numbered row by row."""

    grid: NodeGrid
    pixel_cm: float
    area: np.ndarray
    """The cell's area in each bin in cm², which is 0 where there is no node."""
    metal: np.ndarray
    busbar: np.ndarray
    fed: np.ndarray
    """True on the metal that is tied to the terminal."""
    shade: np.ndarray
    """The share of the light that the metal stops."""
    spots: np.ndarray
    """The (spot, row, column) darkness of each spot beside the metal, where dust or a probe may shade the cell."""
    illumination: np.ndarray
    swing: np.ndarray
    """``MetalViews.swing`` on the grid. Under opaque metal, it is the value beside the metal."""

    @cached_property
    def cell(self) -> np.ndarray:
        return self.area > 0

    @property
    def blind(self) -> np.ndarray:
        """True at nodes whose signal is stray light, or comes from beside the metal in their bin."""
        return self.shade > np.where(self.grid.pixels > 1, 0.4, 1 - OPAQUE)

    @cached_property
    def sheet_branches(self) -> Branches:
        return Branches.within(self.cell, self.grid)

    @cached_property
    def metal_branches(self) -> Branches:
        return Branches.within(self.metal, self.grid)

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The incidence matrix. Its rows are the sheet's branches, the contacts, and the metal's branches."""
        sheet, on_metal = np.cumsum(self.cell) - 1, np.flatnonzero(self.metal)
        metal = self.cell.sum() + np.cumsum(self.metal) - 1
        first = [sheet[self.sheet_branches.first], sheet[on_metal], metal[self.metal_branches.first]]
        second = [sheet[self.sheet_branches.second], metal[on_metal], metal[self.metal_branches.second]]
        ends = np.column_stack([np.concatenate(first), np.concatenate(second)])
        entries = (np.tile([1.0, -1.0], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1))
        return sparse.csr_array(entries, shape=(len(ends), metal[-1] + 1))

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of metal nodes in a row along each branch of the metal, and across it."""
        axis, first, second = self.metal_branches.axis, self.metal_branches.first, self.metal_branches.second
        runs = np.array([run_lengths(self.metal, one).ravel() for one in (0, 1)])
        return runs[axis, first], np.minimum(*runs[1 - axis, [first, second]])

    @cached_property
    def parallel_count(self) -> np.ndarray:
        """The number of parallel branches among which each line of metal shares its current."""
        along, across = self._runs
        return np.where(across <= along / 2, across, 1)

    @property
    def lengthwise(self) -> np.ndarray:
        """True for each branch of the metal that runs along its line."""
        return np.greater(self._runs[0], 0.9 * self._runs[1]) | (self._runs[0] >= 2 * MIN_LINE)

    @cached_property
    def line_cm(self) -> float:
        """The length of all lines of metal together; no less than the cell's side."""
        lengths = self.metal_branches.length / self.parallel_count * self.lengthwise
        return float(max(lengths.sum() * self.pixel_cm, np.sqrt(self.area.sum())))

    @property
    def bypass_squares(self) -> float:
        """The rough number of squares of sheet through which a cut-off finger reaches its neighbours."""
        return float(np.sqrt(self.area.sum()) / (2 * self.line_cm))

    @cached_property
    def under_metal(self) -> np.ndarray:
        """The length in pixels that lies in the metal's shadow, for each branch from bare sheet to metal."""
        branches = self.sheet_branches
        first, second = self.metal.flat[branches.first], self.metal.flat[branches.second]
        row, column = np.unravel_index(np.where(first, branches.first, branches.second), self.area.shape)
        width = np.where(branches.axis, self.grid.columns.widths[column], self.grid.rows.widths[row])
        return np.minimum(width / 2, 0.9 * branches.length) * (first != second) * self.shade[row, column]

    def image(self, values: np.ndarray, nodes: np.ndarray | None = None) -> np.ndarray:
        """Put the values of the sheet's nodes, or of those in the mask ``nodes``, on a grid of NaN."""
        image = np.full(self.area.shape, np.nan)
        image[self.cell if nodes is None else nodes] = values
        return image


def lay_out(
    grid: NodeGrid,
    pixel_cm: float,
    views: MetalViews,
    cell: np.ndarray,
    metal: np.ndarray,
    fed: np.ndarray | None = None,
    illumination: np.ndarray | None = None,
) -> CellLayout:
    """Bin upright images to the grid. Unless ``fed`` marks the terminal, it is found from the swing."""
    covered = grid.total(cell)
    inside = covered >= grid.pixels / 2
    passed = transmission(views.open_circuit, metal)
    shade = 1 - np.nan_to_num(grid.mean(np.where(cell, passed, np.nan)), nan=1)
    least = np.maximum.outer(grid.rows.widths, grid.columns.widths) / 2
    on_metal = inside & (grid.total(metal) >= np.minimum(least, metal.sum() / 4))
    # A line's ragged rim does not make metal of the whole bin beside it.
    share = grid.total(metal) / grid.pixels
    on_metal &= (share > 0.4) | ~dilate(share > 0.5, 2)
    binned = MetalViews(*(grid.mean(image) for image in vars(views).values()))
    # The pixels beside opaque metal show its voltage better than the wide bins beside it do.
    beside = grid.mean(fill_nearest(np.where(cell & (passed > OPAQUE), views.swing, np.nan)))
    swing = fill_nearest(np.where(inside, np.where(on_metal, beside, binned.swing), np.nan))
    busbar, found = find_feeds(on_metal, swing, swing[inside], grid)
    if fed is not None and fed.any():
        found = on_metal & (grid.total(fed) > 0)
    spots = _dark_spots(binned.open_circuit, inside & ~on_metal)
    if on_metal.any() and np.median(shade[on_metal]) < _UNSEEN:
        # Metal that casts no shadow in the pictures may still keep the light off the cell.
        spots = np.concatenate([spots, [on_metal * (1 - shade)]])
    light = np.ones(grid.shape) if illumination is None else fill_nearest(grid.mean(illumination))
    area = inside * covered * pixel_cm**2
    return CellLayout(grid, pixel_cm, area, on_metal, busbar, found, shade, spots, light, swing)


def _dark_spots(open_circuit: np.ndarray, bare: np.ndarray) -> np.ndarray:
    """Return an image of darkness for each of the largest dark spots. The last one holds all the others."""
    open_circuit = fill_nearest(np.where(bare, open_circuit, np.nan))
    surroundings = np.maximum(ndimage.median_filter(open_circuit, 21), 1e-30)
    darkness = bare * np.clip(1 - open_circuit / surroundings, 0, 1)
    found = sorted(components(dilate(darkness > _SHADOW)), key=lambda spot: -darkness.flat[spot].sum())
    spots = np.zeros((min(len(found), _MAX_SPOTS), *bare.shape))
    for number, spot in enumerate(found):
        spots[min(number, _MAX_SPOTS - 1)].flat[spot] = darkness.flat[spot]
    return spots


def find_feeds(
    metal: np.ndarray, swing: np.ndarray, on_cell: np.ndarray, grid: NodeGrid
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the busbars, and of the metal at the terminal, where the swing is largest."""
    busbar, fed = np.zeros_like(metal), np.zeros_like(metal)
    drop = np.percentile(swing[metal], 90) - np.median(on_cell) if metal.any() else 0.0
    runs = [run_lengths(metal, axis) for axis in (0, 1)]
    straight = [runs[axis] >= max(MIN_LINE, metal.shape[axis] // 4) for axis in (0, 1)]
    lines = [(axis, line) for axis in (0, 1) for line in components(straight[axis], diagonal=False)]
    for piece in components(metal, diagonal=False):
        own = [[line for a, line in lines if a == axis and line[0] in piece] for axis in (0, 1)]
        low, high = np.percentile(swing.flat[piece], [5, 98])
        axis = int(not own[0] or 0 < len(own[1]) < len(own[0]))
        least = high - 0.3 * max(high - low, drop)
        trunks = [one for one in own[axis] if np.percentile(swing.flat[one], 95) > least]
        for line in trunks:
            busbar.flat[line] = bool(own[1 - axis])
            fed.flat[_fed_along(line, axis, swing, drop)] = True
        if not trunks:
            fed.flat[piece[swing.flat[piece] >= high - 0.15 * drop]] = True
    return busbar | _wide(metal, runs, grid), fed


def _wide(metal: np.ndarray, runs: list[np.ndarray], grid: NodeGrid) -> np.ndarray:
    """Select the lines that are over 2.5 times as wide as the fingers."""
    sizes = np.meshgrid(grid.rows.widths, grid.columns.widths, indexing="ij")
    width = np.minimum(runs[0] * sizes[0], runs[1] * sizes[1])
    if not metal.any():
        return metal
    wide = width > 2.5 * np.percentile(width[metal], 30)
    return (run_lengths(wide, 0) >= MIN_LINE) | (run_lengths(wide, 1) >= MIN_LINE)


def _fed_along(line: np.ndarray, axis: int, swing: np.ndarray, drop: float) -> np.ndarray:
    """Select the fed nodes of a line: all if its voltage is even, or else those where the swing peaks."""
    place = np.unravel_index(line, swing.shape)[axis]
    place = place - place.min()
    profile = np.bincount(place, swing.flat[line]) / np.bincount(place)
    # The sheet beside a busbar sags between the fingers.
    profile = ndimage.grey_closing(profile, max(3, profile.size // 4) | 1, mode="nearest")
    profile = ndimage.uniform_filter1d(profile, max(3, profile.size // 8) | 1, mode="nearest")
    if (span := np.ptp(profile)) < 0.1 * drop:
        return line
    padded = np.pad(profile, 1, constant_values=profile.min())
    peaks = signal.find_peaks(padded, height=profile.max() - 0.3 * span, prominence=0.3 * span)[0] - 1
    last, near = profile.size - 1, profile.size // 8
    return line[np.isin(place, np.where(peaks <= near, 0, np.where(peaks >= last - near, last, peaks)))]
