"""Small pieces that the tabs and the jobs share."""

import html
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import PushButton
from qtpy.QtCore import QSize, Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QHeaderView,
    QLabel,
    QListWidget,
    QListWidgetItem,
    QScrollArea,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
    QToolButton,
    QVBoxLayout,
    QWidget,
)

from lumimage_napari.data.words import plain

_AMBER, _RED = "#d98e04", "#f0524f"
LEVEL_COLOURS = {"warning": _AMBER, "error": _RED, "sound": "#2fa86b", "unchecked": _AMBER, "biased": _RED}
"""These colours of messages and verdicts can be read on both napari's dark and light themes."""


def text(content: str = "", bold: bool = False) -> QLabel:
    """Make a label of wrapped plain text that can be copied, and that a long path does not widen."""
    label = QLabel(plain(content))
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setMinimumWidth(60)
    if bold:
        label.setStyleSheet("font-weight: bold")
    return label


def note(content: str = "") -> QLabel:
    """Make a label in small, faint type."""
    label = text(content)
    label.setStyleSheet("color: #818a96; font-size: 8pt")
    return label


def say(label: QLabel, content: str, level: str = "info") -> None:
    colour = LEVEL_COLOURS.get(level)
    label.setStyleSheet(f"color: {colour}" if colour else "")
    label.setText(plain(content))


def tip(content: str) -> str:
    """Word a tooltip so that it wraps, which Qt does only for rich text."""
    return f"<p>{html.escape(plain(content))}</p>" if content else ""


def button(title: str, action: Callable[[], Any], tooltip: str = "") -> PushButton:
    made = PushButton(text=title, tooltip=tooltip)
    made.native.clicked.connect(lambda: action())
    return made


def chooser() -> QComboBox:
    """Make a drop-down list whose long entries do not widen the panel."""
    box = QComboBox()
    box.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    box.setMaxVisibleItems(24)
    return box


def refill(box: QComboBox, entries: Sequence[str]) -> None:
    """Replace a drop-down list's entries, keeping the chosen one if it is still there, or else its position."""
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
    """Stack widgets from top to bottom. None among them stands for empty space."""
    return _filled(QVBoxLayout(), widgets, stretch, margin)


def fill_with(holder: QWidget, *widgets: Any, stretch: Any = None, margin: int = 0) -> None:
    """Lay out the widgets as a column inside ``holder``."""
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.addWidget(column(*widgets, stretch=stretch, margin=margin))


def replace_children(holder: QWidget, widgets: Sequence[QWidget]) -> None:
    """Replace the widgets inside a holder that ``row`` or ``column`` made."""
    layout: Any = holder.layout()
    while item := layout.takeAt(0):
        item.widget().hide()
        item.widget().deleteLater()
    for widget in widgets:
        layout.addWidget(widget)


def scrolled(content: QWidget | None = None, sideways: bool = False) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    unwanted = area.setVerticalScrollBarPolicy if sideways else area.setHorizontalScrollBarPolicy
    unwanted(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
    if content is not None:
        area.setWidget(content)
    return area


def scroll_to(widget: QWidget) -> None:
    """Scroll a widget into view, once Qt has laid it out."""
    area = widget.parentWidget()
    while area is not None and not isinstance(area, QScrollArea):
        area = area.parentWidget()
    if area is not None:
        QTimer.singleShot(50, widget, partial(area.ensureWidgetVisible, widget, 0, 0))


def folded(title: str, content: QWidget) -> QWidget:
    """Hide ``content`` under a heading that opens on a click."""
    toggle, heading = QToolButton(), text(title, bold=True)
    toggle.setCheckable(True)
    toggle.setStyleSheet("background: transparent; padding: 0")
    heading.mousePressEvent = lambda _: toggle.click()  # type: ignore[method-assign, assignment]

    def unfold(opened: bool) -> None:
        toggle.setText("▾" if opened else "▸")
        content.setVisible(opened)

    toggle.toggled.connect(unfold)
    top = row(toggle, heading, stretch=heading)
    top.layout().setSpacing(0)
    holder = column(top, content)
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


class Ticks(QListWidget):
    """A list with a tick box on each line."""

    changed = Signal()

    def __init__(self, lines: int) -> None:
        super().__init__()
        self.setFixedHeight(21 * lines + 6)
        # napari paints lists and empty tick boxes in one colour.
        self.setStyleSheet("QListWidget { background: transparent; border: 1px solid #666d77 }")
        self.setSelectionMode(QListWidget.SelectionMode.NoSelection)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.boxes: dict[str, QCheckBox] = {}
        self._order: list[str] = []

    def offer(self, titles: Mapping[str, str], ticked: Collection[str] = ()) -> None:
        """List the titles by their keys. A line that was there keeps its tick, and ``ticked`` sets new ones."""
        known = set(self.boxes)
        self._order = [key for key in self._order if key in titles]
        self._order += [key for key in titles if key in ticked and key not in known]
        self.clear()
        self.boxes = {key: QCheckBox(title.replace("&", "&&")) for key, title in titles.items()}
        for key, box in self.boxes.items():
            box.setChecked(key in self._order)
            box.setToolTip(titles[key])
            box.toggled.connect(partial(self._toggled, key))
            item = QListWidgetItem(self)
            item.setSizeHint(QSize(0, 21))
            self.setItemWidget(item, box)

    def ticked(self) -> list[str]:
        """Return the keys of the ticked lines, in the order in which they were ticked."""
        return list(self._order)

    def _toggled(self, key: str, ticked: bool) -> None:
        self._order = [one for one in self._order if one != key] + [key] * ticked
        self.changed.emit()
