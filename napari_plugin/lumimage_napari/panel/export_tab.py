"""The tab that saves results, tables, figures and settings."""

from dataclasses import replace
from pathlib import Path

from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QApplication, QVBoxLayout, QWidget

from lumimage.compute.execution import Progress
from lumimage.regions.inspector import Inspector
from lumimage.report.views import point_label
from lumimage_napari.controls import parts
from lumimage_napari.data import exports
from lumimage_napari.data.session import results_folder
from lumimage_napari.layers.drawing import Drawing
from lumimage_napari.panel.controller import Controller
from lumimage_napari.panel.saving import Saver


class ExportTab(QWidget):
    def __init__(self, controller: Controller, drawing: Drawing, saver: Saver) -> None:
        super().__init__()
        self._controller, self._drawing, self._saver = controller, drawing, saver
        self.tiff = CheckBox(text="Also a TIFF of each map, for ImageJ")
        self.command = parts.text()
        self.buttons = {
            "results": parts.button("Save the results…", self.save_results),
            "map": parts.button("Save the shown map as a figure…", self.save_map),
            "regions": parts.button("Save the table of regions…", self.save_regions),
            "settings": parts.button("Save the settings…", self.save_settings),
            "copy": parts.button(
                "Copy the command", lambda: QApplication.clipboard().setText(self.command.text())
            ),
        }
        self._repeat = parts.column(self.command, self.buttons["copy"])
        content = parts.column(
            parts.text("Results", bold=True),
            parts.text(
                "A folder with all maps, the curves and the report. Until you save it, it is temporary."
            ),
            self.tiff,
            self.buttons["results"],
            parts.text("Figures", bold=True),
            parts.text("PNG, PDF or SVG. Each chart has its own Save button."),
            self.buttons["map"],
            parts.text("Regions", bold=True),
            parts.text("Each region's value and uncertainty, for every map and point, as CSV."),
            self.buttons["regions"],
            parts.text("Settings", bold=True),
            parts.text("The file with which lumimage run makes these very maps again."),
            self.buttons["settings"],
            self._repeat,
            None,
            margin=6,
        )
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(parts.scrolled(content))
        self._repeat.hide()
        controller.run_changed.connect(self._repeat.hide)

    def save_results(self) -> None:
        run, tiff, proposal = self._controller.run, self.tiff.value, self._saver.proposal("results")
        if not (
            self._saver.is_free() and (chosen := parts.ask_folder(self, "Where to save", proposal.parent))
        ):
            return
        if results_folder(chosen):
            chosen = chosen.parent
        out = parts.unused(chosen / proposal.name) if any(chosen.iterdir()) else chosen
        self._saver.write(out, lambda progress: run.results.save(out, tiff=tiff, progress=progress))

    def save_map(self) -> None:
        canvas = self._controller.canvas
        if (picture := canvas.picture) is None:
            self._controller.say("No map is shown. Choose one at the top of the panel.", "warning")
            return
        from matplotlib import colormaps

        layer, point = canvas.layers[picture.name], canvas.point
        if layer.colormap.name in colormaps:
            picture = replace(picture, colormap=layer.colormap.name)
        where = (
            f": {point_label(self._controller.run.results.maps, point)}" if picture.planes.ndim == 3 else ""
        )
        limits = tuple(layer.contrast_limits)
        self._saver.save(
            f"{picture.name}.png",
            "PNG (*.png);;PDF (*.pdf);;SVG (*.svg)",
            lambda path: exports.save_map(picture, point, picture.long_name + where, limits, path),
        )

    def save_regions(self) -> None:
        run, regions = self._controller.run, self._drawing.regions()
        if path := self._saver.ask("regions.csv", "CSV (*.csv)"):

            def work(progress: Progress) -> None:
                exports.save_regions(
                    Inspector(run.results, run.measurement, run.folder), regions, path, progress
                )

            self._saver.write(path, work)

    def save_settings(self) -> None:
        run = self._controller.run
        if path := self._saver.ask("settings.toml", "Settings (*.toml)"):
            command = exports.repeating_command(run, Path(path).resolve())
            self._saver.write(
                path, lambda _: exports.save_settings(run, path), lambda: self._show_command(command)
            )

    def _show_command(self, command: str) -> None:
        self.command.setText(command)
        self._repeat.show()
