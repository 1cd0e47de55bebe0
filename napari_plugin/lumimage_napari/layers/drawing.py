"""The regions, lines and pixel that the user marks on the map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from lumimage.regions.shapes import WHOLE_SAMPLE, Line, Region
from lumimage.report.charts import COLOURS
from lumimage_napari.data.planes import placement
from lumimage_napari.layers.canvas import Canvas

_LINES = ("line", "path")
_CLICK_SLACK = 4
"""Screen pixels that the mouse may move in a click."""


def _colour(number: int) -> int:
    """The first is the pixel's, and the last is for guide lines."""
    return 1 + number % (len(COLOURS) - 2)


class Drawing(QObject):
    changed = Signal()
    picked = Signal()

    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas)
        self._canvas, self._viewer = canvas, canvas.viewer
        self.shapes: Any = None
        self.marker: Any = None
        self._shape: tuple[int, ...] = ()
        self._viewer.mouse_drag_callbacks.append(self._on_mouse)
        canvas.link(self._viewer.layers.events.removed, self._on_removal)
        canvas.replaced.connect(self._on_pictures)

    def release(self) -> None:
        if self._on_mouse in self._viewer.mouse_drag_callbacks:
            self._viewer.mouse_drag_callbacks.remove(self._on_mouse)

    def regions(self) -> list[Region]:
        """The whole sample, if nothing is marked."""
        found = [
            Region(name, vertices, "ellipse" if kind == "ellipse" else "polygon", colour)
            for name, vertices, kind, colour in self._drawn()
            if kind not in _LINES
        ]
        if self.marker is not None and len(self.marker.data):
            y, x = (round(float(value)) for value in self.marker.data[-1])
            found.append(Region(f"Pixel x {x}, y {y}", ((y, x),), "pixel"))
        return found or [WHOLE_SAMPLE]

    def lines(self) -> list[Line]:
        return [
            Line(name, vertices, colour) for name, vertices, kind, colour in self._drawn() if kind in _LINES
        ]

    def tool(self, mode: str) -> None:
        """One of the Shapes layer's modes, such as ``add_rectangle``."""
        if self.shapes is None:
            self.shapes = self._viewer.add_shapes(
                name="Regions",
                ndim=2,
                face_color="transparent",
                edge_color="white",
                edge_width=max(self._shape) / 160,
                opacity=1,
                **self._placement(),
            )
            self._canvas.link(self.shapes.events.data, self._on_shapes)
        self._viewer.layers.selection.active = self.shapes
        self.shapes.visible, self.shapes.mode = True, mode

    def pick(self, y: int, x: int) -> None:
        if self.marker is None:
            self.marker = self._viewer.add_points(
                [(y, x)],
                name="Pixel",
                size=max(self._shape) / 45,
                face_color=COLOURS[0],
                border_color="white",
                border_width=0.15,
                **self._placement(),
            )
            self._canvas.link(self.marker.events.data, self._on_marker)
            self._canvas.select_shown()
        else:
            self.marker.data = [(y, x)]
        self.marker.selected_data = set()
        self.picked.emit()
        self.changed.emit()

    def clear(self) -> None:
        for layer in (self.shapes, self.marker):
            if layer is not None:
                self._viewer.layers.remove(layer)
        self._canvas.select_shown()

    def _placement(self) -> dict[str, Any]:
        return placement(next((picture.pixel_size_um for picture in self._canvas.pictures.values()), None))

    def _drawn(self) -> Iterator[tuple[str, Any, str, int]]:
        if self.shapes is not None:
            for number, (corners, kind) in enumerate(
                zip(self.shapes.data, self.shapes.shape_type, strict=True)
            ):
                vertices = tuple(map(tuple, np.asarray(corners, float).tolist()))
                yield (
                    f"{'Line' if kind in _LINES else 'Region'} {number + 1}",
                    vertices,
                    kind,
                    _colour(number),
                )

    def _on_shapes(self, event: Any) -> None:
        if str(getattr(event, "action", "")).endswith("ing"):
            return
        if count := len(self.shapes.data):
            self.shapes.edge_color = [COLOURS[_colour(number)] for number in range(count)]
            self.shapes.text = {
                "string": [str(number + 1) for number in range(count)],
                "color": "white",
                "size": 11,
                "anchor": "upper_left",
            }
        self.changed.emit()

    def _on_marker(self, _: Any) -> None:
        self.changed.emit()

    def _on_mouse(self, _: Any, event: Any) -> Iterator[None]:
        """A click picks a pixel; a drag still pans, and a drawing tool still draws."""
        active, start = self._viewer.layers.selection.active, np.array(event.pos)
        if event.button != 1 or self._canvas.picture is None or (active and str(active.mode) != "pan_zoom"):
            return
        yield
        while event.type == "mouse_move":
            if abs(event.pos - start).max() > _CLICK_SLACK:
                return
            yield
        if layer := self._canvas.layers.get(self._canvas.shown or ""):
            y, x = np.floor(np.asarray(layer.world_to_data(event.position))[-2:] + 0.5).astype(int)
            if 0 <= y < self._shape[0] and 0 <= x < self._shape[1]:
                self.pick(int(y), int(x))

    def _on_removal(self, event: Any) -> None:
        for name in ("shapes", "marker"):
            if getattr(self, name) is not None and getattr(self, name) == event.value:
                setattr(self, name, None)
                self.changed.emit()

    def _on_pictures(self) -> None:
        """Marks stay on their pixels from run to run, but not on a picture of another size."""
        shape = next((picture.planes.shape[-2:] for picture in self._canvas.pictures.values()), ())
        if shape != self._shape:
            self._shape = shape
            self.clear()
        for layer in (self.shapes, self.marker):
            if layer is not None:
                layer.scale, layer.units = self._placement().values()
