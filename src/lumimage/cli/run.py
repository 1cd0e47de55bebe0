"""``lumimage run``: frames to maps, curves and a report."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Measurement folders or data files.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.")],
    assignments: Annotated[
        list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting.")
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Settings that override each folder's lumimage.toml.")
    ] = None,
    maps: Annotated[str | None, typer.Option(metavar="A,B", help="Only these maps.")] = None,
    tiff: Annotated[bool, typer.Option("--tiff", help="Also write each map as a TIFF.")] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    ] = None,
) -> None:
    """Analyse measurements: maps, curves and a report."""
    import lumimage
    from lumimage.cli.terminal import print_findings, progress_display
    from lumimage.io.settings_file import parse_assignments
    from lumimage.results.publish import check_replaceable

    names = None if maps is None else [name.strip() for name in maps.split(",")]
    measurement = lumimage.open(paths[0], settings=settings, overrides=parse_assignments(assignments or []))
    check_replaceable(out)
    with progress_display(f"Analysing {measurement.name}") as progress:
        results = lumimage.analyze(measurement, names)
        results.save(out, tiff=tiff, scheduler=scheduler, progress=progress)
    print(f"Made {', '.join(map(str, results.maps.data_vars))}.\nReport: {out / 'report.html'}")
    print_findings(results.findings())
