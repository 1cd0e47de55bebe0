"""One cursor for all cells of napari's grid, with each map's value under it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from lumimage.regions.shapes import Line, Region
from lumimage.report.charts import COLOURS
from lumimage_napari.data.planes import LayerPicture
from lumimage_napari.layers.canvas import Canvas
from lumimage_napari.layers.drawing import MarkLayers

_ARM = 9


def _outline(mark: Region | Line) -> np.ndarray:
    corners, kind = np.array(mark.vertices, float), mark.kind
    if kind == "pixel":
        corners = corners + np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) / 2
    if kind == "ellipse":
        turn = np.linspace(0, 2 * np.pi, 48)[:, None]
        across, down = corners[1] - corners[0], corners[3] - corners[0]
        corners = corners.mean(axis=0) + (np.cos(turn) * across + np.sin(turn) * down) / 2
    return corners if kind == "line" else np.vstack([corners, corners[:1]])


class Cursor(QWidget):
    """Draws the cursor on a transparent sheet over ``screen``, the widget that napari draws on."""

    def __init__(self, canvas: Canvas, drawing: MarkLayers, screen: QWidget) -> None:
        super().__init__(screen)
        self._canvas, self._drawing, self._viewer = canvas, drawing, canvas.viewer
        self._under_mouse = False
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        screen.installEventFilter(self)
        for events in (self._viewer.cursor.events.position, self._viewer.scene.camera.events):
            events.connect(self._refresh)
        canvas.changed.connect(self._refresh)
        drawing.changed.connect(self._refresh)
        self.resize(screen.size())
        self._refresh()

    def eventFilter(self, screen: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.resize(event.size())  # type: ignore[attr-defined]
            if self._canvas.gridded:
                self._canvas.fitting.start()
        elif event.type() in (QEvent.Type.MouseMove, QEvent.Type.Leave):
            self._under_mouse = event.type() == QEvent.Type.MouseMove
            self.update()
        return False

    def readings(self) -> Iterator[tuple[QRectF, QPointF, str]]:
        """Yield each grid cell's rectangle, the cursor's position in it, and the map's value there."""
        pixel = np.floor(np.array(self._viewer.cursor.position[-2:]) / self._pitch + 0.5).astype(int)
        for picture, cell in self._cells():
            if self._under_mouse and ((pixel >= 0) & (pixel < picture.planes.shape[-2:])).all():
                value = picture.data.plane(self._canvas.point)[tuple(pixel)]
                unit = "" if picture.unit.text == "1" else picture.unit.text
                text = (
                    f"{format(value, '#.4g').removesuffix('.')} {unit}".strip()
                    if np.isfinite(value)
                    else "no value"
                )
                yield cell, self._on_screen(cell, pixel), text

    def paintEvent(self, _: Any) -> None:
        painter, marks = QPainter(self), self._drawing.marks
        for _, cell in self._cells():
            painter.setClipRect(cell)
            for mark in marks.all:
                painter.setPen(QPen(QColor(COLOURS[mark.colour % len(COLOURS)]), 2))
                painter.drawPolyline(QPolygonF([self._on_screen(cell, one) for one in _outline(mark)]))
        for cell, place, text in self.readings():
            painter.setClipRect(cell)
            for colour, width in (("black", 3), ("white", 1)):
                painter.setPen(QPen(QColor(colour), width))
                for arm in (QPointF(_ARM, 0), QPointF(0, _ARM)):
                    painter.drawLine(place - arm, place + arm)
            box = QRectF(painter.fontMetrics().boundingRect(text).adjusted(-3, -1, 3, 1))
            box.moveBottomLeft(QPointF(min(place.x() + _ARM, cell.right() - box.width()), place.y() - _ARM))
            painter.fillRect(box, QColor(0, 0, 0, 190))
            painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)
        painter.end()

    @property
    def _pitch(self) -> float:
        return self._canvas.extent[1] or 1.0

    def _cells(self) -> Iterator[tuple[LayerPicture, QRectF]]:
        layers, grid = self._viewer.layers, self._viewer.canvas.grid
        sizes, whole = (
            np.array(self._viewer.canvas.viewbox_size(layers)),
            np.array([self.height(), self.width()]),
        )
        steps = (whole - sizes) / np.maximum(np.array(grid.actual_shape(layers)) - 1, 1)
        for picture, layer in self._canvas.visible():
            top, left = steps * grid.position(layers.index(layer), layers)
            yield picture, QRectF(left, top, sizes[1], sizes[0])

    def _on_screen(self, cell: QRectF, pixel: np.ndarray) -> QPointF:
        camera = self._viewer.scene.camera
        down, right = (pixel * self._pitch - camera.center[-2:]) * camera.zoom
        upwards, leftwards = (one in ("up", "left") for one in camera.orientation2d)
        return cell.center() + QPointF(-right if leftwards else right, -down if upwards else down)

    def _refresh(self, _: Any = None) -> None:
        dims = self._viewer.dims
        upright = dims.displayed == (dims.ndim - 2, dims.ndim - 1)
        self.setVisible(self._canvas.gridded and upright and bool(self._canvas.pictures))
        self.update()
