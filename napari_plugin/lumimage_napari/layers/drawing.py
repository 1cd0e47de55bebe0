"""The regions, lines and pixel that the user marks on the map."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from lumimage.regions.files import Marks
from lumimage.regions.shapes import WHOLE_SAMPLE, Line, Region
from lumimage.report.charts import COLOURS
from lumimage_napari.data.planes import placement
from lumimage_napari.layers.canvas import Canvas

_LINES = ("line", "path")
_CLICK_SLACK = 4
"""The mouse may move this many screen pixels in a click before that counts as a drag."""


def _colour(number: int) -> int:
    """Index a region's colour, skipping the first (for the picked pixel) and the last (for guide lines)."""
    return 1 + number % (len(COLOURS) - 2)


class MarkLayers(QObject):
    changed = Signal()
    picked = Signal()

    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas)
        self._canvas, self._viewer = canvas, canvas.viewer
        self.shapes: Any = None
        self.marker: Any = None
        self._restoring = False
        self._viewer.mouse_drag_callbacks.append(self._on_mouse)
        self._viewer.layers.events.removed.connect(self._on_removal)
        self._viewer.canvas.grid.events.enabled.connect(self._place)
        canvas.replaced.connect(self._place)

    @property
    def marks(self) -> Marks:
        drawn = list(self._drawn())
        regions = [one for one in drawn if isinstance(one, Region)]
        if self.marker is not None and len(self.marker.data):
            y, x = (round(float(value)) for value in self.marker.data[-1])
            regions.append(Region(f"Pixel x {x}, y {y}", ((y, x),), "pixel"))
        return Marks(self._shape, tuple(regions), tuple(one for one in drawn if isinstance(one, Line)))

    def regions(self) -> list[Region]:
        """Return the marked regions, or the whole sample if nothing is marked."""
        return list(self.marks.regions) or [WHOLE_SAMPLE]

    def names(self) -> list[str]:
        return [one.name for one in self._drawn()]

    def rename(self, names: Sequence[str]) -> None:
        self._label(names)
        self.changed.emit()

    def restore(self, marks: Marks) -> None:
        """Replace all that is marked now by ``marks``."""
        drawn = marks.drawn
        pixels = [one.vertices[0] for one in marks.regions if one.kind == "pixel"][-1:]
        self._restoring = True
        try:
            if self.shapes is not None and len(self.shapes.data):
                self.shapes.selected_data = set()
                self.shapes.data = []
            if drawn:
                kinds = ["path" if one.kind == "line" and one.vertices[2:] else one.kind for one in drawn]
                self._shapes_layer().add([np.array(one.vertices) for one in drawn], shape_type=kinds)
                self.shapes.edge_width = self.shapes.current_edge_width
                self._label([one.name for one in drawn])
            if pixels or self.marker is not None:
                self._mark_pixels(pixels)
        finally:
            self._restoring = False
        self._canvas.select_shown()
        self.changed.emit()

    def tool(self, mode: str) -> None:
        """Switch to one of the Shapes layer's modes, such as ``add_rectangle``."""
        self._viewer.canvas.grid.enabled = False
        self._viewer.layers.selection.active = self._shapes_layer()
        self.shapes.visible, self.shapes.mode = True, mode

    def pick(self, y: int, x: int) -> None:
        self._mark_pixels([(y, x)])
        self.picked.emit()
        self.changed.emit()

    def remove_layers(self) -> None:
        for layer in (self.shapes, self.marker):
            if layer is not None:
                self._viewer.layers.remove(layer)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._canvas.extent[0]

    def _shapes_layer(self) -> Any:
        if self.shapes is None:
            self.shapes = self._viewer.add_shapes(
                name="Regions",
                ndim=2,
                face_color="transparent",
                edge_color="white",
                opacity=1,
                features={"name": np.empty(0, object)},
                visible=not self._canvas.gridded,
                **placement(self._canvas.extent[1]),
            )
            self.shapes.events.data.connect(self._on_shapes)
        self.shapes.current_edge_width = max(self._shape) / 160
        return self.shapes

    def _mark_pixels(self, pixels: Sequence[Any]) -> None:
        if self.marker is None:
            self.marker = self._viewer.add_points(
                name="Pixel",
                ndim=2,
                face_color=COLOURS[0],
                border_color="white",
                border_width=0.15,
                visible=not self._canvas.gridded,
                **placement(self._canvas.extent[1]),
            )
            self.marker.events.data.connect(self._on_marker)
            self._canvas.select_shown()
        self.marker.data = np.reshape(pixels, (-1, 2))
        self.marker.size, self.marker.selected_data = max(self._shape, default=1) / 45, set()

    def _drawn(self) -> Iterator[Region | Line]:
        if self.shapes is None:
            return
        rows = zip(self.shapes.data, self.shapes.shape_type, self.shapes.features["name"], strict=False)
        for number, (corners, kind, name) in enumerate(rows):
            vertices = tuple(map(tuple, np.asarray(corners, float).tolist()))
            if kind in _LINES:
                yield Line(str(name), vertices, _colour(number))
            else:
                yield Region(
                    str(name), vertices, "ellipse" if kind == "ellipse" else "polygon", _colour(number)
                )

    def _label(self, names: Sequence[Any]) -> None:
        """Name and colour the shapes. One with no name of its own gets a number."""
        given: list[str] = []
        for name, kind in zip(names, self.shapes.shape_type, strict=True):
            numbered = (f"{'Line' if kind in _LINES else 'Region'} {n}" for n in count(len(given) + 1))
            own = isinstance(name, str) and name.strip() and name.strip() not in given
            given.append(
                name.strip() if own else next(one for one in numbered if one not in (*given, *names))
            )
        if given:
            self.shapes.features = {"name": np.array(given, object)}
            self.shapes.edge_color = [COLOURS[_colour(number)] for number in range(len(given))]
            self.shapes.text = {"string": "{name}", "color": "white", "size": 9, "anchor": "upper_left"}

    def _on_shapes(self, event: Any) -> None:
        action, names = str(getattr(event, "action", "")), list(self.shapes.features["name"])
        if not (self._restoring or action.endswith("ing")):
            # napari gives a new shape the name of the last one that was selected, even on another sample.
            self.rename([*names[:-1], ""] if action == "added" and names else names)

    def _on_marker(self, _: Any) -> None:
        if not self._restoring:
            self.changed.emit()

    def _on_mouse(self, _: Any, event: Any) -> Iterator[None]:
        """Pick a pixel on a click, while a drag still pans and a drawing tool still draws."""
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

    def _place(self, _: Any = None) -> None:
        """Align the marks with the maps. In the grid they would get their own cell, so ``Cursor`` draws them."""
        for layer in (self.shapes, self.marker):
            if layer is not None:
                place_marks(layer, self._canvas)


def place_marks(layer: Any, canvas: Canvas) -> None:
    """Put a layer of marks on the maps' pixels, and above the maps."""
    layer.scale, layer.units = placement(canvas.extent[1]).values()
    layers = canvas.viewer.layers
    if any(image in layers and layers.index(image) > layers.index(layer) for image in canvas.layers.values()):
        layers.move(layers.index(layer), len(layers))
    if layer.visible == canvas.gridded:
        layer.visible = not canvas.gridded
