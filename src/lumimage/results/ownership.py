"""Which files of a results folder a run wrote, and may therefore replace."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lumimage.errors import InputError
from lumimage.io.results_folder import OWN_PREFIX, SUMMARY_NAME
from lumimage.results.holders import retrying
from lumimage.results.store import MAPS_NAME
from lumimage.results.summary import stored_summary

WORKING = re.compile(
    re.escape(OWN_PREFIX) + r"(lock|busy|kept|(?:partial|ready|arriving|earlier)(?:-[0-9a-f]{8})?)"
)
"""The names of what a run makes for itself."""
_CLUTTER = {"Thumbs.db", ".DS_Store", "desktop.ini"}
# These start the names of macOS resource forks, and of what office programs put beside an open file.
_CLUTTER_PREFIXES = ("._", "~$", ".~lock.")


def own_files(folder: Path) -> set[str]:
    """Return the files that the folder's summary lists. A summary that is in use must not pass for a missing one."""
    if not (summary := stored_summary(folder)) and (folder / SUMMARY_NAME).is_file():
        retrying((folder / SUMMARY_NAME).read_bytes)
        summary = stored_summary(folder)
    return set((summary or {}).get("files", ()))


def _is_clutter(path: Path) -> bool:
    return path.is_file() and (path.name in _CLUTTER or path.name.startswith(_CLUTTER_PREFIXES))


def _foreign(out: Path) -> Iterator[Path]:
    own = own_files(out)
    for entry in sorted(out.iterdir()):
        if entry.name == MAPS_NAME and entry.name in own:
            yield from _foreign_in_maps(entry)
        elif not WORKING.fullmatch(entry.name):
            within = sorted(entry.glob("*")) if any(name.startswith(f"{entry.name}/") for name in own) else []
            yield from (path for path in (entry, *within) if path.relative_to(out).as_posix() not in own)


def _foreign_in_maps(store: Path) -> Iterator[Path]:
    """Files put in the store, and maps that someone added to it."""
    for entry in sorted(store.glob("[!.]*")):
        # What cannot be read is our own damaged store.
        with suppress(OSError, ValueError, KeyError, TypeError):
            if entry.is_file() or (
                len(json.loads((entry / ".zarray").read_bytes())["shape"]) > 1
                and entry.name not in json.loads((store / ".zattrs").read_bytes()).get("maps", ())
            ):
                yield entry


def refuse_foreign(out: Path) -> None:
    for path in _foreign(out) if out.exists() else ():
        if not _is_clutter(path):
            raise InputError(
                f"{out} holds {path.relative_to(out).as_posix()}, which lumimage did not write, so the folder is "
                "left as it is. Give a new or empty folder for the results, or move that away."
            )
