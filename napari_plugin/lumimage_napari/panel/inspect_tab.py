"""The tab that shows the curves and statistics of what is marked on the map."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QVBoxLayout, QWidget

from lumimage.compute.execution import Progress
from lumimage.model.findings import Chart, Table
from lumimage.model.map_names import parent_map
from lumimage.regions.charts import HISTOGRAM, PROFILE, SPECTRUM, Selection, offered_plots, probed, quantity
from lumimage.regions.inspector import main_maps
from lumimage_napari.controls import parts
from lumimage_napari.controls.chart_view import ChartView
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data.session import SavedRun
from lumimage_napari.panel.region_menu import RegionMenu
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.saving import Saver

_SETTLE_MS = 80
_TOOLS = {
    "Rectangle": ("add_rectangle", "Drag on the map"),
    "Ellipse": ("add_ellipse", "Drag on the map"),
    "Polygon": ("add_polygon", "Click the corners, then double-click"),
    "Line": ("add_line", "Drag on the map, for a profile"),
    "Move": ("select", "Move or resize a region; Delete removes it"),
}
_HEADER_TIPS = (
    "",
    "Empty where too few pixels have a value",
    "Standard uncertainty of the value. An error of the calibration comes on top",
    "Standard deviation of the pixels",
    "Those that have a value",
)
_SHOWN_AS = {"V": ("mV", 1e3), "eV": ("meV", 1e3)}


def _numbers(values: Iterable[float], scale: float, digits: int) -> list[str]:
    texts = (f"{scale * value:#.{digits}g}" if math.isfinite(value) else "" for value in values)
    return [f"{float(text):.6g}" if "e+" in text else text.removesuffix(".") for text in texts]


def _inspect(run: SavedRun, plot: str, selection: Selection, progress: Progress) -> tuple[list[Chart], Table]:
    inspector = run.inspector
    inspector.check = partial(progress, 0.0)
    table = inspector.statistics(selection.regions, [selection.map], selection.point)
    if plot == SPECTRUM:
        return probed(run.with_frames, selection), table
    return offered_plots(inspector)[plot](inspector, selection), table


class InspectTab(QWidget):
    def __init__(self, controller: Controller, saver: Saver) -> None:
        super().__init__()
        self._controller, self._drawing = controller, (drawing := controller.drawing)
        self.worker = Worker(self)
        self.timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self.plots, self.charts, self.table = parts.chooser(), ChartView(saver.save), parts.reading_table()
        self.table.setFixedHeight(94)
        self._heading = parts.text(bold=True)
        self._lines = 0
        self.buttons = {"Pixel": parts.button("Pixel", controller.canvas.select_shown, "Click on the map")}
        self.buttons |= {
            title: parts.button(title, partial(drawing.tool, mode), tip)
            for title, (mode, tip) in _TOOLS.items()
        }
        self.regions = RegionMenu(controller, saver)
        *tools, move = self.buttons.values()
        hint = parts.text("Click a pixel, or draw on the map.")
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 6, 6, 6)
        for widget in (parts.row(*tools), parts.row(hint, move, self.regions, stretch=hint), self.plots):
            layout.addWidget(widget)
        layout.addWidget(self.charts, 1)
        layout.addWidget(self._heading)
        layout.addWidget(self.table)
        self.timer.timeout.connect(self._compute)
        self.worker.failed.connect(self._failed)
        self.plots.activated.connect(self._outdate)
        controller.run_changed.connect(self._offer)
        controller.canvas.changed.connect(self._outdate)
        drawing.changed.connect(self._on_drawing)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._outdate()

    def _offer(self) -> None:
        run, chosen = self._controller.run, self.plots.currentText()
        titles = list(offered_plots(run.inspector)) if run else []
        if run and run.measurement and run.measurement.is_spectral:
            titles.insert(0, SPECTRUM)
        self.plots.clear()
        self.plots.addItems(titles)
        self.plots.setCurrentText(chosen)
        self._clear()
        self._outdate()

    def _on_drawing(self) -> None:
        """Turn to the chart that shows what was just drawn."""
        lines, chosen = len(self._drawing.marks.lines), self.plots.currentText()
        if lines > self._lines:
            self.plots.setCurrentText(PROFILE)
        elif chosen == PROFILE and not lines:
            self.plots.setCurrentIndex(0)
        self._lines = lines
        self._outdate()

    def _outdate(self, _: int = 0) -> None:
        self.worker.cancel()
        if self.isVisible():
            self.timer.start()

    def _compute(self) -> None:
        run, canvas, plot = self._controller.run, self._controller.canvas, self.plots.currentText()
        if not run or not (names := main_maps(run.results)):
            return
        name = canvas.shown or ""
        if name not in run.results.maps or run.results.maps[name].dtype.kind != "f":
            name = parent_map(name) if parent_map(name) in names else names[0]
        selection = Selection(name, canvas.point, self._drawing.regions(), self._drawing.marks.lines)
        self.charts.caption.setText("Computing…")
        self.worker.start(partial(_inspect, run, plot or HISTOGRAM, selection), self._show)

    def _show(self, found: tuple[list[Chart], Table]) -> None:
        charts, columns = found[0], found[1].columns
        self.charts.show_charts(charts)
        picture = self._controller.canvas.pictures[columns["map"][0]]
        unit, scale = _SHOWN_AS.get(picture.unit.text, picture.unit)
        shown = {
            "Region": list(columns["region"]),
            quantity("Value", unit): _numbers(columns["value"], scale, 5),
            "± noise": _numbers(columns["uncertainty"], scale, 2),
            "Spread": _numbers(columns["spread"], scale, 2),
            "Pixels": list(map(str, columns["pixels"])),
        }
        parts.fill(self.table, shown)
        for across, tip in enumerate(_HEADER_TIPS):
            if header := self.table.horizontalHeaderItem(across):
                header.setToolTip(tip)
        self._heading.setText(f"{picture.long_name}, {columns['method'][0]}")

    def _clear(self) -> None:
        self.charts.show_charts([])
        self._heading.clear()
        parts.fill(self.table, {})

    def _failed(self, text: str) -> None:
        self._clear()
        self.charts.caption.setText(text)
