"""Where the conditions come from, if not from typing: the files' names, or a meter's log."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QLabel, QLineEdit, QWidget

from lumimage_napari.controls import parts
from lumimage_napari.controls.settings_form import SettingsForm
from lumimage_napari.data.tables import QUANTITIES, name_pieces, pattern_of

_ANYTHING = "anything"
_LOG = {"frames.log": "The log", "frames.log_join": "Join"}
_LOG_DETAILS = {
    "frames.units": "Units, if it states none",
    "frames.log_offset_s": "Its clock is ahead by (s)",
}


class NamePattern(QWidget):
    """Shows one file's name, with a list under each of its numbers to say which quantity that is."""

    changed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.meanings: list[QComboBox] = []
        self.pattern = QLineEdit(
            placeholderText="Say what each number is, or type a pattern such as *_{voltage_V}V.tif"
        )
        self.pattern.returnPressed.connect(lambda: self.changed.emit(self.pattern.text().strip()))
        self._pieces, self._name = [""], parts.row()
        self._name.layout().setSpacing(2)
        area = parts.scrolled(parts.row(self._name, None), sideways=True)
        area.setFixedHeight(62)
        parts.fill_with(
            self, area, parts.row(QLabel("Pattern"), self.pattern, stretch=self.pattern), margin=6
        )

    def show_name(self, name: str) -> None:
        if (pieces := name_pieces(name)) == self._pieces:
            return
        self._pieces, self.meanings, shown = pieces, [], []
        for place, piece in enumerate(pieces):
            below: QWidget = QLabel()
            if place % 2:
                self.meanings.append(below := QComboBox(maxVisibleItems=20))
                below.addItems([_ANYTHING, *QUANTITIES])
                below.activated.connect(self._chosen)
            label = parts.text(piece, bold=bool(place % 2))
            label.setWordWrap(False)
            label.setMinimumWidth(0)
            shown.append(parts.column(label, below, None))
            shown[-1].layout().setSpacing(0)
        parts.replace_children(self._name, shown)

    def _chosen(self) -> None:
        meanings = [box.currentText() if box.currentIndex() else "" for box in self.meanings]
        self.pattern.setText(pattern_of(self._pieces, meanings))
        self.changed.emit(self.pattern.text())


class MeterLogForm(QWidget):
    asked = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, Any] = {}
        self._folder = Path()
        self.forms = SettingsForm(_LOG, self._change), SettingsForm(_LOG_DETAILS, self._change)
        self.join = parts.button("Fill in the table from the log", self.asked.emit)
        forms = parts.row(*self.forms)
        for place, share in enumerate((3, 2)):
            forms.layout().setStretch(place, share)
        parts.fill_with(self, forms, parts.row(self.join, None), margin=6)

    def show_values(self, values: dict[str, Any], folder: Path) -> None:
        self.values, self._folder = {key: values.get(key) for key in (*_LOG, *_LOG_DETAILS)}, folder
        self.join.enabled = bool(self.values["frames.log"])
        for form in self.forms:
            form.show_values(self.values, folder)

    def _change(self, key: str, value: Any) -> None:
        self.show_values({**self.values, key: value}, self._folder)
        if self.join.enabled:
            self.asked.emit()
