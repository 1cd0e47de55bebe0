"""Making a results folder appear whole or not at all.

A run writes to a hidden ``partial`` folder and swaps that with the earlier results. Where no swap is possible, it
renames them in steps. It takes those back if one fails, and the next run finishes them after a kill. Finished
results that cannot be moved in are kept until a later run has replaced them.
"""

import logging
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from uuid import uuid4

from lumimage.errors import InputError, LumimageError
from lumimage.io.results_folder import OWN_PREFIX, SUMMARY_NAME, real_path
from lumimage.results.exchange import exchange
from lumimage.results.holders import BRIEFLY_S, denial_text, held_file, is_denial, retrying
from lumimage.results.lock import beside, inside, locked, unwritable
from lumimage.results.ownership import WORKING, own_files, refuse_foreign
from lumimage.results.summary import stored_summary

_log = logging.getLogger(__name__)


def resolved(out: Path) -> Path:
    """Resolve the results folder. A link stays a link, and the results go where it points."""
    out = real_path(out)
    try:
        # Another run may move the folder between two looks, so there is only one.
        with suppress(FileNotFoundError, NotADirectoryError):
            if not stat.S_ISDIR(retrying(out.lstat).st_mode):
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
    with _claimed(out) as is_fixed:
        # Replacing the current folder would leave the user's shell in one that is gone.
        place = inside if is_fixed or _is_current(out) else beside
        # Cluster workers of a killed run may still write, and a leftover may resist removal, so each name is new.
        tag = f"-{uuid4().hex[:8]}"
        staging = place(out, f"partial{tag}")
        try:
            retrying(staging.mkdir)
        except OSError as error:
            raise unwritable(out, error) from None
        try:
            yield staging
        except BaseException as error:
            _remove(staging)
            if isinstance(error, OSError):
                raise LumimageError(f"{_failure(out, error)} Any earlier results are kept.") from error
            raise
        try:
            _commit(staging, out, tag)
        except OSError as error:
            raise LumimageError(f"{_failure(out, error)}{_keep(staging, out, tag)}") from error
        except InputError as error:
            raise InputError(f"{error}{_keep(staging, out, tag)}") from None
        for leftover in _sweep(out, kept_too=True):
            _log.warning("The results are saved, but %s could not be removed. You may delete it.", leftover)


def _failure(out: Path, error: OSError) -> str:
    cure = denial_text(error, out) if is_denial(error) else f"{error.strerror or error}. Make room"
    return f"The results cannot be written to {out}: {cure}, and run the same command again."


def _keep(staging: Path, out: Path, tag: str) -> str:
    """Marks finished results against the next run's clearing up, and says where they and the earlier ones are."""
    new, earlier = (
        next((folder for folder in folders if _is_whole(folder)), None)
        for folders in (
            (staging, inside(out, f"ready{tag}")),
            (out, beside(out, f"earlier{tag}"), inside(out, f"earlier{tag}")),
        )
    )
    if new == staging:
        with suppress(OSError):
            inside(staging, "kept").touch()
            for older in _working_folders(out, "partial"):
                if older != staging:
                    _remove(older)
    kept = f" The new results are complete, and are kept in {new} until a run succeeds." if new else ""
    return kept + (f" The earlier results are in {earlier}." if earlier else "")


def _is_whole(folder: Path) -> bool:
    summary = stored_summary(folder)
    return summary is not None and all(os.path.lexists(folder / name) for name in summary.get("files", ()))


def _is_current(out: Path) -> bool:
    try:
        return out.samefile(os.curdir)
    except OSError:
        return False


@contextmanager
def _claimed(out: Path) -> Iterator[bool]:
    with locked(out) as is_fixed:
        try:
            retrying(partial(_recover, out))
            _sweep(out, kept_too=False)
            retrying(partial(refuse_foreign, out))
            if out.exists() and not os.access(out, os.W_OK):
                raise InputError(f"{out} is write-protected. Give a folder that you may write to.")
        except OSError as error:
            raise (
                LumimageError(_failure(out, error)) if is_denial(error) else unwritable(out, error)
            ) from None
        yield is_fixed


def _commit(staging: Path, out: Path, tag: str) -> None:
    retrying(partial(refuse_foreign, out))
    if not out.exists():
        return _rename_all([(staging, out)])
    if staging.parent != out:
        with suppress(OSError):
            shutil.copymode(out, staging)
        if exchange(staging, out):
            return None
        try:
            return _rename_all([(out, beside(out, f"earlier{tag}")), (staging, out)])
        except OSError as error:
            # A shell or a window that stands in the folder holds only the folder, and its content can still move.
            if not (is_denial(error) and error.filename == os.fspath(out) and not held_file(out)):
                raise
    ready = inside(out, f"ready{tag}")
    leaving, entering = _leaving(out, tag), _entering(out, tag, staging)
    return _rename_all([(staging, ready), *leaving, (ready, inside(out, f"arriving{tag}")), *entering])


def _rename_all(steps: list[tuple[Path, Path]]) -> None:
    """Make all renames or none. If taking one back fails too, ``_recover`` finishes what is left."""
    done = 0
    try:
        for source, target in steps:
            retrying(partial(source.rename, target))
            done += 1
    except BaseException:
        with suppress(OSError):
            for source, target in reversed(steps[:done]):
                retrying(partial(target.rename, source))
        raise


def _leaving(out: Path, tag: str) -> list[tuple[Path, Path]]:
    """List the renames that move old results out: the summary first, so that the rest never passes for whole."""
    earlier = inside(out, f"earlier{tag}")
    retrying(partial(earlier.mkdir, exist_ok=True))
    own = own_files(earlier) or own_files(out)
    entries = sorted(retrying(lambda: list(out.iterdir())), key=lambda entry: entry.name != SUMMARY_NAME)
    return [(entry, earlier / entry.name) for entry in entries if entry.name in own]


def _entering(out: Path, tag: str, content: Path) -> list[tuple[Path, Path]]:
    """List the renames that move new results in, with the summary last."""
    names = sorted(retrying(lambda: [entry.name for entry in content.iterdir()]), key=SUMMARY_NAME.__eq__)
    return [(inside(out, f"arriving{tag}") / name, out / name) for name in names]


def _recover(out: Path) -> None:
    """Finish moving in the complete results of a run that was killed or denied."""
    if not out.exists():
        # They are only a courtesy to the run that starts now, which must not fail for them.
        with suppress(OSError):
            for folder in _working_folders(out):
                if _was_arriving(folder, out) and own_files(folder):
                    folder.rename(out)
                    break
    for ready in _working_folders(out, "ready"):
        if ready.parent == out:
            tag = ready.name.rpartition("ready")[2]
            for source, target in [*_leaving(out, tag), (ready, inside(out, f"arriving{tag}"))]:
                source.rename(target)
    for arriving in _working_folders(out, "arriving"):
        for source, target in _entering(out, arriving.name.rpartition("arriving")[2], arriving):
            if os.path.lexists(target):
                raise InputError(f"{out} holds {target.name}, which lumimage did not write. Move that away.")
            source.rename(target)


def _was_arriving(folder: Path, out: Path) -> bool:
    """Say whether a working folder was finished, or the earlier results had been moved aside for it."""
    purpose, _, tag = folder.name.rpartition(OWN_PREFIX)[2].partition("-")
    if purpose != "partial":
        return purpose == "ready"
    return inside(folder, "kept").exists() or beside(out, f"earlier-{tag}").exists()


def _working_folders(out: Path, purpose: str = "") -> list[Path]:
    """List the working folders of runs, beside the results and within them."""
    found = []
    for folder, prefix in ((out.parent, f".{out.name}"), (out, "")):
        # A folder may let us write to it and not list it.
        with suppress(FileNotFoundError, *([PermissionError] if prefix else [])):
            found += [
                entry
                for entry in sorted(folder.iterdir())
                if entry.name.startswith(prefix + OWN_PREFIX + purpose)
                and WORKING.fullmatch(entry.name[len(prefix) :])
                and entry.is_dir()
            ]
    return found


def _sweep(out: Path, kept_too: bool) -> list[Path]:
    """Removes what is left of incomplete and replaced results. Returns what resists, which hinders no run."""
    with suppress(OSError):
        inside(out, "kept").unlink(missing_ok=True)
    # Where nothing could be moved in, these may be the only results there are.
    if not out.exists():
        folders = [folder for folder in _working_folders(out) if not stored_summary(folder)]
    else:
        folders = []
        with suppress(OSError):
            folders = retrying(partial(_working_folders, out), BRIEFLY_S)
    return [one for one in folders if (kept_too or not inside(one, "kept").exists()) and not _remove(one)]


def _remove(folder: Path) -> bool:
    """Remove a folder, its summary first, and say whether that worked. A link is left."""

    def remove() -> None:
        (folder / SUMMARY_NAME).unlink(missing_ok=True)
        shutil.rmtree(folder)

    def unprotect_and_remove() -> None:
        # Windows deletes nothing that is marked read-only, as OneDrive leaves things.
        for path in (folder, *folder.rglob("*")):
            with suppress(OSError):
                if not path.is_symlink():
                    path.chmod(path.stat().st_mode | stat.S_IWUSR)
        remove()

    if folder.is_symlink():
        return True
    for attempt in (remove, partial(retrying, unprotect_and_remove, BRIEFLY_S)):
        with suppress(OSError):
            if folder.exists():
                attempt()
            return True
    shutil.rmtree(folder, ignore_errors=True)
    return not os.path.lexists(folder)
