"""Small pieces that the tabs share."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFrame,
    QHBoxLayout,
    QHeaderView,
    QLabel,
    QScrollArea,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

LEVEL_COLOURS = {"warning": "#d98e04", "error": "#f0524f"}
"""Both can be read on napari's dark and light themes."""


def text(content: str = "", bold: bool = False) -> QLabel:
    """Wrapped plain text that can be copied, and that a long path does not widen."""
    label = QLabel(content)
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(60)
    if bold:
        label.setStyleSheet("font-weight: bold")
    return label


def button(title: str, action: Callable[[], Any], tooltip: str = "") -> PushButton:
    made = PushButton(text=title, tooltip=tooltip)
    made.native.clicked.connect(lambda: action())
    return made


def chooser() -> QComboBox:
    """A list whose long entries do not widen the panel."""
    box = QComboBox()
    box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    box.setMaxVisibleItems(24)
    return box


def refill(box: QComboBox, entries: Sequence[str]) -> None:
    """Keep the choice if it is still there, or else its place."""
    chosen, place = box.currentText(), box.currentIndex()
    box.clear()
    box.addItems(list(entries))
    box.setCurrentIndex(
        entries.index(chosen) if chosen in entries else place if 0 <= place < len(entries) else 0
    )


def _filled(layout: Any, widgets: Sequence[Any], stretch: Any, margin: int) -> QWidget:
    holder = QWidget()
    holder.setLayout(layout)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(6)
    for widget in widgets:
        if widget is None:
            layout.addStretch(1)
        else:
            layout.addWidget(getattr(widget, "native", widget), int(widget is stretch))
    return holder


def row(*widgets: Any, stretch: Any = None) -> Any:
    return _filled(QHBoxLayout(), widgets, stretch, 0)


def column(*widgets: Any, stretch: Any = None, margin: int = 0) -> Any:
    """None stands for empty space."""
    return _filled(QVBoxLayout(), widgets, stretch, margin)


def scrolled(content: QWidget | None = None) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    if content is not None:
        area.setWidget(content)
    return area


def folded(title: str, content: QWidget) -> QWidget:
    """A heading that opens on a click."""
    toggle = QToolButton()
    toggle.setCheckable(True)
    toggle.setStyleSheet("font-weight: bold; background: transparent")

    def unfold(opened: bool) -> None:
        toggle.setText(f"{'▾' if opened else '▸'} {title}")
        content.setVisible(opened)

    toggle.toggled.connect(unfold)
    holder = column(toggle, content)
    unfold(False)
    return holder


def reading_table() -> QTableWidget:
    table = QTableWidget()
    table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
    table.verticalHeader().hide()
    table.verticalHeader().setDefaultSectionSize(22)
    table.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
    table.horizontalHeader().setStretchLastSection(True)
    return table


def fill(table: QTableWidget, columns: Mapping[str, Sequence[str]]) -> None:
    table.clear()
    table.setColumnCount(len(columns))
    table.setRowCount(max(map(len, columns.values()), default=0))
    table.setHorizontalHeaderLabels(list(columns))
    for across, cells in enumerate(columns.values()):
        for down, cell in enumerate(cells):
            table.setItem(down, across, QTableWidgetItem(cell))


def ask_folder(parent: QWidget, title: str, start: Path | None = None) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title, str(start or ""))
    return Path(name) if name else None


def ask_file(parent: QWidget, title: str, start: Path | None = None) -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, str(start or ""))
    return Path(name) if name else None


def ask_new_file(parent: QWidget, title: str, proposal: Path, kinds: str) -> Path | None:
    """Proposes a name that is free; the dialog itself asks before a file is replaced."""
    name, kind = QFileDialog.getSaveFileName(parent, title, str(unused(proposal)), kinds)
    if not name:
        return None
    if f"*{Path(name).suffix.lower()})" in kinds:
        return Path(name)
    return unused(Path(name + (kind.rpartition("*")[2].rstrip(")") or proposal.suffix)))


def unused(path: Path) -> Path:
    number, free = 1, path
    while free.exists():
        number += 1
        free = path.with_stem(f"{path.stem}_{number}")
    return free
