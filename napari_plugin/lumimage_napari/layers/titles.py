"""The words and bars on the canvas: whatever is visible says which sample, map and point it is."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from lumimage_napari.data.planes import PARTS, PARTS_LEGEND, LayerPicture

_FEWEST_LETTERS = 31
_LINE_HEIGHT = 2.3
"""A line is this many screen pixels high for each point of font size. A letter is about one wide."""
_FONT = {False: 10, True: 8}
_COLOUR_BAR = {False: (18, 120), True: (10, 90)}
_MARGINS = {False: ((14, 8), (44, 84)), True: ((36, 4), (4, 60))}
"""The margins are ((top without the title, left), (bottom, right)) in screen pixels, without and with the grid."""


def entitle(
    viewer: Any, sample: str, where: str, point: int, visible: Sequence[tuple[LayerPicture, Any]], alone: bool
) -> None:
    """Label the canvas and the ``visible`` pictures. ``alone`` says that no other plugin's image shows."""
    overlays, gridded = viewer.canvas.overlays, viewer.canvas.grid.enabled
    for picture, layer in visible:
        name = (
            _cell_title(picture, point, "" if alone else f"{sample}, {where}") if gridded else picture.label
        )
        if layer.name != name:
            layer.name = name
        layer.name_overlay.visible, layer.name_overlay.font_size = gridded, _FONT[True]
        layer.colorbar.size, layer.colorbar.font_size = _COLOUR_BAR[gridded], _FONT[gridded] - 1
        layer.colorbar.position, layer.colorbar.visible = "middle_right", picture.name != PARTS
    overlays.scale_bar.visible = any(picture.planes.shape[-2:] != (1, 1) for picture, _ in visible)
    overlays.text.visible = bool(visible) and (alone or not gridded)
    if not visible:
        return
    lines = [sample]
    if not gridded:
        picture = visible[0][0]
        lines.append(picture.judged(picture.long_name + picture.label.removeprefix(picture.name)))
        lines += [PARTS_LEGEND] * (picture.name == PARTS)
    lines += [where] * any(picture.planes.ndim == 3 for picture, _ in visible)
    if not gridded and _is_empty(picture, point):
        lines.append("No value at this point: move the slider." if picture.planes.ndim == 3 else "No values.")
    letters = int(viewer.canvas.viewbox_size(viewer.layers)[1] / _FONT[gridded])
    lines = [part for line in lines for part in textwrap.wrap(line, max(letters, _FEWEST_LETTERS))]
    text = overlays.text
    text.text, text.position, text.font_size, text.gridded = (
        "\n".join(lines),
        "top_left",
        _FONT[gridded],
        gridded,
    )


def _is_empty(picture: LayerPicture, point: int) -> bool:
    return not np.isfinite(picture.planes.plane(point)).any()


def _cell_title(picture: LayerPicture, point: int, lead: str) -> str:
    """Title a grid cell. This becomes the layer's name, the only text that napari draws for each cell."""
    words = [
        lead,
        picture.label,
        "all points" * (picture.planes.ndim == 2),
        "no value" * _is_empty(picture, point),
    ]
    return picture.judged(", ".join(filter(None, words)))


def fit_between_labels(viewer: Any, shape: tuple[int, ...], pixel_size_um: float | None) -> None:
    """Zoom to show the whole picture, clear of its title and its colour bar."""
    dims, camera = viewer.dims, viewer.scene.camera
    if dims.displayed != (dims.ndim - 2, dims.ndim - 1):
        viewer.fit_to_view()
        return
    cell, pitch = np.array(viewer.canvas.viewbox_size(viewer.layers)), pixel_size_um or 1.0
    first, last = np.array(_MARGINS[gridded := viewer.canvas.grid.enabled], float)
    lines = max(len(viewer.canvas.overlays.text.text.splitlines()), 2 if gridded else 4)
    first[0] += _LINE_HEIGHT * _FONT[gridded] * lines
    zoom = float(min(np.maximum(cell - first - last, cell / 2) / (np.array(shape) * pitch)))
    camera.zoom, camera.center = zoom, tuple((np.array(shape) - 1) / 2 * pitch + (last - first) / 2 / zoom)
