"""Writing what is on screen. Nothing here touches Qt."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from lumimage.compute.execution import Progress
from lumimage.io.settings_file import settings_text
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import Chart
from lumimage.regions.charts import chart_table
from lumimage.regions.inspector import Inspector, main_maps
from lumimage.regions.shapes import Region
from lumimage.report.charts import draw_chart
from lumimage.report.pictures import draw_map
from lumimage.settings import Settings
from lumimage_napari.data.planes import Picture
from lumimage_napari.data.session import Run

_DPI = 200
_CONDITIONS = {
    "point": "point",
    "voltage_V": "voltage",
    "current_density_mA_cm2": "current_density",
    "suns": "suns",
}


def fill_figure(figure: Figure, chart: Chart, titled: bool = True) -> None:
    axes = figure.add_subplot()
    draw_chart(axes, chart)
    if titled:
        axes.set_title(chart.title, fontsize="medium", wrap=True)


def save_chart(chart: Chart, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_csv(path, chart_table(chart).columns)
        return
    figure = Figure(figsize=(5.2, 3.8), layout="constrained")
    fill_figure(figure, chart)
    figure.savefig(path, dpi=_DPI)


def save_map(picture: Picture, point: int, title: str, limits: Sequence[float] | None, path: Path) -> None:
    """``limits`` are those of the colours on screen."""
    image = picture.planes.plane(point)
    height, width = image.shape
    figure = Figure(figsize=(6, min(max(4.95 * height / width, 2), 7) + 0.5))
    attributes = {"name": picture.name, "units": picture.units, "colormap": picture.colormap}
    size = picture.pixel_size_um
    draw_map(
        figure, image, {**attributes, "scale": "log" if picture.log else ""}, size and size * width, width
    )
    if limits and (limits[0] > 0 or not picture.log):
        figure.axes[0].images[0].set_clim(*limits)
    figure.axes[0].set_title(title, fontsize=10)
    figure.savefig(path, dpi=_DPI, bbox_inches="tight")


def save_regions(inspector: Inspector, regions: Sequence[Region], path: Path, progress: Progress) -> None:
    """Every map at every point. A map that does not depend on the point has one row, with no point."""
    maps, names, columns = inspector.maps, main_maps(inspector.results), dict[str, list]()
    for point in (None, *range(maps.sizes["point"])):
        progress((point or 0) / maps.sizes["point"])
        own = [name for name in names if (maps[name].ndim == 2) == (point is None)]
        table = inspector.statistics(regions, own, point or 0).columns
        where = {
            header: [None if point is None else maps[name].values[point]] * len(table["map"])
            for header, name in _CONDITIONS.items()
        }
        for header, cells in {**where, **table}.items():
            columns.setdefault(header, []).extend(cells)
    write_csv(path, columns)


def save_settings(run: Run, path: Path) -> None:
    """Those that made the maps, whatever the form has been changed to since."""
    stated = {
        section: {key: value for key, value in table.items() if value is not None}
        for section, table in run.summary["settings"].items()
        if isinstance(table, dict)
    }
    path.write_text(settings_text(Settings.model_validate(stated), path.parent), encoding="utf-8")


def repeating_command(run: Run, settings: Path) -> str:
    words = ["lumimage", "run", run.summary["path"], "--settings", str(settings)]
    if asked := run.summary["maps_asked"]:
        words += ["--maps", ",".join(asked)]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*words, "--out", "results"])
