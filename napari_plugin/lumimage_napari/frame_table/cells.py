"""The cells of a frame table, which behave like a spreadsheet's."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QBrush, QColor, QKeySequence, QShortcut
from qtpy.QtWidgets import QApplication, QTableWidget, QTableWidgetItem

from lumimage.io.frames.columns import field_of
from lumimage.io.frames.file_names import natural_key
from lumimage.io.frames.unfilled import UNFILLED
from lumimage.io.tables.headers import parse_header
from lumimage_napari.controls import parts
from lumimage_napari.data.tables import Columns
from lumimage_napari.data.words import with_decimal_point

_JOINED = "With the log"


def _sort_key(cell: str) -> tuple[float, object]:
    try:
        return float(cell), natural_key("")
    except ValueError:
        return math.inf, natural_key(cell)


class TableCells(QTableWidget):
    """The table's own cells, and a last column that only shows what the meter's log makes of each row."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.verticalHeader().setDefaultSectionSize(24)
        self.horizontalHeader().setDefaultSectionSize(92)
        self.horizontalHeader().setStretchLastSection(True)
        self.itemChanged.connect(self._spread)
        QShortcut(QKeySequence.StandardKey.Paste, self).activated.connect(self.paste)
        QShortcut(QKeySequence.StandardKey.Delete, self).activated.connect(partial(self._set_selected, ""))

    def show_columns(self, columns: Columns) -> None:
        self.blockSignals(True)
        parts.fill(self, {**columns, _JOINED: []})
        self.blockSignals(False)
        for across, cells in enumerate(columns.values()):
            for row in (row for row, cell in enumerate(cells) if cell == UNFILLED):
                self._set(row, across, UNFILLED)
        self._number_rows()
        self.setColumnWidth(0, min(max(self.sizeHintForColumn(0) + 16, 160), 380))
        self.show_logged({})
        self.edited.emit()

    def show_logged(self, texts: Mapping[int, str]) -> None:
        self.blockSignals(True)
        for row in range(self.rowCount()):
            item = QTableWidgetItem(texts.get(row, ""))
            item.setFlags(Qt.ItemFlag.ItemIsEnabled)
            self.setItem(row, self.columnCount() - 1, item)
        self.blockSignals(False)
        for across in range(self.columnCount()):
            self.setColumnHidden(across, across == self.columnCount() - 1 and not texts)

    def go_to_unfilled(self) -> None:
        if items := self.findItems(UNFILLED, Qt.MatchFlag.MatchExactly):
            self.setCurrentItem(items[0])
            self.setFocus()

    def move_rows(self, step: int) -> None:
        """Move the selected rows up (-1) or down (1) by one place."""
        rows, order = self.selected_rows(), list(range(self.rowCount()))
        if rows and rows[0] + step >= 0 and rows[-1] + step < len(order):
            for row in rows[::-step]:
                order[row], order[row + step] = order[row + step], order[row]
            self._reorder(order)
            for row in rows:
                for across in range(len(self._headers())):
                    if item := self.item(row + step, across):
                        item.setSelected(True)

    def sort_rows(self) -> None:
        """Sort by the current cell's column, or the other way round if it is sorted. Equal rows keep their order."""
        across, row = max(self.currentColumn(), 0), max(self.currentRow(), 0)
        if columns := list(self.columns().values())[across:]:
            keys, rows = list(map(_sort_key, columns[0])), range(self.rowCount())
            self._reorder(sorted(rows, key=keys.__getitem__, reverse=keys == sorted(keys)))
            self.setCurrentCell(row, across)

    def _reorder(self, order: Sequence[int]) -> None:
        self.show_columns({header: [cells[row] for row in order] for header, cells in self.columns().items()})

    def example_name(self) -> str:
        """Return the file name in the first selected row, or else that of the first signal frame."""
        columns = {field_of(parse_header(header)): cells for header, cells in self.columns().items()}
        signals = [row for row, kind in enumerate(columns.get("kind", ())) if kind == "signal"]
        names = columns.get("file")
        return names[(*self.selected_rows(), *signals, 0)[0]] if names else ""

    def columns(self) -> Columns:
        rows = range(self.rowCount())
        return {
            header: [item.text().strip() if (item := self.item(row, across)) else "" for row in rows]
            for across, header in enumerate(self._headers())
        }

    def mark(self, kind: str) -> None:
        """Set the selected rows' kind, and empty the unfilled cells that this kind does not need."""
        needed = ("exposure_s", *["suns"] * (kind == "blank"))
        rows, across = self.selected_rows(), self.column_of("kind")
        for row in rows:
            self._set(row, across, kind)
            for other, header in enumerate(self._headers()):
                unfilled = (item := self.item(row, other)) and item.text() == UNFILLED
                if unfilled and kind != "signal" and field_of(parse_header(header)) not in needed:
                    self._set(row, other, "")

    def add_files(self, files: Sequence[Path], folder: Path) -> None:
        across = self.column_of("file")
        for file in files:
            self.insertRow(row := self.rowCount())
            self._set(
                row, across, (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
            )
        self._number_rows()
        self.scrollToBottom()

    def remove_rows(self) -> None:
        for row in reversed(self.selected_rows()):
            self.removeRow(row)
        self._number_rows()
        self.edited.emit()

    def paste(self) -> None:
        lines = [line.split("\t") for line in QApplication.clipboard().text().splitlines()]
        if not (lines and (selected := self.selectedIndexes())):
            return
        if len(lines) == len(lines[0]) == 1:
            self._set_selected(lines[0][0])
            return
        top, left = min(index.row() for index in selected), min(index.column() for index in selected)
        for row, cells in zip(range(top, self.rowCount()), lines, strict=False):
            for across, cell in zip(range(left, len(self._headers())), cells, strict=False):
                self._set(row, across, cell)

    def _number_rows(self) -> None:
        """Number the rows as the lines of the file, which is how messages count them."""
        self.setVerticalHeaderLabels([str(row + 2) for row in range(self.rowCount())])

    def _headers(self) -> list[str]:
        items = map(self.horizontalHeaderItem, range(self.columnCount() - 1))
        return [item.text() if item else "" for item in items]

    def column_of(self, name: str) -> int:
        """Return the column of that name or meaning, and add it if there is none."""
        for across, header in enumerate(self._headers()):
            if name in (header, field_of(parse_header(header))):
                return across
        self.insertColumn(across := len(self._headers()))
        self.setHorizontalHeaderItem(across, QTableWidgetItem(name))
        return across

    def selected_rows(self) -> list[int]:
        return sorted({index.row() for index in self.selectedIndexes()})

    def _set(self, row: int, across: int, cell: str) -> None:
        self.blockSignals(True)
        if (item := self.item(row, across)) is None:
            self.setItem(row, across, item := QTableWidgetItem())
        is_number = field_of(parse_header(self._headers()[across])) not in ("file", "point")
        item.setText(with_decimal_point(cell) if is_number else cell)
        item.setBackground(QColor(parts.LEVEL_COLOURS["warning"]) if cell == UNFILLED else QBrush())
        self.blockSignals(False)
        self.edited.emit()

    def _set_selected(self, cell: str) -> None:
        for index in self.selectedIndexes():
            self._set(index.row(), index.column(), cell)

    def _spread(self, item: QTableWidgetItem) -> None:
        across, cell = item.column(), item.text()
        others = self.selectedIndexes() if item.isSelected() else []
        for row in {item.row(), *(index.row() for index in others if index.column() == across)}:
            self._set(row, across, cell)
