"""One run at a time for each output folder."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from lumimage.errors import InputError, LumimageError
from lumimage.io.results_folder import OWN_PREFIX
from lumimage.results.holders import BRIEFLY_S, is_denial, retrying


def beside(out: Path, purpose: str) -> Path:
    return out.with_name(f".{out.name}{OWN_PREFIX}{purpose}")


def inside(out: Path, purpose: str) -> Path:
    return out / f"{OWN_PREFIX}{purpose}"


def unwritable(out: Path, error: OSError) -> LumimageError:
    """Make the error for a folder that cannot be written. It is bad usage, unless the disk is full."""
    cause = error.strerror or str(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return LumimageError(f"{out} cannot be written ({cause}). Make room, and run the same command again.")
    return InputError(f"{out} cannot be written ({cause}). Give a folder that you may write to.")


@contextmanager
def locked(out: Path) -> Iterator[bool]:
    """Hold a resolved folder, or raise at once. The system frees the lock of a run that is killed.

    Yields whether the folder is fixed: whether it cannot be renamed, or have anything put beside it.
    """
    with ExitStack() as stack:
        try:
            retrying(partial(out.parent.mkdir, parents=True, exist_ok=True))
            is_fixed = out.is_dir() and (os.path.ismount(out) or not _can_write_beside(out))
            place = partial(inside if is_fixed else beside, out)
            while not retrying(partial(_acquire, place, stack)):
                pass
        except TimeoutError as error:
            marker = getattr(error, "lock_file", "")
            stale = f" If none is, delete {marker}." if marker.endswith("busy") else ""
            raise LumimageError(
                f"Another run is writing to {out}. Wait for it to end, or give another folder.{stale}"
            ) from None
        except OSError as error:
            raise unwritable(out, error) from None
        yield is_fixed


def _can_write_beside(out: Path) -> bool:
    """Try to write beside the folder, since on Windows ``os.access`` calls every folder writable."""
    if not os.access(out.parent, os.W_OK):
        return False
    probe = beside(out, f"partial-{uuid4().hex[:8]}")
    try:
        retrying(probe.mkdir, BRIEFLY_S)
    except OSError as error:
        if is_denial(error) or error.errno == errno.EROFS:
            return False
        raise
    with suppress(OSError):
        probe.rmdir()
    return True


def _acquire(place: Callable[[str], Path], stack: ExitStack) -> bool:
    """Take the lock. Return False if the last run has just removed its file, so that it would bind nobody."""
    from filelock import FileLock, SoftFileLock

    path = place("lock")
    if sys.platform == "win32":
        (lock := FileLock(path, timeout=0)).acquire()
        # Windows lets nobody remove a file in use, so it is safe to try once we have let go.
        stack.callback(_unlink, path)
        stack.callback(lock.release)
        return True
    with ExitStack() as attempt:
        file = attempt.enter_context(path.open("ab"))
        if not _flock(file):
            file.close()
            _unlink(path)
            stack.enter_context(SoftFileLock(place("busy"), timeout=0))
            return True
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                attempt.pop_all()
                stack.callback(_release, path, file)
                return True
    return False


def _flock(file: BinaryIO) -> bool:
    """Lock a file. Return False where the system or the file system has no such locks."""
    try:
        import fcntl

        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)  # type: ignore[attr-defined,unused-ignore]
    except (BlockingIOError, PermissionError):
        raise TimeoutError from None
    except (ImportError, AttributeError, OSError):
        return False
    return True


def _release(path: Path, file: BinaryIO) -> None:
    """Remove the lock file while it is still held, or afterwards on a Windows share, which refuses that."""
    with file:
        is_gone = _unlink(path)
    if not is_gone:
        _unlink(path)


def _unlink(path: Path) -> bool:
    with suppress(OSError):
        path.unlink(missing_ok=True)
        return True
    return False
