"""A form for settings, made from their declarations in the core."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from pydantic.fields import FieldInfo
from qtpy.QtWidgets import QFormLayout, QLabel, QLineEdit, QWidget

from lumimage.io.settings_file import file_keywords, parse_assignments, setting_fields
from lumimage_napari.controls import dialogs, parts
from lumimage_napari.data.commands import plain_kinds
from lumimage_napari.data.words import celsius_text, in_celsius, plain, title_of, with_decimal_point

_NOT_SET = "not set"
_IN_CELSIUS = "sample.temperature_K"
_LONGEST_LINE = 28


def value_from_text(key: str, typed: str) -> Any:
    """Read a typed setting as ``--set`` would, except that a pair needs no brackets and plain text no quotes.

    A number may have a decimal comma. So may those of a list, if semicolons divide them.
    """
    kinds, typed = plain_kinds(setting_fields()[key].annotation), typed.strip()
    if key == _IN_CELSIUS:
        return in_celsius(typed) or None
    if not typed or kinds == [str]:
        return typed.strip('"') or None
    if get_origin(kinds[0]) is not tuple or ";" in typed:
        typed = (
            ", ".join(map(with_decimal_point, typed.split(";")))
            if ";" in typed
            else with_decimal_point(typed)
        )
    if get_origin(kinds[0]) is tuple and not typed.startswith("[["):
        inner = get_args(kinds[0])[0]
        if get_origin(inner) is Literal or inner is str:
            return [word.strip(" \"'") for word in typed.strip("[]").split(",")]
        depth = 1 + (get_origin(inner) is tuple) - typed.startswith("[")
        typed = "[" * depth + typed + "]" * depth
    try:
        return int(typed) if typed.isdecimal() else float(typed)
    except ValueError:
        return parse_assignments([f"{key}={typed}"])[key]


def text_from_value(value: Any, folder: Path | None = None) -> str:
    if isinstance(value, list | tuple):
        texts = map(text_from_value, value)
        return ", ".join(f"[{text}]" if isinstance(value[0], list | tuple) else text for text in texts)
    if isinstance(value, float):
        return short if float(short := f"{value:g}") == value else repr(value)
    if isinstance(value, str) and folder and Path(value).is_relative_to(folder):
        return Path(value).relative_to(folder).as_posix()
    return "" if value is None else str(value)


def shown_text(key: str, value: Any, folder: Path | None = None) -> str:
    """Give a setting's value as its field shows it."""
    if key == _IN_CELSIUS and isinstance(value, int | float):
        return celsius_text(value)
    return text_from_value(value, folder)


class SettingsForm(QWidget):
    """A form for some settings. It calls ``change(key, value)`` on each edit."""

    def __init__(self, keys: Iterable[str] | Mapping[str, str], change: Callable[[str, Any], None]) -> None:
        """A mapping gives each key a title in place of its usual one."""
        labels = keys if isinstance(keys, Mapping) else {key: title_of(key) for key in keys}
        super().__init__()
        self._change, self._folder = change, Path()
        self._fields = {key: field for key, field in setting_fields().items() if key in labels}
        self.editors: dict[str, Any] = {}
        self._rows: dict[str, QWidget] = {}
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)
        self._form.setSpacing(4)
        self._form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for key, title in labels.items():
            label = QLabel(textwrap.fill(title, _LONGEST_LINE))
            self._rows[key] = self._row(key, self._fields[key])
            for widget in (label, self._rows[key]):
                widget.setToolTip(f"{plain(self._fields[key].description or '')}\n({key})")
            self._form.addRow(label, self._rows[key])

    def show_values(self, values: Mapping[str, Any], folder: Path) -> None:
        self._folder = folder
        for key, editor in self.editors.items():
            value, default = values.get(key), self._fields[key].default
            with editor.changed.blocked():
                if isinstance(editor, CheckBox):
                    editor.value = default if value is None else value is True
                elif isinstance(editor, ComboBox):
                    editor.value = value if value in editor.choices else default or _NOT_SET
                elif not (editor.native.hasFocus() and editor.native.isModified()):
                    editor.value = shown_text(key, value, folder)

    def commit(self) -> None:
        """Take what is typed in a field that the user has not left yet."""
        for key, editor in self.editors.items():
            if isinstance(editor.native, QLineEdit):
                self._typed(key)

    def narrow(self, words: str) -> None:
        """Show the settings whose key or description holds all the words."""
        for key, field in self._fields.items():
            about = f"{key} {title_of(key)} {field.description}".lower()
            self._form.setRowVisible(self._rows[key], all(word in about for word in words.lower().split()))

    def _row(self, key: str, field: FieldInfo) -> QWidget:
        kinds = plain_kinds(field.annotation)
        editor: Any
        if kinds == [bool]:
            editor = CheckBox(value=field.default, text="")
        elif all(get_origin(kind) is Literal for kind in kinds):
            choices = [choice for kind in kinds for choice in get_args(kind)]
            editor = ComboBox(choices=choices if field.default else [_NOT_SET, *choices])
        else:
            return self._text_row(key, field)
        editor.native.setMinimumWidth(60)
        self.editors[key] = editor
        editor.changed.connect(lambda value: self._change(key, None if value == _NOT_SET else value))
        return editor.native

    def _text_row(self, key: str, field: FieldInfo) -> QWidget:
        editor = self.editors[key] = LineEdit()
        editor.native.setPlaceholderText(shown_text(key, field.default) or "not set")
        editor.native.setMinimumWidth(50)
        editor.native.editingFinished.connect(partial(self._typed, key))
        if file_keywords(field) is None:
            return editor.native
        browse = parts.button("…", partial(self._browse, key), "Choose")
        browse.native.setFixedWidth(28)
        return parts.row(editor, browse, stretch=editor)

    def _typed(self, key: str) -> None:
        line = self.editors[key].native
        if line.isModified():
            line.setModified(False)
            self._change(key, value_from_text(key, line.text()))

    def _browse(self, key: str) -> None:
        field: Any = self._fields[key]
        ask = dialogs.ask_folder if field.json_schema_extra.get("folder") else dialogs.ask_file
        if path := ask(self, field.description or key, self._folder):
            self._change(key, str(path))
