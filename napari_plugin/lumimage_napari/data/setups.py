"""Keeping a folder's set-up, so that opening the folder again asks for nothing."""

import hashlib
import shutil
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w

from lumimage.io.folder import folder_settings
from lumimage.io.settings_file import SETTINGS_NAME, UNSET, named_files, settings_text
from lumimage.io.tables.csv_writer import write_csv
from lumimage.io.text import read_text
from lumimage_napari.data.recipes import unused
from lumimage_napari.data.session import Request, cache_folder, spare_folder

_HEADING = "# The set-up of this folder, as lumimage's window keeps it.\n"


def has_own_settings(folder: Path) -> bool:
    """Whether the folder has a settings file that the window did not write."""
    file = folder / SETTINGS_NAME
    return file.is_file() and not read_text(file).startswith(_HEADING.strip())


def with_table(request: Request, columns: Mapping[str, Sequence[str]]) -> Request:
    """Use these columns as the frame table. It goes to the user's cache, where the command line finds it too."""
    digest = hashlib.sha256(repr(columns).encode()).hexdigest()[:12]
    (home := spare_folder(request.folder) / digest).mkdir(parents=True, exist_ok=True)
    write_csv(home / "frames.csv", columns)
    return request.changed("frames.table", str(home / "frames.csv"))


def keep_aside(request: Request) -> None:
    """Remember the set-up on this computer, for a folder that is not to be written to."""
    settings, _ = folder_settings(request.folder, request.settings, request.overrides)
    (home := spare_folder(request.folder)).mkdir(parents=True, exist_ok=True)
    (home / SETTINGS_NAME).write_text(settings_text(settings), encoding="utf-8")


def keep_in_folder(request: Request) -> Request:
    """Write the set-up into its folder, and return the request that then opens the same measurement.

    Nothing of the user's is lost: a table gets a free name, and a settings file of their own is copied first.
    """
    folder, file = request.folder, request.folder / SETTINGS_NAME
    settings, _ = folder_settings(folder, request.settings, request.overrides)
    copies = {
        str(one): shutil.copyfile(one, _home_of(one, folder)).name
        for one in named_files(settings)
        if one.is_relative_to(cache_folder()) and not one.is_relative_to(folder)
    }
    stated = {
        section: {key: copies.get(str(value), value) for key, value in table.items() if value != UNSET}
        for section, table in tomllib.loads(settings_text(settings, folder)).items()
        if isinstance(table, dict)
    }
    if has_own_settings(folder):
        shutil.copyfile(file, unused(file.with_stem("lumimage_before")))
    content = {"format_version": 1, **{section: table for section, table in stated.items() if table}}
    file.write_text(_HEADING + tomli_w.dumps(content), encoding="utf-8")
    return Request(request.path)


def _home_of(file: Path, folder: Path) -> Path:
    twins = (
        one for one in folder.glob(f"{file.stem}*{file.suffix}") if one.read_bytes() == file.read_bytes()
    )
    return next(twins, None) or unused(folder / file.name)
