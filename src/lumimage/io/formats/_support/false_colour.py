"""Tells a picture drawn with a colour map from a photograph.

Luminescence has one spectrum, so a colour camera shows it in one hue at every brightness. A colour map
turns the hue with the value, and so ties each hue to one brightness.
"""

import math
from functools import cache
from pathlib import Path

import numpy as np

from lumimage.errors import InputError

_SAMPLES = 20_000
_MIN_CHROMA = 24  # of 255; below it, noise sets the hue
_MIN_COLOURED_SHARE = 0.05  # less is a label or a lamp in a grey picture
_HUE_STEP_DEGREES = 5
_MIN_TIED_HUES = 9
_TIED_SPREAD = 12  # interquartile range of brightness, of 255
_MATCH_DISTANCE = 4.0  # between colours, of 255; allows for JPEG
_MATCH_SHARE = 0.8
# fmt: off
_COLOUR_MAPS = (
    "viridis", "plasma", "inferno", "magma", "cividis", "turbo", "jet", "rainbow", "hsv", "hot", "afmhot",
    "gist_heat", "gnuplot", "gnuplot2", "nipy_spectral", "cubehelix", "coolwarm", "Spectral", "RdBu",
    "RdYlGn", "YlOrRd", "YlGnBu", "Blues", "Greens", "Reds", "Oranges", "Purples", "copper", "bone", "cool",
)
# fmt: on


def false_colour_error(path: Path, evidence: str) -> InputError:
    return InputError(
        f"{path}: this is a false-colour picture ({evidence}), so its values are display colours and "
        "not camera counts. Use the camera's own file, or export the counts as 16-bit greyscale TIFF."
    )


def refuse_false_colour(path: Path, picture: np.ndarray) -> None:
    """Raises InputError if this (y, x, channel) picture was drawn with a colour map."""
    colours = _sample(picture)
    coloured = colours[np.ptp(colours, axis=1) >= _MIN_CHROMA]
    if len(coloured) <= _MIN_COLOURED_SHARE * len(colours):
        return
    if name := _matching_colour_map(coloured):
        raise false_colour_error(path, f"its colours are those of the colour map {name}")
    if _tied_hues(coloured) >= _MIN_TIED_HUES:
        raise false_colour_error(path, "its hue changes with its brightness, as in a colour map")


def _sample(picture: np.ndarray) -> np.ndarray:
    """Evenly spread pixels as rows of red, green and blue from 0 to 255."""
    step = max(1, math.isqrt(picture.shape[0] * picture.shape[1] // _SAMPLES))
    with np.errstate(all="ignore"):
        colours = picture[::step, ::step, :3].reshape(-1, 3).astype(np.float64)
        colours = colours[np.isfinite(colours).all(axis=1)].clip(0, 1e30)
    if picture.dtype.kind == "u":
        return colours * (255 / np.iinfo(picture.dtype).max)
    return colours * (255 / colours.max(initial=1.0))


def _tied_hues(colours: np.ndarray) -> int:
    """How many hues occur at one brightness only."""
    red, green, blue = colours.T
    hues = np.degrees(np.arctan2(math.sqrt(3) * (green - blue), 2 * red - green - blue)) // _HUE_STEP_DEGREES
    brightness = colours.mean(axis=1)
    found, counts = np.unique(hues, return_counts=True)
    common = found[counts >= max(5, 0.002 * len(colours))]
    return sum(np.ptp(np.percentile(brightness[hues == hue], [25, 75])) < _TIED_SPREAD for hue in common)


def _matching_colour_map(colours: np.ndarray) -> str | None:
    """The well-known colour map that holds most of these colours."""
    # Black to a pure primary is also what a camera behind a filter sees, so it proves nothing.
    mixed = colours[np.median(colours, axis=1) > 2 * _MATCH_DISTANCE]
    if len(mixed) <= _MIN_COLOURED_SHARE * len(colours):
        return None
    few = mixed[:: max(1, len(mixed) // 200)]
    shares = {}
    for name, table in _colour_tables().items():
        squared = (few**2).sum(axis=1)[:, None] - 2 * few @ table.T + (table**2).sum(axis=1)
        shares[name] = float(np.mean(squared.min(axis=1) <= _MATCH_DISTANCE**2))
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] >= _MATCH_SHARE else None


@cache
def _colour_tables() -> dict[str, np.ndarray]:
    from matplotlib import colormaps

    return {name: colormaps[name](np.linspace(0, 1, 256))[:, :3] * 255 for name in _COLOUR_MAPS}
