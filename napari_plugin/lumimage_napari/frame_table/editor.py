"""The dialog: the cells, the ways to fill them, and saving."""

from functools import partial
from pathlib import Path
from typing import get_args

from qtpy.QtWidgets import (
    QDialog,
    QInputDialog,
    QLabel,
    QPushButton,
    QSizePolicy,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.frames import Kind
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.task_bar import TaskBar
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data import tables
from lumimage_napari.data.session import Opened, Request
from lumimage_napari.data.tables import Columns, Edited
from lumimage_napari.frame_table.cells import TableCells
from lumimage_napari.frame_table.sources import MeterLogForm, NamePattern
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.held import Held

_HELP = (
    "One row per frame. A dark has no bias and no light; suns is 0 for electroluminescence. "
    "Typing fills all selected cells, and you can paste from a spreadsheet."
)


def _start(opened: Opened) -> tuple[Edited, Path | None]:
    table = tables.table_file(opened)
    return tables.read_table(table) if table else tables.drafted(opened.request), tables.likely_log(
        opened.request
    )


class TableEditor(QDialog):
    def __init__(self, controller: Controller, parent: QWidget) -> None:
        super().__init__(parent)
        self._controller, self.worker = controller, Worker(self)
        self._request = Request(Path())
        self._held: Held | None = None
        self._first: Columns = {}
        self._filled: tuple[QWidget, Columns, Columns] | None = None
        """This holds the widget that last filled the table, and the table before and after it did."""
        self.setModal(True)
        self.resize(900, 620)
        self.table, self.names, self.log = TableCells(), NamePattern(), MeterLogForm()
        self.buttons = {kind: parts.button(kind, partial(self.table.mark, kind)) for kind in get_args(Kind)}
        kinds = parts.row(QLabel("Selected rows are:"), *self.buttons.values(), None)
        self.buttons |= {
            "files": parts.button(
                "Add files…", self._ask_files, "Such as darks or flats from another folder"
            ),
            "column": parts.button("Add column…", self._ask_column),
            "remove": parts.button("Remove rows", self.table.remove_rows, "The files themselves stay"),
            "undo": parts.button(
                "Undo the filling", self._undo, "Take back what the names or the log filled in"
            ),
            "close": parts.button("Discard", self.reject),
        }
        *_, files, column, remove, undo, close = self.buttons.values()
        self.bar = TaskBar("Save as a new file and use…", self.save, self.worker.cancel, undo, close)
        self.sources = QTabWidget()
        self.sources.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)
        by_hand = parts.column(parts.text(_HELP), parts.row(files, column, remove, None), None, margin=6)
        for title, tab in (
            ("By hand", by_hand),
            ("From the files' names", self.names),
            ("From a meter's log", self.log),
        ):
            self.sources.addTab(tab, title)
        layout = QVBoxLayout(self)
        for widget in (self.sources, kinds, self.table, self.bar):
            layout.addWidget(widget, int(widget is self.table))
        for button in self.findChildren(QPushButton):
            button.setAutoDefault(False)
        self.worker.failed.connect(lambda text: self.bar.say(text, "error"))
        self.worker.busy_changed.connect(self.bar.show_busy)
        self.sources.currentChanged.connect(lambda _: self.names.show_name(self.table.example_name()))
        self.names.changed.connect(self._use_pattern)
        self.log.asked.connect(self._use_log)

    def edit(self) -> None:
        held = self._held = self._controller.current
        assert held is not None
        self._request, self._first, self._filled = held.opened.request, {}, None
        self.setWindowTitle(f"Frame table of {held.name}")
        self.sources.setCurrentIndex(0)
        self.names.pattern.setText(held.opened.values.get("frames.pattern") or "")
        self._show(Edited({}, "Reading…"))
        opened = held.opened
        self.worker.start(lambda _: _start(opened), partial(self._started, opened))
        self.show()

    def reject(self) -> None:
        if self._cells() == self._first or dialogs.confirm(
            self, "Discard the changes to the table?", "Discard"
        ):
            self.worker.cancel()
            super().reject()

    def save(self) -> None:
        request, columns = self._request, self._cells()
        self.worker.start(lambda _: tables.tried(request, columns), lambda _: self._write(columns))

    def _cells(self) -> Columns:
        # This ends an edit that is still open.
        self.table.setCurrentCell(-1, -1)
        return self.table.columns()

    def _started(self, opened: Opened, found: tuple[Edited, Path | None]) -> None:
        (columns, note), log = found
        self.log.show_values(
            {**opened.values, "frames.log": opened.values.get("frames.log") or (log and str(log))},
            self._request.folder,
        )
        if log and not tables.table_file(opened):
            note += f" {log.name} looks like a meter's log, and can fill in the table."
            self.sources.setCurrentWidget(self.log)
        self._show(Edited(columns, note))
        self._first = self.table.columns()

    def _show(self, edited: Edited) -> None:
        self.table.show_columns(edited.columns)
        self.bar.say(edited.note)
        self.buttons["undo"].enabled = self._filled is not None

    def _unfilled_by(self, source: QWidget) -> Columns:
        """Return the table as it was before ``source`` filled it, unless cells were edited since."""
        now = self._cells()
        return self._filled[1] if self._filled and self._filled[::2] == (source, now) else now

    def _fill(self, source: QWidget, before: Columns, edited: Edited) -> None:
        self._filled = source, before, edited.columns
        self._show(edited)

    def _undo(self) -> None:
        if self._filled:
            before, self._filled = self._filled[1], None
            self._show(Edited(before))

    def _use_pattern(self, pattern: str) -> None:
        request = self._request.changed("frames.pattern", pattern or None)
        self.worker.start(
            lambda _: tables.drafted(request), partial(self._fill, self.names, self._unfilled_by(self.names))
        )

    def _use_log(self) -> None:
        work = partial(
            tables.joined, self._request, before := self._unfilled_by(self.log), dict(self.log.values)
        )
        self.worker.start(lambda _: work(), partial(self._fill, self.log, before))

    def _write(self, columns: Columns) -> None:
        assert self._held is not None
        name = "frames_edited.csv" if tables.table_file(self._held.opened) else "frames.csv"
        if path := dialogs.ask_new_file(
            self, "Save the frame table", self._request.folder / name, "CSV (*.csv)"
        ):
            try:
                write_csv(path, columns)
            except OSError as error:
                self.bar.say(f"{path} cannot be written ({error.strerror}). Choose another folder.", "error")
                return
            self.accept()
            self._held.change("frames.table", str(path), analyse=True)

    def _ask_files(self) -> None:
        self.table.add_files(dialogs.ask_files(self, "Add files", self._request.folder), self._request.folder)

    def _ask_column(self) -> None:
        name, accepted = QInputDialog.getItem(
            self, "Add column", "Quantity and unit:", [*tables.QUANTITIES, "page"]
        )
        if accepted and name.strip():
            self.table.column_of(name.strip())
