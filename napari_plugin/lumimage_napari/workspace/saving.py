"""Asking where to save, and writing off the GUI thread."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QApplication

from lumimage_napari.controls import dialogs
from lumimage_napari.controls.worker import Reporter
from lumimage_napari.data.recipes import file_name
from lumimage_napari.data.session import cache_folder
from lumimage_napari.workspace.controller import Controller


class Saver:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self.folder: Path | None = None
        """The last file was saved in this folder."""

    def proposal(self, name: str, of_sample: bool = True) -> Path:
        """Propose a path named after the measurement, in the folder last saved to or else beside the frames."""
        held = self._controller.current
        beside = Path.cwd()
        if (
            held
            and not held.opened.is_comparison
            and not held.opened.request.path.is_relative_to(cache_folder())
        ):
            # Among the frames, a picture could be taken for one.
            beside = held.opened.request.folder.parent
        return (self.folder or beside) / (f"{file_name(held.name)}_{name}" if held and of_sample else name)

    def ask(self, name: str, kinds: str) -> Path | None:
        if not self._controller.is_free():
            return None
        return dialogs.ask_new_file(QApplication.activeWindow(), "Save", self.proposal(name), kinds)

    def write(
        self, path: Path, work: Callable[[Reporter], Any], then: Callable[[], None] | None = None
    ) -> None:
        held = self._controller.current
        assert held is not None

        def done(_: Any) -> None:
            self.folder = path.parent
            held.say(f"Saved {path.name} in {path.parent}.")
            if then:
                then()

        held.follow(False)
        held.start(f"Saving {path.name}", work, done)

    def save(self, name: str, kinds: str, write: Callable[[Path], None]) -> None:
        if path := self.ask(name, kinds):
            self.write(path, lambda _: write(path))
