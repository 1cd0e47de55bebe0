"""Finding the plug-ins that other installed packages declare as entry points."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any

ANALYSES, READERS = "lumimage.analyses", "lumimage.readers"


@dataclass(frozen=True)
class Plugin:
    """One entry point, as the results record it."""

    group: str
    name: str
    package: str
    version: str

    def __str__(self) -> str:
        return f"plug-in {self.name} ({self.package} {self.version})"

    def failure(self, error: BaseException) -> str:
        """Tell the user that this plug-in failed, and why."""
        cause = f"{type(error).__name__}: {error}".rstrip(".: ")
        return f"The {self} failed, and is left out. {cause}. Update or uninstall {self.package}."


def installed(group: str) -> dict[Plugin, EntryPoint]:
    """List the plug-ins of a group in a fixed order, without importing them."""
    found = {
        Plugin(group, one.name, getattr(one.dist, "name", ""), getattr(one.dist, "version", "")): one
        for one in entry_points(group=group)
    }
    return dict(sorted(found.items(), key=lambda pair: str(pair[0])))


def load_plugins(group: str, register: Callable[[Plugin, Any], None]) -> list[str]:
    """Import and register each plug-in of a group. Return a message for each with which either fails."""
    failures = []
    for plugin, entry in installed(group).items():
        try:
            register(plugin, entry.load())
        except (Exception, SystemExit) as error:  # Another package's code can fail in any way.
            failures.append(plugin.failure(error))
    return failures
