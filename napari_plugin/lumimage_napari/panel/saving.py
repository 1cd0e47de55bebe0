"""Asking where to save, and writing off the GUI thread."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from lumimage.compute.execution import Progress
from lumimage_napari.controls import parts
from lumimage_napari.panel.controller import Controller


class Saver:
    def __init__(self, controller: Controller, parent: QWidget) -> None:
        self._controller, self._parent = controller, parent
        self._folder: Path | None = None

    def proposal(self, name: str) -> Path:
        """Named after the measurement; where the last file went, or else in the working folder."""
        opened = self._controller.opened
        return (self._folder or Path.cwd()) / f"{opened.request.path.stem if opened else 'lumimage'}_{name}"

    def is_free(self) -> bool:
        if busy := self._controller.worker.busy:
            self._controller.say("Wait until the work in hand is done, or cancel it.", "warning")
        return not busy

    def ask(self, name: str, kinds: str) -> Path | None:
        return (
            parts.ask_new_file(self._parent, "Save", self.proposal(name), kinds) if self.is_free() else None
        )

    def write(
        self, path: Path, work: Callable[[Progress], Any], then: Callable[[], None] | None = None
    ) -> None:
        def done(_: Any) -> None:
            self._folder = path.parent
            self._controller.say(f"Saved {path.name} in {path.parent}.")
            if then:
                then()

        self._controller.save(path.name, work, done)

    def save(self, name: str, kinds: str, write: Callable[[Path], None]) -> None:
        if path := self.ask(name, kinds):
            self.write(path, lambda _: write(path))
