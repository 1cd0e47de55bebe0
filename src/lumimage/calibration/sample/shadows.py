"""Finds the pixels that metal or a probe shades.

A shadow takes the same share of the light in every frame. A shunt, a crack or a resistive part does not, since it
acts through the voltage. The less the frames can tell, the more a shadow must look like metal.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import scipy

from lumimage.calibration.sample.lines import FAMILY, Line, find_lines, flank_width
from lumimage.calibration.sample.views import View, Views
from lumimage.physics.images import bounding_box, fill_nearest

_WORKING_SIZE = 512  # Shadows of free shape are sought in a picture of this many pixels a side, for speed.
_SMALLEST = 16  # A sample of fewer pixels a side shows no shapes.
_WIDEST_FINGER = 1 / 24  # A grid line is assumed to cover at most this share of a cell, or five pixels.
_WIDEST_BAR = 3  # A probe bar may be so many times as wide.
_MOST_UNDER_FINGERS = 0.5
"""Fingers that cover more of the pixels between the bars are too dense to leave out: the rest would lie on flanks."""
_MOST_SHADED = 0.85  # What leaves so little of a sample bare is its own pattern, and no metal.
_DEEP = 0.5  # A shadow of free shape is drawn where less than this share of the light is left.
_OPAQUE = 0.25  # Blur and scatter leave up to this share of the light on opaque metal.
_SLENDER = 15  # Wires and rings are so many times as long as wide, and the dead parts of a cell are not.
_RIM_STEP = 0.04  # The sample's own rim is often a little dim, so only a loss of 1 mV counts there.


@dataclass(frozen=True, eq=False)
class Shadows:
    pixels: np.ndarray
    witnesses: tuple[View, ...] = ()
    """The other views in which shadows took the same share of the light."""
    dense: bool = False
    """Whether there are fingers that lie too close together to be left out."""


def find_shadows(views: Views, outline: np.ndarray) -> Shadows:
    """Find the shaded pixels within the sample's ``outline``."""
    shaded, box = np.zeros(outline.shape, bool), bounding_box(outline)
    if min(outline[box].shape) < _SMALLEST:
        return Shadows(shaded)
    search = _Search(views, box, outline[box], shaded[box])
    narrow = max(5, round(_WIDEST_FINGER * max(search.inside.shape) / search.cells**0.25))
    with np.errstate(divide="ignore", invalid="ignore"):
        dense = search.add_fingers(narrow)
        # A level that is taken over a wide span hides faint lines, so wide bars get a search of their own.
        if search.cells == 1 and search.deep().sum() > narrow * min(search.light.shape) / search.factor / 2:
            search.paint(search.lines(_WIDEST_BAR * narrow, search.inside), _OPAQUE)
        # A ring that crosses the fingers hides them until it is left out.
        if search.add_free_shapes() and search.cells == 1:
            dense |= search.add_fingers(narrow)
        search.add_rim()
    shaded[box] &= outline[box]
    if np.count_nonzero(shaded[box]) > _MOST_SHADED * np.count_nonzero(outline[box]):
        return Shadows(np.zeros_like(shaded), dense=True)
    return Shadows(shaded, tuple(search.witnesses), dense)


def _is_same(share: float, other: float, error: float) -> bool | None:
    """Tell whether two transmissions agree; None if the second is too noisy to tell."""
    # The floor allows for scatter and for an error of the background, which fill a deep shadow.
    allowed = max(0.3 * min(share, 1 - share), 0.08 * (1 - share))
    # Opaque metal also keeps the light from its junction, so it is darker still in a lit frame than in a dark one.
    opaque = max(share, other) < _OPAQUE
    return bool(opaque or abs(other - share) < allowed + 3 * error) if error < (1 - share) / 6 else None


@dataclass(frozen=True, eq=False)
class _Search:
    """The search within the sample's bounding box. Each step adds to ``shaded``."""

    views: Views
    box: tuple[slice, slice]
    inside: np.ndarray
    shaded: np.ndarray
    witnesses: list[View] = field(default_factory=list)
    _smalls: dict[View, np.ndarray] = field(default_factory=dict)

    def others(self) -> Iterator[View]:
        for name in ("extracting", "driven"):
            if view := getattr(self.views, name):
                yield view

    def note(self, view: View, same: bool | None) -> bool | None:
        if same and view not in self.witnesses:
            self.witnesses.append(view)
        return same

    @property
    def cells(self) -> int:
        return self.views.measurement.settings.sample.cells_in_series

    def lines(self, widest: int, within: np.ndarray) -> list[tuple[Line, float]]:
        """Find the straight lines that the other views allow to be shadows, with their transmissions."""
        image = self.views.bright.image[self.box]
        lines, kept = find_lines(image, within, widest), []
        for bands in dict.fromkeys(line.bands for line in lines):
            family, own = [line for line in lines if line.bands is bands], bands.of(image)
            profiles = cache(lambda view, bands=bands: bands.of(view.corrected.rate[self.box]))
            # With no dark frame, the camera's background takes the contrast out of a dim view.
            trusted = len(family) >= FAMILY and not self.views.black_is_known
            for line in family:
                if self._is_shadow(line, share := line.transmission(own)[0], profiles) or trusted:
                    kept.append((line, share))
        return kept

    def _is_shadow(self, line: Line, share: float, profiles: Callable[[View], np.ndarray]) -> bool:
        """One view that agrees is enough, since metal reflects leaked light and the voltage peaks along it."""
        doubted = False
        for view in self.others():
            other, error = line.transmission(profiles(view))
            if same := self.note(view, _is_same(share, other, error)):
                return True
            doubted |= same is not None
            # Only a defect vanishes at short circuit, where the voltage hardly depends on recombination.
            vanishes = same is not None and abs(1 - other) < (1 - share) / 4
            if vanishes and view is self.views.extracting and not self._is_hazy(view):
                return False
        return not doubted

    def _is_hazy(self, view: View) -> bool:
        """Tell whether a background, such as leaked light, may be most of what a view shows."""
        few = np.s_[:: 1 + max(view.image.shape) // _WORKING_SIZE]
        beside = np.ones(view.image.shape, bool)
        beside[self.box] = False
        around = view.image[few][beside[few] & np.isfinite(view.image[few])]
        level = np.nanmedian(self.small(view.image[self.box]))
        # Surroundings that are far brighter than the cell glow by themselves.
        return not self.views.black_is_known or bool(
            around.size and level / 2 < np.percentile(around, 25) < 3 * level
        )

    def paint(self, lines: list[tuple[Line, float]], below: float) -> None:
        for line in (line for line, share in lines if share < below):
            line.paint(self.views.bright.image[self.box], self.shaded)

    def add_fingers(self, widest: int) -> bool:
        """Add the narrow straight lines, and tell whether faint ones were too dense for that."""
        lines = self.lines(widest, self.inside & ~self.shaded)
        self.paint(lines, _OPAQUE)
        bars = self.shaded.copy()
        between = self.inside & ~bars
        for below in (1, _DEEP):
            self.paint(lines, below)
            if np.count_nonzero(self.shaded & between) <= _MOST_UNDER_FINGERS * np.count_nonzero(between):
                return below < 1
            self.shaded[:] = bars
        return True

    @cached_property
    def factor(self) -> int:
        return -(-max(self.inside.shape) // _WORKING_SIZE)

    def small(self, image: np.ndarray) -> np.ndarray:
        """Reduce a cropped image to the working size, from the middle pixel of each bin."""
        rows, columns = (np.arange(0, size, self.factor) + self.factor // 2 for size in image.shape)
        return image[rows.clip(max=image.shape[0] - 1)][:, columns.clip(max=image.shape[1] - 1)]

    def compare(
        self, view: View, part: tuple[slice, ...], core: np.ndarray, beside: np.ndarray
    ) -> tuple[float, float]:
        """Give the transmission of ``core`` in a view, and its error."""
        if view not in self._smalls:
            self._smalls[view] = self.small(view.corrected.rate[self.box])
        image = self._smalls[view][part]
        within, around = (values[np.isfinite(values)] for values in (image[core], image[beside]))
        if not (within.size and around.size and (level := np.median(around)) > 0):
            return np.nan, np.nan
        error = view.noise / level * np.sqrt(2 / within.size + 2 / around.size)
        return float(np.median(within) / level), error

    def enlarged(self, small: np.ndarray) -> np.ndarray:
        height, width = self.inside.shape
        return small.repeat(self.factor, 1)[:, :width].repeat(self.factor, 0)[:height]

    @cached_property
    def light(self) -> np.ndarray:
        """The bright view at the working size, with 0 beside the sample."""
        filled = np.nan_to_num(fill_nearest(self.small(self.views.bright.image[self.box])))
        return filled * self.small(self.inside)

    @cached_property
    def _dim(self) -> np.ndarray:
        closed = scipy.ndimage.grey_opening(self.light, 2)
        closed = scipy.ndimage.grey_closing(closed, max(closed.shape) // 3 | 1)
        return (
            self.small(self.inside) & (self.light < _DEEP * closed) & (closed > 10 * self.views.bright.noise)
        )

    def deep(self) -> np.ndarray:
        """Give the pixels that are far dimmer than their surroundings, and not yet known to be shaded."""
        return self._dim & ~self.small(self.shaded)

    def add_free_shapes(self) -> bool:
        """Add deep, sharp shadows of any course: wires, rings, probes and pads. Tell whether there are any."""
        # Without a lit view near short circuit, a dead part of a cell is dark throughout too.
        if self.cells > 1 and not self.views.extracting:
            return False
        bare, ndimage = self.small(self.inside) & ~self.small(self.shaded), scipy.ndimage
        deep, light = self.deep(), self.light
        labels, found = ndimage.label(deep, np.ones((3, 3)))[0], np.zeros_like(deep)
        edge = ~ndimage.binary_erosion(self.small(self.inside))
        sizes, margin = np.bincount(labels.ravel()), 8
        for number, where in enumerate(ndimage.find_objects(labels), 1):
            if sizes[number] < 6:
                continue
            part = tuple(slice(max(0, one.start - margin), one.stop + margin) for one in where)
            core = labels[part] == number
            slender = self.cells == 1 and _is_slender(core) and not _lines_the_edge(core, edge[part])
            if slender or self.views.extracting:
                found[part] |= self._with_flank(part, core, bare[part] & ~deep[part], light[part], slender)
        if found.any():
            found = ndimage.binary_dilation(found, np.ones((3, 3))) if self.factor > 1 else found
            self.shaded[:] |= self.enlarged(found)
        return bool(found.any())

    def _with_flank(
        self, part: tuple[slice, ...], core: np.ndarray, bare: np.ndarray, light: np.ndarray, slender: bool
    ) -> np.ndarray:
        """Give a deep patch with its flank if it is a shadow, and else nothing."""
        rings = np.where(bare, np.ceil(scipy.ndimage.distance_transform_edt(~core) - 0.5), 0)
        profile = np.array(
            [np.median(light[rings == n]) if (rings == n).any() else np.nan for n in range(1, 9)]
        )
        width, nothing = flank_width(profile), np.zeros_like(core)
        # Fingers may join the patch, so its darker half stands for it.
        beside, darker = rings == width + 1, core & (light <= np.median(light[core]))
        share = self.compare(self.views.bright, part, darker, beside)[0]
        # The glow round a shunt recovers slowly.
        if not (
            share < _DEEP and profile[min(width + 1, 3)] > 0.85 * np.nanmax(profile[: width + 5], initial=0)
        ):
            return nothing
        same = {view: _is_same(share, *self.compare(view, part, darker, beside)) for view in self.others()}
        proven = self.views.extracting is not None and same[self.views.extracting]
        # With no view to prove it, the whole patch must be opaque, since a mottled dark cell has a dark half too.
        opaque = slender and self.compare(self.views.bright, part, core, beside)[0] < _OPAQUE
        if False in same.values() or not (proven or opaque):
            return nothing
        for view, agrees in same.items():
            self.note(view, agrees)
        return core | ((rings > 0) & (rings <= width))

    def add_rim(self) -> None:
        """Add the blurred flank of the sample's own edge, or of a shadow mask's, if short circuit shows it too."""
        # The outer cells of a module must lose their flanks as the inner ones do, or they would read low.
        like_gaps = self.cells > 1 and self.shaded.any()
        if not ((other := self.views.extracting) or like_gaps):
            return
        # What touches the picture's border runs on beyond it.
        whole = self.views.bright.image.shape
        beyond = [(one.start > 0, one.stop < size) for one, size in zip(self.box, whole, strict=True)]
        inside = np.pad(self.small(self.inside), np.array(beyond, int))
        if inside.all():
            return
        top, left = (int(one[0]) for one in beyond)
        bare = ~self.small(self.shaded)
        rings = scipy.ndimage.distance_transform_cdt(inside, "taxicab")[top:, left:][
            : bare.shape[0], : bare.shape[1]
        ]
        zones = [(rings == n) & bare for n in range(1, min(9, rings.max() // 2 + 1))]
        profile = np.array([np.median(self.light[zone]) if zone.any() else np.nan for zone in zones])
        if len(zones) < 3:
            return
        # Metal along the edge may keep the first ring or two dim.
        start = int(np.argmax(np.nan_to_num(np.diff(profile[:4]))))
        if not (width := flank_width(profile[start:], least=_RIM_STEP)):
            return
        width += start
        pair = (np.s_[:, :], zones[0], zones[width])
        share = self.compare(self.views.bright, *pair)[0]
        if like_gaps or (other and self.note(other, _is_same(share, *self.compare(other, *pair)))):
            self.shaded[:] |= self.enlarged(rings <= width)


def _lines_the_edge(patch: np.ndarray, edge: np.ndarray) -> bool:
    """Tell whether a patch runs along the outline, as a dead margin does, rather than ending at it."""
    return bool(
        4 * np.count_nonzero(patch & edge) > np.count_nonzero(patch & ~scipy.ndimage.binary_erosion(patch))
    )


def _is_slender(patch: np.ndarray) -> bool:
    """Tell whether a patch is long and evenly wide, as a wire is and a wedge between two cracks is not."""
    area = np.count_nonzero(patch)
    if area < _SLENDER:
        return False
    distance = scipy.ndimage.distance_transform_edt(np.pad(patch, 1))
    ridge = distance[(distance == scipy.ndimage.maximum_filter(distance, 3)) & (distance > 0)]
    typical = np.median(ridge)
    return bool(
        area > _SLENDER * (2 * typical - 0.5) ** 2 and np.percentile(ridge, 90) <= 1.5 * typical + 0.5
    )
