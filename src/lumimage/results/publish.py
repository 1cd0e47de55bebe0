"""Making a results folder appear whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lumimage.errors import InputError
from lumimage.results.summary import stored_summary

_CLUTTER = {"Thumbs.db", ".DS_Store", "desktop.ini"}


def check_replaceable(out: Path) -> None:
    """Refuse anything but a new folder, an empty one, or one that holds only our earlier results."""
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out} is a file. Give a new or empty folder for the results.")
    own = set((stored_summary(out) or {}).get("files", ()))
    for path in sorted([*out.glob("*"), *out.glob("t*/*")]):
        name = path.relative_to(out).as_posix()
        if name not in own and path.name not in _CLUTTER and not path.name.startswith("._"):
            raise InputError(
                f"{out} holds {name}, which lumimage did not write, so the folder is left as it is. "
                "Give a new or empty folder for the results, or move that away."
            )


@contextmanager
def publishing(out: Path) -> Iterator[Path]:
    """Yields an empty folder beside ``out``, which takes its place if the block ends without an error."""
    out = out.resolve()
    check_replaceable(out)
    staging, earlier = (out.with_name(f".{out.name}.{suffix}") for suffix in ("partial", "earlier"))
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    try:
        yield staging
        check_replaceable(out)
        if out.exists():
            out.rename(earlier)
        staging.rename(out)
        shutil.rmtree(earlier, ignore_errors=True)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
