"""One run at a time for each output folder."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lumimage.errors import InputError, LumimageError

OWN_PREFIX = ".lumimage-"
"""Starts the name of everything that a run makes for itself and removes again."""


def is_fixed(out: Path) -> bool:
    """Whether a folder cannot be renamed, or have anything put beside it."""
    return out.is_dir() and (os.path.ismount(out) or not os.access(out.parent, os.W_OK))


def beside(out: Path, purpose: str) -> Path:
    return out.with_name(f".{out.name}{OWN_PREFIX}{purpose}")


def inside(out: Path, purpose: str) -> Path:
    return out / f"{OWN_PREFIX}{purpose}"


def unwritable(out: Path, error: OSError) -> LumimageError:
    """Bad usage, unless the disk is to blame."""

    cause = error.strerror or str(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return LumimageError(f"{out} cannot be written ({cause}). Make room, and run the same command again.")
    return InputError(f"{out} cannot be written ({cause}). Give a folder that you may write to.")


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Hold a resolved folder, or raise at once. The system frees the lock of a run that is killed."""
    path = inside(out, "lock") if is_fixed(out) else beside(out, "lock")
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            while not _acquire(path, stack):
                stack.close()
        except TimeoutError:
            raise LumimageError(
                f"Another run is writing to {out}. Wait for it to end, or give another folder."
            ) from None
        except NotImplementedError:
            raise InputError(
                f"The file system of {out} has no locks. Give a folder on another one."
            ) from None
        except OSError as error:
            raise unwritable(out, error) from None
        try:
            yield
        finally:
            # While we still hold it. Windows refuses that, but then lets nobody remove a file in use.
            with suppress(OSError):
                path.unlink()
            stack.close()
            if os.name == "nt":
                with suppress(OSError):
                    path.unlink()


def _acquire(path: Path, stack: ExitStack) -> bool:
    """False if the run before us removed the file meanwhile, so that our lock on it would bind nobody."""
    from filelock import FileLock

    witness = stack.enter_context(path.open("ab"))
    stack.enter_context(FileLock(path, timeout=0))
    try:
        return os.path.samestat(os.fstat(witness.fileno()), path.stat())
    except FileNotFoundError:
        return False
