"""The panel: what is open at the top, a tab for each step, and the work in hand at the bottom."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QLabel, QProgressBar, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from lumimage_napari.controls import parts
from lumimage_napari.data.planes import listed
from lumimage_napari.data.session import Request
from lumimage_napari.layers.drawing import Drawing
from lumimage_napari.panel.controller import Controller
from lumimage_napari.panel.export_tab import ExportTab
from lumimage_napari.panel.inspect_tab import InspectTab
from lumimage_napari.panel.maps_tab import MapsTab
from lumimage_napari.panel.results_tab import ResultsTab
from lumimage_napari.panel.saving import Saver
from lumimage_napari.panel.setup_tab import SetupTab

_WELCOME = (
    "Open a folder of luminescence images or of results, or drop one on the window.\n\n"
    "Simulated measurements are under File > Open Sample > lumimage."
)
_STEPS = 1000


def _release(steps: Sequence[Callable[[], None]], *_: Any) -> None:
    for step in steps:
        step()


class Panel(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.controller = controller = Controller(napari_viewer, self)
        self.drawing, saver = Drawing(controller.canvas), Saver(controller, self)
        self.setup, self.maps = SetupTab(controller), MapsTab(controller)
        self.results = ResultsTab(controller, saver)
        self.inspect = InspectTab(controller, self.drawing, saver)
        self.export = ExportTab(controller, self.drawing, saver)
        self.sample = parts.button(
            "Try a simulated cell", partial(napari_viewer.open_sample, "lumimage", "cigs_cell")
        )
        self.tabs = QTabWidget()
        titles = ("Set up", "Maps", "Results", "Inspect", "Export")
        for title, tab in zip(
            titles, (self.setup, self.maps, self.results, self.inspect, self.export), strict=True
        ):
            self.tabs.addTab(tab, title)
        self._welcome = parts.column(parts.text(_WELCOME), self.sample, None, margin=6)
        self._had_run = False
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 4, 6, 4)
        for widget, stretch in ((self._header(), 0), (self._welcome, 1), (self.tabs, 1), (self._footer(), 0)):
            layout.addWidget(widget, stretch)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(400)
        self._connect()
        self._on_opened()
        self._on_busy(False)

    def sizeHint(self) -> QSize:
        return QSize(430, 700)

    def _header(self) -> QWidget:
        self.title, self.shown = parts.text(bold=True), parts.chooser()
        self.open_folder = parts.button(
            "Open folder…", partial(self._open, parts.ask_folder), "Frames or results"
        )
        self.open_file = parts.button(
            "Open file…", partial(self._open, parts.ask_file), "An image, cube or spectrum"
        )
        self.follow = CheckBox(text="Follow", tooltip="Show new frames as a rig writes them into the folder")
        self.fit_colours = CheckBox(
            value=True, text="Auto colours", tooltip="Fit the colours to each point. Untick to compare points"
        )
        self._map_row = parts.row(QLabel("Show"), self.shown, self.fit_colours, stretch=self.shown)
        return parts.column(
            parts.row(self.title, self.open_folder, self.open_file, stretch=self.title), self._map_row
        )

    def _footer(self) -> QWidget:
        self.message, self.progress = parts.text(), QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setMinimumWidth(60)
        self.analyse = parts.button(
            "Analyse", self.controller.analyse, "Make the maps with the present settings"
        )
        self.analyse.native.setStyleSheet("font-weight: bold")
        self.cancel = parts.button("Cancel", self.controller.cancel)
        self._actions = parts.row(self.analyse, self.progress, self.cancel, self.follow, stretch=self.analyse)
        self._actions.layout().setStretch(1, 1)
        return parts.column(self.message, self._actions)

    def _connect(self) -> None:
        controller, canvas = self.controller, self.controller.canvas
        controller.said.connect(self._say)
        controller.saving.connect(partial(self._allow, False))
        controller.opened_changed.connect(self._on_opened)
        controller.run_changed.connect(self._on_run)
        controller.worker.busy_changed.connect(self._on_busy)
        controller.worker.progressed.connect(self._on_progress)
        canvas.replaced.connect(self._list_maps)
        canvas.changed.connect(self._on_shown)
        self.drawing.picked.connect(self._on_pick)
        self.shown.activated.connect(lambda _: canvas.show(self.shown.currentData()))
        self.follow.native.clicked.connect(controller.follow)
        self.fit_colours.native.toggled.connect(canvas.fit_colours)
        workers = (self.inspect.worker, self.setup.table_editor.worker)
        steps = [controller.release, self.drawing.release, *(worker.abandon for worker in workers)]
        self.destroyed.connect(partial(_release, steps))

    def _open(self, ask: Callable) -> None:
        opened = self.controller.opened
        if path := ask(self, "Open", opened and opened.request.path.parent):
            self.controller.open(Request(path))

    def _say(self, text: str, level: str) -> None:
        colour = parts.LEVEL_COLOURS.get(level)
        self.message.setStyleSheet(f"color: {colour}" if colour else "")
        self.message.setText(text)

    def _on_opened(self) -> None:
        opened = self.controller.opened
        self._welcome.setVisible(opened is None)
        self.tabs.setVisible(opened is not None)
        self._map_row.setVisible(bool(self.controller.canvas.pictures))
        self.title.setText(opened.request.path.name if opened else "Nothing is open")
        self.title.setToolTip(str(opened.request.path) if opened else "")
        self.analyse.enabled = opened is not None
        self.follow.enabled = opened is not None and opened.request.path.is_dir()
        self.follow.value = self.controller.following

    def _on_run(self) -> None:
        has_run = bool(self.controller.run)
        for tab in (self.results, self.inspect, self.export):
            self.tabs.setTabEnabled(self.tabs.indexOf(tab), has_run)
        if not has_run:
            self.tabs.setCurrentWidget(self.setup)
        elif not self._had_run:
            self.tabs.setCurrentWidget(self.results)
        self._had_run = has_run

    def _allow(self, allowed: bool) -> None:
        for widget in (self.setup, self.open_folder.native, self.open_file.native):
            widget.setEnabled(allowed)

    def _on_busy(self, busy: bool) -> None:
        self._allow(True)
        self.analyse.native.setVisible(not busy)
        self.progress.setVisible(busy)
        self.cancel.native.setVisible(busy)
        self._on_progress(0)

    def _on_progress(self, share: float) -> None:
        # With no range, the bar shows that work goes on whose length is not known yet.
        self.progress.setRange(0, _STEPS if share else 0)
        self.progress.setValue(round(share * _STEPS))

    def _list_maps(self) -> None:
        pictures = self.controller.canvas.pictures
        self.shown.clear()
        for name in dict.fromkeys([*listed(pictures), *pictures]):
            self.shown.addItem(pictures[name].long_name, name)

    def _on_shown(self) -> None:
        self.shown.setCurrentIndex(self.shown.findData(self.controller.canvas.shown))

    def _on_pick(self) -> None:
        if self.controller.run:
            self.tabs.setCurrentWidget(self.inspect)
        elif not self.controller.worker.busy:
            self.controller.say("Press Analyse to see this pixel's curves.")
