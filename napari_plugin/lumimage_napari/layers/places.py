"""A table's rows, such as the ranked defects, numbered at their places on the map."""

from typing import Any

import numpy as np
from qtpy.QtCore import QObject

from lumimage.model.findings import Table
from lumimage_napari.data.planes import placement
from lumimage_napari.layers.canvas import Canvas
from lumimage_napari.layers.drawing import place_marks

_RING, _CHOSEN = "white", "#00e5ff"
_CLOSE_UP = 3
"""Zooming to a row's place magnifies the whole picture by this factor."""


def places_of(table: Table) -> np.ndarray:
    return np.column_stack([np.asarray(table.columns[axis], float) for axis in "yx"])


class Places(QObject):
    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas)
        self._canvas, self._viewer = canvas, canvas.viewer
        self.layer: Any = None
        self._viewer.canvas.grid.events.enabled.connect(self._place)
        canvas.replaced.connect(self._place)

    def show(self, name: str = "", table: Table | None = None) -> None:
        """Mark the places of a table's rows, or remove the marks if there is no table."""
        if self.layer is not None and self.layer in self._viewer.layers:
            self._viewer.layers.remove(self.layer)
        self.layer = None
        if table and len(places := places_of(table)):
            shape, size = self._canvas.extent
            ring = max(shape) / 22
            numbers = [str(row + 1) for row in range(len(places))]
            self.layer = self._viewer.add_points(
                places,
                name=name.capitalize(),
                size=ring,
                face_color="transparent",
                border_color=_RING,
                border_width=0.1,
                text={
                    "string": numbers,
                    "color": _RING,
                    "size": 11,
                    "translation": (-ring * 0.7, ring * 0.7),
                },
                visible=not self._canvas.gridded,
                **placement(size),
            )
            self.layer.editable = False
            self._canvas.select_shown()

    def go_to(self, name: str, table: Table, row: int) -> None:
        canvas, camera = self._canvas, self._viewer.scene.camera
        if (
            self.layer is None
            or self.layer not in self._viewer.layers
            or self.layer.name != name.capitalize()
        ):
            self.show(name, table)
        self._viewer.canvas.grid.enabled = False
        if table.on_map in canvas.pictures:
            canvas.show(str(table.on_map))
        self.layer.border_color = [_CHOSEN if one == row else _RING for one in range(len(self.layer.data))]
        canvas.fitting.stop()
        self._viewer.fit_to_view()
        camera.zoom, camera.center = (
            camera.zoom * _CLOSE_UP,
            tuple(self.layer.data_to_world(self.layer.data[row])),
        )

    def _place(self, _: Any = None) -> None:
        if self.layer is not None and self.layer in self._viewer.layers:
            place_marks(self.layer, self._canvas)
