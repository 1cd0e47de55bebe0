"""Swapping two folders in one step, where the system can."""

import ctypes
import os
import sys
from pathlib import Path

_SWAP = 2
"""RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS."""
_AT_FDCWD = -100


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders. Return False, with nothing changed, on Windows and on file systems such as NFS."""
    one, other = os.fsencode(first), os.fsencode(second)
    try:
        if sys.platform == "linux":
            return ctypes.CDLL(None).renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _SWAP) == 0
        if sys.platform == "darwin":
            return ctypes.CDLL(None).renamex_np(one, other, _SWAP) == 0
    except (AttributeError, OSError):
        pass
    return False
