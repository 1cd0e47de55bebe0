"""``lumimage compare``: the change from one measurement to another."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from lumimage.cli.options import Assignments, Compact, Maps, Scheduler, SettingsFile, Tiff, job_from_options
from lumimage.cli.terminal import print_findings, progress_display
from lumimage.errors import InputError


class Align(StrEnum):
    auto = "auto"
    force = "force"
    none = "none"


def command(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The first measurement, or its results.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The second measurement, or its results.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the comparison.")],
    maps: Maps = None,
    align: Annotated[
        Align,
        typer.Option(
            help="force lines the pictures up even if the samples seem to differ; none leaves them as they are."
        ),
    ] = Align.auto,
    common: Annotated[
        str | None,
        typer.Option(metavar="A,B", help='The errors that both share, such as area,temperature; or "none".'),
    ] = None,
    assignments: Assignments = None,
    settings: SettingsFile = None,
    tiff: Tiff = False,
    scheduler: Scheduler = None,
    compact: Compact = False,
) -> None:
    """Compare two measurements: change maps, changes of the key figures, and a report."""
    from lumimage.comparison import compare
    from lumimage.comparison.sources import is_stored
    from lumimage.results.publish import check_replaceable

    job = job_from_options(assignments, settings, maps, tiff)
    if out.resolve() in (before.resolve(), after.resolve()):
        raise InputError(f"--out {out} would replace one of the two that are compared. Give another folder.")
    if (assignments or settings) and is_stored(before) and is_stored(after):
        raise InputError("Settings apply to measurements, but both are saved results. Give the measurements.")
    check_replaceable(out)
    shared = None if common is None else [one.strip() for one in common.split(",") if one.strip() != "none"]
    with progress_display(f"Comparing {before.name} and {after.name}") as progress:
        first, second = (path if is_stored(path) else job.open(path) for path in (before, after))
        results = compare(first, second, maps=job.maps, align=Align(align).value, common=shared)
        results.save(out, tiff=tiff, compact=compact or None, scheduler=scheduler, progress=progress)
    findings = results.findings()
    made = [str(name) for name in results.maps.data_vars if str(name).endswith("_change")]
    print(f"Made {', '.join(made) or 'no change maps'}.\nReport: {out / 'report.html'}")
    print_findings(findings)
    print(f"Errors that are common to both, and cancel: {findings.results['common_errors'].value}.")
