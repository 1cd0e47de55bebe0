"""The value and unit under the pointer, in one map or in each cell of napari's grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent, QObject, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPen, QPolygonF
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
        self._mouse: QPointF | None = None
        self.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self.setStyleSheet("background: transparent")
        screen.installEventFilter(self)
        self._viewer.scene.camera.events.connect(self._refresh)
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
            self._mouse = event.position() if isinstance(event, QMouseEvent) else None
            self._refresh()
        return False

    def readings(self) -> Iterator[tuple[QRectF, QPointF, str]]:
        """Yield each grid cell's rectangle, the cursor's position in it, and the map's value there."""
        cells, mouse = list(self._cells()), self._mouse
        under = [cell for _, cell in cells if mouse is not None and cell.contains(mouse)]
        if mouse is None or not under:
            return
        # napari's own cursor lags behind the mouse, and stays put when the picture moves under it.
        shift = mouse - under[0].center()
        along = self._signs * (shift.y(), shift.x()) / self._viewer.scene.camera.zoom
        world = (along + self._viewer.scene.camera.center[-2:])[self._axes]
        pixel = np.floor(world / self._pitch + 0.5).astype(int)
        for picture, cell in cells:
            if ((pixel >= 0) & (pixel < picture.planes.shape[-2:])).all():
                yield cell, cell.center() + shift, picture.reading(self._canvas.point, tuple(pixel))

    def paintEvent(self, _: Any) -> None:
        painter, marks = QPainter(self), self._drawing.marks
        gridded = self._canvas.gridded
        for _, cell in self._cells() if gridded else ():
            painter.setClipRect(cell)
            for mark in marks.all:
                painter.setPen(QPen(QColor(COLOURS[mark.colour % len(COLOURS)]), 2))
                painter.drawPolyline(QPolygonF([self._on_screen(cell, one) for one in _outline(mark)]))
        for cell, place, text in self.readings():
            painter.setClipRect(cell)
            for colour, width in (("black", 3), ("white", 1)) if gridded else ():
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

    @property
    def _signs(self) -> np.ndarray:
        """Say for the screen's two axes whether they run with the picture's (1) or against them (-1)."""
        return np.array(
            [-1 if one in ("up", "left") else 1 for one in self._viewer.scene.camera.orientation2d]
        )

    @property
    def _axes(self) -> np.ndarray:
        """Give the order of y and x on the screen, which napari's transpose button swaps."""
        return np.argsort(self._viewer.dims.displayed[-2:])

    def _cells(self) -> Iterator[tuple[LayerPicture, QRectF]]:
        layers, grid = self._viewer.layers, self._viewer.canvas.grid
        if not grid.enabled:
            yield from ((picture, QRectF(self.rect())) for picture, _ in self._canvas.visible()[:1])
            return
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
        down, right = self._signs * (pixel[self._axes] * self._pitch - camera.center[-2:]) * camera.zoom
        return cell.center() + QPointF(right, down)

    def _refresh(self, _: Any = None) -> None:
        dims = self._viewer.dims
        flat = sorted(dims.displayed) == [dims.ndim - 2, dims.ndim - 1]
        self.setVisible(flat and bool(self._canvas.pictures) and not self._canvas.covered)
        self.update()
