"""The tab that saves results, tables, figures and settings."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QCheckBox, QWidget

from lumimage.regions.files import write_marks
from lumimage.results.space import bytes_to_write, size_text
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.task_bar import CommandBox
from lumimage_napari.controls.worker import Reporter
from lumimage_napari.data import exports
from lumimage_napari.data.commands import run_command
from lumimage_napari.data.recipes import Recipe, unused
from lumimage_napari.data.session import SavedRun
from lumimage_napari.workspace.bench import Bench


class ExportTab(QWidget):
    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self._controller, self._saver = bench.controller, bench.saver
        self.tiff, self.compact = QCheckBox("Also a TIFF of each map, for ImageJ"), QCheckBox("Compact")
        self.compact.setToolTip("Round the maps far below their noise, and compress them")
        self.compact.setChecked(True)
        self.state, self.command = parts.note(), CommandBox()
        self.buttons = {
            "results": parts.button(
                "Save the results…", self.save_results, "All maps, the curves and the report"
            ),
            "map": parts.button(
                "Save the shown map…", self.save_map, "PDF, SVG or PNG, with the limits on screen"
            ),
            "figure": parts.button(
                "Compose a figure…", partial(bench.open_job, "Compose a figure"), "Of several panels"
            ),
            "regions": parts.button("Save the table of regions…", self.save_regions),
            "settings": parts.button("Save the settings…", self.save_settings),
        }
        content = parts.column(
            parts.text("Results", bold=True),
            parts.row(self.tiff, self.compact, None),
            self.buttons["results"],
            self.state,
            parts.text("Figures", bold=True),
            parts.row(self.buttons["map"], self.buttons["figure"]),
            parts.note("Each chart has its own Save button."),
            parts.text("Regions", bold=True),
            self.buttons["regions"],
            parts.note(
                "Each region's value and uncertainty, for every map and point. The regions go beside it."
            ),
            parts.text("Settings", bold=True),
            self.buttons["settings"],
            parts.note("Those that made these maps. Open the file to use them on another measurement."),
            None,
            margin=6,
        )
        area = parts.scrolled(content)
        parts.fill_with(self, area, self.command, stretch=area)
        self._controller.run_changed.connect(self.command.hide)
        for signal in (self._controller.run_changed, self.tiff.toggled, self.compact.toggled):
            signal.connect(self._describe)

    @property
    def _run(self) -> SavedRun:
        assert self._controller.run is not None
        return self._controller.run

    def save_results(self) -> None:
        run, tiff, compact = self._run, self.tiff.isChecked(), self.compact.isChecked()
        if self._controller.is_free() and (
            out := dialogs.ask_results_folder(self, self._saver.proposal("results"))
        ):

            def work(progress: Reporter) -> None:
                run.results.save(out, progress=progress, tiff=tiff, compact=compact)
                run.saved_in = out

            self._write(out, work, run.recipe.into(str(out), *["--tiff"] * tiff, *["--compact"] * compact))

    def save_map(self) -> None:
        canvas, run = self._controller.canvas, self._run
        if (picture := canvas.picture) is None or picture.name not in run.results.maps:
            self._controller.say("Choose a map at the top of the panel. This picture is no map.", "warning")
            return
        limits = {picture.name: canvas.limits} if canvas.limits else {}
        options = exports.figure_options({canvas.sample: run}, [picture.name], limits)
        command = exports.OnResults("figure", [run], [*options, "--point", str(canvas.point)])
        if path := self._saver.ask(f"{picture.name}.pdf", exports.FIGURE_FILES):
            self._write(
                path, lambda report: run_command(command.words(path), report.step), command.recipe(path)
            )

    def save_regions(self) -> None:
        held, marks = self._controller.current, self._controller.drawing.marks
        if held and (path := self._saver.ask("regions.csv", "CSV (*.csv)")):
            drawn = unused(path.with_suffix(".json"))
            command = exports.OnResults("regions", [self._run], ["--regions", str(drawn)])

            def work(report: Reporter) -> None:
                write_marks(drawn, marks)
                run_command(command.words(path), report.step)
                held.saved_marks = marks

            self._write(path, work, command.recipe(path))

    def save_settings(self) -> None:
        run = self._run
        if path := self._saver.ask("settings.toml", "Settings (*.toml)"):
            self._write(
                path, lambda _: exports.save_settings(run, path), exports.run_with(run, path.resolve())
            )

    def _write(self, path: Path, work: Callable[[Reporter], Any], recipe: Recipe) -> None:
        self._saver.write(path, work, partial(self._saved, self._run, recipe))

    def _saved(self, run: SavedRun, recipe: Recipe) -> None:
        if run is self._controller.run:
            self.command.show_text(recipe.text)
            self._describe()

    def _describe(self) -> None:
        if run := self._controller.run:
            # What compute.compact has rounded cannot be saved whole.
            rounded = any("rounding" in array.attrs for array in run.results.maps.values())
            self.compact.setEnabled(not rounded)
            self.compact.setChecked(rounded or self.compact.isChecked())
            size = size_text(
                bytes_to_write(run.results.maps, self.tiff.isChecked(), self.compact.isChecked())
            )
            where = (
                f"They are saved in {run.saved_in}."
                if run.saved_in
                else "Until you save them, they are temporary."
            )
            self.state.setText(f"About {size}. {where}")
            self.buttons["settings"].enabled = not run.is_comparison
