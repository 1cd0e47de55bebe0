"""The options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from lumimage.batch.job import RunOptions

Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting.")
]
SettingsFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Settings that override a folder's lumimage.toml.")
]
Maps = Annotated[str | None, typer.Option(metavar="A,B", help="Only these maps.")]
Tiff = Annotated[bool, typer.Option("--tiff", help="Also write each map as a TIFF.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
]
Compact = Annotated[
    bool, typer.Option("--compact", help="Round the maps far below their noise, and compress them.")
]


def job_from_options(
    assignments: list[str] | None,
    settings: Path | None,
    maps: str | None,
    tiff: bool,
    scheduler: str | None = None,
    compact: bool = False,
) -> "RunOptions":
    from lumimage.batch.job import RunOptions
    from lumimage.io.settings_file import parse_assignments

    names = None if maps is None else [name.strip() for name in maps.split(",")]
    return RunOptions(settings, parse_assignments(assignments or []), names, tiff, scheduler, compact)
