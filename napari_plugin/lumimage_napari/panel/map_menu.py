"""The list of maps: the main ones first, and the rest folded by subject."""

from functools import cache, partial

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap
from qtpy.QtWidgets import QMenu, QPushButton, QSizePolicy

from lumimage.model.map_names import parent_map
from lumimage.model.verdicts import Outcome
from lumimage.pipeline import known_maps
from lumimage.report import essentials
from lumimage_napari.controls import parts
from lumimage_napari.data.planes import PARTS, RAW
from lumimage_napari.data.session import SavedRun
from lumimage_napari.workspace.controller import Controller

_MARK_PIXELS = 32


@cache
def _mark(verdict: Outcome) -> QIcon:
    picture = QPixmap(_MARK_PIXELS, _MARK_PIXELS)
    picture.fill(Qt.GlobalColor.transparent)
    painter = QPainter(picture)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor(parts.LEVEL_COLOURS[verdict]))
    painter.drawEllipse(picture.rect())
    font = painter.font()
    font.setPixelSize(_MARK_PIXELS * 3 // 4)
    font.setBold(True)
    painter.setFont(font)
    painter.setPen(QColor("black"))
    painter.drawText(picture.rect(), Qt.AlignmentFlag.AlignCenter, essentials.VERDICT_MARKS[verdict])
    painter.end()
    return QIcon(picture)


def missing_maps(run: SavedRun | None) -> dict[str, str]:
    """Say, by its title, why each main map is missing that the measurement is taken for."""
    missing = essentials.missing_main_maps(run.results.maps, run.results.skipped) if run else {}
    return {known_maps()[name].long_name: why for name, why in missing.items() if name in known_maps()}


class MapMenu(QPushButton):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._canvas = controller, controller.canvas
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setStyleSheet("QPushButton { text-align: left; padding-right: 16px }")
        self._menu = QMenu(self, toolTipsVisible=True)
        self.setMenu(self._menu)
        self._menu.aboutToShow.connect(self._fill)
        self._canvas.changed.connect(self._describe)

    def _fill(self) -> None:
        menu, held = self._menu, self._controller.current
        for folded in menu.findChildren(QMenu):
            folded.deleteLater()
        menu.clear()
        if held is None:
            return
        for name in essentials.main_maps(held.view.maps):
            self._add(menu, name)
        for title, why in missing_maps(held.run).items():
            action = menu.addAction(f"{title}: why is it missing?")
            action.setToolTip(parts.tip(why))
            action.triggered.connect(partial(self._say_why, f"{title} is missing. {why}"))
        menu.addSeparator()
        for subject, names in essentials.other_maps(held.view.maps).items():
            folded = menu.addMenu(subject)
            folded.setToolTipsVisible(True)
            for name in names:
                self._add(folded, name)
        menu.addSeparator()
        for name in (PARTS, RAW):
            self._add(menu, name)
        if flags := [name for name in self._canvas.pictures if name.endswith("_flags")]:
            folded = menu.addMenu("Why a fit has no value")
            for name in flags:
                self._add(folded, name)

    def _add(self, menu: QMenu, name: str) -> None:
        if picture := self._canvas.pictures.get(name):
            action = menu.addAction(self._mark_of(name), picture.long_name.replace("&", "&&"))
            action.setToolTip(self._verdict_of(name))
            action.triggered.connect(partial(self._choose, name))

    def _choose(self, name: str, _: bool = False) -> None:
        """Show a map, or its uncertainty while that switch is on."""
        uncertain = (self._canvas.shown or "").endswith("_sigma") and f"{name}_sigma" in self._canvas.pictures
        self._controller.show(f"{name}_sigma" if uncertain else name)

    def _say_why(self, why: str, _: bool = False) -> None:
        self._controller.say(why, "warning")

    def _mark_of(self, name: str) -> QIcon:
        picture = self._canvas.pictures.get(name)
        return _mark(picture.verdict.verdict) if picture and picture.verdict else QIcon()

    def _verdict_of(self, name: str) -> str:
        run = self._controller.run
        return parts.tip(essentials.verdict_text(run.results.findings(), name)) if run else ""

    def _describe(self) -> None:
        shown = self._canvas.shown or ""
        name = parent_map(shown) if shown.endswith("_sigma") else shown
        picture = self._canvas.pictures.get(name) or self._canvas.picture
        self.setText(picture.long_name.replace("&", "&&") if picture else "")
        self.setIcon(self._mark_of(name))
        self.setToolTip(self._verdict_of(name))
