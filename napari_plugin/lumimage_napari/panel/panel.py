"""The panel: what is open at the top, a tab for each step, and the work in hand at the bottom."""

from functools import partial

from qtpy.QtWidgets import QCheckBox, QTabWidget, QVBoxLayout, QWidget

from lumimage_napari.controls import parts
from lumimage_napari.controls.task_bar import TaskBar
from lumimage_napari.panel.export_tab import ExportTab
from lumimage_napari.panel.header import PanelHeader
from lumimage_napari.panel.inspect_tab import InspectTab
from lumimage_napari.panel.maps_tab import MapsTab
from lumimage_napari.panel.results_tab import ResultsTab
from lumimage_napari.panel.setup_tab import SetupTab
from lumimage_napari.workspace.bench import Bench

_WELCOME = (
    "Open a folder of luminescence images or of results, or drop one on the window.\n\n"
    "Simulated measurements are under File > Open Sample > lumimage. "
    "Comparisons, figures, batches and other jobs are under Plugins > lumimage."
)


class Panel(QWidget):
    def __init__(self, bench: Bench) -> None:
        super().__init__()
        self.controller = controller = bench.controller
        self.header = PanelHeader(controller)
        self.setup, self.maps = SetupTab(controller, self), MapsTab(controller)
        self.results, self.inspect = ResultsTab(controller, bench.saver), InspectTab(controller, bench.saver)
        self.export = ExportTab(bench)
        self.sample = parts.button(
            "Try a simulated cell", partial(bench.viewer.open_sample, "lumimage", "cigs_cell")
        )
        self.follow = QCheckBox("Follow")
        self.follow.setToolTip("Show new frames as a rig writes them into the folder")
        self.bar = TaskBar(
            "Analyse",
            self._analyse,
            controller.cancel,
            self.follow,
        )
        self.bar.start.tooltip = "Make the maps with the present settings"
        self.tabs = QTabWidget()
        tabs = (self.setup, self.maps, self.results, self.inspect, self.export)
        for title, tab in zip(("Set up", "Maps", "Results", "Inspect", "Export"), tabs, strict=True):
            self.tabs.addTab(tab, title)
        self._welcome = parts.column(parts.text(_WELCOME), self.sample, None, margin=6)
        self._had_run = False
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 4)
        for widget, stretch in ((self.header, 0), (self._welcome, 1), (self.tabs, 1), (self.bar, 0)):
            layout.addWidget(widget, stretch)
        controller.status_changed.connect(self._on_status)
        controller.progressed.connect(self.bar.show_progress)
        controller.opened_changed.connect(self._on_opened)
        controller.run_changed.connect(self._on_run)
        controller.drawing.picked.connect(self._on_pick)
        self.setAcceptDrops(True)
        self.installEventFilter(bench.drops)
        self.follow.clicked.connect(self._follow)
        self._on_opened()

    def _analyse(self) -> None:
        for form in self.setup.forms:
            form.commit()
        painters = [painter for painter in self.setup.paintings.values() if painter.layer is not None]
        if (held := self.controller.current) and held.opened.is_raw:
            self.setup.table_editor.edit()
        elif held and all(painter.save(analyse=False) for painter in painters):
            held.analyse()

    def _follow(self, wanted: bool) -> None:
        if held := self.controller.current:
            held.follow(wanted)

    def _on_status(self) -> None:
        controller = self.controller
        self.bar.say(*controller.message)
        self.bar.show_busy(controller.busy)
        # A change would end the work in hand.
        self.setup.setEnabled(
            not controller.busy or bool(controller.current and controller.current.following)
        )

    def _on_opened(self) -> None:
        held = self.controller.current
        has_frames = bool(held and not held.opened.is_comparison)
        self._welcome.setVisible(held is None)
        self.tabs.setVisible(held is not None)
        for tab in (self.setup, self.maps):
            self.tabs.setTabVisible(self.tabs.indexOf(tab), has_frames)
        self.bar.start.enabled = has_frames
        self.follow.setEnabled(bool(held and has_frames and held.opened.request.path.is_dir()))
        self.follow.setChecked(bool(held and held.following))
        if held and (held.paintings or not held.run):
            self.tabs.setCurrentWidget(self.setup)

    def _on_run(self) -> None:
        has_run = bool(self.controller.run)
        for tab in (self.results, self.inspect, self.export):
            self.tabs.setTabEnabled(self.tabs.indexOf(tab), has_run)
        if has_run and not self._had_run:
            self.tabs.setCurrentWidget(self.results)
        self._had_run = has_run

    def _on_pick(self) -> None:
        if self.controller.run:
            self.tabs.setCurrentWidget(self.inspect)
        elif not self.controller.busy:
            self.controller.say("Press Analyse to see this pixel's curves.")
