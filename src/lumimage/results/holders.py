"""Files that another program holds open. Windows lets nobody rename, replace or delete those, nor their folders."""

import errno
import os
import stat
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_T = TypeVar("_T")
PATIENCE_S = 3.0
"""A virus scanner lets go of a file well within this."""
BRIEFLY_S = 0.3
_FIRST_PAUSE_S = 0.02
_MOST_PROBES = 2000
_BACKGROUND = "a virus scanner, a sync program such as OneDrive, or a window that shows the folder"
_PROGRAMS = {
    ".csv": "Excel",
    ".tif": "ImageJ or another image viewer",
    ".html": "a browser",
    ".json": "an editor",
}


def is_denial(error: BaseException | None) -> bool:
    """Say whether access was denied. Windows reports a file in use as it does a lack of rights."""
    if isinstance(error, OSError):
        return isinstance(error, PermissionError) or error.errno == errno.EBUSY
    return error is not None and is_denial(error.__cause__)


def retrying(action: Callable[[], _T], seconds: float = PATIENCE_S) -> _T:
    """Run an action, and try again for ``seconds`` while it is denied."""
    pause = _FIRST_PAUSE_S
    while True:
        try:
            return action()
        except Exception as error:
            if seconds <= 0 or not is_denial(error):
                raise
        time.sleep(min(pause, seconds))
        seconds, pause = seconds - pause, 2 * pause


def likely_holder(path: Path) -> str:
    if any(folder.suffix == ".zarr" for folder in path.parents):
        return "napari or another Python session"
    return _PROGRAMS.get(path.suffix.lower(), _BACKGROUND)


def held_file(folder: Path) -> Path | None:
    """Find the topmost file that is in use. The system names only the folder that it cannot rename."""
    files = (Path(parent, name) for parent, _, names in os.walk(folder) for name in sorted(names))
    return next((file for _, file in zip(range(_MOST_PROBES), files, strict=False) if _is_held(file)), None)


def _is_held(file: Path) -> bool:
    try:
        mode = file.lstat().st_mode
        if stat.S_ISREG(mode) and mode & stat.S_IWUSR:
            file.open("r+b").close()
        # A program that shares a file for writing still keeps it from being renamed.
        file.rename(file)
    except OSError as error:
        return is_denial(error)
    return False


def denial_text(error: OSError, meant: Path) -> str:
    """Say which file of ``meant`` was denied, who may hold it, and the cure, with no full stop."""
    named = Path(os.fsdecode(error.filename)) if isinstance(error.filename, str | bytes | Path) else meant
    held = (held_file(named) if os.path.isdir(named) else named) or named  # noqa: PTH112 (never raises)
    return (
        f"{held} is in use or write-protected ({error.strerror or error}). It is probably open in "
        f"{likely_holder(held)}. Close that"
    )
