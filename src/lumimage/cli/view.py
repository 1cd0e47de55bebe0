"""``lumimage view``: the napari window."""

import os
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from lumimage.cli.options import Assignments, SettingsFile
from lumimage.errors import InputError, LumimageError

_INSTALL = 'Install the gui extra: pip install "lumimage[gui]", or pip install ".[gui]" in the source folder.'
_BINDINGS = ("PySide6", "PyQt6", "PyQt5")


def window_problem() -> str | None:
    """Why no window can open here, with the cure; None if one can."""
    if not find_spec("napari") or not any(map(find_spec, _BINDINGS)):
        return f"The window needs napari and Qt. {_INSTALL}"
    if sys.platform != "linux":
        return None
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        return (
            "There is no display for the window. Use a desktop, ssh -X, or xvfb-run (Debian: xvfb and xauth)."
        )
    # Qt aborts the process in which it finds a library missing, so another process tries first.
    trial = "from qtpy.QtWidgets import QApplication; QApplication([])"
    tried = subprocess.run(
        [sys.executable, "-c", trial], capture_output=True, encoding="utf-8", errors="replace"
    )
    if tried.returncode == 0:
        return None
    lines = tried.stderr.strip().splitlines() or ["no reason given"]
    cause = lines[-1] if lines[0].startswith("Traceback") else lines[0]
    return (
        f"Qt cannot open a window ({cause}). Check the display, and install Qt's libraries. On Debian or Ubuntu: "
        "apt install libegl1 libgl1 libdbus-1-3 libfontconfig1 libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 "
        "libxcb-keysyms1 libxcb-shape0"
    )


def command(
    path: Annotated[
        Path | None, typer.Argument(metavar="[PATH]", help="A measurement folder, a data file, or results.")
    ] = None,
    assignments: Assignments = None,
    settings: SettingsFile = None,
    follow: Annotated[bool, typer.Option("--follow", help="Show new frames as they are written.")] = False,
) -> None:
    """Open a measurement or its results in napari."""
    from lumimage.io.settings_file import parse_assignments

    overrides = parse_assignments(assignments or [])
    if path and not path.exists():
        raise InputError(
            f"{path} does not exist. Give a measurement folder, a data file or a results folder."
        )
    if follow and not (path and path.is_dir()):
        raise InputError("--follow needs a folder: lumimage view FOLDER --follow.")
    if problem := window_problem():
        raise LumimageError(problem)
    # By name, since the core imports no Qt.
    import_module("lumimage_napari.window").show(path, settings, overrides, follow)
