"""Reading the conditions from the files' names."""

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QLabel, QLineEdit, QWidget

from lumimage_napari.controls import parts
from lumimage_napari.data.tables import QUANTITIES, name_pieces, pattern_of

_ANYTHING = "anything"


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
