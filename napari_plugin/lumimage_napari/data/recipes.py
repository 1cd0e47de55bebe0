"""The command lines that repeat what the window has made."""

import json
import os
import re
import shlex
import subprocess
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lumimage.io.settings_file import UNSET, parse_assignments

Words = tuple[str, ...]

_FOLDERS: Counter[str] = Counter()


@dataclass(frozen=True)
class Recipe:
    """The commands that make the file or folder ``out``, each without the word lumimage. Saved results need none."""

    out: str
    commands: tuple[Words, ...] = ()

    @classmethod
    def of(cls, words: Sequence[str], out: str, needs: Sequence["Recipe"] = ()) -> "Recipe":
        earlier = dict.fromkeys(command for recipe in needs for command in recipe.commands)
        return cls(out, (*earlier, (*words, "--out", out)))

    def into(self, out: str, *options: str) -> "Recipe":
        """Copy the recipe, with another output path and more options for its last command."""
        if not self.commands:
            return Recipe(out)
        return Recipe(out, (*self.commands[:-1], (*self.commands[-1][:-2], *options, "--out", out)))

    @property
    def text(self) -> str:
        return "\n".join(map(command_text, self.commands))


def command_text(words: Sequence[str]) -> str:
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)(["lumimage", *words])


def file_name(name: str) -> str:
    return re.sub(r"[^\w.+]+", "_", name).strip("_.") or "lumimage"


def unused(path: Path) -> Path:
    number, free = 1, path
    while free.exists():
        number += 1
        free = path.with_stem(f"{path.stem}_{number}")
    return free


def new_folder(name: str, ending: str) -> str:
    """Name a folder that no earlier recipe uses, since one recipe may need two runs of the same measurement."""
    _FOLDERS[stem := f"{file_name(name)}_{ending}"] += 1
    return stem if _FOLDERS[stem] == 1 else f"{stem}_{_FOLDERS[stem]}"


def assignment(key: str, value: Any) -> str:
    """Write a setting as ``--set`` reads it. Text goes unquoted where it can, since shells differ on quotes."""
    if isinstance(value, str) and value.strip() and parse_assignments([f"{key}={value}"])[key] == value:
        return f"{key}={value}"
    return f"{key}={UNSET if value is None else json.dumps(value, ensure_ascii=False, default=str)}"


def set_options(overrides: Mapping[str, Any]) -> list[str]:
    return [word for key, value in overrides.items() for word in ("--set", assignment(key, value))]
