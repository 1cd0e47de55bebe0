"""Reading a rig file, ``RIG.toml``, which names the instruments, the cell's limits and the settings."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from lumimage.acquisition.drivers import DRIVERS, driver_class
from lumimage.acquisition.drivers.base import Bench, Driver
from lumimage.acquisition.options import Limits, Plan
from lumimage.acquisition.planner import dim_level
from lumimage.acquisition.rig import AssembledRig
from lumimage.errors import InputError
from lumimage.io.settings_file import load_settings, read_versioned, stated_settings
from lumimage.settings.section import Section

_TABLES = ("limits", *DRIVERS, "plan", "settings")
_Table = TypeVar("_Table", bound=Section)


@dataclass(frozen=True)
class RigFile:
    """The checked content of a rig file. Reading one touches no instrument."""

    path: Path
    limits: Limits
    plan: Plan
    drivers: Mapping[str, Driver]
    """These are the entries of ``camera``, ``source`` and, if there is one, ``light``."""
    overrides: Mapping[str, Any]
    """These are the ``[settings]`` by ``section.key``, with the names of files made absolute."""

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords for ``lumimage.acquire``."""
        return {**self.limits.model_dump(), **self.plan.model_dump(), "overrides": dict(self.overrides)}

    @contextmanager
    def connect(
        self, ask: Callable[[str], None], waiting: Callable[[], None] = lambda: None
    ) -> Iterator[AssembledRig]:
        """Open the instruments, and close them afterwards. ``Bench`` explains the two callbacks."""
        with ExitStack() as closing:
            bench = Bench(self.path, self.limits, self.drivers, ask, waiting, closing)
            parts = {name: driver.open(bench) for name, driver in self.drivers.items()}
            yield AssembledRig(parts["camera"], parts["source"], parts.get("light"), bench.clock, bench.sleep)


def read_rig_file(path: Path, overrides: Mapping[str, Any] | None = None) -> RigFile:
    """Read and check a rig file. A wrong entry raises ``InputError`` with the cure.

    ``overrides`` replace its settings, as ``--set`` does.
    """
    content = _content(path)
    drivers = {name: _driver(path, name, content) for name in DRIVERS if name in content or name != "light"}
    plan = checked(Plan, content.get("plan", {}), f"{path}: [plan]")
    if "light" not in drivers:
        plan = plan.model_copy(update={"suns": 0.0, "dim_suns": None})
    for suns in filter(None, (plan.suns, plan.suns and dim_level(plan, plan.suns))):
        try:
            drivers["light"].check_level(suns)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    limits = checked(Limits, content.get("limits", {}), f"{path}: [limits]")
    try:
        settings = _stated(path.resolve().parent, content.get("settings", {}))
    except InputError as error:
        raise InputError(f"{path}: [settings]: {str(error).removeprefix('--set: ')}") from None
    return RigFile(path, limits, plan, drivers, settings | _stated(Path.cwd(), overrides or {}))


def checked(table: type[_Table], entries: Mapping[str, Any], where: str) -> _Table:
    """Check the entries of one table, and explain the first that is wrong."""
    try:
        return table.model_validate(entries)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the cause.
        first = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
    cause = first["msg"].removeprefix("Value error, ").replace("Input should be ", "").rstrip(".")
    if not first["loc"]:
        raise InputError(f"{where}: {cause}.")
    key = str(first["loc"][0])
    if key not in table.model_fields:
        raise InputError(f"{where} has no key {key}. {_choices(key, table.model_fields)}")
    meaning = table.model_fields[key].description
    if key not in entries:
        raise InputError(f"{where} lacks {key}. Add it: {meaning}.")
    raise InputError(f"{where} {key} cannot be {entries[key]!r} (expected: {cause}). {meaning}.")


def _content(path: Path) -> dict[str, Any]:
    content = read_versioned(path, "rig file")
    for name, table in content.items():
        if name not in _TABLES or not isinstance(table, dict):
            raise InputError(
                f"{path}: {name} is not a table of a rig file. Put each key under one of "
                f"{', '.join(f'[{one}]' for one in _TABLES)}, and settings under [settings.sample] and so on."
            )
    return content


def _driver(path: Path, part: str, content: Mapping[str, Any]) -> Driver:
    entries = dict(content.get(part, {}))
    name = entries.pop("driver", None)
    if not isinstance(name, str) or name not in DRIVERS[part]:
        fault = "lacks a driver" if name is None else f"has no driver {name!r}"
        raise InputError(f'{path}: [{part}] {fault}. Write driver = "NAME". {_choices(name, DRIVERS[part])}')
    return checked(driver_class(part, name), entries, f"{path}: [{part}]")


def _choices(given: object, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(given), list(known), 1)
    return "".join(f"Did you mean {one}? " for one in close) + f"There are: {', '.join(known) or 'none'}."


def _stated(folder: Path, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Check settings that name their files from ``folder``, and give them by ``section.key``."""
    stated = stated_settings(load_settings(folder, overrides=settings))
    return {
        f"{section}.{key}": value
        for section, table in stated.items()
        if isinstance(table, dict)
        for key, value in table.items()
        if value is not None
    }
