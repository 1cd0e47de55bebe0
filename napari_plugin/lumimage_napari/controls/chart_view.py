"""One of several charts, with zoom and saving."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg, NavigationToolbar2QT
from matplotlib.figure import Figure
from qtpy.QtWidgets import QVBoxLayout, QWidget

from lumimage.model.findings import Chart
from lumimage_napari.controls import parts
from lumimage_napari.data.exports import fill_figure, save_chart

CHART_FILES = "PNG (*.png);;PDF (*.pdf);;SVG (*.svg);;The numbers (*.csv)"


class ChartView(QWidget):
    def __init__(self, save: Callable[[str, str, Callable[[Path], None]], None]) -> None:
        """``save(proposed name, kinds of file, write)`` is called to ask where a chart goes, and to write it."""
        super().__init__()
        self.charts: Sequence[Chart] = []
        self._save, self._outdated = save, True
        self.chooser, self.caption = parts.chooser(), parts.text()
        self.figure = Figure(figsize=(4, 3), dpi=90, layout="constrained")
        self._canvas = FigureCanvasQTAgg(self.figure)
        self._canvas.setMinimumHeight(150)
        # Only for its zoom and its history: its icons do not suit napari's themes.
        self._navigation = NavigationToolbar2QT(self._canvas, self)
        self._navigation.hide()
        self._navigation.zoom()
        self._canvas.setToolTip("Drag to zoom in, and double-click to see all")
        self._canvas.mpl_connect("button_press_event", self._on_click)
        self.save_button = parts.button("Save…", self.save, "This chart as a picture, or its numbers")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.chooser)
        layout.addWidget(self._canvas, 1)
        layout.addWidget(parts.row(self.caption, self.save_button, stretch=self.caption))
        self.chooser.activated.connect(self._draw)
        self.show_charts([])

    @property
    def chart(self) -> Chart | None:
        return self.charts[self.chooser.currentIndex()] if self.charts else None

    def show_charts(self, charts: Sequence[Chart]) -> None:
        self.charts = charts
        parts.refill(self.chooser, [chart.title for chart in charts])
        self.chooser.setVisible(len(charts) > 1)
        self._draw()

    def save(self) -> None:
        if chart := self.chart:
            self._save("chart.png", CHART_FILES, lambda path: save_chart(chart, path))

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        if self._outdated:
            self._draw()

    def _on_click(self, event: Any) -> None:
        if event.dblclick:
            self._navigation.home()

    def _draw(self, _: int = 0) -> None:
        chart, self._outdated = self.chart, not self.isVisible()
        self.caption.setText(chart.caption if chart else "")
        self.save_button.enabled = chart is not None
        if self._outdated:
            return
        self.figure.clear()
        if chart:
            fill_figure(self.figure, chart, titled=len(self.charts) == 1)
        self._navigation.update()
        self._canvas.draw_idle()
