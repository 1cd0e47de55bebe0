"""A figure of several panels, with a preview."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import QLabel, QSizePolicy, QSplitter, QTabWidget

from lumimage import InputError
from lumimage.figures import offered_curves, offered_maps
from lumimage.figures.points import asked_points
from lumimage.model.map_names import family_of, parent_map
from lumimage.report.essentials import main_maps
from lumimage_napari.controls import parts
from lumimage_napari.controls.worker import Reporter, Worker
from lumimage_napari.data.commands import CommandOutcome, run_command
from lumimage_napari.data.exports import FIGURE_FILES, OnResults, figure_options
from lumimage_napari.data.session import SavedRun
from lumimage_napari.data.words import plain
from lumimage_napari.jobs.job import Task
from lumimage_napari.workspace.bench import Bench

_SETTLE_MS = 300
_PREVIEW_DPI = 130
_SLIDER = "The slider's point"
_POINTS = {
    _SLIDER: None,
    "The most telling point": None,
    "Maximum power": "mpp",
    "Open circuit": "voc",
    "Short circuit": "sc",
    "The first point": "first",
    "The last point": "last",
}
_WIDTHS = {"One column, 85 mm": "85", "Two columns, 170 mm": "170"}


def _previewed(command: OnResults, report: Reporter) -> tuple[bytes, CommandOutcome]:
    with tempfile.TemporaryDirectory(prefix="lumimage-") as scratch:
        path = Path(scratch) / "preview.png"
        outcome = run_command(command.words(path, "--dpi", str(_PREVIEW_DPI)), report.step)
        return path.read_bytes(), outcome


def _cautions(outcome: CommandOutcome) -> str:
    warnings = outcome.findings.warnings if outcome.findings else []
    return " ".join(f"Warning: {notice.message}" for notice in warnings)


class FigurePreview(QLabel):
    """A picture that fits the room it is given."""

    def __init__(self) -> None:
        super().__init__(alignment=Qt.AlignmentFlag.AlignCenter, wordWrap=True)
        self.image = QPixmap()
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.setMinimumHeight(120)

    def show_image(self, data: bytes = b"", instead: str = "") -> None:
        self.image = QPixmap()
        self.image.loadFromData(data)
        self.setText(plain(instead))
        self.resizeEvent(None)

    def resizeEvent(self, _: Any) -> None:
        if not self.image.isNull():
            smooth, ratio = Qt.TransformationMode.SmoothTransformation, self.devicePixelRatioF()
            scaled = self.image.scaled(self.size() * ratio, Qt.AspectRatioMode.KeepAspectRatio, smooth)
            scaled.setDevicePixelRatio(ratio)
            self.setPixmap(scaled)


class FigureTask(Task):
    command, action = "figure", "Save the figure…"
    filled = ("results", "--out", "--maps", "--curve")

    def __init__(self, bench: Bench) -> None:
        super().__init__(bench)
        self.samples, self.maps, self.curves = (parts.Ticks(6) for _ in range(3))
        self.point, self.size_chooser, self.preview = parts.chooser(), parts.chooser(), FigurePreview()
        self.point.addItems(list(_POINTS))
        self.size_chooser.addItems(list(_WIDTHS))
        self.previewer, self.timer = Worker(self), QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self.lists = QTabWidget()
        for title, ticks in (("Maps", self.maps), ("Curves", self.curves), ("Samples", self.samples)):
            self.lists.addTab(ticks, title)
        self.lists.setFixedHeight(self.maps.height() + 26)
        choices = parts.column(
            self.lists,
            parts.row(self.point, self.size_chooser),
            parts.note("Panels come in the order of ticking, with the colour limits that you fixed."),
            parts.folded("More options", self.form),
            None,
        )
        halves = QSplitter(Qt.Orientation.Vertical, childrenCollapsible=False)
        for widget, share in ((self.preview, 1), (parts.scrolled(choices), 0)):
            halves.addWidget(widget)
            halves.setStretchFactor(halves.count() - 1, share)
        halves.setSizes([290, 270])
        parts.fill_with(self, halves, self.repeat, self.bar, stretch=halves, margin=6)
        self._connect()
        self._offer_samples()

    def _connect(self) -> None:
        self.timer.timeout.connect(self._draw)
        self.previewer.failed.connect(partial(self.preview.show_image, b""))
        self.controller.held_changed.connect(self._offer_samples)
        self.samples.changed.connect(self._offer_panels)
        changes = (
            self.maps.changed,
            self.curves.changed,
            self.form.changed,
            self.controller.canvas.recoloured,
        )
        for signal in (*changes, self.point.activated, self.size_chooser.activated):
            signal.connect(self._outdate)
        self.controller.canvas.changed.connect(self._on_slider)

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._outdate()

    def run(self) -> None:
        command = self._figure()
        if path := self.ask_new_file("figure.pdf", FIGURE_FILES):
            done = partial(self._written, command, path)
            self.start(
                f"Saving {path.name}", lambda report: run_command(command.words(path), report.step), done
            )

    def _chosen(self) -> dict[str, SavedRun]:
        runs = {held.name: held.run for held in self.controller.held if held.run}
        return {name: runs[name] for name in self.samples.ticked() if name in runs}

    def _figure(self) -> OnResults:
        samples, maps, typed = self._chosen(), self.maps.ticked(), self.form.words()
        if not samples or not (maps or self.curves.ticked()):
            raise InputError(
                "Tick maps or curves." if samples else "Open and analyse a measurement, and tick it here."
            )
        own = next(held.limits for held in self.controller.held if held.name in samples)
        fixed = {**own, **self.controller.canvas.colours.shared}
        limits = {name: fixed[family_of(name)] for name in maps if family_of(name) in fixed}
        options = figure_options({} if "--label" in typed else samples, maps, limits)
        options += [word for curve in self.curves.ticked() for word in ("--curve", curve)]
        point = _POINTS[self.point.currentText()]
        if self._follows_slider:
            point = self._slider_point(list(samples))
        for option, value in (("--point", point), ("--width", _WIDTHS[self.size_chooser.currentText()])):
            options += [option, value] if value and option not in typed else []
        return OnResults(self.command, list(samples.values()), [*options, *typed])

    def _slider_point(self, names: list[str]) -> str | None:
        """Number the slider's point as the first sample counts it. The others take the same conditions."""
        held, runs = {one.name: one for one in self.controller.held}, self._chosen()
        current = self.controller.current
        leader = current if current and current.name in names else held[names[0]]
        if names[1:] and not leader.view.pinned:
            # Samples seldom share their point of maximum power, so the figure chooses.
            return None
        pair = [leader.name, names[0]]
        return str(asked_points([runs[name].results for name in pair], pair, leader.view.point)[1])

    @property
    def _follows_slider(self) -> bool:
        return self.point.currentText() == _SLIDER

    def _offer_samples(self) -> None:
        names = [held.name for held in self.controller.held if held.run]
        kept, current = set(names) & set(self.samples.ticked()), self.controller.current
        self.samples.offer({name: name for name in names}, [current.name] if current and not kept else [])
        self._offer_panels()

    def _offer_panels(self) -> None:
        results = [run.results for run in self._chosen().values()]
        maps = {name: one.maps[name].long_name for one in results for name in offered_maps(one)}
        main = [name for one in results for name in main_maps(one.maps) if name in maps]
        maps = {
            name: maps[name] for name in [*main, *sorted(maps, key=lambda name: parent_map(name) != name)]
        }
        self.maps.offer(
            maps, [] if set(maps) & set(self.maps.ticked()) else [self.controller.canvas.shown or ""]
        )
        self.curves.offer({name: name for one in results for name in offered_curves(one)})
        self._outdate()

    def _on_slider(self) -> None:
        if self._follows_slider:
            self._outdate()

    def _outdate(self, _: int = 0) -> None:
        self.previewer.cancel()
        self.repeat.hide()
        self.preview.setEnabled(False)
        if self.isVisible():
            self.timer.start()

    def _draw(self) -> None:
        try:
            self.previewer.start(partial(_previewed, self._figure()), self._drawn)
        except InputError as error:
            self.preview.show_image(instead=str(error))

    def _drawn(self, found: tuple[bytes, CommandOutcome]) -> None:
        self.preview.show_image(found[0])
        self.preview.setEnabled(True)
        if not self.busy:
            self.bar.say(_cautions(found[1]), "warning")

    def _written(self, command: OnResults, path: Path, _: CommandOutcome) -> None:
        self.saved(path)
        self.repeat.show_text(command.recipe(path).text)
