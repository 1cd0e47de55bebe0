"""Reading a results folder that a run may replace at any moment.

Readers take no lock, since they may have no right to write. A run moves the summary out first and in last, so
whatever is read between two looks at the same summary file belongs to that summary.
"""

import hashlib
import json
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lumimage.errors import InputError

_T = TypeVar("_T")
SUMMARY_NAME = "summary.json"
OWN_PREFIX = ".lumimage-"
"""This starts the name of everything that a run makes for itself and removes again."""
_PAUSE_S = 0.01
_MOST_PAUSES = 400
"""A run waits 3 s for a file in use. A swap that lasts longer than these pauses was killed."""

_Stamp = tuple[int, int, int] | None


def real_path(folder: Path) -> Path:
    """Follow all links. Windows names a folder that is just being moved aside by its new name, so ask twice."""
    last, found = None, os.path.realpath(folder)
    while found != last:
        last, found = found, os.path.realpath(folder)
    return Path(found)


def _stamp(folder: Path) -> _Stamp:
    try:
        status = (folder / SUMMARY_NAME).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


def _is_being_swapped(folder: Path) -> bool:
    """Say whether earlier results have been moved aside, within the folder or beside it."""
    folder = real_path(folder)
    for place, prefix in ((folder, ""), (folder.parent, f".{folder.name}")):
        try:
            return any(entry.name.startswith(f"{prefix}{OWN_PREFIX}earlier") for entry in place.iterdir())
        except OSError:
            continue
    return False


def _stamp_after_swap(folder: Path) -> _Stamp:
    for _ in range(_MOST_PAUSES):
        if stamp := _stamp(folder):
            return stamp
        if not _is_being_swapped(folder):
            break
        time.sleep(_PAUSE_S)
    return _stamp(folder)


def undisturbed(folder: Path, read: Callable[[], _T]) -> _T:
    """Call ``read`` until no run has replaced the folder meanwhile. Only then does its value or error count."""
    after = _stamp_after_swap(folder)
    while True:
        before = after
        try:
            value = read()
        except Exception:
            if (after := _stamp_after_swap(folder)) == before:
                raise
        else:
            if (after := _stamp_after_swap(folder)) == before:
                return value


def _digest(folder: Path) -> bytes:
    """Condense the summary, without its list of files, since adding TIFFs changes no map."""
    try:
        summary = {**json.loads((folder / SUMMARY_NAME).read_bytes()), "files": None}
    except (FileNotFoundError, ValueError, TypeError):
        return b""
    return hashlib.sha256(json.dumps(summary, sort_keys=True).encode()).digest()


@dataclass(frozen=True)
class Edition:
    """The results that a folder held when it was opened. A run that writes the same summary makes the same."""

    folder: Path
    stamps: set[_Stamp]
    """The summary files that are known to have the digest."""
    digest: bytes

    @classmethod
    def of(cls, folder: Path) -> "Edition":
        return cls(folder, {_stamp(folder)}, _digest(folder))

    def read(self, read: Callable[[], _T]) -> _T:
        """Call ``read``, unless other results have taken the place of these."""

        def if_still_there() -> tuple[_Stamp, _T]:
            if (stamp := _stamp(self.folder)) not in self.stamps and _digest(self.folder) != self.digest:
                raise InputError(
                    f"The results in {self.folder} were replaced or removed after they were opened. "
                    "Open them again."
                )
            return stamp, read()

        stamp, value = undisturbed(self.folder, if_still_there)
        self.stamps.add(stamp)
        return value
