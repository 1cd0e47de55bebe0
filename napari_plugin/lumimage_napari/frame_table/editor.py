"""The one dialog between a raw folder and its maps: the frame table, the meter's log, and the sample."""

import os
from functools import partial
from pathlib import Path
from typing import Any, get_args

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QDialog, QInputDialog, QLabel, QPushButton, QWidget

from lumimage.io.frames.table import read_frame_columns
from lumimage.model.frames import Kind
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.controls.settings_form import SettingsForm
from lumimage_napari.controls.task_bar import TaskBar
from lumimage_napari.controls.worker import Worker
from lumimage_napari.data import setups, tables
from lumimage_napari.data.session import Opened, Request
from lumimage_napari.data.tables import Checked, Columns, Edited
from lumimage_napari.data.words import plain
from lumimage_napari.frame_table.cells import TableCells
from lumimage_napari.frame_table.names import NamePattern
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.held import Held

_HELP = "A dark has no bias and no light; suns is 0 for EL. Typing or pasting fills all selected cells."
_SETTLE_MS = 150


def _start(opened: Opened) -> tuple[Edited, Request]:
    request = opened.request
    if table := tables.table_file(opened):
        return Edited(read_frame_columns(table)), request
    log = None if opened.values.get("frames.log") else tables.likely_log(request)
    return tables.drafted(request), request.changed("frames.log", str(log)) if log else request


class TableEditor(QDialog):
    """Checks the table after each edit. It opens by itself for a folder that has none."""

    def __init__(self, controller: Controller, parent: QWidget) -> None:
        super().__init__(parent)
        self._controller, self.worker, self.checker = controller, Worker(self), Worker(self)
        self._request = Request(Path())
        self._values: dict[str, Any] = {}
        self._held: Held | None = None
        self._first: Columns = {}
        self._drafted: Columns = {}
        self._checked = Checked("")
        self.timer = QTimer(self, singleShot=True, interval=_SETTLE_MS)
        self.table, self.names, self._origin = TableCells(), NamePattern(), parts.note()
        self.log = SettingsForm(["frames.log"], self._change)
        self.log_details = SettingsForm(
            ["frames.log_join", "frames.units", "frames.log_offset_s"], self._change
        )
        self.sample = SettingsForm(
            ["sample.temperature_K", "sample.area_cm2", "sample.pixel_size_um"], self._change
        )
        self.forms = self.log, self.log_details, self.sample
        self.keep = QCheckBox("Keep this set-up in the folder")
        self.keep.setToolTip("As a frame table and lumimage.toml. Unticked, nothing is written to the folder")
        self.cure, self.close_button = parts.button("", self._cure), parts.button("Close", self.reject)
        self.bar = TaskBar("Analyse", self.save, self.worker.cancel, self.cure, self.keep, self.close_button)
        self._lay_out()
        self.setModal(True)
        self.resize(960, 660)
        for worker in (self.worker, self.checker):
            worker.failed.connect(partial(self.bar.say, level="error"))
        self.worker.busy_changed.connect(self.bar.show_busy)
        self.timer.timeout.connect(self._check)
        self.table.edited.connect(self._outdate)
        self.table.itemSelectionChanged.connect(lambda: self.names.show_name(self.table.example_name()))
        self.names.changed.connect(self._use_pattern)
        controller.held_changed.connect(self._offer)

    def _lay_out(self) -> None:
        table = self.table
        kinds = {kind: parts.button(kind, partial(table.mark, kind)) for kind in get_args(Kind)}
        tools = {
            "up": parts.button("Move up", partial(table.move_rows, -1)),
            "down": parts.button("Move down", partial(table.move_rows, 1)),
            "sort": parts.button("Sort", table.sort_rows, "By the selected cell's column. Again, to reverse"),
            "remove": parts.button("Remove rows", table.remove_rows, "The files themselves stay"),
            "files": parts.button("Add files…", self._ask_files, "Such as darks from another folder"),
            "column": parts.button("Add column…", self._ask_column),
        }
        self.buttons = kinds | tools
        details = parts.folded("If it does not join", self.log_details)
        below = parts.row(
            parts.column(parts.text("2. The meter's log", bold=True), self.log, details, None),
            parts.column(parts.text("3. The sample", bold=True), self.sample, None),
        )
        below.layout().setSpacing(24)
        for place in (0, 1):
            below.layout().setStretch(place, 1)
        parts.fill_with(
            self,
            parts.text("1. The frames", bold=True),
            self._origin,
            table,
            parts.row(QLabel("Selected rows are:"), *kinds.values(), None),
            parts.row(*tools.values(), None),
            parts.folded("Read the conditions from the files' names", self.names),
            below,
            self.bar,
            stretch=table,
            margin=10,
        )
        for button in self.findChildren(QPushButton):
            button.setAutoDefault(False)

    def edit(self, held: Held | None = None) -> None:
        held = self._held = held or self._controller.current
        assert held is not None
        opened, folder, held.asks_for_table = held.opened, held.opened.request.folder, False
        self.setWindowTitle(f"Set up {held.name}")
        self.names.pattern.setText(opened.values.get("frames.pattern") or "")
        self.keep.setEnabled(os.access(folder, os.W_OK))
        self.keep.setChecked(self.keep.isEnabled() and held.is_whole and not setups.has_own_settings(folder))
        self._started((Edited({}), opened.request))
        self._show_check(Checked("Reading…"))
        self.worker.start(lambda _: _start(opened), self._started)
        self.show()

    def reject(self) -> None:
        if self._cells() == self._first or dialogs.confirm(
            self, "Discard the changes to the table?", "Discard"
        ):
            self.done(QDialog.DialogCode.Rejected)

    def done(self, outcome: int) -> None:
        self.timer.stop()
        for worker in (self.worker, self.checker):
            worker.cancel()
        super().done(outcome)
        self._offer()

    def save(self) -> None:
        for form in self.forms:
            form.commit()
        request, columns = self._request, self._cells()
        self.timer.stop()
        self.checker.cancel()
        self.worker.start(lambda _: tables.checked(request, columns), partial(self._use, request, columns))

    def _offer(self) -> None:
        waiting = [held for held in self._controller.held if held.asks_for_table]
        if waiting and not self.isVisible():
            self.edit(waiting[0])

    def _cells(self) -> Columns:
        # This ends an edit that is still open.
        self.table.setCurrentCell(-1, -1)
        return self.table.columns()

    def _started(self, found: tuple[Edited, Request]) -> None:
        self._request, self._values = found[1], found[1].values()
        self._show_values()
        self._show(found[0])
        self._first = self.table.columns()
        if not self._values.get("sample.area_cm2"):
            self.sample.editors["sample.area_cm2"].native.setFocus()

    def _show(self, edited: Edited) -> None:
        self.table.show_columns(edited.columns)
        self._drafted = self.table.columns()
        self.names.show_name(self.table.example_name())
        self._origin.setText(plain(f"{edited.note} {_HELP}".strip()))

    def _show_values(self) -> None:
        for form in self.forms:
            form.show_values(self._values, self._request.folder)

    def _change(self, key: str, value: Any) -> None:
        self._request, self._values[key] = self._request.changed(key, value), value
        self._show_values()
        self._outdate()

    def _outdate(self) -> None:
        self.checker.cancel()
        self.timer.start()

    def _check(self) -> None:
        if columns := self.table.columns():
            request = self._request
            self.checker.start(lambda _: tables.checked(request, columns), self._show_check)

    def _show_check(self, checked: Checked) -> None:
        self._checked = checked
        self.table.show_logged(checked.logged)
        self.bar.say(checked.note, checked.level)
        self.bar.message.setToolTip(parts.tip(checked.details))
        self.cure.text = checked.cure or "Why?"
        self.cure.native.setVisible(checked.level == "error" and checked.details != checked.note)

    def _cure(self) -> None:
        if not self._checked.cure:
            self.bar.say(self._checked.details, "error")
        elif not self._checked.changes:
            self.table.go_to_unfilled()
        for key, value in self._checked.changes.items():
            self._change(key, value)

    def _use_pattern(self, pattern: str) -> None:
        question = "Draft the table afresh, and lose what you changed in it?"
        if self._cells() == self._drafted or dialogs.confirm(self, question, "Draft it afresh"):
            request = self._request.changed("frames.pattern", pattern or None)
            self.worker.start(lambda _: tables.drafted(request), self._show)

    def _use(self, request: Request, columns: Columns, checked: Checked) -> None:
        held = self._held
        assert held is not None
        self._show_check(checked)
        if checked.level == "error":
            return
        try:
            if columns != self._first or not tables.table_file(held.opened):
                request = setups.with_table(request, columns)
            if self.keep.isChecked():
                request = setups.keep_in_folder(request)
            elif held.is_whole:
                setups.keep_aside(request)
        except OSError as error:
            self.bar.say(f"{error.filename} cannot be written: untick “{self.keep.text()}”.", "error")
            return
        if held in self._controller.held:
            held.shows_pair = not held.run
            held.use(request, analyse=True)
        else:
            self._controller.open(request)
        self.accept()

    def _ask_files(self) -> None:
        self.table.add_files(dialogs.ask_files(self, "Add files", self._request.folder), self._request.folder)

    def _ask_column(self) -> None:
        name, accepted = QInputDialog.getItem(
            self, "Add column", "Quantity and unit:", [*tables.QUANTITIES, "page"]
        )
        if accepted and name.strip():
            self.table.column_of(name.strip())
