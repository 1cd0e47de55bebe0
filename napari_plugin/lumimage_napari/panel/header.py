"""The top of the panel: which measurement and which map are shown, and in which colours."""

import math
from collections.abc import Callable
from functools import partial

from qtpy.QtWidgets import QCheckBox, QLabel, QLineEdit, QWidget

from lumimage_napari.controls import dialogs, parts
from lumimage_napari.data.session import Request
from lumimage_napari.panel.map_menu import MapMenu
from lumimage_napari.workspace.controller import Controller


class PanelHeader(QWidget):
    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._canvas = controller, controller.canvas
        self.samples, self.shown = parts.chooser(), MapMenu(controller)
        self.samples.setStyleSheet("font-weight: bold")
        self.samples.setPlaceholderText("Nothing is open")
        self.close_sample = parts.button("×", self._close, "Close this measurement")
        self.close_sample.native.setFixedWidth(24)
        self.open_folder = parts.button(
            "Open folder…", partial(self._open, dialogs.ask_folder), "Frames or results"
        )
        self.open_file = parts.button(
            "Open file…",
            partial(self._open, dialogs.ask_file),
            "An image, a cube, a spectrum, or saved settings",
        )
        self.fit_colours, self.everywhere = QCheckBox("Auto colours"), QCheckBox("All samples")
        self.fit_colours.setToolTip(
            "Fit the colours to each point. Untick to type limits, or to compare points"
        )
        self.everywhere.setToolTip("Give this map the same limits in every measurement")
        self.uncertainty = QCheckBox("Uncertainty")
        self.uncertainty.setToolTip(
            "Show each pixel's noise in place of its value. That needs the camera's gain, or repeated frames"
        )
        self.low, self.high, self._unit = QLineEdit(), QLineEdit(), QLabel()
        self._map_row = parts.column(
            parts.row(QLabel("Show"), self.shown, stretch=self.shown),
            parts.row(self.uncertainty, self.fit_colours, None),
        )
        self._limits_row = parts.row(
            QLabel("From"), self.low, QLabel("to"), self.high, self._unit, self.everywhere
        )
        top = parts.row(
            self.samples, self.close_sample, self.open_folder, self.open_file, stretch=self.samples
        )
        parts.fill_with(self, top, self._map_row, self._limits_row)
        self._connect()
        self._list_samples()
        self._on_shown()

    def _connect(self) -> None:
        controller, canvas = self._controller, self._canvas
        controller.held_changed.connect(self._list_samples)
        canvas.changed.connect(self._on_shown)
        canvas.recoloured.connect(self._on_shown)
        self.samples.activated.connect(lambda index: controller.switch(controller.held[index]))
        self.uncertainty.clicked.connect(lambda wanted: controller.show(self._plain + "_sigma" * wanted))
        self.fit_colours.clicked.connect(
            lambda fit: canvas.fix_colours(None if fit else canvas.limits or (0, 1))
        )
        self.everywhere.clicked.connect(lambda everywhere: canvas.fix_colours(canvas.limits, everywhere))
        for line in (self.low, self.high):
            line.editingFinished.connect(self._typed)

    def _open(self, ask: Callable) -> None:
        opened = self._controller.opened
        if path := ask(
            self, "Open", (opened and not opened.is_comparison and opened.request.path.parent) or None
        ):
            self._controller.open(Request(path))

    def _close(self) -> None:
        if held := self._controller.current:
            question = f"Close {held.name}? These are not saved: {', '.join(held.unsaved)}."
            if not held.unsaved or dialogs.confirm(self, question, "Close"):
                self._controller.close(held)

    def _list_samples(self) -> None:
        held, current = self._controller.held, self._controller.current
        self.samples.clear()
        self.samples.addItems([one.name for one in held])
        self.samples.setCurrentIndex(held.index(current) if current in held else -1)
        self.samples.setToolTip(f"{current.name}\n{current.opened.request.path}" if current else "")
        self.close_sample.native.setVisible(bool(held))

    @property
    def _plain(self) -> str:
        """Name the map on show, or the one whose uncertainty is."""
        return (self._canvas.shown or "").removesuffix("_sigma")

    def _on_shown(self) -> None:
        picture, colours, pictures = self._canvas.picture, self._canvas.colours, self._canvas.pictures
        self._map_row.setVisible(bool(pictures))
        self.uncertainty.setEnabled({self._plain, f"{self._plain}_sigma"} <= pictures.keys())
        self.uncertainty.setChecked(bool(picture) and self._canvas.shown != self._plain)
        fixed = colours.fixed(picture.family) if picture else None
        self.fit_colours.setChecked(not fixed)
        self._limits_row.setVisible(bool(fixed))
        if picture and fixed:
            for line, end in zip((self.low, self.high), fixed, strict=True):
                line.setText(f"{end * picture.unit.factor:.5g}")
            self._unit.setText("" if picture.unit.text == "1" else picture.unit.text)
            self.everywhere.setChecked(picture.family in colours.shared)

    def _typed(self) -> None:
        if not ((picture := self._canvas.picture) and (self.low.isModified() or self.high.isModified())):
            return
        try:
            low, high = (float(line.text().replace(",", ".")) for line in (self.low, self.high))
        except ValueError:
            low = high = math.nan
        if -math.inf < low < high < math.inf:
            self._canvas.fix_colours(
                (low / picture.unit.factor, high / picture.unit.factor), self.everywhere.isChecked()
            )
            self._controller.say("")
        else:
            self._controller.say(
                "The colours have not changed. Type two numbers, the lower one first.", "warning"
            )
