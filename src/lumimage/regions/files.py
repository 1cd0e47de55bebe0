"""Regions and lines in a file, so that they can be used on another measurement."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lumimage.errors import InputError
from lumimage.io.text import read_text
from lumimage.regions.shapes import Line, Region, Vertices

FORMAT_VERSION = 1
_GENERATOR = "lumimage regions"
_CORNERS = {"pixel": (1, 1), "line": (2, math.inf), "polygon": (3, math.inf), "ellipse": (4, 4)}


@dataclass(frozen=True)
class Marks:
    """Marks are the regions and lines that were drawn on pictures of one (y, x) shape."""

    shape: tuple[int, ...] = ()
    regions: tuple[Region, ...] = ()
    lines: tuple[Line, ...] = ()

    @property
    def all(self) -> tuple[Region | Line, ...]:
        return (*self.regions, *self.lines)

    @property
    def drawn(self) -> list[Region | Line]:
        """List all marks except single pixels, which take only one click to make again."""
        return [one for one in self.all if one.kind != "pixel"]

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        """Say why the marks do not suit a picture of that shape, or return None if they do."""
        if tuple(shape) == self.shape:
            return None
        drawn, here = (" × ".join(map(str, size[::-1])) for size in (self.shape, shape))
        return f"The regions were drawn on {drawn} pixels, and these maps have {here}."


def write_marks(path: Path, marks: Marks) -> None:
    keys = ("name", "kind", "colour", "vertices")
    shapes = [{key: getattr(one, key) for key in keys} for one in marks.all]
    content = {
        "format_version": FORMAT_VERSION,
        "generator": _GENERATOR,
        "shape": marks.shape,
        "shapes": shapes,
    }
    path.write_text(json.dumps(content, indent=1, allow_nan=False) + "\n", encoding="utf-8")


def read_marks(path: Path) -> Marks:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give a file of regions, saved on napari's Inspect tab.")
    try:
        content = json.loads(read_text(path))
        if content["generator"] != _GENERATOR:
            raise ValueError("another program wrote it")
        if (version := content["format_version"]) != FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version!r}; this lumimage reads {FORMAT_VERSION}. Upgrade lumimage."
            )
        height, width = map(int, content["shape"])
        shapes = [_shape(one) for one in content["shapes"]]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not a file of regions ({cause}). Save one on napari's Inspect tab."
        ) from None
    regions = tuple(one for one in shapes if isinstance(one, Region))
    return Marks((height, width), regions, tuple(one for one in shapes if isinstance(one, Line)))


def _shape(stored: dict[str, Any]) -> Region | Line:
    name, kind, colour = str(stored["name"]), stored["kind"], int(stored["colour"])
    vertices: Vertices = tuple((float(y), float(x)) for y, x in stored["vertices"])
    fewest, most = _CORNERS.get(kind, (math.inf, 0))
    if not (fewest <= len(vertices) <= most and all(abs(value) < 1e6 for pair in vertices for value in pair)):
        raise ValueError(f"the corners of {name!r} make no {kind}")
    return Line(name, vertices, colour) if kind == "line" else Region(name, vertices, kind, colour)
