"""Reading and writing ``lumimage.toml``."""

import difflib
import json
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from lumimage.errors import InputError
from lumimage.io.tables.numbers import split_unit
from lumimage.io.text import read_text
from lumimage.io.units import convert
from lumimage.settings import Settings

SETTINGS_NAME = "lumimage.toml"
UNSET = "unset"
"""This word stands for no value, which TOML cannot write. It takes back what an earlier file set."""
_FORMAT_VERSION = 1


def setting_fields() -> dict[str, FieldInfo]:
    """Return the declaration of every setting, by its ``section.key``."""
    return {
        f"{section}.{key}": field
        for section, table in Settings.model_fields.items()
        for key, field in getattr(table.annotation, "model_fields", {}).items()
    }


def file_keywords(field: FieldInfo) -> list[str] | None:
    """List the words that a setting takes in place of a file name, or return None if it names no file."""
    extra: Any = field.json_schema_extra
    return extra.get("file") if isinstance(extra, dict) else None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse ``section.key=value`` texts into overrides. A value is TOML, or else a bare word."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not text:
            raise InputError(f"--set {assignment}: expected section.key=value, such as sample.area_cm2=0.5.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = text
    return overrides


def load_settings(
    folder: Path, files: Iterable[Path] = (), overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Merge settings files and overrides, later ones winning key by key."""
    layers: list[Any] = [(str(file), read_versioned(file), (file.parent, folder)) for file in files]
    layers.append(("--set", overrides or {}, (folder, Path.cwd())))
    fields = setting_fields()
    chosen: dict[str, tuple[str, Any, tuple[Path, Path]]] = {}
    for origin, layer, bases in layers:
        for key, value in _in_kelvin(origin, dict(_flattened(layer)), fields):
            if key not in fields:
                raise InputError(f"{origin}: unknown setting {key}. {_suggestion(key, fields)}")
            chosen[key] = (origin, value, bases)
    nested: dict[str, dict[str, Any]] = {}
    for key, (origin, value, bases) in chosen.items():
        if not _is_unset(value):
            section, name = key.split(".")
            nested.setdefault(section, {})[name] = _checked(value, fields[key], bases, f"{origin}: {key}")
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        raise _explained(error, chosen, fields) from None


def read_versioned(file: Path, kind: str = "settings file") -> dict[str, Any]:
    """Read a TOML file of that kind, and check its ``format_version``."""
    if not file.is_file():
        raise InputError(f"The {kind} {file} does not exist. Check the path.")
    text = read_text(file)
    try:
        # A run's summary holds its settings, so it can repeat the run.
        content = dict(json.loads(text)["settings"]) if file.suffix == ".json" else tomllib.loads(text)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{file} is not a valid {kind}: {error}. Write numbers with a decimal point, "
            "text in straight quotes, and paths with / or in 'single quotes'."
        ) from None
    if (version := content.pop("format_version", _FORMAT_VERSION)) != _FORMAT_VERSION:
        cure = (
            "Upgrade lumimage." if isinstance(version, int) else "Write it as a whole number, without quotes."
        )
        raise InputError(f"{file} has format_version {version!r}; this lumimage reads 1. {cure}")
    return content


def _flattened(content: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in content.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{key}", inner) for key, inner in value.items())
        else:
            yield name, value


def _in_kelvin(
    origin: str, values: Mapping[str, Any], fields: Mapping[str, FieldInfo]
) -> Iterator[tuple[str, Any]]:
    """Convert each temperature that is given in °C: under a key that ends in ``_C``, or as text like "25 °C"."""
    for key, value in values.items():
        own = f"{key[:-1]}K" if key.endswith(("_C", "_K")) else ""
        if own not in fields:
            yield key, value
        elif key == own or _is_unset(values.get(own)):
            if not _is_unset(value) or _is_unset(values.get(f"{key[:-1]}C")):
                yield own, _kelvin(value, key[-1], is_difference=key.startswith("uncertainty."))
        elif not _is_unset(value):
            raise InputError(f"{origin}: {key} and {own} are both given. Remove one of them.")


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value == UNSET)


def _kelvin(value: Any, unit: str, is_difference: bool) -> Any:
    """Convert a temperature, or each of several. What is no temperature is left for the validation to refuse."""
    if isinstance(value, list | tuple):
        return [_kelvin(one, unit, is_difference) for one in value]
    try:
        number, own = split_unit(value) if isinstance(value, str) else (value, None)
        kelvin, zero = (convert(one, own or unit, "K") for one in (float(number), 0.0))
    except (TypeError, ValueError, OverflowError):
        return value
    if kelvin is None or zero is None or isinstance(value, bool):
        return value
    return round(kelvin - zero, 9) if is_difference else kelvin


def _suggestion(key: str, fields: Mapping[str, FieldInfo]) -> str:
    def similarity(known: str) -> float:
        pairs = ((key, known), (key.split(".")[-1], known.split(".")[-1]))
        return sum(difflib.SequenceMatcher(None, a.lower(), b.lower()).ratio() for a, b in pairs)

    return f"Did you mean {max(fields, key=similarity)}?"


def _checked(value: Any, field: FieldInfo, bases: tuple[Path, ...], where: str) -> Any:
    """Refuse true and false as numbers, and make file names absolute."""
    if isinstance(value, bool) and bool not in (field.annotation, *get_args(field.annotation)):
        raise InputError(f"{where} cannot be {str(value).lower()}. {field.description}.")
    keywords = file_keywords(field)
    if keywords is None or not isinstance(value, str | Path) or value in keywords:
        return value
    name = str(value).replace("\\", "/")
    for base in bases:
        try:
            if name and (base / name).exists():
                return str((base / name).resolve())
        except (OSError, ValueError):
            break
    choices = "".join(f', or use "{word}"' for word in keywords)
    raise InputError(
        f"{where} names the file {str(value)!r}, which is not in {bases[0]}. Check the path{choices}."
    )


def _explained(
    error: ValidationError, chosen: Mapping[str, tuple], fields: Mapping[str, FieldInfo]
) -> InputError:
    first = error.errors()[0]
    key = ".".join(map(str, first["loc"][:2]))
    if key not in chosen:
        return InputError(f"Settings [{key}]: {first['msg'].removeprefix('Value error, ')}")
    origin, value, _ = chosen[key]
    causes = dict.fromkeys(e["msg"] for e in error.errors() if e["loc"][:2] == first["loc"][:2])
    cause = " or ".join(text.removeprefix("Value error, ").replace("Input should be ", "") for text in causes)
    return InputError(f"{origin}: {key} cannot be {value!r} (expected: {cause}). {fields[key].description}.")


def named_files(settings: Settings) -> list[Path]:
    """List the files that the settings name."""
    values = dict(_flattened(settings.model_dump(mode="json")))
    return [
        Path(value)
        for key, field in setting_fields().items()
        if (keywords := file_keywords(field)) is not None
        and isinstance(value := values.get(key), str)
        and value not in keywords
    ]


def stated_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings by section, with None for each key that nobody set, so that they read back the same."""
    content = settings.model_dump(mode="json")
    for section, table in content.items():
        if isinstance(table, dict):
            stated = getattr(settings, section).model_fields_set
            content[section] = {key: value if key in stated else None for key, value in table.items()}
    return content


def settings_text(settings: Settings, folder: Path | None = None) -> str:
    """Write TOML that gives exactly these settings, whatever the measurement's own file says.

    Files inside ``folder``, where the text will be saved, are named relative to it.
    """
    import tomli_w

    inside = [file for file in named_files(settings) if folder and file.is_relative_to(folder.resolve())]
    relative = {str(file): file.relative_to(folder.resolve()).as_posix() for file in inside if folder}
    content = stated_settings(settings)
    for table in (table for table in content.values() if isinstance(table, dict)):
        for key, value in table.items():
            table[key] = UNSET if value is None else relative.get(str(value), value)
    return f'# "{UNSET}" stands for the default.\n' + tomli_w.dumps(content)


def settings_template(stated: Mapping[str, Any] | None = None) -> str:
    """Write a settings file in which every key is explained, and all but the ``stated`` are commented out."""
    lines = ["# Every key is optional. Remove the # before a key, and give it a value.", "format_version = 1"]
    section = None
    for name, field in setting_fields().items():
        table, key = name.split(".")
        if table != section:
            lines += ["", f"[{table}]"]
            section = table
        default = field.get_default(call_default_factory=True)
        celsius = f"; for °C, write {key[:-1]}C" if table == "sample" and key.endswith("_K") else ""
        lines += [
            f"## {field.description}{celsius}",
            f"{key} = {json.dumps(stated[name])}"
            if stated and name in stated
            else f"# {key} = {json.dumps(UNSET if default is None else default)}",
        ]
    return "\n".join(lines) + "\n"
