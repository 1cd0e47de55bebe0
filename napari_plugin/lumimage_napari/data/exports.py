"""Writing what is on screen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from lumimage.io.settings_file import settings_text
from lumimage.io.tables.csv_writer import write_csv
from lumimage.model.findings import Chart
from lumimage.regions.charts import chart_table
from lumimage.report.charts import draw_chart
from lumimage.settings import Settings
from lumimage_napari.data.recipes import Recipe
from lumimage_napari.data.session import SavedRun

FIGURE_FILES = "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)"
_DPI = 200


@dataclass(frozen=True)
class OnResults:
    """A command whose arguments are results. The window runs it on the folders that it holds."""

    command: str
    runs: Sequence[SavedRun]
    options: Sequence[str] = ()

    def words(self, out: Path, *more: str) -> list[str]:
        return [
            self.command,
            *(str(run.folder) for run in self.runs),
            *self.options,
            *more,
            "--out",
            str(out),
        ]

    def recipe(self, out: Path | str) -> Recipe:
        """Give the command lines that make ``out``, led by those for results that lie only in scratch folders."""
        sources = [run.recipe for run in self.runs]
        return Recipe.of([self.command, *(one.out for one in sources), *self.options], str(out), sources)


def figure_options(
    samples: Mapping[str, SavedRun], maps: Sequence[str], limits: Mapping[str, tuple[float, float]]
) -> list[str]:
    """Give the options of ``lumimage figure``, with the samples labelled as the window names them."""
    options = ["--maps", ",".join(maps)] * bool(maps)
    for name, (low, high) in limits.items():
        options += ["--limits", f"{name}={low:.9g}:{high:.9g}"]
    if any(name != run.results.maps.attrs["name"] for name, run in samples.items()):
        options += [word for name in samples for word in ("--label", name)]
    return options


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


def save_settings(run: SavedRun, path: Path) -> None:
    """Save the settings that made the run's maps, whatever the form has been changed to since."""
    stated = {
        section: {key: value for key, value in table.items() if value is not None}
        for section, table in run.summary["settings"].items()
        if isinstance(table, dict)
    }
    path.write_text(settings_text(Settings.model_validate(stated), path.parent), encoding="utf-8")


def run_with(run: SavedRun, settings: Path) -> Recipe:
    words = ["run", run.summary["path"], "--settings", str(settings)]
    return Recipe.of(
        words + ["--maps", ",".join(run.summary["maps_asked"] or ())] * bool(run.summary["maps_asked"]),
        "results",
    )
