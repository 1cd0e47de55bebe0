"""``lumimage figure``: maps and curves as a figure for a paper."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lumimage.cli.terminal import progress_display


def command(
    results: Annotated[
        list[Path], typer.Argument(metavar="RESULTS...", help="Results folders: runs or comparisons.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The figure: a .pdf, .svg or .png file.")],
    maps: Annotated[
        str | None, typer.Option(metavar="A,B", help="The maps. Each gets a panel for each sample.")
    ] = None,
    curves: Annotated[
        list[str] | None,
        typer.Option(
            "--curve", metavar="NAME", help="Add a panel: a column of curves.csv, or a chart's title."
        ),
    ] = None,
    points: Annotated[
        list[str] | None,
        typer.Option(
            "--point",
            metavar="POINT",
            help="A number from 0; mpp, voc, sc, first or last; or conditions such as 0.6V,1sun. May be repeated.",
        ),
    ] = None,
    limits: Annotated[
        list[str] | None,
        typer.Option(metavar="MAP=LOW:HIGH", help="The ends of a colour scale, in the map's own unit."),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option("--label", metavar="TEXT", help="A sample's name; one for each, in order."),
    ] = None,
    width: Annotated[
        float, typer.Option(metavar="MM", help="The width: about 85 for one column, and 170 for two.")
    ] = 85.0,
    columns: Annotated[int | None, typer.Option(metavar="N", help="Panels in each row.")] = None,
    font_size: Annotated[float, typer.Option(metavar="PT", help="The size of the text.")] = 7.0,
    dpi: Annotated[int, typer.Option(metavar="N", help="The resolution of a PNG.")] = 600,
) -> Any:
    """Draw a figure for a paper, with its numbers and a draft caption."""
    from lumimage.figures import FigureSpec, checked_file, figure
    from lumimage.figures.spec import limits_from_text
    from lumimage.model.findings import Findings, Notice

    spec = FigureSpec(
        maps=tuple(name.strip() for name in (maps or "").split(",") if name.strip()),
        curves=tuple(curves or ()),
        points=tuple(points or ()),
        limits=limits_from_text(limits or ()),
        labels=tuple(labels or ()),
        width_mm=width,
        columns=columns,
        font_pt=font_size,
        dpi=dpi,
    )
    checked_file(out)
    with progress_display(f"Drawing {out.name}") as progress:
        drawing = figure(results, spec)
        progress(0.7)
        files = drawing.save(out)
    print(f"Wrote {', '.join(map(str, files))}.")
    for caution in drawing.cautions:
        print(f"Warning: {caution}")
    return Findings(warnings=[Notice("figure-caution", caution) for caution in drawing.cautions])
