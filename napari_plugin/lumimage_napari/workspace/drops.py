"""Opening what is dropped on the window."""

from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QEvent, QObject

from lumimage_napari.data.session import Request
from lumimage_napari.data.stacks import name_of, open_paths

_DRAGS = (QEvent.Type.DragEnter, QEvent.Type.DragMove, QEvent.Type.Drop)


class Drops(QObject):
    """An event filter. On the canvas it takes ``only_folders`` and settings, and spares the choice of a reader."""

    def __init__(self, bench: Any, only_folders: bool = False) -> None:
        super().__init__(bench)
        self._bench, self._only_folders = bench, only_folders

    def eventFilter(self, _: QObject, event: Any) -> bool:
        if event.type() not in _DRAGS:
            return False
        paths = [Path(url.toLocalFile()).resolve() for url in event.mimeData().urls() if url.isLocalFile()]
        if not paths or (self._only_folders and not self._are_ours(paths)):
            return False
        event.acceptProposedAction()
        if event.type() == QEvent.Type.Drop:
            self._bench.open_job("Analysis")
            if paths[1:] and all(path.is_file() for path in paths):
                self._bench.controller.open_by(partial(open_paths, paths), name_of(paths))
            else:
                for path in paths:
                    self._bench.controller.open(Request(path))
        return True

    def _are_ours(self, paths: list[Path]) -> bool:
        in_use = any(holder.isVisible() for holder in self._bench.docks.values())
        return in_use and all(
            path.suffix != ".zarr" if path.is_dir() else path.suffix == ".toml" for path in paths
        )
