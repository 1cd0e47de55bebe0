"""Naming regions, saving them, and using them on another measurement."""

from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QMenu, QPushButton

from lumimage import InputError
from lumimage.regions.files import Marks, read_marks, write_marks
from lumimage_napari.controls import dialogs
from lumimage_napari.workspace.controller import Controller
from lumimage_napari.workspace.saving import Saver


class RegionMenu(QPushButton):
    def __init__(self, controller: Controller, saver: Saver) -> None:
        super().__init__("Regions")
        self._controller, self._drawing, self._saver = controller, controller.drawing, saver
        self.entries = QMenu(self)
        self.entries.aboutToShow.connect(self._fill)
        self.setMenu(self.entries)

    def _fill(self) -> None:
        self.entries.clear()
        marks = self._drawing.marks
        self.entries.addAction("Rename…", self._rename).setEnabled(bool(self._drawing.names()))
        self.entries.addAction("Save…", self._save).setEnabled(bool(marks.all))
        self.entries.addAction("Load…", self._load)
        for held in self._controller.held:
            if held is not self._controller.current and held.marks.all:
                self.entries.addAction(f"Take those of {held.name}", partial(self._add, held.marks))
        self.entries.addSeparator()
        self.entries.addAction("Remove all", self._clear).setEnabled(bool(marks.all))

    def _rename(self) -> None:
        if names := dialogs.ask_texts(self, "Names of the regions", self._drawing.names()):
            self._drawing.rename(names)

    def _save(self) -> None:
        held, marks = self._controller.current, self._drawing.marks
        if held and (path := self._saver.ask("regions.json", "Regions (*.json)")):
            self._saver.write(
                path, lambda _: write_marks(path, marks), partial(setattr, held, "saved_marks", marks)
            )

    def _load(self) -> None:
        if path := dialogs.ask_file(self, "Load regions", self._saver.folder or Path.cwd()):
            try:
                self._add(read_marks(path))
            except (InputError, OSError) as error:
                self._controller.complain(str(error))

    def _add(self, marks: Marks) -> None:
        """Add regions and lines to those that are marked already."""
        own = self._drawing.marks
        self._drawing.restore(Marks(own.shape, (*own.regions, *marks.regions), (*own.lines, *marks.lines)))
        if misfit := marks.misfit(own.shape):
            self._controller.say(f"{misfit} Move them into place.", "warning")
        else:
            self._controller.say(
                "The regions lie on the same pixels as before. Check that the sample does too."
            )

    def _clear(self) -> None:
        held = self._controller.current
        at_stake = held and held.has_unsaved_regions
        if not at_stake or dialogs.confirm(
            self, "Remove all regions and lines? They are not saved.", "Remove"
        ):
            self._drawing.restore(Marks())
