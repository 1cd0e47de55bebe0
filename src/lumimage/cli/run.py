"""``lumimage run``: frames to maps, curves and a report."""

import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lumimage.cli.options import Assignments, Compact, Maps, Scheduler, SettingsFile, Tiff, job_from_options
from lumimage.cli.terminal import print_columns, print_findings, progress_display
from lumimage.model.map_names import parent_map

if TYPE_CHECKING:
    from lumimage.batch.job import RunOptions, SampleOutcome

_FIGURES_IN_TABLE = 3


def command(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Measurement folders or data files.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.")],
    assignments: Assignments = None,
    settings: SettingsFile = None,
    maps: Maps = None,
    tiff: Tiff = False,
    scheduler: Scheduler = None,
    force: Annotated[
        bool, typer.Option("--force", help="With several paths, also redo what is finished and unchanged.")
    ] = False,
    compact: Compact = False,
) -> None:
    """Analyse measurements: maps, curves and a report."""
    job = job_from_options(assignments, settings, maps, tiff, scheduler, compact)
    if len(paths) > 1:
        _run_many(paths, out, job, force)
        return
    measurement = job.open(paths[0])
    with progress_display(f"Analysing {measurement.name}") as progress:
        results = job.run(measurement, out, progress, _tell)
    names = [
        name
        for name in map(str, results.maps.data_vars)
        if parent_map(name) == name or parent_map(name) not in results.maps
    ]
    print(f"Made {', '.join(names)}.\nReport: {out / 'report.html'}")
    print_findings(results.findings())


def _tell(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _run_many(paths: Sequence[Path], out: Path, job: "RunOptions", force: bool) -> None:
    from lumimage.batch import run_batch
    from lumimage.batch.overview import PAGE_NAME

    outcomes = run_batch(paths, out, job, progress_display, _tell, force)
    _print_table(outcomes)
    counts = Counter(outcome.status for outcome in outcomes)
    for outcome in outcomes:
        if outcome.error:
            print(f"{outcome.name} failed: {outcome.error}")
    print(f"{counts['done']} done, {counts['unchanged']} unchanged and skipped, {counts['failed']} failed.")
    print(f"Overview: {out / PAGE_NAME}")
    if counts["failed"]:
        raise typer.Exit(1)


def _print_table(outcomes: Sequence["SampleOutcome"]) -> None:
    from lumimage.batch.overview import compared_figures
    from lumimage.report.numbers import figure_text

    compared = compared_figures(outcomes, _FIGURES_IN_TABLE)
    rows = [["Sample", "Status", "Warnings", *compared]]
    for outcome, *own in zip(outcomes, *compared.values(), strict=True):
        figures = [figure_text(figure) if figure else "" for figure in own]
        rows.append([outcome.name, outcome.status, str(len(outcome.warnings) or ""), *figures])
    print_columns(rows)
