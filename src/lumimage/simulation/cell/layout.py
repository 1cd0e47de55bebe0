"""Where a simulated cell, its metal and its surroundings lie in the picture."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lumimage.errors import InputError
from lumimage.simulation.cell.traits import Traits

OUTLINES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "rectangle": lambda y, x: (abs(y) < 0.68) & (abs(x) < 0.74),
    "disc": lambda y, x: np.hypot(y, x) < 0.75,
    "tilted": lambda y, x: (abs(y + 0.25 * x) < 0.55) & (abs(x - 0.25 * y - 0.08) < 0.6),
    "cut-off": lambda y, x: (abs(y) < 0.7) & (x < 0.55),
    "full": lambda y, x: y + x < np.inf,
}
"""Where the sample is, with y and x from -1 to 1."""

_FINGER_PITCH_PX = 7
_BAR_WIDTH = 0.08
_RING_WIDTH = 0.14
"""As a share of the distance from the cell's edge to its middle."""
_FLANK_PX = 0.6
"""The standard deviation of the blur on the metal's edges."""
_CLEAR = 0.98
"""A pixel that passes less of the light is shaded: 2 % read as 0.5 mV."""
_PIXEL_CENTRE, _PIXEL_SCALE = (-0.25, -0.3), 0.6
"""The place of a substrate's contacted pixel, and its size against that of a lone cell."""
_OTHER_PIXELS = ((-0.5, 0.5), (0.0, 0.5), (0.52, 0.5), (0.52, 0.0), (0.52, -0.5))
_BARE_FILM = 1.4
"""The film glows this many times as brightly where no contact quenches it."""


@dataclass(frozen=True)
class Layout:
    """Pictures, each (y, x), of the parts of a cell."""

    opening: np.ndarray
    """The cell as it is seen, metal included."""
    stripe: np.ndarray
    """Each junction's stripe, counted from 0, and -1 where there is none. The hidden rim has junctions too."""
    transmission: np.ndarray
    """The share of the light that reaches a junction, and of its luminescence that leaves it."""
    contact: np.ndarray
    """Where the current leaves the conducting sheet."""
    film: np.ndarray
    """The glow of the uncontacted film, relative to the cell's at open circuit."""

    @classmethod
    def draw(cls, traits: Traits, shape: tuple[int, int]) -> "Layout":
        from scipy import ndimage

        y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
        outline = OUTLINES[traits.outline]
        whole = _substrate_pixel(outline, y, x) if traits.substrate else outline(y, x)
        beyond = ndimage.distance_transform_edt(~whole)
        hidden = np.sort(beyond[~whole])[: round(traits.rim * whole.sum())]
        extent = beyond <= hidden.max(initial=0)
        across = _across(whole)
        place = np.clip((across * traits.stripes).astype(int), 0, traits.stripes - 1)
        scribed = np.diff(place, axis=1, prepend=0) > 0
        stripe, opening = np.where(extent & ~scribed, place, -1), whole & ~scribed
        if len(np.unique(stripe[opening])) < traits.stripes:
            raise InputError(f"{shape[1]} columns are too few for {traits.stripes} stripes.")
        metal = _metal(traits, whole, across)
        transmission = opening * (1 - ndimage.gaussian_filter(metal, _FLANK_PX)).clip(min=0)
        if not (transmission >= _CLEAR).any():
            raise InputError(f"At {shape[1]}x{shape[0]} pixels, the metal hides the whole cell.")
        contact = (metal > 0) & opening
        if traits.stripes > 1 or not contact.any():
            contact |= (stripe >= 0) & (np.diff(stripe, axis=1, prepend=-1) != 0)
        film = np.zeros(shape)
        if traits.substrate:
            others = np.any(
                [(abs(y - down) < 0.17) & (abs(x - right) < 0.2) for down, right in _OTHER_PIXELS], 0
            )
            film = np.where(others, 1.0, _BARE_FILM) * ((abs(y) < 0.82) & (abs(x) < 0.84) & ~extent)
        return cls(opening, stripe, transmission, contact, film)

    @property
    def shaded(self) -> np.ndarray:
        return self.opening & (self.transmission < _CLEAR)

    @property
    def clear(self) -> np.ndarray:
        return self.opening & ~self.shaded


def _substrate_pixel(outline: Callable[..., np.ndarray], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    y, x = (y - _PIXEL_CENTRE[0]) / _PIXEL_SCALE, (x - _PIXEL_CENTRE[1]) / _PIXEL_SCALE
    return outline(y, x) & (np.maximum(abs(y), abs(x)) < 0.8)


def _across(cell: np.ndarray) -> np.ndarray:
    """Return each pixel's place from 0 at the cell's left edge to 1 at its right."""
    columns = np.flatnonzero(cell.any(axis=0))
    return np.broadcast_to((np.arange(cell.shape[1]) - columns[0] + 0.5) / columns.size, cell.shape)


def _metal(traits: Traits, cell: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the share of each pixel that metal covers."""
    from scipy.ndimage import distance_transform_edt

    rows = (np.arange(cell.shape[0])[:, None] - _FINGER_PITCH_PX // 2) % _FINGER_PITCH_PX
    metal = np.clip(traits.fingers * _FINGER_PITCH_PX - rows, 0, 1) * np.ones(cell.shape)
    step = across[0, 1] - across[0, 0]
    for bar in range(traits.bars):
        off_centre = abs(across - (bar + 0.5) / traits.bars)
        metal = np.maximum(metal, np.clip((_BAR_WIDTH / 2 - off_centre) / step + 0.5, 0, 1))
    if traits.ring:
        depth = distance_transform_edt(np.pad(cell, 1))[1:-1, 1:-1]
        start, width = 0.2 * depth.max(), max(1.0, _RING_WIDTH * depth.max())
        metal[(depth > start) & (depth <= start + width)] = 1
    return metal
