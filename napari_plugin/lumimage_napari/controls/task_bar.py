"""The foot of a widget: its last message, and its main button or else the progress of the work."""

from collections.abc import Callable
from typing import Any

from qtpy.QtWidgets import QApplication, QPlainTextEdit, QProgressBar, QWidget

from lumimage_napari.controls import parts

_STEPS = 1000


class TaskBar(QWidget):
    def __init__(self, title: str, start: Callable[[], Any], cancel: Callable[[], Any], *beside: Any) -> None:
        super().__init__()
        self.message, self.progress = parts.text(), QProgressBar()
        self.progress.setTextVisible(False)
        self.progress.setMinimumWidth(60)
        self.start, self.cancel = parts.button(title, start), parts.button("Cancel", cancel)
        self.start.native.setStyleSheet("font-weight: bold")
        actions = parts.row(self.start, self.progress, self.cancel, *beside, stretch=self.start)
        actions.layout().setStretch(1, 1)
        parts.fill_with(self, self.message, actions)
        self.show_busy(False)

    def say(self, text: str, level: str = "info") -> None:
        parts.say(self.message, text, level)

    def show_busy(self, busy: bool) -> None:
        self.start.native.setVisible(not busy)
        self.progress.setVisible(busy)
        self.cancel.native.setVisible(busy)
        self.show_progress(0)

    def show_progress(self, share: float, title: str = "") -> None:
        # With no range, the bar shows that work goes on whose length is not known yet.
        self.progress.setRange(0, _STEPS if share else 0)
        self.progress.setValue(round(share * _STEPS))
        if title:
            self.say(f"{title}…")


class CommandBox(QWidget):
    """A box with the command lines that repeat what was made. It is hidden while there are none."""

    def __init__(self) -> None:
        super().__init__()
        self._lines = QPlainTextEdit(readOnly=True)
        self._lines.setFixedHeight(84)
        self.copy = parts.button("Copy", lambda: QApplication.clipboard().setText(self.text()))
        lines = parts.row(self._lines, self.copy, stretch=self._lines)
        parts.fill_with(self, parts.folded("The same on the command line", lines))
        self.hide()

    def text(self) -> str:
        return self._lines.toPlainText()

    def show_text(self, text: str = "") -> None:
        self._lines.setPlainText(text)
        self.setVisible(bool(text))
