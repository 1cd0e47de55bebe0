"""Finding a measurement's files, in the order that a person would list them."""

import difflib
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from lumimage.errors import InputError
from lumimage.io.formats import RAW_SUFFIXES, TEXT_SUFFIXES, is_data_file
from lumimage.io.settings_file import named_files
from lumimage.settings import Settings

TABLE_NAMES = ("frames.csv", "frames.xlsx", "frames.tsv", "frames.txt", "frames.xls")
# "0.62V" is one number, but the dot in "run2.10.tif" only divides two.
_NUMBER = re.compile(r"([0-9]+(?:[.,][0-9]+(?=[a-zμ]))?)")


def comparable(name: str) -> str:
    """Normalise a name for comparing: Windows ignores case, and macOS stores accents apart from letters."""
    return unicodedata.normalize("NFC", name).casefold()


def natural_key(name: str) -> tuple[list[str | float], str]:
    """Give a sort key that puts 9.tif before 10.tif."""
    parts = _NUMBER.split(comparable(name))
    return [float(part.replace(",", ".")) if index % 2 else part for index, part in enumerate(parts)], name


def entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"{folder} cannot be listed ({error.strerror}). Check its name and rights."
        ) from None


def data_files(folder: Path, settings: Settings, depth: int = 0) -> list[str]:
    """List the data files in a folder and ``depth`` levels below it, as relative names with slashes.

    Frame tables, files that the settings name, litter, folders of results and the JPEG twins of raw files
    are left out.
    """
    taken = {path.resolve() for path in named_files(settings)}

    def walk(parent: Path, levels: int) -> list[Path]:
        found = []
        for path in entries(parent):
            if path.is_dir():
                found += walk(path, levels - 1) if levels and _may_hold_frames(path) else []
            elif path.name.lower() not in TABLE_NAMES and is_data_file(path) and path.resolve() not in taken:
                found.append(path)
        # Cameras save a JPEG beside each raw file.
        raw = {path.with_suffix("") for path in found if path.suffix.lower() in RAW_SUFFIXES}
        return [p for p in found if p.suffix.lower() not in (".jpg", ".jpeg") or p.with_suffix("") not in raw]

    return sorted((path.relative_to(folder).as_posix() for path in walk(folder, depth)), key=natural_key)


def without_side_texts(names: Sequence[str]) -> list[str]:
    """Drop the text files if there are images or cubes, since they are then notes and logs."""
    return [name for name in names if Path(name).suffix.lower() not in TEXT_SUFFIXES] or list(names)


def _may_hold_frames(folder: Path) -> bool:
    foreign = folder.name.startswith((".", "__MACOSX")) or folder.suffix == ".zarr"
    return not foreign and not any(os.path.lexists(folder / name) for name in ("maps.zarr", *TABLE_NAMES))


class FileFinder:
    """Turns the names in a frame table into paths, whichever system the table was written on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._listings: dict[Path, dict[str, list[str]]] = {}

    def find(self, name: str) -> Path | None:
        for spelling in (name, name.replace("\\", "/")):
            # Unlike Path.is_file, this takes a name that is too long as absent.
            if os.path.isfile(self.folder / spelling):  # noqa: PTH113
                return self.folder / spelling
        path = self.folder
        for part in PureWindowsPath(name).parts:
            matches = [part] if part == ".." else self._listing(path).get(comparable(part), [])
            if len(matches) != 1:
                return None
            path /= matches[0]
        return path if path.is_file() else None

    def cure(self, name: str) -> str:
        """Advise the user on a name that was not found."""
        written = PureWindowsPath(name)
        listing = self._listing(self.folder)
        near = difflib.get_close_matches(comparable(written.name), listing, n=1, cutoff=0.7)
        hint = f" The nearest name there is {listing[near[0]][0]!r}." if near else ""
        return f"Give its path relative to that folder, or remove the row.{hint}"

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            for path in entries(folder) if folder.is_dir() else []:
                listing.setdefault(comparable(path.name), []).append(path.name)
        return self._listings[folder]
