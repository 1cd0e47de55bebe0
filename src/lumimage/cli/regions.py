"""``lumimage regions``: the values of saved regions in results."""

from pathlib import Path
from typing import Annotated

import typer

from lumimage.cli.terminal import progress_display
from lumimage.errors import InputError


def command(
    results: Annotated[Path, typer.Argument(metavar="RESULTS", help="A results folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The table, such as regions.csv.")],
    regions: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Regions saved in napari; else the whole sample.")
    ] = None,
) -> None:
    """Tabulate each region's value, for every map and point."""
    import lumimage
    from lumimage.io.tables.csv_writer import write_csv
    from lumimage.regions.files import read_marks
    from lumimage.regions.inspector import Inspector
    from lumimage.regions.shapes import WHOLE_SAMPLE

    if out.suffix.lower() != ".csv":
        raise InputError(f"--out {out}: the name must end in .csv.")
    inspector = Inspector(lumimage.load(results), folder=results)
    marks = read_marks(regions) if regions else None
    if marks and (misfit := marks.misfit(inspector.shape)):
        raise InputError(
            f"{regions}: {misfit} Load them in napari, move them into place, and save them again."
        )
    with progress_display("Averaging the regions") as progress:
        table = inspector.everything((marks.regions if marks else ()) or [WHOLE_SAMPLE], progress)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_csv(out, table.columns)
    print(f"Wrote {len(table.columns['map'])} rows to {out}.")
