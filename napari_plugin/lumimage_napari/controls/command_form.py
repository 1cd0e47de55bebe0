"""A form for a command, made from its typed parameters."""

from collections.abc import Collection
from functools import partial
from pathlib import Path

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QComboBox, QLabel, QLineEdit, QListWidget, QWidget

from lumimage_napari.controls import dialogs, parts
from lumimage_napari.data.commands import Parameter, parameters_of
from lumimage_napari.data.stacks import measurement_folders
from lumimage_napari.data.words import celsius_text, in_celsius, title_of, with_decimal_point

_LABEL_WIDTH = 170
_IN_CELSIUS = "--temperature"


class Paths(QWidget):
    """A list of files and folders."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.list = QListWidget()
        self.list.setFixedHeight(72)
        self.list.setSelectionMode(QListWidget.SelectionMode.ExtendedSelection)
        self.buttons = {
            "files": parts.button("Files…", lambda: self.add(dialogs.ask_files(self, "Add files"))),
            "folder": parts.button("A folder…", partial(self._ask_folder, False)),
            "folders": parts.button("All in…", partial(self._ask_folder, True), "Each folder inside another"),
            "remove": parts.button("Remove", self._remove, "The selected lines. The files stay"),
        }
        parts.fill_with(self, self.list, parts.row(*self.buttons.values()))

    def paths(self) -> list[str]:
        return [self.list.item(row).toolTip() for row in range(self.list.count())]

    def add(self, paths: Collection[Path]) -> None:
        for path in (path for path in paths if str(path) not in self.paths()):
            self.list.addItem(str(Path(path.parent.name) / path.name))
            self.list.item(self.list.count() - 1).setToolTip(str(path))
        self.changed.emit()

    def _ask_folder(self, those_inside: bool) -> None:
        if folder := dialogs.ask_folder(self, "Add a folder"):
            self.add(measurement_folders(folder) if those_inside else [folder])

    def _remove(self) -> None:
        for item in self.list.selectedItems():
            self.list.takeItem(self.list.row(item))
        self.changed.emit()


class CommandForm(QWidget):
    """A form with a field for each parameter of a command. Empty ones are left out."""

    changed = Signal()

    def __init__(self, command: str, without: Collection[str] = ()) -> None:
        """``without`` names options, or arguments, that the job fills in by itself."""
        super().__init__()
        self.parameters = [one for one in parameters_of(command) if (one.option or one.name) not in without]
        self.editors: dict[str, QWidget] = {}
        self.browsers: dict[str, QWidget] = {}
        rows = [parts.column(self._row(one), parts.note(_help(one))) for one in self.parameters]
        for row in rows:
            row.layout().setSpacing(0)
        parts.fill_with(self, *rows)

    def words(self) -> list[str]:
        return [word for one in self.parameters for word in self._words(one)]

    def missing(self) -> list[str]:
        return [_title(one) for one in self.parameters if one.required and not self._words(one)]

    def _words(self, parameter: Parameter) -> list[str]:
        editor = self.editors[parameter.name]
        if isinstance(editor, QCheckBox):
            return [str(parameter.option)] * editor.isChecked()
        if isinstance(editor, Paths):
            return parameter.words(editor.paths())
        if isinstance(editor, QComboBox):
            return parameter.words(
                [editor.currentText()] * (editor.currentText() != str(parameter.default or ""))
            )
        assert isinstance(editor, QLineEdit)
        typed = editor.text().strip().strip('"')
        typed = with_decimal_point(typed) if parameter.kind is float else typed
        typed = in_celsius(typed) if parameter.option == _IN_CELSIUS else typed
        return parameter.words(
            [one.strip() for one in (typed.split(";") if parameter.many else [typed]) if one.strip()]
        )

    def _row(self, parameter: Parameter) -> QWidget:
        editor = self.editors[parameter.name] = self._editor(parameter)
        if isinstance(editor, QCheckBox):
            return editor
        if isinstance(editor, Paths):
            return parts.column(QLabel(_title(parameter)), editor)
        label, beside = QLabel(_title(parameter)), []
        label.setMinimumWidth(_LABEL_WIDTH)
        if parameter.kind is Path:
            beside = [parts.button("…", partial(self._browse, parameter), "Choose").native]
            beside[0].setFixedWidth(28)
            self.browsers[parameter.name] = beside[0]
        return parts.row(label, editor, *beside, stretch=editor)

    def _editor(self, parameter: Parameter) -> QWidget:
        if parameter.kind is bool:
            box = QCheckBox(_title(parameter))
            box.toggled.connect(self.changed)
            return box
        if parameter.kind is Path and parameter.many:
            paths = Paths()
            paths.changed.connect(self.changed)
            return paths
        if parameter.choices and not parameter.many:
            chooser = parts.chooser()
            chooser.addItems(list(dict.fromkeys([str(parameter.default or ""), *parameter.choices])))
            chooser.activated.connect(self.changed)
            return chooser
        line = QLineEdit()
        hint = "needed" if parameter.required else "several with ; between" if parameter.many else ""
        default = "" if parameter.default is None else str(parameter.default)
        if parameter.option == _IN_CELSIUS and default:
            default = celsius_text(parameter.default)
        line.setPlaceholderText(hint or default)
        line.editingFinished.connect(self.changed)
        return line

    def _browse(self, parameter: Parameter) -> None:
        ask = dialogs.ask_folder if parameter.metavar in ("DIR", "FOLDER") else dialogs.ask_file
        if path := ask(self, parameter.help):
            self.editors[parameter.name].setText(str(path))  # type: ignore[attr-defined]
            self.changed.emit()


def _help(parameter: Parameter) -> str:
    if parameter.option == _IN_CELSIUS:
        return f"{parameter.help.partition(':')[0]}. For kelvin, type a K after it."
    return parameter.help


def _title(parameter: Parameter) -> str:
    return title_of(parameter.option or parameter.name)
