"""The window in which a frame table is edited or first made."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import get_args

from qtpy.QtGui import QBrush, QColor, QKeySequence, QShortcut
from qtpy.QtWidgets import (
    QApplication,
    QDialog,
    QFileDialog,
    QInputDialog,
    QLabel,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from lumimage import InputError
from lumimage.io.folder import folder_settings
from lumimage.io.frames.columns import field_of
from lumimage.io.frames.draft import draft_frame_table
from lumimage.io.frames.rows import UNFILLED
from lumimage.io.frames.table import find_frame_table, read_frame_columns
from lumimage.io.tables.csv_writer import write_csv
from lumimage.io.tables.headers import parse_header
from lumimage.model.findings import Findings
from lumimage.model.frames import Kind
from lumimage.settings import Settings
from lumimage_napari.controls import parts
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data.session import Request
from lumimage_napari.panel.controller import Controller

Columns = dict[str, list[str]]

_HELP = (
    "One row per frame. A dark has no bias and no light; suns is 0 for electroluminescence. "
    "Typing fills all selected cells, and you can paste from a spreadsheet."
)


def _columns_to_edit(request: Request, table: Path | None) -> tuple[Columns, str]:
    if table:
        return read_frame_columns(table), ""
    findings = Findings()
    settings, _ = folder_settings(request.folder, request.settings, request.overrides)
    columns = draft_frame_table(request.folder, settings, findings)
    notes = [
        "Drafted from the files' names and headers. Check it, and add the conditions that they do not state."
    ]
    notes += [f"Each {UNFILLED} must be filled in."] * any(UNFILLED in cells for cells in columns.values())
    return columns, " ".join(notes + [notice.message for notice in findings.warnings[:2]])


def _fault(request: Request, columns: Columns) -> str | None:
    """What the core says against the table, before any file is written."""
    with tempfile.TemporaryDirectory() as scratch:
        write_csv(trial := Path(scratch).resolve() / "frames.csv", columns)
        try:
            request.changed("frames.table", str(trial)).open()
        except InputError as error:
            return str(error).replace(str(trial), "The table")
    return None


class TableEditor(QDialog):
    def __init__(self, controller: Controller, parent: QWidget) -> None:
        super().__init__(parent)
        self._controller, self.worker = controller, Worker(self)
        self._request = Request(Path())
        self.setWindowTitle("Frame table")
        self.setModal(True)
        self.resize(820, 620)
        self.table, self.message = QTableWidget(), parts.text()
        self.table.verticalHeader().setDefaultSectionSize(24)
        self.table.horizontalHeader().setDefaultSectionSize(120)
        self.table.itemChanged.connect(self._spread)
        QShortcut(QKeySequence.StandardKey.Paste, self.table).activated.connect(self.paste)
        QShortcut(QKeySequence.StandardKey.Delete, self.table).activated.connect(
            partial(self._set_selected, "")
        )
        self.buttons = {kind: parts.button(kind, partial(self.mark, kind)) for kind in get_args(Kind)}
        self.buttons |= {
            "files": parts.button(
                "Add files…", self._ask_files, "Such as darks or flats from another folder"
            ),
            "column": parts.button("Add column…", self._ask_column),
            "remove": parts.button("Remove rows", self.remove_rows, "The files themselves stay"),
            "close": parts.button("Discard", self.reject),
            "save": parts.button("Save as a new file and use…", self.save),
        }
        *kinds, files, column, remove, close, save = self.buttons.values()
        for made in self.buttons.values():
            made.native.setAutoDefault(False)
        layout = QVBoxLayout(self)
        layout.addWidget(parts.text(_HELP))
        layout.addWidget(parts.row(QLabel("Selected rows are:"), *kinds, None, files, column, remove))
        layout.addWidget(self.table, 1)
        layout.addWidget(self.message)
        layout.addWidget(parts.row(None, close, save))
        self.worker.failed.connect(self._complain)
        self.rejected.connect(self.worker.cancel)

    def table_file(self) -> Path | None:
        opened = self._controller.opened
        if opened is None or not opened.request.path.is_dir():
            return None
        named = opened.values.get("frames.table")
        return opened.request.path / named if named else find_frame_table(opened.request.path, Settings())

    def edit(self) -> None:
        assert self._controller.opened is not None
        request = self._request = self._controller.opened.request
        table = self.table_file()
        self._loaded(({}, "Reading…"))
        self.worker.start(lambda _: _columns_to_edit(request, table), self._loaded)
        self.show()

    def columns(self) -> Columns:
        rows = range(self.table.rowCount())
        return {
            header: [item.text().strip() if (item := self.table.item(row, across)) else "" for row in rows]
            for across, header in enumerate(self._headers())
        }

    def mark(self, kind: str) -> None:
        """Darks and flats are taken with no bias and no light, so what was left to fill in goes."""
        rows, across = self._selected_rows(), self._column("kind")
        for row in rows:
            self._set(row, across, kind)
            for other, header in enumerate(self._headers()):
                unfilled = (item := self.table.item(row, other)) and item.text() == UNFILLED
                if unfilled and kind != "signal" and field_of(parse_header(header)) != "exposure_s":
                    self._set(row, other, "")

    def add_files(self, files: Sequence[Path]) -> None:
        folder, across = self._request.folder, self._column("file")
        for file in files:
            self.table.insertRow(row := self.table.rowCount())
            self._set(
                row, across, (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()
            )
        self._number_rows()
        self.table.scrollToBottom()

    def remove_rows(self) -> None:
        for row in reversed(self._selected_rows()):
            self.table.removeRow(row)
        self._number_rows()

    def paste(self) -> None:
        lines = [line.split("\t") for line in QApplication.clipboard().text().splitlines()]
        if not (lines and (selected := self.table.selectedIndexes())):
            return
        if len(lines) == len(lines[0]) == 1:
            self._set_selected(lines[0][0])
            return
        top, left = min(index.row() for index in selected), min(index.column() for index in selected)
        for row, cells in zip(range(top, self.table.rowCount()), lines, strict=False):
            for across, cell in zip(range(left, self.table.columnCount()), cells, strict=False):
                self._set(row, across, cell)

    def save(self) -> None:
        # This ends an edit that is still open.
        self.table.setCurrentCell(-1, -1)
        request, columns = self._request, self.columns()
        self.worker.start(lambda _: _fault(request, columns), partial(self._checked, columns))

    def _checked(self, columns: Columns, fault: str | None) -> None:
        if fault:
            self._complain(fault)
            return
        proposal = self._request.folder / ("frames_edited.csv" if self.table_file() else "frames.csv")
        if path := parts.ask_new_file(self, "Save the frame table", proposal, "CSV (*.csv)"):
            try:
                write_csv(path, columns)
            except OSError as error:
                self._complain(f"{path} cannot be written ({error.strerror}). Choose another folder.")
                return
            self.accept()
            self._controller.change("frames.table", str(path), analyse=True)

    def _loaded(self, found: tuple[Columns, str]) -> None:
        columns, note = found
        self.table.blockSignals(True)
        parts.fill(self.table, columns)
        self.table.blockSignals(False)
        for across, cells in enumerate(columns.values()):
            for row in (row for row, cell in enumerate(cells) if cell == UNFILLED):
                self._set(row, across, UNFILLED)
        self._number_rows()
        self.table.setColumnWidth(0, min(max(self.table.sizeHintForColumn(0) + 16, 160), 380))
        self.message.setStyleSheet("")
        self.message.setText(note)

    def _complain(self, text: str) -> None:
        self.message.setStyleSheet(f"color: {parts.LEVEL_COLOURS['error']}")
        self.message.setText(text)

    def _number_rows(self) -> None:
        """As the lines of the file, which is how messages count them."""
        self.table.setVerticalHeaderLabels([str(row + 2) for row in range(self.table.rowCount())])

    def _headers(self) -> list[str]:
        items = map(self.table.horizontalHeaderItem, range(self.table.columnCount()))
        return [item.text() if item else "" for item in items]

    def _column(self, name: str) -> int:
        """The column of that name or meaning, which is added if there is none."""
        for across, header in enumerate(self._headers()):
            if name in (header, field_of(parse_header(header))):
                return across
        self.table.insertColumn(across := self.table.columnCount())
        self.table.setHorizontalHeaderItem(across, QTableWidgetItem(name))
        return across

    def _selected_rows(self) -> list[int]:
        return sorted({index.row() for index in self.table.selectedIndexes()})

    def _set(self, row: int, across: int, cell: str) -> None:
        self.table.blockSignals(True)
        if (item := self.table.item(row, across)) is None:
            self.table.setItem(row, across, item := QTableWidgetItem())
        item.setText(cell)
        item.setBackground(QColor(parts.LEVEL_COLOURS["warning"]) if cell == UNFILLED else QBrush())
        self.table.blockSignals(False)

    def _set_selected(self, cell: str) -> None:
        for index in self.table.selectedIndexes():
            self._set(index.row(), index.column(), cell)

    def _spread(self, item: QTableWidgetItem) -> None:
        across, cell = item.column(), item.text()
        others = self.table.selectedIndexes() if item.isSelected() else []
        for row in {item.row(), *(index.row() for index in others if index.column() == across)}:
            self._set(row, across, cell)

    def _ask_files(self) -> None:
        names, _ = QFileDialog.getOpenFileNames(self, "Add files", str(self._request.folder))
        self.add_files([Path(name) for name in names])

    def _ask_column(self) -> None:
        usual = [
            "temperature_K",
            "current_mA",
            "current_A",
            "current_mA_cm2",
            "voltage_V",
            "suns",
            "exposure_s",
            "page",
        ]
        name, accepted = QInputDialog.getItem(self, "Add column", "Quantity and unit:", usual)
        if accepted and name.strip():
            self._column(name.strip())
