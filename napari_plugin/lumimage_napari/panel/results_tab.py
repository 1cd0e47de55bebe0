"""The tab with a run's figures, verdicts, warnings, charts, tables and assumptions."""

from functools import partial

from qtpy.QtWidgets import QWidget

from lumimage.io.settings_file import parse_assignments
from lumimage.model.findings import Findings
from lumimage.report.essentials import main_maps
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.findings_view import FindingsView, barred
from lumimage_napari.data.session import open_measurement
from lumimage_napari.panel.map_menu import missing_maps
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.saving import Saver


class ResultsTab(QWidget):
    def __init__(self, controller: Controller, saver: Saver) -> None:
        super().__init__()
        self._controller = controller
        self.findings = FindingsView(saver.save)
        self.missing = parts.column()
        self.report_button = parts.button("Open the full report", self._open_report, "In your web browser")
        parts.fill_with(
            self,
            parts.scrolled(parts.column(self.missing, self.findings, self.report_button, None, margin=6)),
        )
        controller.run_changed.connect(self._refresh)
        self.findings.placed.connect(self._go_to)
        self.findings.switched_off.connect(self._open_without)

    def _refresh(self) -> None:
        run = self._controller.run
        lines = [barred(f"{title} is missing. {why}") for title, why in missing_maps(run).items()]
        parts.replace_children(self.missing, lines)
        titles = {name: picture.long_name for name, picture in self._controller.canvas.pictures.items()}
        main = {name: titles[name] for name in main_maps(run.results.maps)} if run else {}
        self.findings.show_findings(run.results.findings() if run else Findings(), main)

    def _go_to(self, name: str, row: int) -> None:
        if run := self._controller.run:
            self._controller.places.go_to(name, run.results.findings().tables[name], row)

    def _open_without(self, correction: str, assignment: str) -> None:
        if held := self._controller.current:
            # The settings that made the maps, whatever the form has been changed to since.
            ((key, value),) = parse_assignments([assignment]).items()
            opening = partial(open_measurement, held.view.opened.request.changed(key, value))
            name = f"{held.name} without {correction[0].lower()}{correction[1:]}"
            self._controller.open_by(opening, name, (held.view.shown, held.view.point))

    def _open_report(self) -> None:
        if (run := self._controller.run) and (problem := dialogs.browse(run.folder / "report.html")):
            self._controller.say(problem, "warning")
