"""Questions to the user."""

from collections.abc import Sequence
from pathlib import Path

from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QLineEdit,
    QMessageBox,
    QVBoxLayout,
    QWidget,
)

from lumimage_napari.data.recipes import unused
from lumimage_napari.data.session import results_folder


def confirm(parent: QWidget | None, question: str, going_ahead: str) -> bool:
    """Ask whether to go ahead with something that loses work. Enter and Escape both decline."""
    box = QMessageBox(QMessageBox.Icon.Warning, "lumimage", question, parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    ahead = box.addButton(going_ahead, QMessageBox.ButtonRole.DestructiveRole)
    box.setDefaultButton(box.addButton(QMessageBox.StandardButton.Cancel))
    box.exec()
    box.deleteLater()
    return box.clickedButton() == ahead


def ask_texts(parent: QWidget, title: str, texts: Sequence[str]) -> list[str] | None:
    """Let the user edit each text on a line of its own. Return None if the user cancels."""
    dialog, lines = QDialog(parent), [QLineEdit(text) for text in texts]
    dialog.setWindowTitle(title)
    dialog.setMinimumWidth(300)
    buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Ok | QDialogButtonBox.StandardButton.Cancel)
    buttons.accepted.connect(dialog.accept)
    buttons.rejected.connect(dialog.reject)
    layout = QVBoxLayout(dialog)
    for widget in (*lines, buttons):
        layout.addWidget(widget)
    accepted = dialog.exec()
    dialog.deleteLater()
    return [line.text() for line in lines] if accepted else None


def ask_files(parent: QWidget | None, title: str, start: Path | None = None) -> list[Path]:
    return [Path(name) for name in QFileDialog.getOpenFileNames(parent, title, str(start or ""))[0]]


def ask_folder(parent: QWidget | None, title: str, start: Path | None = None) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, str(start or ""))
    return Path(name) if name else None


def ask_file(parent: QWidget | None, title: str, start: Path | None = None) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, str(start or ""))
    return Path(name) if name else None


def ask_new_file(parent: QWidget | None, title: str, proposal: Path, kinds: str) -> Path | None:
    """Ask for a file to write, proposing a free name. The dialog itself asks before a file is replaced."""
    name, kind = QFileDialog.getSaveFileName(parent, title, str(unused(proposal)), kinds)
    if not name:
        return None
    if f"*{Path(name).suffix.lower()})" in kinds:
        return Path(name)
    return unused(Path(name + (kind.rpartition("*")[2].rstrip(")") or proposal.suffix)))


def ask_results_folder(parent: QWidget, proposal: Path) -> Path | None:
    """Ask where to save results. A folder that is not empty gets a new one inside, so nothing is replaced."""
    if not (chosen := ask_folder(parent, "Where to save", proposal.parent)):
        return None
    chosen = chosen.parent if results_folder(chosen) else chosen
    return unused(chosen / proposal.name) if any(chosen.iterdir()) else chosen


def browse(page: Path) -> str | None:
    """Open a page in the web browser, or say why not."""
    opened = QDesktopServices.openUrl(QUrl.fromLocalFile(str(page)))
    return None if opened else f"No web browser opened. The page is {page}."
