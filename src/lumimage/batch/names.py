"""The name of each measurement's results folder."""

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from lumimage.batch.overview import PAGE_NAME, TABLE_NAME
from lumimage.errors import InputError
from lumimage.io.frames.file_names import comparable

_MOST_PARENTS = 3  # Names that still clash with this many parent folders get a hash, to stay short.


def named_paths(paths: Sequence[Path], out: Path) -> dict[str, Path]:
    """Name each distinct path after itself, adding its suffix or its parents' names where two would clash.

    ``out`` is left out, since ``data/*`` matches it on a second run.
    """
    unique: dict[Path, Path] = {}
    for path in paths:
        unique.setdefault(Path(os.path.realpath(path)), Path(os.path.abspath(path)))  # noqa: PTH100
    unique.pop(out, None)
    if not unique:
        raise InputError(f"{out} is both the input and the output. Give another folder for the results.")
    choices = {path: _choices(path) for path in unique.values()}
    while True:
        counts = Counter([PAGE_NAME, TABLE_NAME, *(comparable(names[0]) for names in choices.values())])
        clashing = [names for names in choices.values() if counts[comparable(names[0])] > 1 and names[1:]]
        if not clashing:
            return {names[0]: path for path, names in choices.items()}
        for names in clashing:
            del names[0]


def _choices(path: Path) -> list[str]:
    parts = path.parts[1:] or ("root",)
    own = path.stem if path.is_file() else parts[-1]
    longer = ["_".join(parts[-count:]) for count in range(1, _MOST_PARENTS + 2)]
    return [own, *longer, f"{own}_{hashlib.sha256(os.fsencode(path)).hexdigest()[:12]}"]
