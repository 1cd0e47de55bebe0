"""Gives Python's file calls the rules that Windows documents for them, and lets a test fail any one of them."""

import builtins
import errno
import io
import os
import stat
import threading
import time
from pathlib import Path

from lumimage.results import publish

_CHANGING = ("rename", "replace", "mkdir", "rmdir", "unlink")


def _denied(path, text):
    return PermissionError(errno.EACCES, text, os.fspath(path))


class Windows:
    """For the files under ``root``. Waiting takes no time, but counts in ``waited_s``."""

    def __init__(self, monkeypatch, root):
        self.root = Path(os.path.realpath(root))
        self.held = set()
        """Files that Excel has open, or folders in which a shell stands."""
        self.read_only_shares = set()
        self.before = lambda call, path: None
        """Is called before each file operation, and may raise."""
        self.waited_s = 0.0
        self._turn = threading.RLock()
        for name in (*_CHANGING, "open"):
            monkeypatch.setattr(os, name, self._ruled(name, getattr(os, name)))
        for module in (io, builtins):
            monkeypatch.setattr(module, "open", self._ruled("open", module.open))
        monkeypatch.setattr(
            os, "access", lambda path, *_, real=os.access: Path(path).is_dir() or real(path, *_)
        )
        monkeypatch.setattr(publish, "exchange", lambda *_: False)
        monkeypatch.setattr(time, "sleep", self._wait)
        # As on Windows, rmtree then names each file in full.
        monkeypatch.setattr("shutil._use_fd_functions", False, raising=False)
        if hasattr(publish.shutil, "_rmtree_impl"):
            monkeypatch.setattr("shutil._rmtree_impl", publish.shutil._rmtree_unsafe)

    def _wait(self, seconds):
        self.waited_s += seconds

    def _ruled(self, call, real):
        def ruled(path, *more, **options):
            if not isinstance(path, int) and (full := Path(os.fsdecode(path)).absolute()).is_relative_to(
                self.root
            ):
                with self._turn:
                    self._check(call, full, more[0] if more else options.get("mode", "r"))
            return real(path, *more, **options)

        return ruled

    def _check(self, call, path, argument):
        if call == "open":
            writes = (
                argument & (os.O_WRONLY | os.O_RDWR)
                if isinstance(argument, int)
                else set(argument) & set("wax+")
            )
            call = "write" if writes else "read"
        self.before(call, path)
        if call == "read" or (call == "mkdir" and path.exists()):
            return
        target = Path(argument).absolute() if call in ("rename", "replace") else path
        if any(held.is_relative_to(path) or held == target for held in self.held):
            raise _denied(
                path, "Access is denied" if path.is_dir() else "The file is used by another process"
            )
        if {path.parent, target.parent} & self.read_only_shares:
            raise _denied(path, "Access is denied")
        if call in ("unlink", "rmdir", "write") and path.exists() and not path.stat().st_mode & stat.S_IWUSR:
            raise _denied(path, "Access is denied")
        if call == "rename" and target != path and target.exists():
            raise FileExistsError(
                errno.EEXIST, "Cannot create a file when that file already exists", str(path)
            )
