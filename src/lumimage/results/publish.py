"""Making a results folder appear whole or not at all.

A run writes to a hidden ``partial`` folder and swaps that with the earlier results. Where no swap is possible,
it renames the folder to ``ready`` and then moves it in, in steps that the next run can finish after a kill.
"""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from lumimage.errors import InputError, LumimageError
from lumimage.results.exchange import exchange
from lumimage.results.lock import OWN_PREFIX, beside, inside, is_fixed, locked, unwritable
from lumimage.results.store import MAPS_NAME
from lumimage.results.summary import SUMMARY_NAME, stored_summary

_CLUTTER = {"Thumbs.db", ".DS_Store", "desktop.ini"}
_WORKING = re.compile(re.escape(OWN_PREFIX) + r"(lock|ready|arriving|earlier|partial-[0-9a-f]{8})")

_Place = Callable[[Path, str], Path]


def resolved(out: Path) -> Path:
    """The folder that is meant. A link stays a link, and the results go where it points."""
    out = Path(os.path.realpath(out))
    try:
        if out.is_symlink() or (out.exists() and not out.is_dir()):
            raise InputError(f"{out} is a file. Give a new or empty folder for the results.")
    except OSError as error:
        raise unwritable(out, error) from None
    if not out.name:
        raise InputError(f"{out} is a whole drive. Give a new or empty folder for the results.")
    return out


def check_replaceable(out: Path) -> None:
    """Refuse anything but a new folder, an empty one, or our earlier results. Clears up after a killed run."""
    out = resolved(out)
    if out.parent.exists():
        with _claimed(out):
            pass


@contextmanager
def publishing(out: Path) -> Iterator[Path]:
    """Yields an empty folder, whose content takes the place of ``out`` if the block ends without an error."""
    out = resolved(out)
    with _claimed(out):
        # Replacing the current folder would leave the user's shell in one that is gone.
        place = inside if is_fixed(out) or _is_current(out) else beside
        # Cluster workers of a killed run may still write, so no two runs use the same name.
        staging = place(out, f"partial-{uuid4().hex[:8]}")
        try:
            staging.mkdir()
        except OSError as error:
            raise unwritable(out, error) from None
        try:
            yield staging
            _refuse_foreign(out)
            _commit(staging, out, place)
        except OSError as error:
            raise LumimageError(
                f"The results cannot be written to {out} ({error.strerror or error}). Earlier results are kept. "
                "Make room or close programs that hold them, and run the same command again."
            ) from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _is_current(out: Path) -> bool:
    try:
        return out.samefile(os.curdir)
    except OSError:
        return False


@contextmanager
def _claimed(out: Path) -> Iterator[None]:
    with locked(out):
        try:
            _recover(out)
            _refuse_foreign(out)
            if out.exists() and not os.access(out, os.W_OK):
                raise InputError(f"{out} is write-protected. Give a folder that you may write to.")
        except OSError as error:
            raise unwritable(out, error) from None
        yield


def _is_clutter(path: Path) -> bool:
    return path.is_file() and (path.name in _CLUTTER or path.name.startswith("._"))


def _foreign(out: Path) -> Iterator[Path]:
    own = set((stored_summary(out) or {}).get("files", ()))
    for entry in sorted(out.iterdir()):
        if entry.name == MAPS_NAME and entry.name in own:
            yield from _foreign_in_maps(entry)
        elif not _WORKING.fullmatch(entry.name):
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


def _refuse_foreign(out: Path) -> None:
    for path in _foreign(out) if out.exists() else ():
        if not _is_clutter(path):
            raise InputError(
                f"{out} holds {path.relative_to(out).as_posix()}, which lumimage did not write, so the folder is "
                "left as it is. Give a new or empty folder for the results, or move that away."
            )


def _commit(staging: Path, out: Path, place: _Place) -> None:
    if place is beside:
        if not out.exists():
            staging.rename(out)
            return
        with suppress(OSError):
            shutil.copymode(out, staging)
        if exchange(staging, out):
            return
    staging.rename(place(out, "ready"))
    _recover(out)


def _recover(out: Path) -> None:
    """Finish moving complete results in, and remove what is left of incomplete and replaced ones."""
    if (ready := beside(out, "ready")).is_dir():
        if out.exists():
            _refuse_foreign(out)
            _remove(beside(out, "earlier"))
            out.rename(beside(out, "earlier"))
        ready.rename(out)
    if inside(out, "ready").is_dir():
        _move_earlier_out(out)
        inside(out, "ready").rename(inside(out, "arriving"))
    if (arriving := inside(out, "arriving")).is_dir():
        for entry in sorted(arriving.iterdir(), key=lambda entry: entry.name == SUMMARY_NAME):
            if os.path.lexists(out / entry.name):
                raise InputError(f"{out} holds {entry.name}, which lumimage did not write. Move that away.")
            entry.rename(out / entry.name)
    for folder, prefix in ((out.parent, f".{out.name}"), (out, "")):
        with suppress(FileNotFoundError, PermissionError):
            for entry in list(folder.iterdir()):
                if entry.name.startswith(prefix) and _WORKING.fullmatch(entry.name[len(prefix) :]):
                    _remove(entry)


def _move_earlier_out(out: Path) -> None:
    """The summary goes first, so that what remains never passes for whole results."""
    earlier = inside(out, "earlier")
    earlier.mkdir(exist_ok=True)
    if stored_summary(out):
        (out / SUMMARY_NAME).replace(earlier / SUMMARY_NAME)
    own = set((stored_summary(earlier) or {}).get("files", ()))
    for entry in list(out.iterdir()):
        if entry.name in own:
            entry.rename(earlier / entry.name)


def _remove(folder: Path) -> None:
    """Leaves files, such as the lock, and links."""
    shutil.rmtree(folder, ignore_errors=True)
